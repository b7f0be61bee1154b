"""Extinction without noise under a removal that may empty a compartment, by comparison with a weaker law.

A limit raises a compartment only while it is empty. So x stays below the solution of a positive linear system whose
removal is no stronger than the law's. Its matrix K depends on the timing, and K w <= -r w keeps x below a multiple of
exp(-r t) w.

Proof: docs/proofs.md, "A weaker law".
"""

import math
from fractions import Fraction
from typing import ClassVar

import numpy as np

from epictrl.certificates.check.decay import DecayTheorem
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.exits import Decay
from epictrl.certificates.check.lyapunov import relative_threshold
from epictrl.certificates.check.theorem import NonNegative, Positive
from epictrl.certificates.check.theorems.comparison import decay_under, keeps_non_negative
from epictrl.certificates.claims import Decays
from epictrl.exact.intervals import ONE, End, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, rational, rationals, round_up
from epictrl.exact.tables import hull
from epictrl.loop.timing import Clock, Pipeline, Timing, Trigger

_SEVERAL = "With several infected states, this proof is for a period or a trigger on one sum."


def cooperative(matrix: Exact) -> Exact:
    """The matrix with each negative entry off its diagonal raised to 0."""
    return np.where(np.eye(len(matrix), dtype=bool), matrix, np.maximum(matrix, 0 * matrix))


def weakened(own: Exact, fed: Exact, gap: float) -> Exact:
    """F, raised until x' = A x + F x(t_k) draws no compartment below zero within the gap."""
    if gap == math.inf:
        raise NotProved("The proof is for a shorter time between updates.")
    raised = fed.copy()
    for j, a in enumerate(own.diagonal()):
        # φ(gap) = left + F_jj lasting, where φ' = a φ + F_jj.
        left = (Interval.of(a) * Interval.of(gap)).exp()
        lasting = (left + -ONE) * Interval.of(1 / a) if a else Interval.of(gap)
        strongest = (left * lasting.reciprocal()).low if lasting.low > 0 else Fraction(0)
        f = max(fed[j, j], rational(round_up(-strongest, 12)))
        least = min(max((left + Interval.of(f) * lasting).low, Fraction(0)), Fraction(1))
        raised[:, j] = np.maximum(fed[:, j], -own[:, j] * least)
        raised[j, j] = f
    return raised


class WeakerLaw:
    """The bounds on A and F, and from them K. Raises `NotProved` unless the proof covers the loop's form."""

    def __init__(self, enclosure: Enclosure) -> None:
        self.enclosure, domain = enclosure, enclosure.domain
        if enclosure.noisy or domain.loop.observation.noise or enclosure.feedback.memory or not enclosure.holds:
            raise NotProved("This proof is for a law that holds its commands, with no noise and no memory.")
        if not (enclosure.plant.infected and domain.non_negative):
            raise NotProved("This proof is for cases that cannot be negative.")
        self.a_low, a_high = hull(enclosure.tables[0][:, : enclosure.size], enclosure.box)
        self.f_low, self.f_high = hull(enclosure.fed_back, enclosure.box)
        self.a_high = cooperative(a_high)

    def matrix(self, timing: Timing, rate: Fraction) -> Exact:
        """K."""
        self.require_non_negative(timing)
        if self.enclosure.size == 1 and self.f_high.item() <= 0:
            return self.a_high + self.f_high
        if isinstance(timing, Clock):
            return self._sampled(timing.period, rate)
        if not isinstance(timing, Trigger):
            raise NotProved(_SEVERAL)
        triggered = self.triggered(self.a_high, self.f_high, timing)
        return np.maximum(triggered, self._sampled(timing.dwell, rate)) if timing.dwell else triggered

    def triggered(self, own: Exact, fed: Exact, timing: Trigger) -> Exact:
        """K once the dwell time has passed, where A and F are at most these."""
        measure = self.enclosure.feedback.measure
        if len(measure) > 1 or (measure < 0).any():
            raise NotProved(_SEVERAL)
        spread = relative_threshold(self.enclosure, timing.power, timing.threshold)
        return cooperative(own + np.maximum(fed * max(1 - spread, Fraction(0)), fed * (1 + spread)))

    def _sampled(self, gap: float, rate: Fraction) -> Exact:
        fed, stale = weakened(self.a_high, self.f_high, gap), _growth(rate, gap)
        if stale == math.inf:
            raise NotProved("The proof is for a shorter time between updates.")
        return self.a_high + np.maximum(fed, fed * stale)

    def require_non_negative(self, timing: Timing) -> None:
        """Equations have no limits."""
        if self.enclosure.plant.compartmental:
            return
        if not isinstance(timing, Clock | Trigger):
            raise NotProved("On late reports a removal may take cases below 0. Write the plant with flows.")
        if isinstance(timing, Trigger) and (
            timing.threshold == math.inf or (cooperative(self.f_low) != self.f_low).any()
        ):
            raise NotProved("The trigger may let a removal take cases below 0. Write the plant with flows.")
        gap = timing.period if isinstance(timing, Clock) else timing.dwell
        if gap == math.inf or not keeps_non_negative(self.a_low, self.f_low, self.enclosure.block, gap):
            raise NotProved("A held removal may take cases below 0. Write the plant with flows.")

    def lag(self, timing: Timing, rate: Fraction) -> End:
        """How many times the envelope a held value can be."""
        if isinstance(timing, Clock):
            return _growth(rate, timing.period)
        if isinstance(timing, Pipeline):
            return (Interval.of((0, _growth(rate, timing.period))) * Interval.of((0, _growth(rate, timing.delay)))).high
        if isinstance(timing, Trigger) and len(timing.watched) == 1:
            try:
                spread = relative_threshold(self.enclosure, timing.power, timing.threshold)
            except NotProved:
                return math.inf
            return max(1 + spread, _growth(rate, timing.dwell))
        return math.inf


def _growth(rate: Fraction, time: float) -> End:
    return (Interval.of(rate) * Interval.of((0, time))).exp().high


class Majorant(DecayTheorem, frozen=True, tag="majorant"):
    """The weights w and the rate r. With r = 0 the inequality is strict, and shows that there is some rate."""

    weights: list[Positive]
    rate: NonNegative
    barrier: "Majorant | None" = None

    unaided: ClassVar[bool] = True

    def decay(self, enclosure: Enclosure, timing: Timing) -> Decay:
        return self.under(WeakerLaw(enclosure), enclosure, timing)

    def under(self, law: WeakerLaw, enclosure: Enclosure, timing: Timing) -> Decay:
        weights, rate = rationals(self.weights, (enclosure.size,)), rational(self.rate)
        require_falling(law.matrix(timing, rate), weights, rate)
        gaps = timing.period if isinstance(timing, Clock) else None
        statement = Decays(enclosure.block, True, "surely", gaps=gaps, limited=bool(enclosure.pushes))
        return decay_under(weights, rate, enclosure, statement, law.lag(timing, rate))


def require_falling(matrix: Exact, weights: Exact, rate: Fraction) -> None:
    worst = max(matrix @ weights + rate * weights)
    if worst > 0 or (worst == 0 and not rate):
        raise NotProved("The weights do not decay at the stated rate.")
