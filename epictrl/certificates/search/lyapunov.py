"""What the provers of quadratic Lyapunov functions share: the search for the best rate, and for a barrier."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.evidence import DecayProof
from epictrl.certificates.check.exits import Face, faces
from epictrl.certificates.check.lyapunov import Conditions
from epictrl.certificates.check.theorems.cycle import Cycle
from epictrl.certificates.check.theorems.quadratic import Quadratic
from epictrl.certificates.search import lmi
from epictrl.certificates.search.bisection import largest
from epictrl.certificates.search.lmi import Matrix
from epictrl.certificates.search.prover import DecayProver
from epictrl.certificates.search.scaling import Units
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import round_down
from epictrl.loop.timing import Timing

_POWERS = (1.0, 2.0, 4.0, 8.0, 24.0, 64.0)
# `fastest` finds the rate only to this precision, so whoever asks for a rate must have that much in hand.
_RATE_TOLERANCE = 0.005
# With several states and so many vertices, each step of that search takes about a second.
_MANY_VERTICES, _COARSE_TOLERANCE = 8, 0.2


@dataclass(frozen=True)
class Aim:
    """What a Lyapunov function must do: fall at `rate`, raised to `power`; and keep V(0) at most `ratio` times its
    least value on each face at which the claim ends."""

    rate: float = 0.0
    power: float = 1.0
    ratio: float | None = None


class LyapunovProver(DecayProver):
    def __init__(self, enclosure: Enclosure, solver: str | None) -> None:
        super().__init__(enclosure, solver)
        self.units, self.timing = Units(enclosure), enclosure.timing
        costly = enclosure.holds and enclosure.size > 1 and len(enclosure.vertices) >= _MANY_VERTICES
        self.tolerance = _COARSE_TOLERANCE if costly else _RATE_TOLERANCE

    def solve(self, timing: Timing, aim: Aim) -> Quadratic | Cycle | None:
        """What the solver offers, not yet checked exactly."""
        raise NotImplementedError

    def best_rate(self) -> float:
        return self.units.fastest_decay

    def fastest(self, timing: Timing) -> Quadratic | Cycle | None:
        slow = self.solve(timing, Aim())
        if slow is None:
            return None
        best = largest(
            lambda rate: slow if rate <= slow.rate else self.solve(timing, Aim(rate)),
            self.best_rate() / 2,
            ceiling=self.best_rate(),
            tolerance=self.tolerance,
        )
        return slow if best is None else best[1]

    def reaches(self, rate: float) -> bool:
        return self.solve(self.timing, Aim(rate * (1 + 1.2 * self.tolerance))) is not None

    def may_cover_start(self) -> bool:
        return not self.faces or self._barrier is not None

    def barriers(self, proof: DecayProof) -> Iterator[Quadratic | Cycle]:
        if self._is_random and isinstance(proof, Quadratic | Cycle):
            yield self._with_highest_power(proof)
        if self._barrier is not None:
            yield self._with_highest_power(self._barrier) if self._is_random else self._barrier

    @property
    def _is_random(self) -> bool:
        return self.enclosure.noisy or bool(self.enclosure.feedback.erring)

    @functools.cached_property
    def _barrier(self) -> Quadratic | Cycle | None:
        """A function made to keep the own start from the faces. The chance of passing one is at most ratio^power."""
        if not self._is_random:
            return self.solve(self.timing, Aim(ratio=1.0))
        if self.solve(self.timing, Aim(ratio=1.0)) is None:
            return None
        aims = (Aim(power=power, ratio=(0.9 * self.setting.risk) ** (1 / power)) for power in _POWERS)
        return next(filter(None, (self.solve(self.timing, aim) for aim in aims)), None)

    def _with_highest_power(self, proof: Quadratic | Cycle) -> Quadratic | Cycle:
        """The same function, with what it had for a rate spent on a higher power."""

        def raised(power: float) -> Quadratic | Cycle | None:
            candidate = replace(proof, rate=0.0, power=max(power, proof.power))
            with contextlib.suppress(NotProved):
                candidate.decay(self.enclosure, self.enclosure.timing)
                return candidate
            return None

        found = largest(raised, 4 * proof.power, ceiling=4 * _POWERS[-1], tolerance=0.3)
        return proof if found is None else found[1]

    @functools.cached_property
    def faces(self) -> list[Face]:
        return list(faces(self.enclosure))

    def spare_rate(self, conditions: Conditions, found: Sequence[Matrix], rate: float) -> float:
        """The rate, with the little more that the solver's margin pays for."""
        largest_form = -lmi.least_eigenvalue([-each for each in found])
        spare = 0.4 * lmi.least_eigenvalue(conditions.definite) / largest_form
        return round_down(rate + spare * self.units.speed / 2, 4)


def keeping_away(at_start: Matrix, row: Matrix, forms: Sequence[Matrix], ratio: float) -> Conditions:
    """That V(0), given as a 1 by 1 form, is less than `ratio` times z'P z wherever row·z = 1."""
    return Conditions([ratio * form - at_start * np.outer(row, row) for form in forms], [])


def rows_of(face: Face) -> list[Matrix]:
    """The face as rows g with g·(x or h) = 1 on it: for coefficients that vary, at both ends of their ranges."""
    ends = [face.row - face.spread, face.row + face.spread] if face.spread.any() else [face.row]
    return [row.astype(float) / max(float(face.level), 1e-150) for row in ends]
