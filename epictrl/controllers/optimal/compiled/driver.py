"""The one entry into the sweep's native code."""

from epictrl.controllers.optimal.compiled.descent import descend
from epictrl.controllers.optimal.compiled.job import (
    ADJOINTS,
    DESCENT,
    EXCESS,
    MINIMISERS,
    PRICES,
    ROOM,
    SETTLE,
    SHIFT,
    Job,
)
from epictrl.controllers.optimal.compiled.passes import backward, forward, minimise
from epictrl.controllers.optimal.compiled.sharing import column, measure, reprice
from epictrl.controllers.optimal.compiled.tables import compare, summarise, take_thirds
from epictrl.native.intrinsics import offset, routine

SHORT_LOOPS = True
_MOST_PASSES, _SETTLED = 60, 1e-12


@routine
def run(job: Job) -> int:
    outcome = 0
    if job.task == DESCENT:
        outcome = descend(job, job.extra)
    elif job.task == SETTLE:
        settle(job)
    else:
        if job.has_extra:
            take_thirds(job, job.extra)
        forward(job)
        if job.task >= ADJOINTS:
            backward(job)
        if job.task == MINIMISERS:
            minimise(job)
        if job.task == PRICES:
            reprice(job)
        if job.has_extra:
            compare(job, job.extra)
    summarise(job, job.parts if job.task >= ADJOINTS else job.adjoints)
    return outcome


@routine
def settle(job: Job) -> None:
    """Shift each node's room by what the look ahead misses, until the supplies hold at the node's own state."""
    for _ in range(_MOST_PASSES):
        forward(job)
        settled = True
        for j in range(job.nodes):
            row = offset(job.table, j * job.width)
            shift, excess, room = column(job, row, SHIFT), column(job, row, EXCESS), column(job, row, ROOM)
            for s in range(job.q):
                job.point[s] = excess[s]
            measure(job, row, row)
            for s in range(job.q):
                missed = excess[s] - job.point[s]
                shift[s] += missed
                settled = settled and not abs(missed) > _SETTLED * abs(room[s])
        if settled:
            break
