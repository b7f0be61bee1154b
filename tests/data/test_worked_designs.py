"""The two worked designs find what their descriptions say."""

from pathlib import Path

import numpy as np
import pytest

import epictrl as ec
from epictrl.studies import load_study

DESIGNS = Path(__file__).parents[2] / "designs"


def test_the_weekly_rule_is_certified_for_the_plant_that_made_the_counts():
    study = load_study(DESIGNS / "fit_and_isolate.toml")
    for name, truth in {"beta": 0.16, "gamma": 0.1, "I": 150}.items():
        low, high = study.fit.intervals[name]
        assert low < truth < high
    rule, box = study.controller("weekly"), study.fit.box
    fastest_recovery = box["gamma"][1]
    assert box["beta"][1] - box["gamma"][0] < rule.gain <= fastest_recovery / np.expm1(7 * fastest_recovery)
    assert rule.certify(study.plant, uncertain=box).status == "certified"
    prompt, late = (
        ec.simulate(study.plant, rule, t_final=140, observation=ec.Observation(delay=delay)).metrics.loc[0, "limited"]
        for delay in (0, 3)
    )
    assert prompt == 0 < late


def test_the_optimal_doses_beat_each_fixed_priority_within_the_supply():
    study = load_study(DESIGNS / "vaccination_priority.toml")
    plant, deaths = study.plant.with_params(sigma=0), {}
    for name in ("youngest_first", "oldest_first", "everyone", "optimal"):
        final = ec.simulate(plant, study.controller(name), t_final=500).metrics.loc[0]
        assert final.filter(like="final_V").sum() == pytest.approx(200_000, rel=1e-4)
        deaths[name] = final.filter(like="final_D").sum()
    assert deaths.pop("optimal") < min(deaths.values())
