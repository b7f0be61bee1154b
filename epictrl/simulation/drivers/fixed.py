"""Fixed steps, for a block of paths at once.

The Brownian increment over base step n is a function of (seed, path, n, noise). Where a sample, a switch or an output
time cuts the step, a Brownian bridge shares that increment out, so all laws on one base step see one Brownian path.
"""

import math

from epictrl.native.intrinsics import call, flush_subnormals, offset, routine, traced
from epictrl.simulation.drivers.shared import (
    Pointer,
    begin_step,
    copy,
    end_step,
    log_update,
    next_group,
    record,
    stopped,
)
from epictrl.simulation.layout import (
    BASE_STEP,
    BROWNIAN_STREAM,
    END,
    FAILED_AT,
    JUMP,
    LANES,
    PART,
    RECORD_AT,
    REMAINING,
    START,
    STEP,
    Job,
)
from epictrl.simulation.normals import WIDTH, emit_normals

draw_normals = traced(emit_normals, WIDTH)


Drawn = tuple[int, int, int]
"""Which normals the scratch holds: the quad of the whole steps, and the quad and part of the bridge's."""
NONE_DRAWN = (-1, -1, -1)


@routine
def _draw(job: Job, out: Pointer, seed: int, first_path: int, lanes: int, quad: int, part: int) -> None:
    """The normals of base steps 4 quad to 4 quad + 3, by step, noise and lane."""
    for noise in range(job.noises):
        place = offset(out, noise * LANES)
        draw_normals((place, job.noises * LANES, lanes, seed, first_path, quad, BROWNIAN_STREAM + noise, part))


@routine
def _bridge(remainder: Pointer, normals: Pointer, increment: Pointer, size: int, step: float, left: float) -> None:
    """Take the increment of the next `step` out of `remainder`, the increment over the time `left`."""
    pull, spread = step / left, math.sqrt(max(step * (left - step) / left, 0.0))
    for k in range(size):
        increment[k] = pull * remainder[k] + spread * normals[k]
        remainder[k] -= increment[k]


@routine
def kernel_output(job: Job) -> Pointer:
    """The scratch holds four steps' normals, as many for bridges, and one increment. The rest is the kernel's."""
    return offset(job.scratch, 9 * job.noises * LANES)


@routine
def jump_through(job: Job, rows: Pointer, clock: Pointer, first_path: int, lanes: int) -> bool:
    """Make all the jumps of one step. False if the run was stopped, as it is by a failure on any path."""
    out = kernel_output(job)
    while not stopped(job):
        call(job.kernel, (JUMP, lanes, rows, job.constants, clock, out))
        for lane in range(min(lanes, job.keep - first_path) if job.triggered else 0):
            if out[LANES + lane] >= 0:
                log_update(job, first_path + lane, out[LANES + lane])
        unfinished = failed = False
        for lane in range(lanes):
            sound = rows[FAILED_AT * LANES + lane] == math.inf
            unfinished |= sound and out[lane] > 0
            failed |= not sound
        if failed and not job.survives_failures:
            job.control[1] = 1
        elif not unfinished:
            return True
    return False


@routine
def take_step(job: Job, rows: Pointer, clock: Pointer, seed: int, first_path: int, lanes: int, drawn: Drawn) -> Drawn:
    """The continuous part of one row of the timetable."""
    size = job.noises * LANES
    remainder = offset(rows, (job.rows - job.noises) * LANES)
    normals, extra, increment = job.scratch, offset(job.scratch, 4 * size), offset(job.scratch, 8 * size)
    drawn_quad, extra_quad, extra_part = drawn
    step, left = clock[END] - clock[START], clock[REMAINING]
    quad, part = int(clock[BASE_STEP]) >> 2, int(clock[PART])
    place = (int(clock[BASE_STEP]) & 3) * size
    if part == 0 and quad != drawn_quad:
        _draw(job, normals, seed, first_path, lanes, quad, 0)
        drawn_quad = quad
    noise = offset(normals, place)
    if step < left:
        if part == 0:
            for k in range(size):
                remainder[k] = noise[k] * math.sqrt(left)
        if quad != extra_quad or part != extra_part:
            _draw(job, extra, seed, first_path, lanes, quad, part + 1)
            extra_quad, extra_part = quad, part
        _bridge(remainder, offset(extra, place), increment, size, step, left)
        noise = increment
    elif part:
        copy(remainder, increment, size)
        noise = increment
    call(job.kernel, (STEP, lanes, rows, job.constants, clock, noise))
    end_step(job, rows, clock, lanes)
    return drawn_quad, extra_quad, extra_part


@routine
def _advance_block(job: Job, group: int, block: int, earlier: int) -> None:
    first_path, out, drawn = block * LANES, kernel_output(job), NONE_DRAWN
    lanes = min(LANES, job.paths - first_path)
    rows = offset(job.blocks, block * job.rows * LANES)
    for row in range(job.steps):
        clock = offset(job.timetable, row * job.columns)
        begin_step(job, rows, clock, out, first_path, lanes)
        if clock[RECORD_AT] >= 0:
            record(job, rows, clock, out, group, first_path, earlier)
        if clock[END] == clock[START]:
            continue
        if job.exact and not jump_through(job, rows, clock, first_path, lanes):
            return
        drawn = take_step(job, rows, clock, job.seed, first_path, lanes, drawn)


@routine
def advance(job: Job) -> int:
    flush_subnormals()
    while True:
        group, first, end = next_group(job)
        if group >= job.groups:
            return 0
        for block in range(first, end):
            if stopped(job):
                return 0
            _advance_block(job, group, block, (block - first) * LANES)
