"""Tracing an envelope: steps that just meet the checker's conditions, as long as a tolerance allows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from epictrl.certificates.check.theorems.capacity.envelope import MAX_STEPS, Envelope, Episode, Step
from epictrl.certificates.check.theorems.capacity.outbreak import Regime
from epictrl.certificates.check.theorems.capacity.rates import Rates

Array = NDArray[np.float64]

_ROOM = 1e-10  # for rounding, in a logarithm
_FASTEST_REMOVAL = 4.0  # as a multiple of the fastest other rate
_LONGEST_RISE = 5.0  # of a logarithm, in one step


class Runaway(Exception):
    """The envelope does not stop rising."""


def in_floats(rates: Rates) -> Rates:
    return rates.converted(lambda part: part.astype(float))


@dataclass(frozen=True)
class Trace:
    """An envelope with its control points, their times, and which of them bound it from the shortest length on."""

    envelope: Envelope
    points: Array
    times: Array
    late: NDArray[np.bool_]


@dataclass(frozen=True)
class Tracer:
    """Attributes:
    tolerance: What one step may add needlessly to the logarithm of the envelope.
    too_high: An envelope that passes this says nothing.
    """

    rates: Callable[[Regime], Rates]
    power: float
    tolerance: float
    t_final: float
    too_high: float

    def trace(self, episode: Episode, start: Array) -> Trace:
        v, stretches = start, []
        for regime, length in episode.stretches:
            stretches.append(list(self._steps(self.rates(regime), v, float(length), until_falling=False)))
            v = np.array(stretches[-1][-1].end)
        left = self.t_final * (1 + _ROOM) - float(sum(length for _, length in episode.stretches))
        then = list(self._steps(self.rates(episode.then), v, left, until_falling=True))

        points, times, late = [start.tolist()], [0.0], []
        for step in [*(step for steps in stretches for step in steps), *then]:
            points += [step.middle, step.end]
            times += [times[-1] + step.length / 2, times[-1] + step.length]
            late += [times[-1] > float(episode.shortest) * (1 - _ROOM)] * 2
        envelope = Envelope(start.tolist(), stretches, then)
        return Trace(envelope, np.array(points), np.array(times), np.array([*late, True]))

    def _steps(self, full: Rates, v: Array, left: float, *, until_falling: bool) -> Iterator[Step]:
        length, rates, removes = math.inf, full, full.removal.any()
        fastest = _FASTEST_REMOVAL * np.abs(full.drift).max()
        for _ in range(MAX_STEPS):
            if removes:  # in full, it would take the envelope to 0, which has no logarithm
                rates = replace(full, removal=np.minimum(full.removal, fastest * v))
            slope = rates.growth(v, v, self.power)
            if left <= 0 or (until_falling and (slope < -_ROOM).all()):
                return
            if v.max() > self.too_high or v.min() < 1e-200:
                break
            length = min(length, left, _LONGEST_RISE / max(np.abs(slope).max(), _ROOM))
            middle, end, waste = self._step(rates, v, slope, length)
            if removes and (np.maximum(middle, end) > 2 * v)[full.removal > 0].any():
                waste = math.inf  # the removal's tangent changes sign there
            if waste <= self.tolerance:
                yield Step(length, middle.tolist(), end.tolist())
                v, left = end, left - length
            # The waste is of third order in the length.
            length *= min(max(0.8 * (self.tolerance / max(waste, 1e-300)) ** (1 / 3), 0.2), 3.0)
        raise Runaway

    def _step(self, rates: Rates, v: Array, slope: Array, length: float) -> tuple[Array, Array, float]:
        """The control points, and by how much the end is higher than it need be."""
        half = length / 2
        middle = v * np.exp(half * slope + _ROOM)
        end = v * np.exp(length * rates.growth(middle, v, self.power) + 2 * _ROOM)
        raised = 0.0
        for _ in range(4):
            shortfall = half * rates.growth(end, v, self.power) - np.log(end / middle)
            if not np.isfinite(shortfall).all():
                break
            if shortfall.max() <= -_ROOM / 2:
                return middle, end, raised - float(shortfall.min())
            # Raising all states alike keeps their ratios, on which the growth mostly depends.
            lift = 1.05 * max(float(shortfall.max()), 0.0) + _ROOM
            end, raised = end * np.exp(lift), raised + lift
        return middle, end, math.inf
