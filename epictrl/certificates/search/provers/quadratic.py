"""A quadratic Lyapunov function for a continuous, sampled or triggered law, by semidefinite programming."""

import dataclasses
import math
from fractions import Fraction

import numpy as np

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.evidence import Reach
from epictrl.certificates.check.exits import own_start
from epictrl.certificates.check.lyapunov import Conditions, relative_threshold
from epictrl.certificates.check.theorems.cycle import Cycle
from epictrl.certificates.check.theorems.quadratic import ClockEvidence, HeldSystem, Quadratic, TriggerEvidence
from epictrl.certificates.search import lmi
from epictrl.certificates.search.bisection import largest
from epictrl.certificates.search.lmi import Matrix
from epictrl.certificates.search.lyapunov import Aim, LyapunovProver, keeping_away, rows_of
from epictrl.certificates.search.memo import remembered
from epictrl.certificates.search.scaling import as_lists, finest_grid, overshoot_of
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational, round_down, round_up
from epictrl.loop.timing import Clock, Timing, Trigger


class QuadraticProver(LyapunovProver):
    """It works in the balanced coordinates (x, h - C x), with the fastest rate near 1."""

    def __init__(self, enclosure: Enclosure, solver: str | None = None) -> None:
        timing = enclosure.timing
        if enclosure.holds and not isinstance(timing, Clock | Trigger):
            raise NotProved("This proof is for a continuous, sampled or triggered law with no delay or memory.")
        exact = HeldSystem.of(enclosure, holding=enclosure.holds)
        super().__init__(enclosure, solver)
        self.pieces, self.degree = finest_grid(len(exact.update), len(exact.motion.vertices))
        self._per_threshold = Fraction(1)
        if isinstance(timing, Trigger) and enclosure.holds:
            self._per_threshold = relative_threshold(enclosure, timing.power, 1.0)
        self.timing = self._well_posed(timing)

        update, state, error, watched = (
            x.astype(float) for x in (exact.update, exact.state, exact.error, exact.watched)
        )
        error_units = self.units.of_rows(update[len(state) :])
        self.error_unit = float(error_units.max(initial=0)) or 1.0
        self.to_scaled = np.vstack([state / self.units.state[:, None], error / error_units[:, None]])
        back = np.linalg.inv(self.to_scaled)
        self.system = HeldSystem(
            self.units.motion(exact.motion, self.to_scaled),
            self.to_scaled @ update * self.units.state,
            state @ back / self.units.state[:, None],
            error @ back / self.error_unit,
            watched @ back / self.error_unit,
        )

    def fastest(self, timing: Timing) -> Quadratic | Cycle | None:
        timings = [timing] if self._well_posed(timing) == timing else [self._well_posed(timing), timing]
        return next(filter(None, map(super().fastest, timings)), None)

    def furthest(self) -> Reach | None:
        timing = self.timing

        def search() -> tuple[float, Quadratic] | None:
            if isinstance(timing, Trigger):
                guess = 0.5 / float(self._per_threshold)
                return largest(lambda x: self.solve(dataclasses.replace(timing, threshold=x), Aim()), guess)
            return largest(lambda period: self.solve(Clock(period), Aim()), 1 / self.units.speed)

        kind = (self._per_threshold, timing.dwell) if isinstance(timing, Trigger) else "period"
        found = remembered(self.enclosure, (kind, self.solver), search)
        return None if found is None else Reach(*found)

    def _gap(self, timing: Timing) -> float:
        """The time that a clock must cover."""
        if not self.enclosure.holds:
            return 0.0
        return timing.dwell if isinstance(timing, Trigger) else timing.period if isinstance(timing, Clock) else 0.0

    def _well_posed(self, timing: Timing) -> Timing:
        """A proof covers all shorter gaps too, and the inequalities for a tiny one are ill conditioned."""
        least = round_down(1e-3 / self.units.speed, 2)
        if not 0 < self._gap(timing) < least:
            return timing
        return dataclasses.replace(timing, dwell=least) if isinstance(timing, Trigger) else Clock(least)

    def solve(self, timing: Timing, aim: Aim) -> Quadratic | None:
        if aim.rate >= self.best_rate():
            return None
        system, speed = self.system, self.units.speed
        horizon = self._gap(timing)
        threshold = self._relative(timing)
        count = 0 if threshold is None else len(system.motion.vertices)
        clock_sizes = [len(system.error)] + [len(system.update)] * (self.pieces * self.degree) if horizon else []

        def conditions(unknowns: list[Matrix]) -> Conditions:
            p, multipliers, clock = unknowns[0], unknowns[1 : 1 + count], unknowns[1 + count :]
            rate, wanted = aim.rate / speed, Conditions([], [])
            if not self.enclosure.holds:
                wanted += system.unheld(p, rate, aim.power)
            if threshold is not None:
                wanted += system.trigger(p, multipliers, threshold, rate, aim.power)
            if horizon:
                wanted += system.clock(p, clock, self.pieces, horizon * speed, rate, aim.power)
            return wanted if aim.ratio is None else wanted + self._away_from_faces(p, clock, aim.ratio)

        found = lmi.find(conditions, [len(system.state), *[1] * count, *clock_sizes], self.solver)
        if found is None:
            return None
        p = np.array(as_lists(found[0] / np.outer(self.units.state, self.units.state)))
        multipliers = [max(each.item(), 0.0) * speed / self.error_unit**2 for each in found[1 : 1 + count]]
        return Quadratic(
            p.tolist(),
            self.spare_rate(conditions(found), found, aim.rate),
            *overshoot_of(p, [p]),
            clock=self._clock_evidence(horizon, found[1 + count :]) if horizon else None,
            trigger=None if threshold is None else TriggerEvidence(threshold, multipliers),
            power=aim.power,
        )

    def _relative(self, timing: Timing) -> float | None:
        if not (isinstance(timing, Trigger) and self.enclosure.holds):
            return None
        if not math.isfinite(timing.threshold**2):
            raise OverflowError
        return (
            timing.threshold if self._per_threshold == 1 else round_up(rational(timing.threshold) * self._per_threshold)
        )

    def _clock_evidence(self, horizon: float, unknowns: list[Matrix]) -> ClockEvidence:
        forms = [unknowns[0] / self.error_unit**2] + [self.to_scaled.T @ p @ self.to_scaled for p in unknowns[1:]]
        return ClockEvidence(horizon, self.pieces, [as_lists(form) for form in forms])

    def _away_from_faces(self, p: Matrix, clock: list[Matrix], ratio: float) -> Conditions:
        start = (own_start(self.enclosure).astype(float) / self.units.state)[:, None]
        at_start, wanted = start.T @ p @ start, Conditions([], [])
        for face in self.faces:
            for row in rows_of(face):
                on_state = (
                    row @ self.enclosure.feedback.measure.astype(float) if face.held else row
                ) * self.units.state
                wanted += keeping_away(at_start, on_state, [p], ratio)
                if clock and not face.held:
                    wanted += keeping_away(at_start, on_state @ self.system.state, clock[1:], ratio)
        return wanted
