"""The one entry into the sweep's native code."""

from epictrl.controllers.optimal.compiled.descent import descend
from epictrl.controllers.optimal.compiled.job import ADJOINTS, DESCENT, MINIMISERS, Job
from epictrl.controllers.optimal.compiled.passes import backward, forward, minimise
from epictrl.controllers.optimal.compiled.tables import compare, summarise, take_thirds
from epictrl.native.intrinsics import routine

SHORT_LOOPS = True


@routine
def run(job: Job) -> int:
    outcome = 0
    if job.task == DESCENT:
        outcome = descend(job, job.extra)
    else:
        if job.has_extra:
            take_thirds(job, job.extra)
        forward(job)
        if job.task >= ADJOINTS:
            backward(job)
        if job.task >= MINIMISERS:
            minimise(job)
        if job.has_extra:
            compare(job, job.extra)
    summarise(job, job.parts if job.task >= ADJOINTS else job.adjoints)
    return outcome
