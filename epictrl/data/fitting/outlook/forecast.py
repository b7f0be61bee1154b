"""`Forecast`: the reports to come."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epictrl.data.fitting.posterior import Posterior
from epictrl.data.fitting.problem import Problem
from epictrl.data.fitting.series import Series
from epictrl.data.tables.times import show_time
from epictrl.errors import InputError, unknown_name
from epictrl.loop.law import Array
from epictrl.model import checks
from epictrl.model.calendar import Moment, is_date, read_date

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes

QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
MAX_REPORTS = 2000
_REPORTS_OF_A_COURSE = 4


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """`forecast["icu"]` holds that column's quantiles, by date. A running total is forecast by its increments.

    Attributes:
        date: Today: when the last row was known.
        draws: For each column, equally likely courses of its reports, with a row for each date.
    """

    date: Any
    draws: dict[Any, pd.DataFrame]
    _problem: Problem = field(kw_only=True)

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
        if column not in self.draws:
            raise unknown_name(column, list(map(str, self.draws)), "column", "the forecast")
        return self.draws[column].quantile(QUANTILES, axis=1).T

    def interval(self, column: Any, level: float = 0.9) -> pd.DataFrame:
        """One column's `low`, `median` and `high`, by date."""
        tail = (1 - checks.chance(level, "level")) / 2
        found = self.draws[column].quantile([tail, 0.5, 1 - tail], axis=1).T if column in self.draws else self[column]
        return found.set_axis(["low", "median", "high"], axis=1)

    def plot(
        self,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        level: float = 0.9,
        later: pd.DataFrame | None = None,
        log: bool = False,
    ) -> list[Axes]:
        """A panel for each column: its counts so far, and the bands of those to come.

        `later` is a table of what was then reported, to set against them.
        """
        from epictrl.plotting.forecast_plots import Fan, plot_fans

        fans = []
        for series in self._problem.series:
            quantity = series.quantity
            if (draws := self.draws.get(quantity.column)) is None:
                continue
            counts = pd.Series(series.counts, self._problem.timeline.labels(series.rows))
            came = None if later is None or quantity.column not in later else later[quantity.column]
            came = came.diff() if came is not None and quantity.kind == "cumulative" else came
            came = None if came is None else came.reindex(draws.index)
            fans.append(Fan(quantity.heading, draws.index, draws.to_numpy().T, counts, came))
        return plot_fans(fans, self.date, checks.chance(level, "level"), ax, log=log)

    def __repr__(self) -> str:
        table = pd.concat({column: self.interval(column) for column in self.draws}, axis=1, sort=True)
        text = table.to_string(float_format="{:.6g}".format, na_rep="", max_rows=60)
        return f"Forecast from {show_time(self.date)}, with 90% intervals\n{text}"


def forecast_of(posterior: Posterior, horizon: Moment) -> Forecast:
    problem = posterior.problem
    until = _end_of(horizon, problem)
    extended = [_extended(series, problem, until) for series in problem.series]
    coming = [np.isnan(series.counts) for series in extended]
    if not any(each.any() for each in coming):
        raise InputError(f"No report is due within {until - problem.today:g} of the last row. Look further ahead.")
    means = [
        each[:, mask] for each, mask in zip(posterior.courses(extended, np.empty(0))[1].means, coming, strict=True)
    ]
    reports, labels = posterior.reports(extended, means, _REPORTS_OF_A_COURSE), problem.timeline.labels
    draws = {
        series.quantity.column: pd.DataFrame(counts.T, labels(series.rows[mask]))
        for series, mask, counts in zip(extended, coming, reports, strict=True)
        if mask.any()
    }
    return Forecast(labels(np.array([problem.today]))[0], draws, _problem=problem)


def _end_of(horizon: Moment, problem: Problem) -> float:
    if not is_date(horizon):
        return problem.today + checks.positive(horizon, "The horizon")
    if not isinstance(problem.timeline.origin, pd.Timestamp):
        raise InputError(
            "The horizon is a date, but the table has none. Say how far to look ahead, as in forecast(28)."
        )
    until = float(problem.timeline.times(pd.DatetimeIndex([read_date(horizon, "The horizon")]))[0])
    if until <= problem.today:
        raise InputError(f"The horizon {horizon} is not after the table's last row. Give a later date.")
    return until


def _extended(series: Series, problem: Problem, until: float) -> Series:
    """With a blank count for each report that is due after today, up to `until`."""
    last, slack = series.rows[-1], 1e-9 * series.interval
    if (count := math.ceil(1.2 * (until - last) / series.interval) + 2) > 1.2 * MAX_REPORTS:
        raise InputError(f"The forecast would pass the limit of {MAX_REPORTS:,} reports a column. Look less far ahead.")
    rows: Array = problem.timeline.following(last, series.interval, count)
    if series.periods:
        rows, ends, known = rows[:-1], rows[1:], rows[1:] + series.quantity.observed.stream.delay
        begins, ends = rows, rows if series.quantity.kind == "prevalence" else ends
    else:
        ends, known = rows - (last - series.ends[-1]), rows
        begins = ends if series.quantity.kind == "prevalence" else np.append(series.ends[-1], ends[:-1])
    due = (known > problem.today + slack) & (known <= until + slack)
    new = {"begins": begins, "ends": ends, "rows": rows, "counts": np.full(len(rows), np.nan)}
    return replace(series, **{name: np.append(getattr(series, name), each[due]) for name, each in new.items()})  # type: ignore[arg-type]
