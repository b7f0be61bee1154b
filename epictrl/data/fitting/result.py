"""`Fit`: the estimates, how far to trust them, and the plant that they make."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epictrl.data.fitting import sampling
from epictrl.data.fitting.exploration import Summit
from epictrl.data.fitting.likelihoods import LIKELIHOODS, SMALLEST_MEAN
from epictrl.data.fitting.maximum import Optimum
from epictrl.data.fitting.prediction import Predictor
from epictrl.data.fitting.series import Series
from epictrl.data.fitting.timeline import Timeline
from epictrl.data.fitting.unknowns import Unknowns
from epictrl.data.tables.times import show_time
from epictrl.errors import InputError, warn
from epictrl.loop.law import Array
from epictrl.model import Plant
from epictrl.model.evaluation import symbols_in

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes

_CURVE_POINTS = 200
_FEWEST_EFFECTIVE = 30


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` found. Pass it to `simulate` as `uncertain=` to draw the estimates jointly for each path.

    Attributes:
        plant: The plant with the fitted parameters, its noise as it was, and the fitted start as its default.
        likelihood: The likelihood's name.
        level: The intervals' coverage.
        warnings: The doubts that `fit` warned of.
    """

    plant: Plant
    likelihood: str
    level: float
    warnings: tuple[str, ...]
    _predictor: Predictor = field(kw_only=True)
    _optimum: Optimum = field(kw_only=True)
    _spread: Summit = field(kw_only=True)
    _timeline: Timeline = field(kw_only=True)
    _given: Plant | None = field(default=None, kw_only=True)

    @property
    def _unknowns(self) -> Unknowns:
        return self._predictor.unknowns

    @property
    def params(self) -> dict[str, float]:
        """Every estimate by name: parameters, starting states and reporting fractions alike."""
        unknowns = self._unknowns
        return dict(zip(unknowns.names, unknowns.values(self._optimum.point).tolist(), strict=True))

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """Each estimate's confidence interval. One that the counts do not determine spans its bounds."""
        low, high = self._unknowns.values(self._spread.ends)
        return dict(zip(self.params, zip(low.tolist(), high.tolist(), strict=True), strict=True))

    @property
    def profiled(self) -> tuple[str, ...]:
        """The estimates whose intervals follow the profile likelihood, since it is far from quadratic."""
        return tuple(self._unknowns.names[k] for k in sorted(self._spread.profiled))

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The intervals of the plant's parameters alone, as `certify(uncertain=...)` takes them."""
        return {name: ends for name, ends in self.intervals.items() if name in self.plant.params}

    @property
    def table(self) -> pd.DataFrame:
        rows = {name: (value, *self.intervals[name]) for name, value in self.params.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "low", "high"])

    @property
    def correlation(self) -> pd.DataFrame:
        """Between the estimates, on the logarithmic scale for positive ones."""
        return pd.DataFrame(self._spread.normal.correlation, index=list(self.params), columns=list(self.params))

    @property
    def x0(self) -> dict[str, float]:
        return self._unknowns.start_at(self._optimum.point)

    @property
    def t0(self) -> Any:
        """The date or time, on the table's index, of the plant's t = 0."""
        return self._timeline.origin

    @property
    def dispersion(self) -> dict[Any, float]:
        """By column: the negative binomial's k, or the variance for least squares. Poisson counts have k = inf."""
        columns = (series.quantity.column for series in self._predictor.series)
        return dict(zip(columns, self._optimum.dispersions, strict=True))

    @property
    def log_likelihood(self) -> float:
        return self._optimum.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion, for comparing plants on the same counts under the same likelihood: less is better."""
        return 2 * (len(self.params) + int(np.isfinite(self._optimum.dispersions).sum()) - self.log_likelihood)

    @property
    def observed(self) -> pd.DataFrame:
        """The counts that were fitted. A cumulative column appears as its increments."""
        return self._by_time([series.counts for series in self._predictor.series])

    @property
    def predicted(self) -> pd.DataFrame:
        """The fitted mean of each count in `observed`."""
        return self._by_time(self._optimum.means)

    def _by_time(self, values: Sequence[Array]) -> pd.DataFrame:
        columns = {
            series.quantity.column: pd.Series(each, index=self._timeline.labels(series.rows))
            for series, each in zip(self._predictor.series, values, strict=True)
        }
        return pd.DataFrame(columns).sort_index()

    @property
    def uncertain_names(self) -> tuple[str, ...]:
        """The parameters and starting states that `from_normals` sets."""
        return (*self.box, *self._unknowns.varying_states)

    def overruled_by(self, plant: Plant) -> list[str]:
        """The names not to draw on `plant`: those that were set, since the fit, to other values than the estimates.

        A start is held whole or not at all, since its entries must add up to the population.
        """
        fitted = self.plant.params | self.x0
        changed = [name for name, value in plant.stated(since=self._given).items() if value != fitted.get(name, value)]
        return changed if set(changed).isdisjoint(plant.states) else [*changed, *plant.states]

    def from_normals(self, normals: Array) -> dict[str, Array]:
        """Joint draws, one for each row of independent standard normals (draws, len(uncertain_names))."""
        unknowns, names = self._unknowns, self.uncertain_names
        normals = np.asarray(normals, dtype=float)
        if normals.ndim != 2 or normals.shape[1] != len(names):
            raise InputError(f"normals must have the shape (draws, {len(names)}), not {normals.shape}.")
        # A reporting fraction is no part of the plant: it needs no draw.
        needed = {*names, *(each.name for each in symbols_in(unknowns.start.values()))}
        settings = unknowns.settings(self._draw(normals, np.isin(unknowns.names, list(needed))))
        for state in set(unknowns.varying_states).intersection(self.plant.compartments):
            settings[state] = np.maximum(settings[state], 0)
        return {name: settings[name] for name in names}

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

    def plot(self, ax: Axes | Sequence[Axes] | None = None, *, log: bool = False) -> list[Axes]:
        """A panel for each column: the counts, the fitted mean, and the band in which counts should fall."""
        from epictrl.plotting.fit_plots import Curve, plot_fit

        likelihood, curves = LIKELIHOODS[self.likelihood], []
        dense = [_between_rows(series) for series in self._predictor.series]
        means = replace(self._predictor, series=dense)(self._optimum.point[None])
        for series, fine, [mean], dispersion in zip(
            self._predictor.series, dense, means, self._optimum.dispersions, strict=True
        ):
            quantity, counts = series.quantity, series.counts
            if quantity.kind == "cumulative":
                counts = counts * series.interval / (series.ends - series.begins)
            mean = np.maximum(mean, SMALLEST_MEAN) if likelihood.counts_only else mean
            curves.append(
                Curve(
                    column=f"{quantity.column}{', increments' if quantity.kind == 'cumulative' else ''}",
                    expression=quantity.text,
                    counts=pd.Series(counts, index=self._timeline.labels(series.rows)),
                    times=self._timeline.labels(fine.rows),
                    mean=mean,
                    low=likelihood.quantile((1 - self.level) / 2, mean, dispersion),
                    high=likelihood.quantile((1 + self.level) / 2, mean, dispersion),
                )
            )
        return plot_fit(curves, self.level, ax, log=log)

    def to_dict(self) -> dict[str, Any]:
        """A summary in types that JSON holds; an infinite value is None."""

        def number(value: float) -> float | None:
            return float(value) if np.isfinite(value) else None

        return {
            "likelihood": self.likelihood,
            "level": self.level,
            "t0": show_time(self.t0),
            "params": self.params,
            "intervals": {name: list(map(number, ends)) for name, ends in self.intervals.items()},
            "correlation": self._spread.normal.correlation.tolist(),
            "x0": self.x0,
            "dispersion": {str(column): number(value) for column, value in self.dispersion.items()},
            "log_likelihood": self.log_likelihood,
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        count = sum(len(series.counts) for series in self._predictor.series)
        lines = [
            f"Fit to {count} counts by {self.likelihood.replace('_', ' ')}, with t = 0 at {show_time(self.t0)} "
            f"and {self.level * 100:g}% intervals",
            self.table.to_string(float_format="{:.5g}".format),
            f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}",
        ]
        lines += [f"Intervals by profile likelihood: {', '.join(self.profiled)}"] if self.profiled else []
        return "\n".join([*lines, *(f"Warning: {note}" for note in self.warnings)])


def _between_rows(series: Series) -> Series:
    """The series at many more times, for a smooth curve. A running total's increments are over the usual interval."""
    rows = np.union1d(np.linspace(series.rows[0], series.rows[-1], _CURVE_POINTS), series.rows)
    begins, ends = (np.interp(rows, series.rows, times) for times in (series.begins, series.ends))
    if series.quantity.kind == "cumulative":
        ends = np.maximum(ends, series.interval)
        begins = ends - series.interval
    return replace(series, begins=begins, ends=ends, rows=rows)
