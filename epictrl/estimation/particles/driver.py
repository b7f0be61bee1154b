"""Run whole filters, each on one thread, so that its particles stay in the cache.

Every random number is a function of the filter's seed. So a filter gives the same result on any thread, and can be
run again to read the ancestors of the particles that it ends with.
"""

import math
from typing import Any

from epictrl.estimation.particles.job import (
    ACTION_FIELDS,
    CLOCK_STREAM,
    COUNT,
    DISPERSION,
    END_ACTION,
    FACTOR,
    FIRST_ACTION,
    FIRST_READING,
    GAUGE,
    LAST_COUNTS,
    MISFIT,
    NOTHING,
    OFFSET_STREAM,
    PHASE,
    PLACE,
    READ,
    ROW,
    STOP_FIELDS,
    WEIGHS,
)
from epictrl.native.intrinsics import (
    as_integers,
    atomic_add,
    call,
    flush_subnormals,
    offset,
    reordering_routine,
    routine,
    traced,
)
from epictrl.native.series import exponential
from epictrl.native.values import Value
from epictrl.native.vectors import Emitter
from epictrl.simulation.drivers.fixed import NONE_DRAWN, draw_normals, jump_through, kernel_output, take_step
from epictrl.simulation.drivers.shared import Pointer, begin_step, copy, stopped
from epictrl.simulation.layout import LANES, WIDTH

Job = Any
"""The fields of `layout.Job` and of `Filtering`. Its scratch ends with one filter's particles."""


def _emit_weights(emitter: Emitter, misfits: Value, weights: Value, count: Value, least: Value) -> None:
    with emitter.loop(count, emitter.width) as (lane, _):
        excess = emitter.load(misfits, lane) - least
        # A NaN gets no weight either. It would spoil the indices of the resampling.
        excess = emitter.select((excess >= 0) & (excess < 690), excess, 690)
        emitter.store(weights, lane, exponential(emitter, -excess))


_to_weights = traced(_emit_weights, WIDTH)


@routine
def _misfits(job: Job) -> Pointer:
    """Since the last resampling. After the simulator's scratch come the weighing kernel's, these, the weights, two
    lists for the resampling, and the particles' blocks."""
    return offset(_weighing(job), (FIRST_READING + job.reading_count) * LANES)


@routine
def _weights(job: Job) -> Pointer:
    return offset(_misfits(job), job.particles)


@routine
def _weighing(job: Job) -> Pointer:
    return offset(kernel_output(job), 4 * LANES)


@routine
def _block(job: Job, first_particle: int) -> Pointer:
    return offset(_weights(job), 3 * job.particles + LANES + first_particle * job.rows)


@routine
def _start(job: Job, run: int) -> None:
    start = offset(job.blocks, run // LANES * job.rows * LANES + run % LANES)
    for first in range(0, job.particles, LANES):
        rows = _block(job, first)
        for row in range(job.rows):
            for lane in range(LANES):
                rows[row * LANES + lane] = start[row * LANES]


@routine
def _begin_generation(job: Job, rows: Pointer, seed: int, first: int, generation: int) -> None:
    """Its particles weigh alike. Copies of one would make the same jumps. So wind their clocks anew, which changes no
    law since the waits have no memory, and give them numbers that no particle has had."""
    misfits, normals = offset(_misfits(job), first), kernel_output(job)
    for lane in range(LANES):
        misfits[lane] = 0
    for k in range(job.clock_count):
        draw_normals((normals, LANES, LANES, seed, first, generation, CLOCK_STREAM + k, 0))
        clock = offset(rows, job.clocks[k] * LANES)
        for lane in range(LANES):
            wound = (normals[lane] ** 2 + normals[LANES + lane] ** 2) / 2
            clock[lane] = wound if clock[lane] > 0 else clock[lane]
    if job.number_row >= 0:
        for lane in range(LANES):
            rows[job.number_row * LANES + lane] = (seed + generation * job.particles + first + lane) & 0xFFFFFFFF


@routine
def _move_to(job: Job, rows: Pointer, seed: int, first: int, stop: int) -> None:
    """Up to the start of the stop's row, where its events have fired."""
    out, drawn = kernel_output(job), NONE_DRAWN
    if stop == 0:
        begin_step(job, rows, job.timetable, out, first, LANES)
        return
    for row in range(job.stops[(stop - 1) * STOP_FIELDS + ROW], job.stops[stop * STOP_FIELDS + ROW]):
        clock = offset(job.timetable, row * job.columns)
        if job.exact and not jump_through(job, rows, clock, first, LANES):
            return
        drawn = take_step(job, rows, clock, seed, first, LANES, drawn)
        begin_step(job, rows, offset(clock, job.columns), out, first, LANES)


@routine
def _act(job: Job, rows: Pointer, run: int, first: int, stop: int) -> None:
    """Weigh one block by the stop's counts, read its watched particles, and begin the next counts."""
    fields, scratch = offset(job.stops, stop * STOP_FIELDS), _weighing(job)
    clock = offset(job.timetable, fields[ROW] * job.columns)
    copy(offset(_misfits(job), first), offset(scratch, MISFIT * LANES), LANES)
    for number in range(fields[FIRST_ACTION], fields[END_ACTION]):
        action = offset(job.actions, number * ACTION_FIELDS)
        if action[PLACE] >= 0:
            scratch[COUNT], scratch[FACTOR] = job.counts[action[PLACE]], job.factors[action[PLACE]]
            scratch[DISPERSION] = job.dispersions[run * job.gauges + action[GAUGE]]
        if action[PHASE] != READ or job.watched_count:
            call(job.weigher, (action[PHASE], LANES, rows, job.constants, clock, scratch))
    copy(offset(scratch, MISFIT * LANES), offset(_misfits(job), first), LANES)

    watch = (run * job.stop_count + stop) * job.watched_count
    for k in range(watch, watch + job.watched_count):
        if first <= job.watched[k] < first + LANES:
            read = offset(scratch, FIRST_READING * LANES + job.watched[k] - first)
            for reading in range(job.reading_count):
                job.readings[k * job.reading_count + reading] = read[reading * LANES]


@routine
def _least(values: Pointer, count: int) -> float:
    # Four at a time, so that no comparison waits for the last.
    a = b = c = d = math.inf
    for k in range(0, count, 4):
        a, b, c, d = min(a, values[k]), min(b, values[k + 1]), min(c, values[k + 2]), min(d, values[k + 3])
    return min(min(a, b), min(c, d))


@reordering_routine
def _sums(values: Pointer, count: int) -> tuple[float, float]:
    total = squares = 0.0
    for k in range(count):
        total += values[k]
        squares += values[k] * values[k]
    return total, squares


@routine
def _uniform(job: Job, seed: int, generation: int) -> float:
    normals = _weighing(job)
    draw_normals((normals, 16, 16, seed, 0, generation, OFFSET_STREAM, 0))
    return math.exp(-(normals[0] ** 2 + normals[16] ** 2) / 2)


@routine
def _choose(job: Job, total: float, shift: float, dying: Pointer, copied: Pointer) -> int:
    """Systematic resampling. A particle with offspring stays in its place, and its further copies take the places of
    those with none. Lists both, and gives how many there are. It has no branch, since none could be predicted."""
    weights, scale = _weights(job), job.particles / total
    for k in range(job.particles + 1):
        copied[k] = 0
    reached, born, deaths, copies = shift, 0, 0, 0
    for particle in range(job.particles):
        reached += weights[particle] * scale
        offspring = min(int(reached), job.particles) - born
        born += offspring
        dying[deaths], copied[copies] = particle, particle
        deaths += offspring == 0
        copies += max(offspring - 1, 0)
    # Only the first copy of each is listed so far.
    for k in range(1, copies):
        copied[k] = max(copied[k], copied[k - 1])
    return min(deaths, copies)


@routine
def _resample(job: Job, run: int, stop: int, total: float, shift: float) -> None:
    dying = as_integers(offset(_weights(job), job.particles))
    copied = offset(dying, job.particles)
    count = _choose(job, total, shift, dying, copied)
    if job.keeps_ancestors:
        for k in range(count):
            job.ancestors[(run * job.stop_count + stop) * job.particles + dying[k]] = copied[k]
    for k in range(count):
        dying[k] += (dying[k] & -LANES) * (job.rows - 1)
        copied[k] += (copied[k] & -LANES) * (job.rows - 1)
    for number in range(job.inherited_count):
        row = offset(_block(job, 0), job.inherited[number] * LANES)
        for k in range(count):
            row[dying[k]] = row[copied[k]]


@routine
def _run_filter(job: Job, run: int) -> None:
    _start(job, run)
    # Random numbers go by generation, so that a stop at which nothing is weighed changes none of them.
    seed, generation, copied = job.seeds[run], 0, True
    misfit_so_far = 0.0  # of this generation
    for stop in range(job.stop_count):
        for first in range(0, job.particles, LANES):
            if stopped(job):
                return
            if copied:
                _begin_generation(job, _block(job, first), seed, first, generation)
            _move_to(job, _block(job, first), seed, first, stop)
            _act(job, _block(job, first), run, first, stop)
        weighs, copied = job.stops[stop * STOP_FIELDS + WEIGHS], False
        if weighs == NOTHING:
            continue
        place, least = run * job.stop_count + stop, _least(_misfits(job), job.particles)
        if not abs(least) < math.inf:
            job.misfits[place], job.effective[place] = math.inf, 0
            return
        _to_weights((_misfits(job), _weights(job), job.particles, least))
        total, squares = _sums(_weights(job), job.particles)
        misfit = least - math.log(total / job.particles)
        job.misfits[place], job.effective[place] = misfit - misfit_so_far, total * total / squares
        misfit_so_far = misfit
        if weighs == LAST_COUNTS or job.effective[place] < job.resamples_below:
            _resample(job, run, stop, total, _uniform(job, seed, generation))
            generation, copied, misfit_so_far = generation + 1, True, 0.0


@routine
def advance(job: Job) -> int:
    flush_subnormals()
    while True:
        run = atomic_add(job.control, 1)
        if run >= job.groups or stopped(job):
            return 0
        _run_filter(job, run)
