"""Chances on a row of equal cells, as a Brownian motion with an uncertain drift moves over it.

Arb bounds each chance from above. They are then only multiplied and added, in floats, and `rounded_up` covers what
that loses.

Proof: docs/capacity.md, "Lemma 4" and "Theorem: the chain".
"""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from flint import arb
from numpy.typing import NDArray

from epictrl.exact.intervals import Interval, to_ball
from epictrl.exact.obstacles import TooLarge
from epictrl.exact.rationals import rational

Chances = NDArray[np.float64]

MAX_CELLS = 4000
"""In a row, and in the reach of one move."""

_LEAST = 1e-40  # so that no product of two chances underflows


def rounded_up(chances: Chances) -> Chances:
    """A sum of fewer than 2^20 products, none of them negative, is too low by less than this factor."""
    return np.where(chances > 0, (chances * (1 + 2.0**-30)).clip(_LEAST, 1), 0.0)


def _above(chance: arb) -> float:
    return max(float(chance.upper()), _LEAST) if chance < 1 else 1.0


def _normal_tail(z: arb) -> arb:
    """Φ(-z)."""
    return (z / arb(2).sqrt()).erfc() / 2


@dataclass(frozen=True)
class Slices:
    """A normal variable of mean 0 is from j to j + `width` with the chance `chances[j - first]`, or else `outside`."""

    first: int
    width: int
    chances: Chances
    outside: float

    @classmethod
    def of(cls, variance: Interval, depth: Fraction) -> "Slices":
        """The variance is in cells. With none there is one slice, the point 0."""
        if not variance.high:
            return cls(0, 0, np.ones(1), 0.0)
        reach = variance.sqrt().high * depth
        if reach > MAX_CELLS:
            raise TooLarge(f"the noise of one move would cross more than {MAX_CELLS} cells")
        spread = to_ball(variance.low).union(to_ball(variance.high)).sqrt()
        tails = [arb(0.5), *(_normal_tail(j / spread) for j in range(1, math.ceil(reach) + 1))]
        half = [_above(near - far) for near, far in itertools.pairwise(tails)]
        return cls(-len(half), 1, np.array([*reversed(half), *half]), _above(2 * tails[-1]))


class Walk:
    """One move, with all lengths in cells. A cell holds its top and not its bottom, and the last top is the level.

    Args:
        drift: μ h.
        variance: σ² h.
        doubt: h Σ δ².
        depth: Z.
    """

    def __init__(self, cells: int, drift: Interval, variance: Fraction, doubt: Fraction, depth: Fraction) -> None:
        self.slices = slices = Slices.of(Interval.of(variance), depth)
        margin = depth * rational(Interval.of(doubt).sqrt().high)
        if abs(drift).high + margin > MAX_CELLS:
            raise TooLarge(f"one move would cross more than {MAX_CELLS} cells")
        # From cell i and with slice j, the move ends in a cell from i + j + low to i + j + high.
        low, high = math.floor(drift.low - margin), math.ceil(drift.high + margin) + slices.width
        self.window, last = high - low + 1, slices.first + len(slices.chances) - 1
        # Cell 0 is open below. From more than so many cells under its top, every move ends in it.
        self.below = max(high + last, 0)
        reached = np.arange(-self.below + slices.first + low, cells + last + high)
        self.reached = reached.clip(0, cells)

        self.lost = slices.outside + _turning_back(self.below + cells, margin, rational(drift.high), variance)
        if doubt:
            self.lost += _above(4 * _normal_tail(to_ball(depth)))

    def before(self, after: Chances) -> Chances:
        """V before the move from V after it, for each row. It is not yet rounded up."""
        with_level = np.concatenate([after, np.ones((len(after), 1))], axis=1)
        worst = _window_maxima(with_level.take(self.reached, axis=1), self.window)
        values = np.array([np.correlate(row, self.slices.chances) for row in worst]) + self.lost
        values[:, self.below] = values[:, : self.below + 1].max(axis=1)
        return values[:, self.below :]


def _turning_back(cells: int, margin: Fraction, drift: Fraction, variance: Fraction) -> Chances:
    """From each cell, the chance of passing the level and ending below it. It is 1 where D <= 0."""
    chances, too_near = np.zeros(cells), math.floor(margin) + 1
    chances[:too_near] = 1
    if variance:
        room, mean, spread = to_ball(margin), to_ball(drift), to_ball(variance).sqrt()
        for count in range(too_near, cells):
            gap = count - room
            back = (2 * mean * gap / spread**2).exp() * _normal_tail((gap + mean) / spread)
            chances[count] = _above(back)
            # The chance of passing at all only falls with the distance, so once it is tiny it will do for the rest.
            if back < 1e-10 and (passing := back + _normal_tail((gap - mean) / spread)) < 1e-10:
                chances[count:] = _above(passing)
                break
    return chances[::-1]


def _window_maxima(rows: Chances, width: int) -> Chances:
    covered = 1
    while covered < width:
        shift = min(covered, width - covered)
        rows, covered = np.maximum(rows[:, :-shift], rows[:, shift:]), covered + shift
    return rows
