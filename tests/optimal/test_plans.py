import dataclasses
import json
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

import epictrl as ec
from epictrl.controllers.base import controller_from_dict
from epictrl.errors import DesignError, InputError


def test_the_certificate_claims_necessary_conditions_and_survives_a_file(vaccination, treatment, tmp_path):
    certificate = vaccination.certify(treatment)
    assert (certificate.status, certificate.scope) == ("certified", "local")
    assert "necessary conditions" in certificate.claim and "not sufficient" in certificate.assumptions[0]
    assert max(vaccination.residuals.values()) <= certificate.values["residual"] <= 1.1e-6
    assert ec.load_certificate(certificate.save(tmp_path / "plan.json")).verify()


def nudged(curves, name, node, amount):
    values = curves[name].copy()
    values[node] += amount
    return {**curves, name: values}


EDITS = {
    "an input": lambda plan: {"inputs": nudged(plan.inputs, "u", 60, 0.01)},
    "an input, past its bound": lambda plan: {"inputs": nudged(plan.inputs, "u", 0, -1e-12)},
    "a state": lambda plan: {"states": nudged(plan.states, "I", 60, 1e-4)},
    "the start": lambda plan: {"states": nudged(plan.states, "I", 0, 1e-4)},
    "an adjoint": lambda plan: {"adjoints": nudged(plan.adjoints, "S", -1, 1e-3)},
    "the times": lambda plan: {"time": plan.time * 1.001},
    "the cost": lambda plan: {"cost": plan.cost - 1e-4},
    "the multiplier": lambda plan: {"multipliers": {"u": 0.02}},
    "the budget": lambda plan: {"statement": {**plan.statement, "budgets": {"u": 11}}},
    "the aim": lambda plan: {"statement": {**plan.statement, "cost": "I"}},
    "a constraint": lambda plan: {"statement": {**plan.statement, "constraints": ["I <= 0.1"]}},
    "the interpolation": lambda plan: {"interpolation": "constant"},
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_plan_is_not_verified(lockdown, edit):
    certificate, edited = lockdown.certify(lockdown.plant), lockdown.replace(**EDITS[edit](lockdown))
    assert certificate.verify()
    assert not dataclasses.replace(certificate, controller=edited).verify()
    assert edited.certify(lockdown.plant).status == "inconclusive"


def test_smaller_residuals_than_the_true_ones_are_not_verified(lockdown):
    certificate = lockdown.certify(lockdown.plant)
    evidence = {"residuals": dict.fromkeys(certificate.evidence["residuals"], 1e-13)}
    for edit in (evidence, {"scale": 0.5}):
        assert "above the stated" in dataclasses.replace(certificate, evidence=certificate.evidence | edit).faults()[0]


def test_the_certificate_names_its_scale_and_a_start_that_it_does_not_cover(lockdown):
    own, other = (lockdown.certify(each).assumptions for each in (lockdown.plant, lockdown.plant.with_start([1, 1, 0])))
    assert any("at most 0.6." in each for each in own)
    assert set(other) - set(own) == {"The plant's own x0 is not such a start, so the claim says nothing of it."}


def test_a_smooth_pulse_between_the_nodes_is_not_overlooked(sir):
    plan = ec.PontryaginSweep.design(sir(), "I + u^2", t_final=60)
    pulsed = ec.Plant(
        ["S -> I: 0.5*(1 - u)*S*I + 0.1/w*S*exp(-((t - at)/w)^2)", "I -> R: 0.25*I"],
        params={"w": 0.005, "at": plan.time[10] + (plan.time[11] - plan.time[10]) / 12},
        inputs={"u": (0, 0.5)},
        x0=plan.x0,
    )
    assert "does not resolve" in plan.certify(pulsed).reason
    own = ec.PontryaginSweep.design(pulsed, "I + u^2", t_final=60)
    assert own.certify(pulsed).verify() and own.cost > 1.01 * plan.cost
    with pytest.raises(DesignError, match="does not resolve"):
        ec.PontryaginSweep.design(pulsed.with_params(w=0.0005, at=5.1025), "I + u^2", t_final=60)


def test_a_consistent_plan_that_is_not_optimal_is_not_certified(sir):
    # Its states and adjoints solve their equations, so only the minimum condition can tell.
    plan = ec.PontryaginSweep.design(sir(), "incidence + 0.01*u", t_final=100, bounds={"u": (0.2, 0.2)})
    freed = plan.replace(statement={"cost": plan.statement["cost"]})
    assert plan.certify(sir()).verify()
    assert "minimum residual" in freed.certify(sir()).reason


def test_nothing_is_claimed_for_other_parameters(vaccination, treatment):
    assert "another plant" in vaccination.certify(treatment.with_params(beta=0.8)).reason
    assert vaccination.certify(treatment, uncertain={"beta": (0.8, 1)}).status == "inconclusive"


def test_a_plan_is_a_value(lockdown):
    assert controller_from_dict(json.loads(json.dumps(lockdown.to_dict(), allow_nan=False))) == lockdown
    assert pickle.loads(pickle.dumps(lockdown)) == lockdown
    assert repr(lockdown).startswith("PontryaginSweep.design(Plant(")
    with pytest.raises(ValueError, match="read-only"):
        lockdown.inputs["u"][0] = 1
    with pytest.raises(InputError, match="finite numbers"):
        lockdown.replace(inputs={"u": [0, 1]})


def test_the_simulator_confirms_the_cost_and_the_plan_then_ends(lockdown):
    metrics = ec.simulate(lockdown.plant, lockdown, t_final=100).metrics.iloc[0]
    assert metrics["cases"] == pytest.approx(lockdown.cost, rel=1e-6)
    assert metrics["effort"] == pytest.approx(10, rel=1e-5)
    short = ec.PontryaginSweep.design(lockdown.plant, "I", t_final=10)
    assert ec.simulate(lockdown.plant, short, t_final=20).metrics["effort"][0] == pytest.approx(5, rel=1e-3)


def test_plots_show_the_plans_own_curves(vaccination):
    states, inputs, adjoints = vaccination.plot(Figure().subplots(3), states=["I"])
    np.testing.assert_array_equal(states.lines[0].get_ydata(), vaccination.states["I"])
    assert states.lines[1].get_ydata().max() > vaccination.states["I"].max()
    np.testing.assert_array_equal(inputs.lines[0].get_ydata(), vaccination.inputs["u"])
    np.testing.assert_array_equal(adjoints.lines[0].get_ydata(), vaccination.adjoints["I"])
    cost, _ = vaccination.plot_history(Figure().subplots(2))
    assert len(cost.lines[0].get_ydata()) == vaccination.iterations
