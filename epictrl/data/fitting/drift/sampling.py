"""Draws that follow the likelihood where the normal law does not.

The target is the likelihood times a prior that is flat in the coordinates, within `limits`. Proposals come from a
mixture of small normal laws, one at each node of the profiles, which together lie along any curved ridge. They are
weighted by the exact likelihood and resampled, and Metropolis steps then part the copies.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from epictrl.data.fitting.drift.exploration import Summit
from epictrl.data.fitting.drift.landscape import Places
from epictrl.data.fitting.drift.profiles import BEYOND
from epictrl.loop.law import Array

SIZE = 1000
_PROPOSALS, _STEPS, _TRIALS = 3000, 4, 200
_TOLERATED = 0.03
"""The share of draws from the normal law that may be much less likely than that law takes them to be."""
_OPEN_REACH = math.log(10)


@dataclass(frozen=True)
class Sample:
    """Points in rows, each with a near one, and the effective number of independent points."""

    points: Array
    neighbours: Array
    effective: float

    def draw(self, normals: Array) -> Array:
        """A point for each normal number. What is left of the number moves it a little towards its neighbour."""
        place = special.ndtr(normals) * len(self.points)
        rows = np.minimum(place.astype(int), len(self.points) - 1)
        return self.points[rows] + 0.05 * (place - rows)[:, None] * (self.neighbours[rows] - self.points[rows])


def is_normal(summit: Summit) -> bool:
    """Whether draws from the normal law follow the likelihood."""
    spread = summit.normal
    if summit.exact:
        return True
    if summit.profiled or spread.undetermined.any():
        return False
    normals = np.random.default_rng(0).normal(size=(_TRIALS, len(spread.centre)))
    points = spread.centre + normals @ spread.root.T
    inside = ((points >= summit.landscape.low) & (points <= summit.landscape.high)).all(axis=1)
    excess = summit.landscape.deviances(points[inside]) - np.sum(normals[inside] ** 2, axis=1)
    scatter = math.sqrt(2 * len(spread.centre))  # that of the deviance itself
    return bool(len(excess) and np.mean(np.abs(excess) > 2 * scatter) <= _TOLERATED)


def limits(summit: Summit) -> Array:
    """The least and greatest coordinates to draw: the bounds, or on a side with none, where the profile ends.

    If it levels off there, the likelihood has no finite total. The draws then stop a factor of ten past the first value
    that fits about as well as the estimate, or at the end of the interval if that is later.
    """
    normal, found = summit.normal, np.array([summit.landscape.low, summit.landscape.high])
    for profile in (each for each in summit.profiles if len(each.places) > 1):
        k, places, heights = profile.index, profile.places, profile.heights
        reach = _OPEN_REACH if normal.unknowns.logged[k] else 10 * normal.sizes[k]
        good, (low, high) = places[heights <= heights.min() + 0.5], profile.interval(summit.z)
        level = heights[[0, -1]] < summit.z + BEYOND
        least = min(good[-1] - reach, low if np.isfinite(low) else np.inf) if level[0] else places[0]
        most = max(good[0] + reach, high if np.isfinite(high) else -np.inf) if level[1] else places[-1]
        bounded = np.isfinite(normal.unknowns.box)[:, k]
        found[:, k] = np.where(bounded, found[:, k], np.clip([least, most], *found[:, k]))
    return found


def sample(summit: Summit) -> Sample:
    """The same sample every time: a run's own seed chooses from it."""
    summit = summit.fully_traced()
    generator, (low, high) = np.random.default_rng(0), limits(summit)
    mixture = _Mixture(summit, low, high)

    def log_target(points: Array) -> Array:
        found, inside = np.full(len(points), -np.inf), ((points >= low) & (points <= high)).all(axis=1)
        found[inside] = -summit.landscape.deviances(points[inside]) / 2
        return found

    parts = generator.choice(len(mixture.centres), _PROPOSALS, p=mixture.shares)
    points = np.vstack([mixture.centres[parts] + mixture.steps(parts, generator), mixture.centres])
    heights = log_target(points)
    weights = special.softmax(heights - special.logsumexp(mixture.log_terms(points), axis=1))
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(SIZE) + 0.5) / SIZE)
    points, heights = points[chosen], heights[chosen]
    neighbours = mixture.centres[np.argmax(mixture.log_terms(points), axis=1)]

    rows = np.arange(SIZE)
    for _ in range(_STEPS):
        # A step has the shape of a part that is near, and the chance of choosing that part enters the balance.
        nearness = special.log_softmax(mixture.log_terms(points), axis=1)
        parts = np.argmax(nearness + generator.gumbel(size=nearness.shape), axis=1)
        lengths = generator.choice([2.0, 1.0, 0.3], (SIZE, 1)) / math.sqrt(len(low))
        trials = points + lengths * mixture.steps(parts, generator)
        trial_heights = log_target(trials)
        way_back = special.log_softmax(mixture.log_terms(trials), axis=1)[rows, parts] - nearness[rows, parts]
        taken = np.log(generator.random(SIZE)) < trial_heights - heights + way_back
        neighbours[taken], points[taken], heights[taken] = points[taken], trials[taken], trial_heights[taken]
    order = np.argsort(points[:, 0])
    return Sample(points[order], neighbours[order], float(1 / np.sum(weights**2)))


class _Mixture:
    """A normal law at the maximum, and one at each low node, as long as the gaps to the nodes beside it."""

    def __init__(self, summit: Summit, low: Array, high: Array) -> None:
        top = summit.landscape.at(np.clip(summit.best.point, low, high)[None])
        nodes, masses = top, [np.ones(1)]
        for profile in (each for each in summit.profiles if len(each.places) > 1):
            k, gaps = profile.index, np.gradient(profile.places)
            kept = (profile.heights < summit.z + 2) & (profile.places >= low[k]) & (profile.places <= high[k])
            some, gaps = profile.nodes[kept], gaps[kept]
            informations = some.informations.copy()
            informations[:, k, k] += 2 / gaps**2
            nodes = nodes.joined(Places(some.points, some.deviances, informations))
            mass = gaps * np.exp(-np.maximum(some.deviances, 0) / 3)  # wider than the target, as a proposal should be
            masses.append(mass / mass.sum())
        self.centres, self.shares = np.clip(nodes.points, low, high), np.concatenate(masses)
        self.shares /= self.shares.sum()
        # Where the counts say nothing, the limits give the width.
        widths = np.minimum((high - low) / 3, summit.normal.sizes)
        strengths, self._axes = np.linalg.eigh(nodes.informations + np.diag(1 / widths**2))
        self._deviations = 1.1 / np.sqrt(np.maximum(strengths, 1 / widths.max() ** 2))

    def steps(self, parts: np.ndarray, generator: np.random.Generator) -> Array:
        """A draw from each of these parts, less its centre."""
        shocks = generator.normal(size=(len(parts), self.centres.shape[1])) * self._deviations[parts]
        for part in np.unique(parts):
            shocks[parts == part] = shocks[parts == part] @ self._axes[part].T
        return shocks

    def log_terms(self, points: Array) -> Array:
        """Each part's share of the density at each point, (points, parts), up to a constant."""
        parts = zip(self.centres, self._axes, self._deviations, strict=True)
        squares = [np.sum(((points - centre) @ axes / deviations) ** 2, axis=1) for centre, axes, deviations in parts]
        return np.log(self.shares) - np.log(self._deviations).sum(axis=1) - np.column_stack(squares) / 2
