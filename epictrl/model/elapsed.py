"""A plant whose own time did not begin at t = 0, but `elapsed` earlier.

Its text stays as it was typed. Its series and events are moved as it is read, so no tool need know.
"""

import dataclasses

import numpy as np
import sympy as sp

from epictrl.model.events import At, Event, Every, When
from epictrl.model.functions import Above, Floor, Maximum, Where
from epictrl.model.tabulated import Series, Table

_TIE = sp.Rational(1, 10**11)
"""A time that is this share above `elapsed` differs from it only by rounding."""
_NEVER = sp.Integer(10**12)
"""Stands for a time that has passed, where that depends on a parameter."""


def series_after(series: Series, elapsed: float) -> Series:
    table = series.table
    return Series(series.name, Table(np.asarray(table.times) - elapsed, table.values, table.linear))


def event_after(event: Event, elapsed: float) -> Event | None:
    """What is left of an event once all has fired that is due by then, at that very time too. None if nothing is."""
    if not elapsed:
        return event
    gone = sp.Rational(repr(elapsed))
    reached, trigger = gone * (1 + _TIE), event.trigger
    if isinstance(trigger, At):
        times = [Where(Above(time - reached), time - gone, _NEVER) for time in trigger.times]
        if not (coming := tuple(time for time in times if time != _NEVER)):
            return None
        trigger = At(coming)
    elif isinstance(trigger, Every):
        fired = Maximum(Floor((reached - trigger.first) / trigger.period) + 1, 0)
        first = trigger.first + fired * trigger.period - gone
        last = None if trigger.last is None else Maximum(trigger.last - gone, 0)
        if last == 0 or (last is not None and Above(first - last - gone * _TIE) == 1):
            return None
        trigger = Every(trigger.period, first, last)
    elif isinstance(trigger, When):
        trigger = When(trigger.condition, at_start=False)
    return dataclasses.replace(event, trigger=trigger)
