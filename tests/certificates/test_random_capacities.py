"""Seeded random questions of capacity: no claim may contradict the independent oracle, and the oracle can tell."""

import dataclasses
import math

import numpy as np
import pytest

from .oracle.capacity_designs import random_capacity_design
from .oracle.designs import Design, Law, Tiers, typed_law
from .oracle.judge import judge
from .oracle.models import Flow, Model, Term, named, number
from .oracle.regulator import Regulator
from .oracle.simulator import Outbreak, peaks
from .oracle.trial import as_data, certify, trial

SEED, COUNT = 1, 8


def lockdown(cases, sigma=None, **asked):
    """Cases grow at the rate 0.2. Each week, 80% of contacts are cut if the report, three days old, is above 1e-6."""
    contacts = named("S") * named("I") * Term("(1 - u)", lambda v: 1 - v.u)
    flows = [
        Flow("S", "I", named("beta") * contacts, sigma and number(sigma) * contacts),
        Flow("I", "S", named("gamma") * named("I")),
    ]
    params, start = {"beta": 0.3, "gamma": 0.1}, {"S": 1 - cases, "I": cases}
    model = Model("SIS", "contacts", 1.0, ["S", "I"], ["I"], {"S": 1.0}, params, False, flows, start, (0, 1))
    law = typed_law("threshold", Term("0.8*(I > 1e-6)", lambda v: 0.8 * (v.I > 1e-6)), 7.0)
    return Design(model, law, delay=3.0, asked={"capacity": {"I": 1e-4}, "t_final": 30} | asked)


WORST_START = 0.99e-6 * math.exp(-0.2 * 4)
"""The first report after the start is just under the threshold."""


def test_no_claim_contradicts_the_oracle():
    designs = [random_capacity_design(SEED, index) for index in range(COUNT)]
    records = [trial(design, certify(design), reopen=index % 3 == 0) for index, design in enumerate(designs)]
    assert {index: record["faults"] for index, record in enumerate(records) if record["faults"]} == {}
    assert {record["noisy"] for record in records if "least_capacity" in record["checks"]} == {True, False}
    assert sum(record["covered"] for record in records) >= 2


@pytest.mark.parametrize(
    ("design", "factor"),
    [
        (lockdown(WORST_START), 0.97),
        (lockdown(WORST_START, uncertain={"beta": (0.2, 0.32)}), 0.9),
        (lockdown(WORST_START, uncertain={"fraction": (0.5, 1)}), 0.7),
        (lockdown(WORST_START, sigma=0.05), 0.6),
        (dataclasses.replace(lockdown(WORST_START), error=0.3), 0.4),
    ],
    ids=["plain", "a range of beta", "bounded error", "noise", "random error"],
)
def test_a_level_that_is_too_low_is_caught(design, factor):
    claim = as_data(certify(design))
    assert claim["status"] == "certified" and not judge(design, claim, confirm=False).faults
    claim["values"]["least_capacity"]["I"] *= factor
    assert set(judge(design, claim, confirm=not design.asked.get("uncertain")).faults) == {"least_capacity"}


def test_a_claim_for_another_limit_or_a_shorter_time_is_caught():
    claim = as_data(certify(lockdown(WORST_START, sigma=0.05)))
    assert set(judge(lockdown(WORST_START, 0.05, t_final=60), claim).faults) == {"question"}
    assert set(judge(lockdown(WORST_START, 0.05, capacity={"I": 8e-6}), claim).faults) == {"question", "capacity"}


def test_the_oracle_finds_the_peak_after_a_missed_report():
    """The report on day 7 is low, so cases grow until day 14."""
    design = lockdown(WORST_START)
    own = Outbreak(np.array(list(design.model.start.values())), design.model.params)
    highest = peaks(design, [own], 30, paths=1, sums=np.array([[0.0, 1.0]]), refine=2)
    assert highest.item() == pytest.approx(WORST_START * math.exp(0.2 * 14), rel=1e-3)


def test_the_oracle_leaves_a_tier_only_when_it_is_released_and_has_been_held():
    tiers = Tiers(thresholds=[10, 20], levels=[0, 0.4, 0.8], release=0.5, hold=2)
    design = Design(lockdown(0).model, Law("tiers", None, named("I"), 1.0, tiers=tiers))
    regulator = Regulator(design, 1.0, np.zeros((2, 1)), np.array(["period"]), np.random.default_rng(0))
    commands = []
    for count, report in enumerate([10, 25, 1, 15, 8, 1, 1]):
        regulator.look(count, np.array([[0.0], [report]]), 1.0)
        commands.append(regulator.command.item())
    assert commands == [0, 0.8, 0.8, 0.8, 0.4, 0.4, 0]
