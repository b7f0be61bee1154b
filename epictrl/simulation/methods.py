"""Which method can simulate a plant, and which does by default."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from epictrl.errors import InputError, unknown_name
from epictrl.loop.law import Array
from epictrl.model import TIME, Plant, evaluate, symbol
from epictrl.model.evaluation import subexpressions
from epictrl.model.events import Move
from epictrl.model.functions import Past
from epictrl.model.names import is_noise
from epictrl.model.regimes import REGIME
from epictrl.simulation.outset import Outset

METHODS = ("heun", "euler", "milstein", "adaptive", "exact")

FEW_PEOPLE = 2000
_FEW_JUMPS = 10**7
_TIMES_EXAMINED = 101
_HUGE_INPUT = 1e9


def read_method(
    method: Any, plant: Plant, start: Array, t_final: float, drawn: Collection[str], outset: Outset | None = None
) -> str:
    """`drawn` are the parameters and starts that differ from path to path, perhaps as the draws of an `outset`."""
    diffuses = plant.diffuses_unless(drawn)
    drawn_people = not {*plant.compartments, *plant.stages}.isdisjoint(drawn)
    if outset and drawn_people:
        start, drawn_people = _most_crowded(outset, plant, start), not outset.has_whole_people
    if method is None:
        whole = plant.demographic_noise and not _against_exact(plant, start, drawn)
        if whole and not drawn_people and _stays_small(plant, start, t_final):
            return "exact"
        return "heun" if diffuses else "adaptive"
    if method not in METHODS:
        raise unknown_name(method, METHODS, "method")
    if method == "adaptive" and diffuses:
        raise InputError("The method 'adaptive' is for plants without noise. Leave method out, or set the noise to 0.")
    if method == "exact" and (obstacle := _against_exact(plant, start, drawn)):
        raise InputError(f"The method 'exact' moves whole people, one at a time. {obstacle}")
    return str(method)


def _most_crowded(outset: Outset, plant: Plant, start: Array) -> Array:
    """The draw with the most people, rounded as the exact method would. The draws' mean is not whole, if they are."""
    draw = np.argmax(sum(outset.present[name] for name in outset.plant.compartments))
    people = {name: np.round(outset.present[name][draw]) for name in outset.plant.compartments}
    return np.array([people.get(name, value) for name, value in zip(plant.states, start, strict=True)])


def _against_exact(plant: Plant, start: Array, drawn: Collection[str]) -> str | None:
    if not plant.demographic_noise:
        return "Give the plant demographic_noise=True, with its states in head counts; or leave method out."
    for flow in plant.flows:
        white = [part for name, part in flow.noise.items() if is_noise(name)]
        if (flow.source or flow.target) in plant.compartments and not plant.vanish(white, drawn):
            return (
                f"The dW in the flow {flow.arrow} does not. Let the rate wander instead, as exp(b) does with "
                "equations={'b': '-0.5*b + 0.2*dW'}; or leave method out."
            )
    for name, count in zip(plant.states, start, strict=True):
        if name in plant.compartments and (count != round(count) or count > 2**52):
            return f"But {name} starts at {count:g}. Give whole numbers, or leave method out."
    return None


def _stays_small(plant: Plant, start: Array, t_final: float) -> bool:
    """Whether there are few people, and few jumps are to be expected, for the whole run.

    The rates are looked at over time, at the start and with `FEW_PEOPLE` in each compartment in turn. Arrivals are
    looked at in each regime, and with the inputs at their highest too.
    """
    people = np.isin(plant.states, plant.compartments)
    if start[people].sum() > FEW_PEOPLE:
        return False
    crowds = np.where(people, FEW_PEOPLE * np.eye(len(start)), start)[people]
    points = np.vstack([start, crowds])
    values: dict[sp.Symbol, Any] = {symbol(name): points[:, k, None] for k, name in enumerate(plant.states)}
    values |= {symbol(name): np.clip(0, *bounds) for name, bounds in plant.bounds.items()}
    values |= plant.param_values | {TIME: np.linspace(0, t_final, _TIMES_EXAMINED)}
    values |= {symbol(name): 0 for name in plant.readable[len(plant.states) :]}

    highest = {symbol(name): min(high, _HUGE_INPUT) for name, (_, high) in plant.bounds.items()}
    regimes = [{symbol(REGIME): number} for number in range(len(plant.regimes))] if plant.regimes else [{}]
    extremes = [values | regime | inputs for regime in regimes for inputs in ({}, highest)]

    def largest(rate: sp.Expr, settings: Sequence[Mapping[sp.Symbol, Any]] = (values,)) -> Array:
        """At each point."""
        undelayed = rate.xreplace({node: node.args[0] for node in subexpressions([rate]) if isinstance(node, Past)})
        found = [np.nan_to_num(evaluate([undelayed], each)[0]) for each in settings]
        return np.array([np.broadcast_to(each, (len(points), _TIMES_EXAMINED)) for each in found]).max(axis=(0, 2))

    flows = [flow for flow in plant.flows if (flow.source or flow.target) in plant.compartments]
    growth = largest(sp.Add(*(flow.rate * ((flow.source is None) - (flow.target is None)) for flow in flows)), extremes)
    capped = growth[1:].max() <= 0 or start[people].sum() + growth.max() * t_final <= FEW_PEOPLE
    moves = [action for event in plant.events for action in event.actions if isinstance(action, Move)]
    arrivals = [move.amount for move in moves if move.source is None and move.target in plant.compartments]
    # Arrivals in proportion to those present can grow without end.
    few_arrive = all(largest(amount, extremes).max() <= FEW_PEOPLE / 20 for amount in arrivals)
    return bool(capped and few_arrive and largest(sp.Add(*(flow.rate for flow in flows))).max() * t_final <= _FEW_JUMPS)
