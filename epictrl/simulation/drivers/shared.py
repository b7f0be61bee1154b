"""What both drivers do at the start of a step: pass on delayed states, update the law, and record."""

from typing import Any

from epictrl.native.intrinsics import atomic_add, atomic_read, call, offset, reordering_routine, routine
from epictrl.simulation.layout import IDLE, LAST_UPDATE, LOAD_SLOT, RECORD, RECORD_AT, START, STORE_SLOT, TICK, Job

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
def pass_on_history(job: Job, rows: Pointer, clock: Pointer, lanes: int) -> None:
    ring, size = offset(rows, job.ring_row * job.lanes), job.delayed * job.lanes
    if clock[STORE_SLOT] >= 0:
        slot = offset(ring, int(clock[STORE_SLOT]) * size)
        for k in range(job.delayed):
            copy(offset(rows, job.delayed_rows[k] * job.lanes), offset(slot, k * job.lanes), lanes)
    if clock[LOAD_SLOT] >= 0:
        for point in range(job.points):
            slot = offset(ring, (int(clock[LOAD_SLOT]) + point) % job.ring_slots * size)
            copy(slot, offset(rows, job.seen_row * job.lanes + point * size), size)


@routine
def log_updates(job: Job, rows: Pointer, time: float, first_path: int, lanes: int) -> None:
    for lane in range(min(lanes, job.keep - first_path)):
        if rows[LAST_UPDATE * job.lanes + lane] == time:
            path = first_path + lane
            if job.event_counts[path] < job.capacity:
                job.events[path * job.capacity + job.event_counts[path]] = time
            job.event_counts[path] += 1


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
def attend_to_law(job: Job, rows: Pointer, clock: Pointer, out: Pointer, first_path: int, lanes: int) -> None:
    if job.delayed:
        pass_on_history(job, rows, clock, lanes)
    if clock[TICK] != IDLE:
        call(job.kernel, (int(clock[TICK]), lanes, rows, job.constants, clock, out))
        if job.capacity and first_path < job.keep:
            log_updates(job, rows, clock[START], first_path, lanes)
