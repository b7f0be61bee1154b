"""Elementary functions as series, for where a call to the C library would take the lanes apart."""

import math
from collections.abc import Sequence

from numpy.polynomial import Chebyshev, Polynomial

from epictrl.native.values import DOUBLE, INTEGER, Value
from epictrl.native.vectors import Emitter

ONE_BITS = 0x3FF << 52
MANTISSA_BITS = (1 << 52) - 1
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_TO_52_BITS = 0x433 << 52


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def economised(coefficients: Sequence[float], reach: float, terms: int) -> list[float]:
    """The polynomial of fewer terms that is closest to this one on [0, reach], by Chebyshev's economisation."""
    chebyshev = Polynomial(coefficients).convert(domain=[0, reach], kind=Chebyshev)
    return [float(each.real) for each in chebyshev.truncate(terms).convert(kind=Polynomial).coef]


def minus_log(x: Value) -> Value:
    """For x > 0, to 1e-9 of itself. With p = 2^e near x, log x = e log 2 + 2 atanh((x - p)/(x + p))."""
    bits = (x.reinterpreted(INTEGER) + (ONE_BITS - _ROOT_HALF_BITS)) & ~MANTISSA_BITS
    exponent = ((bits >> 52) | _TWO_TO_52_BITS).reinterpreted(DOUBLE) - (2.0**52 + 1023)
    power = bits.reinterpreted(DOUBLE)
    z = (x - power) / (x + power)
    series = economised([-2 / (2 * k + 1) for k in range(9)], (3 - 2 * math.sqrt(2)) ** 2, 4)
    return z * polynomial(z * z, series) - exponent * math.log(2)


def exponential(emitter: Emitter, x: Value) -> Value:
    """For |x| < 700, to 1e-13 of itself. With x = e log 2 + r, exp x = 2^e exp r."""
    exponent = emitter.floor(x * (1 / math.log(2)) + 0.5)
    scale = ((exponent + (2.0**52 + 1023)).reinterpreted(INTEGER) << 52).reinterpreted(DOUBLE)
    return scale * polynomial(x - exponent * math.log(2), [1 / math.factorial(k) for k in range(12)])
