"""Events as the kernel sees them.

A timed event fires while it has fired less often than is due by now. A Poisson event has a clock: a state that starts
at an exponential draw and runs down at the event's rate. At 0 the event fires, and a new draw is added. A switch of
regime is a Poisson event, and in the exact method each flow has such a clock too.
"""

import enum
from typing import Literal, NamedTuple

import sympy as sp

from epictrl.model import TIME, Plant, symbol
from epictrl.model.events import Action, At, Event, Every, Poisson, When
from epictrl.model.functions import AtLeast, Floor, Maximum, Minimum
from epictrl.simulation.symbols import T_FINAL

_AHEAD = T_FINAL / 10**11
"""A step that begins at an event's time may begin a rounding error before it."""


class EventForm(NamedTuple):
    kind: Literal["timed", "conditional", "random"]
    trigger: sp.Expr
    """By kind: how many firings are due, the condition, or the rate."""
    actions: tuple[Action, ...]
    number: int

    @property
    def firings(self) -> sp.Symbol:
        return symbol(f"firings:{self.number}")

    @property
    def memory(self) -> sp.Symbol:
        """A random event's clock, or whether a condition held at the last look."""
        return symbol(f"memory:{self.number}")


class Fault(enum.IntEnum):
    """Why a path failed, if not by blowing up. Its row adds `len(Fault)` times the event's number."""

    NONE = 0
    NEGATIVE_RATE = 1
    ENDLESS = 2
    UNDEFINED = 3
    TOO_MANY_JUMPS = 4


def events_of(plant: Plant) -> list[Event]:
    """The plant's own, and then its switches of regime."""
    return [*plant.events, *(plant.regimes.switches() if plant.regimes else ())]


def event_form(event: Event, number: int) -> EventForm:
    match event.trigger:
        case Poisson(rate):
            return EventForm("random", rate, event.actions, number)
        case When(condition):
            return EventForm("conditional", condition, event.actions, number)
    return EventForm("timed", due_by_now(event.trigger), event.actions, number)


def due_by_now(trigger: At | Every) -> sp.Expr:
    """How many of these times have come."""
    if isinstance(trigger, At):
        return sp.Add(*(AtLeast(TIME + _AHEAD - time) for time in trigger.times))
    reached = TIME if trigger.last is None else Minimum(TIME, trigger.last)
    return Maximum(Floor((reached + _AHEAD - trigger.first) / trigger.period) + 1, 0)
