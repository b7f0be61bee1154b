"""The mesh of each of an MPC's problems. It is cut at events, and wherever a rate, cost or limit switches in time."""

import math

import numpy as np

from epictrl.controllers.optimal.direct.mesh import Mesh
from epictrl.controllers.optimal.grid import MAX_SWITCHES, distinct, subdivide, too_many_switches
from epictrl.controllers.optimal.jumps import Firing
from epictrl.controllers.optimal.problem import Problem
from epictrl.loop.law import Array

_SLIVER = 1e-5
"""A share of the period. A limit on states is not watched at a cell's start, so a short cell follows each jump."""


class Meshes:
    """Every move of a mesh has the same number of cells, so that a few programs serve a whole run."""

    def __init__(self, problem: Problem, period: float, end: float) -> None:
        self.problem, self.period, self.end = problem, period, end
        self.moves = math.ceil(problem.t_final / period - 1e-9)
        self._switches, self._scanned_to, self._apart = np.empty(0), 0.0, _SLIVER * period / 10

    def at(self, time: float, cells_per_move: int) -> Mesh:
        """The mesh from `time` on, with further cells in each move if any move is cut."""
        stop = min(time + self.problem.t_final, self.end)
        edges = time + np.arange(self.moves + 1) * self.period
        cuts, firings = self._cuts(time, stop), self._firings(edges, stop)
        if firings:
            # A firing's cell has no length, so its time is a node twice. The edge of a move is one already.
            instants = np.array([firing.time for firing in firings])
            others = cuts[np.abs(cuts[:, None] - instants).min(axis=1) > self._apart]
            cuts = np.sort(np.concatenate([others, instants, instants[~np.isin(instants, edges)]]))
        firsts = np.where(edges < stop - self._apart, np.searchsorted(cuts, edges), len(cuts))
        by_move = np.split(cuts, firsts[1:-1])
        cells = cells_per_move + max(map(len, by_move))
        if len(cuts):
            moves = map(_nodes_through, edges[:-1], by_move, edges[1:], [cells] * self.moves)
            times = np.concatenate([*moves, edges[-1:]])
        else:
            times = time + np.arange(self.moves * cells + 1) * (self.period / cells)
        move_of_cell = np.arange(self.moves * cells) // cells
        # Cells past the horizon keep their place in the program, with no length.
        times = np.minimum(times, stop)
        by_cell = {int(np.searchsorted(times, firing.time)): firing for firing in firings}
        return Mesh(times, np.column_stack([move_of_cell, move_of_cell]), by_cell)

    def _firings(self, edges: Array, stop: float) -> list[Firing]:
        """A sample comes before an event of the same instant, so an event at the horizon is left to a later plan.

        At the very end there is no later sample, and the last move still holds.
        """
        problem, firings = self.problem, []
        for time, jump in problem.jumps.between(edges[0], stop, self._apart) if problem.plant.events else ():
            if time < stop - self._apart or stop >= self.end - self._apart:
                edge = edges[np.abs(edges - time).argmin()]
                firings.append(Firing(min(edge, stop) if abs(edge - time) <= self._apart else time, jump))
        return firings

    def _cuts(self, time: float, stop: float) -> Array:
        """The switches between `time` and `stop`, and the ends of their slivers, less those at the edge of a move."""
        model, apart = self.problem.expressions, self._apart
        if stop > self._scanned_to:
            self._scanned_to = 2 * stop
            found = model.time_dependence.switch_times(self.problem.param_values, self._scanned_to)
            self._switches = distinct(found, apart)
        cuts = self._switches[(self._switches > time + apart) & (self._switches < stop - apart)]
        if len(cuts) > MAX_SWITCHES:
            raise too_many_switches(self.problem)
        if model.constraints or model.peak is not None:
            cuts = distinct(np.append(cuts, cuts + _SLIVER * self.period), apart)
        periods = (cuts - time) / self.period
        return cuts[(np.abs(periods - periods.round()) * self.period > apart) & (cuts < stop)]


def _nodes_through(start: float, cuts: Array, end: float, cells: int) -> Array:
    """The starts of `cells` cells from `start` to `end`, with a node at each cut and the longest as short as can be."""
    corners = np.concatenate([[start], cuts, [end]])
    lengths, pieces = np.diff(corners), np.ones(len(cuts) + 1, np.int64)
    for _ in range(cells - len(pieces)):
        pieces[np.argmax(lengths / pieces)] += 1
    return subdivide(corners, corners[:, None], pieces)[0][:-1]
