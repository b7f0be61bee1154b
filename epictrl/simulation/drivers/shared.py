"""What both drivers do about a step: keep the past, update the law, fire events, and record."""

from typing import Any

from epictrl.native.intrinsics import atomic_add, atomic_read, call, offset, reordering_routine, routine
from epictrl.simulation.layout import (
    CLOSE_SLOT,
    FIRE,
    FIRST_LINE,
    FIRST_SOURCE,
    IDLE,
    LAST_UPDATE,
    LAW_JUMPS,
    LINE_COLUMNS,
    LINE_FIELDS,
    LIVE,
    LOAD_SLOT,
    LOOK,
    NOTE_END,
    NOTE_START,
    POINTS,
    RECORD,
    RECORD_AT,
    RING_ROW,
    SEEN_ROW,
    SLOTS,
    SOURCES,
    START,
    STORE_SLOT,
    TICK,
    Job,
)

Pointer = Any


@routine
def next_group(job: Job) -> tuple[int, int, int]:
    """A group that no thread has taken, its first block and its end. Groups do not depend on the threads, so neither
    do the sums over paths."""
    group = atomic_add(job.control, 1)
    blocks = (job.paths + job.lanes - 1) // job.lanes
    return group, group * blocks // job.groups, (group + 1) * blocks // job.groups


@routine
def stopped(job: Job) -> bool:
    return atomic_read(offset(job.control, 1)) != 0


@routine
def copy(source: Pointer, target: Pointer, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@routine
def _store(job: Job, rows: Pointer, clock: Pointer, lanes: int, number: int, column: int, noting: int) -> None:
    """Put a line's sources in the slot that this column names, if any, after the phase that computes them."""
    slot, line = int(clock[FIRST_LINE + number * LINE_COLUMNS + column]), offset(job.lines, number * LINE_FIELDS)
    if slot < 0:
        return
    if noting != IDLE:
        call(job.kernel, (noting, lanes, rows, job.constants, clock, job.scratch))
    for k in range(line[SOURCES]):
        source, target = job.lines[line[FIRST_SOURCE] + k], line[RING_ROW] + slot * line[SOURCES] + k
        copy(offset(rows, source * job.lanes), offset(rows, target * job.lanes), lanes)


@routine
def _load(job: Job, rows: Pointer, clock: Pointer, number: int) -> None:
    first, line = int(clock[FIRST_LINE + number * LINE_COLUMNS + LOAD_SLOT]), offset(job.lines, number * LINE_FIELDS)
    size = line[SOURCES] * job.lanes
    for point in range(line[POINTS] if first >= 0 else 0):
        slot = offset(rows, line[RING_ROW] * job.lanes + (first + point) % line[SLOTS] * size)
        copy(slot, offset(rows, line[SEEN_ROW] * job.lanes + point * size), size)


@routine
def log_update(job: Job, path: int, time: float) -> None:
    if job.event_counts[path] < job.capacity:
        job.events[path * job.capacity + job.event_counts[path]] = time
    job.event_counts[path] += 1


@routine
def log_updates(job: Job, rows: Pointer, time: float, first_path: int, lanes: int) -> None:
    for lane in range(min(lanes, job.keep - first_path)):
        if rows[LAST_UPDATE * job.lanes + lane] == time:
            log_update(job, first_path + lane, time)


@reordering_routine
def _merge_moments(values: Pointer, count: int, earlier: int, means: Pointer, deviations: Pointer) -> None:
    """Chan's update of a mean and a sum of squared deviations, which keeps a small variance about a large mean."""
    # About the first value, which is near enough the mean for one pass to do.
    first, total, squares = values[0], 0.0, 0.0
    for k in range(count):
        total += values[k] - first
        squares += (values[k] - first) * (values[k] - first)
    mean, squares = first + total / count, max(squares - total * total / count, 0.0)
    shift, weight = mean - means[0], count / (earlier + count)
    means[0] += shift * weight
    deviations[0] += squares + shift * shift * earlier * weight


@routine
def record(job: Job, rows: Pointer, clock: Pointer, out: Pointer, group: int, first_path: int, earlier: int) -> None:
    """`earlier` paths of this group have been recorded already."""
    index, lanes = int(clock[RECORD_AT]), min(job.lanes, job.paths - first_path)
    call(job.kernel, (RECORD, lanes, rows, job.constants, clock, out))
    size = job.records * job.outputs
    for output in range(job.outputs):
        values, means = (
            offset(out, output * job.lanes),
            offset(job.moments, group * size + index * job.outputs + output),
        )
        _merge_moments(values, lanes, earlier, means, offset(means, job.groups * size))
        for lane in range(min(lanes, job.keep - first_path)):
            job.kept[(output * job.keep + first_path + lane) * job.records + index] = values[lane]


@routine
def begin_step(job: Job, rows: Pointer, clock: Pointer, out: Pointer, first_path: int, lanes: int) -> None:
    """A clock's update comes before the events, so that it can size them. A trigger looks at what they have done."""
    for line in range(job.line_count):
        if line < job.reported:
            _store(job, rows, clock, lanes, line, STORE_SLOT, IDLE)
        _load(job, rows, clock, line)
    if job.law_jumps:
        call(job.kernel, (LAW_JUMPS, lanes, rows, job.constants, clock, out))
    if not clock[LIVE]:
        return
    events_first = job.triggered and clock[TICK] == LOOK
    if job.has_events and events_first:
        call(job.kernel, (FIRE, lanes, rows, job.constants, clock, out))
    if clock[TICK] != IDLE:
        call(job.kernel, (int(clock[TICK]), lanes, rows, job.constants, clock, out))
        if job.capacity and first_path < job.keep:
            log_updates(job, rows, clock[START], first_path, lanes)
    if job.has_events and not events_first:
        call(job.kernel, (FIRE, lanes, rows, job.constants, clock, out))
    for line in range(job.reported, job.line_count):
        _store(job, rows, clock, lanes, line, STORE_SLOT, NOTE_START)


@routine
def end_step(job: Job, rows: Pointer, clock: Pointer, lanes: int) -> None:
    for line in range(job.reported, job.line_count):
        _store(job, rows, clock, lanes, line, CLOSE_SLOT, NOTE_END)
