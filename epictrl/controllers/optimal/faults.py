"""Why a problem has no answer, as errors that name the cause and the mend."""

from collections.abc import Sequence

import numpy as np

from epictrl.controllers.optimal.compiled.job import ADJOINTS, MINIMISERS
from epictrl.controllers.optimal.jumps import Firings
from epictrl.controllers.optimal.problem import Problem
from epictrl.controllers.optimal.residuals import Assessment
from epictrl.controllers.optimal.system import System, Trajectory
from epictrl.controllers.optimal.validity import why_invalid
from epictrl.errors import DesignError
from epictrl.loop.law import Array


def unbounded(name: str, rising: bool) -> DesignError:
    side = "upper" if rising else "lower"
    return DesignError(
        f"The problem is unbounded: {name} has no {side} bound, and it pays to move it ever further. "
        f"Bound it, as in bounds={{{name!r}: (0, 1)}}, or add a cost that grows faster, such as {name}^2."
    )


def check_bounded(problem: Problem, path: Trajectory, among: Sequence[bool] | None = None) -> None:
    """Raise if somewhere on the path H has no minimum over an input."""
    if not np.isinf(path.minimisers).any():
        return
    for index, best in enumerate(path.minimisers.T):
        if (among is None or among[index]) and len(far := best[np.isinf(best)]):
            raise unbounded(problem.plant.inputs[index], far[0] > 0)


def check_plainly_bounded(system: System, time: Array, guess: Array, firings: Firings | None = None) -> None:
    """Before any descent, look at the inputs whose curvature in H no adjoint or multiplier can change."""
    problem, model = system.problem, system.problem.expressions
    if problem.is_boxed:
        return
    system.multipliers[:] = 0
    fine = system.thirds(system.integrate(time, guess, firings=firings), MINIMISERS)
    if (fine.comparison[1] <= 0.05 * fine.sizes).all():
        check_bounded(problem, fine, model.curved_by_cost_alone)


def check_start(problem: Problem, tolerance: float) -> None:
    """Raise if the start itself breaks a constraint on the states, and no event comes first."""
    if problem.firings and problem.firings[0].time == 0:
        return
    point = np.zeros(1), problem.x0[None], np.full((1, len(problem.lower)), np.nan)
    for limit in problem.expressions.constraints:
        excess = problem.along([limit.excess], *point).item()
        if excess > tolerance * problem.term_sizes([limit.excess], *point).item():
            raise DesignError(
                f"The constraints cannot be met: the start already breaks {limit.text!r}, by {excess:.4g}. "
                "Relax it, or let it apply later, as in 'I*(t > 10) <= 0.1'."
            )


def check_attainable(assessment: Assessment, overrun: bool, tolerance: float) -> None:
    """Raise if the multipliers grew without end while a budget stayed overrun by more than the grid's error."""
    if not overrun:
        return
    problem = assessment.system.problem
    broken = np.flatnonzero(assessment.overruns > tolerance + 10 * assessment.residuals["cost"])
    if len(broken):
        used = assessment.fine.totals[1:]
        raise cannot_be_met([overrun_text(problem, int(k), used[k]) for k in broken])


def overrun_text(problem: Problem, index: int, used: float) -> str:
    return f"the integral of {problem.budgets[index]!r} is {used:.4g}, over its budget of {problem.caps[index]:g}"


def cannot_be_met(breaches: list[str]) -> DesignError:
    return DesignError(
        f"The constraints cannot be met. In the nearest plan found, {'; and '.join(breaches)}. "
        "Relax that, or widen the bounds of the inputs."
    )


def no_start(system: System, time: Array, guess: Array, last: Array) -> DesignError:
    """Why no grid gave a first plan. `last` holds the inputs where the last descent ended."""
    problem = system.problem
    path = system.integrate(time, np.tile(guess, (len(time), 1)), ADJOINTS)
    if not np.isfinite(path.totals).all() or not np.isfinite(path.states).all():
        return undefined(problem, path)
    ended = system.integrate(time, last)
    if reason := why_invalid(problem, time, np.nan_to_num(ended.states).clip(-path.sizes, path.sizes), last, 1e-3):
        return DesignError(reason)
    if not np.isfinite(path.adjoints).all() or (last == guess).all():
        return DesignError(
            "The adjoint equations are undefined or too stiff along the first guess. Look for a root, a logarithm or a "
            "division at a state of 0, and start that state a little above 0; or use DirectOptimal."
        )
    for name, values, low, high in zip(problem.plant.inputs, last.T, problem.lower, problem.upper, strict=True):
        rising = np.nanmax(values) > -np.nanmin(values)
        if np.isinf(high if rising else low):
            return unbounded(name, rising)
    return DesignError(
        "The problem looks unbounded: inputs within the bounds drive the states or the cost to infinity, or make the "
        f"plant too stiff for {system.most_nodes:,} steps. Narrow the bounds, or shorten the horizon."
    )


def undefined(problem: Problem, path: Trajectory) -> DesignError:
    """The error for a first guess along which a state or an integral is not finite."""
    names = [*problem.plant.states, "the cost", *(f"the budget on {text!r}" for text in problem.budgets)]
    node, column = np.argwhere(~np.isfinite(np.hstack([path.states, path.parts])))[0]
    return DesignError(
        f"Under the first guess of the inputs, {names[column]} is infinite or undefined from "
        f"t = {path.time[node]:.4g}. Look for a blow-up, a division by 0, a root or a logarithm; or give another "
        "guess= or a shorter horizon."
    )
