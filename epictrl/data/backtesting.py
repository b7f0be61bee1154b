"""`backtest`: fit as if it were a past day, and score the forecast against what was then reported."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epictrl.data.fitting.entry import fit
from epictrl.data.fitting.outlook.forecast import Forecast
from epictrl.data.fitting.problem import read_table
from epictrl.data.fitting.progress import Progress, telling
from epictrl.data.fitting.result import Fit
from epictrl.data.fitting.timeline import moments
from epictrl.data.tables.times import show_time
from epictrl.errors import EpictrlWarning, InputError, shorten, warn
from epictrl.loop.law import Array
from epictrl.loop.observation import Observation
from epictrl.model import Plant, checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_ORIGINS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Attributes:
    table: A row for each count that was forecast: its `origin`, `column`, `date` and number of reports `ahead`; the
        `count`; the forecast's `low`, `median` and `high`; whether they `held` it; and the interval's `score`, which
        is its width plus 2/(1 - level) times any miss. `baseline_score` is that of carrying the last count forward,
        with bands from the changes over as long a time until then.
    level: The intervals' nominal coverage.
    fits, forecasts: By origin.
    """

    table: pd.DataFrame
    level: float
    fits: dict[Any, Fit]
    forecasts: dict[Any, Forecast]

    @property
    def summary(self) -> pd.DataFrame:
        """By column: the number of counts, the share that was held, and the mean scores. Less is better."""
        return self.table.groupby("column", sort=False).agg(
            counts=("held", "size"),
            coverage=("held", "mean"),
            score=("score", "mean"),
            baseline_score=("baseline_score", "mean"),
        )

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None, *, log: bool = False) -> "list[Axes]":
        """A panel for each column: the counts, and each origin's forecast."""
        from epictrl.plotting.forecast_plots import plot_backtest

        return plot_backtest(self.table, self.level, ax, log=log)

    def __repr__(self) -> str:
        text = self.summary.to_string(float_format="{:.4g}".format, formatters={"coverage": "{:.0%}".format})
        return f"Back-test of {self.level * 100:g}% intervals from {len(self.fits)} origin(s)\n{text}"


def backtest(
    plant: Plant,
    table: pd.DataFrame | str | os.PathLike[str],
    observe: Mapping[Any, Any] | Observation,
    estimate: Mapping[str, Any] | Sequence[str],
    origins: Sequence[Any],
    horizon: float = 14,
    *,
    level: float = 0.9,
    progress: Progress | bool | None = None,
    **options: Any,
) -> Backtest:
    """Fit the rows up to each origin, forecast, and compare with the rows after it.

    Args:
        plant, table, observe, estimate: As for `fit`.
        origins: The last dates or times to fit.
        horizon: How far to forecast from each.
        level: The coverage of the intervals to score.
        progress: As for `fit`.
        **options: Further arguments of `fit`. The default method is "filter".
    """
    table, level = read_table(table), checks.chance(level, "level")
    checks.positive(horizon, "horizon")
    if "end" in options:
        raise InputError("Each origin is the end of a fit, so leave end out.")
    if isinstance(origins, str) or not hasattr(origins, "__len__") or not 0 < len(origins) <= MAX_ORIGINS:
        raise InputError(f"origins must be a list of 1 to {MAX_ORIGINS} dates or times, not {shorten(origins)}.")
    ends = sorted({moments(origin, table, "An origin")[1] for origin in origins})
    if ends[-1] >= table.index[-1]:
        raise InputError(f"No row comes after the origin {show_time(ends[-1])}, so it cannot be scored. Leave it out.")

    options.setdefault("method", "filter")
    fits, forecasts = {}, {}
    with telling(progress, "back-testing") as tell, warnings.catch_warnings():
        warnings.simplefilter("ignore", EpictrlWarning)
        for number, origin in enumerate(ends):
            options["progress"] = lambda share, done=number: tell((done + share) / len(ends))
            fits[origin] = fit(plant, table, observe, estimate, end=origin, **options)
            forecasts[origin] = fits[origin].forecast(horizon)
    scores = pd.concat(
        [
            _scored(origin, column, forecast, counts, level)
            for origin, forecast in forecasts.items()
            for column, counts in forecast.outcome(table).items()
        ],
        ignore_index=True,
    )
    if scores.empty:
        raise InputError("The table has no count on any date that was forecast. Look further ahead, or from earlier.")
    if doubted := [origin for origin, found in fits.items() if found.warnings]:
        warn(
            f"{len(doubted)} of {len(fits)} fits have warnings, which .fits holds. From {show_time(doubted[0])}: "
            f"{fits[doubted[0]].warnings[0]}"
        )
    return Backtest(scores, level, fits, forecasts)


def _scored(origin: Any, column: Any, forecast: Forecast, counts: pd.Series, level: float) -> pd.DataFrame:
    bands, values = forecast.interval(column, level), counts.to_numpy()
    low, high = bands["low"].to_numpy(), bands["high"].to_numpy()
    found = {
        "origin": origin,
        "column": [column] * len(values),
        "date": bands.index,
        "ahead": np.arange(1, len(values) + 1),
        "count": values,
        "low": low,
        "median": bands["median"].to_numpy(),
        "high": high,
        "held": (low <= values) & (values <= high),
        "score": interval_score(low, high, values, level),
        "baseline_score": interval_score(
            *_carried_forward(forecast.earlier[column], bands.index, level), values, level
        ),
    }
    return pd.DataFrame(found)[~np.isnan(values)]


def _carried_forward(earlier: pd.Series, dates: pd.Index, level: float) -> tuple[Array, Array]:
    """Bands about the last count, which hold that share of the earlier changes over as long a time."""
    counts, reach = earlier.to_numpy(), np.zeros(len(dates))
    if len(counts) > 1:
        usual_gap = earlier.index.to_series().diff().median()
        lags = np.rint(np.asarray((dates - earlier.index[-1]) / usual_gap)).clip(1, len(counts) - 1).astype(int)
        reach = np.array([np.quantile(np.abs(counts[lag:] - counts[:-lag]), level) for lag in lags])
    floor = 0 if counts.min() >= 0 else -np.inf
    return np.maximum(counts[-1] - reach, floor), counts[-1] + reach


def interval_score(low: Array, high: Array, counts: Array, level: float) -> Array:
    """Gneiting and Raftery's (2007): honest quantiles have the least expected score."""
    return high - low + 2 / (1 - level) * (np.maximum(low - counts, 0) + np.maximum(counts - high, 0))
