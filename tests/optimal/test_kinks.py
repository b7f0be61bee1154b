"""Costs with abs, max, min and roots: solved where the kink can be removed, and named where it cannot."""

import math
import warnings

import pytest

import epictrl as ec
from epictrl.errors import DesignError, EpictrlWarning

pytestmark = pytest.mark.filterwarnings("error::epictrl.errors.EpictrlWarning")
design = ec.DirectOptimal.design
RAMP = ec.Plant(equations={"x": "u"}, inputs={"u": (-2, 2)}, x0=[1])


def test_an_input_priced_by_its_magnitude():
    # Moving costs 1 + t a unit and saves 4x, so u is -2 until t = 1/3, and then rests on the kink.
    plan = design(RAMP, "(c + t)*abs(u)", params={"c": 1}, terminal_cost="2*x^2", t_final=1)
    assert plan.cost == pytest.approx(1, rel=1e-5) and abs(plan.inputs_at(0.7)["u"]) < 1e-6


@pytest.mark.parametrize("kink", ["abs(x)", "max(x, 0)", "-min(-x, x/2)"])
def test_a_state_that_comes_to_rest_on_a_kink(kink):
    # With s = 2 - t, u = -s/2 and x = s^2/4 until both are 0.
    assert design(RAMP, f"{kink} + u^2", t_final=3, tolerance=1e-4).cost == pytest.approx(4 / 3, rel=1e-4)


@pytest.mark.parametrize(("cap", "moved"), [(0.2, 0.2), (5, 0.5)])
def test_a_budget_on_a_magnitude_is_charged_what_is_used(cap, moved):
    plan = design(RAMP, "u^2", terminal_cost="x^2", budgets={"abs(u)": cap}, t_final=1)
    assert (plan.cost, plan.used["abs(u)"]) == pytest.approx((moved**2 + (1 - moved) ** 2, moved), rel=1e-5)


def test_mpc_deducts_what_a_move_uses_of_such_a_budget():
    # Each sample halves x, which uses 15/16 in all.
    mpc = ec.MPC("u^2", horizon=1, period=1, terminal_cost="x^2", budgets={"abs(u)": 1})
    assert ec.simulate(RAMP, mpc, t_final=4).metrics["final_x"][0] == pytest.approx(1 / 16, abs=1e-5)


@pytest.mark.parametrize(("weight", "cost"), [(-1, -2), (0, 0)])
def test_a_kink_that_is_rewarded_or_free_is_not_taken_for_unbounded(weight, cost):
    plan = design(RAMP, "c*abs(u) + (u - 2)^2", params={"c": weight}, t_final=1, guess={"u": 1})
    assert plan.cost == pytest.approx(cost, abs=1e-4)


def test_the_sweep_names_its_kink_and_the_solver_that_removes_it():
    with pytest.warns(EpictrlWarning, match=r"'abs\(x\)' has a kink.*Use DirectOptimal"):
        ec.PontryaginSweep.design(RAMP, "abs(x) + u^2", t_final=3, max_iterations=300)


def test_collocation_names_a_kink_that_it_cannot_remove():
    with pytest.warns(EpictrlWarning, match=r"'abs\(x\)' has a kink.*Smooth it"):
        design(RAMP, "u^2", terminal_cost="5*abs(x)", t_final=1, max_iterations=20, guess={"u": -0.5})


def test_a_root_that_is_undefined_within_the_bounds_is_named():
    with pytest.raises(DesignError, match=r"'sqrt\(u\)' has an infinite slope at 0.*Keep 'u' above 0"):
        design(RAMP, "x^2 + sqrt(u)", t_final=1, guess={"u": 1})


def test_an_infinite_gap_on_the_way_does_not_lose_the_sweeps_plan():
    plant = ec.Plant(equations={"x": "u - 0.2*x"}, inputs={"u": (-1, 1)}, x0=[2])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpictrlWarning)
        plan = ec.PontryaginSweep.design(plant, "x^2 + sqrt(u)", t_final=8)
    assert plan.cost == pytest.approx(10 * (1 - math.exp(-3.2)), rel=1e-4)
