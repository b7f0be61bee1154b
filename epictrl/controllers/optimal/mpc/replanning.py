"""What an MPC does at each sample of a run."""

import math
from dataclasses import dataclass

import numpy as np

from epictrl.controllers.optimal.direct.casadi_model import cell_model
from epictrl.controllers.optimal.direct.collocation import SLACK_TOLERANCE, Program
from epictrl.controllers.optimal.jumps import Jump, distinct_jumps
from epictrl.controllers.optimal.mpc.meshes import Meshes
from epictrl.controllers.optimal.problem import Problem
from epictrl.controllers.optimal.system import System
from epictrl.interrupts import heeding_interrupts
from epictrl.loop.law import Array
from epictrl.model.evaluation import symbols_in

FLAGS = ("infeasible", "failed")

# Far above any multiplier of a scaled problem, so a slack is used only where no plan can do without it.
_SLACK_PRICE = 1e4
_MAX_ITERATIONS = 200
_FEWEST_CELLS, _MOST_CELLS = 16, 400


@dataclass(frozen=True, eq=False)
class _Memory:
    """What one path carries from sample to sample. Paths with the same past share it, and their solves."""

    cells_per_move: int
    moves: Array
    """The plan from now on, a row for each period."""
    remaining: Array
    """Of each budget."""


class Replanner:
    """The callback of one run. A path's moves depend on its own observations alone."""

    def __init__(self, problem: Problem, period: float, t_final: float | None) -> None:
        self.problem, self.period, self.end = problem, period, t_final or math.inf
        self.system, self._meshes = System(problem), Meshes(problem, period, self.end)
        self.count = self._meshes.moves
        self._programs: dict[tuple[int, frozenset[Jump]], Program] = {}
        self._last_commands: Array = np.zeros((1, len(problem.lower)))
        self._memories: list[_Memory | None] = []
        self._steps, self._flagged, self._first_times = 0, np.zeros(len(FLAGS), int), np.full(len(FLAGS), math.inf)

    def __call__(self, time: float, state: Array, /) -> Array:
        commands = np.zeros((len(state), len(self.problem.lower) + len(FLAGS)))
        if time >= self.end - 1e-9 * self.period:
            if time <= self.end + 1e-9 * self.period:
                # The last plan counted on its move for an event at its very end.
                commands[:, self._sizing_at_end()] = self._last_commands[:, self._sizing_at_end()]
            return commands
        # A noisy report can be negative, but a compartment cannot.
        observed = np.where(self.problem.is_compartment, np.maximum(state, 0), state)
        self._memories = self._memories or [None] * len(state)
        solved: dict[tuple[_Memory | None, bytes], tuple[Array, _Memory]] = {}
        with np.errstate(all="ignore"):
            for path, (x, memory) in enumerate(zip(observed, self._memories, strict=True)):
                if (key := (memory, x.tobytes())) not in solved:
                    solved[key] = self._step(time, x, memory or self._first_memory(time, x))
                commands[path], self._memories[path] = solved[key]
        flagged = commands[:, -len(FLAGS) :].sum(axis=0).astype(int)
        self._steps, self._flagged = self._steps + len(state), self._flagged + flagged
        self._first_times = np.minimum(self._first_times, np.where(flagged, time, math.inf))
        self._last_commands = commands
        return commands

    def _sizing_at_end(self) -> list[int]:
        """The inputs that set the size of an event at the end."""
        plant = self.problem.plant
        last = [each for each in plant.events if np.isclose(each.times(plant.param_values, self.end), self.end).any()]
        read = {name.name for name in symbols_in(size for event in last for size in event.sizes)}
        return [k for k, name in enumerate(plant.inputs) if name in read]

    @property
    def warnings(self) -> list[str]:
        told = (
            "MPC found no plan that meets its constraints at {}. It applied the plan that breaks them least. "
            "Leave a margin in the constraints, or sample more often.",
            "IPOPT failed at {}. MPC went on with its last plan. Check that the cost and the rates are smooth, and "
            "that the inputs are bounded.",
        )
        return [
            text.format(f"{count:,} of {self._steps:,} steps, first at t = {time:g}")
            for text, count, time in zip(told, self._flagged, self._first_times, strict=True)
            if count
        ]

    @heeding_interrupts()
    def _first_memory(self, time: float, x: Array) -> _Memory:
        """Half control as the plan so far, and cells about as short as the plant's fastest time scale."""
        problem, half = self.problem, self.problem.part_way(0.5)
        jacobians, data = cell_model(problem.expressions, (), ()).jacobians, problem.series_at(time)
        slopes = (jacobians(time, x, u, problem.params, data)[0] for u in (problem.rest, half))
        rate = max(np.abs(np.linalg.eigvals(np.nan_to_num(each.full(), posinf=0, neginf=0))).max() for each in slopes)
        # A Radau cell follows two radians of a periodic rate.
        rate = max(rate, problem.expressions.time_dependence.fastest_rate(problem.param_values, problem.t_final) / 2)
        cells = max(min(self.period * rate, _MOST_CELLS // self.count), _FEWEST_CELLS / self.count)
        return _Memory(math.ceil(cells), np.tile(half, (self.count, 1)), problem.caps)

    def _step(self, time: float, x: Array, memory: _Memory) -> tuple[Array, _Memory]:
        mesh = self._meshes.at(time, memory.cells_per_move)
        cells = len(mesh.ends) // self.count
        if (kind := (cells, frozenset(distinct_jumps(mesh.firings)))) not in self._programs:
            self._programs[kind] = Program(self.system, mesh, _MAX_ITERATIONS, reused=True)
        for guess in (memory.moves, np.tile(self.problem.rest, (self.count, 1))):
            solution = self._programs[kind].solve(mesh, guess, x, memory.remaining, slack_price=_SLACK_PRICE)
            if solution.solved:
                moves, used = solution.knots, solution.parts[:cells, 1:].sum(axis=0)
                break
        else:
            moves = memory.moves
            firings = {cell: firing for cell, firing in mesh.firings.items() if cell < cells}
            path = self.system.follow(mesh.time[: cells + 1], moves[0], 1e-4, x, firings)
            used = np.zeros_like(memory.remaining) if path is None else path.totals[1:]
        flags = [solution.solved and solution.slack > SLACK_TOLERANCE, not solution.solved]
        later = np.vstack([moves[1:], moves[-1:]])
        return np.append(moves[0], flags), _Memory(memory.cells_per_move, later, memory.remaining - used)
