"""MPC and a Python function: the two controllers that are called at each sample."""

import numpy as np
import pytest

import epictrl as ec
from epictrl.errors import EpictrlWarning, InputError, SimulationError

RAMP = ec.Plant(equations={"x": "u"}, inputs={"u": (-1, 1)}, x0=[0])
NOISY = ec.Plant(
    ["S -> I: (1 - u)*(0.5 + 0.06*dW)*S*I", "I -> R: 0.25*I"],
    inputs={"u": (0, 0.6)},
    infected=["I"],
    x0=[0.99, 0.01, 0],
)


def test_mpc_to_a_fixed_end_repeats_the_optimal_plan(sir):
    problem = {"cost": "incidence", "budgets": {"u": 10}, "period": 10, "t_final": 100}
    plan = ec.DirectOptimal.design(sir(), **problem)
    metrics = ec.simulate(sir(), ec.MPC(horizon=100, **problem), t_final=100).metrics.iloc[0]
    assert (metrics["cases"], metrics["effort"]) == pytest.approx((plan.cost, 10), rel=1e-4)
    assert metrics["infeasible_share"] == metrics["failed_share"] == 0


def test_one_step_mpc_is_the_feedback_that_its_cost_gives():
    # min u^2 + (x + u)^2 is at u = -x/2.
    run = ec.simulate(RAMP, ec.MPC("u^2", horizon=1, period=1, terminal_cost="x^2"), x0=[1], t_final=4)
    assert run.metrics["final_x"][0] == pytest.approx(1 / 16, abs=1e-5)


def test_mpc_meets_a_limit_from_the_instant_that_it_drops():
    mpc = ec.MPC("u^2", horizon=28, period=7, constraints=["I <= if(t < 24, 0.1, 0.03)"])
    plant = ec.Plant(["S -> I: (1 - u)*0.5*S*I", "I -> R: 0.25*I"], inputs={"u": (0, 0.9)}, x0=[0.99, 0.01, 0])
    run = ec.simulate(plant, mpc, t_final=28, times=[24])
    assert run.states["I"][0, 0] == pytest.approx(0.03, rel=1e-5)
    assert run.metrics["infeasible_share"][0] == run.metrics["failed_share"][0] == 0


def test_mpc_meets_a_limit_that_drops_at_a_sample():
    mpc = ec.MPC("u^2", horizon=14, period=7, constraints=["x <= if(t < 7, 9, 0)"])
    run = ec.simulate(RAMP, mpc, x0=[1], t_final=14, times=[1, 7])
    assert (run.inputs["u"][0, 0], run.states["x"][0, 1]) == pytest.approx((-1 / 7, 0), abs=1e-5)


def test_mpc_sees_a_short_pulse_and_a_short_limit():
    # The pulse adds 1 by t = 2.31, so the least constant u that keeps x <= 0.4 at t = 4.6 is -0.6/4.6.
    plant = ec.Plant(equations={"x": "u + 100*(2.3 <= t < 2.31)"}, inputs={"u": (-1, 1)}, x0=[0])
    mpc = ec.MPC("u^2", horizon=14, period=7, constraints=["x <= if(4.6 <= t < 4.61, 0.4, 9)"])
    run = ec.simulate(plant, mpc, t_final=7, times=[1])
    assert run.inputs["u"][0, 0] == pytest.approx(-0.6 / 4.6, rel=1e-4)


def test_feedback_wins_back_what_a_plan_loses_to_noise():
    problem = {"cost": "u", "constraints": ["I <= 0.09"], "period": 2}
    plan, mpc = ec.DirectOptimal.design(NOISY, t_final=30, **problem), ec.MPC(horizon=16, **problem)
    settings = {"t_final": 30, "seed": 1, "dt": 0.05, "integrals": {"overflow": "max(0, I - 0.09)"}}
    with pytest.warns(EpictrlWarning, match="no plan that meets"):
        planned, fed_back, fewer = (
            ec.simulate(NOISY, controller, paths=paths, **settings)
            for controller, paths in ((plan, 8), (mpc, 8), (mpc, 2))
        )
    assert fed_back.metrics["overflow"].mean() < planned.metrics["overflow"].mean() / 2
    np.testing.assert_array_equal(fewer.states["I"], fed_back.states["I"][:2])


def test_mpc_says_what_it_did_when_infeasible():
    mpc = ec.MPC("u^2", horizon=3, period=1, constraints=["x <= 0"])
    with pytest.warns(
        EpictrlWarning, match="at 3 of 6 steps, first at t = 0. It applied the plan that breaks them least"
    ):
        run = ec.simulate(RAMP, mpc, x0=[2.5], t_final=6, times=[0.5, 1.5, 2.5, 4.5])
    np.testing.assert_allclose(run.inputs["u"][0], [-1, -1, -1, 0], atol=1e-3)
    np.testing.assert_array_equal(run.signals["infeasible"][0], [1, 1, 1, 0])
    assert run.metrics["infeasible_share"][0] == pytest.approx(0.5)


def test_mpc_says_when_its_solver_fails():
    with pytest.warns(EpictrlWarning, match="IPOPT failed at 2 of 2 steps"):
        run = ec.simulate(RAMP, ec.MPC("log(x - 10) + u^2", horizon=1, period=1), t_final=2)
    assert run.metrics["failed_share"][0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"horizon": 0.5}, "shorter than the period"), ({"period": None}, "needs a horizon"), ({"period": 1e-9}, "limit")],
)
def test_mpc_refuses_bad_settings(arguments, message):
    with pytest.raises(InputError, match=message):
        ec.MPC(**{"cost": "u^2", "horizon": 5, "period": 1} | arguments)


def test_a_function_sees_all_paths_and_equals_the_typed_law():
    calls = []

    def rule(t, x):
        calls.append((t, x["I"].shape))
        return {"u": 5 * x["I"]}

    settings = {"t_final": 30, "paths": 20, "seed": 3, "dt": 0.05}
    ours = ec.simulate(NOISY, ec.PythonFeedback(rule, period=7), **settings)
    typed = ec.simulate(NOISY, ec.Feedback({"u": "5*I"}, period=7), **settings)
    assert calls == [(7.0 * k, (20,)) for k in range(5)]
    np.testing.assert_allclose(ours.states["I"], typed.states["I"], rtol=1e-12)


@pytest.mark.parametrize(
    ("result", "error", "message"),
    [
        ({"v": 1}, InputError, "Unknown input 'v'"),
        ([1, 2, 3], InputError, "one for each of the 2 paths"),
        (None, InputError, "must return a mapping"),
        ("high", InputError, "one number"),
        ([0, np.nan], SimulationError, "nan for u on path 1 at t = 0"),
    ],
)
def test_a_bad_result_is_named(result, error, message):
    with pytest.raises(error, match=message):
        ec.simulate(NOISY, ec.PythonFeedback(lambda t, x: result, period=1), t_final=2, paths=2)
