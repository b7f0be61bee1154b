"""Proposing plans, and what they are worth."""

import math
from typing import Any

from epictrl.controllers.optimal.mpc.compiled.job import COUNT, LANES, Job
from epictrl.controllers.optimal.mpc.compiled.routines import routine
from epictrl.native.intrinsics import call, outer_routine

_LEAST_RATIO = 1e-4
"""Far below its limit an amount is lost in the rounding of the difference, so this is added to it."""


@routine
def copy(source: Any, target: Any, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@routine
def propose(job: Job, plan: Any, lane: int) -> None:
    for i in range(job.size):
        job.candidates[i * LANES + lane] = plan[i]


@outer_routine
def predict(job: Job, count: int) -> None:
    """Fill `values` for the first `count` candidates."""
    job.memo[COUNT] = count
    call(job.predict, (job,))


@routine
def straightened(job: Job, row: int, value: float) -> float:
    """An outbreak grows exponentially, so the logarithm of a limit on it is nearly linear in the inputs."""
    return math.log(max(value + _LEAST_RATIO + 1, _LEAST_RATIO) / (_LEAST_RATIO + 1)) if job.is_ratio[row] else value


@routine
def slope_of_straightened(job: Job, row: int, value: float) -> float:
    return 1 / max(value + _LEAST_RATIO + 1, _LEAST_RATIO) if job.is_ratio[row] else 1.0


@routine
def weigh(job: Job, count: int, weights: Any) -> None:
    """Fill `merits` from `values`. The peak counts as it is, whatever its bound. An undefined plan gets no number."""
    for lane in range(count):
        job.merits[lane] = -math.inf if job.first_peak < job.first_limit else 0.0
    for row in range(job.first_peak, job.first_limit):
        for lane in range(count):
            job.merits[lane] = max(job.merits[lane], job.values[row * LANES + lane])
    for lane in range(count):
        job.merits[lane] += job.values[lane]
    for row in range(1, job.rows):
        weight = 0.0 if job.first_peak <= row < job.first_limit else weights[row]
        for lane in range(count):
            value = job.values[row * LANES + lane]
            if not value <= 0:
                job.merits[lane] += weight * straightened(job, row, value)


@routine
def merit_of(job: Job, plan: Any) -> float:
    propose(job, plan, 0)
    predict(job, 1)
    weigh(job, 1, job.weights)
    return job.merits[0]  # type: ignore[no-any-return]
