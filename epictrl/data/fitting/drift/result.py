"""`DriftFit`: the greatest likelihood, as a `Fit`."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epictrl.data.fitting.doubts import doubts_about_counts, doubts_about_law
from epictrl.data.fitting.drift import sampling
from epictrl.data.fitting.drift.doubts import doubts_about_fit
from epictrl.data.fitting.drift.exploration import Summit, explore
from epictrl.data.fitting.drift.maximum import Search
from epictrl.data.fitting.drift.prediction import Predictor
from epictrl.data.fitting.posterior import (
    FILTERS,
    Posterior,
    can_start,
    is_random,
    stepping_for,
    trials_at,
    with_estimated_names,
)
from epictrl.data.fitting.problem import FitProblem
from epictrl.data.fitting.result import Fit, fitted_plant
from epictrl.data.fitting.series import Series
from epictrl.data.fitting.unknowns import Unknowns
from epictrl.data.tables.times import show_time
from epictrl.errors import InputError, warn
from epictrl.loop.law import Array
from epictrl.model import Plant
from epictrl.model.evaluation import symbols_in
from epictrl.simulation.layout import LANES

if TYPE_CHECKING:
    from epictrl.plotting.fit_plots import Curve

_CURVE_POINTS = 200
_FEWEST_EFFECTIVE = 30
_PARTICLES = 1024


def fit_drift(problem: FitProblem, given: Plant, likelihood: str, starts: int, seed: int, level: float) -> DriftFit:
    """The problem's plant is the `given` one without its noise."""
    if not problem.unknowns.names:
        raise InputError("estimate is empty. Give each value to estimate a first guess, as in {'beta': 1.0}.")
    for each in problem.series:
        if each.quantity.observed.is_plain and each.quantity.likelihood.counts_only and (each.counts < 0).any():
            day = show_time(problem.timeline.labels(each.rows[each.counts < 0])[0])
            raise InputError(
                f"The column {each.quantity.column!r} is negative on {day}. "
                "Make that value NaN, fit the cumulative count, or use likelihood='least_squares'."
            )
    problem = problem.without_impossible()
    if (count := sum(len(each.counts) for each in problem.series)) <= (size := len(problem.unknowns.names)):
        raise InputError(f"{count} count(s) cannot determine {size} value(s). Fit a longer range.")
    summit = explore(Search(Predictor(problem)), starts, seed, level)
    notes = (*problem.notes, *doubts_about_counts(problem), *doubts_about_law(problem), *doubts_about_fit(summit))
    fitted = fitted_plant(given, problem.unknowns, summit.best.point)
    return DriftFit(fitted, likelihood, level, notes, _problem=problem, _given=given, _spread=summit, _seed=seed)


@dataclass(frozen=True, eq=False, repr=False)
class DriftFit(Fit):
    """Its intervals are confidence intervals. One that the counts do not determine spans its bounds."""

    _spread: Summit = field(kw_only=True)
    _seed: int = field(kw_only=True)

    @property
    def _unknowns(self) -> Unknowns:
        return self._problem.unknowns

    @property
    def params(self) -> dict[str, float]:
        return dict(zip(self._unknowns.names, self._unknowns.values(self._spread.best.point).tolist(), strict=True))

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        low, high = self._unknowns.values(self._spread.ends)
        return dict(zip(self.params, zip(low.tolist(), high.tolist(), strict=True), strict=True))

    @property
    def profiled(self) -> tuple[str, ...]:
        return tuple(self._unknowns.names[k] for k in sorted(self._spread.profiled))

    @property
    def correlation(self) -> pd.DataFrame:
        return pd.DataFrame(self._spread.normal.correlation, index=list(self.params), columns=list(self.params))

    @property
    def dispersion(self) -> dict[Any, float]:
        columns = (series.quantity.column for series in self._problem.series)
        return dict(zip(columns, self._spread.best.dispersions, strict=True))

    @property
    def log_likelihood(self) -> float:
        return self._spread.best.log_likelihood

    @property
    def predicted(self) -> pd.DataFrame:
        return self._problem.by_time(self._spread.best.means)

    def _settings(self, normals: Array) -> dict[str, Array]:
        # A reporting fraction is no part of the plant: it needs no draw.
        needed = {*self.uncertain_names, *(each.name for each in symbols_in(self._unknowns.start.values()))}
        return self._unknowns.settings(self._draw(normals, np.isin(self._unknowns.names, list(needed))))

    def _draw(self, normals: Array, wanted: np.ndarray) -> Array:
        unknowns, unlimited = self._unknowns, np.isinf(self._spread.ends).sum(axis=0) == 2
        if (wanted & unlimited & np.isinf(unknowns.box).any(axis=0)).any():
            raise InputError(
                f"The counts do not determine {unknowns.listed(unlimited)}, so the fit cannot be drawn from. "
                "Fix one, or bound each on both sides, and fit again."
            )
        if not wanted.any() or self._sample is None:
            return self._spread.normal.draw(normals, wanted.tolist())
        if self._sample.effective < _FEWEST_EFFECTIVE:
            warn(
                "The likelihood is so far from normal that draws from the fit, though each agrees with the counts, "
                "may miss part of what is plausible. Fix or bound the values that are least determined."
            )
        return self._sample.draw(normals[:, 0])

    @functools.cached_property
    def _sample(self) -> sampling.Sample | None:
        """None where the normal law serves."""
        return None if sampling.is_normal(self._spread) else sampling.sample(self._spread)

    def _posterior(self) -> Posterior:
        """Each draw is filtered under the plant's noise, which played no part in the estimates."""
        if any("in streaks" in note for note in self.warnings):
            warn(
                "The fit's residuals run in streaks, so what it says of today and of the future is overconfident. "
                "Fit with method='filter', and let the transmission rate wander."
            )
        problem = replace(self._problem, plant=self._given, series=[each.apart() for each in self._problem.series])
        problem, random, size = with_estimated_names(problem), np.random.default_rng(self._seed), len(self.params)
        values = self._unknowns.values(self._draw(random.standard_normal((FILTERS, size)), np.ones(size, bool)))
        dispersions = np.tile(self._spread.best.dispersions, (FILTERS, 1))
        trials = trials_at(problem, values, dispersions, random.integers(2**62, size=FILTERS))
        stepping = stepping_for(problem, np.array(list(self.params.values())), None, None, accurate=True)
        particles = _PARTICLES if is_random(problem) else LANES
        return Posterior(problem, stepping, trials.part(can_start(problem, trials)), particles)

    def _curves(self) -> list[Curve]:
        from epictrl.plotting.fit_plots import Curve

        best, labels, curves = self._spread.best, self._problem.timeline.labels, []
        dense = [each if each.quantity.weekdays else _between_rows(each) for each in self._problem.series]
        means = Predictor(replace(self._problem, series=dense))(best.point[None])
        for series, fine, [mean], dispersion in zip(self._problem.series, dense, means, best.dispersions, strict=True):
            quantity, counts = series.quantity, series.comparable_counts
            mean = quantity.likelihood.possible_mean(mean)
            law, observed = quantity.likelihood.distribution(mean, dispersion), pd.Series(counts, labels(series.rows))
            curves.append(
                Curve(quantity.heading, quantity.text, observed, labels(fine.rows), mean, *law.interval(self.level))
            )
        return curves

    def _lines(self) -> list[str]:
        names = dict.fromkeys(series.quantity.likelihood.name.replace("_", " ") for series in self._problem.series)
        lines = [
            self._headline(" and ".join(names)),
            self.table.to_string(float_format="{:.5g}".format),
            f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}",
        ]
        return lines + ([f"Intervals by profile likelihood: {', '.join(self.profiled)}"] if self.profiled else [])


def _between_rows(series: Series) -> Series:
    """The series at many more times, for a smooth curve. A running total's increments are over the usual interval."""
    rows = np.union1d(np.linspace(series.rows[0], series.rows[-1], _CURVE_POINTS), series.rows)
    begins, ends = (np.interp(rows, series.rows, times) for times in (series.begins, series.ends))
    if series.quantity.kind == "cumulative":
        ends = np.maximum(ends, series.interval)
        begins = ends - series.interval
    return replace(series, begins=begins, ends=ends, rows=rows)
