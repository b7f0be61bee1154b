"""One sample of an MPC on all paths: the mesh, the compiled solver, and IPOPT where that fails."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from epictrl.controllers.optimal.mpc.choices import Choices
from epictrl.controllers.optimal.mpc.compiled.job import BELIEF, FAILED, INFEASIBLE, MARGIN
from epictrl.controllers.optimal.mpc.fallback import Fallback, has_ipopt
from epictrl.controllers.optimal.mpc.meshes import Meshes
from epictrl.controllers.optimal.mpc.scenarios import Scenarios
from epictrl.controllers.optimal.mpc.solver import Solver
from epictrl.controllers.optimal.problem import Problem
from epictrl.errors import InputError
from epictrl.loop.law import Array

_LONGEST_DENSE, MAX_UNKNOWNS = 150, 1000
"""The compiled solver's work grows with the cube of the number of moves, and IPOPT's only in proportion."""
_MOST_CELLS = 400
_RESTARTS_IN_A_HORIZON = 4
"""A plan drifts into a poor local optimum only as its horizon moves on."""


@dataclass
class Memory:
    """What the paths carry from sample to sample, with a row for each."""

    last_moves: Array
    remaining: Array
    """Of each budget."""
    plans: Array


class Planner:
    """It keeps nothing of any path."""

    def __init__(
        self, problem: Problem, period: float, end: float, choices: Choices, scenarios: Scenarios, start: Array
    ) -> None:
        self.problem, self.period, self.end, self.scenarios = problem, period, end, scenarios
        self._meshes = Meshes(problem, period, end)
        self.is_plain = choices.are_plain and not scenarios.is_random and not scenarios.varying
        """Whether IPOPT could solve the same problem."""
        self._can_fall_back = self.is_plain and has_ipopt()
        moves, unknowns = self._meshes.moves, self._meshes.moves * len(problem.lower)
        self._only_ipopt = self._can_fall_back and (moves > _LONGEST_DENSE or unknowns > MAX_UNKNOWNS)
        if unknowns > MAX_UNKNOWNS and not self._only_ipopt:
            raise InputError(
                f"A plan would hold {unknowns:,} values of inputs, past the limit of {MAX_UNKNOWNS:,}. Shorten the "
                "horizon or lengthen the period" + ("; or install the `direct` extra." if self.is_plain else ".")
            )
        self._solver = Solver(problem, choices, scenarios, start, moves)
        self._cells = self._cells_per_move(choices)

    def _cells_per_move(self, choices: Choices) -> int:
        """Cells set where limits, kinks and noise are looked at. The solver takes as many steps in each as it needs."""
        moves, rate = self._meshes.moves, self._solver.fastest_rate
        per_time_constant = 1.5 if self.scenarios.is_random else 3
        # Without noise a plan rides its limits, and a peak between two looks passes them.
        closely = 96 if self.problem.expressions.constraints else 48
        fewest = max((24 if self.scenarios.is_random or any(choices.levels) else closely) / moves, 2)
        return math.ceil(max(min(per_time_constant * rate * self.period - 1e-3, _MOST_CELLS // moves), fewest))

    def first_memory(self, paths: int) -> Memory:
        firsts = self.problem.rest, self.problem.caps, self._solver.first_plan
        return Memory(*(np.tile(each, (paths, 1)) for each in firsts))

    def plan(self, time: float, seen: Array, memory: Memory, margin: float, threads: int) -> Array:
        """Bring `memory` up to date, with the moves to make in `last_moves`. Returns each path's two flags."""
        centres, spreads = self.scenarios.beliefs(seen)
        states = centres[:, : len(self.problem.x0)]
        states[:, self.problem.is_compartment] = states[:, self.problem.is_compartment].clip(
            0
        )  # a report may be negative
        head = np.zeros((len(seen), BELIEF))
        head[:, MARGIN], head[:, FAILED] = margin, 1
        given = np.hstack([head, centres, spreads, memory.last_moves, memory.remaining, memory.plans])
        # Paths with the same past share one solve.
        as_bytes = given.view(np.dtype((np.void, given.strides[0]))).ravel()
        _, firsts, owners = np.unique(as_bytes, return_index=True, return_inverse=True)
        records = given[firsts]
        plans = records[:, -memory.plans.shape[1] :]
        remaining = records[:, -plans.shape[1] - len(self.problem.caps) : -plans.shape[1]]
        inputs = len(self.problem.lower)
        moves = plans[:, : self._meshes.moves * inputs]

        if not self._only_ipopt:
            restarts = round(time / self.period) % max(self._meshes.moves // _RESTARTS_IN_A_HORIZON, 1) == 0
            self._solver.solve(self._meshes.at(time, self._cells), records, threads, restarts=restarts)
        for k in np.flatnonzero(records[:, FAILED]) if self._can_fall_back else ():
            state, before = states[firsts[k]], memory.remaining[firsts[k]]
            if rescue := self._fallback.solve(time, state, moves[k].reshape(-1, inputs), before):
                moves[k], remaining[k] = rescue.moves.ravel(), before - rescue.used
                records[k, [INFEASIBLE, FAILED]] = rescue.infeasible, False

        memory.last_moves, memory.remaining = moves[owners, :inputs], remaining[owners]
        moves[:, :-inputs] = moves[:, inputs:].copy()
        memory.plans = plans[owners]
        records[:, INFEASIBLE] *= 1 - records[:, FAILED]
        return records[owners][:, [INFEASIBLE, FAILED]]

    @functools.cached_property
    def _fallback(self) -> Fallback:
        return Fallback(self._meshes, self._solver.fastest_rate)
