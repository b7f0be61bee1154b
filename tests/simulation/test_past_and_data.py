import datetime
import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import epictrl as ec


@pytest.mark.parametrize(("method", "error"), [("adaptive", 1e-9), ("heun", 1e-4)])
def test_a_delay_equation_has_its_known_values(method, error):
    plant = ec.Plant(equations={"x": "-past(x, tau)"}, params={"tau": 1}, x0=[1])
    assert ec.simulate(plant, times=[2, 3], method=method).states["x"][0] == pytest.approx([-1 / 2, -1 / 6], abs=error)
    assert ec.simulate(plant.with_params(tau=0), t_final=2).metrics.final_x[0] == pytest.approx(math.exp(-2))
    assert ec.simulate(plant.with_params(tau=50), t_final=3).metrics.final_x[0] == pytest.approx(-2)


@pytest.mark.parametrize("method", ["adaptive", "heun"])
def test_several_delays_see_jumps_of_inputs_and_states_on_time(method):
    plant = ec.Plant(
        equations={"x": 0, "y": "past(x, 2)", "z": "past(u*t, 0.5) + past(x, 1)"},
        events=[{"at": 4, "do": "x = 3"}],
        inputs=["u"],
        x0=[1, 0, 0],
    )
    law, late = ec.Feedback({"u": "x"}, period=1), ec.Observation(delay=1.5)
    final = ec.simulate(plant, law, t_final=10, dt=0.25, method=method, observation=late).metrics.iloc[0]
    assert final.final_y == pytest.approx(6 + 3 * 4)
    assert final.final_z == pytest.approx(6**2 / 2 + 3 * (9.5**2 - 6**2) / 2 + 5 + 3 * 5)


def test_the_default_step_follows_what_acts_through_a_delay():
    plant = ec.Plant(equations={"x": "-20*past(x, 0.05) + 1e-9*dW"}, x0=[1])
    quiet = ec.Plant(equations={"x": "-20*past(x, 0.05)"}, x0=[1])
    options = {"t_final": 50, "times": [0.15, 0.3]}
    assert ec.simulate(plant, **options).states["x"] == pytest.approx(
        ec.simulate(quiet, **options).states["x"], abs=2e-3
    )


def test_a_delay_cannot_be_uncertain_or_be_read_by_a_law():
    plant = ec.Plant(
        equations={"x": "u - old"}, definitions={"old": "past(x, tau)"}, params={"tau": 1}, inputs=["u"], x0=[1]
    )
    with pytest.raises(ec.InputError, match="tau sets a delay"):
        ec.simulate(plant, t_final=1, uncertain={"tau": (1, 2)})
    for text in ("old", "past(x, 1)"):
        with pytest.raises(ec.InputError, match="Observation"):
            ec.simulate(plant, ec.Feedback({"u": text}), t_final=1)


def staged(*flows, **more):
    flows = flows or ("S -> I: 0.5*S*I", "I -> R: 0.25*I")
    return ec.Plant(flows, stages={"I": 3}, infected=["I"], **more)


def test_stages_keep_the_final_size_and_speed_up_the_growth():
    run = ec.simulate(staged(x0={"S": 1, "I": 1e-12, "R": 0}), times=[25, 35, 400])
    assert np.diff(np.log(run.states["I"][0, :2])) / 10 == pytest.approx(0.334734, abs=2e-6)
    assert run.metrics.final_R[0] == pytest.approx(optimize.brentq(lambda z: z - 1 + math.exp(-2 * z), 0.1, 1))
    assert run.states["I"] == pytest.approx(sum(run.states[f"I_{k}"] for k in (1, 2, 3)))


def test_a_stay_is_erlang_and_its_exits_keep_their_shares():
    run = ec.simulate(staged("I -> H: 0.01*I", "I -> R: 0.19*I", x0=[1, 0, 0]), times=[1, 5, 12, 200])
    assert run.states["I"][0] == pytest.approx(stats.gamma.sf(run.time, 3, scale=5 / 3), abs=1e-9)
    assert (run.metrics.burden[0], run.metrics.final_H[0]) == pytest.approx((5, 0.05))


def test_levers_shared_deaths_and_pulses_act_on_every_stage():
    plant = staged(
        *("I -> R: (0.2 + u)*I", "I ->: 0.05*I", "R ->: 0.05*R"),
        events=[{"at": 2, "do": "I -> R: 0.5*I"}],
        inputs=["u"],
        x0={"I": 1, "R": 0},
    )
    final = ec.simulate(plant, ec.Schedule({"u": 0.3}), t_final=4).metrics.iloc[0]
    assert final.final_I == pytest.approx(0.5 * math.exp(-0.35 * 4) * stats.gamma.sf(4, 3, scale=5 / 3))
    assert final.final_I + final.final_R == pytest.approx(math.exp(-0.05 * 4))


def test_the_total_of_stages_can_be_named_wherever_a_state_can():
    plant = staged("S -> I: 0.5*S*I", "I -> R: 0.25*I + u", inputs={"u": (0, 1)}, x0={"S": 1, "I": 0.1, "R": 0})
    options = {"t_final": 9, "paths": 4, "uncertain": {"I": (0.1, 0.2)}}
    options["observation"] = ec.Observation(fraction=0.5, states=["I"])
    laws = [
        ec.SampledFeedback(0.3, period=1),
        ec.SampledFeedback([0, 0.3, 0], period=1),
        ec.PythonFeedback(lambda t, x: 0.3 * x["I"], period=1),
    ]
    runs = [ec.simulate(plant, law, **options) for law in laws]
    assert runs[0].inputs["u"][:, 0] == pytest.approx(0.15 * runs[0].draws["I"])
    for run in runs[1:]:
        assert run.states["I"] == pytest.approx(runs[0].states["I"])


MOBILITY = pd.Series([9, 1, 2, 4, 8], index=pd.date_range("2020-10-04", periods=5))


def counting(series, rate="m", **more):
    return ec.Plant([f"-> X: {rate}"], series={"m": series}, start_date="2020-10-05", x0=[0], **more)


@pytest.mark.parametrize("method", ["adaptive", "heun"])
def test_a_series_is_held_or_interpolated_on_its_dates(method):
    held = ec.simulate(counting(MOBILITY), times=["2020-10-06", datetime.date(2020, 10, 9)], method=method)
    assert held.time.tolist() == [1, 4] and held.states["X"][0] == pytest.approx([1, 15])
    joined = counting({"values": MOBILITY, "linear": True})
    assert ec.simulate(joined, t_final=pd.Timestamp("2020-10-08"), method=method).metrics.final_X[0] == pytest.approx(
        10.5
    )


def test_a_condition_on_an_interpolated_series_is_located():
    plant = counting({"values": MOBILITY, "linear": True}, rate="m > 2.9")
    assert ec.simulate(plant, t_final=3).metrics.final_X[0] == pytest.approx(1.55, rel=1e-9)


def test_a_run_may_not_outlast_its_series():
    with pytest.raises(ec.InputError, match=r"series m ends at t = 4 \(2020-10-09\)"):
        ec.simulate(counting(MOBILITY), t_final=4.5)


def test_laws_events_and_expressions_take_dates_and_series():
    plant = counting(
        MOBILITY, "u + 100*(t >= 2020-10-08)", inputs=["u"], events=[{"at": "2020-10-07", "do": "-> X: m"}]
    )
    schedule = ec.Schedule({"u": {"2020-09-01": 1, datetime.date(2020, 10, 6): 2}})
    assert ec.simulate(plant, schedule, t_final=4).metrics.final_X[0] == pytest.approx(7 + 100 + 4)
    follower = ec.Feedback({"u": "m - held(m) + (t > '2020-10-06')"}, period=2)
    assert ec.simulate(plant, follower, t_final=4).metrics.final_X[0] == pytest.approx(2 * 4 + 100 + 4)
    with pytest.raises(ec.InputError, match="start_date='2020-09-01'"):
        ec.simulate(ec.Plant(["-> X: u"], inputs=["u"], x0=[0]), schedule, t_final=4)
