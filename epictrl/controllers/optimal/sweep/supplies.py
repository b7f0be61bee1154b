"""What the sweep must know of a problem's supplies before it starts, and why one may have no plan."""

import math

import numpy as np
import sympy as sp

from epictrl.controllers.optimal.compiled.job import ROOM
from epictrl.controllers.optimal.expressions import NO_SUPPLY
from epictrl.controllers.optimal.problem import Problem
from epictrl.controllers.optimal.residuals import Assessment
from epictrl.errors import DesignError, InputError, shorten
from epictrl.loop.law import Array
from epictrl.model.calculus import gradient
from epictrl.model.evaluation import symbols_in

_TIMES_TRIED = 101
# How often a rate at its bound may turn its group over within the horizon; and the bound put on one that is faster.
_MOST_TURNOVERS, _TURNOVERS_IF_MORE = 1500, 200
_CELLS_PER_TURNOVER = 1.5


def _near_start(problem: Problem, expressions: list[sp.Expr]) -> Array:
    """Their values throughout the horizon, at the start's state with a few people in each empty compartment."""
    state = np.where(problem.is_compartment & (problem.x0 == 0), 1e-6 * np.abs(problem.x0).max(), problem.x0)
    with np.errstate(all="ignore"):
        times = np.linspace(0, problem.t_final, _TIMES_TRIED)
        return problem.along(expressions, times, state[None], problem.rest[None])


def check_form(problem: Problem) -> None:
    """Each input must have a least value, and take more of its supply as it rises from there."""
    lowest = dict(zip(problem.expressions.inputs, problem.lower, strict=True))
    for supply in problem.expressions.supplies:
        weights = _near_start(problem, list(supply.weights.values()))
        for each, values in zip(supply.weights, weights.T, strict=True):
            if (values < 0).any():
                raise InputError(f"More of {each} eases {shorten(supply.text)}, so that is no supply. {NO_SUPPLY}")
            if np.isinf(lowest[each]):
                raise InputError(
                    f"{each} shares the supply {shorten(supply.text)}, but has no lower bound. Give it one, as in "
                    f"bounds={{'{each}': (0, None)}}."
                )


def followed_rates(problem: Problem) -> tuple[Array, int]:
    """Upper bounds on the inputs that a grid can follow, and the cells of such a grid.

    A descent looks one Euler step ahead, so no step may empty a group. A bound that is lowered here changes nothing
    unless the plan reaches it, which `check_plan` looks for.
    """
    turnovers, highest, most = _draining_rates(problem) * problem.t_final, problem.upper.copy(), 0.0
    for index in np.flatnonzero(turnovers):
        at_bound = turnovers[index] * (problem.upper[index] - problem.lower[index])
        if at_bound > _MOST_TURNOVERS:
            at_bound, highest[index] = _TURNOVERS_IF_MORE, problem.lower[index] + _TURNOVERS_IF_MORE / turnovers[index]
        most = max(most, at_bound)
    return highest, math.ceil(_CELLS_PER_TURNOVER * most)


def _draining_rates(problem: Problem) -> Array:
    """For each input, the relative rate at which one unit of it changes its own weight: 1 for the v of v*S."""
    model, rates = problem.expressions, np.zeros(len(problem.lower))
    drift = dict(zip(model.states, model.drift, strict=True))
    for supply in model.supplies:
        for each, weight in supply.weights.items():
            if states := [state for state in symbols_in([weight]) if state in drift]:
                slopes = zip(gradient(weight, states), states, strict=True)
                change = sp.Add(*(slope * gradient(drift[state], [each])[0] for slope, state in slopes))
                values = np.abs(_near_start(problem, [change / weight]))
                rates[model.inputs.index(each)] = np.nan_to_num(values, posinf=0).max()
    return rates


def check_plan(assessment: Assessment) -> None:
    """Raise if even the least inputs overdraw a supply, or the plan wants rates that are too fast to follow."""
    problem, path = assessment.system.problem, assessment.fine
    for number, supply in enumerate(problem.expressions.supplies):
        room = path.sharing(ROOM)[:, number]
        if room.min() < -1e-9 * np.abs(room).max():
            raise DesignError(
                f"The constraints cannot be met: at t = {path.time[room.argmin()]:.4g} even the least inputs break "
                f"{shorten(supply.text)}, by {-room.min():.4g}. Relax it, or lower their bounds. If earlier inputs "
                "could prevent that, use DirectOptimal."
            )
    followed = assessment.system.box[1]
    too_fast = (path.inputs >= followed).any(axis=0) & ~np.isclose(followed, problem.upper)
    if too_fast.any():
        name = problem.plant.inputs[too_fast.argmax()]
        raise DesignError(
            f"It pays to raise the rate {name} ever further as its group runs out, faster than any grid can follow. "
            f"Bound it, as in bounds={{{name!r}: (0, {followed[too_fast.argmax()]:.1g})}}, or let the input be "
            "the doses themselves, as in 'S -> V: u' with 'sum(u) <= 5000'."
        )
