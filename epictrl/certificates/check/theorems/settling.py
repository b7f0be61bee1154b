"""Extinction once some totals have settled, as the susceptibles do under vaccination, with the growth on the way.

Each total Y obeys b' <= Y' + d Y <= b, so its range narrows with time, and with it the bound A⁺ on A. The cases stay
below the solution of v' = A⁺ v, and from the last time on A⁺ w <= -r w.

Proof: docs/proofs.md, "Totals that settle".
"""

import functools
import itertools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Annotated

import msgspec
import numpy as np
import sympy as sp

from epictrl.certificates.check.decay import DecayTheorem
from epictrl.certificates.check.domain import Domain
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.exits import Decay
from epictrl.certificates.check.theorem import NonNegative, Positive
from epictrl.certificates.check.theorems.majorant import cooperative, require_falling
from epictrl.certificates.check.theorems.seasonal.phases import MOST_ENTRIES, moment_above
from epictrl.certificates.claims import Decays, Record, Sense
from epictrl.exact.box import Box, Total
from epictrl.exact.intervals import End, Interval
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.exact.polynomials import combine, expand, value_range
from epictrl.exact.rationals import Exact, rational, rationals, round_down, round_up
from epictrl.exact.stepping import Step, course_above
from epictrl.exact.tables import hull
from epictrl.loop.timing import Timing
from epictrl.model import symbol


class Pull(Record, frozen=True):
    """The total Y of the `states`, and the number d."""

    states: tuple[str, ...]
    loss: Positive


class Approach(Record, frozen=True):
    """The totals that settle, and the times t_1 to t_K."""

    pulls: Annotated[tuple[Pull, ...], msgspec.Meta(min_length=1, max_length=100)]
    times: Annotated[tuple[Positive, ...], msgspec.Meta(min_length=1, max_length=200)]


class QuietTotal:
    """A total Y that no noise moves, with its `range`. Y' is `change`, plus something in `limited`."""

    def __init__(self, domain: Domain, states: tuple[str, ...]) -> None:
        named = states and len(set(states).intersection(domain.plant.states)) == len(states)
        if not (named and domain.in_orthant) or (crossing := domain.flows.crossing(states)) is None:
            raise NotProved("A total must name distinct states that cannot be negative, and no noise may move it.")
        flows, self.limited = crossing
        self.change = combine((effect, expand(flow.rate, domain.box)) for effect, flow in flows)
        self.range = domain.box.enclose(sp.Add(*map(symbol, states)))
        if not self.range.is_bounded:
            raise NotProved(f"{' + '.join(states)} has no bound.")


class Narrowing:
    """The range of one total: at first, and in the `end`."""

    def __init__(self, domain: Domain, pull: Pull) -> None:
        self.states, self.loss = pull.states, Interval.of(pull.loss)
        total, box = QuietTotal(domain, pull.states), domain.box
        level = expand(sp.Add(*map(symbol, self.states)), box)
        gain = value_range(combine([(1, total.change), (rational(pull.loss), level)]), box) + total.limited
        self.first = total.range
        self.end = (gain * self.loss.reciprocal()).clipped(self.first)

    def after(self, time: Fraction) -> Total:
        """Its range from this time on."""
        left = (-self.loss * Interval.of(time)).exp().high
        low = self.end.low + left * (self.first.low - self.end.low)
        high = self.end.high + left * (self.first.high - self.end.high)
        return Total(self.states, Interval.of((round_down(low, 9), round_up(high, 9))))


def bound_from(enclosure: Enclosure, totals: list[Total], power: Fraction) -> Exact:
    """A⁺, where the totals are in these ranges too."""
    return bound_over(enclosure, Box(enclosure.box.ranges, (*enclosure.box.totals, *totals)), power)


def bound_over(enclosure: Enclosure, box: Box, power: Fraction) -> Exact:
    """A⁺ or, with noise, a bound on a + (power - 1) |g|²/2."""
    if enclosure.noisy:
        return moment_above(enclosure, box, power)
    return cooperative(hull(enclosure.tables[0][:, : enclosure.size], box)[1])


@functools.lru_cache(maxsize=1)
def _stages(enclosure: Enclosure, approach: Approach, power: Fraction) -> tuple[list[Step], Exact]:
    """The steps up to t_K, and A⁺ from then on. A proof and its barrier share the work."""
    times = [Fraction(0), *map(rational, approach.times)]
    lengths = [end - start for start, end in itertools.pairwise(times)]
    if min(lengths) <= 0:
        raise NotProved("The times must increase from 0.")
    if len(times) * enclosure.size**2 > MOST_ENTRIES:
        raise TooLarge(f"{len(times)} stages of {enclosure.size} states each are past the limit")
    totals = [Narrowing(enclosure.domain, pull) for pull in approach.pulls]
    *bounds, last = (bound_from(enclosure, [each.after(time) for each in totals], power) for time in times)
    return [Step(a, 0 * a, Interval.of(length), False) for a, length in zip(bounds, lengths, strict=True)], last


def require_form(enclosure: Enclosure) -> None:
    if enclosure.holds or enclosure.feedback.memory or not enclosure.plant.infected:
        raise NotProved("This proof is for cases on which nothing acts that the law holds or remembers.")
    if enclosure.noisy and (enclosure.size > 1 or enclosure.pushes):
        raise NotProved("With noise, this proof is for one infected state.")


class Settling(DecayTheorem, frozen=True, tag="settling"):
    """The weights w and the rate r from t_K on and, for a loop with noise, the power q."""

    approach: Approach
    weights: list[Positive]
    rate: NonNegative
    power: Annotated[float, msgspec.Meta(ge=0, le=1e6)] = 2.0
    barrier: "Settling | None" = None

    def decay(self, enclosure: Enclosure, timing: Timing) -> Decay:
        require_form(enclosure)
        weights, rate, power = rationals(self.weights, (enclosure.size,)), rational(self.rate), rational(self.power)
        steps, last = _stages(enclosure, self.approach, power)
        require_falling(last, weights, rate)

        def highest(start: Exact) -> Exact:
            """Of exp(r t) v(t), for all time."""
            course = course_above(steps, start, rate)
            return np.maximum(course.highest, max(course.end / weights) * weights)

        return after_growth(enclosure, highest, rate, power)


def after_growth(enclosure: Enclosure, highest: Callable[[Exact], Exact], rate: Fraction, power: Fraction) -> Decay:
    """What follows where `highest` takes x(0) to a bound on exp(r t) v(t) for all time."""

    def extent(row: Exact, start: Exact) -> End:
        return sum(x * p for x, p in zip(row, highest(start), strict=True) if x > 0)

    sense: Sense = "surely" if not enclosure.noisy else "in mean square" if power >= 2 else "almost surely"
    peak = highest(rationals([1] * enclosure.size))
    overshoot = round_up(Interval.of(peak @ peak).sqrt().high, 4)
    if overshoot == math.inf:
        raise NotProved("On the way the cases may grow by a factor that is too large to state.")
    return Decay(
        Decays(enclosure.block, True, sense, waits=True),
        rate,
        overshoot=None if sense == "almost surely" else overshoot,
        extent=extent,
        held_extent=lambda row, start: math.inf,
        order=power if enclosure.noisy else math.inf,
    )
