"""Measure and publish the streams' reports, while the engine pauses.

Each error is a quantile of a number that depends only on (seed, stream, report, path). So compared strategies meet the
same luck in their reports.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
import sympy as sp

from epictrl.errors import SimulationError
from epictrl.loop.law import Array
from epictrl.loop.streams import Stream
from epictrl.model import TIME, evaluate
from epictrl.simulation.blueprint import StreamForm
from epictrl.simulation.layout import Integers
from epictrl.simulation.setup import Setup

_FRACTION, _QUANTILE, _GAMMA = range(3)
_LARGEST_EXACT_COUNT = 1e12

Reader = Callable[[sp.Expr, Mapping[sp.Symbol, Array]], Array]
"""Evaluates an expression of the plant on all paths, with these rows lowered by so much."""


class Reporter:
    """One stream in one run."""

    def __init__(self, setup: Setup, number: int, form: StreamForm, stream: Stream) -> None:
        self.form, self.stream = form, stream
        self._seed, self._number, self._paths = setup.seed, number, setup.distinct_paths
        self._weekday = stream.weekday_factor(setup.plant.calendar)
        self._counted: dict[sp.Symbol, Array] = {}
        self._on_the_way: dict[int, Array] = {}
        self.fraction: Array | float = stream.usual_fraction
        if isinstance(stream.fraction, tuple):
            low, high = stream.fraction
            self.fraction = self._generator(0, _FRACTION).uniform(low, high, self._paths)

    def begin(self, read: Reader, early: Array | None = None, chosen: Integers | None = None) -> Array:
        """Note what the reports of times before 0 describe. Gives a report to stand until the first is published.

        They describe the start, unless `early` has them by draw and report, and `chosen` each path's draw.
        """
        self._at_start, self._early, self._chosen = read(self.form.expression, {}), early, chosen
        return self.publish(0, 0.0)

    def measure(self, report: int, read: Reader) -> None:
        self._on_the_way[report] = read(self.form.expression, self._counted)
        self._counted = {tally: read(tally, {}) for tally in self.form.restarted}

    def publish(self, report: int, time: float) -> Array:
        true = self._on_the_way.pop(report, self._at_start)
        if self._early is not None and report < self._early.shape[1]:
            true = self._early[self._chosen, report]
        if not np.isfinite(true).all():
            raise SimulationError(
                f"The stream {self.form.name} is infinite or NaN in its report of t = {time:g}. Guard the divisions in "
                f"{self.stream.counts!r}: a compartment can be 0."
            )
        return self._with_error(true * self.fraction * evaluate([self._weekday], {TIME: time})[0], report)

    def _with_error(self, mean: Array, report: int) -> Array:
        stream = self.stream
        if not (stream.noise or stream.error or stream.samples or stream.dispersion):
            return mean
        z = self._generator(report, _QUANTILE).standard_normal(self._paths)
        if stream.noise:
            spread = math.sqrt(math.log1p(stream.noise**2))
            return mean * np.exp(spread * z - spread**2 / 2)
        if stream.error:
            return mean + stream.error * z
        if stream.samples:
            return _binomial(stream.samples, np.clip(mean, 0, 1), z)
        if (shape := stream.dispersion) and shape < math.inf:
            mean = mean * self._generator(report, _GAMMA).standard_gamma(shape, self._paths) / shape
        return _poisson(np.maximum(mean, 0), z)

    def _generator(self, report: int, purpose: int) -> np.random.Generator:
        return np.random.Generator(np.random.Philox(key=self._seed, counter=[0, report, self._number, purpose]))


def _poisson(mean: Array, z: Array) -> Array:
    from scipy.special import pdtr

    guess = mean + np.sqrt(mean) * z + (z * z - 1) / 6
    return _quantile(lambda count, paths: pdtr(count, mean[paths]), z, guess, math.inf)


def _binomial(samples: int, chance: Array, z: Array) -> Array:
    from scipy.special import betainc

    def distribution(count: Array, paths: Integers) -> Array:
        return np.where(count < samples, betainc(np.maximum(samples - count, 1), count + 1, 1 - chance[paths]), 1)

    guess = samples * chance + np.sqrt(samples * chance * (1 - chance)) * z + (1 - 2 * chance) * (z * z - 1) / 6
    return _quantile(distribution, z, guess, samples)


def _quantile(distribution: Callable[[Array, Integers], Array], z: Array, guess: Array, most: float) -> Array:
    """The least count whose distribution function reaches that of the normal z. SciPy's `ppf` is ten times as slow as
    this walk from Cornish and Fisher's guess, which is seldom off."""
    from scipy.special import ndtr

    level, count = ndtr(z), np.clip(np.round(guess), 0, most)
    rising = falling = np.flatnonzero(count < _LARGEST_EXACT_COUNT).astype(np.int64)
    while len(rising := rising[distribution(count[rising], rising) < level[rising]]):
        count[rising] += 1
    while len(falling := falling[count[falling] > 0]):
        falling = falling[distribution(count[falling] - 1, falling) >= level[falling]]
        count[falling] -= 1
    return count
