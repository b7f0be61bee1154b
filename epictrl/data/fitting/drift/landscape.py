"""The likelihood about its maximum, at many points in each run of the plant.

Height is measured as the deviance from the maximum, D = 2 (log L_max - log L), at the estimated dispersions. It is
divided by the square of the intervals' widening, so that √D is a number of standard deviations.
"""

from dataclasses import dataclass

import numpy as np

from epictrl.data.fitting.drift.maximum import Optimum, Search
from epictrl.errors import SimulationError
from epictrl.loop.law import Array

_STEP = 2e-5
_PATHS_IN_A_RUN = 512
_ITERATIONS = 15
_SETTLED = 0.02
"""The gain in deviance at which a descent stops."""


@dataclass(frozen=True)
class Places:
    """Points in rows, each with its deviance and its Fisher information."""

    points: Array
    deviances: Array
    informations: Array

    def __getitem__(self, rows: np.ndarray | slice) -> "Places":
        return Places(self.points[rows], self.deviances[rows], self.informations[rows])

    def joined(self, other: "Places") -> "Places":
        return Places(
            np.concatenate([self.points, other.points]),
            np.concatenate([self.deviances, other.deviances]),
            np.concatenate([self.informations, other.informations]),
        )


class Landscape:
    def __init__(self, search: Search, optimum: Optimum, widening: float) -> None:
        self.search, self.optimum, self.widening = search, optimum, widening
        self.low, self.high = search.low, search.high
        self._least = float(np.sum(self._compared([mean[None] for mean in optimum.means]) ** 2))

    def deviances(self, points: Array) -> Array:
        """Infinite where the plant cannot be run."""
        return self._deviances(self._residuals(points))

    def at(self, points: Array) -> Places:
        deviances, _, informations = self._local_models(points)
        return Places(points, deviances, informations)

    def descend(self, points: Array, held: np.ndarray) -> Places:
        """From each point, the least deviance with its coordinate `held` fixed, by Levenberg and Marquardt's method.

        SciPy's takes one point at a time, and a run of the plant costs little more for a hundred than for one.
        """
        points = np.clip(points, self.low, self.high)
        deviances, gradients, informations = self._local_models(points)
        damping, active = np.full(len(points), 1e-3), np.flatnonzero(np.isfinite(deviances))
        for _ in range(_ITERATIONS):
            steps, gains = self._steps(
                points[active], held[active], gradients[active], informations[active], damping[active]
            )
            # Far above the maximum, only the rough height matters.
            promising = gains > _SETTLED * np.maximum(1, deviances[active] / 5)
            active, steps = active[promising], steps[promising]
            if not len(active):
                break
            trials = np.clip(points[active] + steps, self.low, self.high)
            there = self._local_models(trials)
            better = there[0] < deviances[active]
            for kept, new in zip((points, deviances, gradients, informations), (trials, *there), strict=True):
                kept[active[better]] = new[better]
            damping[active] = np.where(better, damping[active] / 10, np.maximum(10 * damping[active], 1.0))
        return Places(points, deviances, informations)

    def _steps(
        self, points: Array, held: np.ndarray, gradients: Array, informations: Array, damping: Array
    ) -> tuple[Array, Array]:
        """Damped Gauss-Newton steps of at most 1 in any coordinate, and the gains that they promise."""
        identity = np.eye(points.shape[1])
        pressed = np.where(gradients > 0, points <= self.low, points >= self.high)
        free = ~pressed & (identity[held] == 0)
        matrices = informations * (free[:, :, None] & free[:, None, :]) + damping[:, None, None] * identity
        steps = -np.einsum("kij,kj->ki", np.linalg.pinv(matrices, hermitian=True), gradients * free)
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True), 1)
        gains = -2 * np.sum(gradients * steps, axis=1) - np.einsum("ki,kij,kj->k", steps, informations, steps)
        return steps, gains

    def _local_models(self, points: Array) -> tuple[Array, Array, Array]:
        """At each point, with residuals r and their slopes J: the deviance, J'r and J'J."""
        count, size = points.shape
        deviances, gradients, informations = np.empty(count), np.empty((count, size)), np.empty((count, size, size))
        at_once = max(_PATHS_IN_A_RUN // (size + 1), 1)
        for part in (slice(first, first + at_once) for first in range(0, count, at_once)):
            steps = np.where(points[part] + _STEP > self.high, -_STEP, _STEP)
            offsets = np.concatenate([np.zeros_like(steps)[:, None], steps[:, :, None] * np.eye(size)], axis=1)
            found = self._residuals((points[part, None] + offsets).reshape(-1, size)).reshape(len(steps), size + 1, -1)
            deviances[part] = self._deviances(found[:, 0])
            slopes = np.nan_to_num((found[:, 1:] - found[:, :1]) / steps[:, :, None])
            gradients[part] = np.einsum("kin,kn->ki", slopes, np.nan_to_num(found[:, 0]))
            informations[part] = slopes @ slopes.transpose(0, 2, 1)
        return deviances, gradients, informations

    def _deviances(self, found: Array) -> Array:
        return np.nan_to_num(np.sum(found**2, axis=1) - self._least, nan=np.inf, posinf=np.inf)

    def _residuals(self, points: Array) -> Array:
        """A row for each point, of NaN where the plant cannot be run."""
        found = np.full((len(points), sum(map(len, self.search.counts))), np.nan)
        sound = np.flatnonzero(self.search.predictor.can_start(points))
        waiting = [sound[first : first + _PATHS_IN_A_RUN] for first in range(0, len(sound), _PATHS_IN_A_RUN)]
        while waiting:
            rows = waiting.pop()
            try:
                found[rows] = self._compared(self.search.means(points[rows]))
            except SimulationError:  # one path stops the whole run, so look for it by halves
                waiting += np.array_split(rows, 2) if len(rows) > 1 else []
        return np.where(np.abs(found) < 1e50, found, np.nan)

    def _compared(self, means: list[Array]) -> Array:
        return np.hstack([found for found, _ in self.search.residuals(means, self.optimum.dispersions)]) / self.widening
