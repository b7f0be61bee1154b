"""The one entry into the sweep's native code."""

from typing import Any

import numba
from numba.extending import intrinsic

from epictrl.controllers.optimal.descent import descend
from epictrl.controllers.optimal.job import ADJOINTS, DESCENT, MINIMISERS, Call, Job
from epictrl.controllers.optimal.passes import backward, forward, minimise
from epictrl.controllers.optimal.survey import compare, summarise, take_thirds
from epictrl.simulation.native.intrinsics import offset, routine


def _define_doubles_at(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return numba.types.CPointer(numba.float64)(numba.int64), emit


_doubles_at: Any = intrinsic(_define_doubles_at)


@routine
def run(call: Call) -> int:
    request, at, numbers = call.request, call.layout, call.numbers
    task, extra = request[0], _doubles_at(request[5])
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
        request[1],
        _doubles_at(request[3]),
        _doubles_at(request[4]),
        request[2],
    )
    outcome = 0
    if task == DESCENT:
        outcome = descend(job, extra)
    else:
        if request[5]:
            take_thirds(job, extra)
        forward(job)
        if task >= ADJOINTS:
            backward(job)
        if task >= MINIMISERS:
            minimise(job)
        if request[5]:
            compare(job, extra)
    summarise(job, job.parts if task >= ADJOINTS else job.adjoints)
    return outcome
