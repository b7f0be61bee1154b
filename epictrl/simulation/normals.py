"""Standard normals as a pure function of a counter and a key, in SIMD.

Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) turns a counter into 128 bits, and Box-Muller turns each half into
two normals: 40 bits for the radius, which reaches 7.5 sigma, and 24 for the angle. The logarithm, sine and cosine are
series, good to 1e-9, because a call to the C library would take the lanes apart.
"""

import math
from collections.abc import Sequence

from epictrl.native.series import MANTISSA_BITS, ONE_BITS, economised, minus_log, polynomial
from epictrl.native.values import DOUBLE, INTEGER, Value
from epictrl.native.vectors import Emitter

WIDTH = 16
"""Philox's rounds wait on each other, so it takes more lanes at once than a kernel does."""

_LOW = 0xFFFFFFFF


def philox(counter: Sequence[Value], key: Value) -> list[Value]:
    """Two integers, of two 32-bit words each, from four words. `key` holds both words of the key."""
    c0, c1, c2, c3 = counter
    k0, k1 = key, key >> 32
    for _ in range(10):
        p0, p1 = (c0 & _LOW) * 0xD2511F53, (c2 & _LOW) * 0xCD9E8D57
        mixed0, mixed1 = c1 ^ k0, c3 ^ k1
        c0, c1, c2, c3 = (p1 >> 32) ^ mixed0, p1, (p0 >> 32) ^ mixed1, p0
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return [p1 ^ (mixed0 << 32), p0 ^ (mixed1 << 32)]  # c0:c1 and c2:c3


def _half_square_radius(bits: Value) -> Value:
    """-log u, for a uniform u from the first 40 bits."""
    return minus_log((((bits >> 24) << 12) | ONE_BITS).reinterpreted(DOUBLE) - (1 - 2.0**-41))


def _pair(emitter: Emitter, half_square_radius: Value, bits: Value) -> tuple[Value, Value]:
    """The last 22 bits give an angle within 45 degrees of the diagonal, and two more the coordinates' signs."""
    radius = emitter.sqrt(half_square_radius)
    turn = (((bits << 30) & MANTISSA_BITS) | ONE_BITS).reinterpreted(DOUBLE) - (1.5 - 2.0**-23)
    taylor = [(-1) ** (k // 2) * (math.pi / 2) ** k / math.factorial(k) for k in range(16)]
    cos, sin = (polynomial(turn * turn, economised(taylor[odd::2], 1 / 4, 5)) for odd in (0, 1))
    sin = turn * sin

    def signed(size: Value, bit: int) -> Value:
        return (size.reinterpreted(INTEGER) ^ ((bits >> bit) << 63)).reinterpreted(DOUBLE)

    return signed(radius * (cos - sin), 22), signed(radius * (cos + sin), 23)


def emit_normals(
    emitter: Emitter, out: Value, stride: Value, lanes: Value, seed: Value, first_path: Value, *counter: Value
) -> None:
    """Write the four normals of the counter (`*counter`, path) to `out`, `stride` apart, for `lanes` paths."""
    # Three short loops, because the processor cannot overlap the turns of one long one.
    with emitter.loop(lanes, emitter.width) as (lane, _):
        for k, bits in enumerate(philox([*counter, emitter.lane_numbers() + (first_path + lane)], seed)):
            emitter.store(out, stride * (2 * k) + lane, bits.reinterpreted(DOUBLE))
    with emitter.loop(4, 2) as (row, _):
        first, second = emitter.offset(out, stride * row), emitter.offset(out, stride * (row + 1))
        with emitter.loop(lanes, emitter.width) as (lane, _):
            emitter.store(second, lane, _half_square_radius(emitter.load(first, lane).reinterpreted(INTEGER)))
        with emitter.loop(lanes, emitter.width) as (lane, _):
            pair = _pair(emitter, emitter.load(second, lane), emitter.load(first, lane).reinterpreted(INTEGER))
            emitter.store(first, lane, pair[0])
            emitter.store(second, lane, pair[1])
