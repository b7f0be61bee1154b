"""Decay in mean square, by a quadratic Lyapunov function that no update of the law raises.

V is x'P x at an update. A continuous law needs no more. While a clock runs, for a gap between samples or a dwell time,
V is z'P(c) z with z = (x, h) and c the time left. Under a trigger's inequality it stays x'P x, and the S-procedure
brings that inequality in. If exp(2 r t) V has a negative drift throughout, sqrt(E|x(t)|²) <= M exp(-r t) |x(0)|.

Proof: docs/proofs.md, "Sampling with noise" and "The relative trigger".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated

import msgspec
import numpy as np

from epictrl.certificates.check import lyapunov
from epictrl.certificates.check.decay import DecayTheorem
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.exits import Decay
from epictrl.certificates.check.lyapunov import Conditions, Form, Motion, Number
from epictrl.certificates.check.theorem import Matrix, NonNegative, Positive
from epictrl.certificates.claims import Decays, Record
from epictrl.exact.intervals import End, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, identity, rational, rationals, zeros
from epictrl.loop.timing import Clock, Timing, Trigger

Power = Annotated[float, msgspec.Meta(ge=1, le=1e6)]
Pieces = Annotated[int, msgspec.Meta(ge=1, le=lyapunov.MOST_COEFFICIENTS)]
Coefficients = Annotated[list[Matrix], msgspec.Meta(min_length=2, max_length=lyapunov.MOST_COEFFICIENTS + 1)]


@dataclass(frozen=True)
class HeldSystem:
    """Attributes:
    update: J, with z = J x just after an update.
    state, error, watched: The maps from z to x, to h - C x, and to C x.
    """

    motion: Motion
    update: Form
    state: Form
    error: Form
    watched: Form

    @classmethod
    def of(cls, enclosure: Enclosure, *, holding: bool) -> "HeldSystem":
        n = enclosure.size
        measure = enclosure.feedback.measure if holding else zeros(0, n)
        motion = Motion.of(enclosure, lyapunov.signs_of(measure, lyapunov.signs_of_state(enclosure)))
        unit = identity(n + len(measure))
        watched = measure @ unit[:n]
        return cls(motion, np.vstack([identity(n), measure]), unit[:n], unit[n:] - watched, watched)

    def lifted(self, p: Form) -> Form:
        """x'P x as a form in z."""
        return self.state.T @ p @ self.state

    def unheld(self, p: Form, rate: Number, power: Number) -> Conditions:
        """For a loop in which nothing is held."""
        return Conditions([p, *self.motion.falling(p, rate, power)], self.motion.against_walls(p))

    def clock_forms(self, p: Form, unknowns: Sequence[Form]) -> list[Form]:
        """The coefficients of P(c). That at c = 0 is x'P x plus a form in the error, which is the first unknown."""
        of_error, *later = unknowns
        return [self.lifted(p) + self.error.T @ of_error @ self.error, *later]

    def clock(
        self, p: Form, unknowns: Sequence[Form], pieces: int, horizon: Number, rate: Number, power: Number
    ) -> Conditions:
        """For every gap up to `horizon`."""
        forms = self.clock_forms(p, unknowns)
        at_updates = [p - self.update.T @ each @ self.update for each in forms[1:]]
        return self.motion.stretch(forms, pieces, horizon, rate, power) + Conditions(at_updates, [])

    def trigger(
        self, p: Form, multipliers: Sequence[Form], threshold: Number, rate: Number, power: Number
    ) -> Conditions:
        """While |h - C x| <= threshold |C x|, with one multiplier for each vertex."""
        form = self.lifted(p)
        slack = threshold**2 * self.watched.T @ self.watched - self.error.T @ self.error
        falling = zip(self.motion.falling(form, rate, power), multipliers, strict=True)
        forms = [each - multiplier * slack for each, multiplier in falling]
        return Conditions([p, *forms], [*multipliers, *self.motion.against_walls(form)])


class ClockEvidence(Record, frozen=True):
    """P(c) for c up to `horizon`, as `HeldSystem.clock_forms` takes it."""

    horizon: Positive
    pieces: Pieces
    coefficients: Coefficients


class TriggerEvidence(Record, frozen=True):
    """The S-procedure's multipliers for a relative threshold."""

    threshold: NonNegative
    multipliers: list[NonNegative]


class Quadratic(DecayTheorem, frozen=True, tag="quadratic"):
    """Attributes:
    floor, overshoot: Numbers with floor I <= P <= floor overshoot² I.
    power: V to this power is a supermartingale too, which makes a large V the rarer.
    """

    P: Matrix
    rate: NonNegative
    floor: Positive
    overshoot: Positive
    clock: ClockEvidence | None = None
    trigger: TriggerEvidence | None = None
    power: Power = 1.0
    barrier: "Quadratic | None" = None

    def decay(self, enclosure: Enclosure, timing: Timing) -> Decay:
        holding = enclosure.holds or self.clock is not None or self.trigger is not None
        if holding and not isinstance(timing, Clock | Trigger):
            raise NotProved("This proof is for a continuous, sampled or triggered law with no delay or memory.")
        system, n = HeldSystem.of(enclosure, holding=holding), enclosure.size
        p, rate, power = rationals(self.P, (n, n)), rational(self.rate), rational(self.power)
        forms, gap = [], None
        lag: End = math.inf
        if not holding:
            system.unheld(p, rate, power).require()
        elif isinstance(timing, Clock):
            forms, gap = self._clock_forms(system, p, timing.period), timing.period
            lag = (Interval.of(rate) * Interval.of(gap)).exp().high
        elif isinstance(timing, Trigger):
            threshold = self._require_trigger(system, p, enclosure, timing)
            forms = self._clock_forms(system, p, timing.dwell) if timing.dwell else []
            lag = 1 + threshold if not timing.dwell and len(system.error) == 1 else math.inf
        lyapunov.require_overshoot(p, [p], rational(self.floor), rational(self.overshoot))

        def extent(row: Exact, start: Exact) -> End:
            at_updates = lyapunov.extent(row, [p], start @ p @ start)
            return max(at_updates, lyapunov.extent(row @ system.state, forms, start @ p @ start) if forms else 0)

        return Decay(
            Decays(enclosure.block, bool(enclosure.plant.infected), lyapunov.sense_of(enclosure), gaps=gap),
            rate,
            self.overshoot,
            extent=extent,
            held_extent=lambda row, start: lyapunov.extent(row @ enclosure.feedback.measure, [p], start @ p @ start),
            order=2 * power if enclosure.noisy else math.inf,
            lag=lag,
        )

    def _clock_forms(self, system: HeldSystem, p: Exact, gap: float) -> list[Exact]:
        """The coefficients of P(c), once they are shown to cover the gap."""
        if self.clock is None or gap > self.clock.horizon:
            raise NotProved("The proof is for a shorter time between updates.")
        first, *later = self.clock.coefficients
        unknowns = [rationals(first, (len(system.error),) * 2)]
        unknowns += [rationals(each, (len(system.update),) * 2) for each in later]
        horizon, rate, power = map(rational, (self.clock.horizon, self.rate, self.power))
        system.clock(p, unknowns, self.clock.pieces, horizon, rate, power).require()
        return system.clock_forms(p, unknowns)

    def _require_trigger(self, system: HeldSystem, p: Exact, enclosure: Enclosure, timing: Trigger) -> Fraction:
        needed = lyapunov.relative_threshold(enclosure, timing.power, timing.threshold)
        if self.trigger is None or needed > rational(self.trigger.threshold):
            raise NotProved("The proof is for a smaller threshold.")
        multipliers = list(rationals(self.trigger.multipliers, (len(system.motion.vertices),)).reshape(-1, 1, 1))
        threshold, rate, power = map(rational, (self.trigger.threshold, self.rate, self.power))
        system.trigger(p, multipliers, threshold, rate, power).require()
        return threshold
