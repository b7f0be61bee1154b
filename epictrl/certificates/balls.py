"""Matrix exponentials and powers with rigorous error bounds, in whole numbers."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from epictrl.certificates.certificate import NotProved
from epictrl.certificates.exact import Exact

_BITS = 160
_UNIT = 1 << _BITS
# For a norm of at most 2^-8, the series past this term adds less than 2^-_BITS.
_TERMS = 15
_MOST_SQUARINGS = 60
_LARGEST = _UNIT << 1000


@dataclass(frozen=True)
class Ball:
    """The matrices within `radius` of `middle`, entry by entry. Both count in units of 2^-160."""

    middle: Exact
    radius: Exact

    @classmethod
    def between(cls, low: Exact, high: Exact) -> "Ball":
        below = np.frompyfunc(lambda x: math.floor(x * _UNIT), 1, 1)(low)
        above = np.frompyfunc(lambda x: math.ceil(x * _UNIT), 1, 1)(high)
        return cls(below, above - below)

    @property
    def low(self) -> Exact:
        return (self.middle - self.radius) * Fraction(1, _UNIT)

    def __matmul__(self, other: "Ball") -> "Ball":
        if max(abs(self.middle).max(), self.radius.max()) > _LARGEST:
            raise NotProved("The linearised loop's map is too large to enclose.")
        spread = abs(self.middle) @ other.radius + self.radius @ (abs(other.middle) + other.radius)
        return Ball((self.middle @ other.middle) >> _BITS, (spread >> _BITS) + 2)

    def exp(self) -> "Ball":
        norm = int((abs(self.middle) + self.radius).sum(axis=1).max())
        squarings = max(0, norm.bit_length() - _BITS + 9)
        if squarings > _MOST_SQUARINGS:
            raise NotProved("The linearised loop's map is too large to enclose.")
        small = Ball(self.middle >> squarings, (self.radius >> squarings) + 2)
        one = np.eye(len(self.middle), dtype=int).astype(object) * _UNIT
        result = Ball(one, 0 * one)
        for order in range(_TERMS, 0, -1):  # Horner's rule
            product = small @ result
            result = Ball(one + product.middle // order, product.radius // order + 2)
        result = Ball(result.middle, result.radius + 1)
        for _ in range(squarings):
            result = result @ result
        return result

    def has_growing_mode(self) -> bool:
        """True only if an eigenvalue lies outside the unit circle: otherwise |trace M^N| <= size for every N."""
        power = self
        for _ in range(_MOST_SQUARINGS):
            if abs(power.middle.trace()) - power.radius.trace() > len(self.middle) * _UNIT:
                return True
            power = power @ power
        return False
