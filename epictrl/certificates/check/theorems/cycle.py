"""Decay in mean square under a sampled law that has a memory or reads late or noisy reports, at its own period.

z is (x, h, the law's memory, the reports on their way). Each period has two instants at which z jumps linearly: the law
updates from the oldest report, and later a new report is taken. V = z'P z, where P depends on the time within the
period. If neither jump raises V in the mean, and exp(2 r t) V has a negative drift in between, then
sqrt(E|x(t)|²) <= M exp(-r t) |x(0)|.

Proof: docs/proofs.md, "Late reports and memory".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from epictrl.certificates.check import lyapunov
from epictrl.certificates.check.decay import DecayTheorem
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.exits import Decay
from epictrl.certificates.check.lyapunov import Conditions, Form, Motion, Number
from epictrl.certificates.check.schedule import Schedule, expected_form
from epictrl.certificates.check.theorem import NonNegative, Positive
from epictrl.certificates.check.theorems.quadratic import Coefficients, Pieces, Power
from epictrl.certificates.claims import Decays
from epictrl.exact.intervals import End
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, identity, rational, rationals
from epictrl.loop.timing import Timing


@dataclass(frozen=True)
class CycleSystem:
    motion: Motion
    schedule: Schedule

    @classmethod
    def of(cls, enclosure: Enclosure, timing: Timing) -> "CycleSystem":
        schedule = Schedule.of(enclosure, timing)
        return cls(Motion.of(enclosure, schedule.signs), schedule)

    def conditions(self, forms: Sequence[Sequence[Form]], pieces: int, rate: Number, power: Number) -> Conditions:
        """`forms` has the coefficients of P for each stretch, from its end to its beginning."""
        wanted = Conditions([], [])
        for k, (length, jump) in enumerate(self.schedule.stretches):
            at_end, at_next_beginning = forms[k][0], forms[(k + 1) % len(forms)][-1]
            wanted += self.motion.stretch(forms[k], pieces, length, rate, power)
            wanted += Conditions([at_end - expected_form(jump, at_next_beginning)], [])
        return wanted


class Cycle(DecayTheorem, frozen=True, tag="cycle"):
    """Attributes:
    stretches: For each part of the period, the coefficients of P as `CycleSystem.conditions` takes them.
    floor, overshoot: Numbers with V >= floor |x|² at all times, and V(0) <= floor overshoot² |x(0)|².
    power: V to this power is a supermartingale too.
    """

    stretches: list[Coefficients]
    pieces: Pieces
    rate: NonNegative
    floor: Positive
    overshoot: Positive
    power: Power = 1.0
    barrier: "Cycle | None" = None

    def decay(self, enclosure: Enclosure, timing: Timing) -> Decay:
        system = CycleSystem.of(enclosure, timing)
        schedule = system.schedule
        size, rate, power = schedule.size, rational(self.rate), rational(self.power)
        if len(self.stretches) != len(schedule.stretches):
            raise NotProved("The proof is for another delay.")
        if power > 1 and schedule.is_random:
            raise NotProved("Under a random error in the reports, the proof is for the power 1.")
        forms = [[rationals(each, (size, size)) for each in stretch] for stretch in self.stretches]
        system.conditions(forms, self.pieces, rate, power).require()
        every_form = [each for stretch in forms for each in stretch]
        at_start = expected_form(schedule.start, forms[0][-1])
        lyapunov.require_overshoot(at_start, every_form, rational(self.floor), rational(self.overshoot))

        def extent(row: Exact, start: Exact, first: int = 0) -> End:
            padded = identity(size)[:, first : first + len(row)] @ row
            return lyapunov.extent(padded, every_form, start @ at_start @ start)

        return Decay(
            Decays(
                enclosure.block, bool(enclosure.plant.infected), lyapunov.sense_of(enclosure), period=schedule.period
            ),
            rate,
            self.overshoot,
            extent=extent,
            held_extent=lambda row, start: extent(row, start, enclosure.size),
            order=2 * power if enclosure.noisy or schedule.is_random else math.inf,
            lag=Fraction(1),
        )
