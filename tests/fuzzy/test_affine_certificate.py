"""An affine law about a set point gets the sliding mode's theorem, whichever controller it comes from."""

import copy
import dataclasses
import re

import control
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

from epictrl import LQR, DesignError, Feedback, LinearSystem, Observation, Plant, certify, simulate, tune
from epictrl.controllers.loading import certificate_from_text
from epictrl.exact.obstacles import NotProved

REGION = {"S": (400, 800)}


@pytest.fixture(scope="module")
def endemic():
    flows = ["S -> I: (0.5 + 0.01*dW)*S*I/(S + I + R)", "I -> R: 0.2*I + u", "R -> S: 0.05*R"]
    return Plant(flows, inputs={"u": (0, 30)}, infected=["I"], x0={"S": 580, "I": 62, "R": 358})


@pytest.fixture(scope="module")
def regulator(endemic):
    return LQR.design(endemic, Q={"I": 1}, R=10, set_point={"I": 60})


@pytest.fixture(scope="module")
def proof(endemic, regulator):
    return regulator.certify(endemic, REGION, t_final=30)


def test_lqr_at_an_endemic_level_is_certified_above_its_simulation(endemic, regulator, proof):
    assert (proof.kind, proof.covers_start) == ("set point", True)
    assert proof.facts.statement.set_point == pytest.approx({"I": 60, "S": 587.5})
    assert certificate_from_text(proof.to_json()).verify()
    run = simulate(endemic, regulator, t_final=120, paths=128, method="euler", dt=0.02, seed=1)
    for name, spread in proof.values["spread"].items():
        distance = run.states[name][:, run.time > 60] - regulator.set_point[name]
        assert spread / 4 < (distance**2).mean() ** 0.5 < spread


def test_the_same_law_typed_in_gets_the_same_figures(endemic, regulator, proof):
    of_s, of_i, _ = map(float, regulator.K[0])
    typed = Feedback({"u": f"5.625 + {of_s}*(S - 587.5) + {of_i}*(I - 60)"})
    assert certify(endemic, typed, REGION).values["spread"] == pytest.approx(proof.values["spread"], rel=1e-3)


def test_a_linear_loop_is_held_to_its_exact_mean_and_variance():
    plant = Plant(equations={"x": "y", "y": "u + 0.3*dW"}, inputs=["u"])
    proof = certify(plant, Feedback({"u": "6 - 2*x - 3*y"}))
    assert (proof.scope, proof.covers_start, proof.facts.statement.set_point) == ("global", True, {"x": 3, "y": 0})
    variances = np.diag(solve_continuous_lyapunov([[0, 1], [-2, -3]], -np.diag([0, 0.09])))
    for spread, variance in zip(proof.values["spread"].values(), variances, strict=True):
        assert variance**0.5 <= spread < 2 * variance**0.5
    assert certify(plant, Feedback({"u": "6 + 2*x - 3*y"})).status == "inconclusive"


def test_a_static_linear_system_with_an_offset():
    plant = Plant(equations={"x": "x + u"}, inputs=["u"])
    proof = certify(plant, LinearSystem(control.ss([], [], [], [[3]]), measure="x", reference=0, offset=2))
    assert (proof.facts.statement.set_point, proof.values["bound"]) == ({"x": 1}, 0)


def test_a_laws_own_limit_ends_the_claim_as_a_bound_does():
    plant, law = Plant(equations={"x": "x + u"}, inputs=["u"]), Feedback({"u": "max(2 - 3*x, -2)"})
    assert certify(plant.with_start([1.2]), law).values["exit_risk"] == 0
    lost = certify(plant.with_start([2.1]), law)  # past x = 2 it diverges
    assert (lost.covers_start, lost.stress_test().ended) == (False, 1)


def test_where_there_is_no_proof_the_reason_says_what_to_give(endemic, regulator):
    assert "to region=" in regulator.certify(endemic).reason
    assert "Leave out the period" in regulator.replace(period=1).certify(endemic, REGION).reason
    assert "No equilibrium" in regulator.certify(endemic, {"S": (0, 100)}).reason
    assert "late, partial" in regulator.certify(endemic, REGION, observation=Observation(fraction=0.5)).reason
    bilinear = Plant(equations={"x": "1 - u*x"}, inputs=["u"])
    assert "Make the flow itself the input" in certify(bilinear, Feedback({"u": "1 + x"}), {"x": (0, 2)}).reason


@pytest.mark.parametrize("centre", [{}, {"S": "587", "I": "60"}, {"S": "1175/2", "I": "60", "u": "1"}])
def test_another_centre_supports_no_claim(proof, centre):
    evidence = copy.deepcopy(proof.evidence)
    evidence["proof"]["centre"] = centre
    with pytest.raises(NotProved):
        dataclasses.replace(proof, evidence=evidence).checked()


def test_an_endemic_level_that_nobody_asked_for_does_not_pass_for_extinction():
    flows = ["S -> I: 0.5*S*I/1000", "I -> S: 0.1*I + u"]
    plant = Plant(flows, inputs={"u": (0, None)}, infected=["I"], x0={"S": 900, "I": 100})
    law, region = Feedback({"u": "k*I + 0.01"}, params={"k": 0.05}), {"I": (50, 1000)}
    certificate = certify(plant, law, region)
    assert certificate.headline == "certified (region) to hold an endemic set point"
    spread, level = map(float, re.search(r"I stays within (\S+) of (\S+)\.", certificate.claim).groups())
    assert abs(max(np.roots([-0.0005, 0.35, -0.01])) - level) <= spread < 1e-4
    with pytest.raises(DesignError, match="not one of stability"):
        tune(
            plant,
            law,
            {"k": (0.01, 0.1)},
            "effort",
            constraints=["certified"],
            region=region,
            t_final=50,
            evaluations=20,
        )
