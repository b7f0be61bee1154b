"""The tiered rule against a plain replay of its decisions."""

import numpy as np
import pytest

import epictrl as ec

# The state is a known wave, whatever the input does.
WAVE = ec.Plant(equations={"I": "0.3*cos(0.3*t)", "spent": "u"}, inputs={"u": (0, 1)}, x0=[1, 0])
RULE = ec.Tiers("I", thresholds=[0.8, 1.5], levels=[0.1, 0.4, 0.8], period=0.7)


def replay(rule, reports):
    tier, weeks_in_it, tiers = 0, 0, []
    for report in reports:
        new = sum(report > each for each in rule.thresholds)
        if new < tier:
            unreleased = sum(report > rule.release * each for each in rule.thresholds)
            new = tier if weeks_in_it < round(rule.hold / rule.period) else min(tier, unreleased)
        tier, weeks_in_it = new, 1 if new != tier else weeks_in_it + 1
        tiers.append(tier)
    return np.array(tiers)


@pytest.mark.parametrize("changes", [{}, {"release": 0.5}, {"hold": 9.1}, {"release": 0.7, "hold": 2.1}])
def test_decisions(changes):
    rule, samples = RULE.replace(**changes), 0.7 * np.arange(60)
    run = ec.simulate(WAVE, rule, t_final=42, times=samples + 0.35)
    tiers = replay(rule, 1 + np.sin(0.3 * samples))
    assert set(tiers) == {0, 1, 2} and (not changes or (tiers != replay(RULE, 1 + np.sin(0.3 * samples))).any())
    assert run.signals["tier"][0].tolist() == tiers.tolist()
    assert run.inputs["u"][0].tolist() == np.array(rule.levels)[tiers].tolist()
    assert run.metrics["tier_2"][0] == pytest.approx((tiers == 2).mean())


@pytest.mark.parametrize(("lowest", "status"), [(0.7, "certified"), (0.6, "refuted")])
def test_only_the_lowest_level_can_end_an_outbreak(lowest, status):
    flows = ["S -> I: 0.3*(1 - u)*S*I", "I -> S: 0.1*I"]
    plant = ec.Plant(flows, inputs={"u": (0, 0.9)}, infected=["I"], x0=[0.99, 0.01])
    rule = ec.Tiers("I", [0.005], [lowest, 0.9], period=7)
    assert ec.certify(plant, rule, observation=ec.Observation(delay=3)).status == status
    assert (rule.replace(release=0.5, hold=14).certify(plant).status == "certified") == (status == "certified")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"thresholds": [1.5, 0.8]}, "rising order"),
        ({"levels": [0, 1]}, "one level for each tier"),
        ({"thresholds": 0.5}, "list of numbers"),
        ({"release": 1.2}, "at most 1"),
        ({"levels": [0, 1, 2]}, "leave the bounds"),
        ({"watch": "i"}, "Did you mean 'I'"),
        ({"watch": "I + u"}, "reads an input"),
        ({"input": "v"}, "Unknown input"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ec.InputError, match=message):
        RULE.replace(**changes).law(WAVE)
