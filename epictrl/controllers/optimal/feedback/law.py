"""A rule as a `Law`. Its numbers are tables of time, so a new design of the same size needs no new kernel."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy as sp

from epictrl.controllers.optimal.feedback.course import Course
from epictrl.controllers.optimal.feedback.limits import SPAN, Limits
from epictrl.controllers.optimal.feedback.rule import Rule
from epictrl.controllers.optimal.problem import Problem
from epictrl.loop.law import Array, Law, Table, law_symbol
from epictrl.model import TIME, evaluate, symbol
from epictrl.model.functions import Above, clip

# Past this many, tables cost more time and memory than one product of matrices at each sample does.
_MOST_TABLES = 1200


def make_law(course: Course, rule: Rule, names: tuple[str, ...], period: float) -> Law:
    """Past the horizon the plan is over, and the law commands 0."""
    problem, limits = course.problem, Limits(course)
    starts = np.arange(len(rule.offsets), dtype=np.float64) * period
    spans = Table(
        np.append(starts, problem.t_final * (1 + 1e-9)), np.append(np.diff(starts, append=problem.t_final), 0)
    )
    held = {name: law_symbol(f"command:{name}") for name in problem.plant.inputs}
    output = {name: Above(SPAN) * command for name, command in held.items()}
    frame = _with_limits(Law(output=output, tables={SPAN: spans}, period=period), problem, limits)
    y = [*map(symbol, names), *limits.tallies]

    if rule.gains.any(axis=0).sum() <= _MOST_TABLES:
        wanted = {u: law_symbol(f"wanted:{u}") for u in problem.expressions.inputs}
        params, tables, commands = _tabulated(problem, rule, y, starts)
        return replace(
            frame,
            params={**frame.params, **params},
            tables={**frame.tables, **tables},
            definitions=dict(zip(wanted.values(), commands, strict=True)),
            held=dict.fromkeys(held.values(), sp.S.Zero),
            update=dict(zip(held.values(), _scaled(problem, limits, wanted), strict=True)),
        )

    inputs = problem.expressions.inputs
    applied = _scaled(problem, limits, {u: u for u in inputs})

    def sample(time: float, seen: Array, /) -> Array:
        commands = rule.commands(min(round(time / period), len(starts) - 1), rule.coordinates(seen))
        known = dict(zip([*y, *inputs], [*seen.T, *commands.clip(problem.lower, problem.upper).T], strict=True))
        return np.column_stack(evaluate(applied, {**known, **frame.params, TIME: time, SPAN: spans.at(time)}))

    return replace(frame, commands=tuple(held.values()), reads=y, callback=lambda: sample)


def plain_law(course: Course) -> Law:
    """The plan alone. To be a fair rival, it too is cut back wherever it would overdraw a supply or a budget."""
    problem, limits, law = course.problem, Limits(course), course.plan.law(course.plan.plant)
    if not limits.excesses:
        return law
    scaled = _scaled(problem, limits, {symbol(name): law.output[name] for name in problem.plant.inputs})
    output, instant = dict(zip(problem.plant.inputs, scaled, strict=True)), 1e-6 * problem.t_final
    return _with_limits(Law(output=output, tables=law.tables, params={SPAN: instant}), problem, limits)


def _planned(problem: Problem) -> dict[sp.Symbol, sp.Symbol]:
    """The limits keep the plan's own parameters, on whichever plant the law runs."""
    return {name: law_symbol(f"planned:{name}") for name in problem.param_values}


def _scaled(problem: Problem, limits: Limits, wanted: Mapping[sp.Symbol, sp.Expr]) -> list[sp.Expr]:
    return [each.xreplace(_planned(problem)) for each in limits.scaled(wanted)]


def _with_limits(law: Law, problem: Problem, limits: Limits) -> Law:
    """The law with the limits' numbers, and a tally of each budget."""
    own = _planned(problem)
    numbers = {own[name]: value for name, value in problem.param_values.items()} if limits.excesses else {}
    tallies = {spent: (sp.S.Zero, rate.xreplace(own)) for spent, rate in limits.tallies.items()}
    return replace(law, params={**law.params, **numbers, **limits.caps}, integrators=tallies)


def _tabulated(
    problem: Problem, rule: Rule, y: list[sp.Symbol], starts: Array
) -> tuple[dict[sp.Symbol, float], dict[sp.Symbol, Table], list[sp.Expr]]:
    """The rule's numbers, its tables, and in those each input's command within its bounds."""
    params: dict[sp.Symbol, float] = {}
    tables: dict[sp.Symbol, Table] = {}

    def number(name: str, value: float) -> sp.Symbol:
        params[law_symbol(name)] = float(np.nan_to_num(value))  # an open bound is the largest number
        return law_symbol(name)

    def table(name: str, values: Array) -> sp.Symbol:
        tables[law_symbol(name)] = Table(starts, values)
        return law_symbol(name)

    shifts = [number(f"shift:{j}", shift) for j, shift in enumerate(rule.coordinates.shifts)]
    features = [rule.coordinates.expression(j, each, shifts[j]) for j, each in enumerate(y)]
    commands = []
    for i, gains in enumerate(rule.gains.transpose(1, 2, 0)):
        terms = [table(f"gain:{i}:{j}", gain) * features[j] for j, gain in enumerate(gains) if gain.any()]
        command = sp.Add(table(f"offset:{i}", rule.offsets[:, i]), *terms)
        commands.append(clip(command, number(f"low:{i}", problem.lower[i]), number(f"high:{i}", problem.upper[i])))
    return params, tables, commands
