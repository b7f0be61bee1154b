"""How well the counts determine the unknowns, where the log-likelihood is quadratic.

In the unknowns' coordinates the estimate is taken as normal, with the inverse of the Fisher information
sum(slope slope' / variance) as its covariance. Where a dispersion was estimated from the same n counts, the covariance
is widened by n/(n - p) and by Student's t, as in linear regression.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from epictrl.data.fitting.drift.maximum import Optimum
from epictrl.data.fitting.unknowns import Unknowns
from epictrl.estimation.likelihoods import Likelihood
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
    widening: float

    @property
    def deviations(self) -> Array:
        return np.linalg.norm(self.root, axis=1)

    @property
    def correlation(self) -> Array:
        return self.root @ self.root.T / np.outer(self.deviations, self.deviations)

    @property
    def undetermined(self) -> np.ndarray:
        return self.deviations > self.sizes * _VAGUE / 10

    @property
    def sizes(self) -> Array:
        """What a deviation is large against: 1 for a logarithm, else the value or its scale."""
        return np.where(self.unknowns.logged, 1.0, np.maximum(np.abs(self.centre), 1.0))

    def ridge(self, index: int) -> Array:
        """How far the other coordinates follow a unit change of this one."""
        covariances = self.root @ self.root[index]
        return covariances / covariances[index]

    def draw(self, normals: Array, wanted: Sequence[bool]) -> Array:
        """Coordinates, one row for each row of standard normals; those that are not `wanted` stay at the centre.

        Each is drawn given those before it, within its bounds, so draws stay on a narrow ridge where clipping would
        push them off it.
        """
        low, high = self.unknowns.box
        order = np.array(sorted(np.flatnonzero(wanted), key=lambda i: np.isinf(high[i] - low[i])), dtype=int)
        order = order[: normals.shape[1]]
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


def spread_at(optimum: Optimum, unknowns: Unknowns, likelihoods: Sequence[Likelihood], level: float) -> Spread:
    series = zip(likelihoods, optimum.means, optimum.dispersions, strict=True)
    variances = [likelihood.variance(mean, dispersion) for likelihood, mean, dispersion in series]
    weighted = np.vstack([slope / np.sqrt(v)[:, None] for slope, v in zip(optimum.slopes, variances, strict=True)])
    count, size = weighted.shape
    widening, quantile = 1.0, (1 + level) / 2
    if any(each.fixed is None for each in likelihoods):
        widening = np.sqrt(count / (count - size)) * special.stdtrit(count - size, quantile) / special.ndtri(quantile)
    weighted /= widening
    lengths = np.maximum(np.linalg.norm(weighted, axis=0), 1e-6)
    _, strengths, directions = np.linalg.svd(weighted / lengths, full_matrices=False)
    axes = directions.T / lengths[:, None]
    vague = _VAGUE / np.linalg.norm(axes / np.maximum(np.abs(optimum.point) * ~unknowns.logged, 1)[:, None], axis=0)
    flat = strengths <= _FLAT * strengths[0]
    # Along a flat direction, a share as small as the slopes' error is no share.
    axes[(np.abs(directions.T) < 10 * _FLAT) & flat] = 0
    root = axes * np.where(flat, vague, 1 / np.maximum(strengths, 1e-300))
    return Spread(unknowns, optimum.point, root, 1 / lengths, widening)
