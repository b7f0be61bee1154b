"""Extinction without noise, with cases that stay non-negative unaided, by comparison with linear systems.

Let A and F = B C lie between bounds, entry by entry. Between samples x stays above Φ(s) x(t_k), where
Φ' = A Φ + F at the lower bounds. So while Φ >= 0, no compartment is drawn below zero. Then (A + F) w <= -r w at the
upper bounds keeps x below a multiple of exp(-r t) w.

Proof: docs/proofs.md, "Without noise".
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import ClassVar

import numpy as np

from epictrl.certificates.check.decay import DecayTheorem
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.exits import Decay
from epictrl.certificates.check.theorem import NonNegative, Positive
from epictrl.certificates.claims import Decays
from epictrl.exact.intervals import End, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, identity, rational, rationals, round_up, zeros
from epictrl.exact.stepping import Step, course_above, time_non_negative
from epictrl.exact.tables import hull
from epictrl.loop.timing import Clock, Timing

Rows = tuple[tuple[Fraction, ...], ...]

_MOST_FOLLOWED = 16
_PERIODS_INTEGRATED = 40


class Bounds:
    """A and F, from below and from above."""

    def __init__(self, enclosure: Enclosure) -> None:
        n, drift = enclosure.size, enclosure.tables[0]
        if enclosure.noisy:
            raise NotProved("Noise reaches the infected states, so they cannot be kept non-negative by comparison.")
        if enclosure.holds and not isinstance(enclosure.timing, Clock):
            raise NotProved("The comparison covers continuous laws, and sampled ones with no delay or memory.")
        self.names = [enclosure.domain.commands.shown(each) for each in enclosure.feedback.variables]
        self.a_low, self.a_high = hull(drift[:, :n], enclosure.box)
        self.f_low, self.f_high = hull(enclosure.fed_back, enclosure.box)
        if enclosure.outer_limits:
            name = enclosure.outer_limits[0]
            raise NotProved(
                f"A flow into the infected can draw on {name} when that is empty, and its limit may leave too few "
                f"cases for the held input. Make its rate vanish with {name}, or pass unaided=False."
            )

    def longest_gap(self) -> End:
        return unaided_gap(self.a_low, self.f_low, self.names)

    def allows(self, gap: float) -> bool:
        return keeps_non_negative(self.a_low, self.f_low, self.names, gap)


def keeps_non_negative(a_low: Exact, f_low: Exact, names: Sequence[str], gap: float) -> bool:
    """Whether no compartment is drawn below zero within the gap. The closed form is quick, so it is asked first."""
    exact = gap if gap == math.inf else rational(gap)
    return any(exact <= longest(a_low, f_low, names) for longest in (gap_in_closed_form, unaided_gap))


def unaided_gap(a_low: Exact, f_low: Exact, names: Sequence[str]) -> End:
    """A lower bound on the gap up to which no compartment is drawn below zero."""
    first = gap_in_closed_form(a_low, f_low, names)
    if not (1 < len(names) <= _MOST_FOLLOWED and 0 < first < math.inf):
        return first
    return _followed(tuple(map(tuple, a_low)), tuple(map(tuple, f_low)), rational(first))


@functools.lru_cache(maxsize=8)
def _followed(a_low: Rows, f_low: Rows, known: Fraction) -> Fraction:
    """Each candidate for a proof asks again."""
    return time_non_negative(np.array(a_low), np.array(f_low), known)


def gap_in_closed_form(a_low: Exact, f_low: Exact, names: Sequence[str]) -> End:
    """A shorter one, which leaves out the cases that come back through other compartments."""
    return min(_unaided_gap_for(j, a_low, f_low, names) for j in range(len(names)))


def _unaided_gap_for(j: int, a_low: Exact, f_low: Exact, names: Sequence[str]) -> End:
    floor = Fraction(0)
    for i, (a, f) in enumerate(zip(a_low[:, j], f_low[:, j], strict=True)):
        if i != j and (a < 0 or (f < 0 and a + f <= 0)):
            raise NotProved(
                f"{names[i]} is drained in proportion to {names[j]}, even when it is empty, so at no "
                "period do cases stay non-negative unaided. Give a matrix gain whose rows read only what their "
                "inputs remove, or pass unaided=False for a proof that lets the flow be limited."
            )
        if i != j and f < 0:
            floor = max(floor, -f / a)
    # φ' = a φ + f falls from 1 to `floor`, unless its slope vanishes on the way.
    a, f = a_low[j, j], f_low[j, j]
    if a + f >= 0 or a * floor + f >= 0:
        return math.inf
    if a == 0:
        return (floor - 1) / f
    return (Interval.of((a * floor + f) / (a + f)).log() * Interval.of(1 / a)).low


def decay_under(weights: Exact, rate: Fraction, enclosure: Enclosure, statement: Decays, lag: End) -> Decay:
    """What follows where x stays between 0 and the least multiple of exp(-r t) w that holds the start."""

    def extent(row: Exact, start: Exact) -> End:
        return max(start / weights) * sum(x * w for x, w in zip(row, weights, strict=True) if x > 0)

    block = weights[: len(enclosure.block)]
    return Decay(
        statement,
        rate,
        overshoot=max(round_up(Interval.of(block @ block / min(block) ** 2).sqrt().high, 4), 1.0),
        extent=extent,
        held_extent=lambda row, start: extent(row @ enclosure.feedback.measure, start),
        order=math.inf,
        lag=lag,
    )


class Comparison(DecayTheorem, frozen=True, tag="comparison"):
    """The weights w and the rate r. With r = 0 the inequality is strict, and shows that there is some rate."""

    weights: list[Positive]
    rate: NonNegative
    barrier: "Comparison | None" = None

    unaided: ClassVar[bool] = True

    def decay(self, enclosure: Enclosure, timing: Timing) -> Decay:
        return self.under(Bounds(enclosure), enclosure, timing)

    def under(self, bounds: Bounds, enclosure: Enclosure, timing: Timing) -> Decay:
        weights, rate = rationals(self.weights, (enclosure.size,)), rational(self.rate)
        gap = timing.period if isinstance(timing, Clock) and enclosure.holds else 0.0
        if not bounds.allows(gap):
            raise NotProved("The period is too long for cases to stay non-negative unaided.")
        # By the end of a gap, what is held is this much more than the envelope then.
        stale = (Interval.of(rate) * Interval.of((0, gap))).exp().high
        own, fed = bounds.a_high @ weights + rate * weights, bounds.f_high @ weights
        worst = max(x + (y * stale if y > 0 and stale < math.inf else y) for x, y in zip(own, fed, strict=True))
        if worst > 0 or (worst == 0 and not rate) or (stale == math.inf and max(fed) > 0):
            raise NotProved("The weights do not decay at the stated rate.")
        infected = bool(enclosure.plant.infected)
        statement = Decays(enclosure.block, infected, "surely", gaps=gap or None, unaided=bool(gap))
        decay = decay_under(weights, rate, enclosure, statement, lag=stale)
        sharper = enclosure.domain.setting.sharper_exits
        if not (rate and 0 < gap < math.inf and enclosure.size <= _MOST_FOLLOWED and sharper):
            return decay
        return dataclasses.replace(decay, integral=functools.partial(_integral, bounds, rational(gap), weights, rate))


def _integral(bounds: Bounds, period: Fraction, weights: Exact, rate: Fraction, start: Exact) -> Exact:
    """Of x over all time. For some periods it is a further state of the upper system, and then the envelope is used."""
    n = len(start)
    own, fed = zeros(2 * n, 2 * n), zeros(2 * n, 2 * n)
    own[:n, :n], own[n:, :n], fed[:n, :n] = bounds.a_high, identity(n), bounds.f_high
    steps = [Step(own, fed, Interval.of(period), update=True)] * _PERIODS_INTEGRATED
    end = course_above(steps, np.append(start, zeros(n)), Fraction(0)).end
    return end[n:] + max(end[:n] / weights) * weights / rate
