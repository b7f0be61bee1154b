"""A Lyapunov function over one period of a law with late reports or a memory, by semidefinite programming."""

import numpy as np
import scipy.linalg

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.exits import own_start
from epictrl.certificates.check.lyapunov import Conditions
from epictrl.certificates.check.theorems.cycle import Cycle, CycleSystem
from epictrl.certificates.search import lmi
from epictrl.certificates.search.lmi import Matrix
from epictrl.certificates.search.lyapunov import Aim, LyapunovProver, keeping_away, rows_of
from epictrl.certificates.search.scaling import as_lists, finest_grid, overshoot_of
from epictrl.loop.timing import Timing

_PERIODS_FOR_UNITS = 8


class CycleProver(LyapunovProver):
    def __init__(self, enclosure: Enclosure, solver: str | None = None) -> None:
        exact = CycleSystem.of(enclosure, enclosure.timing)
        super().__init__(enclosure, solver)
        self.units.speed = max(self.units.speed, 1 / exact.period)
        finest_grid(len(exact.start), len(exact.motion.vertices), len(exact.stretches))
        self._best_rate = _frozen_rate(exact)

    def best_rate(self) -> float:
        return self._best_rate

    def solve(self, timing: Timing, aim: Aim) -> Cycle | None:
        exact = CycleSystem.of(self.enclosure, timing)
        if aim.rate >= _frozen_rate(exact):
            return None
        size, speed, unit = len(exact.start), self.units.speed, self._units_of(exact)
        pieces, degree = finest_grid(size, len(exact.motion.vertices), len(exact.stretches))
        system = CycleSystem(
            self.units.motion(exact.motion, np.diag(1 / unit)),
            [(float(length) * speed, jump.astype(float) * unit / unit[:, None]) for length, jump in exact.stretches],
            exact.start.astype(float) / unit[:, None],
        )
        count = pieces * degree + 1

        def by_stretch(unknowns: list[Matrix]) -> list[list[Matrix]]:
            return [unknowns[first : first + count] for first in range(0, len(unknowns), count)]

        def conditions(unknowns: list[Matrix]) -> Conditions:
            wanted = system.conditions(by_stretch(unknowns), pieces, aim.rate / speed, aim.power)
            if aim.ratio is not None:
                start = (system.start @ own_start(self.enclosure).astype(float))[:, None]
                at_start = start.T @ unknowns[count - 1] @ start
                for face in self.faces:
                    first = self.enclosure.size if face.held else 0
                    for row in rows_of(face):
                        padded = np.eye(size)[:, first : first + len(row)] @ row
                        wanted += keeping_away(at_start, padded * unit, unknowns, aim.ratio)
            return wanted

        found = lmi.find(conditions, [size] * (count * len(system.stretches)), self.solver)
        if found is None:
            return None
        forms = [np.array(as_lists(each / np.outer(unit, unit))) for each in found]
        start = exact.start.astype(float)
        return Cycle(
            [[form.tolist() for form in stretch] for stretch in by_stretch(forms)],
            pieces,
            self.spare_rate(conditions(found), found, aim.rate),
            *overshoot_of(start.T @ forms[count - 1] @ start, forms),
            power=aim.power,
        )

    def _units_of(self, system: CycleSystem) -> Matrix:
        """For each entry of z, the most that it is over some periods in which x stands still at its units."""
        z = system.start.astype(float) * self.units.state
        sizes = np.linalg.norm(z, axis=1)
        for _ in range(_PERIODS_FOR_UNITS):
            for _, jump in system.stretches:
                z = jump.astype(float) @ z
                sizes = np.maximum(sizes, np.linalg.norm(z, axis=1))
        return np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)

    def why_none(self, searched_further: bool) -> str:
        late = "these late reports" if self.enclosure.domain.loop.observation.delay else "the law's memory"
        if self.best_rate() <= 0 and self.units.fastest_decay > 0:
            return f"With {late} the loop is unstable in the worst case that the proof must cover. Lower the gain."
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
        for length, jump in system.stretches:
            whole = jump.astype(float) @ scipy.linalg.expm(drift.astype(float) * float(length)) @ whole
        radii.append(np.abs(np.linalg.eigvals(whole)).max())
    return float(-np.log(max(*radii, 1e-12)) / system.period)
