"""The sweep's certificate: necessary conditions hold to stated residuals. It claims nothing more.

The evidence is a bound on each residual and on the scale of the cost. `check` trusts none of the plan's own figures:
from its inputs, multipliers and start it integrates both equations afresh, and holds the stored states, adjoints and
cost against the result.
"""

import decimal
from collections.abc import Mapping
from typing import Any

import numpy as np

from epictrl.certificates.certificate import Certificate, NotProved
from epictrl.controllers.optimal.compiled.job import ADJOINTS
from epictrl.controllers.optimal.grid import SLIVER, switch_times
from epictrl.controllers.optimal.plan import _Plan, read_tolerance
from epictrl.controllers.optimal.problem import Problem
from epictrl.controllers.optimal.residuals import Assessment
from epictrl.controllers.optimal.system import System
from epictrl.controllers.optimal.validity import why_invalid, why_unresolved
from epictrl.errors import InputError
from epictrl.loop.law import Array
from epictrl.model import TIME, Plant
from epictrl.model.evaluation import symbols_in

# Another machine rounds differently, so a stated bound leaves this much room.
_ROUNDING = 1e-11


def certify(plan: _Plan, plant: Plant) -> Certificate:
    try:
        residuals, scale = _residuals(plan, plan._problem(plant))
        round_up = decimal.Context(prec=2, rounding=decimal.ROUND_UP).create_decimal_from_float
        bounds = {name: float(round_up(1.001 * value + _ROUNDING)) for name, value in residuals.items()}
        return check(plan, plant, {"residuals": bounds, "scale": float(round_up(1.001 * scale))})
    except (NotProved, InputError) as error:
        return Certificate.inconclusive(plant, plan, str(error))


def check(plan: _Plan, plant: Plant, evidence: Mapping[str, Any]) -> Certificate:
    problem = plan._problem(plant)
    residuals, scale = _residuals(plan, problem)
    bounds = {name: float(evidence["residuals"][name]) for name in residuals}
    for name, value in residuals.items():
        if not value <= bounds[name]:
            raise NotProved(f"The {name} residual is {value:.2g}, above the stated {bounds[name]:g}.")
    if not scale <= (stated_scale := float(evidence["scale"])):
        raise NotProved(f"The scale of the cost is {scale:.3g}, above the stated {stated_scale:g}.")

    statement = plan.statement
    aim = [f"the integral of {statement['cost']}"] if "cost" in statement else []
    aim += [f"the final {statement['terminal_cost']}"] if "terminal_cost" in statement else []
    ranges = zip(plant.inputs, problem.lower, problem.upper, strict=True)
    limits = [f"{low:g} <= {name} <= {high:g}" for name, low, high in ranges]
    limits += [f"the integral of {text} <= {cap:g}" for text, cap in statement.get("budgets", {}).items()]
    limits += [f"{name} = {value:g}" for name, value in statement.get("params", {}).items()]
    assumptions = [
        "The conditions are necessary, not sufficient: another plan may cost less. Nothing is claimed of stability.",
        f"The plant follows its drift, without noise, from {', '.join(f'{k} = {v:g}' for k, v in plan.x0.items())}.",
        f"The problem has {'; '.join(limits)}.",
        "The residuals are computed in floating point, by integrating again at a third of the plan's steps.",
        f"The cost, minimum and slackness residuals are relative to the size of the cost, at most {stated_scale:g}.",
    ]
    if plant.x0 not in (None, plan.x0):
        assumptions.append("The plant's own x0 is another start, of which the claim says nothing.")
    if TIME in symbols_in(problem.expressions.rates):
        assumptions.append("No smooth pulse in time is so narrow that it vanishes at each of 20,001 even times.")
    if len(plant.inputs) > 1:
        assumptions.append("The Hamiltonian is minimised over each input in turn, with the others held.")
    if problem.expressions.degrees.max() > 2:
        assumptions.append(
            "The Hamiltonian is not quadratic in the inputs, so its minimum is the least that a scan finds."
        )
    return Certificate(
        status="certified",
        plant=plant,
        controller=plan,
        claim=(
            f"The plan meets Pontryagin's necessary conditions for minimising {' plus '.join(aim)} over "
            f"[0, {plan.t_final:g}], to a relative residual of at most {max(bounds.values()):g}."
        ),
        scope="local",
        assumptions=tuple(assumptions),
        values={"cost": plan.cost, "residual": max(bounds.values()), "residuals": bounds},
        evidence={"residuals": bounds, "scale": stated_scale},
    )


def _residuals(plan: _Plan, problem: Problem) -> tuple[dict[str, float], float]:
    """The plan's residuals on this problem, which are all within its tolerance, and the scale of its cost."""
    plant, tolerance, time = problem.plant, read_tolerance(plan.settings["tolerance"]), plan.time
    if plan.interpolation != "linear" or "period" in plan.settings or plan.statement.keys() & _DIRECT_ONLY:
        raise NotProved("The conditions are checked for continuous inputs, with no limits on the states.")
    inputs = _table(plan.inputs, plant.inputs)
    if ((inputs < problem.lower) | (inputs > problem.upper)).any():
        raise NotProved("The plan's inputs leave their bounds.")
    for jump in switch_times(problem):
        if np.abs(time - jump).min() > 6 * SLIVER * plan.t_final:
            raise NotProved(f"The problem switches at t = {jump:g}, where the plan's grid has no node.")
    with np.errstate(all="ignore"):
        system = System(problem)
        system.multipliers[:] = [plan.multipliers[text] for text in problem.budgets]
        if not (system.multipliers >= 0).all():
            raise NotProved("A budget's multiplier is negative.")
        claimed = _table(plan.states, plant.states), _table(plan.adjoints, plant.states)
        result = Assessment(system, system.integrate(time, inputs, ADJOINTS), claimed)
        totals = np.array([plan.cost, *(plan.used[text] for text in problem.budgets)])
        misstated = float((np.abs(totals - result.fine.totals) / result.total_sizes).max())
        result.residuals["cost"] = max(misstated, result.residuals["cost"])
    if not all(value <= tolerance for value in result.residuals.values()):
        hint = "" if plant == plan.plant else " It was designed for another plant, or other parameter values."
        raise NotProved(
            f"The plan's {result.worst} residual is {result.residual:.2g}, above its tolerance {tolerance:g}.{hint}"
        )
    if reason := why_invalid(problem, result.fine.time, result.fine.states, result.fine.inputs, tolerance):
        raise NotProved(reason)
    with np.errstate(all="ignore"):
        if reason := why_unresolved(result, tolerance):
            raise NotProved(reason)
    return result.residuals, result.scale


_DIRECT_ONLY = {"constraints", "terminal_constraints", "peak"}


def _table(curves: Mapping[str, Array], names: tuple[str, ...]) -> Array:
    if curves.keys() != set(names):
        raise NotProved(f"The plan is for {', '.join(curves)}, but the plant has {', '.join(names)}.")
    return np.column_stack([curves[name] for name in names])
