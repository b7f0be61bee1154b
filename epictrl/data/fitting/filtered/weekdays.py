"""The weekday's effect on daily counts, by their ratio to the mean of the week about them."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from epictrl.data.fitting.problem import FitProblem
from epictrl.data.fitting.series import Series

_CHANCE = 1e-3
_FEWEST_OF_EACH_DAY = 2
_LEAST_FACTOR = 0.01


def with_weekdays(problem: FitProblem) -> FitProblem:
    """A pattern is taken where the counts show one, unless their stream has an error or a pattern of its own."""
    return replace(problem, series=[_with_pattern(series, problem) for series in problem.series])


def _with_pattern(series: Series, problem: FitProblem) -> Series:
    quantity, unit = series.quantity, problem.timeline.unit
    is_daily = series.interval == 1 and unit in (1.0, pd.Timedelta(days=1)) and quantity.kind != "prevalence"
    is_open = quantity.weekdays is None and (quantity.observed.is_plain or quantity.likelihood.fixed is None)
    if not (is_daily and is_open) or (series.counts < 0).any():
        return series
    single = series.part(np.isclose(series.ends - series.begins, 1))
    days = np.round(single.rows - series.rows[0]).astype(int)
    counts = pd.Series(single.counts, days).reindex(range(days.max(initial=0) + 1))
    ratios = (counts / counts.rolling(7, center=True).mean()).to_numpy()[days]
    weekdays = problem.timeline.weekdays(single.rows, problem.plant)
    groups = [ratios[(weekdays == day) & np.isfinite(ratios)] for day in range(7)]
    if min(map(len, groups)) < _FEWEST_OF_EACH_DAY or not stats.f_oneway(*groups).pvalue < _CHANCE:
        return series
    # A factor of 0 would make any count impossible, so it is only for a day that has never had one.
    floors = [_LEAST_FACTOR * single.counts[weekdays == day].any() for day in range(7)]
    factors = np.maximum([np.mean(group) for group in groups], floors)
    return replace(series, quantity=replace(quantity, weekdays=tuple((factors / factors.mean()).tolist())))
