"""Kinks and infinite slopes, on which Newton's method stalls: which can be removed, and which a plan has met.

Each of abs, max and min is a smooth part plus a multiple of max(level, 0). Where the cost and the budgets can only rise
with that positive part, it can be an unknown z with z >= 0 and z >= level. Minimising presses z down onto the larger of
the two, so the optimum is the same, and the program is smooth.
"""

import numpy as np
import sympy as sp

from epictrl.controllers.optimal.problem import Problem
from epictrl.errors import shorten
from epictrl.loop.law import Array
from epictrl.model import symbol
from epictrl.model.calculus import gradient
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.functions import Absolute, Maximum, Minimum
from epictrl.model.names import TIME

Kink = Absolute | Maximum | Minimum

_NEAR = 1e-3


def lifted(kink: Kink, part: sp.Expr) -> sp.Expr:
    """The kink's value, given the positive `part` of its level."""
    if isinstance(kink, Absolute):
        return 2 * part - kink.level
    return kink.args[1] + (part if isinstance(kink, Maximum) else -part)


def removable(problem: Problem) -> tuple[Kink, ...]:
    """The kinks of the cost and the budgets in which all of these are linear, with weights that are never negative."""
    model = problem.expressions
    integrands, found = [model.cost, *model.budgets], []
    kinks = _moving(problem, [node for node in subexpressions(integrands) if isinstance(node, Kink)])
    if not kinks:
        return ()
    in_drift = set(subexpressions(model.drift))
    never_negative = [TIME, *(each for each, low in zip(model.inputs, problem.lower, strict=True) if low >= 0)]
    never_negative += map(symbol, problem.plant.compartments)
    known = {each: sp.Dummy(nonnegative=True) for each in never_negative}
    known |= {each: sp.Float(value) for each, value in problem.param_values.items()}
    for kink in kinks:
        part = sp.Dummy(real=True)
        weights = [gradient(each.xreplace({kink: lifted(kink, part)}), [part])[0] for each in integrands]
        tangled = any(node == part or node in kinks for node in subexpressions([*weights, *kink.args]))
        if not (tangled or kink in in_drift) and all(weight.xreplace(known).is_nonnegative for weight in weights):
            found.append(kink)
    return tuple(found)


def why_rough(problem: Problem, time: Array, states: Array, inputs: Array, *, by_collocation: bool) -> str | None:
    """The kink or root that this trajectory touches, as the likely cause of a failure and its mend; or None."""
    model, removed = problem.expressions, removable(problem)
    limits = [limit.excess for limit in (*model.constraints, *model.terminal_constraints)]
    nodes = list(subexpressions([*model.rates, model.terminal_cost, model.peak or sp.S.Zero, *limits]))
    roots = [node for node in nodes if node.is_Pow and node.exp.is_Rational and 0 < node.exp < 1]
    kinks = [node for node in nodes if isinstance(node, Kink) and not (by_collocation and node in removed)]
    for node in _moving(problem, roots + kinks):
        # A solver that fails on a root of an input may stop before it gets there, so the bounds are tried too.
        tried = [inputs, problem.lower[None], problem.upper[None]] if node.is_Pow else [inputs]
        level = np.concatenate([problem.along([getattr(node, "level", node.args[0])], time, states, u) for u in tried])
        level = level[np.isfinite(level)]
        near, text = _NEAR * np.abs(level).max(initial=0), shorten(str(node))
        if not len(level) or level.min() > near or level.max() < -near:
            continue
        if node.is_Pow:
            return (
                f"{text} has an infinite slope at 0, and is undefined below. Keep {shorten(str(node.base))} above 0, "
                "by a bound or by adding a small number"
                + ("; or try PontryaginSweep, which also finds jumps to a better input." if by_collocation else ".")
            )
        if node in removed:
            return f"{text} has a kink, on which the sweep stalls. Use DirectOptimal, which removes it."
        return (
            f"{text} has a kink, on which the solver stalls. Smooth it: abs(x) is nearly sqrt(x^2 + 1e-4) for x of "
            "order 1, and max(a, b) is (a + b + abs(a - b))/2."
        )
    return _why_rough_at_events(problem, time, states, inputs)


def _why_rough_at_events(problem: Problem, time: Array, states: Array, inputs: Array) -> str | None:
    for node, (moment, jump) in problem.firings_on(time).items():
        kinks = [each for each in subexpressions([*jump.after, *jump.charges]) if isinstance(each, Kink)]
        tried = np.array([moment] * 3), states[[node]], np.array([inputs[node], problem.lower, problem.upper])
        for kink in _moving(problem, kinks):
            levels = problem.along([kink.level], *tried)
            if np.nanmin(levels) <= 0 <= np.nanmax(levels):
                return (
                    f"The event at t = {moment:g} has a kink, {shorten(str(kink))}, on which the solver may stall. If "
                    "it takes all that its source holds, write its size as a share, such as u*S with u at most 1; or "
                    "give DirectOptimal that limit as a constraint, such as 'u <= S'."
                )
    return None


def _moving(problem: Problem, nodes: list[sp.Expr]) -> list[sp.Expr]:
    """Those that depend on a state or an input."""
    unknown = {*problem.expressions.states, *problem.expressions.inputs}
    return [node for node in nodes if unknown.intersection(symbols_in([node]))]
