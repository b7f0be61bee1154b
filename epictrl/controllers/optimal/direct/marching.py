"""A problem's states and totals as an explicit function of its inputs, by steps of the classical Runge-Kutta method."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epictrl.controllers.optimal.direct.casadi_model import PLACES, casadi
from epictrl.controllers.optimal.direct.matrices import function_of
from epictrl.controllers.optimal.direct.mesh import Mesh
from epictrl.controllers.optimal.problem import Problem
from epictrl.controllers.optimal.system import TINY, largest
from epictrl.controllers.optimal.validity import drainable
from epictrl.loop.law import Array
from epictrl.model.evaluation import symbols_in
from epictrl.model.names import TIME

MOST_STEPS = 5000
_STAGES = (PLACES[0], 0.5, PLACES[-1])


@dataclass(frozen=True)
class Grid:
    """A mesh whose cells are each cut into `steps` equal steps."""

    mesh: Mesh
    steps: NDArray[np.int64]

    @property
    def nodes(self) -> NDArray[np.int64]:
        """Where the mesh's times are among `time`."""
        return np.append(0, self.steps.cumsum())

    @property
    def time(self) -> Array:
        return np.interp(np.arange(self.steps.sum() + 1), self.nodes, self.mesh.time)

    def inputs(self, knots: Any) -> list[Any]:
        """At the start of each step, and at its end. `knots` has a column for each."""
        ca, cells = casadi(), np.arange(len(self.steps)).repeat(self.steps)
        first, last = (knots[:, self.mesh.ends[cells, side].tolist()] for side in (0, 1))
        before = np.arange(len(cells)) - self.nodes[cells]
        return [first + (last - first) @ ca.diag((before + side) / self.steps[cells]) for side in (0, 1)]


class Course(NamedTuple):
    """A row for each time. `parts` has each step's share of the cost and of each budget, and then the terminal cost."""

    time: Array
    states: Array
    inputs: Array
    parts: Array

    @property
    def totals(self) -> Array:
        return self.parts.sum(axis=0)

    @property
    def cost_size(self) -> float:
        return float(np.abs(self.parts[:, 0]).sum())

    @property
    def sizes(self) -> Array:
        return largest(self.states) + TINY


class Marcher:
    """
    Attributes:
        watched: What must not be positive at the end of each step: each constraint's excess, and minus each
            compartment that could be drained; then the quantity whose peak counts.
        rows: For each value that a step watches, its index in `watched`.
    """

    def __init__(self, problem: Problem) -> None:
        ca, model, self.problem = casadi(), problem.expressions, problem
        n, m = len(model.states), len(model.inputs)
        numbers, point = problem.param_values, [[TIME, *model.series], model.states, model.inputs]
        at_risk = drainable(problem)
        self.watched = [limit.excess for limit in model.constraints]
        self.watched += [-state for state, risk in zip(model.states, at_risk, strict=True) if risk]
        self.watched += [] if model.peak is None else [model.peak]
        rates, watch = (function_of(each, point, numbers) for each in (model.rates, self.watched))
        at_end = [model.terminal_cost, *(limit.excess for limit in model.terminal_constraints)]
        self._end = function_of(at_end, point[:2], numbers)

        t, h, x, nudge, u, u_end = (ca.MX.sym("argument", size) for size in (1, 1, n, n, m, m))
        data = [ca.MX.sym("data", len(model.series)) for _ in _STAGES]
        early, middle, late = (ca.vertcat(t + h * place, values) for place, values in zip(_STAGES, data, strict=True))
        start = x + nudge
        k1 = rates(early, start, u)
        k2 = rates(middle, start + h / 2 * k1[:n], (u + u_end) / 2)
        k3 = rates(middle, start + h / 2 * k2[:n], (u + u_end) / 2)
        k4 = rates(late, start + h * k3[:n], u_end)
        change = h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        # An input can jump at a step's start, so what depends on one is watched there too.
        mixed = [k for k, each in enumerate(self.watched) if set(model.inputs).intersection(symbols_in([each]))]
        self.rows = np.array([*range(len(self.watched)), *mixed], dtype=int)
        seen = ca.vertcat(watch(late, start + change[:n], u_end), *(watch(early, start, u)[k] for k in mixed))
        arguments = [x, t, h, *data, u, u_end, nudge]
        self._step = ca.Function("step", arguments, [start + change[:n], change[n:], seen])
        if rates.is_a("SXFunction"):  # without a matrix, scalar code is the faster
            self._step = self._step.expand()

    def march(self, grid: Grid, knots: Any, nudges: Any = 0) -> tuple[Any, Any, Any]:
        """A column for each step: the states at its end, its share of the cost and of each budget, and what it watches.

        `nudges` are added to the states at the start of each step. The slopes by them are the adjoints.
        """
        time = grid.time
        all_steps = self._step.mapaccum(len(time) - 1)
        starts, lengths = time[:-1], np.diff(time)
        data = [self.problem.series_at(starts + place * lengths) for place in _STAGES]
        return all_steps(self.problem.x0, starts[None], lengths[None], *data, *grid.inputs(knots), nudges)

    def end(self, time: float, states: Any) -> Any:
        """The terminal cost, and the excess of each terminal constraint."""
        return self._end(np.append(time, self.problem.series_at(time)), states)

    def course(self, grid: Grid, knots: Array) -> Course:
        numbers = casadi().DM(knots.T)
        states, parts, _ = (each.full().T for each in self.march(grid, numbers))
        first, last = (each.full().T for each in grid.inputs(numbers))
        at_end = np.zeros(parts.shape[1])
        at_end[0] = float(self.end(grid.time[-1], states[-1])[0])
        rows = [self.problem.x0, states], [first, last[-1]], [parts, at_end]
        return Course(grid.time, *map(np.vstack, rows))

    def follow(self, time: Array, inputs: Array, tolerance: float) -> Course | None:
        """As `System.follow`, which takes long to compile for a large plant."""
        cells = np.arange(len(time) - 1)
        mesh, steps = Mesh(time, np.column_stack([cells, cells + 1])), np.ones_like(cells)
        coarse = self.course(Grid(mesh, steps), inputs)
        while (steps := 3 * steps).sum() <= 18 * MOST_STEPS:
            fine = self.course(Grid(mesh, steps), inputs)
            # A third of the step leaves 1/81 of the difference.
            if self.difference(coarse, fine) <= 20 * tolerance:
                return fine
            coarse = fine
        return None

    def difference(self, coarse: Course, fine: Course) -> float:
        """The largest relative change of a state or a total, when each step is cut into equal ones."""
        stride = (len(fine.time) - 1) // (len(coarse.time) - 1)
        states = largest(fine.states[::stride] - coarse.states) / np.maximum(fine.sizes, 1e-6 * fine.sizes.max())
        sizes = np.abs(fine.parts).sum(axis=0) + np.append(self.least_scale, 1e-6 * np.abs(self.problem.caps) + TINY)
        return float(np.append(states, np.abs(fine.totals - coarse.totals) / sizes).max())

    @functools.cached_property
    def least_scale(self) -> float:
        """A floor under the size of the cost, which can be 0 at the optimum: a millionth of that of standing still."""
        problem, model = self.problem, self.problem.expressions
        costs = problem.along([model.cost, model.terminal_cost], np.zeros(1), problem.x0[None], problem.rest[None])[0]
        return 1e-6 * float(np.nan_to_num(np.abs(costs) @ [problem.t_final, 1], posinf=0)) + TINY
