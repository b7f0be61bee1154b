"""MPC's own solver against IPOPT, brute force and closed forms; and its levels, prices and risk."""

import itertools
import signal
import threading

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

import epictrl as ec
from epictrl.controllers.base import controller_from_dict
from epictrl.controllers.optimal.mpc import planning
from epictrl.controllers.optimal.mpc.calibration import calibrate
from epictrl.errors import EpictrlWarning, InputError

RAMP = ec.Plant(equations={"x": "u"}, inputs={"u": (-1, 1)}, x0=[1])
WALK = ec.Plant(equations={"x": "a + u + 0.5*dW"}, params={"a": 1}, inputs={"u": (-9, 9)}, x0=[0])
OVERFLOW = "u + 200*max(I - 0.1, 0)"


def sir(sigma=0.0, start=(0.99, 0.01, 0)):
    flows = ["S -> I: (1 - u)*(beta + sigma*dW)*S*I", "I -> R: 0.25*I"]
    return ec.Plant(flows, params={"beta": 0.5, "sigma": sigma}, inputs={"u": (0, 0.6)}, infected=["I"], x0=start)


def moves(plant, mpc, count, **settings):
    """Of the first path, with a column for each input."""
    times = (np.arange(count) + 0.5) * mpc.period
    run = ec.simulate(plant, mpc, t_final=times[-1], times=times, **settings)
    return np.column_stack([run.inputs[name][0] for name in plant.inputs])


@pytest.fixture(autouse=True)
def without_ipopt(monkeypatch):
    """Or it would hide a failure of the solver under test."""
    monkeypatch.setattr(planning, "has_ipopt", lambda: False)


TWO_INPUTS = ec.Plant(
    ["S -> I: (1 - u)*0.5*S*I/1e6", "I -> R: 0.25*I", "S -> R: v"],
    inputs={"u": (0, 0.6), "v": (0, None)},
    x0=[990_000, 10_000, 0],
)


@pytest.mark.parametrize(
    ("plant", "problem"),
    [
        (sir(), {"cost": "10*I + u^2"}),
        (sir(), {"cost": "u^2", "constraints": ["I <= 0.06"]}),
        (TWO_INPUTS, {"cost": "I/1e5 + u^2 + (v/2e4)^2", "budgets": {"v": 1e5}}),
    ],
)
def test_its_moves_are_those_of_ipopt(plant, problem):
    plan = ec.DirectOptimal.design(plant, t_final=30, period=5, **problem)
    wanted = np.array([list(plan.inputs_at(t).values()) for t in np.arange(2.5, 30, 5)], float)
    found = moves(plant, ec.MPC(horizon=30, period=5, t_final=30, **problem), 6)
    np.testing.assert_allclose(found / wanted.max(axis=0), wanted / wanted.max(axis=0), atol=5e-3)


def test_its_first_move_against_a_peak_is_that_of_ipopt():
    # Later moves differ, since each plan counts only the peak that is still to come.
    problem = {"cost": "u^2/100", "peak": "I", "period": 5, "t_final": 30}
    wanted = ec.DirectOptimal.design(sir(), **problem).inputs_at(2.5)["u"]
    assert moves(sir(), ec.MPC(horizon=30, **problem), 1)[0, 0] == pytest.approx(wanted, rel=2e-3)


def test_a_stiff_plant_gets_the_moves_of_its_slow_limit():
    flows = ["S -> E: (1 - u)*0.5*S*I", "E -> I: 500*E", "I -> R: 0.25*I"]
    stiff = ec.Plant(flows, inputs={"u": (0, 0.6)}, x0=[0.99, 0, 0.01, 0])
    mpc = ec.MPC("10*I + u^2", horizon=15, period=5)
    np.testing.assert_allclose(moves(stiff, mpc, 2), moves(sir(), mpc, 2), atol=2e-3)


def brute_force(start, levels, count, price):
    """The cheapest of all plans of three-day moves, by many midpoint steps."""
    plans = np.array(list(itertools.product(levels, repeat=count)))
    s, i, step = *np.outer(start[:2], np.ones(len(plans))), 0.05
    cost = price * np.abs(np.diff(plans, prepend=0)).sum(axis=1)
    for u in np.repeat(plans.T, 60, axis=0):
        half = (1 - u) * 0.5 * s * i * step / 2
        s_half, i_half = s - half, i + half - 0.25 * i * step / 2
        new = (1 - u) * 0.5 * s_half * i_half * step
        s, i, cost = s - new, i + new - 0.25 * i_half * step, cost + step * (u + 200 * np.maximum(i_half - 0.1, 0))
    return plans[cost.argmin()]


@pytest.mark.parametrize(("start", "price"), [((0.9, 0.06, 0.04), 0), ((0.8, 0.09, 0.11), 0), ((0.9, 0.06, 0.04), 2)])
def test_levels_are_those_of_brute_force(start, price):
    mpc = ec.MPC(OVERFLOW, horizon=21, period=3, t_final=21, levels=[0, 0.2, 0.55], move_cost=price)
    assert moves(sir(start=start), mpc, 7)[:, 0].tolist() == brute_force(start, [0, 0.2, 0.55], 7, price).tolist()


def test_too_many_plans_to_try_still_give_the_best_of_a_separable_problem():
    mpc = ec.MPC("(u - sin(t))^2", horizon=30, period=1, t_final=30, levels=[-1, 0, 1])
    means = -np.diff(np.cos(np.arange(31)))
    assert moves(RAMP, mpc, 30)[:, 0].tolist() == means.round().tolist()


def test_one_input_takes_levels_and_the_other_does_not():
    plant = ec.Plant(equations={"x": "u + v"}, inputs={"u": (0, 1), "v": (-1, 1)}, x0=[0])
    mpc = ec.MPC("v^2", horizon=1, period=1, terminal_cost="(x - 0.8)^2", levels={"u": [0, 0.5, 1]})
    assert moves(plant, mpc, 1)[0] == pytest.approx([1, -0.1], abs=1e-6)


@pytest.mark.parametrize(("price", "move"), [(0.4, -0.4), (2.5, 0)])
def test_a_change_is_made_as_far_as_it_pays(price, move):
    # u^2 + (1 + u)^2 + price |u| is least at u = min(price/4 - 1/2, 0).
    mpc = ec.MPC("u^2", horizon=1, period=1, terminal_cost="x^2", move_cost=price)
    assert moves(RAMP, mpc, 1)[0, 0] == pytest.approx(move, abs=1e-6)


def test_a_margin_counts_standard_deviations():
    # x(1) has the mean 1 + u and the deviation 0.5.
    mpc = ec.MPC("u^2", horizon=1, period=1, terminal_constraints=["x <= 0.5"], margin=2)
    assert moves(WALK, mpc, 1)[0, 0] == pytest.approx(-1.5, abs=0.15)


def test_the_cost_is_an_expectation_under_the_noise():
    # Without noise the best u is 0. With it, x(t) is normal with the mean -0.1 + u t and the variance t/4.
    def expected(u):
        t = np.linspace(1e-6, 1, 2001)
        mean, spread = -0.1 + u * t, np.sqrt(t) / 2
        return u**2 + 5 * np.mean(mean * stats.norm.cdf(mean / spread) + spread * stats.norm.pdf(mean / spread))

    plant, mpc = WALK.with_params(a=0).with_start([-0.1]), ec.MPC("u^2 + 5*max(x, 0)", horizon=1, period=1)
    assert moves(plant, mpc, 1)[0, 0] == pytest.approx(0, abs=1e-6)
    assert moves(plant, mpc.replace(margin=0), 1)[0, 0] == pytest.approx(minimize_scalar(expected).x, rel=0.1)


def test_the_cost_is_an_expectation_under_uncertain_parameters():
    # E (1 + b u)^2 is least at u = -E b / E b^2.
    plant = ec.Plant(equations={"x": "b*u"}, params={"b": 1}, inputs={"u": (-9, 9)}, x0=[1])
    mpc = ec.MPC(None, horizon=1, period=1, terminal_cost="x^2", margin=0)
    assert moves(plant, mpc, 1, uncertain={"b": (0, 2)})[0, 0] == pytest.approx(-3 / 4, rel=0.03)


def test_under_noise_it_comes_near_the_best_feedback():
    # Dynamic programming reaches 3.113, and MPC on the drift 4.65.
    mpc = ec.MPC(OVERFLOW, horizon=24, period=3, risk=0.05)
    run = ec.simulate(sir(0.06), mpc, t_final=60, paths=100, seed=1, integrals={"cost": OVERFLOW})
    assert run.metrics["cost"].mean() < 3.3 and not run.warnings


def test_a_risk_is_the_chance_of_a_breach_in_the_whole_run():
    mpc = ec.MPC("u^2", horizon=2, period=1, constraints=["x <= 2"], risk=0.1)
    run = ec.simulate(WALK, mpc, t_final=8, paths=1000, keep=1000, dt=0.02, uncertain={"a": (0.5, 1.5)})
    assert 0.025 < (run.states["x"].max(axis=1) > 2).mean() < 0.1
    assert run.signals["margin"][0, 0] > 1 and not run.warnings


def test_a_risk_that_cannot_be_kept_is_said():
    mpc = ec.MPC("u^2", horizon=1, period=1, constraints=["x <= 1"], bounds={"u": (-0.5, 0)}, risk=0.1)
    with pytest.warns(EpictrlWarning) as caught:
        ec.simulate(WALK, mpc, t_final=3)
    assert any("cannot be sure to keep its constraints with a risk of 0.1" in str(each.message) for each in caught)


@pytest.mark.parametrize(("slope", "shift"), [(1, -1), (0.2, 0), (4, -2), (1, 3)])
def test_the_search_for_a_margin_ends_below_the_risk_and_not_far_below(slope, shift):
    def broken(margin, batch, paths):
        return int((np.random.default_rng(batch).standard_normal(paths) > slope * margin + shift).sum())

    margin, notes = calibrate(broken, 0.05)
    chance = stats.norm.sf(slope * margin + shift)
    assert chance < 0.05 and (chance > 0.0125 or margin == 0) and not notes


@pytest.mark.parametrize("settings", [{"margin": 2}, {"levels": [0, 0.3, 0.6], "move_cost": 0.1}])
def test_a_path_depends_neither_on_threads_nor_on_other_paths(settings):
    mpc = ec.MPC(OVERFLOW, horizon=12, period=3, **settings)
    many, few = (ec.simulate(sir(0.06), mpc, t_final=30, paths=n, threads=k) for n, k in ((12, 3), (5, 1)))
    np.testing.assert_array_equal(many.inputs["u"][:5], few.inputs["u"])
    assert len(np.unique(few.inputs["u"], axis=0)) > 1


def test_under_a_filter_it_plans_with_the_tracked_parameter():
    # To hold x at 0 takes u = -a. The model believes in 1, and the truth is 2.
    truth = ec.Plant(equations={"x": "a + u"}, params={"a": 2}, inputs={"u": (-9, 9)}, x0=[0])
    mpc = ec.MPC(None, horizon=1, period=1, terminal_cost="x^2")
    law = ec.Estimated(mpc, model=truth.with_params(a=1), track=["a"])
    assert abs(ec.simulate(truth, law, t_final=12).metrics["final_x"][0]) < 0.02


def test_a_failure_without_ipopt_is_flagged():
    with pytest.warns(EpictrlWarning, match="failed at 1 of 1 steps"):
        run = ec.simulate(RAMP, ec.MPC("log(x - 10) + u^2", horizon=1, period=1, levels=[0, 1]), t_final=1)
    assert run.metrics["failed_share"][0] == pytest.approx(1) and set(run.inputs["u"][0]) <= {0, 1}


def test_ctrl_c_stops_the_solver_within_a_sample():
    mpc = ec.MPC(OVERFLOW, horizon=120, period=3, margin=1)
    ec.simulate(sir(0.06), mpc, t_final=1, observation=ec.Observation(noise=0.1))
    threads = threading.active_count()
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.5)
    try:
        with pytest.raises(KeyboardInterrupt):  # these paths would take many minutes
            ec.simulate(sir(0.06), mpc, t_final=1, dt=0.1, paths=50_000, observation=ec.Observation(noise=0.1))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert threading.active_count() <= threads


def test_its_settings_survive_a_file():
    mpc = ec.MPC("u", 14, 7, ["I <= 0.1"], levels={"u": np.array([0.5, 0])}, move_cost=0.1, risk=0.05)
    assert controller_from_dict(mpc.to_dict()) == mpc and mpc.to_dict()["levels"] == {"u": [0, 0.5]}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"levels": [0.2]}, "from 2 to"),
        ({"levels": 3}, "must be a list"),
        ({"levels": [0, 0.9]}, "leave the bounds"),
        ({"levels": {"v": [0, 0.5]}}, "Unknown input 'v'"),
        ({"move_cost": -1}, "move_cost"),
        ({"risk": 5}, "5% is 0.05"),
        ({"risk": 0}, "risk of 0"),
        ({"risk": 0.1, "margin": 2}, "one or the other"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        ec.MPC("u", 14, 7, **settings).law(sir())
