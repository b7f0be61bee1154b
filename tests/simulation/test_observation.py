import math

import numpy as np
import pytest
from scipy import stats

import epictrl as ec

INTEGRATOR = ec.Plant(equations={"x": "u"}, inputs=["u"], x0=[1])
CLOCK = ec.Plant(equations={"x": "1 + 0*u"}, inputs=["u"], x0=[5])


def delayed_decay(t, delay):
    """x' = -x(t - delay) with x = 1 before 0, by the method of steps."""
    return sum((-1) ** k * (t - (k - 1) * delay) ** k / math.factorial(k) for k in range(int(t / delay) + 2))


@pytest.mark.parametrize(("method", "margin"), [("adaptive", 1e-8), ("heun", 1e-4)])
@pytest.mark.parametrize("delay", [1, 0.317])
def test_delay_loop_matches_the_method_of_steps(method, margin, delay):
    late = ec.Observation(delay=delay)
    run = ec.simulate(INTEGRATOR, ec.Feedback({"u": "-x"}), t_final=6, observation=late, method=method)
    assert run.states["x"][0] == pytest.approx([delayed_decay(t, delay) for t in run.time], abs=margin)


@pytest.mark.parametrize("method", ["adaptive", "euler"])
@pytest.mark.parametrize("delay", [0.2, 1.4, 2.3, 50])
@pytest.mark.parametrize("law", [ec.Feedback({"u": "x"}, period=0.7), ec.Feedback({"u": "x"})], ids=["sampled", "not"])
def test_the_controller_sees_a_share_of_the_past(method, delay, law):
    times = np.arange(12) * 0.7
    observation = ec.Observation(delay=delay, fraction=0.4)
    run = ec.simulate(CLOCK, law, t_final=8, times=times, observation=observation, method=method)
    assert run.inputs["u"][0] == pytest.approx(0.4 * (5 + np.maximum(times - delay, 0)), rel=1e-10)


def test_a_trigger_watches_the_delayed_state():
    law = ec.Feedback({"u": "0"}, when="x - held(x) >= 1")
    run = ec.simulate(CLOCK, law, t_final=6, observation=ec.Observation(delay=2.5))
    assert run.trigger_times[0] == pytest.approx([0, 3.5, 4.5, 5.5], abs=1e-8)


def test_reporting_errors_have_the_stated_spread_and_are_fresh_at_each_sample():
    noisy = ec.Observation(noise=0.3)
    law = ec.Feedback({"u": "x/(5 + t)"}, period=1)
    errors = ec.simulate(CLOCK, law, times=[0, 1, 2.5], paths=20_000, keep=20_000, observation=noisy).inputs["u"]
    assert errors.mean(axis=0) == pytest.approx(1, abs=0.01)
    assert np.cov(errors.T) == pytest.approx(0.09 * np.eye(3), abs=0.005)


DECAY = ec.Plant(equations={"x": "-k*x", "y": "u + s*dW"}, params={"k": 1, "s": 0}, inputs=["u"], x0=[1, 0])


@pytest.mark.parametrize("s", [0, 0.1])
def test_each_path_has_its_own_parameters_and_the_controller_keeps_the_nominal(s):
    uncertain = {"k": stats.uniform(0.5, 1), "x": stats.lognorm(0.2)}
    run = ec.simulate(DECAY.with_params(s=s), ec.Feedback({"u": "k"}), t_final=1, paths=3000, uncertain=uncertain)
    assert stats.kstest(run.draws["k"], uncertain["k"].cdf).pvalue > 0.01
    assert abs(np.corrcoef(run.draws["k"], run.draws["x"])[0, 1]) < 0.06
    assert run.metrics.final_x.to_numpy() == pytest.approx(run.draws["x"] * np.exp(-run.draws["k"]), rel=1e-5)
    assert run.metrics.effort.to_numpy() == pytest.approx(1)
    fewer = ec.simulate(DECAY.with_params(s=s), None, t_final=1, paths=5, uncertain={"k": (0.5, 1.5)})
    assert fewer.draws["k"] == pytest.approx(run.draws["k"][:5], rel=1e-15)


def test_an_uncertain_noise_level_counts_as_noise():
    run = ec.simulate(DECAY, t_final=1, paths=2, uncertain={"s": np.array([0, 1.0])})
    assert (run.metrics.final_y != 0).tolist() == [False, True]
