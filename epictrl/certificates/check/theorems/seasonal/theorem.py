"""Extinction, and its refutation, for a periodic loop, by weights that vary over its cycle.

From v(0) = w, let v' = A v + F v(t_k), with A and F at their upper bounds in each phase. Cases that start below a
multiple of w stay below that multiple of v, so they die out at the rate r if v(T) < exp(-r T) w. At the lower bounds,
v(T) >= θ w shows that small outbreaks grow.

Proof: docs/seasons.md.
"""

import math
from fractions import Fraction
from typing import Annotated, ClassVar

import msgspec

from epictrl.certificates.check.coverage import attracts
from epictrl.certificates.check.decay import DecayTheorem
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.exits import Decay
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorem import NonNegative, Positive, Theorem
from epictrl.certificates.check.theorems.majorant import WeakerLaw
from epictrl.certificates.check.theorems.seasonal.phases import Cuts, phases_of
from epictrl.certificates.check.witness import Linearised, Witness
from epictrl.certificates.claims import Claim, Decays, Grows, Sense
from epictrl.exact.intervals import End, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, rational, rationals, round_down, round_up
from epictrl.exact.stepping import Course, course_above, end_below
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.timing import Clock, Continuous, Pipeline, Timing


class Seasonal(DecayTheorem, frozen=True, tag="seasonal"):
    """The cuts, the weights w at t = 0, the rate r and, for a loop with noise, the power q."""

    cuts: Cuts
    weights: list[Positive]
    rate: NonNegative
    power: Annotated[float, msgspec.Meta(ge=0, le=1e6)] = 2.0
    barrier: "Seasonal | None" = None

    unaided: ClassVar[bool] = True

    def decay(self, enclosure: Enclosure, timing: Timing) -> Decay:
        if timing != enclosure.timing:
            raise NotProved("A proof over the cycle is for the law's own timing alone.")
        weights, rate, power = rationals(self.weights, (enclosure.size,)), rational(self.rate), rational(self.power)
        phases = phases_of(enclosure, self.cuts)
        course, law = course_above(phases.above(power), weights, rate), phases.season.bounds
        if not (course.end < weights).all():
            raise NotProved("The weights do not decay at the stated rate over a cycle.")

        def extent(row: Exact, start: Exact) -> End:
            return max(start / weights) * sum(x * p for x, p in zip(row, course.highest, strict=True) if x > 0)

        sense: Sense = "surely" if not enclosure.noisy else "in mean square" if power >= 2 else "almost surely"
        period = timing.period if isinstance(timing, Clock | Pipeline) else None
        unaided = enclosure.holds and period is not None
        stale = (Interval.of(rate) * Interval.of(period or 0)).exp().high
        return Decay(
            Decays(enclosure.block, bool(enclosure.plant.infected), sense, period=period, unaided=unaided),
            rate,
            overshoot=None if sense == "almost surely" else _overshoot(enclosure, weights, course),
            extent=extent,
            held_extent=lambda row, start: extent(row @ enclosure.feedback.measure, start),
            order=power if enclosure.noisy else math.inf,
            lag=law.lag(timing, rate) if isinstance(law, WeakerLaw) else stale,
        )


def _overshoot(enclosure: Enclosure, weights: Exact, course: Course) -> float:
    """From t = 0 or, where the claim covers starts that enter its set later, from any time in the cycle."""
    size = len(enclosure.block)
    least, highest = min((course.lowest if attracts(enclosure) else weights)[:size]), course.highest[:size]
    overshoot = round_up(Interval.of(highest @ highest / least**2).sqrt().high, 4) if least > 0 else math.inf
    if overshoot == math.inf:
        raise NotProved("Within a cycle the cases may swing by a factor that is too large to state.")
    return overshoot


class SeasonalGrowth(Theorem, frozen=True, tag="seasonal growth"):
    """The cuts, and the weights w at t = 0."""

    witness: Witness
    cuts: Cuts
    weights: list[NonNegative]

    def check(self, loop: ClosedLoop, setting: Setting) -> Claim:
        return self.at(Linearised(loop, setting, self.witness, timed=True))

    def at(self, linearised: Linearised) -> Claim:
        enclosure = linearised.frozen
        if not isinstance(enclosure.timing, Continuous | Clock | Pipeline):
            raise NotProved("Only a law that is continuous, or has a period, is refuted over a cycle.")
        if not (enclosure.plant.infected and enclosure.domain.non_negative):
            raise NotProved("This refutation is for cases that cannot be negative.")
        phases, weights = phases_of(enclosure, self.cuts), rationals(self.weights, (enclosure.size,))
        grown = end_below(phases.below(), weights)
        least = min((y / w for y, w in zip(grown, weights, strict=True) if w), default=Fraction(0))
        if (factor := round_down(min(least, Fraction(10**300)), 4)) <= 1:
            raise NotProved("Small outbreaks are not shown to grow over a cycle.")
        period = round_down(phases.period.length * phases.period.unit.low, 15)
        return linearised.claim(Grows(linearised.rest, enclosure.noisy, factor=factor, period=period, seasonal=True))
