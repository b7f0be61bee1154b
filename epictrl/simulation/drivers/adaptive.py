"""Adaptive steps with located events, for one path without white noise at a time.

No run hangs. Steps shorter than a floor, and events closer than one, draw on a credit; while it is spent the floor is
enforced, and the run says so afterwards. When explicit steps stay short, implicit ones are tried, and kept while they
are much longer.
"""

import math

from epictrl.native.intrinsics import call, flush_subnormals, offset, outer_routine, routine
from epictrl.simulation.drivers import dormand_prince as stepper
from epictrl.simulation.drivers.dormand_prince import Work
from epictrl.simulation.drivers.events import first_change, first_emptying, follow_infected
from epictrl.simulation.drivers.shared import begin_step, copy, end_step, log_updates, next_group, record, stopped
from epictrl.simulation.layout import (
    BLOW_UP,
    CREDIT,
    END,
    EVENT_CREDIT,
    EVENT_FLOOR,
    EXPLICIT_STEP,
    FAILED_AT,
    FIRE,
    LAST_UPDATE,
    LIMITED,
    NEXT_STEP,
    RATES,
    RECORD_AT,
    ROUGH,
    START,
    STEP_CREDIT,
    STEP_FLOOR,
    TRIAL,
    UPDATE,
    WATCH,
    Job,
)

SHORT_LOOPS = True

_RESOLUTION = 2e-14
"""The shortest step, and the precision of an event's time, as a share of the run's length."""

_SHORT_STEP = 1e-5
_SHORT_STEPS_BEFORE_TRIAL, _TRIAL_STEPS = 500, 40
_COST_OF_LOCATING = 100
"""In credit, when it leads to no update: a level that is only rounding noise must not be chased for long."""


@routine
def _ready_at(job: Job, work: Work) -> float:
    floor = _RESOLUTION if work.rows[EVENT_CREDIT] > 0 else EVENT_FLOOR
    return work.rows[LAST_UPDATE] + max(job.dwell, floor * job.t_final)


@routine
def _fire(job: Job, work: Work, time: float) -> bool:
    """Fire the events that are due, and say whether there was one."""
    if not job.has_events:
        return False
    stepper.evaluate(job, work, FIRE, time, work.out)
    return bool(work.out[0] > 0)


@routine
def _heed_guard(job: Job, work: Work, path: int, time: float) -> None:
    """Update if the guard holds. The new input may meet an event's condition."""
    if job.triggered and time >= _ready_at(job, work):
        stepper.evaluate(job, work, WATCH, time, work.out)
        if work.out[0] > 0:
            earned = (time - work.rows[LAST_UPDATE]) / (EVENT_FLOOR * job.t_final)
            work.rows[EVENT_CREDIT] = min(work.rows[EVENT_CREDIT] + earned - 1.001, CREDIT)
            stepper.evaluate(job, work, UPDATE, time, work.out)
            log_updates(job, work.rows, time, path, 1)
            _fire(job, work, time)


@routine
def _weigh_methods(job: Job, work: Work) -> None:
    """`EXPLICIT_STEP` is 0 under the explicit method, and otherwise the step that it was left at."""
    rows = work.rows
    if rows[EXPLICIT_STEP]:
        rows[TRIAL] = rows[TRIAL] + 1 if rows[NEXT_STEP] < 3 * rows[EXPLICIT_STEP] else 0
        if rows[TRIAL] > _TRIAL_STEPS:
            rows[EXPLICIT_STEP] = rows[TRIAL] = 0
    elif rows[NEXT_STEP] < _SHORT_STEP * job.t_final:
        rows[TRIAL] += 1
        if rows[TRIAL] > _SHORT_STEPS_BEFORE_TRIAL and not job.implicit:
            job.control[1] = job.control[2] = 1
        elif rows[TRIAL] > _SHORT_STEPS_BEFORE_TRIAL:
            rows[EXPLICIT_STEP], rows[TRIAL] = rows[NEXT_STEP], 0


@routine
def _accepted_step(job: Job, work: Work, time: float, longest: float) -> float:
    """Take a step of at most `longest`, and return its length."""
    rows = work.rows
    copy(work.now, work.start, job.variables)
    for k in range(job.states if job.empty_row else 0):
        rows[job.empty_row + k] = job.compartment[k] * (work.now[k] == 0)
    stepper.evaluate(job, work, RATES, time, work.slopes)
    while True:
        shortest = (_RESOLUTION if rows[STEP_CREDIT] > 0 else STEP_FLOOR) * job.t_final
        wanted = min(max(rows[NEXT_STEP], shortest), job.max_step)
        step = longest if longest < 1.01 * wanted else wanted
        if rows[EXPLICIT_STEP] and rows[STEP_CREDIT] > 0:
            job.scratch[1], job.scratch[2] = time, step
            call(job.implicit, (job,))
        else:
            stepper.attempt(job, work, time, step)
        error = stepper.error_ratio(job, work)
        rows[STEP_CREDIT] = max(rows[STEP_CREDIT] - 1, -1)
        factor = min(max(0.9 * (error + 1e-10) ** -0.2, 0.1), 5.0)
        rows[NEXT_STEP] = step * factor if error > 1 or step >= wanted else max(wanted, step * factor)
        if error <= 1 or min(step, wanted) <= shortest:
            break
    _weigh_methods(job, work)
    rows[ROUGH] += error > 1 and rows[STEP_CREDIT] <= 0
    for k in range(job.states if job.empty_row and error > 1 else 0):
        if job.compartment[k] and work.start[k] == 0 and work.now[k] < 0:
            stepper.fall_back_on_euler(job, work, step)
    return step


@routine
def _is_finite(job: Job, work: Work) -> bool:
    size = 0.0
    for k in range(job.controlled):
        size += abs(work.now[k])
    return size < BLOW_UP


@routine
def _cross(job: Job, work: Work, path: int, time: float, end: float) -> bool:
    """Integrate from `time` to `end`. False if the path blew up or the run was stopped."""
    rows = work.rows
    while time < end:
        if rows[FAILED_AT] < math.inf:
            return False
        ready = _ready_at(job, work) if job.triggered else 0.0
        stop = min(ready, end) if time < ready else end
        step = _accepted_step(job, work, time, stop - time)
        if not _is_finite(job, work):
            rows[FAILED_AT] = time + step
            return False
        rows[LIMITED] += work.slopes[job.variables]
        stepper.complete_dense(job, work)
        share = whole = first_emptying(job, work)
        if job.levels > 1 - job.triggered and rows[STEP_CREDIT] > 0:
            share = first_change(job, work, time, step, share, _RESOLUTION * job.t_final)
        follow_infected(job, work, time, step, share)
        stepper.move_to(job, work, share)
        for k in range(job.states if job.empty_row else 0):
            if job.compartment[k]:
                work.now[k] = max(work.now[k], 0.0)
        arrived = share == 1 and step == stop - time
        earned = 2 * arrived + share * step / (STEP_FLOOR * job.t_final)
        rows[STEP_CREDIT] = min(rows[STEP_CREDIT] + earned, CREDIT)
        time = stop if arrived else time + share * step
        fired = time < end and _fire(job, work, time)
        if time < end:
            _heed_guard(job, work, path, time)
        if share < whole and rows[LAST_UPDATE] < time and not fired:
            rows[STEP_CREDIT] = max(rows[STEP_CREDIT] - _COST_OF_LOCATING, -1)
        if stopped(job):
            return False
    return True


@outer_routine
def _advance_path(job: Job, group: int, path: int, earlier: int) -> None:
    work, job.scratch[0] = stepper.work_for(job, path), path
    for row in range(job.steps):
        clock = offset(job.timetable, row * job.columns)
        copy(clock, work.clock, job.columns)
        begin_step(job, work.rows, clock, work.out, path, 1)
        if clock[START] < clock[END]:
            _heed_guard(job, work, path, clock[START])
        if clock[RECORD_AT] >= 0:
            record(job, work.rows, clock, work.out, group, path, earlier)
        if not _cross(job, work, path, clock[START], clock[END]):
            return
        end_step(job, work.rows, clock, 1)


@routine
def advance(job: Job) -> int:
    flush_subnormals()
    while True:
        group, first, end = next_group(job)
        if group >= job.groups or stopped(job):
            return 0
        for path in range(first, end):
            _advance_path(job, group, path, path - first)
