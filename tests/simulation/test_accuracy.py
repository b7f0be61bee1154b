import itertools
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epictrl as ec
from epictrl.simulation import layout
from epictrl.simulation.randomness import normals

GBM = ec.Plant(equations={"x": "mu*x + sigma*x*dW"}, params={"mu": 0.3, "sigma": 0.6}, x0=[1])


def test_sampled_loop_and_metrics_match_scipy():
    def rates(_, y, u):
        s, i, r = y[:3]
        return [1 - 0.3 * s * i - 0.2 * s, 0.3 * s * i - 0.3 * i - u, 0.1 * i - 0.2 * r, u, u * u, i, 0.3 * s * i, s]

    y = np.array([1.2, 0.6, 0.2, 0, 0, 0, 0, 0])
    for start, end in itertools.pairwise([*np.arange(0, 10, 0.37), 10]):
        y = solve_ivp(rates, (start, end), y, "DOP853", args=(0.3 * y[1],), rtol=1e-12, atol=1e-14).y[:, -1]
    plant, law = ec.plants.IsolationSIR(sigma=0), ec.SampledFeedback(gain=0.3, period=0.37)
    metrics = ec.simulate(plant, law, t_final=10, integrals={"exposure": "S"}).metrics.loc[0]
    names = ["final_S", "final_I", "final_R", "effort", "energy", "burden", "cases", "exposure"]
    assert metrics[names].tolist() == pytest.approx(y, rel=1e-8)
    assert (metrics.updates, metrics.min_gap, metrics.limited) == (28, 0.37, 0)


def test_seasonal_rates_and_saturated_feedback_match_scipy():
    plant = ec.Plant(["S -> I: 0.5*(1 + 0.3*cos(t))*(1 - u)*S*I", "I -> S: 0.25*I"], inputs={"u": (0, 0.2)})
    times = np.array([0.1, 7.77, 30])

    def rate(t, i):
        return 0.5 * (1 + 0.3 * np.cos(t)) * (1 - np.minimum(2 * i, 0.2)) * (1 - i) * i - 0.25 * i

    exact = solve_ivp(rate, (0, 30), [0.01], "DOP853", times, rtol=1e-12, atol=1e-14).y[0]
    run = ec.simulate(plant, ec.Feedback({"u": "2*I"}), x0=[0.99, 0.01], times=times)
    assert run.states["I"][0] == pytest.approx(exact, rel=1e-7)
    assert run.inputs["u"][0] == pytest.approx(np.minimum(2 * exact, 0.2), rel=1e-7)


def test_extinction_time_is_located():
    plant = ec.Plant(["I -> R: 0.5*I"], infected=["I"], x0=[3, 0])
    assert ec.simulate(plant, t_final=40).metrics.extinction_time[0] == pytest.approx(2 * math.log(1e6), abs=1e-7)
    assert ec.simulate(plant, t_final=9, extinct_below=1).metrics.extinction_time[0] == pytest.approx(2 * math.log(3))
    assert math.isnan(ec.simulate(plant, t_final=9).metrics.extinction_time[0])


@pytest.mark.parametrize("method", [None, "euler", "milstein"])
def test_moments_of_geometric_brownian_motion(method):
    paths = 100_000
    run = ec.simulate(GBM, times=[0.5, 1], paths=paths, seed=2, method=method)
    mean = np.exp(0.3 * run.time)
    variance = mean**2 * np.expm1(0.36 * run.time)
    assert np.all(np.abs(run.mean["x"] - mean) < 4 * np.sqrt(variance / paths))
    assert run.var["x"] == pytest.approx(variance, rel=0.04)
    assert run.mean["x"][-1] == pytest.approx(run.metrics.final_x.mean(), rel=1e-12)
    assert run.var["x"][-1] == pytest.approx(run.metrics.final_x.var(), rel=1e-10)


def errors_on_one_brownian_path(plant, exact, method):
    """Steps are halved by cutting one base step with output times, so every run ends at the same W(1)."""
    finals = []
    for cuts in (16, 32, 64, 128):
        run = ec.simulate(plant, paths=4000, seed=3, dt=1, times=np.linspace(0, 1, cuts + 1), method=method)
        finals.append(run.metrics.final_x.to_numpy())
    w = [normals(3, 4000, 0, layout.BROWNIAN_STREAM + j) for j in range(len(plant.noises))]
    return [np.abs(final - exact(*w)).mean() for final in finals]


@pytest.mark.parametrize(("method", "order"), [("euler", 0.5), ("milstein", 1), ("heun", 1)])
@pytest.mark.parametrize(
    ("plant", "exact"),
    [
        (GBM, lambda w: np.exp(0.12 + 0.6 * w)),
        (ec.Plant(equations={"x": "0.4*x*dW1 + 0.5*x*dW2"}, x0=[1]), lambda v, w: np.exp(-0.205 + 0.4 * v + 0.5 * w)),
        (ec.Plant(equations={"x": "x/8 + sqrt(1 + x^2)*dW/2"}, x0=[0]), lambda w: np.sinh(w / 2)),
    ],
    ids=["geometric", "two commuting noises", "nonlinear"],
)
def test_strong_order(plant, exact, method, order):
    errors = errors_on_one_brownian_path(plant, exact, method)
    assert -np.polyfit(range(4), np.log2(errors), 1)[0] == pytest.approx(order, abs=0.08)


def test_the_default_method_has_weak_order_two():
    quiet = GBM.with_params(sigma=0)
    errors = [ec.simulate(quiet, t_final=1, dt=dt, method="heun").mean["x"][-1] - math.exp(0.3) for dt in (0.1, 0.05)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)
    plant = ec.Plant(equations={"x": "-x + dW"}, x0=[0])
    bias = [ec.simulate(plant, times=[8], dt=dt, paths=10**6).var["x"][0] - 0.5 for dt in (0.8, 0.4)]
    assert math.log2(bias[0] / bias[1]) == pytest.approx(2, abs=0.4)


def test_robertsons_stiff_problem_matches_radau():
    def rates(_, x):
        a, b, c = x
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]

    times = [1, 1e3, 1e5]
    exact = solve_ivp(rates, (0, 1e5), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-16).y
    run = ec.simulate(ec.Plant(["A -> B: 0.04*A", "B -> A: 1e4*B*C", "B -> C: 3e7*B^2"]), x0=[1, 0, 0], times=times)
    assert np.array([run.mean[name] for name in "ABC"]) == pytest.approx(exact, rel=1e-6)
    assert run.warnings == ()


def test_a_very_stiff_forced_state_with_an_event():
    plant = ec.Plant(equations={"x": "-1e6*(x - cos(t)) - sin(t) + 0*u"}, inputs=["u"], x0=[1])
    run = ec.simulate(plant, ec.Feedback({"u": "0"}, when="x*held(x) < 0"), t_final=20)
    assert run.mean["x"] == pytest.approx(np.cos(run.time), abs=1e-7)
    assert run.trigger_times[0][1:] == pytest.approx(np.pi * (np.arange(6) + 0.5), abs=1e-6)


def test_an_outbreak_that_starts_from_none_can_end():
    plant = ec.Plant(["-> I: t < 1", "I ->: I"], infected=["I"], x0=[0])
    assert ec.simulate(plant, t_final=40).metrics.extinction_time[0] == pytest.approx(1 + math.log(1e6))


def test_relative_trigger_times_without_noise():
    run = ec.simulate(ec.plants.LogisticSI(rho=0), ec.RelativeTrigger(gain=2, threshold=0.8), t_final=40)
    expected = [0, 0.2146432, 0.4383211, 0.6680981, 0.9021475, 1.1393626, 1.3790697]
    assert run.trigger_times[0][:7] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("dt", "updates", "effort"), [(0.001, 154, 0.301), (0.01, 149, 0.297)])
def test_relative_trigger_with_noise(dt, updates, effort):
    law = ec.RelativeTrigger(gain=2, threshold=0.8)
    run = ec.simulate(ec.plants.LogisticSI(), law, t_final=40, paths=2000, dt=dt, method="euler")
    assert run.metrics.updates.mean() == pytest.approx(updates, abs=1)
    assert run.metrics.effort.mean() == pytest.approx(effort, abs=0.005)
    assert run.warnings == ()


@pytest.mark.parametrize(("dt", "updates"), [(0.001, 22_700), (0.01, 2900)])
def test_quadratic_trigger_fires_at_nearly_every_step(dt, updates):
    law = ec.QuadraticTrigger(gain=0.35, threshold=0.9)
    with pytest.warns(ec.EpictrlWarning, match="nearly every step"):
        run = ec.simulate(ec.plants.LogisticSI(), law, t_final=40, paths=2000, dt=dt, method="euler", keep=2)
    assert run.metrics.updates.mean() == pytest.approx(updates, rel=0.03)
    assert run.metrics.effort.mean() == pytest.approx(0.395, abs=0.015)


def test_a_held_removal_with_noise_empties_most_paths():
    law = ec.SampledFeedback(gain=5 / 3, period=0.5)
    run = ec.simulate(ec.plants.IsolationSIR(), law, t_final=10, paths=4000, dt=0.002)
    assert (run.metrics.limited > 0).mean() == pytest.approx(0.69, abs=0.03)


@pytest.mark.parametrize("t_final", [3, 40])
def test_the_peak_and_extinction_are_those_of_the_recorded_steps(t_final):
    plant = ec.Plant(["S -> I: (1 + 0.3*dW)*S*I", "I -> R: 0.4*I"], infected=["I"], x0=[0.99, 0.01, 0])
    times = np.arange(t_final * 10 + 1) / 10
    run = ec.simulate(plant, times=times, dt=0.1, paths=50, extinct_below=1e-3)
    infected = run.states["I"]
    assert run.metrics.peak.tolist() == infected.max(axis=1).tolist()
    assert run.metrics.peak_time.to_numpy() == pytest.approx(times[infected.argmax(axis=1)])
    ends = [times[np.flatnonzero(path > 1e-3)[-1] + 1] if path[-1] <= 1e-3 else np.nan for path in infected]
    assert run.metrics.extinction_time.to_numpy() == pytest.approx(ends, nan_ok=True)
