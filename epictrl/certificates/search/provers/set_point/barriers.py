"""The search for barriers: one for each face and, where the loop has slow and fast parts, envelopes before them."""

import contextlib
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from epictrl.certificates.check.theorems.set_point.barriers import Barrier
from epictrl.certificates.check.theorems.set_point.ends import Ends
from epictrl.certificates.check.theorems.set_point.polytope import Polytope, polytope_of
from epictrl.certificates.search.provers.set_point.barrier_program import Aim, BarrierProgram, Candidate
from epictrl.certificates.search.provers.set_point.moments import Moments
from epictrl.certificates.search.provers.set_point.scaling import Scaled
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, round_down

_POWERS = (1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0, 9.0, 14.0, 22.0, 36.0, 64.0, 128.0)
_SHARES_OF_RATE = (0.9, 0.6, 0.3, 0.1, 0.02)
_MARGINS = (1e-7, 1e-5, 1e-3)
_NEGLIGIBLE = math.log(1e-4)
_SEPARATE_RATES = 4
"""Rates that differ by this factor are worth barriers of their own."""
_SHARE_FOR_ENVELOPE = 0.2
_NO_FACE = -1

Place = tuple[int, int]
"""The places of a power and of a rate in their lists."""


class BarrierSearch:
    """For a plant whose own start lies in the region. `driven` says whether anything acts at the set point."""

    def __init__(
        self, ends: Ends, passed: Sequence[Fraction], moments: Moments, solver: str | None, *, driven: bool
    ) -> None:
        self.ends, self.moments, self.solver, self.driven = ends, moments, solver, driven
        self.setting, self.faces = ends.regulation.setting, ends.faces()
        self.polytope = polytope_of(ends.regulation, passed, off_centre=True)
        self.start = ends.own_state()
        # A level set reaches well past the start, and past the spread.
        reach = max(float(np.abs(self.start[:-1].astype(float) / moments.units).max()), 0.02)
        self.sizes = np.maximum(reach * moments.units, 10 * moments.sizes * driven)

    def best(self, below: float) -> tuple[float, list[Barrier]]:
        """The least chance of an end that is found, and its barriers. Unless it is `below` this, 1 and none."""
        if any(self.ends.gaps(face, self.polytope) is None for face in self.faces):
            return 1.0, []
        noisy, t_final, moments = self.polytope.is_noisy, self.setting.t_final, self.moments
        attempts: list[tuple[float | None, bool]] = [] if noisy and self.driven else [(None, False)]
        if noisy and t_final is not None:
            attempts += [(t_final, False)] + [(t_final, True)] * (moments.fastest > _SEPARATE_RATES * moments.slowest)
        best: tuple[float, list[Barrier]] = (1.0 if self.faces else 0.0, [])
        for horizon, enveloped in attempts:
            # A bound for all time says more than a smaller one up to t_final, and one far below the risk is enough.
            if best[0] > self.setting.risk / (5 if enveloped else 1):
                aim = Aim(self.start, horizon, _SHARE_FOR_ENVELOPE * self.setting.risk)
                best = self._chain(aim, min(below, best[0]), enveloped=enveloped) or best
        return best

    def _chain(self, aim: Aim, below: float, *, enveloped: bool) -> tuple[float, list[Barrier]] | None:
        """Each barrier may lean on those before it."""
        slowest, polytope, barriers, risk = self.moments.slowest, self.polytope, [], 0.0
        slow = [0.0] if polytope.is_noisy and aim.horizon is None else [share * slowest for share in _SHARES_OF_RATE]
        doublings = math.ceil(math.log2(self.moments.fastest / slowest))
        every = [slowest * 2.0**k for k in range(doublings - 1, -3, -1)]
        # The commands' faces come first, since a chain that fails most often fails there.
        places = sorted(range(len(self.faces)), key=lambda place: self.faces[place].name not in self.ends.commands)
        for place in [_NO_FACE] * enveloped + places:
            gaps = None if place == _NO_FACE else self.ends.gaps(self.faces[place], polytope)
            rates = [round_down(rate, 3) for rate in (every if enveloped and gaps else slow)]
            if (found := self._barrier(polytope, aim, place, gaps, rates)) is None:
                return None
            barrier, polytope = found
            first, growth = barrier.chance(self.start, noisy=polytope.is_noisy)
            risk += float(first) + (float(growth) * (aim.horizon or math.inf) if growth else 0.0)
            if risk >= below:
                return None
            barriers.append(barrier)
        return risk, barriers

    def _barrier(
        self, polytope: Polytope, aim: Aim, place: int, gaps: list[Exact] | None, rates: list[float]
    ) -> tuple[Barrier, Polytope] | None:
        """The best that passes the exact check, and the polytope with it as a fact."""
        scaled = Scaled(self.ends.regulation, polytope, self.moments, self.sizes)
        program = BarrierProgram(scaled, aim, place, gaps, self.solver)
        for best in _descent(program, _POWERS if polytope.is_noisy else _POWERS[:1], rates)[:2]:
            for margin in _MARGINS:
                found = best if margin == _MARGINS[0] else program.solved(best.barrier.power, best.barrier.rate, margin)
                with contextlib.suppress(NotProved):
                    if found is not None:
                        return found.barrier, found.barrier.require(polytope, gaps)
        return None


def _descent(program: BarrierProgram, powers: Sequence[float], rates: Sequence[float]) -> list[Candidate]:
    """Candidates, the best first: every other rate at a low power, and then steps to better neighbours."""
    tried: dict[Place, Candidate | None] = {}
    enough = -math.inf if not program.keeps else _NEGLIGIBLE if program.noisy else math.log(0.99)

    def cost(place: Place) -> float:
        if place not in tried:
            tried[place] = program.solved(powers[place[0]], rates[place[1]], _MARGINS[0])
        candidate = tried[place]
        return math.inf if candidate is None else candidate.cost

    row = [(min(2, len(powers) - 1), k) for k in range(0, len(rates), 2)]
    here = next((place for place in row if cost(place) < enough), None) or min(row, key=cost)
    while cost(here) >= enough:
        steps = [(here[0] + i, here[1] + k) for i, k in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1))]
        best = min(((i, k) for i, k in steps if 0 <= i < len(powers) and 0 <= k < len(rates)), key=cost, default=here)
        if cost(best) >= cost(here):
            break
        here = best
    if cost(here) == math.inf:  # only the first moment may be finite
        cost((0, len(rates) - 1))
    return sorted(filter(None, tried.values()), key=lambda candidate: candidate.cost)
