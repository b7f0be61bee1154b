"""The linear jumps within one period of a law that has a memory, or reads late or noisy reports.

z is (x, h, the law's memory, the reports on their way). The law updates from the oldest report, and later in the period
a new one is taken. docs/proofs.md has this under "Late reports and memory".
"""

import math
from dataclasses import dataclass

import numpy as np

from epictrl.certificates.check import lyapunov
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.lyapunov import Form, Number
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, identity, rational, zeros
from epictrl.exact.tables import constant_matrix, table_of
from epictrl.loop.timing import Pipeline, Timing

Jump = list[Form]
"""[J, N_1, N_2, ...] for z -> (J + Σ ε_i N_i) z, where the ε_i are independent with mean 0 and variance 1."""


def expected_form(jump: Jump, form: Form) -> Form:
    """The mean of z'P z after the jump, as a form in z before it."""
    mean, *errors = (part.T @ form @ part for part in jump)
    return sum(errors, mean)


@dataclass(frozen=True)
class Schedule:
    """Attributes:
    stretches: The parts of a period, from an update on: each one's length, and the jump at its end.
    start: From x(0) to z just after the first update.
    signs: Those that each entry of z after x can take.
    """

    stretches: list[tuple[Number, Jump]]
    start: Jump
    signs: list[set[int]]

    @classmethod
    def of(cls, enclosure: Enclosure, timing: Timing) -> "Schedule":
        if not isinstance(timing, Pipeline) or math.inf in (timing.period, timing.delay):
            raise NotProved("This proof is for a sampled law with a memory, or with late or noisy reports.")
        report, outcome, erring = _law_on_reports(enclosure)
        period, delay = rational(timing.period), rational(timing.delay)
        n, width, waiting = enclosure.size, len(report), math.ceil(delay / period)
        lyapunov.check_size(n, len(outcome) + width * waiting)

        unit = identity(n + len(outcome) + width * waiting)
        x, kept, queue = np.split(unit, [n, n + len(outcome)])
        memory = kept[len(enclosure.feedback.measure) :]
        oldest = queue[:width] if waiting else report @ x
        update = [np.vstack([x, outcome @ np.vstack([oldest, memory]), queue[width:], 0 * queue[:width]])]
        spread = rational(enclosure.domain.loop.observation.noise)
        update += [np.vstack([0 * x, spread * outcome[:, [i]] @ oldest[[i]], 0 * queue]) for i in erring]
        take = np.vstack([x, kept, queue[:-width], report @ x]) if waiting else unit

        until_report = waiting * period - delay
        if until_report:
            stretches = [(until_report, [take]), (period - until_report, update)]
        else:
            update = [take @ part for part in update]
            stretches = [(period, update)]
        # Until the delay has passed, every report is of the start.
        before_first = np.vstack([identity(n), zeros(len(outcome), n), *[report] * waiting])
        return cls(stretches, [part @ before_first for part in update], _signs(enclosure, report, waiting))

    @property
    def size(self) -> int:
        return len(self.start[0])

    @property
    def period(self) -> float:
        return float(sum(length for length, _ in self.stretches))

    @property
    def is_random(self) -> bool:
        return len(self.start) > 1


def _law_on_reports(enclosure: Enclosure) -> tuple[Exact, Exact, list[int]]:
    """R and U, where a report is y = R x and an update sets (h, memory) to U (y, memory); and where y errs."""
    feedback, n = enclosure.feedback, enclosure.size
    if not len(feedback.measure):
        raise NotProved("The law holds nothing.")
    if not feedback.memory and not feedback.erring:
        return feedback.measure, identity(len(feedback.measure)), []
    names = {name: f"The law's own state {enclosure.domain.commands.shown(name)}" for name in feedback.memory}
    rows = [feedback.linear_form(each.change, names[name]) for name, each in feedback.memory.items()]
    recursion = constant_matrix(table_of(rows, len(feedback.variables)))
    if recursion is None:
        raise NotProved("The law's memory is not updated linearly, with constant coefficients.")
    on_state = np.vstack([feedback.measure, recursion])
    read = [j for j in range(n) if on_state[:, j].any()] or [0]
    erring = [i for i, j in enumerate(read) if j in feedback.erring]
    return identity(n)[read], np.hstack([on_state[:, read], on_state[:, n:]]), erring


def _signs(enclosure: Enclosure, report: Exact, waiting: int) -> list[set[int]]:
    of_state = lyapunov.signs_of_state(enclosure)
    of_block, of_memory = of_state[: enclosure.size], of_state[enclosure.size :]
    held = lyapunov.signs_of(enclosure.feedback.measure, of_state)
    return [*held, *of_memory, *lyapunov.signs_of(report, of_block) * waiting]
