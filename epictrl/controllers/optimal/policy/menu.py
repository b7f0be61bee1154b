"""The inputs that are tried at each node, and the choice among them."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from epictrl.loop.law import Array

Codes = NDArray[np.uint16]
Indices = NDArray[np.intp]

_CHOICES_IN_A_GAP = 16
_RANGE_OF_SIZES = 100
"""Where an input's size is unknown, values from its `reach` down to this many times less are tried."""


@dataclass(frozen=True, eq=False)
class Lever:
    """An input with its `levels`, or else with a range. In a wide or open range the values that are tried crowd
    towards doing nothing, down to gaps of about `unit`, and an open side is tried as far as `reach`."""

    name: str
    low: float
    high: float
    levels: Sequence[float] | None = None
    unit: float = math.inf
    reach: float = math.inf
    count: int = 0

    @classmethod
    def of(cls, name: str, bounds: tuple[float, float], levels: Sequence[float] | None, size: float) -> "Lever":
        """At about `size`, the input moves the plant as fast as it moves by itself."""
        low, high = bounds
        if levels is not None or low == high:
            return cls(name, low, high, levels or [low])
        if high - low <= 10 * size:
            return cls(name, low, high)
        return cls(name, low, high, unit=10 * size / _RANGE_OF_SIZES, reach=10 * size)

    @property
    def rest(self) -> float:
        """The value that is nearest to doing nothing."""
        return float(min(self.levels, key=abs) if self.levels else np.clip(0.0, self.low, self.high))

    @property
    def ends(self) -> tuple[float, float]:
        if self.levels:
            return self.levels[0], self.levels[-1]
        low = self.low if math.isfinite(self.low) else self.rest - self.reach
        return low, self.high if math.isfinite(self.high) else self.rest + self.reach

    @functools.cached_property
    def tried(self) -> Array:
        if self.levels:
            return np.array(self.levels)
        low, high = self.ends
        if math.isinf(self.unit):
            even = np.linspace(low, high, self.count)
            return np.union1d(even[np.abs(even - self.rest) > 1e-9 * (high - low)], [self.rest])
        sides = [self._towards(end) for end in (low, high) if end != self.rest]
        return np.unique(np.concatenate(sides))

    def _towards(self, end: float) -> Array:
        farthest = math.asinh((end - self.rest) / self.unit)
        count = math.ceil(self.count * min(max(abs(farthest) / 4, 1), 4))
        values = self.rest + self.unit * np.sinh(np.linspace(0, farthest, count))
        return np.append(values[:-1], end)

    @functools.cached_property
    def choices(self) -> Array:
        """What the policy can command: a level, or a value between two that were tried."""
        if self.levels:
            return self.tried
        places = np.arange((len(self.tried) - 1) * _CHOICES_IN_A_GAP + 1) / _CHOICES_IN_A_GAP
        return np.interp(places, np.arange(len(self.tried)), self.tried)

    def share_at_reach(self, used: Array) -> float:
        """Of the paths, those on which the input came to the end of what was tried, though it had no bound there."""
        low, high = self.ends
        near = 0.1 * self.reach
        cramped = (math.isinf(self.low) & (used < low + near)) | (math.isinf(self.high) & (used > high - near))
        return 0.0 if self.levels else float(cramped.any(axis=1).mean())

    def suited_to(self, used: Array) -> "Lever":
        """For the sizes that a policy used, by path and time."""
        sizes = np.abs(used - self.rest)
        suits_its_range = math.isinf(self.unit) and not 0 < sizes.max() < (self.high - self.low) / 4
        if self.levels or suits_its_range:
            return self
        if not sizes.any():
            return replace(self, unit=self.unit / 4)
        typical = float((sizes**2).sum() / sizes.sum())
        return replace(self, unit=typical / 8, reach=max(4 * float(sizes.max()), self.reach / 2))


@dataclass(frozen=True, eq=False)
class Menu:
    levers: Sequence[Lever]

    def with_count(self, count: int) -> "Menu":
        """With about so many values tried for each input that has a range."""
        return Menu([replace(lever, count=count) for lever in self.levers])

    @property
    def is_discrete(self) -> bool:
        return all(lever.levels for lever in self.levers)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(lever.tried) for lever in self.levers)

    @functools.cached_property
    def inputs(self) -> Array:
        """A row for each combination."""
        return np.array(list(itertools.product(*(lever.tried for lever in self.levers))))

    def choose(self, costs: Array) -> list[Codes]:
        """From the costs by regime, combination and node, each input's best value as a number among its `choices`."""
        best = costs.argmin(axis=1)
        codes = []
        for k, (lever, index) in enumerate(zip(self.levers, np.unravel_index(best, self.shape), strict=True)):
            if not lever.levels:
                line = _Line(costs, best - index * math.prod(self.shape[k + 1 :]), math.prod(self.shape[k + 1 :]))
                index = np.rint(_between(lever.tried, index, line) * _CHOICES_IN_A_GAP)
            codes.append(index.astype(np.uint16))
        return codes


class _Line:
    """The costs as one input varies, with the others at their best."""

    def __init__(self, costs: Array, first: Indices, stride: int) -> None:
        regimes, combinations, nodes = costs.shape
        self._flat, self._stride = costs.ravel(), stride * nodes
        self._first = (np.arange(regimes)[:, None] * combinations + first) * nodes + np.arange(nodes)

    def __getitem__(self, index: Indices) -> Array:
        return self._flat[self._first + index * self._stride]


def _between(tried: Array, best: Indices, costs: _Line) -> Array:
    """The place of the least cost, in the gap next to the best value tried, by a parabola.

    Its curvature is at most twice the lesser of two estimates, so that a kink in the cost moves nothing.
    """
    last, gaps = len(tried) - 1, np.diff(tried)
    middle = best.clip(1, last - 1)
    left, right = ((costs[k + 1] - costs[k]) / gaps[k] for k in (middle - 1, middle))
    falls_to_the_left = left * gaps[middle] + right * gaps[middle - 1] > 0
    gap = (best - falls_to_the_left).clip(0, last - 1)

    first = (gap - 1).clip(0, last - 3)
    slopes = [(costs[first + k + 1] - costs[first + k]) / gaps[first + k] for k in range(3)]
    a, b = ((slopes[k + 1] - slopes[k]) / (tried[first + k + 2] - tried[first + k]) for k in range(2))
    curvature = np.minimum(2 * np.minimum(a, b), (a + b) / 2)
    with np.errstate(all="ignore"):
        lowest = 0.5 - (costs[gap + 1] - costs[gap]) / (2 * curvature * gaps[gap] ** 2)
    return np.where(curvature > 0, gap + lowest.clip(0, 1), best)
