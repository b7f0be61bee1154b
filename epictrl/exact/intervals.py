"""Intervals with rational ends, which may be infinite.

Irrational values come from Arb, whose balls are guaranteed to hold the true value. It is only ever asked for a function
at a point; the range over an interval follows from where the function rises and falls.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import flint
from flint import arb, fmpq

from epictrl.exact.rationals import rational

End = Fraction | float
"""A fraction, or the float inf or -inf."""

_PRECISION = 128
_MOST_BITS = 4096
_LARGEST = Fraction(2**1000)
# Past this an exponential is out of any model's range, and costly to hold exactly.
_LARGEST_EXPONENT = 600


@dataclass(frozen=True)
class Interval:
    """The real numbers from `low` to `high`."""

    low: End
    high: End

    @classmethod
    def of(cls, value: Any) -> "Interval":
        """From a number, or from a pair in which None or an infinity leaves a side open."""
        if isinstance(value, Interval):
            return value
        low, high = value if isinstance(value, tuple | list) else (value, value)
        result = cls(
            -math.inf if low is None or low == -math.inf else rational(low),
            math.inf if high is None or high == math.inf else rational(high),
        )
        if result.low > result.high:
            raise ValueError(f"the range ({low}, {high}) is empty")
        return result

    @property
    def is_point(self) -> bool:
        return self.low == self.high

    @property
    def is_bounded(self) -> bool:
        return self.low != -math.inf and self.high != math.inf

    def clipped(self, bounds: "Interval") -> "Interval":
        """The values that are left when each is moved to the nearest one in `bounds`."""
        return Interval(*(min(max(end, bounds.low), bounds.high) for end in (self.low, self.high)))

    def __contains__(self, value: End) -> bool:
        return self.low <= value <= self.high

    def __add__(self, other: "Interval") -> "Interval":
        return _tamed(self.low + other.low, self.high + other.high)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __mul__(self, other: "Interval") -> "Interval":
        if self is ONE or other is ONE:
            return other if self is ONE else self
        if self.low is self.high and other.low is other.high:
            product = _times(self.low, other.low)
            return _tamed(product, product)
        if self.low >= 0 and other.low >= 0:
            return _tamed(_times(self.low, other.low), _times(self.high, other.high))
        ends = [_times(a, b) for a in (self.low, self.high) for b in (other.low, other.high)]
        return _tamed(min(ends), max(ends))

    def __and__(self, other: "Interval") -> "Interval":
        return Interval(max(self.low, other.low), min(self.high, other.high))

    def __or__(self, other: "Interval") -> "Interval":
        return Interval(min(self.low, other.low), max(self.high, other.high))

    def __abs__(self) -> "Interval":
        return Interval(max(self.low, -self.high, Fraction(0)), max(-self.low, self.high))

    def reciprocal(self) -> "Interval":
        if self.low < 0 < self.high or self == ZERO:
            return EVERYTHING
        if self.high <= 0:
            return -(-self).reciprocal()
        return _tamed(Fraction(0) if self.high == math.inf else 1 / self.high, 1 / self.low if self.low else math.inf)

    def __pow__(self, exponent: Fraction | int) -> "Interval":
        """A fractional power of a negative number is undefined, and is left out."""
        if exponent < 0:
            return (self**-exponent).reciprocal()
        if exponent == Fraction(1, 2):
            return self.sqrt()
        if exponent.denominator > 1:
            return self if self in (ZERO, ONE) else (Interval.of(exponent) * self.log()).exp()
        if exponent <= 1:
            return self if exponent else ONE
        if exponent % 2 == 0:
            root = abs(self) ** (exponent // 2)
            return root * root
        if self.low < 0 < self.high:
            return Interval(self.low, Fraction(0)) ** exponent | Interval(Fraction(0), self.high) ** exponent
        return self * self ** (exponent - 1)

    def sqrt(self) -> "Interval":
        if self.low < 0:
            return NON_NEGATIVE
        return Interval(_root(self.low).low, math.inf if self.high == math.inf else _root(self.high).high)

    def exp(self) -> "Interval":
        most = Fraction(_LARGEST_EXPONENT)
        low = Fraction(0) if self.low < -most else _at(arb.exp, min(self.low, most)).low
        high = math.inf if self.high > most else _at(arb.exp, max(self.high, -most)).high
        return Interval(low, high)

    def log(self) -> "Interval":
        if self.low < 0 or self.high == 0:
            return EVERYTHING
        low = -math.inf if self.low == 0 else _at(arb.log, self.low).low
        high = math.inf if self.high == math.inf else _at(arb.log, self.high).high
        return Interval(low, high)

    def sin(self) -> "Interval":
        return self._wave(arb.sin, crest=Fraction(1, 2))

    def cos(self) -> "Interval":
        return self._wave(arb.cos, crest=Fraction(0))

    def _wave(self, function: Callable[[arb], arb], crest: Fraction) -> "Interval":
        """The values at the ends, and at each turning point (crest + k) π that may lie between: (-1)^k."""
        if not self.is_bounded:
            return SIGNS
        turns = self * PI.reciprocal() + Interval.of(-crest)
        if not turns.is_bounded or turns.high - turns.low >= 2:
            return SIGNS
        result = _at(function, self.low) | _at(function, self.high)
        for k in range(math.ceil(turns.low), math.floor(turns.high) + 1):
            result |= -ONE if k % 2 else ONE
        return result & SIGNS

    def tan(self) -> "Interval":
        return self.sin() * self.cos().reciprocal()

    def atan(self) -> "Interval":
        low = -PI.high / 2 if self.low == -math.inf else _at(arb.atan, self.low).low
        high = PI.high / 2 if self.high == math.inf else _at(arb.atan, self.high).high
        return Interval(low, high)

    def sinh(self) -> "Interval":
        return (self.exp() + -(-self).exp()) * Interval.of(0.5)

    def cosh(self) -> "Interval":
        return (ONE + self.sinh() ** 2).sqrt()

    def tanh(self) -> "Interval":
        return ONE + Interval.of(-2) * (ONE + (self + self).exp()).reciprocal()


ZERO, ONE = Interval.of(0), Interval.of(1)
SIGNS, UNIT = Interval.of((-1, 1)), Interval.of((0, 1))
NON_NEGATIVE, EVERYTHING = Interval.of((0, None)), Interval.of((None, None))


def to_ball(value: End) -> arb:
    exact = rational(value)
    return arb(fmpq(exact.numerator, exact.denominator))


def from_ball(ball: arb) -> Interval:
    if not ball.is_finite():
        return EVERYTHING
    middle, radius = (_exact_value(part) for part in (ball.mid(), ball.rad()))
    return Interval(middle - radius, middle + radius)


def _exact_value(number: arb) -> Fraction:
    mantissa, exponent = number.man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)


def _at(function: Callable[[arb], arb], point: End) -> Interval:
    with flint.ctx.workprec(_PRECISION):
        return from_ball(function(to_ball(point)))


def _root(value: End) -> Interval:
    """Exact for the square of a fraction, so that a bound which is met with equality is not lost."""
    square = rational(value)
    root = Fraction(math.isqrt(square.numerator), math.isqrt(square.denominator))
    return Interval(root, root) if root * root == square else _at(arb.sqrt, square)


def _times(a: End, b: End) -> End:
    if not (a and b):  # an infinite end is never reached, so zero times it is zero
        return Fraction(0)
    if isinstance(a, float) or isinstance(b, float):
        return math.inf if (a > 0) == (b > 0) else -math.inf
    return a * b


def _tamed(low: End, high: End) -> Interval:
    """Widen ends that have grown too long, so that nested powers cannot exhaust the memory."""
    return Interval(low if _is_short(low) else _shortened(low), high if _is_short(high) else -_shortened(-high))


def _is_short(end: End) -> bool:
    return isinstance(end, float) or end.numerator.bit_length() + end.denominator.bit_length() < 1000


def _shortened(end: End) -> End:
    """A short number that does not exceed `end`."""
    end = rational(end)
    if abs(end) > _LARGEST:
        return _LARGEST if end > 0 else -math.inf
    if end.denominator.bit_length() < _MOST_BITS:
        return end
    return Fraction(math.floor(end * _LARGEST), 1) / _LARGEST


PI = _at(arb.atan, Fraction(1)) * Interval.of(4)
