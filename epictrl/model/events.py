"""Events: what happens at once, and when. `event_text` reads them from what the user typed."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.errors import InputError
from epictrl.model.evaluation import evaluate

MAX_FIRINGS = 500_000
"""Of one periodic event, in one run."""


class Move(NamedTuple):
    """Moves `amount` at once, or what the source holds if that is less. A negative amount runs backwards."""

    source: str | None
    target: str | None
    amount: sp.Expr
    new_infection: bool = False


class Assignment(NamedTuple):
    """Sets a state. A compartment is set to 0 at least."""

    state: str
    value: sp.Expr


Action = Move | Assignment


def sizes_of(actions: Iterable[Action]) -> list[sp.Expr]:
    """Their amounts and values."""
    return [action.amount if isinstance(action, Move) else action.value for action in actions]


class At(NamedTuple):
    """At each of these times, which are expressions of the parameters."""

    times: tuple[sp.Expr, ...]


class Every(NamedTuple):
    """At first, first + period, ... up to and including `last`. All are expressions of the parameters."""

    period: sp.Expr
    first: sp.Expr
    last: sp.Expr | None


class Poisson(NamedTuple):
    """At random times, with an intensity that may depend on anything."""

    rate: sp.Expr


class When(NamedTuple):
    """Each time that the condition turns true; and at t = 0 if it holds there, unless `at_start` is false."""

    condition: sp.Expr
    at_start: bool = True


Trigger = At | Every | Poisson | When


@dataclass(frozen=True)
class Event:
    """All amounts and values are computed from the state before the event, and then applied in order."""

    trigger: Trigger
    actions: tuple[Action, ...]
    name: str
    """What messages call it, such as "event 2"."""

    @property
    def is_timed(self) -> bool:
        return isinstance(self.trigger, At | Every)

    @property
    def sizes(self) -> list[sp.Expr]:
        return sizes_of(self.actions)

    @property
    def timing(self) -> list[sp.Expr]:
        """The expressions of the trigger."""
        parts = self.trigger.times if isinstance(self.trigger, At) else self.trigger
        return [part for part in parts if isinstance(part, sp.Expr)]

    def substituted(self, meanings: Mapping[sp.Expr, sp.Expr]) -> "Event":
        def within(parts: Any) -> Any:
            return parts._make(part.xreplace(meanings) if isinstance(part, sp.Expr) else part for part in parts)

        return replace(self, trigger=within(self.trigger), actions=tuple(map(within, self.actions)))

    def times(self, params: Mapping[sp.Symbol, float], t_final: float) -> NDArray[np.float64]:
        """When a timed event fires, from 0 up to and including `t_final`."""
        values = np.array(evaluate(self.timing, params), float)
        if isinstance(self.trigger, At):
            return np.sort(values[values <= t_final * (1 + 1e-12)])
        period, first, *last = values
        count = (min([t_final, *last]) * (1 + 1e-12) - first) / period
        if count > MAX_FIRINGS:
            raise InputError(
                f"With every = {period:g}, {self.name} would fire {count:.3g} times, past the limit of "
                f"{MAX_FIRINGS:,}. Lengthen its period, or write it as a flow."
            )
        return first + period * np.arange(max(math.floor(count) + 1, 0), dtype=float)
