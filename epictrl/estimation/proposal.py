"""The moves of a chain: Crank-Nicolson steps about a Student's t that is fitted to the draws so far.

They range from small steps to fresh draws from it, and are chosen by how far they have carried. A rate of acceptance
would be no guide, since the filter's noise lowers it at any size of step.
"""

import numpy as np
from scipy import linalg

from epictrl.loop.law import Array
from epictrl.simulation.layout import Integers

_FREEDOM = 6
_SIZES = np.array([1.0, 0.6, 0.35, 0.15, 0.04])
_EXPLORING = 0.1
"""The share of steps whose size is drawn evenly."""


class Proposal:
    def __init__(self, size: int) -> None:
        self._centre, self._root = np.zeros(size), np.eye(size)
        self._carried, self._tried = 0.1 * _SIZES**2, np.ones(len(_SIZES))

    def refit(self, points: Array, *, afresh: bool = False) -> None:
        """Some of the last covariance stays, so that a direction which few points span is not lost."""
        self._centre = points.mean(axis=0)
        covariance = (points - self._centre).T @ (points - self._centre) / len(points)
        earlier = 1e-2 * np.diag(np.diag(covariance)) if afresh else self._root @ self._root.T
        self._root = linalg.cholesky(covariance + 0.1 * earlier + 1e-16 * np.eye(len(covariance)), lower=True)
        self._carried, self._tried = self._carried * 0.7, self._tried * 0.7

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self._root)).sum())

    def log_density(self, points: Array) -> Array:
        """Of the Student's t, but for a constant."""
        return -(_FREEDOM + len(self._centre)) / 2 * np.log1p(self._distances(points) / _FREEDOM)

    def draw(self, points: Array, random: np.random.Generator) -> tuple[Array, Integers]:
        """A step from each point that is reversible under the Student's t, and the number of its size."""
        worth = self._carried / self._tried + 1e-12
        chances = (1 - _EXPLORING) * worth / worth.sum() + _EXPLORING / len(worth)
        kinds = random.choice(len(worth), len(points), p=chances)
        # The t is a normal of random scale. Draw that scale given the point, and step within that normal.
        squares = random.chisquare(_FREEDOM + len(self._centre), len(points))
        scale = np.sqrt((_FREEDOM + self._distances(points)) / squares)
        size, fresh = _SIZES[kinds, None], scale[:, None] * random.standard_normal(points.shape) @ self._root.T
        return self._centre + np.sqrt(1 - size**2) * (points - self._centre) + size * fresh, kinds

    def note(self, kinds: Integers, accepted: np.ndarray) -> None:
        np.add.at(self._tried, kinds, 1)
        np.add.at(self._carried, kinds, accepted * _SIZES[kinds] ** 2)

    def _distances(self, points: Array) -> Array:
        """Squared, from the centre, in standard deviations."""
        return np.sum(np.linalg.solve(self._root, (points - self._centre).T) ** 2, axis=0)
