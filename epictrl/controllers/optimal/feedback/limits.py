"""What becomes of a plan's budgets and constraints when the state is left to chance.

Doing less always keeps a budget, and a *supply* such as `u*S <= 5000`. So at each sample the inputs that stand in one
are scaled towards their rest until it holds, on every path. No input can promise to keep any other constraint, such as
`I <= 0.1`: it is *risky*, and is held with a stated chance.
"""

from collections.abc import Mapping

import sympy as sp

from epictrl.controllers.optimal.expressions import Limit
from epictrl.controllers.optimal.feedback.course import Course
from epictrl.controllers.optimal.problem import Problem
from epictrl.errors import InputError, shorten
from epictrl.loop.law import law_symbol
from epictrl.model import Feature
from epictrl.model.calculus import degree
from epictrl.model.functions import Maximum, Minimum

SPAN = law_symbol("span")
"""How long the inputs that are set now will be held."""
_TINY = sp.Rational(1, 10**100)


def check_problem(problem: Problem) -> None:
    """Refuse by name what a feedback would otherwise ignore."""
    model = problem.expressions
    if sizing := set().union(*model.event_inputs):
        raise InputError(
            f"A plan's feedback cannot correct pulses, and {min(map(str, sizing))} sets the size of one of the "
            f"{Feature.TIMED_EVENTS.value}. Use MPC, which plans them anew at each sample."
        )
    problem.plant.check_features("A plan's feedback", Feature.SIGNED_STATES, Feature.STAGES, Feature.SERIES)
    if model.peak is not None:
        raise InputError(
            "A plan's feedback cannot minimise a peak. Plan with a limit in its place, such as "
            "constraints=['I <= 0.1'], or use MPC."
        )
    for text, rate in zip(problem.budgets, model.budgets, strict=True):
        if rate.xreplace(_rest(problem)) != 0 or not _can_be_scaled(problem, rate):
            raise InputError(
                f"A plan's feedback cannot keep the budget on {shorten(text)}. It keeps a budget that doing nothing "
                "leaves untouched, such as 'u', 'u^2' or 'u*S'. Put this one into the cost, at its multiplier's price."
            )


class Limits:
    """A plan's limits, sorted by how they are kept.

    Attributes:
        tallies: For each budget, the symbol of what has been spent, and its rate.
        supplies: The constraints that scaling keeps.
        risky: The others.
    """

    def __init__(self, course: Course) -> None:
        self._problem = problem = course.problem
        model = problem.expressions
        self.tallies = {law_symbol(f"spent:{k}"): rate for k, rate in enumerate(model.budgets)}
        self.caps = {law_symbol(f"cap:{k}"): cap for k, cap in enumerate(problem.caps.tolist())}
        self.supplies: list[Limit] = []
        self.risky: list[Limit] = []
        for limit in model.constraints:
            kept_at_rest = course.values([limit.excess.xreplace(_rest(problem))]).max() <= 0
            (self.supplies if kept_at_rest and _can_be_scaled(problem, limit.excess) else self.risky).append(limit)

    @property
    def excesses(self) -> list[sp.Expr]:
        """What scaling keeps at 0 or below: of each supply now, and of each budget at the next sample."""
        budgets = zip(self.tallies.items(), self.caps, strict=True)
        return [limit.excess for limit in self.supplies] + [spent + SPAN * rate - cap for (spent, rate), cap in budgets]

    def scaled(self, wanted: Mapping[sp.Symbol, sp.Expr]) -> list[sp.Expr]:
        """Each input, from the values that are `wanted` within the bounds. It takes the least share of any limit."""
        rest = _rest(self._problem)
        shares: dict[sp.Symbol, sp.Expr] = {}
        for excess in self.excesses:
            at_rest = excess.xreplace(rest)
            room, use = Maximum(-at_rest, _TINY), excess.xreplace(wanted) - at_rest
            share = room / Maximum(use, room)
            for name in self._problem.expressions.inputs_in([excess]):
                shares[name] = Minimum(shares[name], share) if name in shares else share
        return [rest[u] + shares[u] * (value - rest[u]) if u in shares else value for u, value in wanted.items()]


def _rest(problem: Problem) -> dict[sp.Symbol, sp.Expr]:
    return {u: sp.Rational(value) for u, value in zip(problem.expressions.inputs, problem.rest.tolist(), strict=True)}


def _can_be_scaled(problem: Problem, expression: sp.Expr) -> bool:
    """Whether a share of the inputs uses at most that share: linear and convex quadratic uses do."""
    used = problem.expressions.inputs_in([expression])
    return bool(used) and all(degree([expression], each) <= 2 for each in used)
