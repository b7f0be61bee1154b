import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import epictrl as ec
from epictrl.simulation.storage import loop_of
from epictrl.studies.spec.grid import read_axes

SAMPLED = ec.SampledFeedback(gain=5 / 3, period=0.25)
SMALL = {"t_final": 2, "paths": 20, "certify": False}


def test_a_sweep_is_one_tidy_table_of_comparisons(sir):
    over = {"daily.period": [0.1, 0.5], "plant.sigma": [0, 0.15]}
    table = ec.sweep(sir, {"none": None, "daily": SAMPLED}, over, dt=0.01, **SMALL).table
    assert list(table.columns[:3]) == ["controller", "daily.period", "plant.sigma"]
    assert list(table["daily.period"]) == [0.1] * 4 + [0.5] * 4
    assert list(table["plant.sigma"]) == [0, 0, 0.15, 0.15] * 2
    single = ec.compare(sir, {"none": None, "daily": SAMPLED.replace(period=0.5)}, dt=0.01, **SMALL).table
    pd.testing.assert_frame_equal(table[-2:].drop(columns=list(over)), single.set_axis([6, 7]), check_exact=True)


@pytest.mark.parametrize(
    ("key", "values", "finals"),
    [
        ("law.k", [1, 2], [math.exp(-0.8), math.exp(-1.8)]),
        ("law.params.k", [2], [math.exp(-1.8)]),
        ("law.inputs.u", ["3*I"], [math.exp(-2.8)]),
        ("law.period", [None, 1], [math.exp(-0.8), math.exp(0.2) - math.expm1(0.2) / 0.2]),
        ("plant.a", [0, 1], [math.exp(-1), 1]),
        ("plant.inputs.u", [(0, 0)], [math.exp(0.2)]),
        ("plant.equations.I", ["-u"], [math.exp(-1)]),
        ("simulation.x0.I", [2], [2 * math.exp(-0.8)]),
        ("simulation.t_final", [2], [math.exp(-1.6)]),
        ("simulation.observation.fraction", [0.5], [math.exp(-0.3)]),
    ],
)
def test_any_value_can_be_swept(key, values, finals):
    plant = ec.Plant(equations={"I": "a*I - u"}, params={"a": 0.2}, inputs=["u"], infected=["I"], x0={"I": 1})
    law = ec.Feedback({"u": "k*I"}, params={"k": 1})
    table = ec.sweep(plant, {"law": law}, {key: values}, t_final=1, certify=False).table
    assert list(table["final_I"]) == pytest.approx(finals, rel=1e-5)


def test_an_entry_of_a_gain_matrix_can_be_swept():
    plant = ec.Plant(equations={"x": "u"}, inputs=["u"], x0={"x": 1})
    table = ec.sweep(plant, {"k": ec.SampledFeedback([[0]], 1)}, {"k.gain.0.0": [-0.5]}, t_final=2, certify=False).table
    assert table["final_x"][0] == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ({"start": 0, "stop": 0.4, "count": 5}, [0, 0.1, 0.2, 0.3, 0.4]),
        ({"start": -0.3, "stop": 0.3, "step": 0.1}, [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]),
        ({"start": 1, "stop": 0, "step": 0.4}, [1, 0.6, 0.2]),
        ({"start": 0.01, "stop": 10, "count": 4, "log": True}, [0.01, 0.1, 1, 10]),
        (np.array([1, 2]), [1, 2]),
    ],
)
def test_ranges(given, values):
    assert read_axes({"plant.a": given}) == read_axes({"plant": {"a": values}}) == {"plant.a": values}


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"daily.perod": [1]}, "Did you mean 'period'"),
        ({"dayly.period": [1]}, "Did you mean 'daily'"),
        ({"plant.sigm": [1]}, "Did you mean 'sigma'"),
        ({"sigma": [1]}, '"plant.sigma"'),
        ({"none.gain": [1]}, "no value to sweep"),
        ({"daily.period": [1, 0]}, "period must be positive"),
        ({"daily.period": 1}, "Give a list"),
        ({"daily.period": []}, "at least 1"),
        ({"simulation.x0.I": [1, -1]}, "must not be negative"),
        ({"simulation.paths": [10, 0]}, "paths must be"),
        ({"plant.beta": {"start": 0, "stop": 1, "count": 3, "log": True}}, "positive start"),
        ({"plant.beta": {"start": 0, "stop": 1, "step": 1e-300}}, "past the limit"),
        ({"plant.beta": range(1000), "plant.mu": range(1000)}, "past the limit"),
    ],
)
def test_a_mistake_in_a_sweep_is_refused_before_any_work(sir, simulated, over, message):
    with pytest.raises(ec.InputError, match=rf"\[sweep\].*{message}"):
        ec.sweep(sir, {"none": None, "daily": SAMPLED}, over, **SMALL)
    assert not simulated


def test_a_strategy_that_a_key_does_not_touch_is_simulated_once(sir, simulated):
    table = ec.sweep(sir, {"none": None, "daily": SAMPLED}, {"daily.period": [0.11, 0.23, 0.37]}, **SMALL).table
    assert simulated.count(None) == 1
    assert table["dt"].nunique() == 1


def test_every_point_keeps_its_warnings_and_each_is_given_once(sir):
    with pytest.warns(ec.EpictrlWarning, match="none at plant.beta = 3 and at 1 more point: The step") as caught:
        table = ec.sweep(sir, {"none": None}, {"plant.beta": [3, 4]}, dt=1, **SMALL).table
    assert len(caught) == 1
    assert table["warnings"].str.contains("too long").all()


def test_a_sweep_compiles_once():
    plant = ec.Plant(equations={"once": "a*once - u + 0.1*dW"}, params={"a": 1}, inputs=["u"], x0={"once": 1})
    over = {"k.gain.0.0": [1, 2], "k.period": [0.1, 0.3], "plant.a": [0.5, 1], "simulation.x0.once": [1, 2]}
    before = loop_of.cache_info().misses
    ec.sweep(plant, {"k": ec.SampledFeedback([[1]], 1)}, over, **SMALL)
    assert loop_of.cache_info().misses - before == 2  # the controller's loop, and the bare plant's that is checked


class Placed:
    """A design that puts the pole at -rate."""

    calls = None

    @classmethod
    def design(cls, plant, rate, t_final):
        cls.calls.append((plant.params["a"], rate, t_final))
        if rate > 5:
            raise ec.DesignError("That rate is out of reach.")
        return ec.Feedback({"u": "k*I"}, params={"k": plant.params["a"] + rate})


def test_a_design_is_repeated_only_where_its_inputs_change(decay, monkeypatch):
    monkeypatch.setattr(Placed, "calls", [])
    over = {"plant.a": [0, 1], "simulation.seed": [1, 2, 3], "placed.rate": [1, 2]}
    table = ec.sweep(decay.with_params(sigma=0), {"placed": ec.Design(Placed, rate=1)}, over, **SMALL).table
    assert sorted(Placed.calls) == [(0, 1, 2), (0, 2, 2), (1, 1, 2), (1, 2, 2)]
    np.testing.assert_allclose(table["final_I"], np.exp(-2 * table["placed.rate"]), rtol=1e-5)


def test_a_point_whose_design_fails_does_not_lose_the_others(decay, monkeypatch):
    monkeypatch.setattr(Placed, "calls", [])
    controllers = {"none": None, "placed": ec.Design(Placed, rate=1)}
    with pytest.warns(ec.EpictrlWarning, match="placed failed at placed.rate = 9: That rate is out of reach"):
        table = ec.sweep(decay, controllers, {"placed.rate": [1, 9]}, **SMALL).table
    assert list(table["burden"].notna()) == [True, True, True, False]


def test_an_executor_gives_the_same_table(sir):
    arguments = (sir, {"none": None, "daily": SAMPLED}, {"daily.gain": [1, 2, 3], "plant.sigma": [0, 0.1]})
    with ThreadPoolExecutor(3) as pool:
        table = ec.sweep(*arguments, executor=pool, **SMALL).table
    pd.testing.assert_frame_equal(table, ec.sweep(*arguments, **SMALL).table, check_exact=True)


def test_a_front_holds_just_the_rows_that_nothing_dominates():
    scores = np.random.default_rng(0).integers(0, 8, (120, 3)).astype(float)
    scores[5] = [-1, np.nan, -1]
    table = pd.DataFrame(scores, columns=["burden", "effort", "updates"])
    dominated = [any((other <= own).all() and (other < own).any() for other in scores) for own in scores]
    assert list(ec.pareto_front(table).index) == [k for k in range(120) if not dominated[k] and k != 5]


def test_a_continuous_law_does_not_win_on_updates():
    table = pd.DataFrame({"burden": [1, 1], "updates": [0, 10], "continuous": [True, False]})
    assert list(ec.pareto_front(table, ["burden", "updates"]).index) == [1]


def test_fronts_are_taken_within_each_plant(decay):
    law = ec.Feedback({"u": "k*I"}, params={"k": 1})
    results = ec.sweep(decay, {"law": law}, {"plant.a": [0, 1], "law.k": [2, 3]}, **SMALL)
    assert results.pareto(["burden"])[["plant.a", "law.k"]].to_numpy().tolist() == [[0, 3], [1, 3]]


def test_a_mistake_in_a_design_of_ones_own_does_not_wait_for_the_others_sweeps(sir):
    class Own:
        @staticmethod
        def design(plant, fault=None):
            built.append(fault)
            if fault:
                raise ec.InputError(fault)
            return SAMPLED

    built = []
    recipes = {"sound": ec.Design(Own), "wrong": ec.Design(Own, fault="No J.")}
    with pytest.raises(ec.InputError, match=r"controllers\.wrong.*No J"):
        ec.sweep(sir, recipes, {"plant.beta": [0.25, 0.3, 0.35]}, **SMALL)
    assert built.count(None) == 1


def test_a_design_that_suits_only_some_points_fails_only_the_others(sir):
    recipes = {"lqr": ec.Design(ec.LQR)}  # about the endemic state, which needs R0 > 1
    with pytest.warns(ec.EpictrlWarning):
        table = ec.sweep(sir, recipes, {"plant.beta": [0.01, 0.35]}, **SMALL).table
    assert list(table["error"] != "") == [True, False]


@pytest.mark.parametrize(("over", "fitted"), [({"plant.mu": [0.1]}, True), ({"b.period": [0.024]}, False)])
def test_the_common_step_is_a_multiple_of_a_faster_clock_unless_periods_are_swept(sir, over, fitted):
    controllers = {"none": None, "a": ec.SampledFeedback(0.3, 0.024), "b": ec.SampledFeedback(1, 0.024)}
    (step,) = set(ec.sweep(sir, controllers, over, **{**SMALL, "t_final": 40}).table["dt"])
    assert step == pytest.approx(0.048 if fitted else 0.05)
