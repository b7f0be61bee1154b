"""The cells on which a direct method solves a problem, and its solution there."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from epictrl.controllers.optimal.direct.casadi_model import PLACES
from epictrl.controllers.optimal.expressions import Expressions
from epictrl.controllers.optimal.jumps import Firings, setting_sizes
from epictrl.loop.law import Array


@dataclass(frozen=True)
class Mesh:
    """Cells, each with the knots whose inputs hold at its two ends: one knot twice where they are constant.

    Each firing has a cell of no length to itself.
    """

    time: Array
    ends: NDArray[np.int64]
    firings: Firings = field(default_factory=dict)

    @property
    def places(self) -> Array:
        """The times of each cell's start and collocation points, in one row."""
        return (self.time[:-1, None] + np.diff(self.time)[:, None] * PLACES).ravel()

    def firings_among_places(self, pieces: int = 1) -> Firings:
        """The firings on the grid of `places`, or on one with each of its cells split in equal `pieces`."""
        return {len(PLACES) * pieces * cell: firing for cell, firing in self.firings.items()}

    def spread(self, knots: Array) -> Array:
        """The inputs at `places`."""
        first, last = knots[self.ends[:, 0], None], knots[self.ends[:, 1], None]
        return (first + PLACES[:, None] * (last - first)).reshape(-1, knots.shape[1])

    def acting(self, model: Expressions) -> np.ndarray:
        """For each knot and input, whether its value matters: a pulse's at its firings, and another's elsewhere."""
        if not model.events:
            return np.ones((self.ends.max() + 1, len(model.inputs)), bool)
        by_cell = setting_sizes(self.firings, model.inputs, len(self.ends))
        by_cell[[cell not in self.firings for cell in range(len(self.ends))]] = ~model.is_pulse
        by_knot = np.zeros((self.ends.max() + 1, len(model.inputs)), bool)
        for side in self.ends.T:
            np.logical_or.at(by_knot, side, by_cell)
        return by_knot


@dataclass(frozen=True)
class Solution:
    """IPOPT's last iterate, in the problem's own units. `states` and `adjoints` have a row for each node."""

    mesh: Mesh
    knots: Array
    states: Array
    adjoints: Array
    multipliers: Array
    objective: float
    parts: Array
    """Each cell's share of the cost, then of each budget."""
    slack: float
    status: str
    solved: bool
    history: Array
