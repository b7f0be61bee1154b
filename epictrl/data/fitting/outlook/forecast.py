"""`Forecast`: the reports to come."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from epictrl.data.fitting.posterior import Posterior
from epictrl.data.fitting.problem import FitProblem, read_table
from epictrl.data.fitting.selection import wait_for_period
from epictrl.data.fitting.series import Series
from epictrl.data.tables.times import show_time
from epictrl.errors import InputError, unknown_name
from epictrl.model import checks
from epictrl.model.calendar import Moment, is_date, read_date

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes

QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
MAX_REPORTS = 2000
_REPORTS_OF_A_COURSE = 4

Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """`forecast["icu"]` holds that column's quantiles, by date. A running total is forecast by its increments.

    Attributes:
        date: Today: when the last row was known.
        draws: For each column, equally likely courses of its reports, with a row for each date.
    """

    date: Any
    draws: dict[Any, pd.DataFrame]
    _problem: FitProblem = field(kw_only=True)
    """Its series go on, with a blank count for each later report."""

    def quantiles(self, shares: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """A row for each date, and a column for each of the table's columns and each share."""
        shares = [checks.chance(share, "A quantile") for share in np.ravel(shares)]
        parts = {column: draws.quantile(shares, axis=1).T for column, draws in self.draws.items()}
        return pd.concat(parts, axis=1, names=["column", "quantile"], sort=True)

    @property
    def table(self) -> pd.DataFrame:
        """The usual quantiles."""
        return self.quantiles()

    def __getitem__(self, column: Any) -> pd.DataFrame:
        return self._draws_of(column).quantile(QUANTILES, axis=1).T

    def _draws_of(self, column: Any) -> pd.DataFrame:
        if column not in self.draws:
            raise unknown_name(column, list(map(str, self.draws)), "column", "the forecast")
        return self.draws[column]

    @property
    def _series(self) -> dict[Any, Series]:
        return {each.quantity.column: each for each in self._problem.series if each.quantity.column in self.draws}

    @property
    def earlier(self) -> dict[Any, pd.Series]:
        """For each column, the counts that were fitted."""
        labels = self._problem.timeline.labels
        return {
            name: pd.Series(each.comparable_counts, labels(each.rows)).dropna() for name, each in self._series.items()
        }

    def outcome(self, later: Table) -> dict[Any, pd.Series]:
        """For each column that the table has, what was reported on the dates of the forecast. A blank is NaN."""
        table, timeline, found = read_table(later), self._problem.timeline, {}
        if isinstance(table.index, pd.DatetimeIndex) != isinstance(self.date, pd.Timestamp):
            raise InputError(
                "One of the later table and the fitted one has dates, and the other has not. Index them alike."
            )
        for column, series in self._series.items():
            if column in table:
                given = pd.Series(table[column].to_numpy(float, na_value=np.nan), timeline.times(table.index))
                counts = given.reindex(series.rows, method="nearest", tolerance=1e-4 * series.interval)
                counts = counts.diff() if series.quantity.kind == "cumulative" else counts
                dates = self.draws[column].index
                found[column] = pd.Series(counts.to_numpy()[-len(dates) :], dates)
        return found

    def interval(self, column: Any, level: float = 0.9) -> pd.DataFrame:
        """One column's `low`, `median` and `high`, by date."""
        tail = (1 - checks.chance(level, "level")) / 2
        found = self._draws_of(column).quantile([tail, 0.5, 1 - tail], axis=1).T
        return found.set_axis(["low", "median", "high"], axis=1)

    def plot(
        self,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        level: float = 0.9,
        later: Table | None = None,
        log: bool = False,
    ) -> list[Axes]:
        """A panel for each column: its counts so far, and the bands of those to come.

        `later` is a table of what was then reported, to set against them.
        """
        from epictrl.plotting.forecast_plots import Fan, plot_fans

        fans, earlier = [], self.earlier
        outcome = {} if later is None else self.outcome(later)
        for column, series in self._series.items():
            draws = self.draws[column]
            fans.append(
                Fan(series.quantity.heading, draws.index, draws.to_numpy().T, earlier[column], outcome.get(column))
            )
        return plot_fans(fans, self.date, checks.chance(level, "level"), ax, log=log)

    def __repr__(self) -> str:
        table = pd.concat({column: self.interval(column) for column in self.draws}, axis=1, sort=True)
        text = table.to_string(float_format="{:.6g}".format, na_rep="", max_rows=60)
        return f"Forecast from {show_time(self.date)}, with 90% intervals\n{text}"


def forecast_of(posterior: Posterior, horizon: Moment) -> Forecast:
    problem = posterior.problem
    until = _end_of(horizon, problem)
    extended, due = zip(*(_extended(series, problem, until) for series in problem.series), strict=True)
    if not any(mask.any() for mask in due):
        raise InputError(f"No report is due within {until - problem.today:g} of the last row. Look further ahead.")
    _, courses = posterior.courses(extended, np.empty(0))
    means = [each[:, mask] for each, mask in zip(courses.means, due, strict=True)]
    reports, labels = posterior.reports(extended, means, _REPORTS_OF_A_COURSE), problem.timeline.labels
    draws = {
        series.quantity.column: pd.DataFrame(counts.T, labels(series.rows[mask]))
        for series, mask, counts in zip(extended, due, reports, strict=True)
        if mask.any()
    }
    return Forecast(labels(np.array([problem.today]))[0], draws, _problem=replace(problem, series=extended))


def _end_of(horizon: Moment, problem: FitProblem) -> float:
    if not is_date(horizon):
        ahead, timeline = checks.positive(horizon, "The horizon"), problem.timeline
        if timeline.in_months(1) >= 1 and timeline.in_months(ahead) <= MAX_REPORTS:  # months differ in length
            return float(timeline.following(np.array([problem.today]), ahead, 1)[0])
        return problem.today + ahead
    if not isinstance(problem.timeline.origin, pd.Timestamp):
        raise InputError(
            "The horizon is a date, but the table has none. Say how far to look ahead, as in forecast(28)."
        )
    until = float(problem.timeline.times(pd.DatetimeIndex([read_date(horizon, "The horizon")]))[0])
    if until <= problem.today:
        raise InputError(f"The horizon {horizon} is not after the table's last row. Give a later date.")
    return until


def _extended(series: Series, problem: FitProblem, until: float) -> tuple[Series, np.ndarray]:
    """With a blank count for each later report up to `until`; and which of its counts are due after today."""
    last, slack = series.rows[-1], 1e-6 * series.interval
    if (until - last) / series.interval > MAX_REPORTS:
        raise InputError(f"The forecast would pass the limit of {MAX_REPORTS:,} reports a column. Look less far ahead.")
    # More than enough, however short the months are.
    count = math.ceil(1.2 * (until - last) / series.interval) + 2
    rows = problem.timeline.following(series.rows, series.interval, count)
    if series.periods:
        rows, ends = rows[:-1], rows[1:]
        begins, known = rows, ends + wait_for_period(problem.series)
    else:
        ends, known = rows - (last - series.ends[-1]), rows
        begins = np.append(series.ends[-1], ends[:-1])
    if series.quantity.kind == "prevalence":
        begins = ends = rows if series.periods else ends
    kept = known <= until + slack
    extended = replace(
        series,
        begins=np.append(series.begins, begins[kept]),
        ends=np.append(series.ends, ends[kept]),
        rows=np.append(series.rows, rows[kept]),
        counts=np.append(series.counts, np.full(kept.sum(), np.nan)),
    )
    return extended, np.append(np.zeros(len(series.rows), bool), known[kept] > problem.today + slack)
