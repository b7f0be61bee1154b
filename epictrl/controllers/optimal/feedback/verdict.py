"""Whether a feedback beats its plan. The simulator itself runs both, on common noise that the design has not seen."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from epictrl.controllers.optimal.expressions import Limit
from epictrl.controllers.optimal.feedback.course import Course
from epictrl.controllers.optimal.feedback.law import plain_law
from epictrl.controllers.optimal.feedback.limits import Limits
from epictrl.controllers.optimal.judging import standard_error
from epictrl.errors import SimulationError, shorten
from epictrl.loop.law import Array, Law
from epictrl.model import TIME, Plant, evaluate, symbol
from epictrl.simulation import default_step, simulate

_COST, _EXCESS, _USED = "planned_cost", "planned_excess", "planned_use_{}"
_STANDARD_ERRORS, _OVERRUN_ALLOWED = 2, 0.01


class Verdict(NamedTuple):
    """The figures that `PlanFeedback` describes, and a sentence for each way in which it falls short."""

    figures: dict[str, float]
    flags: list[str]


class _Scores(NamedTuple):
    costs: Array
    exceedance: float
    most_used: list[float]


def judge(
    course: Course, law: Law, uncertain: Mapping[str, tuple[float, float]], risk: float, paths: int, seed: int
) -> Verdict:
    trial = _Trial(course, law, uncertain, paths, seed)
    feedback = trial.scores(law)
    try:
        plan = trial.scores(plain_law(course))
    except SimulationError:  # left to itself, an unstable plant may blow up
        plan = _Scores(np.full(paths, math.inf), float(bool(trial.risky)), [])
    savings = plan.costs - feedback.costs
    figures = {
        "cost": feedback.costs.mean(),
        "cost_error": standard_error(feedback.costs),
        "plan_cost": plan.costs.mean(),
        "saving_error": standard_error(savings) if np.isfinite(savings).all() else 0.0,
    }
    if trial.risky:
        figures |= {"exceedance": feedback.exceedance, "plan_exceedance": plan.exceedance}

    flags = []
    # Heavy tails, as of an unstable plan's cost, swamp the mean's test. Then it is enough to win on nearly all paths.
    is_cheaper = savings.mean() > _STANDARD_ERRORS * figures["saving_error"] or np.mean(savings > 0) > 0.95
    if not (is_cheaper and savings.mean() > 0) and plan.exceedance <= risk:
        flags.append(
            f"The feedback does NOT beat its plan: on {paths:,} fresh paths it costs {figures['cost']:.6g} and the "
            f"plan {figures['plan_cost']:.6g}, with a standard error of {figures['saving_error']:.2g} on the "
            "difference. Holding the inputs may lose more than correcting them gains: shorten the period, or keep "
            "the plan."
        )
    if feedback.exceedance > risk:
        flags.append(
            f"The feedback does NOT keep {' and '.join(dict.fromkeys(shorten(each.text) for each in trial.risky))}: "
            f"{feedback.exceedance:.1%} of {paths:,} fresh paths break it, against a risk of {risk:g}. Shorten the "
            "period, widen the bounds, or allow a larger risk."
        )
    for text, cap, used in zip(course.problem.budgets, course.problem.caps, feedback.most_used, strict=True):
        if used > cap + _OVERRUN_ALLOWED * abs(cap):
            flags.append(
                f"The feedback does NOT keep the budget on {shorten(text)}: a path uses {used:.6g} of {cap:g}, as its "
                "rate rises between samples. Shorten the period."
            )
    return Verdict({name: float(np.fmin(value, 1e300)) for name, value in figures.items()}, flags)


class _Trial:
    def __init__(
        self, course: Course, law: Law, uncertain: Mapping[str, tuple[float, float]], paths: int, seed: int
    ) -> None:
        self._problem = problem = course.problem
        plant, own = problem.plant, problem.statement.get("params", {})
        with_own: dict[str, Any] = {**plant.to_dict(), "params": {**plant.params, **own}}
        self._plant = Plant(**with_own) if own else plant
        on_the_way = Limits(course).risky
        self.risky: Sequence[Limit] = [*on_the_way, *problem.expressions.terminal_constraints]
        integrals = {_COST: problem.statement.get("cost", "0")}
        integrals |= {_USED.format(k): text for k, text in enumerate(problem.budgets)}
        if on_the_way:
            integrals[_EXCESS] = " + ".join(f"max({limit.excess}, 0)" for limit in on_the_way)
        self._settings: dict[str, Any] = {
            "paths": paths,
            "seed": seed,
            "integrals": integrals,
            "uncertain": uncertain or None,
        }
        self._span = course.plan.x0, problem.t_final
        self._dt = default_step(self._plant, law, *self._span, **self._settings)

    def scores(self, law: Law) -> _Scores:
        problem, model = self._problem, self._problem.expressions
        run = simulate(self._plant, law, *self._span, dt=self._dt, keep=0, **self._settings)
        metrics = {str(name): column.to_numpy() for name, column in run.metrics.items()}
        at_end: dict[sp.Symbol, float | Array] = {TIME: problem.t_final, **problem.param_values}
        at_end |= {symbol(name): values for name, values in run.draws.items()}
        at_end |= {state: metrics[f"final_{state}"] for state in model.states}
        terminal, *excesses = evaluate([model.terminal_cost, *(x.excess for x in model.terminal_constraints)], at_end)
        broken = np.zeros(run.paths, bool)
        for excess in (metrics.get(_EXCESS, 0), *excesses):
            broken |= excess > 0
        most_used = [float(metrics[_USED.format(k)].max()) for k in range(len(problem.budgets))]
        return _Scores(metrics[_COST] + terminal, float(broken.mean()), most_used)
