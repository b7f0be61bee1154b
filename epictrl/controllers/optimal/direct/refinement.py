"""Collocation from first guess to tolerance. Each solution is checked by integrating its inputs independently."""

import dataclasses
import functools
import math

import numpy as np
from numpy.typing import NDArray

from epictrl.controllers.optimal import faults
from epictrl.controllers.optimal.direct.collocation import SLACK_TOLERANCE, Program
from epictrl.controllers.optimal.direct.marching import Course, Marcher
from epictrl.controllers.optimal.direct.mesh import Mesh, Solution
from epictrl.controllers.optimal.direct.shooting import Shooting
from epictrl.controllers.optimal.expressions import Expressions
from epictrl.controllers.optimal.grid import first_cells, grid_through, subdivide, switch_times
from epictrl.controllers.optimal.kinks import removable, why_rough
from epictrl.controllers.optimal.problem import SLIVER, Problem
from epictrl.controllers.optimal.system import TINY, System, Trajectory, largest
from epictrl.controllers.optimal.validity import drainable
from epictrl.errors import DesignError, InputError
from epictrl.loop.law import Array
from epictrl.model.calculus import degree
from epictrl.model.evaluation import symbols_in

_FIRST_CELLS, _FIRST_CELLS_IF_LARGE = 60, 20
# An iteration costs the cube of the number of states, so a larger plant gets one start, on fewer cells.
_LARGE = 24
MOST_STATES_TO_COLLOCATE = 40
_MOST_MESHES, _MOST_MESHES_IF_PULSING = 7, 12
_ITERATIONS_OF_A_LATER_START = 100
_SETTLED = 1e-2
"""Until the cost changes by less than this, a plan that pulses is free to find another pattern on each mesh."""
_TETHER = 1.0
"""Then it is tied to the last plan. What it still gains is half the mean square of the cost's relative slope."""
_MOST_UNKNOWNS = 150_000
_PLAIN_BREACH = 1e-3
"""A least breach below this may be the solver's own, so collocation gets its turn."""


class Audit:
    """A solution's inputs integrated by Runge-Kutta steps, with the cost and every limit measured on the result."""

    def __init__(self, system: System | Marcher, solution: Solution, tolerance: float) -> None:
        problem, model, mesh = system.problem, system.problem.expressions, solution.mesh
        self.solution, cells = solution, len(mesh.ends)
        plan = mesh.places, mesh.spread(solution.knots), 0.01 * tolerance
        if isinstance(system, System):
            path: Trajectory | Course | None = system.follow(*plan, firings=mesh.firings_among_places())
        else:
            path = system.follow(*plan)
        self.path = path
        self.cost, self.used, self.peak = solution.objective, solution.parts[:, 1:].sum(axis=0), None
        self.residuals = {"state": 1e300}
        self.breaches: list[str] = []
        self.cell_excess, self.scale = np.zeros(cells), abs(solution.objective) + TINY
        if path is None:
            return
        curves, stride = (path.time, path.states, path.inputs), (len(path.time) - 1) // (4 * cells - 1)
        watched = problem.watched_along(*curves, mesh.firings_among_places(stride))
        excesses = [limit.excess for limit in model.constraints]
        sizes = problem.term_sizes(excesses, *curves)
        excess = watched[:, : len(excesses)] / sizes
        finals = [limit.excess for limit in model.terminal_constraints]
        final_sizes = problem.term_sizes(finals, *curves)
        # The path stops just short of the horizon, where a series may take its next value.
        ends = np.array([path.time[-1], problem.t_final]), path.states[-1:], path.inputs[-1:]
        almost, at_end = problem.along([model.terminal_cost, *finals], *ends)
        final_excess = at_end[1:] / final_sizes
        self.cost, self.used = float(path.totals[0] + (at_end[0] - almost[0])), path.totals[1:]
        overruns = (self.used - problem.caps) / np.where(problem.caps != 0, np.abs(problem.caps), 1.0)
        worst = excess.max(axis=1, initial=0)
        deficits = -path.states / np.maximum(path.sizes, 1e-6 * path.sizes.max())
        worst = np.maximum(worst, deficits[:, problem.is_compartment].max(axis=1, initial=0))
        self.scale = max(path.cost_size, system.least_scale)
        self.residuals = {"constraint": float(max(worst.max(), final_excess.max(initial=0), overruns.max(initial=0)))}
        if model.peak is not None:
            heights = watched[:, -1]
            self.peak, self.scale = float(heights.max()), self.scale + np.abs(heights[heights != -math.inf]).max()
            worst = np.maximum(worst, (heights + self.cost - solution.objective) / self.scale)
            self.cost += self.peak
        self.cell_excess = np.maximum.reduceat(worst, 4 * stride * np.arange(cells))
        misfit = largest(path.states[3 * stride :: 4 * stride] - solution.states[1:])
        self.residuals["state"] = float((misfit / np.maximum(path.sizes, 1e-6 * path.sizes.max())).max())
        self.residuals["cost"] = abs(self.cost - solution.objective) / self.scale
        if self.residuals["cost"] > tolerance:  # the quadrature is poor in a cell that holds a kink
            errors = np.abs(np.add.reduceat(path.parts[:-1, 0], 4 * stride * np.arange(cells)) - solution.parts[:, 0])
            self.cell_excess = np.maximum(self.cell_excess, errors * cells / self.scale)

        for limit, values, size in zip(model.constraints, excess.T, sizes, strict=True):
            if values.max() > tolerance:
                when = path.time[values.argmax()]
                self.breaches.append(f"{limit.text!r} is broken by {values.max() * size:.4g} at t = {when:.4g}")
        for limit, value, size in zip(model.terminal_constraints, final_excess, final_sizes, strict=True):
            if value > tolerance:
                self.breaches.append(f"{limit.text!r} is broken by {value * size:.4g} at the end")
        broken = np.flatnonzero(overruns > tolerance).tolist()
        self.breaches += [faults.overrun_text(problem, k, self.used[k]) for k in broken]


class Refinement:
    def __init__(self, problem: Problem, period: float | None, tolerance: float, max_iterations: int) -> None:
        self.problem, self.period = problem, period
        self.tolerance, self.max_iterations = tolerance, max_iterations
        model, self.jumps = self.problem.expressions, switch_times(self.problem)
        # Lines ring where the best input jumps or rides a constraint; elsewhere they converge much faster.
        switches = len(self.jumps) and not model.time_dependence.only_interpolates
        rough = period or model.constraints or model.peak is not None or switches or _has_linear_input(model)
        self.linear = not (rough or model.events or removable(self.problem))
        self._pulsing = not period and _has_linear_input(model) and _has_lagging_limit(model)
        self.most_cells = _MOST_UNKNOWNS // (3 * len(model.states) + len(model.inputs))
        self.history: list[Array] = []
        # Limits along the path cost shooting many more iterations, so it pays only later.
        many = len(model.states) > MOST_STATES_TO_COLLOCATE * (
            1.5 if model.constraints or model.peak is not None else 1
        )
        shoots = many and self.problem.is_boxed and not removable(self.problem) and not model.events
        self._shooting = Shooting(problem, tolerance, max_iterations) if shoots else None

    @functools.cached_property
    def system(self) -> System:
        return System(self.problem)

    def run(self, guess: Array | None) -> Audit:
        """The audit of the last mesh that IPOPT solved. Its residual "mesh" is what the last refinement changed."""
        audit = self._audit(self._first(guess))
        audit.residuals["mesh"] = 0.0 if self.period else 1.0
        settled, model = not self._pulsing, self.problem.expressions
        for level in range(_MOST_MESHES_IF_PULSING if self._pulsing else _MOST_MESHES):
            old, pieces = audit.solution, self._pieces(audit, sharpen=level < 2)
            if (
                max(audit.residuals.values()) <= self.tolerance and pieces.max() <= 2
            ) or pieces.sum() > self.most_cells:
                break
            if pieces.max() == 1:
                pieces *= 2
            pieces[list(old.mesh.firings)] = 1
            time, values = subdivide(old.mesh.time, old.knots if self.linear else old.mesh.time[:, None], pieces)
            mesh = self._mesh(time)
            knots = values if self.linear else old.knots if self.period else np.repeat(old.knots, pieces, axis=0)
            near = self._solve_near(mesh, knots) if settled and model.watched and self._shooting is None else None
            finer = self._audit(near or self._solve(mesh, [knots]))
            # The error of the cost falls at least fourfold with each halving, so under half of the change remains.
            change = abs(finer.solution.objective - old.objective) / finer.scale
            # What the last plan gained by a breach may hide as much of the change.
            hidden = audit.residuals.get("constraint", 0.0) if self._pulsing else 0.0
            finer.residuals["mesh"] = 0.0 if self.period else max(change, hidden) / 2
            settled = settled or change < _SETTLED
            if not finer.solution.solved:
                break
            audit = finer
        return audit

    def _first(self, guess: Array | None) -> Solution:
        problem, corners = self.problem, self.jumps
        if self.period:
            if problem.t_final / self.period > self.most_cells / 4:
                raise InputError(
                    f"period = {self.period:g} gives more than the limit of {self.most_cells // 4:,} changes of the "
                    "inputs. Lengthen it, or leave it out."
                )
            corners = np.append(corners, np.arange(0, problem.t_final, self.period))
        large = len(problem.x0) > _LARGE
        if large and guess is None:
            guess = problem.part_way(0.25)
        cells = first_cells(problem, _FIRST_CELLS_IF_LARGE if large else _FIRST_CELLS)
        time = grid_through(corners, problem.t_final, cells)
        for node, firing in reversed(list(problem.firings_on(time).items())):
            time = np.concatenate([time[:node], [firing.time] * 2, time[node + 1 :]])
        mesh = self._mesh(time)
        faults.check_start(problem, self.tolerance)
        model = problem.expressions
        limited = model.constraints or model.terminal_constraints or model.budgets or model.peak is not None
        limited = bool(limited or self.period or problem.is_boxed)
        if not (limited or any(drainable(problem))):
            faults.check_plainly_bounded(self.system, mesh.places, problem.rest, mesh.firings_among_places())
        return self._solve(mesh, [np.tile(each, (mesh.ends.max() + 1, 1)) for each in problem.starts(guess)])

    def _mesh(self, time: Array) -> Mesh:
        """A time that is repeated is that of a firing."""
        first, instant = np.arange(len(time) - 1), time[1:] == time[:-1]
        if self.period:
            # The inputs change before an event of the same instant fires, but not at the horizon.
            margin = 4 * SLIVER * time[-1]
            middles = (time[:-1] + time[1:]) / 2
            middles = np.where(instant, np.minimum(middles + margin, time[-1] - margin), middles)
            first = (middles // self.period).astype(np.int64)
        firings = dict(zip(np.flatnonzero(instant).tolist(), self.problem.firings, strict=True))
        return Mesh(time, np.column_stack([first, first + self.linear]), firings)

    def _audit(self, solution: Solution) -> Audit:
        return Audit(self.system if self._shooting is None else self._shooting.marcher, solution, self.tolerance)

    def _solve_near(self, mesh: Mesh, knots: Array) -> Solution | None:
        """The solution that the last mesh's leads to, or None if IPOPT loses it."""
        tether = _TETHER if self._pulsing else 0.0
        program = Program(self.system, mesh, self.max_iterations, refining=True, tether=tether)
        solution = program.solve(mesh, knots, self.problem.x0, self.problem.caps)
        if not solution.solved:
            return None
        self.history.append(solution.history)
        return dataclasses.replace(solution, adjoints=np.nan_to_num(solution.adjoints))

    def _solve(self, mesh: Mesh, guesses: list[Array]) -> Solution:
        """The best solution from these starts. If there is none, say why, or return the last iterate."""
        if solution := self._shoot(mesh, guesses[0]):
            self.history.append(solution.history)
            return solution
        problem, program = self.problem, Program(self.system, mesh, self.max_iterations)
        tried = [program.solve(mesh, guesses[0], problem.x0, problem.caps)]
        # From a start that suppresses the outbreak for a year, IPOPT wanders for long, and to no better end.
        patience = max(len(tried[0].history), _ITERATIONS_OF_A_LATER_START)
        hurried = guesses[1:] and tried[0].solved and patience < self.max_iterations
        later = Program(self.system, mesh, patience) if hurried else program
        tried += [later.solve(mesh, knots, problem.x0, problem.caps) for knots in guesses[1:]]
        if not any(each.solved for each in tried):
            self._check_bounded(tried[0])
            nearest = [
                program.solve(mesh, each, problem.x0, problem.caps, cost_weight=0, slack_price=1) for each in guesses
            ]
            if nearest := [each for each in nearest if each.solved]:
                least = min(nearest, key=lambda each: each.slack)
                if least.slack > SLACK_TOLERANCE and (breaches := self._audit(least).breaches):
                    raise faults.cannot_be_met(breaches)
                tried.append(program.solve(mesh, least.knots, problem.x0, problem.caps))
        best = min(tried, key=lambda each: (not each.solved, each.objective if each.solved else 0))
        if not best.solved and not self.history and best.status != "Maximum_Iterations_Exceeded":
            raise self._failure(best, guesses[0])
        self.history.append(best.history)
        return dataclasses.replace(best, adjoints=np.nan_to_num(best.adjoints))

    def _shoot(self, mesh: Mesh, guess: Array) -> Solution | None:
        """The solution by shooting. Once that fails, collocation takes over, unless the limits cannot be met."""
        if self._shooting is None:
            return None
        solution = self._shooting.solve(mesh, guess)
        if solution and solution.solved:
            return solution
        if solution and solution.slack > self.tolerance:
            least = self._shooting.solve(mesh, solution.knots, cost_weight=0)
            if least and least.solved and least.slack > _PLAIN_BREACH and (breaches := self._audit(least).breaches):
                raise faults.cannot_be_met(breaches)
        self._shooting = None
        return None

    def _check_bounded(self, solution: Solution) -> None:
        problem, sizes = self.problem, largest(solution.knots)
        for index in np.argsort(-sizes):
            rising = solution.knots[:, index].max() == sizes[index]
            runaway = solution.status == "Diverging_Iterates" or sizes[index] > 1e12
            if runaway and np.isinf((problem.upper if rising else problem.lower)[index]):
                raise faults.unbounded(problem.plant.inputs[index], rising)

    def _failure(self, solution: Solution, guess: Array) -> DesignError:
        mesh = solution.mesh
        dense = subdivide(mesh.places, mesh.spread(guess), 16)
        path = self.system.integrate(*dense, firings=mesh.firings_among_places(16))
        if not np.isfinite(path.totals).all():
            return faults.undefined(self.problem, path)
        inputs = solution.knots[np.append(mesh.ends[:, 0], -1)]
        advice = why_rough(self.problem, mesh.time, solution.states, inputs, by_collocation=True) or (
            "Check that the cost and the rates are smooth and defined for all inputs within the bounds, and that no "
            "outflow empties a compartment; or give another guess=."
        )
        return DesignError(f"IPOPT found no plan ({solution.status}). {advice}")

    def _pieces(self, audit: Audit, *, sharpen: bool) -> NDArray[np.int64]:
        """Halve the cells where the inputs vary or a limit is missed, and cut finer where the inputs jump."""
        mesh, knots, residuals = audit.solution.mesh, audit.solution.knots, audit.residuals
        halve = (audit.cell_excess > self.tolerance / 2) | (residuals["state"] > self.tolerance)
        if self.period:
            return 1 + halve
        changes = np.abs(np.diff(knots, axis=0)) / (largest(knots) + 1e-3 * self._spans(knots))
        change = changes[:, ~self.problem.expressions.is_pulse].max(axis=1, initial=0)
        if not self.linear:
            change = np.maximum(np.append(change, 0), np.append(0, change))
        # Pulses take many meshes to settle, so slopes are spared: steps of d along one cost about d^2 / 12.
        slight = math.sqrt(12 * self.tolerance) if self._pulsing and not sharpen else 1e-3
        pieces = 1 + (halve | (change > slight))
        if sharpen:
            # A switch can sit on the same node of two meshes, and then their costs agree without being right.
            widths = np.diff(mesh.time) / (self.problem.t_final * math.sqrt(self.tolerance) / 3)
            pieces = np.where(change > 0.2, np.maximum(np.ceil(widths).clip(1, 6).astype(np.int64), pieces), pieces)
        return pieces

    def _spans(self, knots: Array) -> Array:
        spans = self.problem.upper - self.problem.lower
        return np.where(np.isfinite(spans), spans, largest(knots)) + TINY


def _has_lagging_limit(model: Expressions) -> bool:
    """Whether some limit feels the inputs only through another state, as hospital beds feel a lockdown.

    Pulses of an input then barely move it. If their cost is linear they can pay, in many patterns of nearly equal cost.
    """
    drift = dict(zip(model.states, model.drift, strict=True))
    return any(
        not model.inputs_in([each, *(drift[name] for name in symbols_in([each]) if name in drift)])
        for each in model.watched
    )


def _has_linear_input(model: Expressions) -> bool:
    """Each input is looked for only in the rates that use it, since there may be one for each of many groups."""
    used = [set(symbols_in([rate])) for rate in model.rates]
    for each in model.inputs:
        rates = [rate for rate, names in zip(model.rates, used, strict=True) if each in names]
        if not rates or degree(rates, each) <= 1:
            return True
    return False
