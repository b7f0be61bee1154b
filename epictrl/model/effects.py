"""What an event does, as expressions of the state before it."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import sympy as sp

from epictrl.model.events import Assignment, Event, Move
from epictrl.model.functions import Maximum, Minimum
from epictrl.model.names import symbol


class Effect(NamedTuple):
    after: dict[sp.Symbol, sp.Expr]
    """The new value of each state that the event touches."""
    moves: list[Move]
    """Each move, with the amount that really passes."""


def effect_of(
    event: Event, compartments: Collection[str], never_negative: Callable[[sp.Expr], bool] = lambda _: False
) -> Effect:
    """A limit that cannot bind, as far as `never_negative` knows, is left out."""
    after: dict[sp.Symbol, sp.Expr] = {}
    moves = []

    def held(name: str) -> sp.Expr:
        return after.get(symbol(name), symbol(name))

    for action in event.actions:
        if isinstance(action, Assignment):
            may_be_negative = action.state in compartments and not never_negative(action.value)
            after[symbol(action.state)] = Maximum(action.value, 0) if may_be_negative else action.value
            continue
        source, target, amount = action.source, action.target, action.amount
        if source is not None and source in compartments and not never_negative(held(source) - action.amount):
            amount = Minimum(amount, held(source))
        if target is not None and target in compartments and not never_negative(action.amount):
            amount = Maximum(amount, -held(target))
        for name, change in ((source, -amount), (target, amount)):
            if name is not None:
                after[symbol(name)] = held(name) + change
        moves.append(action._replace(amount=amount))
    return Effect(after, moves)
