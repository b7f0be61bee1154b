"""Intervals with rational ends, which may be infinite. Irrational values are enclosed by mpmath, rounded outwards."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from mpmath import libmp

from epictrl.certificates.exact import rational

End = Fraction | float
"""A fraction, or the float inf or -inf."""

_PRECISION = 100
_MOST_BITS = 4096
_LARGEST = Fraction(2**1000)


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

    def __contains__(self, value: End) -> bool:
        return self.low <= value <= self.high

    def __add__(self, other: "Interval") -> "Interval":
        return _tamed(self.low + other.low, self.high + other.high)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __mul__(self, other: "Interval") -> "Interval":
        if self is ONE or other is ONE:
            return other if self is ONE else self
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
        if exponent < 0:
            return (self**-exponent).reciprocal()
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

    def exp(self) -> "Interval":
        # Past 600 the value is out of any model's range, and costly to hold exactly.
        inner = Interval(*(min(max(end, Fraction(-600)), Fraction(600)) for end in (self.low, self.high)))
        value = inner._through(libmp.mpi_exp)
        return Interval(Fraction(0) if self.low < -600 else value.low, math.inf if self.high > 600 else value.high)

    def log(self) -> "Interval":
        return EVERYTHING if self.low < 0 or self.high == 0 else self._through(libmp.mpi_log)

    def sin(self) -> "Interval":
        return self._through(libmp.mpi_sin) & SIGNS if self.is_bounded else SIGNS

    def cos(self) -> "Interval":
        return self._through(libmp.mpi_cos) & SIGNS if self.is_bounded else SIGNS

    def tan(self) -> "Interval":
        return self.sin() * self.cos().reciprocal()

    def atan(self) -> "Interval":
        return self._through(libmp.mpi_atan)

    def sinh(self) -> "Interval":
        return (self.exp() + -(-self).exp()) * Interval.of(0.5)

    def cosh(self) -> "Interval":
        return (ONE + self.sinh() ** 2) ** Fraction(1, 2)

    def tanh(self) -> "Interval":
        return ONE + Interval.of(-2) * (ONE + (self + self).exp()).reciprocal()

    def _through(self, function: Callable[..., Any]) -> "Interval":
        low, high = function((_to_binary(self.low, "f"), _to_binary(self.high, "c")), _PRECISION)
        return Interval(_from_binary(low), _from_binary(high))


ZERO, ONE = Interval.of(0), Interval.of(1)
SIGNS, UNIT = Interval.of((-1, 1)), Interval.of((0, 1))
NON_NEGATIVE, EVERYTHING = Interval.of((0, None)), Interval.of((None, None))


def _times(a: End, b: End) -> End:
    if not (a and b):  # an infinite end is never reached, so zero times it is zero
        return Fraction(0)
    if isinstance(a, float) or isinstance(b, float):
        return math.inf if (a > 0) == (b > 0) else -math.inf
    return a * b


def _to_binary(end: End, rounding: str) -> Any:
    if isinstance(end, float):
        return libmp.finf if end > 0 else libmp.fninf
    return libmp.from_rational(end.numerator, end.denominator, _PRECISION, rounding)


def _from_binary(number: Any) -> End:
    if number in (libmp.finf, libmp.fninf):
        return math.inf if number == libmp.finf else -math.inf
    return Fraction(*map(int, libmp.to_rational(number)))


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
