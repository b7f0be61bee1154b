"""How well the counts determine the unknowns.

In the unknowns' coordinates the estimate is taken as normal, with the inverse of the Fisher information
sum(slope slope' / variance) as its covariance. Where a dispersion was estimated from the same n counts, the covariance
is widened by n/(n - p) and by Student's t, as in linear regression.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from epictrl.data.fitting.likelihoods import Likelihood
from epictrl.data.fitting.maximum import Optimum
from epictrl.data.fitting.unknowns import Unknowns
from epictrl.errors import InputError
from epictrl.loop.law import Array

_FLAT = 2e-5  # a singular value this far below the largest is within the error of the slopes
_VAGUE = 30.0  # the standard deviation given to a direction in which the counts say nothing


@dataclass(frozen=True)
class Spread:
    """The normal law of the coordinates: centre + root z. `alone` is each one's deviation were the others known."""

    unknowns: Unknowns
    centre: Array
    root: Array
    alone: Array

    @property
    def deviations(self) -> Array:
        return np.linalg.norm(self.root, axis=1)

    @property
    def correlation(self) -> Array:
        return self.root @ self.root.T / np.outer(self.deviations, self.deviations)

    @property
    def undetermined(self) -> np.ndarray:
        return self.deviations > self._size * _VAGUE / 10

    @property
    def _size(self) -> Array:
        """What a deviation is large against: 1 for a logarithm, else the value or its scale."""
        return np.where(self.unknowns.logged, 1.0, np.maximum(np.abs(self.centre), 1.0))

    def intervals(self, level: float) -> tuple[Array, Array]:
        reach = np.where(self.undetermined, np.inf, special.ndtri((1 + level) / 2) * self.deviations)
        return self.unknowns.values(self.centre - reach), self.unknowns.values(self.centre + reach)

    def draw(self, normals: Array, wanted: Sequence[bool]) -> Array:
        """Coordinates, one row for each row of standard normals; those that are not `wanted` stay at the centre.

        Each is drawn given those before it, within its bounds, so draws stay on a narrow ridge where clipping would
        push them off it.
        """
        low, high = self.unknowns.box
        order = np.array(sorted(np.flatnonzero(wanted), key=lambda i: np.isinf(high[i] - low[i])), dtype=int)
        order = order[: normals.shape[1]]
        if (self.undetermined & np.isinf(high - low))[order].any():
            raise InputError(
                f"The counts do not determine {self._listed(self.undetermined)}, so the fit cannot be drawn from. "
                "Fix one, or bound each on both sides, and fit again."
            )
        upper = np.linalg.qr(self.root[order].T).R
        factor = upper.T * np.sign(np.diag(upper))
        shocks, points = np.zeros((len(normals), len(order))), np.tile(self.centre, (len(normals), 1))
        for step, i in enumerate(order):
            mean, deviation = self.centre[i] + shocks @ factor[step], factor[step, step]
            left, right = (low[i] - mean) / deviation, (high[i] - mean) / deviation
            below, above = special.ndtr(left), special.ndtr(right)
            inside = special.ndtri(below + (above - below) * special.ndtr(normals[:, step]))
            fallback = np.where(above - below < 0.5, 0.0, normals[:, step])  # too far in a tail for the formula
            shocks[:, step] = np.clip(np.where(np.isfinite(inside), inside, fallback), left, right)
            points[:, i] = mean + deviation * shocks[:, step]
        return points

    def doubts(self) -> list[str]:
        """What the user should know of values that the counts leave open."""
        wide, notes = self.deviations / self._size > 0.35, []
        tied = wide & (self.deviations > 7 * self.alone) & (self.alone < self._size)
        # A value that is open only through another is named with that one, however narrow its own interval.
        tied |= (np.abs(self.correlation[tied]) > 0.98).any(axis=0)
        if tied.sum() > 1:
            notes.append(
                f"The counts cannot tell {self._listed(tied)} apart: a change in one is made up by the rest. "
                "Fix one of them, observe another series, or fit a longer range."
            )
        vague = (self.deviations / self._size > 1.2) & ~(tied & (tied.sum() > 1))
        if vague.any():
            notes.append(f"The counts say little about {self._listed(vague)}. Fix or bound it, or observe more.")
        low, high = self.unknowns.box
        pressed = np.minimum(self.centre - low, high - self.centre) < 1e-3 * np.minimum(self.deviations, 1)
        if pressed.any():
            notes.append(f"The estimate of {self._listed(pressed)} lies on its bound, so its interval is only a guide.")
        return notes

    def _listed(self, chosen: np.ndarray) -> str:
        *first, last = (name for name, wanted in zip(self.unknowns.names, chosen, strict=True) if wanted)
        return f"{', '.join(first)} and {last}" if first else last


def spread_at(optimum: Optimum, unknowns: Unknowns, likelihood: Likelihood, level: float) -> Spread:
    variances = map(likelihood.variance, optimum.means, optimum.dispersions)
    weighted = np.vstack([slope / np.sqrt(v)[:, None] for slope, v in zip(optimum.slopes, variances, strict=True)])
    count, size = weighted.shape
    if np.isfinite(optimum.dispersions).any():
        quantile = (1 + level) / 2
        weighted /= np.sqrt(count / (count - size)) * special.stdtrit(count - size, quantile) / special.ndtri(quantile)
    lengths = np.maximum(np.linalg.norm(weighted, axis=0), 1e-6)
    _, strengths, directions = np.linalg.svd(weighted / lengths, full_matrices=False)
    axes = directions.T / lengths[:, None]
    vague = _VAGUE / np.linalg.norm(axes / np.maximum(np.abs(optimum.point) * ~unknowns.logged, 1)[:, None], axis=0)
    flat = strengths <= _FLAT * strengths[0]
    # Along a flat direction, a share as small as the slopes' error is no share.
    axes[(np.abs(directions.T) < 10 * _FLAT) & flat] = 0
    return Spread(unknowns, optimum.point, axes * np.where(flat, vague, 1 / np.maximum(strengths, 1e-300)), 1 / lengths)
