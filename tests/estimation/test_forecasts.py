"""Fits by the filter, nowcasts, forecasts and back-tests, on simulated outbreaks."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epictrl as ec

DAYS = 36
PLANT = ec.Plant(
    ["S -> I: (beta + sigma*dW)*S*I/N", "I -> H: 0.02*I", "I -> R: 0.18*I", "H -> R: H/8"],
    params={"beta": 0.27, "sigma": 0.1, "N": 1e6},
    infected=["I"],
    x0={"S": 999_000, "I": 1000, "H": 100, "R": 0},
    start_date="2025-01-06",
)
STREAMS = {
    "cases": ec.Stream("new(0.2*I)", delay=2, fraction=0.4, dispersion=100),
    "beds": ec.Stream("H", period=2, dispersion=np.inf),
}
END = "2025-02-03"


def outbreaks(paths=1, streams=STREAMS, seed=1):
    observation, days = ec.Observation(streams=streams), np.arange(DAYS + 1)
    run = ec.simulate(PLANT, None, times=days, paths=paths, keep=paths, observation=observation, seed=seed)
    dates = pd.date_range("2025-01-06", periods=DAYS + 1)
    return run, [pd.DataFrame({name: run.signals[name][k] for name in streams}, dates) for k in range(paths)]


@pytest.fixture(scope="module")
def table():
    return outbreaks()[1][0]


def quick(table, observe=STREAMS, estimate=(), **options):
    return ec.fit(PLANT, table, observe, estimate, **{"method": "filter", "end": END, **options})


@pytest.fixture(scope="module")
def fit(table):
    return quick(table, estimate={"beta": 0.4, "sigma": 0.02})


def test_the_noise_of_an_epidemic_is_recovered(fit):
    assert not fit.warnings
    for name, (low, high) in fit.intervals.items():
        assert low < PLANT.params[name] < high < 4 * low
    assert fit.plant.params["sigma"] == fit.params["sigma"]
    assert "r_hat" in str(fit) and pickle.loads(pickle.dumps(fit)).to_dict() == fit.to_dict()

    run = ec.simulate(fit.plant, None, t_final=1, paths=2000, uncertain=fit)
    assert np.quantile(run.draws["sigma"], [0.025, 0.975]) == pytest.approx(fit.intervals["sigma"], rel=0.1)


@pytest.mark.filterwarnings("ignore:The residuals")
def test_ninety_percent_bands_hold_the_truth_nine_times_in_ten(monkeypatch):
    monkeypatch.setattr("epictrl.data.fitting.filtered.inference.FILTERS", 48)
    run, tables = outbreaks(100)
    nowcasts, forecasts = [], []
    for path, table in enumerate(tables):
        fit = quick(table, level=0.9, particles=128, dt=0.5, threads=1)
        today, forecast = fit.nowcast().table, fit.forecast(8)
        nowcasts += [today["low"][name] <= run.states[name][path, 28] <= today["high"][name] for name in "SIH"]
        for name in STREAMS:
            bands = forecast.interval(name)
            forecasts += list(table[name][bands.index].between(bands["low"], bands["high"]))
    assert 0.85 <= np.mean(nowcasts) <= 0.95
    assert 0.85 <= np.mean(forecasts) <= 0.95


def test_a_seed_gives_the_same_on_any_number_of_threads(table):
    one, two, other = (
        quick(table, estimate=["beta"], draws=8, threads=n, seed=seed) for n, seed in ((1, 0), (3, 0), (1, 1))
    )
    assert np.array_equal(one.draws["beta"], two.draws["beta"])
    assert one.forecast(4).table.equals(two.forecast(4).table) and one.nowcast().mean == two.nowcast().mean
    assert not np.array_equal(one.draws["beta"], other.draws["beta"])


def test_a_wandering_rate_follows_a_lockdown():
    flows, start = ["S -> I: beta*S*I/1e7", "I -> R: 0.2*I"], {"S": 1e7, "I": 1000, "R": 0}
    true = ec.Plant(flows, definitions={"beta": "if(t < 20, 0.35, 0.12)"}, infected=["I"], x0=start)
    stream = {"cases": ec.Stream("new()", dispersion=50)}
    run = ec.simulate(true, None, times=np.arange(41), observation=ec.Observation(streams=stream))
    plant, shares = ec.Plant(flows, params={"beta": 0.3}, infected=["I"], x0=start), []
    table = pd.DataFrame({"cases": run.signals["cases"][0]})
    fit = ec.fit(
        plant,
        table,
        stream,
        ["beta"],
        method="filter",
        wander=["beta"],
        draws=40,
        particles=256,
        progress=shares.append,
    )
    today = ec.nowcast(fit)
    course = np.median(today.paths["beta"], axis=0)
    assert [course[5:15].mean(), course[25:].mean()] == pytest.approx([0.35, 0.12], rel=0.15)
    assert ec.r0(today.plant_from_today) == pytest.approx(today.mean["beta"] * today.mean["S"] / 2e6, rel=0.01)
    assert shares == sorted(shares) and shares[-1] == 1 and len(set(shares)) > 20


def test_corrections_backlogs_and_blanks_are_left_out_and_named(table):
    spoilt = table.copy()
    spoilt.loc["2025-01-15", "cases"], spoilt.loc["2025-01-22", "cases"] = -12, 9000
    spoilt.loc["2025-02-02":END, "cases"] = np.nan
    with pytest.warns(ec.EpictrlWarning) as heard:
        fit = quick(spoilt.drop(pd.Timestamp("2025-01-26")))
    assert ["2025-01-15 (-12)" in str(heard[0].message), "2025-01-22 (9000)" in str(heard[1].message)] == [True, True]
    today = ec.nowcast(fit)
    assert today.date == pd.Timestamp(END) and today.mean["H"] == pytest.approx(
        quick(table).nowcast().mean["H"], rel=0.05
    )
    assert fit.forecast(3)["cases"].index[0] == pd.Timestamp("2025-02-04")


def test_counts_that_the_plant_cannot_follow_are_warned_of_and_give_no_nan(table):
    with pytest.warns(ec.EpictrlWarning) as heard:
        fit = quick(table.assign(beds=table["beds"] * 30), particles=128)
    said = " ".join(str(each.message) for each in heard)
    assert "filter collapses" in said and "cannot explain 'beds'" in said
    assert np.isfinite(fit.forecast(4)["beds"]).all(axis=None) and np.isfinite(fit.log_likelihood)


def test_too_few_draws_are_warned_of(table):
    with pytest.warns(ec.EpictrlWarning, match="chains disagree"):
        quick(table, estimate=["beta", "sigma"], draws=8)


def test_a_weekday_pattern_and_an_uncertain_fraction_are_found():
    pattern = np.array([0.5, 1.3, 1.2, 1.1, 1.1, 1, 0.8])
    true = STREAMS | {"cases": dataclasses.replace(STREAMS["cases"], weekdays=pattern, dispersion=400)}
    [table] = outbreaks(streams=true)[1]
    fit = quick(table, STREAMS | {"cases": ec.Stream("new(0.2*I)", delay=2, fraction=(0.1, 0.9))}, end=None, draws=150)
    assert fit.observation.streams["cases"].weekdays == pytest.approx(pattern, abs=0.15)
    low, high = fit.intervals["cases_fraction"]
    assert 0.3 < low < 0.4 < high < 0.5
    medians = fit.forecast(14)["cases"][0.5]
    assert medians[:7].idxmin().day_name() == "Monday"
    assert ec.simulate(fit.plant, None, t_final=9, observation=fit.observation).signals["cases"][0, -1] > 0


def test_running_totals_and_weeks_are_forecast_as_they_are_counted():
    plant = ec.Plant(["-> X: m"], params={"m": 10}, x0=[0])
    weeks = pd.DataFrame({"total": 70 * np.arange(1, 7), "new": 70}, pd.period_range("2025-01-06", periods=6, freq="W"))
    fit = ec.fit(plant, weeks, {"cumulative(X)": "total", "new(X)": "new"}, [], likelihood="poisson", method="filter")
    assert fit.log_likelihood == pytest.approx(11 * stats.poisson.logpmf(70, 70))
    forecast = fit.forecast("2025-03-03")
    assert list(forecast["total"].index) == [pd.Timestamp("2025-02-17"), pd.Timestamp("2025-02-24")]
    for column in weeks:
        assert forecast.interval(column).iloc[-1].to_numpy() == pytest.approx(
            stats.poisson.ppf([0.05, 0.5, 0.95], 70), abs=1
        )


def test_a_fit_of_the_drift_takes_streams_and_forecasts_too():
    quiet = PLANT.with_params(sigma=0)
    run = ec.simulate(quiet, None, times=np.arange(DAYS + 1), observation=ec.Observation(streams=STREAMS))
    table = pd.DataFrame({name: run.signals[name][0] for name in STREAMS})
    fit = ec.fit(quiet, table, ec.Observation(streams=STREAMS), {"beta": 0.4}, end=28, starts=1)
    assert fit.params["beta"] == pytest.approx(0.27, abs=0.004) and fit.dispersion == {"cases": 100, "beds": np.inf}
    assert fit.forecast(8)["beds"][0.5][36] == pytest.approx(run.states["H"][0, 36], rel=0.08)


def test_a_back_test_scores_each_origin_on_the_rows_after_it(table):
    test = ec.backtest(PLANT, table, STREAMS, [], ["2025-01-27", END], horizon=6)
    assert test.summary["counts"].to_dict() == {"cases": 12, "beds": 6}
    assert test.fits[pd.Timestamp(END)].observed.index[-1] == pd.Timestamp(END)
    for row in test.table.itertuples():
        miss = max(row.low - row.count, row.count - row.high, 0)
        assert row.count == table[row.column][row.date] and row.held == (miss == 0)
        assert row.score == pytest.approx(row.high - row.low + 20 * miss)
    assert len(test.plot()) == 2 and "coverage" in str(test)


def test_plots_are_on_the_calendar(fit, table):
    from matplotlib import dates

    for panels in (fit.plot(), fit.nowcast().plot(states=["I", "H"]), fit.forecast(7).plot(later=table)):
        first, last = (dates.num2date(end).date() for end in panels[-1].get_xlim())
        assert len(panels) == 2 and str(first) < "2025-01-20" and END <= str(last) < "2025-02-20"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "particle"}, "method"),
        ({"method": "drift", "estimate": ["beta"], "wander": ["beta"]}, "Add method='filter'"),
        ({"method": "drift", "estimate": ["sigma"]}, "use method='filter'"),
        ({"method": "drift", "estimate": {"beta": stats.uniform()}}, "needs method='filter'"),
        ({"wander": ["bta"]}, "beta"),
        ({"priors": {"beta": 3}}, "SciPy distribution"),
        ({"priors": {"beta": stats.uniform(1, 1)}, "bounds": {"beta": (0, 0.5)}}, "allows no value"),
        ({"priors": {"beds_dispersion": stats.uniform(1, 1)}}, "beds_dispersion"),
        ({"particles": 10**9}, "limit"),
        ({"dt": 1e-5}, "limit"),
        ({"controller": ec.PythonFeedback(lambda t, x: {}, period=7)}, "Schedule|input"),
    ],
)
def test_mistakes_are_named(table, options, message):
    with pytest.raises(ec.InputError, match=message):
        quick(table, **options)


@pytest.mark.parametrize(
    ("horizon", "message"), [(0.5, "No report is due"), ("2025-01-10", "not after"), (1e9, "limit")]
)
def test_a_horizon_with_no_reports_or_too_many_is_refused(fit, horizon, message):
    with pytest.raises(ec.InputError, match=message):
        fit.forecast(horizon)
