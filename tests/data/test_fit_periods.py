"""A row that names a week or a month counts its own days."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epictrl as ec

pytestmark = pytest.mark.filterwarnings("error::epictrl.errors.EpictrlWarning")

SIR = ec.Plant(["S -> I: beta*S*I/1e5", "I -> R: gamma*I"], params={"beta": 1, "gamma": 0.5}, x0=[99_990, 10, 0])
STEADY = ec.Plant(["-> X: rate"], params={"rate": 1}, x0=[0])
TRUTH = {"beta": 0.45, "gamma": 0.15}
MONDAYS = pd.date_range("2021-03-08", periods=10, freq="7D")
MONTHS = pd.period_range("2021-01", periods=6, freq="M")


def infected_by(days):
    def rates(_, x):
        return [-0.45 * x[0] * x[1] / 1e5, 0.45 * x[0] * x[1] / 1e5 - 0.15 * x[1]]

    return 99_990 - solve_ivp(rates, (0, days[-1]), [99_990, 10], "DOP853", days, rtol=1e-12, atol=1e-9).y[0]


def fit(table, observe="new(I)", plant=SIR, **options):
    guess = {"beta": 0.5, "gamma": 0.2} if plant is SIR else ["rate"]
    return ec.fit(plant, table, {observe: "n"}, guess, likelihood="least_squares", starts=1, **options)


@pytest.fixture
def weeks(tmp_path):
    counts = np.diff(infected_by(7 * np.arange(11)))
    (tmp_path / "w.csv").write_text("week,n\n" + "\n".join(f"2021-W{10 + k},{n:.6f}" for k, n in enumerate(counts)))
    return ec.read_cases(tmp_path / "w.csv")


@pytest.mark.parametrize("t0", ["2021-03-08", "2021-W10", None])
def test_named_weeks(weeks, t0):
    for table in (weeks, weeks.drop(MONDAYS[4]), pd.DataFrame(weeks["n"].to_numpy(), MONDAYS.to_period("W"), ["n"])):
        found = fit(table, t0=t0)
        assert found.params == pytest.approx(TRUTH, rel=1e-5)
        assert found.t0 == found.observed.index[0] == MONDAYS[0]


def test_a_weekly_running_total_is_that_at_the_end_of_its_week(weeks):
    assert fit(weeks.cumsum(), "cumulative(I)").params == pytest.approx(TRUTH, rel=1e-5)


def test_february_has_28_days(tmp_path):
    (tmp_path / "m.csv").write_text("month,n\n" + "\n".join(f"{each},{100 * each.days_in_month}" for each in MONTHS))
    for table in (ec.read_cases(tmp_path / "m.csv"), pd.Series(100 * MONTHS.days_in_month, MONTHS, name="n")):
        found = fit(table, "new(X)", STEADY)
        assert found.params["rate"] == pytest.approx(100)
        assert found.predicted.loc["2021-02-01", "n"] == pytest.approx(2800)
    [panel] = found.plot()
    assert panel.lines[1].get_ydata().min() == pytest.approx(2800)


def test_a_named_week_or_month_ends_a_range_with_its_last_day():
    daily = pd.DataFrame({"n": 100.0}, pd.date_range("2021-01-01", periods=90))
    for end, last in [("2021-02", "2021-02-28"), ("2021-W05", "2021-02-07"), (MONTHS[1], "2021-02-28")]:
        assert fit(daily, "new(X)", STEADY, end=end).observed.index[-1] == pd.Timestamp(last)


def test_a_stated_interval_is_kept_for_rolling_sums():
    totals = infected_by(np.arange(50))
    table = pd.DataFrame({"n": totals[7:] - totals[:-7]}, np.arange(7, 50))
    assert fit(table, interval=7).params == pytest.approx(TRUTH, rel=1e-5)


def test_dates_that_may_not_mean_what_they_seem(weeks):
    with pytest.warns(ec.EpictrlWarning, match="period='month'"):
        fit(pd.DataFrame({"n": [3100.0, 3100, 2800, 3100]}, MONTHS[:4].to_timestamp()), "new(X)", STEADY)
    with pytest.warns(ec.EpictrlWarning, match="each is taken to count one week"):
        fit(weeks[::2])
    with pytest.raises(ec.InputError, match="not the first days of weeks"):
        fit(weeks.set_axis(pd.date_range("2021-03-01", periods=10, freq="MS")))
    with pytest.raises(ec.InputError, match="could be a week or a month"):
        fit(weeks, start="2021-11")
    with pytest.raises(ec.InputError, match="do not begin on Mondays"):
        fit(weeks.set_axis(MONDAYS - pd.Timedelta(days=1)), start="2021-W11")
