"""Seeded random plants and laws: no claim may contradict the independent oracle, and the oracle can tell."""

import dataclasses
import math

import numpy as np
import pytest

from .oracle.designs import Design, Law, random_design
from .oracle.judge import judge
from .oracle.models import Flow, Model, named, number
from .oracle.simulator import Outbreak, simulate
from .oracle.trial import as_data, certify, trial

SEED, COUNT = 1, 20


@pytest.fixture(scope="module")
def answers():
    designs = [random_design(SEED, index) for index in range(COUNT)]
    return [(design, certify(design)) for design in designs]


def sis(gain, period=None, most=None, sigma=None, **asked):
    """A small outbreak grows at the rate 0.2, and gain * I is removed."""
    contacts, command = named("S") * named("I"), number(gain) * named("I")
    flows = [
        Flow("S", "I", named("beta") * contacts, sigma and number(sigma) * contacts),
        Flow("I", "S", named("gamma") * named("I") + named("u")),
    ]
    params, start = {"beta": 0.3, "gamma": 0.1}, {"S": 0.999, "I": 0.001}
    model = Model("SIS", "removal", 1.0, ["S", "I"], ["I"], {"S": 1.0}, params, False, flows, start, (0, most))
    typed = "Feedback", {"inputs": {"u": command.text}, "period": period}
    return Design(model, Law("typed linear", typed, command, period), asked={"tau_star": False} | asked)


def test_no_claim_contradicts_the_oracle(answers):
    records = [trial(design, answer, reopen=index % 3 == 0) for index, (design, answer) in enumerate(answers)]
    assert {index: record["faults"] for index, record in enumerate(records) if record["faults"]} == {}
    checks = {check for record in records for check in record["checks"]}
    assert {"envelope", "own start", "invariant totals", "growth", "file"} <= checks
    working = [record["covered"] for record in records if record["works"]]
    assert sum(working) >= len(working) / 2 >= 4


def test_a_doubled_decay_rate_is_caught_on_most_claims(answers):
    caught = []
    for design, answer in answers:
        if "decay_rate" in answer.values:
            forged = as_data(answer)
            forged["values"]["decay_rate"] *= 2
            caught.append(bool({"envelope", "almost-sure rate"} & set(judge(design, forged, confirm=False).faults)))
    assert sum(caught) > len(caught) / 2 >= 4


@pytest.mark.parametrize(
    ("design", "check"),
    [
        (sis(0.3, most=0.0001), "exit_risk"),
        (sis(0.3, most=0.00035, sigma=0.2), "exit_risk"),
        (sis(0.3, region={"S": (0.9, 0.9995)}), "exit_risk"),
        (sis(0.3, uncertain={"beta": (0.2, 0.25)}), "own start"),
    ],
    ids=["saturated", "saturated by noise", "leaves the region", "other parameters"],
)
def test_a_start_that_is_falsely_covered_is_caught(design, check):
    honest = as_data(certify(design))
    assert honest["status"] == "certified" and not honest["covers_start"]
    forged = honest | {"covers_start": True, "values": honest["values"] | {"exit_risk": 0.05}}
    assert check in judge(design, forged, confirm=False).faults


@pytest.mark.parametrize(("figure", "factor"), [("decay_rate", 1.1), ("tau_star", 1.1), ("tau_fail", 0.99)])
def test_a_sharp_figure_is_caught_when_it_is_a_little_too_good(figure, factor):
    design = sis(0.5, period=1.0, tau_star=True)
    forged = as_data(certify(design))
    forged["values"][figure] *= factor
    assert set(judge(design, forged, confirm=False).faults) == {figure.replace("decay_rate", "envelope")}


def test_the_refutation_of_another_gain_is_caught():
    refutation = as_data(certify(sis(0.19)))
    assert refutation["status"] == "refuted" and not judge(sis(0.19), refutation).faults
    assert set(judge(sis(0.195), refutation).faults) == {"growth"}


def test_the_oracle_follows_a_held_removal_until_it_empties_the_compartment():
    """I(t) / I(0) = 2.5 - 1.5 exp(0.2 t), until that is 0."""
    design = sis(0.5, period=4.0)
    run = simulate(design, [Outbreak(np.array([1, 1e-9]), design.model.params)], 8, paths=1)
    exact = np.maximum(2.5 - 1.5 * np.exp(0.2 * run.times), 0)
    assert run.totals.ravel() / 1e-9 == pytest.approx(exact, abs=1e-3)


def test_the_oracle_spreads_a_noisy_outbreak_as_ito_does():
    """ln I(t) / I(0) is normal, with the mean (-0.1 - 0.2²/2) t and the variance 0.2² t."""
    design = sis(0.3, sigma=0.2)
    run = simulate(design, [Outbreak(np.array([1, 1e-9]), design.model.params)], 10, paths=4000, refine=2)
    logarithms = np.log(run.totals[-1] / 1e-9)
    assert (logarithms.mean(), logarithms.std()) == pytest.approx((-1.2, 0.2 * math.sqrt(10)), abs=0.04)


def test_the_oracle_acts_on_late_and_partial_reports():
    """With half of the cases seen one period late, I(2) = I(0) (0.75 + 0.25 exp(0.4)): both commands read the start."""
    design = dataclasses.replace(sis(0.3, period=1.0), fraction=0.5, delay=1.0)
    run = simulate(design, [Outbreak(np.array([1, 1e-9]), design.model.params)], 2, paths=1)
    assert run.totals[-1].item() / 1e-9 == pytest.approx(0.75 + 0.25 * math.exp(0.4), rel=1e-4)
