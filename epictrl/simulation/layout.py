"""The memory that Python, the drivers and the generated kernels share.

Paths are stored in blocks. A block is a matrix with a row for each per-path value and a column for each path (lane).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

LANES = 128
WIDTH = 8
"""Lanes in one SIMD value: two AVX2 registers, so that one's latency hides behind the other."""

# The first rows of a block. The loop's own rows follow, beginning with its continuous variables.
PEAK, PEAK_TIME, LAST_ABOVE, LIMITED, FAILED_AT, UPDATES, MIN_GAP, LAST_UPDATE, RAPID = range(9)
NEXT_STEP, STEP_CREDIT, EVENT_CREDIT, ROUGH, EXPLICIT_STEP, TRIAL = range(9, 15)
FIRST_ROW = 15

# What a kernel can be asked to do.
IDLE, UPDATE, LOOK, RECORD, STEP, RATES, WATCH, FIRE, JUMP, NOTE_START, NOTE_END, LAW_JUMPS = range(12)

# The columns of a timetable, which has a row for each step. Each line of past values adds four, and then each table
# a value and a slope. A row that is not `LIVE` only brings what the law sees up to date.
START, END, MIDDLE, NOISE_SCALE, TICK, LIVE, RECORD_AT, BASE_STEP, PART, REMAINING = range(10)
FIRST_LINE = 10
ORIGIN, LOAD_SLOT, STORE_SLOT, CLOSE_SLOT = range(4)
LINE_COLUMNS = 4

# How a driver is told of a line. The rows of its sources stand further on in the same array, from `FIRST_SOURCE`.
SOURCES, FIRST_SOURCE, RING_ROW, SLOTS, SEEN_ROW, POINTS = range(6)
LINE_FIELDS = 6

# Streams of random numbers: the high bits of a counter word whose low bits number the noise, the event or the flow.
BROWNIAN_STREAM, PARAMETER_STREAM, OBSERVATION_STREAM, EVENT_STREAM, FLOW_STREAM, ROUNDING_STREAM = (
    kind << 24 for kind in range(6)
)
OUTSET_STREAM = PARAMETER_STREAM + (1 << 24) - 1
"""Picks each path's draw of an outset."""

BLOW_UP = 1e150
"""A state this large has blown up. Its square still fits in a double."""

# A path may run up this much debt in steps, updates or events that are closer than their floors.
CREDIT = 20_000.0
STEP_FLOOR, EVENT_FLOOR = 1e-7, 2e-6
"""As shares of the run's length."""

Doubles = NDArray[np.float64]
Integers = NDArray[np.int64]
_NO_DOUBLES, _NO_INTEGERS = np.empty(0), np.empty(0, np.int64)


class Job(NamedTuple):
    """One call of a driver: take all paths through some rows of the timetable."""

    kernel: int
    blocks: Doubles
    rows: int
    lanes: int
    paths: int
    constants: Doubles
    columns: int
    scratch: Doubles
    # Threads take groups of blocks from `control[0]`, and stop when `control[1]` is set. `control[2]` asks for the
    # implicit method.
    control: Integers
    # The lines of past values, of which the first `reported` are the observation's.
    lines: Integers
    line_count: int
    reported: int
    has_events: int
    law_jumps: int
    triggered: int
    # For fixed steps.
    noises: int
    seed: int
    exact: int
    # For adaptive steps.
    states: int
    controlled: int
    variables: int
    empty_row: int
    infected: Doubles
    compartment: Doubles
    levels: int
    t_final: float
    max_step: float
    dwell: float
    extinct_below: float
    extinct_share: float
    implicit: int = 0
    """The address of the implicit method, which is compiled only when a run asks for it."""
    survives_failures: int = 0
    """Whether the other paths go on when one fails."""
    # The rest is filled in for each stretch of the timetable.
    timetable: Doubles = _NO_DOUBLES
    steps: int = 0
    groups: int = 0
    # The means, and then the sums of squared deviations, by group, record and output; and the kept paths' outputs.
    moments: Doubles = _NO_DOUBLES
    records: int = 0
    outputs: int = 0
    kept: Doubles = _NO_DOUBLES
    keep: int = 0
    # The kept paths' trigger times, `capacity` apart. A count above the capacity means that some were dropped.
    events: Doubles = _NO_DOUBLES
    event_counts: Integers = _NO_INTEGERS
    capacity: int = 0


class Draw(NamedTuple):
    """One call for normals outside a run: four for each path."""

    out: Doubles
    paths: int
    seed: int
    quad: int
    stream: int
