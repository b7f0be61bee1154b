"""Pulses: short spells between two switches in which the loop is far faster than at other times.

A step that suits the rest of the run may be stable in a pulse, but what the pulse does stays, and its error with it.
So a pulse is cut into short steps of its own, which cost next to nothing.
"""

import dataclasses

import numpy as np

from epictrl.simulation.engine import Engine
from epictrl.simulation.rates import fastest_at_times
from epictrl.simulation.setup import Setup
from epictrl.simulation.timetable import Pulse, Timetable

_FASTER_THAN_USUAL = 5
# The step times the rate: what is good enough as it is, and what a pulse is cut to with Heun's scheme and the others.
_RESOLVED, _SECOND_ORDER, _FIRST_ORDER = 0.11, 0.02, 0.001
_SPENT = 30
"""After this many of its time constants a pulse has done all that it can, whatever the error on the way."""
_MOST_EXAMINED = 2**18
"""Spells times the entries of a Jacobian."""
_MOST_CUTS = 2 * 10**6


def find_pulses(setup: Setup) -> list[Pulse]:
    """Judged by the rates at the plant's start and nominal parameters, so that no path depends on the others."""
    if setup.adaptive or setup.loop.is_pure_jump:
        return []
    edges = Timetable(setup).spells()
    widths, middles = np.diff(edges), (edges[:-1] + edges[1:]) / 2
    brief = np.flatnonzero(widths < min(setup.dt * _SPENT / _RESOLVED, widths.max()))
    if not len(brief):
        return []
    brief = brief[np.argsort(widths[brief], kind="stable")][: max(_MOST_EXAMINED // len(setup.loop.dynamic) ** 2, 4)]
    closed = dataclasses.replace(setup.closed, law=dataclasses.replace(setup.law, callback=None))
    nominal = Engine(dataclasses.replace(setup, paths=1, keep=1, uncertain=None, closed=closed))
    usual, *rates = fastest_at_times(nominal, middles[[widths.argmax(), *brief]])

    share = _SECOND_ORDER if setup.method == "heun" and not setup.plant.demographic_noise else _FIRST_ORDER
    pulses, cuts = [], 0
    for k, rate in zip(brief, rates, strict=True):
        coarse = rate * min(setup.dt, widths[k]) > _RESOLVED
        if coarse and rate > _FASTER_THAN_USUAL * usual and rate * widths[k] <= _SPENT and cuts < _MOST_CUTS:
            pulses.append(Pulse(edges[k], edges[k + 1], int(np.ceil(rate * widths[k] / share))))
            cuts += pulses[-1].steps
    return pulses
