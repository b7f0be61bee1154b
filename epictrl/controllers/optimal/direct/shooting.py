"""A problem of many states, solved in its inputs alone.

An iteration of collocation factorises a matrix in all the states, at the cube of their number. Here the states follow
from the inputs by `marching`, and one pass back gives the whole gradient, so an iteration costs a few simulations.
"""

import math

import numpy as np

from epictrl.controllers.optimal.direct.lagrangian import Lagrangian, Scales
from epictrl.controllers.optimal.direct.marching import MOST_STEPS, Grid, Marcher
from epictrl.controllers.optimal.direct.mesh import Mesh, Solution
from epictrl.controllers.optimal.problem import Problem
from epictrl.interrupts import heeding_interrupts
from epictrl.loop.law import Array

_FEWEST_STEPS = 40
_WATCHED_PER_CELL = 3


class Shooting:
    """Solves one problem on one mesh after another, each from the multipliers of the last."""

    @heeding_interrupts()
    def __init__(self, problem: Problem, tolerance: float, max_iterations: int) -> None:
        self.problem, self.tolerance, self.max_iterations = problem, tolerance, max_iterations
        self.marcher = Marcher(problem)
        self._longest_step = problem.t_final / _FEWEST_STEPS
        self._last: Lagrangian | None = None

    @heeding_interrupts()
    def solve(self, mesh: Mesh, knots: Array, *, cost_weight: float = 1.0) -> Solution | None:
        """None if the plant is too stiff for explicit steps. With no `cost_weight`, the limits are broken least."""
        solution, steps = None, 0
        # The steps that suited the first inputs may be too long for the best ones.
        while (grid := self._accurate_grid(mesh, knots)) is not None:
            if grid.steps.sum() == steps:
                return solution
            scales = self._scales(grid, knots) if self._last is None else self._last.scales
            lagrangian = Lagrangian(self.marcher, grid, scales, cost_weight)
            if self._last is not None and cost_weight:
                lagrangian.start_from(self._last)
            solution = lagrangian.solve(knots, self.tolerance, self.max_iterations)
            if not solution.solved:
                return solution
            self._last, knots, steps = lagrangian, solution.knots, grid.steps.sum()
        return None

    def _accurate_grid(self, mesh: Mesh, knots: Array) -> Grid | None:
        """Steps so short that halving them changes the states and the cost by a fraction of the tolerance."""
        fewest = _WATCHED_PER_CELL if self.marcher.watched else 1
        while self.problem.t_final / self._longest_step <= MOST_STEPS:
            steps = np.maximum(np.ceil(np.diff(mesh.time) / self._longest_step), fewest).astype(np.int64)
            coarse, fine = (self.marcher.course(Grid(mesh, k * steps), knots) for k in (1, 2))
            if (error := self.marcher.difference(coarse, fine) / self.tolerance) <= 0.25:
                return Grid(mesh, steps)
            self._longest_step *= max((0.1 / error) ** 0.25, 0.3) if math.isfinite(error) else 0.3
        return None

    def _scales(self, grid: Grid, knots: Array) -> Scales:
        problem, model = self.problem, self.problem.expressions
        course = self.marcher.course(grid, knots)
        curves = course.time, course.states, course.inputs
        watched = problem.term_sizes(self.marcher.watched, *curves)
        terminal = problem.term_sizes([limit.excess for limit in model.terminal_constraints], *curves)
        cost = course.cost_size + (0 if model.peak is None else watched[-1])
        # Where the first inputs are free, measure by what half control costs.
        half = self.marcher.course(grid, np.tile(problem.part_way(0.5), (len(knots), 1))).cost_size
        return Scales(
            cost=cost if cost > 1e-3 * np.nan_to_num(half, posinf=0) else half if 0 < half < math.inf else 1.0,
            inputs=np.where(problem.upper > problem.lower, problem.upper - problem.lower, 1.0),
            watched=watched,
            finals=np.append(np.where(problem.caps != 0, np.abs(problem.caps), 1.0), terminal),
        )
