"""The one entry into the sweep's native code."""

from epictrl.controllers.optimal.descent import descend
from epictrl.controllers.optimal.job import ADJOINTS, DESCENT, MINIMISERS, Call, Job
from epictrl.controllers.optimal.passes import backward, forward, minimise
from epictrl.simulation.native.intrinsics import offset, routine


@routine
def run(call: Call) -> int:
    at, numbers = call.layout, call.numbers
    job = Job(
        at[0],
        at[1],
        at[2],
        at[3],
        at[4],
        at[5],
        at[6],
        at[7],
        at[8],
        at[9],
        offset(at, 10),
        numbers,
        offset(numbers, at[13]),
        offset(numbers, at[14]),
        offset(numbers, at[15]),
        offset(numbers, at[16]),
        call.nodes,
        call.table,
        call.table if call.task == DESCENT else call.extra,
        call.stride,
    )
    if call.task == DESCENT:
        return descend(job, call.extra)
    forward(job)
    if call.task >= ADJOINTS:
        backward(job)
    if call.task >= MINIMISERS:
        minimise(job)
    return 0
