"""The sweep from first guess to tolerance: several starts on a coarse grid, then the best on ever finer ones."""

import math
from dataclasses import dataclass, field

import numpy as np

from epictrl.controllers.optimal import faults
from epictrl.controllers.optimal.compiled import job
from epictrl.controllers.optimal.grid import (
    first_cells,
    grid_through,
    subdivide,
    switch_times,
    with_held_pulses,
    with_slivers,
)
from epictrl.controllers.optimal.residuals import Assessment, budget_sizes
from epictrl.controllers.optimal.sweep import supplies
from epictrl.controllers.optimal.system import System, Trajectory
from epictrl.loop.law import Array

_FIRST_CELLS, _PROBE_NODES = 24, 201
_FIRST_TARGET, _FIRST_SWEEPS = 1e-3, 300
_SWEEPS_ON_A_GRID = 4000
_MOST_GRIDS = 30
DEFAULT_SWEEPS = 20_000
# A sweep on a fine grid costs a thousand on a coarse one, so all the table entries that are swept have a limit too.
_ENTRIES_PER_SWEEP = 75_000
_MULTIPLIER_ROUNDS = 40
# A budget still overrun when it is priced at this many times the cost cannot be kept.
_HOPELESS_PRICE = 1e7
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
    path: Trajectory | None = None
    """The last descent's table, if it ended with both passes done."""
    prices: Array | None = None
    """Of the supplies, as the last descent left them."""

    @property
    def sweeps(self) -> int:
        return sum(map(len, self.history))

    def on(self, time: Array, inputs: Array) -> "Attempt":
        return Attempt(time, inputs, self.multipliers, list(self.history))


class Iteration:
    def __init__(self, system: System, tolerance: float, max_sweeps: int) -> None:
        self.system, self.problem, self.tolerance, self.max_sweeps = system, system.problem, tolerance, max_sweeps
        self.work_left = _ENTRIES_PER_SWEEP * max(max_sweeps, DEFAULT_SWEEPS)
        self.box = system.box
        self.box[4] = self.problem.expressions.is_pulse * self.problem.t_final / max(len(self.problem.firings), 1)
        self.at_most_quadratic = max(self.box[2].tolist()) <= 2
        if not self.at_most_quadratic:
            lower, upper, degrees = self.box[:3]
            # sqrt(u) and u log(u) have no slope at the bound itself.
            margin = np.where((degrees > 2) & (upper > lower), 1e-16 * np.minimum(upper - lower, 1), 0)
            self.box[0], self.box[1] = lower + margin, upper - margin
        self.has_supplies, self._fewest_cells = bool(self.problem.expressions.supplies), _FIRST_CELLS
        if self.has_supplies:
            highest, cells = supplies.followed_rates(self.problem)
            self.box[1], self._fewest_cells = np.minimum(self.box[1], highest), max(cells, _FIRST_CELLS)

    def run(self, guess: Array | None) -> tuple[Attempt, Assessment]:
        """The last plan that its grid resolves, whether or not it meets the tolerance."""
        attempt, assessment = self._first(guess)
        probe_nodes = max(2 * len(attempt.time), _PROBE_NODES)
        gap_target = self.tolerance * (0.5 if self.system.has_linear_input or self.has_supplies else 0.01)
        extra, stuck = 1, 0
        for level in range(_MOST_GRIDS):
            faults.check_attainable(assessment, attempt.overrun, self.tolerance)
            if self.has_supplies:
                supplies.check_plan(assessment)
            if (level and assessment.residual <= self.tolerance) or self._spent(attempt) or stuck > 2:
                break
            # A gap that the descent itself left open is not the grid's fault.
            unfinished = attempt.outcome != job.CONVERGED and attempt.history[-1][-1, 1] > assessment.residual / 2
            pieces = extra * assessment.pieces(0.4 * self.tolerance, math.inf if unfinished else gap_target)
            if attempt.outcome == job.EXHAUSTED:
                pieces = np.minimum(pieces, 2 * extra)
            pieces[list(assessment.path.firings)] = 1
            if pieces.sum() >= self.system.most_nodes:
                break
            finer = attempt.on(*subdivide(attempt.time, attempt.inputs, pieces))
            self._damp(finer, probe_nodes)
            self._solve(finer, 0.2 * self.tolerance, _SWEEPS_ON_A_GRID)
            result = self._assess(finer)
            if result.step_error > _UNRESOLVED:
                extra, stuck = 2 * extra, stuck + 1
                continue
            finer, result = self._escape(finer, result)
            stuck = stuck + 1 if result.residual > 0.7 * assessment.residual else 0
            attempt, assessment, extra = finer, result, 1
        faults.check_bounded(self.problem, assessment.fine)
        return attempt, assessment

    def _first(self, guess: Array | None) -> tuple[Attempt, Assessment]:
        """The best result from no control, half and full control, on the first even grid that resolves it."""
        problem, jumps = self.problem, switch_times(self.problem)
        guesses = [np.minimum(np.maximum(each, self.box[0]), self.box[1]) for each in problem.starts(guess)]
        cells, patience, runaways = first_cells(problem, self._fewest_cells), 3, 0
        while True:
            time = with_slivers(grid_through(jumps, problem.t_final, cells), jumps)
            attempts = [Attempt(time, each[None].repeat(len(time), 0), np.zeros(len(problem.caps))) for each in guesses]
            if not runaways:
                faults.check_plainly_bounded(self.system, time, guesses[0])
            ranked = self._rank(attempts)
            # On the coarsest grids it is quicker to refine than to look for a start that they resolve.
            for attempt in ranked if cells >= 4 * _FIRST_CELLS else ranked[:1]:
                if (assessment := self._assess(attempt)).step_error <= _UNRESOLVED:
                    # A finer grid may resolve a better start, but some starts blow up on every grid.
                    if not patience or (attempt is ranked[0] and len(ranked) == len(attempts)):
                        return attempt, assessment
                    patience -= 1
                    break
            else:
                runaways += attempts[0].outcome == job.RUNAWAY
            cells *= 2
            if cells > self.system.most_nodes // 2 or runaways > 4:
                raise faults.no_start(self.system, time, guesses[0], attempts[0].inputs)
            patience *= cells < self.system.most_nodes // 4

    def _rank(self, attempts: list[Attempt]) -> list[Attempt]:
        """Solve each roughly, and return those that stay finite, the best first."""
        scores: list[tuple[bool, float, int, Attempt]] = []
        for attempt in attempts:
            path = self._solve(attempt, _FIRST_TARGET, _FIRST_SWEEPS)
            if attempt.outcome not in (job.UNDEFINED, job.RUNAWAY):
                # Between equals the earlier guess wins: where an input does not matter, it stays as guessed.
                handicap = len(scores) * _FIRST_TARGET * path.cost_size
                scores.append((attempt.overrun, self._value(attempt, path) + handicap, len(scores), attempt))
        return [score[-1] for score in sorted(scores)]

    def _damp(self, attempt: Attempt, nodes: int) -> None:
        """Damp each linear input that lies inside its bounds by twice the cost's curvature along a sawtooth in it."""
        if not self.system.has_linear_input:
            return
        problem, system = self.problem, self.system
        time = np.linspace(0, problem.t_final, nodes)
        inputs = np.column_stack([np.interp(time, attempt.time, values) for values in attempt.inputs.T])
        inside = (
            (inputs > problem.lower) & (inputs < problem.upper) & (self.box[2] <= 1) & (self.box[job.SUPPLY_OF] < 0)
        )[1:-1]
        system.multipliers[:] = attempt.multipliers
        slopes = system.integrate(time, inputs, job.ADJOINTS).slopes
        for index in np.flatnonzero(inside.any(axis=0)):
            toothed, depth = inputs.copy(), 1e-3 * np.abs(inputs[:, index]).max()
            toothed[:, index] += depth * (-1.0) ** np.arange(len(time))
            change = (system.integrate(time, toothed, job.ADJOINTS).slopes - slopes)[1:-1, index]
            # Second differences keep the sawtooth's own part, and drop the smooth rest.
            own = np.abs(np.convolve(change, [-0.25, 0.5, -0.25], "same"))[inside[:, index]]
            self.box[3, index] = np.nan_to_num(np.quantile(own, 0.9) / (2 * depth * time[1] ** 3), posinf=0)

    def _value(self, attempt: Attempt, path: Trajectory) -> float:
        """The cost, with what is left or overrun of the budgets priced in."""
        totals, caps = path.totals, self.problem.caps
        return float(totals[0] + attempt.multipliers @ (totals[1:] - caps)) if len(caps) else totals.item(0)

    def _assess(self, attempt: Attempt) -> Assessment:
        self.system.multipliers[:] = attempt.multipliers
        if self.has_supplies:
            attempt.prices = self.system.integrate(
                attempt.time, attempt.inputs, job.PRICES, prices=attempt.prices
            ).prices
        path = attempt.path or self.system.integrate(attempt.time, attempt.inputs, job.ADJOINTS, prices=attempt.prices)
        return Assessment(self.system, path)

    def _spent(self, attempt: Attempt) -> bool:
        return attempt.sweeps >= self.max_sweeps or self.work_left <= 0

    def _descend(self, attempt: Attempt, target: float, sweeps: int) -> Trajectory:
        entries = len(attempt.time) * self.system.width
        sweeps = max(min(sweeps, self.max_sweeps - attempt.sweeps, self.work_left // entries + 1), 1)
        attempt.outcome, path, history = self.system.descend(attempt.time, attempt.inputs, target, sweeps)
        attempt.inputs, attempt.path = path.inputs, path if attempt.outcome == job.CONVERGED else None
        if self.has_supplies:
            attempt.prices, attempt.path = path.prices, None
        if self.problem.expressions.pulses:
            path.inputs[...] = with_held_pulses(self.problem, attempt.time, path.inputs)
        attempt.history.append(history)
        self.work_left -= entries * len(history)
        return path

    def _solve(self, attempt: Attempt, target: float, sweeps: int) -> Trajectory:
        """Solve on the attempt's grid. With budgets, by the method of multipliers."""
        caps, budgets = self.problem.caps, self.system.budgets
        if not len(caps):
            return self._descend(attempt, target, sweeps)
        path = self.system.integrate(attempt.time, attempt.inputs)
        sizes, scale = budget_sizes(self.system, path), path.cost_size or 1.0
        budgets[:3] = caps, attempt.multipliers, 10 * scale / sizes**2
        if emptied := self.problem.expressions.emptied:
            # Groups differ in worth by orders of magnitude, and each one's penalty must suit its own.
            self.system.multipliers[:] = 0
            worths = self.system.integrate(attempt.time, attempt.inputs, job.ADJOINTS).adjoint_sizes
            worths = worths[[self.problem.plant.states.index(name) for name in emptied]]
            own = slice(len(caps) - len(emptied), None)
            budgets[job.PENALTY, own] = np.fmax(2 * worths / sizes[own], 1e-6 * budgets[job.PENALTY, own])
        misses, limit = np.full(len(caps), math.inf), attempt.sweeps + 2 * sweeps
        suspect = False
        for _ in range(_MULTIPLIER_ROUNDS):
            # Early rounds need little accuracy, but giving up on a budget needs a descent that was pressed hard.
            inner = min(target, 1e-6) if suspect else max(target, min(1e-2 * misses.max(), 100 * target, 1e-2))
            path = self._descend(attempt, inner, sweeps)
            if attempt.outcome in (job.UNDEFINED, job.RUNAWAY):
                break
            attempt.multipliers = multipliers = self.system.multipliers.copy()
            scale = max(path.cost_size, self.system.least_scale)
            excess, before = budgets[job.USED] - caps, misses
            misses = np.maximum(excess / sizes, np.abs(excess) * multipliers / scale)
            price = (multipliers * sizes)[excess > target * sizes].max(initial=0) / _HOPELESS_PRICE
            hopeless = bool(price > scale and price > self.system.unit(self.problem.x0, attempt.time))
            attempt.overrun, suspect = hopeless and suspect and attempt.outcome != job.EXHAUSTED, hopeless
            if attempt.overrun or max(misses.max(), inner) <= target or attempt.sweeps >= limit or self._spent(attempt):
                break
            budgets[job.MULTIPLIER] = multipliers
            budgets[job.PENALTY] *= np.where(misses > np.maximum(0.3 * before, target), 4, 1)
        return path

    def _escape(self, attempt: Attempt, assessment: Assessment) -> tuple[Attempt, Assessment]:
        """Where H is not convex, descent can rest in the wrong well. Jump to the deepest, at as many nodes as pays."""
        if self.at_most_quadratic and assessment.path.curvatures.min() >= 0:
            return attempt, assessment
        for _ in range(20):
            best, falls = assessment.fine.minimisers[::3].clip(self.box[0], self.box[1]), assessment.fine.falls[::3]
            if assessment.residuals["minimum"] <= self.tolerance or not np.isfinite(best).all():
                break
            nodes = np.flatnonzero(falls * self.problem.t_final > self.tolerance * assessment.scale)
            nodes = nodes[np.argsort(-falls[nodes])]
            value = self._value(attempt, assessment.path) - 1e-2 * self.tolerance * assessment.scale
            while len(nodes) and not self._spent(attempt):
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
