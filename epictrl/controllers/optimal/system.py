"""The state and adjoint equations of a problem in native code, and their solutions for given inputs."""

import ctypes
import functools
import itertools
import math
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.controllers.optimal.compiled.job import (
    DESCENT,
    EXCESS,
    EXHAUSTED,
    FIRING,
    HISTORY,
    MEMORY,
    PACE,
    SETTLE,
    SHARING,
    START,
    STATES,
    STOP,
    SUPPLY_OF,
    WISH,
    WORTH,
    Job,
)
from epictrl.controllers.optimal.expressions import Expressions
from epictrl.controllers.optimal.grid import most_nodes
from epictrl.controllers.optimal.jumps import Firings, Jump
from epictrl.controllers.optimal.problem import Problem
from epictrl.loop.law import Array
from epictrl.model.calculus import gradient
from epictrl.model.names import TIME
from epictrl.native import compile_expressions
from epictrl.native.functions import driver_address

TINY = 1e-300
_REQUEST = struct.Struct("7q")
"""The fields of `Job` that change from call to call."""

# Native code cannot be interrupted, so a descent returns to Python after this many nodes times columns times sweeps.
_WORK_AT_A_STRETCH = 5_000_000
# A descent that is slow with a linear input is on a singular arc. It then takes turns with the metric for such arcs.
_PLAIN_SWEEPS, _SINGULAR_SWEEPS, _REACH = 50, 400, 1 / 30


@functools.lru_cache(maxsize=32)
def _compile(model: Expressions) -> NDArray[np.int64]:
    """The addresses of the functions RATES, SLOPES and END; and with supplies, of SHARES and PRICED_SLOPES."""
    priced = sp.Add(*(price * supply.excess for price, supply in zip(model.prices, model.supplies, strict=True)))
    hamiltonian = _weighted(model, model.rates) + priced
    slopes = _slopes(model, hamiltonian, (model.degrees > 1).tolist())
    outputs = [
        model.rates,
        [*slopes, hamiltonian if model.degrees.max() > 2 else sp.S.Zero],
        [model.terminal_cost, *gradient(model.terminal_cost, model.states)],
    ]
    if model.supplies:
        weights = {each: weight for supply in model.supplies for each, weight in supply.weights.items()}
        shares = [supply.excess for supply in model.supplies]
        shares += [supply.room(dict.fromkeys(model.inputs, sp.S.Zero)) for supply in model.supplies]
        outputs += [shares + [weights.get(each, sp.S.Zero) for each in model.inputs], gradient(priced, model.states)]
    return np.array([_native(model, each) for each in outputs], dtype=np.int64)


@functools.lru_cache(maxsize=256)
def _compile_jump(model: Expressions, jump: Jump) -> tuple[int, int]:
    """The addresses of the functions JUMP and JUMP_SLOPES."""
    outputs = [*jump.after, *jump.charges]
    slopes = _slopes(model, _weighted(model, outputs), [each in jump.inputs for each in model.inputs])
    return _native(model, outputs), _native(model, slopes)


def _weighted(model: Expressions, parts: Sequence[sp.Expr]) -> sp.Expr:
    """The sum of a part for each state, the cost and each budget, at their prices."""
    weights = [*model.adjoints, sp.S.One, *model.multipliers]
    return sp.Add(*(weight * part for weight, part in zip(weights, parts, strict=True)))


def _slopes(model: Expressions, hamiltonian: sp.Expr, curved: Sequence[bool]) -> list[sp.Expr]:
    """By each state and each input, and then the curvature in each input."""
    slopes = gradient(hamiltonian, [*model.states, *model.inputs])
    by_input = zip(slopes[len(model.states) :], model.inputs, curved, strict=True)
    return slopes + [gradient(slope, [each])[0] if is_curved else sp.S.Zero for slope, each, is_curved in by_input]


def _native(model: Expressions, outputs: Sequence[sp.Expr]) -> int:
    point = [TIME, *model.states, *model.inputs, *model.prices, *model.adjoints, *model.multipliers]
    return compile_expressions(outputs, point, model.params).address


@functools.cache
def _driver() -> Callable[[int], int]:
    """`driver.run`, on the address of a job's fields. Binding a job anew for each call would outlast a short pass."""
    kinds: list[Any] = [0 if kind is int else np.empty(0) for kind in Job.__annotations__.values()]
    address = driver_address(f"{__package__}.compiled.driver", "run", Job(*kinds)._replace(code=np.empty(0, np.int64)))
    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(address)


class Trajectory:
    """The columns of a filled table, which `Job` describes. Those past the depth of the integration hold nothing."""

    def __init__(self, nodes: int, columns: list[int], firings: Firings) -> None:
        _, self._m, _, self._q, self._inputs, self._adjoints, self._parts, self._slopes, self._best = columns[:9]
        self._sharing, _, width = columns[-3:]
        self.firings = firings
        self.table = table = np.empty((nodes + 2, width))
        self.address = _address(table)
        self.time, self.inputs = table[:-2, 0], table[:-2, self._inputs : self._inputs + self._m]

    @property
    def prices(self) -> Array:
        return self.table[:-2, self._inputs + self._m : self._adjoints]

    def sharing(self, which: int) -> Array:
        """One of the SHARING vectors."""
        first = self._sharing + which * self._m
        return self.table[:-2, first : first + (self._m if which < EXCESS else self._q)]

    @property
    def states(self) -> Array:
        return self.table[:-2, 1 : self._inputs]

    @property
    def adjoints(self) -> Array:
        return self.table[:-2, self._adjoints : self._parts]

    @property
    def parts(self) -> Array:
        return self.table[:-2, self._parts : self._slopes]

    @property
    def slopes(self) -> Array:
        return self.table[:-2, self._slopes : self._slopes + self._m]

    @property
    def curvatures(self) -> Array:
        return self.table[:-2, self._slopes + self._m : self._best]

    @property
    def minimisers(self) -> Array:
        return self.table[:-2, self._best : self._best + self._m]

    @property
    def falls(self) -> Array:
        return self.table[:-2, self._best + self._m]

    @property
    def totals(self) -> Array:
        """The cost, then what is used of each budget."""
        return self.table[-2, self._parts : self._slopes]

    @property
    def cost_size(self) -> float:
        """The integral of |L|, plus |phi|."""
        return self.table.item(-2, 0)

    @property
    def sizes(self) -> Array:
        """The largest magnitude of each state."""
        return self.table[-2, 1 : self._inputs] + TINY

    @property
    def adjoint_sizes(self) -> Array:
        return self.table[-2, self._adjoints : self._parts]

    @property
    def comparison(self) -> tuple[float, Array, Array]:
        """After `System.thirds`: the integral of `falls`, and the most that each state and each adjoint changed."""
        row = self.table[-1]
        return row.item(0), row[1 : self._inputs], row[self._adjoints : self._parts]


def _address(array: NDArray[Any]) -> int:
    """`array.ctypes.data`, several times faster."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))


def largest(rows: Array) -> Array:
    """The largest magnitude in each column. NumPy reduces a long axis several times faster when it is contiguous."""
    return np.abs(rows.T, order="C").max(axis=1)


class System:
    """A problem's compiled equations, with the numbers that they read. Each solve makes its own."""

    def __init__(self, problem: Problem) -> None:
        self.problem, model = problem, problem.expressions
        n, m, k, q = len(model.states), len(model.inputs), len(model.budgets), len(model.supplies)
        columns = list(itertools.accumulate([1 + n, m + q, n, 1 + k, 2 * m, m + 1, 4 * n]))
        columns.append(columns[-1] + (len(SHARING) * m if q else 0))
        columns.append(columns[-1] + (len(FIRING) if model.events else 0))
        out, box, budgets, params = itertools.accumulate([1 + 2 * n + m + q + k, 2 * (n + 2 * m + 1) + k, 6 * m, 4 * k])
        self._columns = [n, m, k, q, *columns]
        self._numbers = numbers = np.concatenate([np.zeros(params), problem.params])
        self._code, self._driver = _compile(model), _driver()
        arrays = [_address(numbers) + 8 * start for start in (0, out, box, budgets, params)]
        self._job = np.array([*[0] * 7, *self._columns, _address(self._code), *arrays], dtype=np.int64)
        self._request, self._job_address = self._job.data, _address(self._job)
        self.multipliers = numbers[out - k : out]
        self.box, self.budgets = numbers[box:budgets].reshape(6, m), numbers[budgets:params].reshape(4, k)
        self.box[:3] = problem.lower, problem.upper, model.degrees
        owners = {each: number for number, supply in enumerate(model.supplies) for each in supply.weights}
        self.box[SUPPLY_OF] = [owners.get(each, -1) for each in model.inputs]
        self.has_linear_input = min(model.degrees.tolist()) <= 1
        self.most_nodes, self.width = most_nodes(n + m), columns[-1]

    @functools.cached_property
    def least_scale(self) -> float:
        """A floor under the size of the cost, which can be 0 at the optimum: a millionth of that of standing still."""
        instant = 1e-12
        path = self.integrate(np.array([0.0, instant * self.problem.t_final]), self.problem.rest, firings={})
        floor = 1e-6 * float(abs(path.parts[0, 0]) / instant + abs(path.parts[1, 0]))
        return floor + TINY if math.isfinite(floor) else TINY

    def unit(self, state: Array, time: Array) -> float:
        """A cost of the order that the inputs can cause, even where doing nothing is free: half control at `state`."""
        problem, model = self.problem, self.problem.expressions
        half = state[None], problem.part_way(0.5)[None]
        costs = problem.along([model.cost, model.terminal_cost], time, *half)
        size = float(np.abs(costs[:, 0]).mean() * (time[-1] - time[0]) + abs(costs[-1, 1]))
        for event in range(len(model.events)):
            size += float(np.abs(problem.along(problem.jumps.of(event).charges[:1], time, *half)).mean())
        return size if 0 < size < math.inf else 1.0

    def _blank(self, time: Array, inputs: Array, start: Array | None, firings: Firings | None) -> Trajectory:
        model = self.problem.expressions
        path = Trajectory(len(time), self._columns, self.problem.firings_on(time) if firings is None else firings)
        if model.events:
            marks = path.table[:, -len(FIRING) :]
            marks[...] = 0
            for cell, firing in path.firings.items():
                marks[cell] = firing.time, *_compile_jump(model, firing.jump)
        start = self.problem.x0 if start is None else start
        path.time[...], path.inputs[...], path.table[0, 1 : 1 + len(start)] = time, inputs, start
        if model.supplies:
            path.prices[...] = 0
        return path

    def _run(self, task: int, path: Trajectory, anchors: Trajectory, extra: int = 0) -> int:
        nodes = len(path.time)
        stride = (len(anchors.time) - 1) // (nodes - 1)
        _REQUEST.pack_into(self._request, 0, task, nodes, path.address, anchors.address, stride, extra != 0, extra)
        return self._driver(self._job_address)

    def integrate(
        self,
        time: Array,
        inputs: Array,
        task: int = STATES,
        *,
        start: Array | None = None,
        anchors: Trajectory | None = None,
        firings: Firings | None = None,
        prices: Array | None = None,
    ) -> Trajectory:
        """Integrate from `start` (x0) at the present multipliers. Each cell starts anew from finer `anchors`.

        The `firings` are by default the problem's, on a grid with a sliver around each. The supplies' `prices` are 0.
        """
        path = self._blank(time, inputs, start, firings)
        if prices is not None and prices.size:
            path.prices[...] = prices
        self._run(task, path, anchors or path)
        return path

    def thirds(self, coarse: Trajectory, task: int = STATES) -> Trajectory:
        """Integrate the inputs of `coarse` again from its start, at a third of its steps."""
        firings = {3 * cell: firing for cell, firing in coarse.firings.items()}
        path = Trajectory(3 * len(coarse.time) - 2, self._columns, firings)
        self._run(task, path, path, coarse.address)
        return path

    def descend(self, time: Array, inputs: Array, target: float, sweeps: int) -> tuple[int, Trajectory, Array]:
        """Run `descent.descend` with the present `budgets`. Returns its outcome, the trajectory and the history."""
        path, histories, outcome = self._blank(time, inputs, None, None), [], EXHAUSTED
        reach, phase = 0.0, _PLAIN_SWEEPS if self.has_linear_input else sweeps
        shares = bool(self.problem.expressions.supplies)
        if shares:
            self._begin_sharing(path)
        while outcome == EXHAUSTED and sweeps:
            count, done = min(sweeps, phase), 0
            space = np.zeros(HISTORY + 3 * count + (7 + 2 * MEMORY) * path.inputs.size + 2 * MEMORY)
            space[:HISTORY] = target, self.least_scale, reach, count, 0, 0, 0, 1
            while outcome == EXHAUSTED and done < count:
                space[START], done = done, min(done + _WORK_AT_A_STRETCH // path.table.size + 1, count)
                space[STOP] = done
                outcome = self._run(DESCENT, path, path, _address(space))
            history = space[HISTORY : HISTORY + 3 * count].reshape(count, 3)
            histories.append(history[: np.count_nonzero(history[:, 2])])
            sweeps -= count
            reach, phase = (0.0, _PLAIN_SWEEPS) if reach else (_REACH * time[-1], _SINGULAR_SWEEPS)
        if shares:
            self._run(SETTLE, path, path)
            # A node's multiplier is the price over the time that the node stands for.
            steps = np.diff(time, prepend=0, append=time[-1])
            path.prices[...] = path.sharing(WORTH) / ((steps[:-1] + steps[1:]) / 2)[:, None]
        return outcome, path, np.concatenate(histories)

    def _begin_sharing(self, path: Trajectory) -> None:
        """Cut the inputs back to the supplies. Until there are slopes, each gives up the same share."""
        for which in SHARING:
            path.sharing(which)[...] = 0
        path.sharing(PACE)[...] = path.inputs - self.box[0]
        path.sharing(WISH)[...] = path.inputs
        self._run(SETTLE, path, path)

    def follow(
        self, time: Array, inputs: Array, tolerance: float, start: Array | None = None, firings: Firings | None = None
    ) -> Trajectory | None:
        """The trajectory on cells split evenly until states and cost settle, or None if they never do."""
        coarse = self.integrate(time, inputs, start=start, firings=firings)
        while len(coarse.time) <= 2 * self.most_nodes:
            fine = self.thirds(coarse)
            states = (fine.comparison[1] / fine.sizes).max()
            cost = abs(fine.totals[0] - coarse.totals[0]) / (fine.cost_size + self.least_scale)
            # A third of the step leaves 1/81 of the difference.
            if states + cost <= 20 * tolerance:
                return fine
            coarse = fine
        return None
