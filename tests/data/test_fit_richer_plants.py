"""Fits of plants with stages, series, events, equations and delays, to counts that SciPy simulated."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epictrl as ec

N, DAYS = 100_000, np.arange(41.0)
SIR = ["S -> I: beta*S*I/N", "I -> R: gamma*I"]
START = {"S": N - 100, "I": 100, "R": 0}
MOBILITY = np.random.default_rng(3).uniform(0.6, 1.3, 60)


def sir(flows=SIR, x0=START, params=(), **features):
    params = {"beta": 0.3, "gamma": 0.2, "N": N, **dict(params)}
    return ec.Plant(flows, params=params, infected=["I"], x0=x0, **features)


def solve(rates, start, jumps=None, days=DAYS):
    """The state on each day, after any jump. The rates also get the day, for what is held within it."""
    jumps, rows = jumps or {}, {0: np.array(start, float)}
    for begin, end in itertools.pairwise(sorted({*days, *jumps})):
        x = solve_ivp(rates, (begin, end), rows[begin], "DOP853", args=(int(begin),), rtol=1e-10, atol=1e-8).y[:, -1]
        rows[end] = jumps.get(end, np.array)(x)
    return np.array([rows[day] for day in days]).T


def infection(beta=lambda t, day: 0.5):
    """S and I, then all infections so far, and all doses."""

    def rates(t, x, day):
        new = beta(t, day) * x[0] * x[1] / N
        return [-new, new - 0.2 * x[1], new, 0]

    return rates


def vaccinate(share):
    return lambda x: x + share * x[0] * np.array([-1, 0, 0, 1])


def exactly(plant, table, observe, estimate, **options):
    return ec.fit(plant, table, observe, estimate, likelihood="least_squares", starts=1, **options)


def test_stages_are_observed_and_started_by_their_total():
    def rates(t, x, day):
        S, A, B, _ = x
        return [-0.5 * S * (A + B) / N, 0.5 * S * (A + B) / N - 0.4 * A, 0.4 * (A - B), 0.4 * B]

    S, A, B, R = solve(rates, [N - 70, 70, 0, 0])
    table = pd.DataFrame({"ill": (A + B)[1:], "in": -np.diff(S), "out": np.diff(R)}, index=DAYS[1:])
    observe = {"I": "ill", "new(I)": "in", "new(I -> R)": "out"}
    fit = exactly(sir(stages={"I": 2}), table, observe, {"beta": 0.4, "gamma": 0.3, "I": 20}, x0={"S": "N - I"})
    assert fit.params == pytest.approx({"beta": 0.5, "gamma": 0.2, "I": 70}, rel=1e-5)
    assert fit.plant.x0 == pytest.approx({"S": N - 70, "I_1": 70, "I_2": 0, "R": 0}, rel=1e-5)

    known = sir(stages={"I": 2}, x0=START | {"I": 70})
    assert exactly(known, table, observe, ["beta"], x0={"S": "N - I"}).params["beta"] == pytest.approx(0.5, rel=1e-6)
    with pytest.raises(ec.InputError, match="both I and some of its stages"):
        exactly(known, table, observe, ["I_2"], x0={"I": 3})


@pytest.mark.parametrize("linear", [False, True])
def test_a_series_stays_on_its_dates(linear):
    def beta(t, day):
        return 0.5 * (np.interp(t + 5, range(60), MOBILITY) if linear else MOBILITY[day + 5])

    mobility = pd.Series(MOBILITY, pd.date_range("2020-09-30", periods=60))
    series = {"m": {"values": mobility, "linear": linear}}
    plant = sir(["S -> I: beta*m*S*I/N", SIR[1]], series=series, start_date="2020-10-05")
    cases = np.diff(solve(infection(beta), [N - 100, 100, 0, 0])[2])
    table = pd.DataFrame({"cases": cases}, pd.date_range("2020-10-06", periods=40))
    fit = exactly(plant, table, {"new()": "cases"}, ["beta"], start="2020-10-15")
    assert fit.params["beta"] == pytest.approx(0.5, rel=1e-6) and fit.t0 == pd.Timestamp("2020-10-05")

    with pytest.raises(ec.InputError, match="start_date puts t = 0 at 2020-10-05"):
        exactly(plant, table, {"new()": "cases"}, ["beta"], t0="2020-10-01")
    with pytest.raises(ec.InputError, match="counts days"):
        exactly(plant, table, {"new()": "cases"}, ["beta"], time_unit="week")
    with pytest.raises(ec.InputError, match="The series m ends"):
        exactly(plant, table.shift(30, freq="D"), {"new()": "cases"}, ["beta"])


def campaign(**more):
    events = [{"at": "day", "do": "S -> R: share*S"}]
    return sir(params={"day": 6, "share": 0.2}, events=events, **more)


def test_the_size_and_the_time_of_an_event_are_recovered_from_noisy_counts():
    cases = np.diff(solve(infection(), [N - 100, 100, 0, 0], {14.3: vaccinate(0.45)})[2])
    table = pd.DataFrame({"cases": np.random.default_rng(0).poisson(cases)}, DAYS[1:])
    fit = ec.fit(campaign(), table, {"new(S -> I)": "cases"}, ["beta", "day", "share"], likelihood="poisson")
    for name, true in {"beta": 0.5, "day": 14.3, "share": 0.45}.items():
        low, high = fit.intervals[name]
        assert abs(fit.params[name] - true) < high - low < 0.05 * true
    assert "day" in fit.profiled and not fit.warnings

    run = ec.simulate(fit.plant, t_final=40, paths=20, uncertain=fit)
    assert run.draws["day"].std() > 0 and run.metrics["cases"].mean() == pytest.approx(cases.sum(), rel=0.02)


def test_a_table_of_numbers_keeps_the_time_of_the_events():
    _, I, *_ = solve(infection(), [N - 100, 100, 0, 0], {6: vaccinate(0.2)})
    table = pd.DataFrame({"ill": I}, DAYS)[4:]
    assert exactly(campaign(), table, {"I": "ill"}, ["beta"]).params["beta"] == pytest.approx(0.5, rel=1e-6)
    dated = table.set_axis(pd.date_range("2021-01-05", periods=len(table)))
    assert exactly(campaign(), dated, {"I": "ill"}, ["beta"], t0="2021-01-01").params["beta"] == pytest.approx(0.5)
    with pytest.warns(ec.EpictrlWarning) as heard:
        exactly(campaign(), dated, {"I": "ill"}, ["beta"])
    assert "events and series are counted from 2021-01-05" in str(heard[0].message)


def test_incidence_includes_what_events_move():
    def infect(x):
        return x + 500 * np.array([-1, 1, 1, 0])

    # The second campaign finds fewer people than it has doses for.
    jumps = {3: infect, 10: lambda x: x + 30_000 * np.array([-1, 0, 0, 1]), 30: vaccinate(1)}
    _, _, cases, doses = solve(infection(), [N - 100, 100, 0, 0], jumps)
    events = [{"at": 3, "do": "S -> I: guests"}, {"at": [10, 30], "do": "S -> R: stock"}]
    plant = sir(params={"guests": 100, "stock": 20_000}, events=events)
    table = pd.DataFrame({"cases": np.diff(cases), "doses": doses[1:]}, DAYS[1:])
    fit = exactly(plant, table, {"new()": "cases", "cumulative(S -> R)": "doses"}, ["beta", "guests", "stock"])
    assert fit.params == pytest.approx({"beta": 0.5, "guests": 500, "stock": 30_000}, rel=1e-5)
    assert 0 < fit.predicted["doses"][30] < 30_000 and fit.plant.states == ("S", "I", "R")


def test_an_event_on_the_first_day_of_a_week_counts_in_that_week():
    events = [{"at": ["2021-01-04", "2021-01-18"], "do": "-> X: size"}]
    plant = ec.Plant(["-> X: rate"], params={"rate": 1, "size": 1}, events=events, start_date="2021-01-04", x0=[0])
    table = pd.DataFrame({"n": [64, 14, 64, 14]}, pd.period_range("2021-01-04", periods=4, freq="W"))
    assert exactly(plant, table, {"new(X)": "n"}, ["rate", "size"]).params == pytest.approx({"rate": 2, "size": 50})


def test_the_start_of_an_equation_beside_flows_may_be_negative():
    rates = infection(lambda t, day: 0.5 * np.exp(-0.8 * np.exp(-0.1 * t)))
    table = pd.DataFrame({"cases": np.diff(solve(rates, [N - 100, 100, 0, 0])[2])}, DAYS[1:])
    plant = sir(["S -> I: beta*exp(b)*S*I/N", SIR[1]], START | {"b": 0.3}, equations={"b": "-0.1*b + 0.2*dW"})
    fit = exactly(plant, table, {"new(S -> I)": "cases"}, ["beta", "b"])
    assert fit.params == pytest.approx({"beta": 0.5, "b": -0.8}, rel=1e-5) and fit.plant.is_noisy
    assert ec.simulate(fit.plant, t_final=1, paths=3, uncertain=fit).draws["b"] == pytest.approx(-0.8, rel=1e-3)
    with pytest.raises(ec.InputError, match="b has an equation"):
        exactly(plant, table, {"new(b)": "cases"}, ["beta"])


def test_a_delay_of_fixed_length():
    # x' = -k x(t - 1), with x = 1 up to t = 0, by the method of steps.
    times = np.linspace(0, 2, 11)
    table = pd.DataFrame({"x": 1 - 0.7 * times + 0.7**2 * np.maximum(times - 1, 0) ** 2 / 2}, times)
    plant = ec.Plant(equations={"x": "-k*past(x, lag)"}, params={"k": 0.3, "lag": 1}, x0=[1])
    assert exactly(plant, table, {"x": "x"}, ["k"]).params["k"] == pytest.approx(0.7, rel=1e-6)
    with pytest.raises(ec.InputError, match="lag sets a delay, which fit cannot estimate"):
        exactly(plant, table, {"x": "x"}, ["k", "lag"])


def test_an_event_on_a_condition():
    # x grows at the rate 0.3 until it reaches 5, and then at the rate -0.1.
    times, turn = np.arange(12.0), np.log(5) / 0.3
    table = pd.DataFrame({"x": np.exp(0.3 * times - 0.4 * np.maximum(times - turn, 0))}, times)
    events = [{"when": "x > level", "do": "r = later"}]
    plant = ec.Plant(equations={"x": "r*x", "r": 0}, params={"level": 3, "later": 0}, events=events, x0=[1, 0.25])
    fit = exactly(plant, table, {"x": "x"}, ["level", "later", "r"])
    assert fit.params == pytest.approx({"level": 5, "later": -0.1, "r": 0.3}, rel=1e-5)


@pytest.mark.parametrize(
    "features, named",
    [
        ({"events": [{"rate": 0.1, "do": "-> I: 5"}]}, "events at random times"),
        ({"regimes": {"rates": [[0, 1], [1, 0]], "params": {"gamma": [0.1, 0.2]}}}, "regimes"),
    ],
)
def test_what_is_left_to_chance_is_refused(features, named):
    with pytest.raises(ec.InputError, match=f"fit cannot handle a plant with {named}"):
        exactly(sir(**features), pd.DataFrame({"ill": DAYS}, DAYS), {"I": "ill"}, ["beta"])
