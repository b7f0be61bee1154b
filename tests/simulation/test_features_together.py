"""Events, regimes, delays, whole people and reports, where one meets another."""

import math

import numpy as np
import pytest

import epictrl as ec
from epictrl.simulation.setup import read_setup

CHAIN = {"rates": [[0, 0.1], [0.3, 0]], "start": 1}


def test_a_late_report_of_the_regime_is_one_of_the_regimes():
    plant = ec.Plant(equations={"x": "u", "y": "regime"}, regimes=CHAIN, inputs=["u"], x0=[0, 0])
    law, late = ec.Feedback({"u": "regime == 1"}), ec.Observation(delay=3)
    run = ec.simulate(plant, law, times=[17, 20], paths=3, observation=late)
    assert run.states["x"][:, 1] == pytest.approx(3 + run.states["y"][:, 0], abs=0.02)
    assert not run.warnings


def test_a_value_that_stands_still_has_exactly_that_past():
    plant = ec.Plant(equations={"b": 0, "x": "past(b, 2) == 0.7"}, events=[{"at": 4, "do": "b = 0"}], x0=[0.7, 0])
    run = ec.simulate(plant, t_final=10)
    assert run.metrics.final_x[0] == pytest.approx(6) and not run.warnings


def test_a_chain_that_never_switches_stays_in_its_start():
    still = {"rates": [[0, 0], [0, 0]], "params": {"b": [1, 2]}, "start": 1}
    assert ec.simulate(ec.Plant(equations={"x": "b"}, regimes=still, x0=[0]), t_final=3).metrics.final_x[
        0
    ] == pytest.approx(6)


def test_the_amount_of_a_timed_event_is_taken_at_its_very_time():
    moves = ["-> A: t <= 0.3", "-> B: t == 0.3", "-> C: t > 0.3", "-> D: t >= 0.5"]
    plant = ec.Plant(events=[{"every": 0.1, "do": moves}], x0=[0, 0, 0, 0])
    final = ec.simulate(plant, t_final=0.5).metrics.iloc[0]
    assert [final[f"final_{name}"] for name in "ABCD"] == [3, 1, 2, 1]


def test_before_the_start_a_python_law_gave_its_first_input():
    plant = ec.Plant(equations={"x": "past(u, 2)"}, inputs=["u"], x0=[0])
    law = ec.PythonFeedback(lambda t, x: 1 + t + 0 * x["x"], period=1)
    assert ec.simulate(plant, law, t_final=4).metrics.final_x[0] == pytest.approx(1 + 1 + 1 + 2)


@pytest.mark.parametrize("whole", [False, True])
def test_an_input_from_a_trigger_meets_a_condition_at_once(whole):
    plant = ec.Plant(
        ["A -> B: A"],
        events=[{"when": "u > 0", "do": "A -> C: A"}],
        inputs=["u"],
        x0=[20, 0, 0],
        demographic_noise=whole,
    )
    law = ec.Feedback({"u": "B >= 5"}, when="B >= 5 and held(B) < 5")
    assert ec.simulate(plant, law, t_final=50, paths=8).metrics.final_C.tolist() == pytest.approx([15] * 8)


def test_the_exact_method_follows_a_rate_that_is_linear_in_time():
    plant = ec.Plant(["A -> B: 2*t*A"], x0=[1, 0], demographic_noise=True)
    stays = ec.simulate(plant, t_final=5, dt=5, times=[5], paths=4000, integrals={"stay": "A"}).metrics.stay
    assert stays.mean() == pytest.approx(math.sqrt(math.pi) / 2, abs=0.03)


@pytest.mark.parametrize(
    ("inflow", "more", "method"),
    [
        ("u", {"inputs": {"u": (0, None)}}, "heun"),
        ("1 - u", {"inputs": {"u": (0, 1)}}, "exact"),
        ("b", {"regimes": CHAIN | {"params": {"b": [1, 1e5]}}}, "heun"),
    ],
)
def test_an_inflow_that_can_be_raised_is_not_taken_for_a_small_one(inflow, more, method):
    plant = ec.Plant([f"-> X: {inflow}", "X ->: X"], x0=[1], demographic_noise=True, **more)
    assert read_setup(plant, None, None, 30).method == method


@pytest.mark.parametrize("method", ["adaptive", "heun"])
def test_events_delays_and_streams_carry_over_from_one_window_of_steps_to_the_next(method):
    plant = ec.Plant(
        ["-> B: past(A, 0.7)", "-> C: u"], events=[{"every": 0.1, "do": "-> A: 1"}], inputs=["u"], x0=[0] * 3
    )
    reports = ec.Observation(streams={"y": ec.Stream("new(A)", period=1, delay=0.25)})
    law = ec.Feedback({"u": "y"}, period=1)
    final = ec.simulate(plant, law, t_final=200, dt=0.01, method=method, observation=reports).metrics.iloc[0]
    assert final.final_A == 2000
    assert final.final_B == pytest.approx(0.1 * np.arange(1993).sum(), rel=1e-10)
    assert final.final_C == pytest.approx(7 + 198 * 10, rel=1e-10)


def test_the_default_step_follows_an_event_that_changes_its_own_rate():
    plant = ec.Plant(equations={"x": "0.01*dW"}, events=[{"rate": "5*max(x, 0)", "do": "x = x - 1"}], x0=[100])
    run = ec.simulate(plant, t_final=100, times=[0.5], paths=200)
    assert run.mean["x"][0] == pytest.approx(100 * math.exp(-2.5), abs=0.8)


def test_a_step_that_is_too_long_for_the_regimes_is_warned_of():
    plant = ec.Plant(equations={"x": "0.01*dW + regime"}, regimes={"rates": [[0, 5], [20, 0]]}, x0=[0])
    with pytest.warns(ec.EpictrlWarning, match="fastest rate, 20"):
        ec.simulate(plant, t_final=100, dt=0.5)
