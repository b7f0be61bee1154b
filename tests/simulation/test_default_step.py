"""With no `dt`, the answer must be right whatever the length of the run."""

import math

import numpy as np
import pytest
from scipy import stats

import epictrl as ec

PULSE = 1 - math.exp(-2)


def vaccination(rate, **arguments):
    return ec.Plant([f"S -> V: ({rate} + noise*dW)*S"], params={"noise": 1e-9, "t0": 50}, x0=[1, 0], **arguments)


@pytest.mark.parametrize("t_final", [100, 1000])
def test_a_short_pulse_sets_the_step(t_final):
    typed = ec.simulate(vaccination("2*(50 <= t < 51)"), t_final=t_final)
    planned = ec.simulate(vaccination("u", inputs=["u"]), ec.Schedule({"u": [(50, 2), (51, 0)]}), t_final=t_final)
    assert [typed.mean["V"][-1], planned.mean["V"][-1]] == pytest.approx([PULSE, PULSE], abs=1e-3)


@pytest.mark.parametrize(("noise", "margin"), [(0, 1e-8), (1e-9, 0.01)])
def test_a_pulse_at_an_uncertain_time(noise, margin):
    plant = vaccination("2*(t0 <= t < t0 + 1)").with_params(noise=noise)
    run = ec.simulate(plant, t_final=3650, paths=20, uncertain={"t0": (40, 60)})
    assert run.metrics.final_V.to_numpy() == pytest.approx(PULSE, abs=margin)


def test_a_pulse_that_a_state_times():
    plant = ec.Plant(["-> c: 1", "S -> V: 2*(50 <= c < 51)*S"], x0=[0, 1, 0])
    assert ec.simulate(plant, t_final=1000).mean["V"][-1] == pytest.approx(PULSE, abs=1e-8)


@pytest.mark.parametrize("bell", ["exp(-(({} - 102)/0.5)^2)", "2.718281828^(-(({} - 102)/0.5)^2)"])
def test_a_yearly_campaign(bell):
    run = ec.simulate(vaccination("2*" + bell.format("t % 365")), t_final=3650, times=[200])
    assert run.mean["V"][0] == pytest.approx(1 - math.exp(-math.sqrt(math.pi)), abs=1e-3)


def test_a_daily_switch_for_a_century():
    run = ec.simulate(ec.Plant(equations={"x": "sin(2*pi*t) > 0.5"}, x0=[0]), t_final=36_500, dt=100, method="euler")
    assert run.mean["x"][-1] == pytest.approx(36_500 / 3)


@pytest.mark.parametrize(
    ("equations", "method", "t_final", "paths"),
    [
        ({"x": "y", "y": "-x - 0.01*y + 0.1*dW"}, None, 10_000, 256),
        ({"x": "y", "y": "-x - 0.04*y + 0.2*dW"}, "euler", 1000, 128),
        ({"x": "-x + dW"}, None, 10_000, 128),
    ],
)
def test_a_long_run_keeps_the_stationary_variance(equations, method, t_final, paths):
    run = ec.simulate(
        ec.Plant(equations=equations), x0=[0] * len(equations), t_final=t_final, paths=paths, method=method
    )
    assert np.mean(run.var["x"][len(run.time) // 4 :]) == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("removal", ["0.01*(I > 0)", "2*sqrt(I)"])
def test_a_jump_or_root_at_an_empty_compartment_is_no_fast_rate(removal):
    plant = ec.Plant(["S -> I: (0.5 + 0.1*dW)*S*I", f"I -> R: 0.25*I + {removal}"], x0=[0.99, 0.01, 0])
    run = ec.simulate(plant, t_final=100)
    assert run.dt >= 1e-3
    assert run.mean["I"][-1] == 0


def test_the_tail_of_an_uncertain_rate_is_stable_or_warned_of():
    plant = ec.Plant(equations={"x": "-(k + 1e-9*dW)*x"}, params={"k": 0.3}, x0=[1])
    options = {"t_final": 80, "paths": 2000, "uncertain": {"k": stats.lognorm(1.5, scale=0.3)}, "times": [1, 80]}
    run = ec.simulate(plant, keep=2000, **options)
    assert run.states["x"][:, 0] == pytest.approx(np.exp(-run.draws["k"]), abs=1e-3)
    with pytest.warns(ec.EpictrlWarning, match="too long"):
        ec.simulate(plant, dt=1.5 / run.draws["k"].max(), **options)


def test_draws_that_only_set_the_step_cannot_refuse_the_run():
    uncertain = {"I": stats.norm(0.6, 0.2), "beta": (0.2, 0.4)}  # one start in 740 is negative
    run = ec.simulate(ec.plants.IsolationSIR(), t_final=1, paths=4, uncertain=uncertain)
    assert run.draws["I"].min() > 0
