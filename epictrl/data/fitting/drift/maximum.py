"""The search for the greatest likelihood: SciPy's trust-region least squares, from several starts."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from epictrl.data.fitting.drift.prediction import Predictor
from epictrl.data.fitting.unknowns import first_points
from epictrl.errors import InputError, SimulationError
from epictrl.loop.law import Array

_STEP = 1e-4  # a central difference then errs by about 1e-8, and the integrator's 1e-9 adds 1e-5
_REACH = 30.0  # a positive value stays within a factor exp(30) of its guess
_ROUNDS = 20
_SCREENED = 4


@dataclass(frozen=True)
class Optimum:
    """A local maximum. `slopes` holds each series' derivative of its means by the coordinates."""

    point: Array
    means: list[Array]
    slopes: list[Array]
    dispersions: list[float]
    log_likelihood: float
    converged: bool

    @property
    def flat(self) -> np.ndarray:
        """The coordinates on which no mean depends here."""
        pairs = zip(self.slopes, self.means, strict=True)
        return np.all([np.abs(slope).max(axis=0) <= 1e-4 * np.abs(mean).max() for slope, mean in pairs], axis=0)


class Search:
    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self.likelihoods = predictor, [series.quantity.likelihood for series in predictor.series]
        self.counts = [series.counts for series in predictor.series]
        low, high = predictor.unknowns.box
        reach = np.where(predictor.unknowns.logged, _REACH, np.inf)
        self.low, self.high = np.maximum(low, -reach), np.minimum(high, reach)
        self._met: list[Array] = []
        self._last: tuple[bytes, list[Array], list[Array]] | None = None

    def optima(self, starts: int, seed: int) -> list[Optimum]:
        """Where each start ends, best first. The starts are the guess and the best of a wider scatter."""
        guess, *scatter = first_points(self.predictor.unknowns, _SCREENED * (starts - 1), seed)
        queue, found, failures = [guess, *sorted(scatter, key=self._misfit)], [], []
        spare, remaining = starts, starts
        while queue and remaining:
            point, remaining = np.clip(queue.pop(0), self.low, self.high), remaining - 1
            try:
                reached = self._climb(point)
            except SimulationError as error:
                failures.append(error)
                continue
            found += reached
            # A rate that is far too high ends on a plateau, and so would its neighbours: look elsewhere.
            if reached and spare and (flat := reached[0].flat & self.predictor.unknowns.logged).any():
                queue = [other for other in queue if (np.abs(other - point)[flat] > np.log(11)).any()] or queue
                spare, remaining = spare - 1, remaining + 1
        if not found:
            raise InputError(f"The plant cannot be run from the guesses, so change them. {failures[0]}")
        return self._ranked(found)

    def improved(self, optima: list[Optimum], points: Sequence[Array]) -> list[Optimum]:
        """The optima and those above `points`, best first."""
        if not points:
            return optima
        found, self._met = list(optima), []
        for point in points:
            with contextlib.suppress(SimulationError):
                found += self._climb(point, optima[0].dispersions)
        return self._ranked(found)

    def _ranked(self, found: list[Optimum]) -> list[Optimum]:
        best, *others = sorted(found, key=lambda optimum: -optimum.log_likelihood)
        return [self._with_slopes_off_zero(best), *others]

    def _with_slopes_off_zero(self, optimum: Optimum) -> Optimum:
        """The slope by the logarithm of a value that has run to 0 is only rounding, which would hide how other values
        trade off against it. So its direction is taken from a small step up."""
        lifted = np.minimum(np.log(_STEP), self.high)
        vanished = np.flatnonzero(optimum.flat & self.predictor.unknowns.logged & (optimum.point < lifted - 1))
        if not vanished.size:
            return optimum
        points = np.tile(optimum.point, (len(vanished), 1))
        points[range(len(vanished)), vanished] = lifted[vanished]
        try:
            means = self.means(points)
        except SimulationError:
            return optimum
        slopes = [slope.copy() for slope in optimum.slopes]
        for slope, moved, mean in zip(slopes, means, optimum.means, strict=True):
            slope[:, vanished] = (moved - mean).T
        return replace(optimum, slopes=slopes)

    def means(self, points: Array) -> list[Array]:
        """The predictor's, kept positive where the likelihood needs that."""
        return [each.possible_mean(mean) for each, mean in zip(self.likelihoods, self.predictor(points), strict=True)]

    def residuals(self, means: Sequence[Array], dispersions: Sequence[float]) -> list[tuple[Array, Array]]:
        """Each series' deviance residuals, and their slopes by its means."""
        return self._for_each("residuals", means, dispersions)

    def _for_each(self, method: str, *arguments: Sequence[Any]) -> list[Any]:
        """A method of each series' likelihood, on its counts and its part of the arguments."""
        parts = zip(self.likelihoods, self.counts, *arguments, strict=True)
        return [getattr(likelihood, method)(*own) for likelihood, *own in parts]

    def _misfit(self, point: Array) -> float:
        try:
            means = [mean[0] for mean in self.means(point[None])]
        except SimulationError:
            return np.inf
        return -self._log_likelihood(means, self._for_each("first_dispersion"))

    def _log_likelihood(self, means: Sequence[Array], dispersions: Sequence[float]) -> float:
        return float(sum(self._for_each("log_likelihood", means, dispersions)))

    def _means_and_slopes(self, point: Array) -> tuple[list[Array], list[Array]]:
        """Both from one run, since the optimiser asks for the derivatives at nearly every point that it tries."""
        if self._last is None or self._last[0] != point.tobytes():
            size, steps = len(point), _STEP * np.eye(len(point))
            above, below = np.minimum(point + steps, self.high), np.maximum(point - steps, self.low)
            means = self.means(np.vstack([point, above, below]))
            slopes = [(mean[1 : size + 1] - mean[size + 1 :]).T / np.diag(above - below) for mean in means]
            self._last = point.tobytes(), [mean[0] for mean in means], slopes
        return self._last[1:]

    def _climb(self, point: Array, known: list[float] | None = None) -> list[Optimum]:
        """The maximum above `point`, or nothing if the climb joins an earlier one. Dispersions start at `known`."""
        dispersions = known or self._for_each("first_dispersion")

        def parts(trial: Array) -> list[tuple[Array, Array]]:
            means, slopes = self._means_and_slopes(trial)
            found = self.residuals(means, dispersions)
            return [(values, factor[:, None] * slope) for (values, factor), slope in zip(found, slopes, strict=True)]

        def values(trial: Array) -> Array:
            try:
                return np.concatenate([part for part, _ in parts(trial)])
            except SimulationError:
                return np.full(sum(map(len, self.counts)), np.inf)  # the trust region shrinks

        # The optimiser sizes its first step by the start's norm, so it is given a start of ones.
        best, converged, visited = -np.inf, False, []
        for _ in range(_ROUNDS):
            shift = point - 1 / np.sqrt(len(point))
            try:
                found = optimize.least_squares(
                    lambda x, shift=shift: values(x + shift),
                    point - shift,
                    lambda x, shift=shift: np.vstack([part for _, part in parts(x + shift)]),
                    bounds=(self.low - shift, self.high - shift),
                    ftol=1e-9,
                    xtol=1e-7,
                    gtol=1e-12,
                    max_nfev=40 + 10 * len(point),
                )
            except InputError:
                raise
            except ValueError:
                self._means_and_slopes(point)  # raises the cause, if it lies in the run
                raise SimulationError("The predicted counts are too large to compare with the table.") from None
            point = found.x + shift
            if any(np.abs(point - earlier).max() < _STEP for earlier in self._met):
                return []
            visited.append(point)
            means, slopes = self._means_and_slopes(point)
            previous, dispersions = dispersions, self._for_each("best_dispersion", means)
            reached = self._log_likelihood(means, dispersions)
            converged = reached - best < 1e-5 or (found.status > 0 and previous == dispersions)
            best = reached
            if converged:
                break
        self._met += visited
        return [Optimum(point, means, slopes, dispersions, best, converged)]
