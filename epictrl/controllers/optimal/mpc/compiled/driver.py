"""The one entry into the solver. Each thread takes the next path, and nothing of one path is left for the next."""

import math
from typing import Any

from epictrl.controllers.optimal.mpc.compiled.job import (
    BELIEF,
    CAUTION,
    COUNT,
    FAILED,
    INFEASIBLE,
    LANES,
    MARGIN,
    SOLVED,
    SUBSTEPS,
    UNIT,
    VALID_MOVES,
    Job,
)
from epictrl.controllers.optimal.mpc.compiled.levels import round_to_levels, tries_all
from epictrl.controllers.optimal.mpc.compiled.plans import copy, merit_of, propose, straightened
from epictrl.controllers.optimal.mpc.compiled.routines import routine
from epictrl.native.intrinsics import atomic_add, atomic_read, call, flush_subnormals, offset, outer_routine

SHORT_LOOPS = True

_MOST_SUBSTEPS = 512
_ROUGHEST = 1e-2
_TIE = 1e-8


@routine
def advance(job: Job) -> int:
    flush_subnormals()
    while not atomic_read(offset(job.control, 1)):
        path = atomic_add(job.control, 1)
        if path >= job.paths:
            break
        _solve(job, offset(job.records, path * job.record_width))
    return 0


@outer_routine
def _solve(job: Job, record: Any) -> None:
    remaining = offset(record, BELIEF + 2 * job.known + job.inputs)
    last_plan = offset(remaining, job.budgets)
    _begin(job, record, remaining)
    solved = False
    for attempt in range(3):
        # From the last plan; failing that, from half control, and from none.
        for i in range(job.size):
            start = last_plan[i] if attempt == 0 else job.half[i] if attempt == 1 else 0.0
            job.plan[i] = min(max(start, job.lower[i]), job.upper[i])
        _set_substeps(job, 1.0)
        _refine(job)
        _find_unit(job)
        while True:
            substeps = job.memo[SUBSTEPS]
            converged = _optimise(job)
            accurate = _refine(job)
            if job.memo[SUBSTEPS] == substeps:
                break
        solved = converged and accurate
        if solved or (accurate and attempt == 0):  # what a failed search made of the last plan is better than that
            copy(job.plan, last_plan, job.size)
        if solved or atomic_read(offset(job.control, 1)):
            break
    if job.discrete_count and not solved:  # even then, only levels are commanded
        copy(last_plan, job.plan, job.size)
        round_to_levels(job)
        copy(job.plan, last_plan, job.size)
    _report(job, record, last_plan, remaining)
    record[FAILED] = not solved


@routine
def _set_substeps(job: Job, substeps: float) -> None:
    job.memo[SUBSTEPS], job.memo[VALID_MOVES] = substeps, 0


@routine
def _begin(job: Job, record: Any, remaining: Any) -> None:
    """Fill the first block. A budget's total starts at minus what remains of it."""
    last_move, totals = offset(record, BELIEF + 2 * job.known), job.known + 2 * job.inputs
    for lane in range(LANES):
        for i in range(job.known):
            centre, spread = record[BELIEF + i], record[BELIEF + job.known + i]
            job.blocks[i * LANES + lane] = centre + spread * job.pattern[i * LANES + lane]
        for i in range(job.inputs):
            job.blocks[(job.known + job.inputs + i) * LANES + lane] = last_move[i]
        for k in range(1 + job.budgets):
            job.blocks[(totals + k) * LANES + lane] = -remaining[k - 1] if k else 0.0
        propose(job, job.half, lane)
    job.memo[UNIT], job.memo[CAUTION] = 1.0, record[MARGIN]


@routine
def _find_unit(job: Job) -> None:
    """The size of the cost: that of the plan, and that of half control, since doing nothing may be free."""
    job.memo[UNIT], unit = 1.0, 0.0
    for plan in (job.half, job.plan):
        merit_of(job, plan)
        size = abs(job.values[0] - plan[job.size - 1])
        for row in range(1, job.first_limit):
            value = job.values[row * LANES]
            if row < job.first_peak:
                size += max(value, 0.0)
            else:
                size += abs(value + plan[job.size - 1]) / (job.first_limit - job.first_peak)
        unit += size if size < math.inf else 0.0
    job.memo[UNIT] = unit if unit > 1e-200 else 1.0


@routine
def _refine(job: Job) -> bool:
    """Halve the Runge-Kutta steps until halving them again hardly changes the plan's rows. False if it always does.

    A jump in the state converges too slowly to wait for, so the demand eases as the steps get shorter.
    """
    tolerance = 1e-3 if job.width == 1 else 1e-5
    while True:
        substeps, error = job.memo[SUBSTEPS], 0.0
        merit_of(job, job.plan)
        for row in range(job.rows):
            job.here[row] = job.values[row * LANES]
        _set_substeps(job, 2 * substeps)
        merit_of(job, job.plan)
        for row in range(job.rows):
            change = abs(job.values[row * LANES] - job.here[row]) / (1 + abs(job.here[row]))
            error = max(error, change) if change < math.inf else math.inf
        accurate = error <= min(tolerance * substeps * substeps, _ROUGHEST)
        if accurate or substeps >= _MOST_SUBSTEPS:
            _set_substeps(job, substeps)
            return accurate  # type: ignore[no-any-return]


@routine
def _optimise(job: Job) -> bool:
    """Search from the plan so far and, where that may end in a poor local optimum, from a second start too."""
    least, solved = math.inf, False
    for start in range(2):
        converged = _search(job, start > 0)
        merit = _merit_within_tolerance(job)
        if merit < math.inf and (converged > solved or (converged == solved and merit < least - _TIE)):
            least, solved = merit, converged
            copy(job.plan, job.kept, job.size)
        if not _may_be_local(job):
            break
    if least < math.inf:
        copy(job.kept, job.plan, job.size)
    return solved


@routine
def _may_be_local(job: Job) -> bool:
    """With levels, unless all plans were tried. Else if an input is at its strongest: bursts fit in many places."""
    if job.discrete_count:
        return job.smooth_count > 0 or not tries_all(job)
    for k in range(job.free_count if job.restarts else 0):
        entry = job.free[k]
        at_bound = job.plan[entry] <= job.lower[entry] or job.plan[entry] >= job.upper[entry]
        if at_bound and entry < job.moves * job.inputs and abs(job.plan[entry]) > abs(job.half[entry]):
            return True
    return False


@routine
def _search(job: Job, afresh: bool) -> bool:
    """A fresh search starts from half control, as if no input had levels. Levels and other inputs then take turns."""
    converged = True
    if afresh:
        copy(job.half, job.plan, job.size)
    if afresh or not job.discrete_count:
        converged = _improve(job, job.free, job.free_count)
    for _ in range(0 if not job.discrete_count else 2 if job.smooth_count else 1):
        round_to_levels(job)
        call(job.choose_levels, (job,))
        converged = job.smooth_count == 0 or _improve(job, job.smooth, job.smooth_count)
    return converged


@routine
def _tolerated_breach(job: Job) -> float:
    return 1e-3 if job.width == 1 else 1e-6


@routine
def _merit_within_tolerance(job: Job) -> float:
    """At a limit's weight, the last digits of its row would decide between two plans."""
    merit = merit_of(job, job.plan)
    for row in range(job.first_limit, job.rows):
        breach = straightened(job, row, max(job.values[row * LANES], 0.0))
        merit -= job.weights[row] * min(breach, _tolerated_breach(job))
    return merit  # type: ignore[no-any-return]


@routine
def _improve(job: Job, entries: Any, count: int) -> bool:
    for k in range(count):
        job.entries[k] = entries[k]
    job.memo[COUNT] = count
    call(job.improve, (job,))
    return bool(job.memo[SOLVED])


@routine
def _report(job: Job, record: Any, plan: Any, remaining: Any) -> None:
    """Whether the plan is expected to break a limit, margins aside, and what its first move leaves of each budget."""
    job.memo[CAUTION], job.memo[VALID_MOVES] = 0.0, 0
    merit_of(job, plan)
    record[INFEASIBLE] = 0.0
    for row in range(job.first_limit, job.rows):
        if job.values[row * LANES] > _tolerated_breach(job):
            record[INFEASIBLE] = 1.0
    lanes = LANES // job.width
    for k in range(job.budgets):
        totals, left = offset(job.blocks, job.block_size + (job.known + 2 * job.inputs + 1 + k) * LANES), 0.0
        for lane in range(lanes):
            left -= totals[lane] / lanes
        remaining[k] = left if abs(left) < math.inf else remaining[k]
