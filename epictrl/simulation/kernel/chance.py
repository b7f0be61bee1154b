"""Random numbers that a kernel draws for itself: each is a function of (seed, path, count, stream)."""

from epictrl.native.series import MANTISSA_BITS, ONE_BITS, minus_log
from epictrl.native.values import DOUBLE, INTEGER, Value
from epictrl.native.vectors import Emitter
from epictrl.simulation.kernel.frame import Frame
from epictrl.simulation.normals import philox
from epictrl.simulation.symbols import PATH, SEED_HIGH, SEED_LOW


def uniform(frame: Frame, count: Value, stream: Value) -> Value:
    """Strictly between 0 and 1."""
    return frame.emitter.subroutine(_uniform, *_counter(frame, count, stream))


def exponential(frame: Frame, count: Value, stream: Value) -> Value:
    """With mean 1."""
    return frame.emitter.subroutine(_exponential, *_counter(frame, count, stream))


def _counter(frame: Frame, count: Value, stream: Value) -> list[Value]:
    return [count, stream, frame[PATH], frame.constants[SEED_LOW], frame.constants[SEED_HIGH]]


def _uniform(emitter: Emitter, *numbers: Value) -> Value:
    # Past 2^52 a double's last bits are the whole number that was added.
    count, stream, path, low, high = ((each + 2.0**52).reinterpreted(INTEGER) & MANTISSA_BITS for each in numbers)
    bits = philox([count, stream, emitter.constant(0, INTEGER), path], low | (high << 32))[0]
    return ((bits >> 12) | ONE_BITS).reinterpreted(DOUBLE) - (1 - 2.0**-53)


def _exponential(emitter: Emitter, *numbers: Value) -> Value:
    return minus_log(_uniform(emitter, *numbers))
