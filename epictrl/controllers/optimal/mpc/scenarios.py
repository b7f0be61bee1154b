"""The few futures over which an MPC takes expectations. They are the same on every path and at every sample."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from epictrl.assurance.draws import for_batch
from epictrl.controllers.optimal.mpc.compiled.job import LANES
from epictrl.controllers.optimal.problem import Problem
from epictrl.loop.law import Array
from epictrl.model.evaluation import symbols_in
from epictrl.simulation.randomness import draw_unchecked
from epictrl.simulation.setup import Setup

_POOL, _SELECTIONS = 1024, 2000
_DOUBT_OF_A_REPORT = 0.1
"""How far a flawed report is taken to be off, as a share of it. The margin that a risk needs makes up for the rest."""
_INSIDE = 0.1


def pool_of(setup: Setup) -> dict[str, Array]:
    """Many draws of the run's uncertain values, whatever its seed."""
    return draw_unchecked(for_batch(setup.uncertain, 0, 0, _POOL), setup.plant, 0, _POOL)


class Scenarios:
    """What an MPC does not know, as a value in each lane.

    Attributes:
        varying: The parameters that are tracked, and then those that are drawn.
        noises: Each noise's intensity in each state.
        pattern: For each state and varying parameter, what its spread is multiplied by in each lane.
        signal: 1 for each state in the total to which later moves react.
        is_random: Whether the lanes differ. If not, they are free to hold different plans.
    """

    def __init__(
        self, problem: Problem, tracked: Sequence[str] | None, pool: Mapping[str, Array] | None, *, exact: bool = True
    ) -> None:
        """`tracked` is None without a filter, and `pool` without expectations. `exact` is about the observation."""
        plant, model = problem.plant, problem.expressions
        self._is_estimated = tracked is not None
        tracked = [*(tracked or ())]
        drawn = {name: each for name, each in (pool or {}).items() if name in plant.params and name not in tracked}
        drawn = {name: each for name, each in drawn.items() if np.isfinite(each).all()}
        self.varying, self._drawn = (*tracked, *drawn), len(drawn)
        self.noises = _intensities(problem) if pool is not None and plant.diffuses_unless(self.varying) else ()
        has_doubt = pool is not None and (self._is_estimated or not exact)
        self.is_random = bool(drawn or self.noises or has_doubt)

        infected = np.isin(plant.states, plant.infected)
        watched, priced = (
            np.isin(plant.states, [*map(str, symbols_in(each))]) for each in (model.watched, [model.cost])
        )
        self.signal = next(each for each in (infected, watched, priced, np.ones_like(infected)) if each.any()) * 1.0

        values = _representatives(np.reshape([*drawn.values()], (len(drawn), _POOL)))
        self._normals = _Normals(values)
        doubts = self._normals.take(0, 1 + len(tracked)) if has_doubt else np.zeros((1 + len(tracked), LANES))
        self._first_noise = len(doubts) * has_doubt
        # The states that matter err together: an outbreak is larger or smaller than it seems.
        self.pattern = np.vstack([np.outer(np.maximum(self.signal, watched), doubts[0]), doubts[1:], values])

    def beliefs(self, seen: Array) -> tuple[Array, Array]:
        """The centre and the spread of each state and varying parameter, from what the callback is given."""
        centres, spreads = np.hsplit(seen, 2) if self._is_estimated else (seen, _DOUBT_OF_A_REPORT * np.abs(seen))
        room = ((0, 0), (0, self._drawn))
        return np.pad(centres, room), np.pad(spreads, room, constant_values=1.0)

    def increments(self, lengths: Array) -> Array:
        """For cells of these lengths, a row that holds each noise's increment in each lane."""
        normals = self._normals.take(self._first_noise, len(lengths) * len(self.noises))
        return np.sqrt(lengths)[:, None] * normals.reshape(len(lengths), len(self.noises) * LANES)


def _intensities(problem: Problem) -> tuple[tuple[sp.Expr, ...], ...]:
    """The noise of whole people goes with the root of a rate, so it is taken with the inputs a little inside their
    bounds. At a bound its slope could be infinite."""
    plant, inputs = problem.plant, problem.expressions.inputs
    middles = np.where(problem.part_way(0.5) == problem.rest, problem.rest + 1, problem.part_way(0.5))
    inside = {u: (1 - _INSIDE) * u + _INSIDE * middle for u, middle in zip(inputs, middles.tolist(), strict=True)}
    columns = plant.diffusion.T.tolist()
    return tuple(
        tuple(each.xreplace(inside) if name.startswith("dB:") else each for each in column)
        for name, column in zip(plant.noises, columns, strict=True)
    )


def _representatives(pool: Array) -> Array:
    """Of many selections of LANES draws, that whose means, covariances and skews are nearest to the whole pool's."""
    if not len(pool):
        return np.empty((0, LANES))
    spread = pool.std(axis=1, keepdims=True)
    standard = (pool - pool.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)
    selections = np.random.default_rng(0).integers(_POOL, size=(_SELECTIONS, LANES))

    def moments(draws: Array) -> Array:
        pairs = draws @ draws.T / draws.shape[1] / math.sqrt(2 * len(draws))
        return np.concatenate([2 * draws.mean(axis=1), pairs.ravel(), (draws**3).mean(axis=1) / 4])

    wanted = moments(standard)
    return pool[:, min(selections, key=lambda chosen: np.square(moments(standard[:, chosen]) - wanted).sum())]


class _Normals:
    """An endless list of rows with mean 0 and variance 1. Those in a block are uncorrelated, as far as LANES allows;
    and those of the first block, which decide the next move, with the drawn parameters too."""

    def __init__(self, drawn: Array) -> None:
        self._generator, self._rows = np.random.default_rng(0), np.empty((0, LANES))
        self._extend(drawn[: LANES // 2])

    def _extend(self, others: Array) -> None:
        fresh = self._generator.standard_normal((LANES - 1 - len(others), LANES))
        orthogonal = np.linalg.qr(np.vstack([np.ones(LANES), others, fresh]).T)[0].T
        self._rows = np.vstack([self._rows, math.sqrt(LANES) * orthogonal[1 + len(others) :]])

    def take(self, first: int, count: int) -> Array:
        while len(self._rows) < first + count:
            self._extend(self._rows[:0])
        return self._rows[first : first + count]
