"""A Lyapunov function over one period of a law with late reports or a memory, by semidefinite programming."""

import contextlib

import numpy as np
import scipy.linalg

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.evidence import Reach
from epictrl.certificates.check.exits import own_start
from epictrl.certificates.check.lyapunov import Conditions
from epictrl.certificates.check.schedule import Schedule, expected_form
from epictrl.certificates.check.theorems.cycle import Cycle, CycleSystem
from epictrl.certificates.search import lmi
from epictrl.certificates.search.bisection import largest
from epictrl.certificates.search.lmi import Matrix
from epictrl.certificates.search.lyapunov import Aim, LyapunovProver, keeping_away, rows_of
from epictrl.certificates.search.memo import remembered
from epictrl.certificates.search.scaling import Units, as_lists, finest_grid, overshoot_of
from epictrl.exact.obstacles import TooLarge
from epictrl.exact.rationals import round_down
from epictrl.loop.timing import Pipeline, Timing

_PERIODS_FOR_UNITS = 8


class CycleProver(LyapunovProver):
    def __init__(self, enclosure: Enclosure, solver: str | None = None) -> None:
        exact = CycleSystem.of(enclosure, enclosure.timing)
        super().__init__(enclosure, solver)
        self.units.speed = max(self.units.speed, 1 / exact.schedule.period)
        finest_grid(exact.schedule.size, len(exact.motion.vertices), len(exact.schedule.stretches))
        self._best_rate = _frozen_rate(exact)

    def best_rate(self) -> float:
        return self._best_rate

    def prompt_rate(self) -> float:
        return self.units.fastest_decay

    def solve(self, timing: Timing, aim: Aim) -> Cycle | None:
        exact = CycleSystem.of(self.enclosure, timing)
        if aim.rate >= _frozen_rate(exact) or (aim.power > 1 and exact.schedule.is_random):
            return None
        size, speed, unit = exact.schedule.size, self.units.speed, self._units_of(exact.schedule)
        pieces, degree = finest_grid(size, len(exact.motion.vertices), len(exact.schedule.stretches))
        stretches = [
            (float(length) * speed, [part.astype(float) * unit / unit[:, None] for part in jump])
            for length, jump in exact.schedule.stretches
        ]
        start = [part.astype(float) for part in exact.schedule.start]
        schedule = Schedule(stretches, [part / unit[:, None] for part in start], exact.schedule.signs)
        system, count = CycleSystem(self.units.motion(exact.motion, np.diag(1 / unit)), schedule), pieces * degree + 1

        def by_stretch(unknowns: list[Matrix]) -> list[list[Matrix]]:
            return [unknowns[first : first + count] for first in range(0, len(unknowns), count)]

        def conditions(unknowns: list[Matrix]) -> Conditions:
            wanted = system.conditions(by_stretch(unknowns), pieces, aim.rate / speed, aim.power)
            if aim.ratio is not None:
                own = own_start(self.enclosure).astype(float)[:, None]
                at_start = own.T @ expected_form(schedule.start, unknowns[count - 1]) @ own
                for face in self.faces:
                    first = self.enclosure.size if face.held else 0
                    for row in rows_of(face):
                        padded = np.eye(size)[:, first : first + len(row)] @ row
                        wanted += keeping_away(at_start, padded * unit, unknowns, aim.ratio)
            return wanted

        found = lmi.find(conditions, [size] * (count * len(stretches)), self.solver)
        if found is None:
            return None
        forms = [np.array(as_lists(each / np.outer(unit, unit))) for each in found]
        return Cycle(
            [[form.tolist() for form in stretch] for stretch in by_stretch(forms)],
            pieces,
            self.spare_rate(conditions(found), found, aim.rate),
            *overshoot_of(expected_form(start, forms[count - 1]), forms),
            power=aim.power,
        )

    def furthest(self) -> Reach | None:
        timing = self.enclosure.timing
        if not isinstance(timing, Pipeline) or not timing.delay:
            return None

        def attempt(delay: float) -> Cycle | None:
            with contextlib.suppress(TooLarge):
                return self.solve(Pipeline(timing.period, delay), Aim())
            return None

        guess = round_down(0.5 / Units(self.enclosure).speed, 2)
        jumps = Schedule.of(self.enclosure, Pipeline(timing.period, timing.period)).stretches[0][1]
        question = ("delay", timing.period, *(each for part in jumps for each in part.flat), self.solver)
        found = remembered(self.enclosure, question, lambda: largest(attempt, guess, tolerance=0.01))
        return None if found is None else Reach(*found)

    def _units_of(self, schedule: Schedule) -> Matrix:
        """For each entry of z, the most that it is over some periods in which x stands still at its units."""
        z = schedule.start[0].astype(float) * self.units.state
        sizes = np.linalg.norm(z, axis=1)
        for _ in range(_PERIODS_FOR_UNITS):
            for _, (jump, *_) in schedule.stretches:
                z = jump.astype(float) @ z
                sizes = np.maximum(sizes, np.linalg.norm(z, axis=1))
        return np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)

    def why_none(self, searched_further: bool) -> str:
        late = "the law's memory" if self.enclosure.domain.loop.observation.is_exact else "these reports"
        if self.best_rate() <= 0 and self.units.fastest_decay > 0:
            return (
                f"With {late} the loop is unstable in the worst case that the proof must cover. Lower the gain, or "
                "report sooner."
            )
        if self.best_rate() <= 0:
            return (
                f"With {late} the loop has a growth rate of {-self.best_rate() + 0.0:.4g} in the worst case that the "
                "proof must cover. Change the gain, or narrow region=."
            )
        return super().why_none(searched_further)


def _frozen_rate(system: CycleSystem) -> float:
    """The decay rate of the mean at the worst vertex."""
    radii = []
    for drift, *_ in system.motion.vertices:
        whole = np.eye(len(drift))
        for length, (jump, *_) in system.schedule.stretches:
            whole = jump.astype(float) @ scipy.linalg.expm(drift.astype(float) * float(length)) @ whole
        radii.append(np.abs(np.linalg.eigvals(whole)).max())
    return float(-np.log(max(*radii, 1e-12)) / system.schedule.period)
