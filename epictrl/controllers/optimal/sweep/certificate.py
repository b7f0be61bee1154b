"""The sweep's certificate: necessary conditions hold to stated residuals. It claims nothing more.

The evidence is a bound on each residual and on the scale of the cost. `check` trusts none of the plan's own figures:
from its inputs, multipliers, prices and start it integrates both equations afresh, and holds the stored states,
adjoints and cost against the result.
"""

import decimal
import math
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from epictrl.certificates.certificate import Certificate
from epictrl.certificates.claims import Claim, Coverage, MeetsConditions, Omission, Premise, Range, Record
from epictrl.certificates.layout import as_data
from epictrl.controllers.optimal.compiled.job import ADJOINTS
from epictrl.controllers.optimal.grid import switch_times, with_held_pulses
from epictrl.controllers.optimal.plan import _Plan, read_tolerance
from epictrl.controllers.optimal.problem import SLIVER, Problem
from epictrl.controllers.optimal.residuals import Assessment
from epictrl.controllers.optimal.system import System
from epictrl.controllers.optimal.validity import why_invalid, why_no_supply, why_unresolved
from epictrl.errors import InputError
from epictrl.exact.obstacles import NotProved
from epictrl.loop.law import Array
from epictrl.model import TIME, Plant
from epictrl.model.evaluation import symbols_in

# Another machine rounds differently, so a stated bound leaves this much room.
_ROUNDING = 1e-11


class Residuals(Record, frozen=True):
    """The evidence."""

    residuals: dict[str, float]
    scale: float


def certify(plan: _Plan, plant: Plant) -> Certificate:
    try:
        residuals, scale = _residuals(plan, plan._problem(plant))
        round_up = decimal.Context(prec=2, rounding=decimal.ROUND_UP).create_decimal_from_float
        bounds = {name: float(round_up(1.001 * value + _ROUNDING)) for name, value in residuals.items()}
        return check(plan, plant, {"residuals": bounds, "scale": float(round_up(1.001 * scale))})
    except (NotProved, InputError) as error:
        return Certificate.inconclusive(plant, plan, str(error))


def check(plan: _Plan, plant: Plant, evidence: Mapping[str, Any]) -> Certificate:
    try:
        stated = msgspec.convert(evidence, Residuals)
    except msgspec.ValidationError as error:
        raise NotProved(f"The evidence does not fit its schema: {error}.") from None
    problem = plan._problem(plant)
    residuals, scale = _residuals(plan, problem)
    if stated.residuals.keys() != residuals.keys():
        raise NotProved(f"The evidence must bound the residuals {', '.join(residuals)}, and no others.")
    for name, value in residuals.items():
        if not value <= stated.residuals[name]:
            raise NotProved(f"The {name} residual is {value:.2g}, above the stated {stated.residuals[name]:g}.")
    if not scale <= stated.scale:
        raise NotProved(f"The scale of the cost is {scale:.3g}, above the stated {stated.scale:g}.")
    blank = Certificate(status="inconclusive", plant=plant, controller=plan)
    return blank.stating(_claim(plan, problem, stated), as_data(stated))


def _claim(plan: _Plan, problem: Problem, stated: Residuals) -> Claim:
    plant, statement = problem.plant, plan.statement
    ranges = zip(plant.inputs, problem.lower.tolist(), problem.upper.tolist(), strict=True)
    limits = [Range(name, *(end if math.isfinite(end) else None for end in ends)) for name, *ends in ranges]
    limits += [
        Range(f"the integral of {text}", None, cap)
        for text, cap in zip(problem.budgets, problem.caps.tolist(), strict=True)
    ]
    limits += [Range(name, value, value) for name, value in statement.get("params", {}).items()]
    supplies = tuple(statement.get("constraints", ()))
    premises: dict[Premise, bool] = {
        "not sufficient": True,
        "floating point": True,
        "no narrow pulse": TIME in symbols_in(problem.expressions.rates),
        "timed events": bool(problem.firings),
        "stationary pulses": bool(problem.expressions.pulses),
        "inputs in turn": len(plant.inputs) > 1,
        "scanned minimum": problem.expressions.degrees.max() > 2,
        "priced supply": bool(supplies),
    }
    cost, terminal_cost = (
        None if name not in statement else str(statement[name]) for name in ("cost", "terminal_cost")
    )
    is_own_start = plant.x0 in (None, plan.x0)
    return Claim(
        status="certified",
        kind="necessary conditions",
        statement=MeetsConditions(
            cost, terminal_cost, plan.t_final, dict(plan.x0), tuple(limits), stated.scale, supplies
        ),
        scope="local",
        values={"cost": plan.cost, "residual": max(stated.residuals.values()), "residuals": stated.residuals},
        coverage=Coverage(omissions=() if is_own_start else (Omission("outside"),)),
        premises=tuple(premise for premise, applies in premises.items() if applies),
        covers_start=is_own_start,
    )


def _residuals(plan: _Plan, problem: Problem) -> tuple[dict[str, float], float]:
    """The plan's residuals on this problem, which are all within its tolerance, and the scale of its cost."""
    plant, tolerance, time = problem.plant, read_tolerance(plan.settings["tolerance"]), plan.time
    if plan.interpolation != "linear" or "period" in plan.settings or plan.statement.keys() & _DIRECT_ONLY:
        raise NotProved("The conditions are checked for continuous inputs, with no limits on the states.")
    problem.check_one_role("The sweep")
    inputs = _table(plan.inputs, plant.inputs)
    if ((inputs < problem.lower) | (inputs > problem.upper)).any():
        raise NotProved("The plan's inputs leave their bounds.")
    for jump in switch_times(problem):
        if np.abs(time - jump).min() > 6 * SLIVER * plan.t_final:
            raise NotProved(f"The problem switches at t = {jump:g}, where the plan's grid has no node.")
    _check_firings(problem, time, inputs)
    with np.errstate(all="ignore"):
        system = System(problem)
        system.multipliers[:] = [plan.multipliers[text] for text in problem.budgets]
        if not (system.multipliers >= 0).all():
            raise NotProved("A budget's multiplier is negative.")
        claimed = (
            _table(plan._stagewise(plan.states), plant.states),
            _table(plan._stagewise(plan.adjoints), plant.states),
        )
        result = Assessment(system, system.integrate(time, inputs, ADJOINTS, prices=_prices(plan, problem)), claimed)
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
    if reason := why_no_supply(result):
        raise NotProved(reason)
    with np.errstate(all="ignore"):
        if reason := why_unresolved(result, tolerance):
            raise NotProved(reason)
    return result.residuals, result.scale


def _prices(plan: _Plan, problem: Problem) -> Array | None:
    """A column for each supply of the problem, so that none is passed over."""
    stated, texts = getattr(plan, "prices", None) or {}, [each.text for each in problem.expressions.supplies]
    if stated.keys() != set(texts):
        raise NotProved("The plan must have a price for each of its supplies, and for nothing else.")
    if any((price < 0).any() for price in stated.values()):
        raise NotProved("A supply's price is negative.")
    return np.column_stack([stated[text] for text in texts]) if texts else None


def _check_firings(problem: Problem, time: Array, inputs: Array) -> None:
    """Each jump must be integrated, and with the pulse that the plan commands at that time."""
    firings = problem.firings_on(time)
    if len(firings) < len(problem.firings) or len(time) - 1 in firings:
        raise NotProved("The plan's grid lacks a cell for one of the plant's events.")
    if problem.expressions.pulses:
        alone = all(cell + 1 not in firings and firing.time <= time[cell + 1] for cell, firing in firings.items())
        if not alone or (with_held_pulses(problem, time, inputs) != inputs).any():
            raise NotProved("The plan does not hold each pulse from one firing of its event to the next.")


_DIRECT_ONLY = {"terminal_constraints", "peak"}


def _table(curves: Mapping[str, Array], names: tuple[str, ...]) -> Array:
    if curves.keys() != set(names):
        raise NotProved(f"The plan is for {', '.join(curves)}, but the plant has {', '.join(names)}.")
    return np.column_stack([curves[name] for name in names])
