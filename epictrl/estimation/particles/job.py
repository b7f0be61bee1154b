"""What Python, the filter's driver and its weighing kernel share. This module does not import numba."""

from collections import namedtuple
from typing import Any, NamedTuple

from epictrl.simulation import layout
from epictrl.simulation.layout import Doubles, Integers

READ, FIRST_PHASE = range(2)
"""The weighing kernel's phases. From `FIRST_PHASE`, each gauge has two: to weigh a count, and to begin the next."""

# The rows of its scratch. The first begins with the numbers of the count at hand.
NUMBERS, MISFIT, FIRST_READING = range(3)
COUNT, FACTOR, DISPERSION = range(3)

# A stop is a row of the timetable, and its stretch of the actions. An action is a phase, and the count that it weighs.
ROW, FIRST_ACTION, END_ACTION, WEIGHS = range(4)
STOP_FIELDS = 4
NOTHING, SOME_COUNTS, LAST_COUNTS = range(3)
"""What a stop weighs."""
PHASE, PLACE, GAUGE = range(3)
ACTION_FIELDS = 3

CLOCK_STREAM, OFFSET_STREAM = 6 << 24, 7 << 24
"""After the simulator's streams."""


class Filtering(NamedTuple):
    """A batch of filters. The simulator's `blocks` hold the start of each, as one path."""

    weigher: int
    particles: int
    # They are resampled when fewer than so many are effective, and after the last counts.
    resamples_below: float
    stops: Integers
    stop_count: int
    actions: Integers
    counts: Doubles
    factors: Doubles
    gauges: int
    # The rows that a particle inherits from its ancestor; those that are clocks; and the row of its number, or -1.
    inherited: Integers
    inherited_count: int
    clocks: Integers
    clock_count: int
    number_row: int
    # By filter, and then by gauge.
    seeds: Integers
    dispersions: Doubles
    # By filter and stop: minus the logarithm of its factor of the likelihood, and the effective number of particles.
    misfits: Doubles
    effective: Doubles
    # By filter, stop and place: the particles to read, and the ancestors of those places. Either may be left out.
    watched: Integers
    watched_count: int
    readings: Doubles
    reading_count: int
    ancestors: Integers
    keeps_ancestors: int


_Both: Any = namedtuple("_Both", layout.Job._fields + Filtering._fields)  # type: ignore[misc]


def joined(simulating: layout.Job, filtering: Filtering) -> Any:
    """One job with the fields of both, which the simulator's routines take as their own."""
    return _Both._make((*simulating, *filtering))
