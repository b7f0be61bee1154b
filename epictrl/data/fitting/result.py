"""`Fit`: the estimates, how far to trust them, and the plant that they make."""

from __future__ import annotations

import abc
import dataclasses
import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epictrl.data.fitting.outlook.forecast import Forecast, forecast_of
from epictrl.data.fitting.outlook.nowcast import Nowcast, nowcast_of
from epictrl.data.fitting.posterior import Posterior
from epictrl.data.fitting.problem import FitProblem
from epictrl.data.fitting.series import Series
from epictrl.data.fitting.unknowns import Unknowns
from epictrl.data.tables.times import show_time
from epictrl.errors import InputError
from epictrl.loop.law import Array
from epictrl.loop.observation import Observation
from epictrl.loop.streams import Stream
from epictrl.model import Plant
from epictrl.model.calendar import Moment
from epictrl.model.rewriting import rename

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes

    from epictrl.plotting.fit_plots import Curve


def fitted_plant(given: Plant, unknowns: Unknowns, point: Array, *, whole_people: bool = False) -> Plant:
    """At these coordinates of the unknowns."""
    values = zip(unknowns.names, unknowns.values(point).tolist(), strict=True)
    start = unknowns.start_at(point)
    if whole_people:
        start |= {name: round(start[name]) for name in given.compartments}
    return given.with_estimates({name: x for name, x in values if name in given.params}, start)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(abc.ABC):
    """What `fit` found. Pass it to `simulate` as `uncertain=` to draw the estimates jointly for each path.

    Attributes:
        plant: The plant with the fitted parameters, and the fitted start as its default.
        likelihood: The name of the likelihood of the columns that state none of their own.
        level: The intervals' coverage.
        warnings: The doubts that `fit` warned of.
    """

    plant: Plant
    likelihood: str
    level: float
    warnings: tuple[str, ...]
    _problem: FitProblem = field(kw_only=True)
    _given: Plant = field(kw_only=True)
    """The plant to fit, with its noise."""

    @property
    @abc.abstractmethod
    def params(self) -> dict[str, float]:
        """Every estimate by name: parameters, starting states and reporting fractions alike."""

    @property
    @abc.abstractmethod
    def intervals(self) -> dict[str, tuple[float, float]]:
        """Each estimate's interval, which holds the truth with the chance `level`."""

    @property
    @abc.abstractmethod
    def correlation(self) -> pd.DataFrame:
        """Between the estimates, on the logarithmic scale for positive ones."""

    @property
    @abc.abstractmethod
    def dispersion(self) -> dict[Any, float]:
        """By column: the negative binomial's k, or the variance for least squares. Poisson counts have k = inf."""

    @property
    @abc.abstractmethod
    def log_likelihood(self) -> float:
        """At the estimates."""

    @property
    @abc.abstractmethod
    def predicted(self) -> pd.DataFrame:
        """The fitted mean of each count in `observed`."""

    @abc.abstractmethod
    def _settings(self, normals: Array) -> dict[str, Array]:
        """A joint draw of the estimates and the start, for each row of standard normals."""

    @abc.abstractmethod
    def _posterior(self) -> Posterior: ...

    @abc.abstractmethod
    def _curves(self) -> list[Curve]: ...

    @abc.abstractmethod
    def _lines(self) -> list[str]:
        """What is printed, but for the warnings."""

    @property
    def profiled(self) -> tuple[str, ...]:
        """The estimates whose intervals follow the profile likelihood, since it is far from quadratic."""
        return ()

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The intervals of the plant's parameters alone, as `certify(uncertain=...)` takes them."""
        return {name: ends for name, ends in self.intervals.items() if name in self._given.params}

    @property
    def table(self) -> pd.DataFrame:
        rows = {name: (value, *self.intervals[name]) for name, value in self.params.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "low", "high"])

    @property
    def x0(self) -> dict[str, float]:
        return dict(self.plant.x0 or {})

    @property
    def t0(self) -> Any:
        """The date or time, on the table's index, of the plant's t = 0."""
        return self._problem.timeline.origin

    @property
    def aic(self) -> float:
        """Akaike's criterion, for comparing plants on the same counts under the same likelihood: less is better."""
        dispersions = sum(series.quantity.likelihood.fixed is None for series in self._problem.series)
        return 2 * (len(self.params) + dispersions - self.log_likelihood)

    @property
    def observed(self) -> pd.DataFrame:
        """The counts that were fitted. A cumulative column appears as its increments."""
        return self._problem.by_time([series.counts for series in self._problem.series])

    @property
    def observation(self) -> Observation:
        """The columns as streams, with their fitted errors, for a controller to read in a simulation."""
        return Observation(streams={each.quantity.observed.name: self._stream(each) for each in self._problem.series})

    def _stream(self, series: Series) -> Stream:
        quantity, observed = series.quantity, series.quantity.observed
        known = {*self.plant.params, *self.plant.states, *self.plant.stages}
        numbers = {name: f"({value!r})" for name, value in self.params.items() if name not in known}

        def with_numbers(text: Any) -> Any:
            return rename(text, lambda name: numbers.get(name, name)) if isinstance(text, str) else text

        # A running total's error is that of its increments.
        counts = re.sub(r"\bcumulative\s*\(", "new(", with_numbers(observed.stream.counts))
        return dataclasses.replace(
            observed.stream,
            counts=counts,
            period=series.interval,
            fraction=with_numbers(observed.unknown_fraction or observed.stream.fraction),
            weekdays=quantity.weekdays,
            **quantity.likelihood.stream_arguments(self.dispersion[quantity.column]),
        )

    def nowcast(self) -> Nowcast:
        """The joint law of today's state and the parameters. Today is when the last row was known."""
        return nowcast_of(self._posterior(), self.plant, self.level)

    def forecast(self, horizon: Moment = 28) -> Forecast:
        """The coming reports, as far as `horizon` after today or up to that date. The fit's `controller` goes on."""
        return forecast_of(self._posterior(), horizon)

    @property
    def uncertain_names(self) -> tuple[str, ...]:
        """The parameters and starting states that `from_normals` sets."""
        return (*self.box, *self._problem.unknowns.varying_states)

    def overruled_by(self, plant: Plant) -> list[str]:
        """The names not to draw on `plant`: those that were set, since the fit, to other values than the estimates.

        A start is held whole or not at all, since its entries must add up to the population.
        """
        fitted = self.plant.params | self.x0
        changed = [name for name, value in plant.stated(since=self._given).items() if value != fitted.get(name, value)]
        return changed if set(changed).isdisjoint(plant.states) else [*changed, *plant.states]

    def from_normals(self, normals: Array) -> dict[str, Array]:
        """Joint draws, one for each row of independent standard normals (draws, len(uncertain_names))."""
        normals, names = np.asarray(normals, dtype=float), self.uncertain_names
        if normals.ndim != 2 or normals.shape[1] != len(names):
            raise InputError(f"normals must have the shape (draws, {len(names)}), not {normals.shape}.")
        settings = self._settings(normals)
        return {
            name: np.maximum(settings[name], 0) if name in self.plant.compartments else settings[name] for name in names
        }

    def plot(self, ax: Axes | Sequence[Axes] | None = None, *, log: bool = False) -> list[Axes]:
        """A panel for each column: the counts, the fitted mean, and the band in which counts should fall."""
        from epictrl.plotting.fit_plots import plot_fit

        return plot_fit(self._curves(), self.level, ax, log=log)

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
            "correlation": self.correlation.to_numpy().tolist(),
            "x0": self.x0,
            "dispersion": {str(column): number(value) for column, value in self.dispersion.items()},
            "log_likelihood": self.log_likelihood,
            "warnings": list(self.warnings),
        }

    def _headline(self, method: str) -> str:
        count = sum(len(series.counts) for series in self._problem.series)
        return (
            f"Fit to {count} counts by {method}, with t = 0 at {show_time(self.t0)} and {self.level * 100:g}% intervals"
        )

    def __repr__(self) -> str:
        return "\n".join([*self._lines(), *(f"Warning: {note}" for note in self.warnings)])
