"""An event as a map, from the state before it to the state after it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import sympy as sp

from epictrl.model import Plant, evaluate, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.events import Action, Assignment, Event, Every, Poisson, When
from epictrl.model.functions import Maximum, Minimum

Kind = Literal["random", "pulse", "passing", "conditional"]
"""At Poisson times; periodically for ever; finitely often; on a condition."""
Constants = Mapping[sp.Symbol, float]


@dataclass(frozen=True, eq=False)
class Jump:
    """An event with the inputs' laws put in.

    Attributes:
        after: Each state just after it.
        without_infections: The same, had it made no new infections.
    """

    event: Event
    after: list[sp.Expr]
    without_infections: list[sp.Expr]

    @property
    def kind(self) -> Kind:
        return kind_of(self.event)


def kind_of(event: Event) -> Kind:
    if isinstance(event.trigger, Poisson):
        return "random"
    if isinstance(event.trigger, When):
        return "conditional"
    return "pulse" if isinstance(event.trigger, Every) and event.trigger.last is None else "passing"


def has_recurring(plant: Plant) -> bool:
    """Whether regimes, jumps or pulses go on for ever."""
    return bool(plant.regimes) or any(kind_of(event) in ("random", "pulse") for event in plant.events)


def jump_of(plant: Plant, event: Event, constants: Constants) -> Jump:
    transfers = [action for action in event.actions if isinstance(action, Assignment) or not action.new_infection]
    after, without = (outcome(plant, actions, constants) for actions in (event.actions, transfers))
    return Jump(event, [after[name] for name in plant.states], [without[name] for name in plant.states])


def outcome(plant: Plant, actions: Sequence[Action], constants: Constants) -> dict[str, sp.Expr]:
    """The state after the actions. A limit that plainly never binds, at these `constants`, is left out."""
    state = {name: symbol(name) for name in plant.states}
    compartments = set(plant.compartments)

    def value(expression: sp.Expr) -> float:
        """NaN unless it is constant."""
        is_constant = constants.keys() >= set(symbols_in([expression]))
        return float(evaluate([expression], constants)[0]) if is_constant else float("nan")

    def never_negative(expression: sp.Expr) -> bool:
        if expression.is_Symbol and expression.name in compartments:
            return True
        is_compound = expression.is_Add or expression.is_Mul
        return value(expression) >= 0 or (is_compound and all(map(never_negative, expression.args)))

    for action in actions:
        if isinstance(action, Assignment):
            is_limited = action.state in compartments and not never_negative(action.value)
            state[action.state] = Maximum(action.value, 0) if is_limited else action.value
            continue
        source, target, amount = action.source, action.target, action.amount
        if source in compartments and not value(amount / state[source]) <= 1:
            amount = Minimum(amount, state[source])
        if target in compartments and not never_negative(action.amount):
            amount = Maximum(amount, -state[target])
        if source is not None:
            state[source] -= amount
        if target is not None:
            state[target] += amount
    return state


def read_by(event: Event) -> set[str]:
    """The names on which the event's timing and effect depend. A move is limited by its source."""
    sources = {action.source for action in event.actions if not isinstance(action, Assignment) and action.source}
    return sources | {each.name for each in symbols_in([*event.timing, *event.sizes])}
