"""Where a smooth theory of the drift stops describing the plant: limited flows, jumps, and unseen pulses."""

import functools

import numpy as np
import sympy as sp

from epictrl.controllers.optimal.compiled.job import ADJOINTS, WEIGHT
from epictrl.controllers.optimal.expressions import Expressions
from epictrl.controllers.optimal.grid import subdivide
from epictrl.controllers.optimal.problem import Problem
from epictrl.controllers.optimal.residuals import Assessment
from epictrl.controllers.optimal.system import largest
from epictrl.loop.law import Array
from epictrl.model import symbol
from epictrl.model.calculus import degree
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.functions import Above, AtLeast, Floor, IsZero, NonSmooth, Sign


def why_invalid(problem: Problem, time: Array, states: Array, inputs: Array, tolerance: float) -> str | None:
    """Why stationarity along this trajectory says nothing about the plant that `simulate` runs; or None."""
    if problem.plant.compartments and states.min() < 0:
        drained = np.argwhere((states < -10 * tolerance * np.abs(states).max(axis=0)) & problem.is_compartment)
        if len(drained):
            node, index = drained[0]
            return (
                f"The plan drives {problem.plant.states[index]} below 0 at t = {time[node]:.4g}, where the plant would "
                "limit the flow. Make that outflow proportional to its source, or use DirectOptimal, which keeps "
                "compartments from going negative."
            )
    return why_jumps(problem, time, states, inputs)


def why_jumps(problem: Problem, time: Array, states: Array, inputs: Array) -> str | None:
    """Where the trajectory crosses a discontinuity in the states, to which every solver here is blind; or None."""
    for jump in _state_jumps(problem.expressions):
        level = problem.along([jump.level], time, states, inputs)[:, 0]
        side = np.floor(level) if isinstance(jump, Floor) else np.sign(level)
        if len(crossed := np.flatnonzero(side[1:-1] != side[2:])):
            return (
                f"The cost or a rate jumps with the state, at {jump}, and the plan crosses that jump at "
                f"t = {time[crossed[0] + 1]:.4g}. Derivatives do not see it. Smooth it, with tanh or max, or make it "
                "one of DirectOptimal's constraints."
            )
    return None


def why_no_supply(result: Assessment) -> str | None:
    """Whether more of an input eases its supply. Another could then take more than all of it, which is not tried."""
    problem = result.system.problem
    if not problem.expressions.supplies:
        return None
    weights = result.fine.sharing(WEIGHT)
    if not len(easing := np.argwhere(weights < -1e-9 * largest(weights))):
        return None
    node, index = easing[0]
    return (
        f"At t = {result.fine.time[node]:.4g} more of {problem.plant.inputs[index]} eases its constraint, which so is "
        "no supply. Use DirectOptimal."
    )


def why_unresolved(result: Assessment, tolerance: float) -> str | None:
    """Whether a smooth function of time, such as a narrow pulse, acts between the steps of both integrations."""
    system, path, fine = result.system, result.path, result.fine
    problem = system.problem
    rate = problem.expressions.time_dependence.fastest_rate(problem.param_values, problem.t_final)
    if not rate or (wanted := np.ceil(2 * rate * np.diff(path.time))).max() <= 3:
        return None
    if wanted.sum() <= 3 * system.most_nodes:
        pieces = np.maximum(wanted, 3).astype(np.int64)
        prices = subdivide(path.time, path.prices, pieces)[1]
        dense = system.integrate(*subdivide(path.time, path.inputs, pieces), ADJOINTS, prices=prices)
        nodes = np.append(0, pieces.cumsum())
        changes = [
            largest(dense.states[nodes] - fine.states[::3]) / fine.sizes,
            largest(dense.adjoints[nodes] - fine.adjoints[::3]) / result.adjoint_sizes,
            np.abs(dense.totals - fine.totals) / result.total_sizes,
        ]
        if np.concatenate(changes).max() <= tolerance:
            return None
    return (
        f"A rate or the cost varies within about {1 / rate:.1g} units of time, which the plan's grid does not resolve. "
        "Write a narrow pulse with comparisons, as in '(5 <= t < 5.01)', or shorten the horizon."
    )


def drainable(problem: Problem) -> list[bool]:
    """For each state, whether it is a compartment whose drift may be negative when it is empty."""
    compartments = set(problem.plant.compartments)
    signed = {each for each, low in zip(problem.expressions.inputs, problem.lower, strict=True) if low < 0}
    signed |= {symbol(name) for name in problem.plant.states if name not in compartments}
    signed |= {node for node in problem.expressions.series if min(node.series.table.values) < 0}
    at_risk = set()
    for flow in problem.plant.flows:
        if flow.source and flow.rate.xreplace({symbol(flow.source): sp.S.Zero}) != 0:
            at_risk.add(flow.source)
        if flow.target and signed.intersection(subexpressions([flow.rate])):
            at_risk.add(flow.target)
    return [name in at_risk and name in compartments for name in problem.plant.states]


@functools.lru_cache(maxsize=32)
def _state_jumps(model: Expressions) -> list[NonSmooth]:
    """The conditions on the state across which a rate or a cost may be discontinuous."""
    used = [*model.rates, model.terminal_cost, *(supply.excess for supply in model.supplies)]
    steps = (node for node in subexpressions(used) if isinstance(node, Above | AtLeast | IsZero | Sign | Floor))
    on_states = (step for step in steps if set(symbols_in([step.level])).intersection(model.states))
    return [step for step in on_states if not _joins(step, used, model.states)]


def _joins(step: NonSmooth, expressions: list[sp.Expr], states: list[sp.Symbol]) -> bool:
    """Whether both branches of each expression plainly agree where `step` switches."""
    linear = [state for state in states if degree([step.level], state) == 1]
    if not linear or not isinstance(step, Above | AtLeast):
        return False
    switch = {linear[0]: -step.level.xreplace({linear[0]: sp.S.Zero}) / step.level.diff(linear[0])}
    jumps = (each.xreplace({step: sp.S.One}) - each.xreplace({step: sp.S.Zero}) for each in expressions)
    return all(jump.xreplace(switch) == 0 for jump in jumps)
