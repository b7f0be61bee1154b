"""The plant with its noise and its cost, as functions of many points at once."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from epictrl.controllers.optimal.expressions import Limit
from epictrl.controllers.optimal.feedback.course import Course
from epictrl.controllers.optimal.feedback.limits import SPAN, Limits
from epictrl.controllers.optimal.feedback.rows import RowFunction
from epictrl.loop.law import Array, law_symbol
from epictrl.model import TIME, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.functions import Maximum
from epictrl.model.names import is_noise

# Passing a terminal constraint counts as passing another one for this share of the horizon.
_END_COUNTS_FOR = 0.1


class Dynamics:
    """The state y is the plant's states that matter, and then what has been spent of each budget.

    The *excess* is how far the risky constraints are passed, each relative to its size.

    Attributes:
        names: The plant's states in y.
        drawn: The parameters that differ from path to path.
        rates: From (y, u, t, dW, drawn) to the drift of y, the rates of the cost and the excess, and G dW.
        end: From (y, t, drawn) to the terminal cost and excess.
        scaled: From (y, u, t, span) to the inputs within the budgets and supplies; None if there are none.
        floor: Under each entry of y.
        sizes: The largest magnitude of each entry of y in the plan.
        units: How far each input may be expected to move.
    """

    def __init__(self, course: Course, uncertain: Mapping[str, tuple[float, float]]) -> None:
        self.course, self.problem, self.uncertain = course, course.problem, uncertain
        self.limits = limits = Limits(course)
        problem, plant, model = self.problem, self.problem.plant, self.problem.expressions
        noises = plant.noises if plant.diffuses_unless(uncertain) else ()
        excess, end_excess = self._excess(limits.risky), self._excess(model.terminal_constraints)
        end = [model.terminal_cost, _END_COUNTS_FOR * problem.t_final * end_excess]

        moving = {x: [model.drift[k], *plant.diffusion[k, : len(noises)]] for k, x in enumerate(model.states)}
        states = _closure([model.cost, excess, *end, *limits.excesses], moving)
        self.names = [each.name for each in states]
        self.drawn = [name for name in uncertain if name in plant.params]
        y, drawn, params = [*states, *limits.tallies], list(map(symbol, self.drawn)), problem.param_values
        self.size = len(y)

        # G by its entries that are not zero: (row of y, noise, value).
        entries = [(i, w, g) for i, x in enumerate(states) for w, g in enumerate(moving[x][1:]) if g != 0]
        increments = {w: law_symbol(f"increment:{w}") for _, w, _ in entries}
        shocks = [sp.Add(*(g * increments[w] for i, w, g in entries if i == row)) for row in range(self.size)]
        outputs = [*(moving[x][0] for x in states), *limits.tallies.values(), model.cost, excess, *shocks]
        self.noises = len(increments)
        point = [*y, *model.inputs]
        self.rates = RowFunction(outputs, point, [TIME, *increments.values(), *drawn], params)
        self.end = RowFunction(end, y, [TIME, *drawn], params)
        applied = limits.scaled({each: each for each in model.inputs})
        self.scaled = RowFunction(applied, point, [TIME, SPAN], params | limits.caps) if limits.excesses else None

        # The variance of demographic noise is linear in the rates, so only white noise curves the cost to go.
        white = [entry for entry in entries if is_noise(noises[entry[1]])]
        self.white_rows, self.white_noises = (np.array([entry[k] for entry in white], int) for k in (0, 1))
        self.white = RowFunction([g for *_, g in white], point, [TIME], params) if white else None

        self.floor = np.array([0.0 if each.name in plant.compartments else -math.inf for each in y])
        largest = np.abs(course.states(course.plan.time, self.names)).max(axis=0)
        self.sizes = np.concatenate([largest, np.abs(problem.caps)])
        self.sizes[self.sizes == 0] = self.sizes.max(initial=0) or 1.0
        self.units = self._units()
        self.is_risky = bool(limits.risky or model.terminal_constraints)

    def planned(self, times: Array) -> Array:
        """y on the plan's course."""
        nodes, spending = self.course.plan.time, self.course.values(list(self.limits.tallies.values()))
        cells = np.diff(nodes)[:, None] * (spending[1:] + spending[:-1]) / 2
        spent = [np.interp(times, nodes, np.append(0, each.cumsum())) for each in cells.T]
        return np.column_stack([self.course.states(times, self.names), *spent])

    def quiet_rows(self, points: Array, time: float) -> Array:
        """The rows of `rates` for these points (y, u), without noise and at the nominal parameters."""
        others = [time, *[0.0] * self.noises, *self.nominal]
        return np.concatenate([points, np.tile(others, (len(points), 1))], axis=1)

    @property
    def nominal(self) -> list[float]:
        return [self.problem.plant.params[name] for name in self.drawn]

    def _excess(self, limits: Sequence[Limit]) -> sp.Expr:
        excesses = [limit.excess for limit in limits]
        sizes = self.problem.term_sizes(excesses, *self.course.nodes())
        return sp.Add(*(Maximum(each, 0) / float(f"{size:.1e}") for each, size in zip(excesses, sizes, strict=True)))

    def _units(self) -> Array:
        """The most that the plan does; or for an input that it leaves at rest, the input's range."""
        problem = self.problem
        ranges = problem.upper - problem.lower
        ranges = np.where(np.isfinite(ranges), ranges, 0.0)
        moves = np.abs(self.course.inputs(self.course.plan.time) - problem.rest).max(axis=0)
        units = np.where(moves > 1e-4 * ranges, moves, ranges)
        return np.where(units > 0, units, 1.0)


def _closure(wanted: Sequence[sp.Expr], moving: Mapping[sp.Symbol, Sequence[sp.Expr]]) -> list[sp.Symbol]:
    """The states that stand in `wanted`, or that move one that does."""
    found: set[sp.Symbol] = set()
    while new := (moving.keys() & symbols_in(wanted)) - found:
        found |= new
        wanted = [part for each in new for part in moving[each]]
    return [each for each in moving if each in found]
