"""Alarms: events that do nothing, and fire when a capacity is passed.

On a plant with events, the integral of the excess is not enough. An event can undo an excess in the instant that it
arises, or just after a fixed step has reached it. And an adaptive step that an event cuts short has integrated over
states that the path never takes. So an alarm stands before each event. Events are looked at until none is due, so the
alarms see the state after the last one too; and the adaptive method locates them.
"""

from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.model import Plant
from epictrl.model.events import Event, When
from epictrl.model.functions import AtLeast
from epictrl.simulation.engine import Engine


class Alarmed(Plant):
    """A plant whose alarms fire unless each of some excesses is known to be at most 0."""

    def __init__(self, plant: Plant, excesses: Sequence[sp.Expr]) -> None:
        vars(self).update(vars(plant))
        within = sp.Mul(*(AtLeast(-each) for each in excesses))
        alarm = Event(When(1 - within), (), "the watch on the capacity")
        self._events = tuple(each for event in plant.events for each in (alarm, event)) or (alarm,)

    @property
    def events(self) -> tuple[Event, ...]:
        return self._events


def rang(engine: Engine) -> NDArray[np.bool_]:
    """The paths on which an alarm has fired."""
    firings = [engine[event.firings] for event in engine.setup.loop.events if not event.actions]
    return sum(firings, np.zeros(engine.paths)) > 0
