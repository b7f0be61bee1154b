"""Plans for plants of many states are found by shooting. It must agree with collocation and with closed forms."""

import math

import numpy as np
import pytest

import epictrl as ec
from epictrl.controllers.optimal.direct import refinement

pytest.importorskip("casadi")


@pytest.fixture
def by_shooting(monkeypatch):
    """Design as for a large plant, and fail if collocation has to step in."""

    def design(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(refinement, "MOST_STATES_TO_COLLOCATE", 0)
            patch.delattr(refinement, "Program")
            return ec.DirectOptimal.design(*arguments, **options)

    return design


def test_many_regulators_follow_riccatis_solution(monkeypatch):
    monkeypatch.delattr(refinement, "Program")
    count = refinement.MOST_STATES_TO_COLLOCATE + 1
    starts = np.linspace(0.5, 1.5, count)
    plant = ec.Plant(
        equations={f"x{k}": f"u{k}" for k in range(count)}, inputs={f"u{k}": (-9, 9) for k in range(count)}, x0=starts
    )
    plan = ec.DirectOptimal.design(plant, " + ".join(f"x{k}^2 + u{k}^2" for k in range(count)), t_final=2)
    assert plan.converged
    assert plan.cost == pytest.approx(math.tanh(2) * starts @ starts, rel=1e-5)
    assert plan.adjoints["x0"] == pytest.approx(np.sinh(2 - plan.time) / math.cosh(2), abs=1e-3)


@pytest.mark.parametrize(
    "demands",
    [
        {"cost": "I + 0.1*u^2", "budgets": {"u": 4}, "terminal_cost": "R"},
        {"cost": "u^2", "constraints": ["I <= 0.1"], "terminal_constraints": ["S >= 0.33"], "period": 5},
        {"cost": "0.002*u^2", "peak": "I", "constraints": ["u*S <= 0.3"], "period": 10},
    ],
)
def test_shooting_agrees_with_collocation(by_shooting, lockdown_sir, demands):
    options = {"t_final": 40, "tolerance": 1e-4, **demands}
    expected, plan = ec.DirectOptimal.design(lockdown_sir, **options), by_shooting(lockdown_sir, **options)
    assert plan.converged
    assert plan.cost == pytest.approx(expected.cost, rel=1e-3)
    assert plan.multipliers == pytest.approx(expected.multipliers, rel=1e-2)


def test_a_compartment_is_not_drained_below_zero(by_shooting):
    plant = ec.Plant(["S -> V: u"], inputs={"u": (0, 1)}, x0=[1, 0])
    plan = by_shooting(plant, "u^2", t_final=4, terminal_cost="-10*V")
    assert plan.cost == pytest.approx(4 * 0.25**2 - 10, rel=1e-4)


def test_limits_that_cannot_be_met_are_named(by_shooting, lockdown_sir):
    with pytest.raises(ec.DesignError, match=r"'I <= 0\.02' is broken"):
        by_shooting(lockdown_sir.with_bounds(u=(0, 0.1)), "u^2", t_final=40, constraints=["I <= 0.02"])


def test_a_stiff_plant_falls_back_to_collocation(monkeypatch):
    monkeypatch.setattr(refinement, "MOST_STATES_TO_COLLOCATE", 0)
    plant = ec.Plant(equations={"x": "u", "y": "20000*(x - y)"}, inputs={"u": (-9, 9)}, x0=[1, 1])
    plan = ec.DirectOptimal.design(plant, "y^2 + u^2", t_final=1, tolerance=1e-3)
    assert plan.cost == pytest.approx(math.tanh(1), rel=1e-3)


def test_a_grouped_plant_gets_the_plan_of_the_sweep(by_shooting, lockdown_sir):
    generator = np.random.default_rng(0)
    meetings = generator.uniform(0, 0.1, (10, 10))
    plant = ec.stratify(lockdown_sir, 10, meetings + meetings.T, rows="participants", sizes=1, shared=["u"])
    cost = " + ".join(f"I[{k}]" for k in range(10)) + " + 2*u^2"
    expected = ec.PontryaginSweep.design(plant, cost, t_final=40)
    assert by_shooting(plant, cost, t_final=40).cost == pytest.approx(expected.cost, rel=1e-5)
