"""The filter, its forecasts and back-tests, on the tables and plants that users bring.

Most plants here have no noise, so that every mean is known.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epictrl as ec

pytestmark = pytest.mark.filterwarnings("ignore:.*The chains disagree")

STEADY = ec.Plant(["-> X: m"], params={"m": 10}, x0=[0])
DATED = ec.Plant(["-> X: m"], params={"m": 10}, x0=[0], start_date="2025-01-06")
QUICK = {"method": "filter", "likelihood": "poisson", "particles": 128, "threads": 1}


def filtered(plant, table, observe, estimate=(), **options):
    return ec.fit(plant, table, observe, estimate, **QUICK | options)


def daily(**columns):
    return pd.DataFrame(columns, pd.date_range("2025-01-06", periods=len(next(iter(columns.values())))))


def held(reports):
    """Weekly reports from the second Monday, each repeated until the next."""
    return daily(n=np.repeat([0.0, *reports], 7))


@pytest.mark.parametrize("flaw", ["none", "blank", "correction"])
def test_held_reports_keep_their_day_whatever_the_last_change_is(flaw):
    reports = [70, 0, 0, 75, 75, 66]
    table = held(reports)
    if flaw == "blank":
        table.iloc[-7] = np.nan
    if flaw == "correction":
        table.iloc[-3:] = 67
    counts = filtered(DATED, table, {"n": ec.Stream("new(X)", period=7, error=40)}).observed["n"]
    assert set(counts.index.day_name()) == {"Monday"}
    assert list(counts) == (reports[:-1] if flaw == "blank" else reports)


def test_a_held_total_begins_with_one_whole_increment():
    stream = ec.Stream("cumulative (X)", period=7)
    fit = filtered(DATED, held(70 * np.arange(1, 6)), {"n": stream}, start="2025-01-27")
    assert list(fit.observed["n"]) == [70] * 3 and fit.predicted["n"].to_numpy() == pytest.approx(70)
    assert fit.observation.streams["n"].counts == "new(X)"


@pytest.mark.parametrize("observe", [{"new(X)": "n"}, {"n": ec.Stream("new(X)", period=30)}], ids=["plain", "stream"])
def test_rows_at_the_ends_of_months_are_fitted_and_forecast_by_the_calendar(observe):
    dates = pd.date_range("2024-11-30", periods=10, freq="ME")
    table = pd.DataFrame({"n": 10 * dates.day}, dates)
    test = ec.backtest(STEADY, table, observe, [], ["2025-04-30"], horizon=125, **QUICK)
    [fit] = test.fits.values()
    assert fit.predicted["n"].to_numpy()[1:] == pytest.approx(table["n"].to_numpy()[1:6])
    assert list(test.table["date"]) == list(dates[6:])
    assert test.table["median"].to_numpy() == pytest.approx(table["n"].to_numpy()[6:], abs=1)


def test_a_horizon_in_months_has_as_many_monthly_reports():
    table = pd.DataFrame({"n": 10}, pd.period_range("2025-01", periods=9, freq="M"))
    forecast = filtered(STEADY, table[:6], {"new(X)": "n"}, time_unit="month").forecast(2)
    assert list(forecast["n"].index.month) == [7, 8]
    assert list(forecast.outcome(table)["n"]) == [10, 10]


def test_no_week_is_skipped_when_the_columns_have_different_delays():
    table = pd.DataFrame({"prompt": 70, "late": 70}, pd.period_range("2025-01-06", periods=4, freq="W"))
    streams = {"prompt": ec.Stream("new(X)", period=7), "late": ec.Stream("new(X)", period=7, delay=14)}
    forecast = filtered(STEADY, table, streams).forecast(14)
    for column in table:
        assert list(forecast[column].index) == [pd.Timestamp("2025-02-03"), pd.Timestamp("2025-02-10")]


def test_days_without_reports_do_not_pass_for_scatter():
    week = np.array([1400, 1400, 1400, 1400, 1400, 0, 0])
    table = daily(n=np.random.default_rng(0).poisson(np.tile(week, 5)))
    fit = filtered(STEADY.with_params(m=1000), table, {"new(X)": "n"}, likelihood="negative_binomial", draws=8)
    assert fit.dispersion["n"] > 200
    assert list(fit.forecast(7)["n"][0.975][-2:]) == [0, 0]


def test_an_increment_across_a_blank_has_the_factors_of_all_its_days():
    pattern = np.array([0.2, 1.8, 1, 1, 1.5, 1, 0.5])
    table = daily(n=np.cumsum(10 * np.tile(pattern, 3)).round())
    table.iloc[[5, 6, *range(10, 18)]] = np.nan
    fit = filtered(DATED, table, {"n": ec.Stream("cumulative(X)", weekdays=pattern)})
    assert fit.predicted.to_numpy() == pytest.approx(fit.observed.to_numpy())


def test_any_columns_give_streams_that_can_be_simulated():
    columns = ["new cases", "new_cases", "m", "t", "if", "dW", 2020, "", "ages[0]"]
    table = pd.DataFrame(dict.fromkeys(columns, 5), [1, 2, 3, 4])
    streams = dict.fromkeys(columns, ec.Stream("new(X)", fraction=0.5))
    streams["ages[0]"] = ec.Stream("new(X)", fraction=(0.2, 0.9))
    fit = filtered(STEADY, table, streams, draws=8)
    assert list(fit.params) == ["ages_fraction[0]"] and list(fit.forecast(1).draws) == columns
    assert len(fit.observation.streams) == len(columns)
    assert ec.simulate(fit.plant, None, t_final=2, observation=fit.observation).signals["m_count"][0, -1] >= 0


def test_a_back_test_scores_totals_by_single_increments():
    table = daily(n=10.0 * np.arange(16))
    table.iloc[[8, 9, 13]] = np.nan
    test = ec.backtest(DATED, table, {"cumulative(X)": "n"}, [], ["2025-01-15"], horizon=6, **QUICK)
    assert list(test.table["ahead"]) == [2, 3, 6] and set(test.table["count"]) == {10}


def test_the_baseline_looks_as_far_ahead_as_the_forecast():
    table = daily(n=10.0 * np.arange(43))
    table.iloc[np.arange(43) % 7 != 0] = np.nan
    test = ec.backtest(DATED, table, {"X": "n"}, [], ["2025-02-03"], horizon=14, **QUICK)
    # The count has always risen by 70 a week, so the bands reach that far on either side.
    assert list(test.table["baseline_score"]) == [140, 280]
    with pytest.raises(ec.InputError, match="no count on any date"):
        ec.backtest(DATED, table, {"X": "n"}, [], ["2025-02-03"], horizon=3, **QUICK)


def test_a_back_test_draws_a_forecast_of_one_report():
    test = ec.backtest(DATED, daily(n=10.0 * np.arange(5)), {"X": "n"}, [], ["2025-01-09"], horizon=1, **QUICK)
    [bar] = test.plot()[0].collections
    assert list(bar.get_segments()[0][:, 1]) == list(test.table.loc[0, ["low", "high"]])


def test_rows_after_an_origin_change_no_forecast():
    table = daily(n=10.0 * np.arange(12))
    corrected = table.assign(n=table["n"].where(table.index <= "2025-01-13", 15))
    one, other = (
        ec.backtest(DATED, each, {"cumulative(X)": "n"}, ["m"], ["2025-01-13"], horizon=3, draws=8, **QUICK).table
        for each in (table, corrected)
    )
    assert one[["low", "high"]].equals(other[["low", "high"]]) and not one["count"].equals(other["count"])


def test_a_back_test_finds_rows_whose_times_are_fractions():
    table = pd.DataFrame({"n": 1}, np.round(0.1 * np.arange(1, 21), 1))
    assert len(ec.backtest(STEADY, table, {"new(X)": "n"}, [], [0.9], horizon=1, **QUICK).table) == 10


@pytest.mark.filterwarnings("ignore:The column .n. never falls")
def test_a_nowcast_from_the_drift_continues_the_fitted_curve():
    plant, days = ec.Plant(["-> X: r*X"], params={"r": 0.3}, x0=[1000]), np.arange(1, 21)
    table = pd.DataFrame({"n": np.round(1000 * np.exp(0.3 * days))}, days)
    fit = ec.fit(plant, table, {"X": "n"}, ["r"], t0=0, likelihood="poisson", starts=1)
    assert fit.nowcast().mean["X"] == pytest.approx(1000 * np.exp(6), rel=0.01)
    assert filtered(plant, table, {"X": "n"}, t0=0, likelihood="log_normal", draws=8).predicted["n"][20] == (
        pytest.approx(1000 * np.exp(6), rel=0.01)
    )


@pytest.mark.filterwarnings("ignore:The counts say little")
@pytest.mark.parametrize("index", [pd.date_range, pd.period_range], ids=["instants", "periods"])
def test_both_methods_count_an_event_at_a_rows_instant_alike(index):
    plant = ec.Plant(["-> X: m"], params={"m": 10}, x0=[0], events=[{"at": [0, 3], "do": "-> X: 50"}])
    table = pd.DataFrame({"new": 20, "total": 20 * np.arange(6), "now": 100}, index("2025-01-06", periods=6))
    observe = {"new(X)": "new", "cumulative(X)": "total", "X": "now"}
    options = {"t0": "2025-01-06", "likelihood": "least_squares"}
    drift = ec.fit(plant, table, observe, ["m"], starts=1, **options)
    found = filtered(drift.plant, table, observe, draws=8, **options)
    assert found.predicted.to_numpy() == pytest.approx(drift.predicted.to_numpy(), rel=1e-5, nan_ok=True)


PEOPLE = ec.Plant(
    ["S -> E: S*I/100", "E -> I: E/2", "I -> R: 0.3*I"], demographic_noise=True, x0={"S": 95, "E": 2, "I": 3, "R": 0}
)
FEW = pd.DataFrame({"n": [1, 2, 2]}, range(1, 4))


def test_estimated_starts_are_whole_people_who_add_up():
    fit = filtered(PEOPLE, FEW, {"n": ec.Stream("new(E -> I)")}, ["E", "I"], x0={"S": "100 - E - I"}, draws=8)
    assert all(start == round(start) for start in fit.x0.values())
    assert (fit.nowcast().draws.sum(axis=1) == 100).all()
    assert (fit.forecast(1).draws["n"] % 1 == 0).all(axis=None)


def test_the_integral_of_a_rate_is_no_exact_count():
    fit = filtered(PEOPLE, FEW, {"n": ec.Stream("new(E/2)")})
    assert fit.observation.streams["n"].dispersion == np.inf and fit.log_likelihood > -6


def test_a_groups_share_wanders_within_its_bounds_under_a_prior_too():
    plant = ec.Plant(["-> X[0]: 10*p[0]"], params={"p[0]": 0.9}, x0=[0])
    options = {"wander": {"p[0]": stats.uniform(0.9, 0.1)}, "bounds": {"p[0]": (0, 1)}, "draws": 8, "dt": 0.1}
    fit = filtered(plant, daily(n=[10, 12, 13]), {"new(X[0])": "n"}, {"p[0]": stats.beta(9, 1)}, **options)
    assert set(fit.params) == {"p[0]", "p_wander[0]"}
    assert 0.99 < fit.nowcast().paths["p[0]"].max() <= 1


def test_a_filter_that_is_drawn_twice_gives_other_courses():
    plant = ec.Plant(equations={"x": "dW"}, x0={"x": 0})
    today = ec.nowcast(plant, pd.DataFrame({"y": [0.5]}, [1]), {"y": ec.Stream("x", error=3)}, particles=1024)
    assert today.draws["x"].nunique() > 0.95 * today.size
