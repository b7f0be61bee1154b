"""`Tiers.design`, against closed forms and against simulations of its own."""

import math
import pickle
import re

import numpy as np
import pytest

import epictrl as ec

# I doubles each period until a report is above the threshold. At v = 1 it stays as it is.
DOUBLING = ec.Plant(equations={"I": "log(2)*(1 - v)*I"}, inputs={"v": (0, 1)}, infected=["I"], x0={"I": 1})
SIR = ec.Plant(
    ["S -> I: (1 - u)*(0.3 + 0.05*dW)*S*I", "I -> R: 0.1*I"],
    inputs={"u": (0, 0.8)},
    infected=["I"],
    x0={"S": 0.9995, "I": 0.0005, "R": 0},
)
LATE = {"t_final": 84, "observation": ec.Observation(delay=3), "dt": 0.5}


@pytest.mark.parametrize(("delay", "low"), [(0, 8), (1, 4)])
def test_it_acts_at_the_last_report_that_keeps_the_capacity(delay, low):
    rule = ec.Tiers.design(DOUBLING, "I", [0, 1], 1, {"I": 20}, t_final=10, observation={"delay": delay}, dt=0.05)
    assert low <= rule.thresholds[0] <= 2 * low
    assert (rule.guarantee.status, rule.guarantee.paths) == ("passed", 1)


def test_a_cost_that_counts_the_ill_makes_it_act_at_once():
    rule = ec.Tiers.design(DOUBLING, "I", [0, 1], 1, 20, t_final=10, cost="v + I", dt=0.05)
    assert rule.thresholds[0] <= 1


def test_a_middle_tier_is_used_where_it_saves():
    # I may grow by 2^3.5. Whole periods at 0 or 1 use 3 of that, at a cost of 7; one period at 1/2 uses it all.
    rule = ec.Tiers.design(DOUBLING, "I", [0, 0.5, 1], 1, 2**3.5 * 1.01, t_final=10, dt=0.05)
    assert ec.simulate(DOUBLING, rule, t_final=10).metrics["effort"][0] == pytest.approx(6.5)


@pytest.fixture(scope="module")
def assured():
    return ec.Tiers.design(SIR, "I", [0, 0.8], 7, {"I": 0.03}, 0.05, **LATE)


def test_the_assured_rule_keeps_its_risk_and_a_laxer_one_does_not(assured):
    def risk(factor):
        rule = assured.replace(thresholds=np.multiply(assured.thresholds, factor))
        return (ec.simulate(SIR, rule, paths=8000, keep=0, **LATE).metrics["peak"] > 0.03).mean()

    assert risk(1) < assured.guarantee.risk_high <= 0.05 < risk(1.2)


def test_the_guarantee_is_of_this_rule_alone(assured, tmp_path):
    saved = ec.load_assurance(pickle.loads(pickle.dumps(assured)).guarantee.save(tmp_path / "a.json"))
    assert saved.question.controller == assured
    assert saved.verify()
    assert assured.replace(period=14).guarantee is None
    assert "guarantee" not in assured.to_dict()


def test_the_proved_rule_is_stricter_and_uses_the_capacity(assured):
    rule = ec.Tiers.design(SIR, "I", [0, 0.8], 7, {"I": 0.03}, 0.05, guarantee="proved", **LATE)
    proof = rule.guarantee
    assert (proof.kind, proof.status, proof.covers_start, proof.controller) == ("capacity", "certified", True, rule)
    assert proof.verify()
    assert 0.027 < proof.values["least_capacity"]["I"] <= 0.03
    assert rule.thresholds < assured.thresholds


def test_it_says_what_would_work():
    with pytest.raises(ec.DesignError, match="No thresholds keep") as refusal:
        ec.Tiers.design(DOUBLING, "I", [0, 0.5], 1, {"I": 20}, t_final=10, dt=0.05)
    capacity, level = map(float, re.search(r"capacity of (\S+) for I.* level of (\S+)\.$", str(refusal.value)).groups())
    assert 32 <= capacity < 33.2
    assert 0 <= level - (1 - math.log2(20) / 10) < 0.01


def test_where_no_proof_reaches_it_offers_an_assurance():
    flows = ["S -> I: (1 - u)*0.3*S*I + 1e-5*dW", "I -> R: 0.1*I"]  # a noise that does not vanish with the cases
    plant = ec.Plant(flows, inputs={"u": (0, 0.8)}, infected=["I"], x0=SIR.x0)
    with pytest.raises(ec.DesignError, match=r"No thresholds were proved.*guarantee='assured'"):
        ec.Tiers.design(plant, "I", [0, 0.8], 7, 0.03, guarantee="proved", **LATE)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"guarantee": "certified"}, "Unknown guarantee"),
        ({"levels": [0.4]}, "levels must rise"),
        ({"levels": [0, 0.9]}, "leave the bounds"),
        ({"capacity": {}}, "capacity is empty"),
        ({"cost": "w"}, "in cost"),
        ({"t_final": None}, "t_final is missing"),
        ({"observation": {"dely": 3}}, "Did you mean 'delay'"),
    ],
)
def test_a_study_refuses_mistakes_before_any_work(changes, words):
    arguments = {"watch": "I", "levels": [0, 0.8], "period": 7, "capacity": 0.03, "t_final": 84} | changes
    with pytest.raises(ec.InputError, match=words):
        ec.Design(ec.Tiers, **arguments).check(SIR)
