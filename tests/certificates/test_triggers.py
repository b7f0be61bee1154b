"""Both triggers against the paper's conditions, closed forms and the simulator."""

import numpy as np
import pytest

import epictrl as ec
from epictrl.plants import IsolationSIR, LogisticSI

RETYPED = ec.Plant(
    equations={"sick": "sick*(well*(1 + 0.8*dW) - 0.25 - sick) - v", "well": "well*(0.6 - well - sick*(1 + 0.8*dW))"},
    inputs=["v"],
    infected=["sick"],
)


@pytest.mark.parametrize("plant", [LogisticSI(), RETYPED])
def test_the_papers_two_examples_are_global(plant):
    relative, quadratic = ec.RelativeTrigger(2, 0.8).certify(plant), ec.QuadraticTrigger(0.35, 0.9).certify(plant)
    for cert in (relative, quadratic):
        assert (cert.status, cert.scope) == ("certified", "global") and cert.verify() and cert.published["holds"]
        assert "almost surely" in cert.claim and "mean square" not in cert.claim
    assert relative.published["right_side"] == pytest.approx(0.2348)
    assert relative.values == pytest.approx({"threshold_star": 1 - 0.35 / 2, "decay_rate": 0.4 - 0.2348})
    assert quadratic.values["threshold_star"] == pytest.approx(2.308571, abs=2e-6)


@pytest.mark.parametrize(
    ("controller", "status", "scope"),
    [
        (ec.RelativeTrigger(2, 0.85), "certified", "local"),
        (ec.RelativeTrigger(2, 0.8826), "inconclusive", None),  # (3.45) with equality
        (ec.QuadraticTrigger(0.35, 2.822), "inconclusive", None),  # the printed limit
        (ec.RelativeTrigger(0.1, 0.5), "refuted", "local"),
        (ec.QuadraticTrigger(0.2, 0.9), "refuted", "local"),
    ],
)
def test_the_scope_that_the_theorems_really_have(controller, status, scope):
    cert = controller.certify(LogisticSI())
    assert (cert.status, cert.scope) == (status, scope) and not cert.faults()


def test_an_input_bound_can_break_the_global_claim():
    assert ec.RelativeTrigger(2, 0.8).certify(LogisticSI().with_bounds(u=(0, 0.04))).scope == "global"
    assert ec.RelativeTrigger(2, 0.8).certify(LogisticSI().with_bounds(u=(0, 0.01))).scope == "local"


def test_a_dwell_time_is_not_covered_by_the_theorems():
    cert = ec.RelativeTrigger(2, 0.3, dwell=5).certify(LogisticSI())
    assert cert.status == "inconclusive" and "dwell" in cert.published["note"]


def test_tabuadas_example(tabuada):
    cert = ec.RelativeTrigger([[1, -4]], 0.05).certify(tabuada)
    assert (cert.status, cert.scope) == ("certified", "global") and cert.verify() and cert.stress_test().passed
    # The S-procedure is exact for one constraint: the limit is the inverse of the peak gain from error to state.
    closed, feedback = np.array([[0, 1], [-1, -1]]), np.array([[0, 0], [1, -4]])
    peak = max(
        np.linalg.norm(np.linalg.solve(1j * w * np.eye(2) - closed, feedback), 2) for w in np.linspace(0, 3, 999)
    )
    assert 0.998 / peak < cert.values["threshold_star"] <= 1 / peak


def test_one_infected_state_has_closed_forms():
    quiet = ec.RelativeTrigger(2, 0.2).certify(IsolationSIR(sigma=0))
    assert quiet.values == pytest.approx({"threshold_star": 0.4, "decay_rate": 0.4, "overshoot": 1}, rel=1e-5)
    strong, weak = (ec.RelativeTrigger(2, threshold).certify(IsolationSIR()) for threshold in (0.2, 0.5))
    assert "mean square" in strong.claim and 0.99 < strong.values["decay_rate"] / (0.4 - 0.75**2 / 2) <= 1
    assert "mean square" not in weak.claim and weak.values["decay_rate"] == pytest.approx(0.75**2 / 2 - 0.2, rel=1e-5)
    with pytest.raises(ec.InputError, match="no envelope"):
        weak.stress_test()


def test_a_dwell_time_on_any_plant():
    cert = ec.RelativeTrigger(2, 0.2, dwell=0.1).certify(IsolationSIR())
    assert cert.status == "certified" and cert.verify() and cert.stress_test(t_final=3, paths=300).passed


def test_the_quadratic_law_on_a_bounded_plant():
    cert = ec.QuadraticTrigger(2, 0.02).certify(IsolationSIR(sigma=0))
    assert cert.scope == "global" and cert.values["threshold_star"] == pytest.approx(0.4 / 5, rel=1e-5)


def test_several_infected_states(seir):
    cert = ec.RelativeTrigger(0.6, 0.2).certify(seir)
    assert cert.status == "certified" and cert.stress_test().passed
    assert ec.RelativeTrigger(0.05, 0.2).certify(seir).status == "refuted"


def test_the_relative_law_updates_at_the_known_times():
    run = ec.simulate(LogisticSI(rho=0), ec.RelativeTrigger(2, 0.8), t_final=0.7)
    assert run.trigger_times[0] == pytest.approx([0, 0.2146432, 0.4383211, 0.6680981], abs=1e-6)
