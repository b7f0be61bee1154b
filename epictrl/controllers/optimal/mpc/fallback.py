"""IPOPT, for the problems that the compiled solver cannot do: very long or stiff ones, and some with kinks."""

import importlib.util
import math
from typing import NamedTuple

import numpy as np

from epictrl.controllers.optimal.direct.collocation import SLACK_TOLERANCE, Program
from epictrl.controllers.optimal.jumps import Jump, distinct_jumps
from epictrl.controllers.optimal.mpc.meshes import Meshes
from epictrl.controllers.optimal.system import System
from epictrl.loop.law import Array

# Far above any multiplier of a scaled problem, so a slack is used only where no plan can do without it.
_SLACK_PRICE = 1e4
_MAX_ITERATIONS = 200
_FEWEST_CELLS, _MOST_CELLS = 16, 400


def has_ipopt() -> bool:
    return importlib.util.find_spec("casadi") is not None


class Rescue(NamedTuple):
    moves: Array
    used: Array
    """Of each budget, by the first move."""
    infeasible: bool


class Fallback:
    """Collocation on cells about as short as the plant's fastest time scale."""

    def __init__(self, meshes: Meshes, fastest_rate: float) -> None:
        self._meshes, self._system, moves = meshes, System(meshes.problem), meshes.moves
        self._cells = math.ceil(max(min(meshes.period * fastest_rate, _MOST_CELLS // moves), _FEWEST_CELLS / moves))
        self._programs: dict[tuple[int, frozenset[Jump]], Program] = {}

    def solve(self, time: float, state: Array, moves: Array, remaining: Array) -> Rescue | None:
        """From these moves, or else from none. None if IPOPT fails too."""
        mesh = self._meshes.at(time, self._cells)
        cells = len(mesh.ends) // len(moves)
        if (kind := (cells, frozenset(distinct_jumps(mesh.firings)))) not in self._programs:
            self._programs[kind] = Program(self._system, mesh, _MAX_ITERATIONS, reused=True)
        for guess in (moves, np.tile(self._meshes.problem.rest, (len(moves), 1))):
            with np.errstate(all="ignore"):
                solution = self._programs[kind].solve(mesh, guess, state, remaining, slack_price=_SLACK_PRICE)
            if solution.solved:
                return Rescue(solution.knots, solution.parts[:cells, 1:].sum(axis=0), solution.slack > SLACK_TOLERANCE)
        return None
