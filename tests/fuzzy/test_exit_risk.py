"""The chance that a claim about a set point ends, against closed forms and simulation from the own start."""

import copy
import dataclasses

import numpy as np
import pytest

from epictrl import Plant, plants, simulate
from epictrl.controllers.fuzzy import FuzzySlidingMode, takagi_sugeno
from epictrl.exact.obstacles import NotProved


def scalar(rate, start, bounds=(None, None)):
    """A plant, and the sliding mode u = -x - s about 0 with the sector |x| <= 1."""
    plant = Plant(equations={"x": rate}, inputs={"u": bounds}, x0=[start])
    return plant, FuzzySlidingMode(takagi_sugeno(plant, {"x": 1}, set_point={"x": 0}), [-1, -1], [1, 1], rho=0)


@pytest.fixture(scope="module")
def persistent():
    plant, controller = scalar("u + 0.15*dW", 0.1)
    return controller.certify(plant, t_final=10)


def test_without_noise_a_level_set_keeps_the_start_for_ever():
    plant, controller = scalar("0.5*x^2 + u", 0.6)
    proof = controller.certify(plant)
    assert (proof.values["exit_risk"], proof.covers_start, proof.facts.coverage.t_final) == (0, True, None)
    assert proof.verify()


@pytest.mark.parametrize(("start", "covered"), [(0.15, True), (0.45, False)])
def test_a_start_that_saturation_loses_is_not_covered(start, covered):
    """Past x = 0.4 the input cannot hold the state."""
    plant, controller = scalar("0.5*x + u", start, (-0.2, 0.2))
    proof = controller.certify(plant)
    assert proof.status == "certified"
    assert proof.covers_start == covered == (simulate(plant, controller, t_final=10).states["x"].max() < 1)


def test_noise_that_vanishes_gives_a_bound_for_all_time():
    plant, controller = scalar("u + 0.7*x*dW", 0.4)
    proof = controller.certify(plant)
    paths = simulate(plant, controller, t_final=4, paths=2000, keep=2000, dt=0.005, seed=1).states["x"]
    assert 0 < (np.abs(paths).max(axis=1) >= 1).mean() < proof.values["exit_risk"] < 0.5
    assert proof.facts.coverage.t_final is None
    assert proof.verify()


def test_noise_that_persists_needs_a_horizon(persistent):
    endless = persistent.controller.certify(persistent.plant)
    assert (endless.values["exit_risk"], endless.covers_start) == (1, False)
    assert "Give t_final" in endless.claim and "Give t_final" not in persistent.claim
    assert (persistent.covers_start, persistent.facts.coverage.t_final) == (True, 10)
    strict = persistent.controller.certify(persistent.plant, t_final=10, risk=1e-12)
    assert strict.values["exit_risk"] < 0.05 and not strict.covers_start


def test_the_bound_is_above_the_share_of_paths_that_leave():
    plant, controller = scalar("u + 0.6*dW", 0.1)
    paths = simulate(plant, controller, t_final=0.5, paths=4000, keep=4000, dt=0.002, seed=1).states["x"]
    assert 0 < (np.abs(paths).max(axis=1) >= 1).mean() < controller.certify(plant, t_final=0.5).values["exit_risk"] < 1


def test_emptying_the_infected_for_good_is_no_end():
    plant = plants.IsolationSIR()
    controller = FuzzySlidingMode.design(plant, {"S": (0, 5)}, set_point="disease_free")
    assert controller.certify(plant).values["exit_risk"] == 0
    assert not controller.certify(plant.with_start(I=4)).covers_start  # a total above 5 lets S pass 5
    assert not controller.certify(plant, {"S": (1, 5)}).covers_start
    signed = controller.certify(plant.with_bounds(u=(None, None)))
    assert (signed.facts.coverage.emptied, signed.covers_start) == (("I",), False)


def test_a_start_is_covered_only_with_its_own_parameters(sirs, sirs_controller):
    proof = sirs_controller.certify(sirs, uncertain={"b": (0.501, 0.502)})
    assert "parameter values" in proof.omits


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ((0, "power"), 1000.0),
        ((0, "rate"), 5.0),
        ((0, "multipliers", "constant"), 0.0),
        ((0, "P", 0, 0), -1.0),
        ((0, "P"), []),
        ((0, "keeps", "face"), 1),
        ((0, "keeps", "face"), 7),
        ((0, "keeps", "weight"), 0.0),
        ((0, "keeps", "multipliers", "constant"), 5.0),
        ((1, "multipliers", "facts"), []),
    ],
)
def test_an_edited_barrier_supports_no_claim(persistent, path, value):
    evidence = copy.deepcopy(persistent.evidence)
    place = evidence["proof"]["barriers"]
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    with pytest.raises(NotProved):
        dataclasses.replace(persistent, evidence=evidence).checked()


def test_a_face_without_a_barrier_or_another_start_is_not_covered(persistent):
    evidence = copy.deepcopy(persistent.evidence)
    evidence["proof"]["barriers"].pop()
    assert dataclasses.replace(persistent, evidence=evidence).checked().values["exit_risk"] == 1
    assert not dataclasses.replace(persistent, plant=persistent.plant.with_start([0.99])).checked().covers_start


def test_the_stress_test_passes_a_true_claim_and_catches_a_false_spread(persistent):
    assert persistent.stress_test(paths=200).passed
    halved = dataclasses.replace(persistent, values={**persistent.values, "spread": {"x": 0.01}})
    assert "spread of x" in halved.stress_test(paths=200).failure


def test_the_stress_test_fails_where_the_command_leaves_its_range():
    plant, controller = scalar("0.5*x + u", 0.45, (-0.2, 0.2))
    test = controller.certify(plant).stress_test()
    assert (test.passed, test.ended) == (False, 1)
