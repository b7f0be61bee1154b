"""Standard normals as a pure function of a counter and a key, in SIMD.

Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) turns a counter into 128 bits, and Box-Muller turns each half into
two normals: 40 bits for the radius, which reaches 7.5 sigma, and 24 for the angle. The logarithm, sine and cosine are
series, good to 2e-10, because a call to the C library would take the lanes apart.
"""

import math
from collections.abc import Sequence

from epictrl.simulation.native.vectors import DOUBLE, INTEGER, Emitter, Value

_LOW = 0xFFFFFFFF
_ONE = 0x3FF << 52
_MANTISSA = (1 << 52) - 1
_ROOT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_52 = 0x433 << 52


def philox(counter: Sequence[Value], key: Value) -> list[Value]:
    """Four 32-bit words from four, each in the low half of an integer. `key` holds both words of the key."""
    c0, c1, c2, c3 = counter
    k0, k1 = key, key >> 32
    for _ in range(10):
        p0, p1 = (c0 & _LOW) * 0xD2511F53, (c2 & _LOW) * 0xCD9E8D57
        c0, c1, c2, c3 = (p1 >> 32) ^ (c1 ^ k0), p1, (p0 >> 32) ^ (c3 ^ k1), p0
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return [word & _LOW for word in (c0, c1, c2, c3)]


def normal_pair(emitter: Emitter, first: Value, second: Value) -> tuple[Value, Value]:
    """Two independent normals from two 32-bit words."""
    radius_bits = (first << 20) | ((second >> 24) << 12)
    uniform = (radius_bits | _ONE).reinterpreted(DOUBLE) - (1 - 2.0**-41)
    radius = emitter.sqrt(_minus_log(uniform))

    # An angle within 45 degrees of the diagonal, then one bit for the sign of each coordinate.
    turn = (((second << 30) & _MANTISSA) | _ONE).reinterpreted(DOUBLE) - (1.5 - 2.0**-23)
    square, scale = turn * turn, math.pi / 2
    sin = turn * _series(square, [(-1) ** k * scale ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6)])
    cos = _series(square, [(-1) ** k * scale ** (2 * k) / math.factorial(2 * k) for k in range(6)])

    def signed(size: Value, bit: int) -> Value:
        return (size.reinterpreted(INTEGER) ^ ((second >> bit) << 63)).reinterpreted(DOUBLE)

    return signed(radius * (cos - sin), 22), signed(radius * (cos + sin), 23)


def _minus_log(x: Value) -> Value:
    """With x = m 2^e and m near 1, log x = e log 2 + 2 atanh((m - 1)/(m + 1))."""
    bits = x.reinterpreted(INTEGER) + (_ONE - _ROOT_HALF)
    exponent = ((bits >> 52) | _TWO_TO_52).reinterpreted(DOUBLE) - (2.0**52 + 1023)
    mantissa = ((bits & _MANTISSA) + _ROOT_HALF).reinterpreted(DOUBLE)
    z = (mantissa - 1) / (mantissa + 1)
    return z * _series(z * z, [-2 / (2 * k + 1) for k in range(6)]) - exponent * math.log(2)


def _series(x: Value, coefficients: Sequence[float]) -> Value:
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def emit_normals(
    emitter: Emitter, out: Value, stride: Value, lanes: Value, seed: Value, first_path: Value, *counter: Value
) -> None:
    """Write the four normals of the counter (`*counter`, path) to `out`, `stride` apart, for `lanes` paths."""
    with emitter.loop(lanes, emitter.width) as (lane, _):
        words = philox([*counter, emitter.lane_numbers() + (first_path + lane)], seed)
        for k, normal in enumerate((*normal_pair(emitter, *words[:2]), *normal_pair(emitter, *words[2:]))):
            emitter.store(out, stride * k + lane, normal)
