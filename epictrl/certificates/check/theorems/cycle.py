"""Decay in mean square under a sampled law that has a memory or reads late reports, at just its own period.

z is (x, h, the law's memory, the reports on their way). Each period has two instants at which z jumps linearly: the law
updates from the oldest report, and later a new report is taken. V = z'P z, where P depends on the time within the
period. If neither jump raises V, and exp(2 r t) V has a negative drift in between, then
sqrt(E|x(t)|²) <= M exp(-r t) |x(0)|.

Proof: docs/proofs.md, "Late reports and memory".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from epictrl.certificates.check import lyapunov
from epictrl.certificates.check.decay import DecayTheorem
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.exits import Decay
from epictrl.certificates.check.lyapunov import Conditions, Form, Motion, Number
from epictrl.certificates.check.theorem import NonNegative, Positive
from epictrl.certificates.check.theorems.quadratic import Coefficients, Pieces, Power
from epictrl.certificates.claims import Decays
from epictrl.exact.intervals import End
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, identity, rational, rationals, zeros
from epictrl.exact.tables import constant_matrix, table_of
from epictrl.loop.timing import Pipeline, Timing


@dataclass(frozen=True)
class CycleSystem:
    """Attributes:
    stretches: The parts of a period, from an update on: each one's length, and the jump of z at its end.
    start: z just after the first update, as a matrix on x(0).
    """

    motion: Motion
    stretches: list[tuple[Number, Form]]
    start: Form

    @classmethod
    def of(cls, enclosure: Enclosure, timing: Timing) -> "CycleSystem":
        if not isinstance(timing, Pipeline) or timing.period == math.inf:
            raise NotProved("This proof is for a sampled law with late reports or a memory.")
        report, outcome = _law_on_reports(enclosure)
        period, delay = rational(timing.period), rational(timing.delay)
        n, width, waiting = enclosure.size, len(report), math.ceil(delay / period)
        lyapunov.check_size(n, len(outcome) + width * waiting)

        unit = identity(n + len(outcome) + width * waiting)
        x, kept, queue = np.split(unit, [n, n + len(outcome)])
        memory = kept[len(enclosure.feedback.measure) :]
        oldest = queue[:width] if waiting else report @ x
        moved_up = np.vstack([queue[width:], 0 * queue[:width]])
        update = np.vstack([x, outcome @ np.vstack([oldest, memory]), moved_up])
        take = np.vstack([x, kept, queue[:-width], report @ x]) if waiting else unit
        # Until the delay has passed, every report is of the start.
        start = update @ np.vstack([identity(n), zeros(len(outcome), n), *[report] * waiting])

        until_report = waiting * period - delay
        if until_report:
            stretches = [(until_report, take), (period - until_report, update)]
        else:
            stretches, start = [(period, take @ update)], take @ start
        of_state = lyapunov.signs_of_state(enclosure)
        of_report = lyapunov.signs_of(report, of_state[:n])
        signs = [*lyapunov.signs_of(enclosure.feedback.measure, of_state), *of_state[n:], *of_report * waiting]
        return cls(Motion.of(enclosure, signs), stretches, start)

    @property
    def period(self) -> float:
        return float(sum(length for length, _ in self.stretches))

    def conditions(self, forms: Sequence[Sequence[Form]], pieces: int, rate: Number, power: Number) -> Conditions:
        """`forms` has the coefficients of P for each stretch, from its end to its beginning."""
        wanted = Conditions([], [])
        for k, (length, jump) in enumerate(self.stretches):
            at_end, at_next_beginning = forms[k][0], forms[(k + 1) % len(forms)][-1]
            wanted += self.motion.stretch(forms[k], pieces, length, rate, power)
            wanted += Conditions([at_end - jump.T @ at_next_beginning @ jump], [])
        return wanted


def _law_on_reports(enclosure: Enclosure) -> tuple[Exact, Exact]:
    """R and U, where a report is y = R x, and an update sets (h, memory) to U (y, memory)."""
    feedback, n = enclosure.feedback, enclosure.size
    if not feedback.memory:
        return feedback.measure, identity(len(feedback.measure))
    names = {name: f"The law's own state {enclosure.domain.commands.shown(name)}" for name in feedback.memory}
    rows = [feedback.linear_form(each.change, names[name]) for name, each in feedback.memory.items()]
    recursion = constant_matrix(table_of(rows, len(feedback.variables)))
    if recursion is None:
        raise NotProved("The law's memory is not updated linearly, with constant coefficients.")
    on_state = np.vstack([feedback.measure, recursion])
    read = [j for j in range(n) if on_state[:, j].any()] or [0]
    return identity(n)[read], np.hstack([on_state[:, read], on_state[:, n:]])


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
        size, rate, power = len(system.start), rational(self.rate), rational(self.power)
        if len(self.stretches) != len(system.stretches):
            raise NotProved("The proof is for another delay.")
        forms = [[rationals(each, (size, size)) for each in stretch] for stretch in self.stretches]
        system.conditions(forms, self.pieces, rate, power).require()
        every_form = [each for stretch in forms for each in stretch]
        at_start = system.start.T @ forms[0][-1] @ system.start
        lyapunov.require_overshoot(at_start, every_form, rational(self.floor), rational(self.overshoot))

        def extent(row: Exact, start: Exact, first: int = 0) -> End:
            padded = identity(size)[:, first : first + len(row)] @ row
            return lyapunov.extent(padded, every_form, start @ at_start @ start)

        return Decay(
            Decays(enclosure.block, bool(enclosure.plant.infected), lyapunov.sense_of(enclosure), period=system.period),
            rate,
            self.overshoot,
            extent=extent,
            held_extent=lambda row, start: extent(row, start, enclosure.size),
            order=2 * power if enclosure.noisy else math.inf,
            lag=Fraction(1),
        )
