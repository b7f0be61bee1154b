"""Seeded random plants and laws: no claim may contradict the independent oracle, and the oracle can tell."""

import dataclasses
import math

import numpy as np
import pytest

from .oracle.answerable import has_no_true_claim
from .oracle.designs import Design, Law, random_design
from .oracle.judge import judge
from .oracle.linear import late_factor
from .oracle.models import Flow, Model, named, number
from .oracle.sharpness import first_failure
from .oracle.simulator import Outbreak, peaks, simulate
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


def test_a_question_with_no_true_answer_is_told_from_the_design_alone():
    """S rises from 0.999 as the cases fall by exp(-0.1 t), so it passes 0.9995 at t = 6.9."""
    narrow = {"S": (0.9, 0.9995)}
    hopeless = [sis(0.3, region=narrow), sis(0.3, sigma=0.1, region=narrow), sis(0.3, uncertain={"beta": (0.2, 0.25)})]
    others = [sis(0.3, region=narrow, t_final=5), sis(0.3, sigma=0.1, region={"I": (0, 0.002)}), sis(0.3, most=0.0001)]
    assert all(map(has_no_true_claim, hopeless)) and not any(map(has_no_true_claim, others))


@pytest.mark.parametrize(("figure", "factor"), [("decay_rate", 1.1), ("tau_star", 1.1), ("tau_fail", 0.99)])
def test_a_sharp_figure_is_caught_when_it_is_a_little_too_good(figure, factor):
    design = sis(0.5, period=1.0, tau_star=True)
    forged = as_data(certify(design))
    forged["values"][figure] *= factor
    assert set(judge(design, forged, confirm=False).faults) == {figure.replace("decay_rate", "envelope")}


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_a_delay_past_which_the_loop_fails_is_caught(sigma):
    design = dataclasses.replace(sis(0.3, period=2.0, sigma=sigma, tau_star=True), delay=0.5)
    claim = as_data(certify(design))
    star, fail = claim["values"]["delay_star"], claim["values"]["delay_fail"]
    verdict = judge(design, claim, confirm=False)
    assert not verdict.faults and verdict.sharpness["delay_star"] == pytest.approx(star / fail, rel=0.01)
    claim["values"] |= {"delay_star": 1.01 * fail, "delay_fail": 0.98 * fail}
    assert set(judge(design, claim, confirm=False).faults) == {"delay_star", "delay_fail"}


def test_the_oracle_finds_the_delay_at_which_a_plain_integrator_fails():
    """x' = -x(t - d) fails at d = pi/2, and holding the command adds half a period to the delay."""
    zero, one = np.zeros((1, 1)), np.ones(1)
    failure = first_failure(lambda delay: late_factor(zero, one, -one, zero, 0.05, delay), 1.0, 10.0)
    assert failure == pytest.approx(math.pi / 2 - 0.025, rel=2e-3)


@pytest.mark.parametrize(("sigma", "true_rate", "error"), [(None, 0.1, 1e-3), (0.2, 0.1 - 0.2**2 / 2, 0.1)])
def test_a_decay_rate_is_set_beside_the_true_one(sigma, true_rate, error):
    design = sis(0.3, sigma=sigma)
    claim = as_data(certify(design))
    ratio = judge(design, claim).sharpness["decay_rate"]
    assert ratio == pytest.approx(claim["values"]["decay_rate"] / true_rate, rel=error)


def test_the_oracle_keeps_the_population_when_noise_empties_a_compartment():
    """Births make up for deaths, so the total stays at 1, though the noise on recovery keeps emptying R."""
    I, mu = named("I"), named("mu")
    flows = [Flow("I", "R", number(0.01) * I, number(0.3) * I), Flow("", "I", mu)]
    flows += [Flow(name, "", mu * named(name)) for name in "IR"]
    model = Model("SIR", "none", 1.0, ["I", "R"], ["I"], {}, {"mu": 0.05}, False, flows)
    design, sums = Design(model, Law("no control", None, number(0.0))), np.array([[1.0, 1.0], [-1.0, -1.0]])
    highest = peaks(design, [Outbreak(np.array([1.0, 0.0]), model.params)], 20, 50, sums)
    assert np.abs(highest) == pytest.approx(1, abs=1e-9)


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
