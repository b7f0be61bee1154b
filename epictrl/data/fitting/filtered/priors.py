"""The priors of a problem's unknowns and dispersions, as a map from independent standard normals."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from epictrl.data.fitting.problem import FitProblem
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.estimation.sampler import FARTHEST
from epictrl.loop.law import Array
from epictrl.model import checks

DISPERSION = "_dispersion"
"""After a column's name, it names the dispersion of its counts."""
_NORMALS = np.linspace(-FARTHEST, FARTHEST, 2001)
_LOG_SPREAD, _LOG_SPREAD_OF_A_START = 1.5, 2.3


@dataclass(frozen=True)
class Prior:
    """A SciPy distribution, within the stretch of its distribution function from `low` to `high`.

    Its values are rounded if they are `whole` people.
    """

    distribution: Any
    low: float = 0.0
    high: float = 1.0
    whole: bool = False

    def at(self, normals: Array) -> Array:
        values = np.interp(normals, _NORMALS, self._quantiles)
        return np.round(values) if self.whole else values

    @functools.cached_property
    def _quantiles(self) -> Array:
        """Some distributions take far longer over a quantile than a filter takes over all counts."""
        quantile = getattr(self.distribution, "ppf", None) or self.distribution.icdf
        return np.asarray(quantile(self.low + (self.high - self.low) * special.ndtr(_NORMALS)), float)


def is_distribution(given: Any) -> bool:
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def read_prior(name: str, given: Any, bounds: Any) -> tuple[Prior, float, tuple[float, float]]:
    """The prior within the bounds, its median, and the range that is left."""
    if not is_distribution(given):
        raise InputError(
            f"The prior of {name} must be a SciPy distribution, such as stats.uniform(0, 1), not {shorten(given)}."
        )
    low, high = checks.interval(bounds or (None, None), f"the bounds of {name}")
    try:
        first, last = map(float, given.support())
        below, up_to = map(float, given.cdf([np.nextafter(low, -np.inf), high]))
        prior = Prior(given, below, up_to)
        median = prior.at(np.zeros(1)).item()
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"The prior of {name} cannot be used ({error}). Give a distribution of one value, with arguments."
        ) from None
    if not prior.high - prior.low > 1e-9:
        raise InputError(
            f"The prior of {name} allows no value from {low:g} to {high:g}. Check its arguments and the bounds."
        )
    return prior, median, (max(low, first), min(high, last))


class Priors:
    """The coordinates are the unknowns, and then the dispersions that are not fixed."""

    def __init__(self, problem: FitProblem, stated: Mapping[str, Prior], *, whole_people: bool) -> None:
        unknowns, people = problem.unknowns, {*problem.plant.compartments, *problem.plant.stages}
        self._unknowns = []
        for name, guess, low, high in zip(unknowns.names, unknowns.guess, unknowns.low, unknowns.high, strict=True):
            prior = stated.get(name) or _default(guess, low, high, name in people)
            self._unknowns.append(replace(prior, whole=whole_people and name in people))
        self._dispersions: list[Prior | float] = []
        self.names = list(unknowns.names)
        for series in problem.series:
            likelihood, name = series.quantity.likelihood, series.quantity.observed.name + DISPERSION
            self._dispersions.append(likelihood.fixed or stated.get(name) or Prior(likelihood.prior(series.counts)))
            if not likelihood.fixed:
                if name in self.names:
                    raise InputError(f"{name} is needed for the dispersion of that column. Rename the parameter.")
                self.names.append(name)
        if unknown := [name for name in stated if name not in self.names]:
            raise unknown_name(unknown[0], self.names, "estimated value", "priors")

    def at(self, points: Array) -> tuple[Array, Array]:
        """The unknowns and each series' dispersion, for points in rows."""
        columns, values = iter(points.T), np.empty((len(points), len(self._unknowns) + len(self._dispersions)))
        for place, each in enumerate([*self._unknowns, *self._dispersions]):
            values[:, place] = each.at(next(columns)) if isinstance(each, Prior) else each
        return values[:, : len(self._unknowns)], values[:, len(self._unknowns) :]

    def named(self, points: Array) -> dict[str, Array]:
        """The value of each coordinate."""
        priors = [each for each in (*self._unknowns, *self._dispersions) if isinstance(each, Prior)]
        return {name: prior.at(points[..., k]) for k, (name, prior) in enumerate(zip(self.names, priors, strict=True))}


def _default(guess: float, low: float, high: float, is_start: bool) -> Prior:
    """Even between two bounds. Otherwise wide about the guess, in the logarithm if the value is positive."""
    if np.isfinite(high - low):
        return Prior(stats.uniform(low, high - low))
    if low >= 0:
        wide = stats.lognorm(_LOG_SPREAD_OF_A_START if is_start else _LOG_SPREAD, scale=guess or 1.0)
    else:
        wide = stats.norm(guess, 2 * abs(guess) or 1.0)
    return Prior(wide, *wide.cdf([low, high]))
