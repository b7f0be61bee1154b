"""A quadratic Lyapunov function for each regime, by semidefinite programming."""

import contextlib
import functools

import numpy as np
import scipy.linalg

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.evidence import Reach
from epictrl.certificates.check.lyapunov import Conditions
from epictrl.certificates.check.theorems.jumps.coupled import Coupled, CoupledSystem, needs_clock, with_jumps_as_noise
from epictrl.certificates.check.theorems.jumps.modes import Modes
from epictrl.certificates.check.theorems.quadratic import HeldSystem
from epictrl.certificates.claims import Claim
from epictrl.certificates.search import lmi
from epictrl.certificates.search.bisection import largest
from epictrl.certificates.search.lmi import Matrix
from epictrl.certificates.search.prover import DecayProver
from epictrl.certificates.search.scaling import Units, as_lists, finest_grid
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import round_down, round_up
from epictrl.loop.timing import Clock

_RATE_TOLERANCE = 0.02
# A gap this short beside the loop's fastest rate needs no fine grid for P(c).
_SHORT_GAP = 0.25


class CoupledProver(DecayProver):
    """It works in the balanced coordinates (x, h - C x), with the fastest rate near 1."""

    def __init__(self, modes: Modes, solver: str | None) -> None:
        self.modes, self.enclosures = modes, with_jumps_as_noise(modes)
        super().__init__(self.enclosures[0], solver)
        self.exact = exact = CoupledSystem.of(modes, self.enclosures)
        vertices = sum(len(each.motion.vertices) + 2 for each in exact.systems)
        self.grid = finest_grid(max(len(each.update) for each in exact.systems), vertices)
        self.period = modes.timing.period if needs_clock(modes) and isinstance(modes.timing, Clock) else 0.0

        self.units = units = Units(self.enclosure)
        switching = exact.switching.astype(float)
        units.speed = max(np.abs(switching).max(), *(Units(each).speed for each in self.enclosures))
        self.to_scaled = [self._to_scaled(each) for each in exact.systems]
        systems = list(map(self._scaled, exact.systems, self.to_scaled))
        self.system = CoupledSystem(systems, exact.regimes, exact.fresh, switching / units.speed)

    def _to_scaled(self, system: HeldSystem) -> Matrix:
        state, error = system.state.astype(float), system.error.astype(float)
        error_units = self.units.of_rows(system.update[len(state) :])
        return np.vstack([state / self.units.state[:, None], error / error_units[:, None]])

    def _scaled(self, system: HeldSystem, to_scaled: Matrix) -> HeldSystem:
        n, unit = len(system.state), np.eye(len(to_scaled))
        update = to_scaled @ system.update.astype(float) * self.units.state
        return HeldSystem(self.units.motion(system.motion, to_scaled), update, unit[:n], unit[n:], 0 * unit[n:])

    def best_rate(self) -> float:
        return self._prompt

    @functools.cached_property
    def _prompt(self) -> float:
        """That of the second moments, with each regime at its worst vertex and the law acting at once."""
        fresh = [each for each, is_fresh in zip(self.enclosures, self.exact.fresh, strict=True) if is_fresh]
        blocks = [max(_second_moments(each), key=_growth) for each in fresh]
        rates = np.array(self.modes.plant.regimes.rates if self.modes.plant.regimes else [[0.0]])
        chain = np.kron((rates - np.diag(rates.sum(axis=1))).T, np.eye(len(blocks[0])))
        return -_growth(scipy.linalg.block_diag(*blocks) + chain) / 2

    def solve(self, period: float, rate: float) -> Coupled | None:
        """What the solver offers, not yet checked exactly."""
        if rate >= self.best_rate():
            return None
        speed, systems, regimes = self.units.speed, self.system.systems, max(self.system.regimes) + 1
        # A proof covers all shorter gaps too, and the inequalities for a tiny one are ill conditioned.
        horizon = period and max(period, round_down(1e-3 / speed, 2))
        pieces, degree = (1, min(self.grid[1], 3)) if horizon * speed < _SHORT_GAP else self.grid
        count = 1 + pieces * degree if horizon else 0

        def by_mode(unknowns: list[Matrix]) -> list[list[Matrix]]:
            return [unknowns[regimes + i * count :][:count] for i in range(len(systems))]

        def conditions(unknowns: list[Matrix]) -> Conditions:
            if not horizon:
                return self.system.unheld(unknowns, rate / speed)
            return self.system.clock(unknowns[:regimes], by_mode(unknowns), pieces, horizon * speed, rate / speed)

        sizes = [len(systems[0].state)] * regimes
        for each in systems if horizon else ():
            sizes += [len(each.error), *[len(each.update)] * (count - 1)]
        if (found := lmi.find(conditions, sizes, self.solver)) is None:
            return None
        p = [np.array(as_lists(each / np.outer(self.units.state, self.units.state))) for each in found[:regimes]]
        clocks = list(map(self._clock, by_mode(found), self.exact.systems, self.to_scaled)) if horizon else []
        spectrum = np.linalg.eigvalsh(p)
        floor = 0.9999 * float(spectrum.min())
        overshoot = round_up(1.0001 * float(np.sqrt(spectrum.max() / floor)), 4)
        return Coupled([each.tolist() for each in p], rate, floor, overshoot, horizon, pieces, clocks)

    def _clock(self, unknowns: list[Matrix], system: HeldSystem, to_scaled: Matrix) -> list[list[list[float]]]:
        error_units = self.units.of_rows(system.update[len(system.state) :])
        forms = [unknowns[0] / np.outer(error_units, error_units), *(to_scaled.T @ p @ to_scaled for p in unknowns[1:])]
        return list(map(as_lists, forms))

    def reaches(self, rate: float) -> bool:
        return self.solve(self.period, rate * (1 + 1.2 * _RATE_TOLERANCE)) is not None

    def propose(self) -> tuple[Coupled, Claim] | None:
        if (slow := self.solve(self.period, 0.0)) is None:
            return None
        ceiling = self.best_rate()
        best = largest(lambda x: self.solve(self.period, x), 0.8 * ceiling, ceiling=ceiling, tolerance=_RATE_TOLERANCE)
        for proof in (*(best[1:] if best else ()), slow):
            with contextlib.suppress(NotProved):
                return proof, proof.claim(self.modes, self.exact)
        return None

    def reach(self) -> Reach | None:
        if not self.period or self.best_rate() <= 0:
            return None
        found = largest(lambda period: self.solve(period, 0.0), 1 / self.units.speed, tolerance=0.01)
        return None if found is None else Reach(*found)


def _second_moments(enclosure: Enclosure) -> list[Matrix]:
    """At each vertex, the generator of E[x x'] were the law to act at once."""
    n, unit = enclosure.size, np.eye(enclosure.size)
    closing = np.vstack([unit, enclosure.feedback.measure[:, :n].astype(float)])
    result = []
    for vertex in enclosure.vertices:
        drift, *noises = (each.astype(float) @ closing[: each.shape[1]] for each in vertex)
        result.append(sum((np.kron(g, g) for g in noises), np.kron(drift, unit) + np.kron(unit, drift)))
    return result


def _growth(matrix: Matrix) -> float:
    return float(np.linalg.eigvals(matrix).real.max())
