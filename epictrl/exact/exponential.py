"""Matrix exponentials and powers as balls of Arb, which are guaranteed to hold the true matrix."""

from dataclasses import dataclass
from fractions import Fraction

import flint
import numpy as np
from flint import arb_mat

from epictrl.exact.intervals import to_ball
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact

_PRECISION = 192
_MOST_SQUARINGS = 60
_RANGE = 2**1000


@dataclass(frozen=True)
class MatrixBall:
    """A set of matrices that holds the one meant."""

    entries: arb_mat

    @classmethod
    def between(cls, low: Exact, high: Exact) -> "MatrixBall":
        with flint.ctx.workprec(_PRECISION):
            balls = [to_ball(a).union(to_ball(b)) for a, b in zip(low.flat, high.flat, strict=True)]
            return cls(arb_mat(*low.shape, balls))

    @classmethod
    def of(cls, matrix: Exact) -> "MatrixBall":
        return cls.between(matrix, matrix)

    def __matmul__(self, other: "MatrixBall") -> "MatrixBall":
        with flint.ctx.workprec(_PRECISION):
            return MatrixBall(self.entries * other.entries)

    def exp(self) -> "MatrixBall":
        with flint.ctx.workprec(_PRECISION):
            return MatrixBall(self.entries.exp())

    def lower(self) -> Exact:
        """A rational matrix below it, entry by entry."""
        with flint.ctx.workprec(_PRECISION):
            entries = [_below(entry) for entry in self.entries.entries()]
        return np.array(entries, dtype=object).reshape(self.entries.nrows(), self.entries.ncols())

    def has_growing_mode(self) -> bool:
        """True only if an eigenvalue lies outside the unit circle: otherwise |trace M^N| <= size for every N."""
        power = self
        for _ in range(_MOST_SQUARINGS):
            with flint.ctx.workprec(_PRECISION):
                if abs(power.entries.trace()) > power.entries.nrows():  # a ball is greater only if all of it is
                    return True
            power = power @ power
        return False


def _below(ball: flint.arb) -> Fraction:
    """Arb's exponents can be astronomical, and a fraction's cannot. So this is a multiple of 1/_RANGE."""
    if not abs(ball) < _RANGE:
        raise NotProved("The loop's map is too large to enclose.")
    return Fraction(int((ball * _RANGE).lower().floor().unique_fmpz()), _RANGE)
