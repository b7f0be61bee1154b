"""The state and adjoint equations of a problem in native code, and their solutions for given inputs."""

import functools
import math

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.controllers.optimal.calculus import gradient
from epictrl.controllers.optimal.grid import most_nodes, subdivide
from epictrl.controllers.optimal.job import EXHAUSTED, STATES, Job, work_size
from epictrl.controllers.optimal.problem import Expressions, Problem
from epictrl.model.names import TIME
from epictrl.simulation.law import Array
from epictrl.simulation.native import compile_expressions, run_driver

TINY = 1e-300

# Native code cannot be interrupted, so a descent returns to Python after this many nodes times columns times sweeps.
_WORK_AT_A_STRETCH = 100_000_000


@functools.lru_cache(maxsize=32)
def _compile(model: Expressions) -> NDArray[np.int64]:
    """The addresses of the functions RATES, SLOPES and END."""
    weights = [*model.adjoints, sp.S.One, *model.multipliers]
    hamiltonian = sp.Add(*(weight * rate for weight, rate in zip(weights, model.rates, strict=True)))
    slopes = gradient(hamiltonian, [*model.states, *model.inputs])
    by_input = zip(slopes[len(model.states) :], model.inputs, model.degrees, strict=True)
    curvatures = [gradient(slope, [each])[0] if degree > 1 else sp.S.Zero for slope, each, degree in by_input]
    point = [TIME, *model.states, *model.inputs, *model.adjoints, *model.multipliers]
    outputs = (
        model.rates,
        [*slopes, *curvatures, hamiltonian if model.degrees.max() > 2 else sp.S.Zero],
        [model.terminal_cost, *gradient(model.terminal_cost, model.states)],
    )
    return np.array([compile_expressions(each, point, model.params).address for each in outputs], dtype=np.int64)


class Trajectory:
    """The columns of a filled table, which `Job` describes. Those past the depth of the integration hold nothing."""

    def __init__(self, job: Job) -> None:
        self.table = table = job.table
        self.time, self.states, self.inputs = table[:, 0], table[:, 1 : job.inputs], table[:, job.inputs : job.adjoints]
        self.adjoints, self.parts = table[:, job.adjoints : job.parts], table[:, job.parts : job.slopes]
        self.curvatures = table[:, job.slopes + job.m : job.best]
        self.minimisers, self.falls = table[:, job.best : job.best + job.m], table[:, job.best + job.m]

    @functools.cached_property
    def totals(self) -> Array:
        """The cost, then what is used of each budget."""
        return self.parts.sum(axis=0)

    @functools.cached_property
    def sizes(self) -> Array:
        """The largest magnitude of each state."""
        return largest(self.states) + TINY

    @functools.cached_property
    def cost_size(self) -> float:
        """The integral of |L|, plus |phi|."""
        return float(np.abs(self.parts[:, 0]).sum())


def largest(rows: Array) -> Array:
    """The largest magnitude in each column. NumPy reduces a long axis several times faster when it is contiguous."""
    return np.abs(rows.T, order="C").max(axis=1)


class System:
    """A problem's compiled equations, with the numbers that they read. Each solve makes its own."""

    def __init__(self, problem: Problem) -> None:
        self.problem, model = problem, problem.expressions
        n, m, k = len(model.states), len(model.inputs), len(model.budgets)
        columns = np.cumsum([1 + n, m, n, 1 + k, 2 * m, m + 1, 4 * n]).tolist()
        point, out = np.zeros(1 + 2 * n + m + k), np.zeros(2 * (n + 2 * m + 1) + k)
        self.multipliers = point[len(point) - k :]
        self.box = np.array([problem.lower, problem.upper, model.degrees])
        self.most_nodes = most_nodes(n + m)
        self._width = columns[-1]
        self._fixed = (n, m, k, *columns, _compile(model), point, problem.params, out)

    @functools.cached_property
    def least_scale(self) -> float:
        """A floor under the size of the cost, which can be 0 at the optimum: a millionth of that of standing still."""
        instant = 1e-12
        path = self.integrate(np.array([0.0, instant * self.problem.t_final]), self.problem.rest)
        floor = 1e-6 * float(abs(path.parts[0, 0]) / instant + abs(path.parts[1, 0]))
        return floor + TINY if math.isfinite(floor) else TINY

    @functools.cached_property
    def unit(self) -> float:
        """A cost of the order that the inputs can cause, even where doing nothing is free."""
        problem, time = self.problem, np.linspace(0, self.problem.t_final, 64)
        states, inputs = np.tile(problem.x0, (len(time), 1)), np.tile(problem.part_way(0.5), (len(time), 1))
        running, terminal = problem.along([problem.expressions.cost, problem.expressions.terminal_cost], time, states, inputs).T
        size = float(np.abs(running).mean() * problem.t_final + abs(terminal[-1]))
        return size if 0 < size < math.inf else 1.0

    def _table(self, time: Array, inputs: Array, start: Array | None = None) -> Array:
        n, m = self._fixed[:2]
        table = np.empty((len(time), self._width))
        table[:, 0], table[:, 1 + n : 1 + n + m] = time, inputs
        table[0, 1 : 1 + n] = self.problem.x0 if start is None else start
        return table

    def integrate(
        self, time: Array, inputs: Array, depth: int = STATES, *, start: Array | None = None, anchors: Trajectory | None = None
    ) -> Trajectory:
        """Integrate from `start` (x0) at the present multipliers. With `anchors`, on a finer grid, each cell starts anew."""
        table = self._table(time, inputs, start)
        known = table if anchors is None else anchors.table
        job = Job(*self._fixed, self.box, len(time), table, known, (len(known) - 1) // (len(time) - 1), depth)
        run_driver(f"{__package__}.passes", "integrate", job)
        return Trajectory(job)

    def descend(
        self, time: Array, inputs: Array, box: Array, budgets: Array, target: float, sweeps: int
    ) -> tuple[int, Trajectory, Array]:
        """Run `descent.descend`. Returns its outcome, the improved trajectory and the history."""
        table, history = self._table(time, inputs), np.zeros((sweeps, 3))
        work, done, outcome = np.zeros(work_size(inputs.size)), 0, EXHAUSTED
        while outcome == EXHAUSTED and done < sweeps:
            stretch = min(sweeps - done, max(_WORK_AT_A_STRETCH // table.size, 25))
            settings = (budgets, work, history[done:], stretch, float(target), self.least_scale)
            job = Job(*self._fixed, box, len(time), table, table, 1, STATES, *settings)
            outcome = run_driver(f"{__package__}.descent", "descend", job)
            done = np.count_nonzero(history[:, 2])
        return outcome, Trajectory(job), history[:done]

    def follow(self, time: Array, inputs: Array, tolerance: float, start: Array | None = None) -> Trajectory | None:
        """The trajectory on cells split evenly until states and cost settle, or None if they never do."""
        coarse = self.integrate(time, inputs, start=start)
        while len(coarse.time) <= 2 * self.most_nodes:
            fine = self.integrate(*subdivide(coarse.time, coarse.inputs, 3), start=start)
            states = (largest(fine.states[::3] - coarse.states) / fine.sizes).max()
            cost = abs(fine.totals[0] - coarse.totals[0]) / (fine.cost_size + TINY)
            # A third of the step leaves 1/81 of the difference.
            if states + cost <= 20 * tolerance:
                return fine
            coarse = fine
        return None

    def uncontrolled(self, time: Array, tolerance: float) -> Trajectory | None:
        """The trajectory with no controller: each input is 0, within the plant's own bounds."""
        idle = np.array([min(max(low, 0.0), high) for low, high in self.problem.plant.bounds.values()])
        return self.follow(time, idle, tolerance)
