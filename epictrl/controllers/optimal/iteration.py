"""The sweep from first guess to tolerance: several starts on a coarse grid, then the best on ever finer ones."""

import math
from dataclasses import dataclass, field

import numpy as np

from epictrl.controllers.optimal import faults, job
from epictrl.controllers.optimal.grid import grid_through, subdivide, switch_times, with_slivers
from epictrl.controllers.optimal.residuals import Assessment, budget_sizes
from epictrl.controllers.optimal.system import System, Trajectory
from epictrl.simulation.law import Array

_FIRST_CELLS = 24
_FIRST_TARGET, _FIRST_SWEEPS = 1e-3, 300
_SWEEPS_ON_A_GRID = 4000
_MOST_GRIDS = 30
_MULTIPLIER_ROUNDS = 40
# Past this error a grid does not resolve the plan, and the descent may have been feeding on the error.
_UNRESOLVED = 0.05


@dataclass
class Attempt:
    """Inputs on a grid, with their multipliers and the rows (cost, gap, nodes) of the sweeps that led to them."""

    time: Array
    inputs: Array
    multipliers: Array
    history: list[Array] = field(default_factory=list)
    outcome: int = job.CONVERGED
    overrun: bool = False

    @property
    def sweeps(self) -> int:
        return sum(map(len, self.history))

    def on(self, time: Array, inputs: Array) -> "Attempt":
        return Attempt(time, inputs, self.multipliers, list(self.history))


class Iteration:
    def __init__(self, system: System, tolerance: float, max_sweeps: int) -> None:
        self.system, self.problem, self.tolerance, self.max_sweeps = system, system.problem, tolerance, max_sweeps
        self.box = system.box.copy()
        lower, upper, degrees = self.box
        if degrees.max() > 2:
            # sqrt(u) and u log(u) have no slope at the bound itself.
            margin = np.where((degrees > 2) & (upper > lower), 1e-16 * np.minimum(upper - lower, 1), 0)
            self.box[0], self.box[1] = lower + margin, upper - margin

    def run(self, guess: Array | None) -> tuple[Attempt, Assessment]:
        """The last plan that its grid resolves, whether or not it meets the tolerance."""
        attempt, assessment = self._first(guess)
        gap_target = self.tolerance * (0.03 if self.box[2].min() > 1 else 0.5)
        extra, stuck = 1, 0
        for level in range(_MOST_GRIDS):
            faults.check_attainable(assessment, attempt.overrun, self.tolerance)
            if (level and assessment.residual <= self.tolerance) or attempt.sweeps >= self.max_sweeps or stuck > 3:
                break
            pieces = extra * assessment.pieces(0.4 * self.tolerance, gap_target)
            if pieces.sum() >= self.system.most_nodes:
                break
            finer = attempt.on(*subdivide(attempt.time, attempt.inputs, pieces))
            self._solve(finer, 0.2 * self.tolerance, _SWEEPS_ON_A_GRID)
            result = self._assess(finer)
            if result.step_error > _UNRESOLVED:
                extra, stuck = 2 * extra, stuck + 1
                continue
            finer, result = self._escape(finer, result)
            stuck = stuck + 1 if result.residual > 0.7 * assessment.residual else 0
            attempt, assessment, extra = finer, result, 1
        faults.check_bounded(assessment)
        return attempt, assessment

    def _first(self, guess: Array | None) -> tuple[Attempt, Assessment]:
        """The best result from no control, half and full control, on the first even grid that resolves them."""
        problem, jumps = self.problem, switch_times(self.problem)
        guesses = [problem.part_way(share) for share in (0, 0.5, 1)] if guess is None else [guess]
        guesses = list({each.tobytes(): each.clip(self.box[0], self.box[1]) for each in guesses}.values())
        results: dict[int, tuple[Attempt, Trajectory]] = {}
        cells, patience, runaways = _FIRST_CELLS, 4, 0
        while len(results) < len(guesses) and patience:
            time = with_slivers(grid_through(jumps, problem.t_final, cells), jumps)
            for index in (each for each in range(len(guesses)) if each not in results):
                attempt = Attempt(time, np.tile(guesses[index], (len(time), 1)), np.zeros(len(problem.caps)))
                if self._resolved(attempt) is None:
                    continue
                if not index and not np.isfinite(self.box[:2]).all():
                    faults.check_bounded(self._assess(attempt), only_linear=True)
                solved = self._solve(attempt, _FIRST_TARGET, _FIRST_SWEEPS)
                if attempt.outcome == job.RUNAWAY:
                    runaways += 1
                elif attempt.outcome != job.UNDEFINED and (path := self._resolved(attempt, solved)) is not None:
                    results[index] = attempt, path
            cells, patience = 2 * cells, patience - bool(results)
            if not results and (cells > self.system.most_nodes // 2 or runaways > 4):
                raise faults.no_start(self.system, attempt.time, guesses[0], attempt.inputs)
        candidates = [results[index] for index in sorted(results)]
        attempt, path = candidates[0]
        for other, other_path in candidates[1:]:
            # Between equals the smaller guess wins: where an input does not matter, it stays as guessed.
            margin = _FIRST_TARGET * path.cost_size
            if (other.overrun, self._value(other, other_path) + margin) < (attempt.overrun, self._value(attempt, path)):
                attempt, path = other, other_path
        return attempt, self._assess(attempt)

    def _resolved(self, attempt: Attempt, coarse: Trajectory | None = None) -> Trajectory | None:
        coarse = coarse or self.system.integrate(attempt.time, attempt.inputs)
        fine = self.system.integrate(*subdivide(attempt.time, attempt.inputs, 2))
        error = (np.abs(fine.states[::2] - coarse.states) / fine.sizes).max()
        close = abs(fine.totals[0] - coarse.totals[0]) <= _UNRESOLVED * max(fine.cost_size, self.system.least_scale)
        return fine if close and error <= _UNRESOLVED else None

    def _value(self, attempt: Attempt, path: Trajectory) -> float:
        """The cost, with what is left or overrun of the budgets priced in."""
        return float(path.totals[0] + attempt.multipliers @ (path.totals[1:] - self.problem.caps))

    def _assess(self, attempt: Attempt) -> Assessment:
        self.system.multipliers[:] = attempt.multipliers
        return Assessment(self.system, attempt.time, attempt.inputs)

    def _descend(self, attempt: Attempt, budgets: Array, target: float, sweeps: int) -> Trajectory:
        sweeps = max(min(sweeps, self.max_sweeps - attempt.sweeps), 1)
        attempt.outcome, path, history = self.system.descend(attempt.time, attempt.inputs, self.box, budgets, target, sweeps)
        attempt.inputs = path.inputs
        attempt.history.append(history)
        return path

    def _solve(self, attempt: Attempt, target: float, sweeps: int) -> Trajectory:
        """Solve on the attempt's grid. With budgets, by the method of multipliers."""
        caps = self.problem.caps
        budgets = np.zeros((4, len(caps)))
        if not len(caps):
            return self._descend(attempt, budgets, target, sweeps)
        path = self.system.integrate(attempt.time, attempt.inputs)
        sizes, scale = budget_sizes(self.system, path), path.cost_size or 1.0
        budgets[:3] = caps, attempt.multipliers, 10 * scale / sizes**2
        misses, limit = np.full(len(caps), math.inf), attempt.sweeps + 2 * sweeps
        for _ in range(_MULTIPLIER_ROUNDS):
            inner = max(target, min(1e-2 * misses.max(), 100 * target))
            path = self._descend(attempt, budgets, inner, sweeps)
            if attempt.outcome in (job.UNDEFINED, job.RUNAWAY):
                break
            attempt.multipliers = multipliers = self.system.multipliers.copy()
            scale = max(path.cost_size, self.system.least_scale)
            excess, before = budgets[job.USED] - caps, misses
            misses = np.maximum(excess / sizes, np.abs(excess) * multipliers / scale)
            attempt.overrun = bool(((excess > target * sizes) & (multipliers * sizes > 1e7 * (scale + self.system.unit))).any())
            if attempt.overrun or max(misses.max(), inner) <= target or attempt.sweeps >= min(limit, self.max_sweeps):
                break
            budgets[job.MULTIPLIER] = multipliers
            budgets[job.PENALTY] *= np.where(misses > np.maximum(0.3 * before, target), 4, 1)
        return path

    def _escape(self, attempt: Attempt, assessment: Assessment) -> tuple[Attempt, Assessment]:
        """Where H is not convex, descent can rest in the wrong well. Jump to the deepest, at as many nodes as pays."""
        if self.box[2].max() <= 2 and assessment.path.curvatures.min() >= 0:
            return attempt, assessment
        for _ in range(20):
            best, falls = assessment.fine.minimisers[::3].clip(self.box[0], self.box[1]), assessment.fine.falls[::3]
            if assessment.residuals["minimum"] <= self.tolerance or not np.isfinite(best).all():
                break
            nodes = np.flatnonzero(falls * self.problem.t_final > self.tolerance * assessment.scale)
            nodes = nodes[np.argsort(-falls[nodes])]
            value = self._value(attempt, assessment.path) - 1e-2 * self.tolerance * assessment.scale
            while len(nodes) and attempt.sweeps < self.max_sweeps:
                trial = attempt.on(attempt.time, attempt.inputs.copy())
                trial.inputs[nodes] = best[nodes]
                self._solve(trial, 0.2 * self.tolerance, _FIRST_SWEEPS)
                result = self._assess(trial)
                if result.step_error <= _UNRESOLVED and not trial.overrun and self._value(trial, result.path) < value:
                    attempt, assessment = trial, result
                    break
                nodes = nodes[: len(nodes) // 2]
            else:
                break
        self.system.multipliers[:] = attempt.multipliers
        return attempt, assessment
