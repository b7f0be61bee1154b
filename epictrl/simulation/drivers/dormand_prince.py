"""One step of Dormand and Prince's pair of orders 5 and 4, with its dense output (Hairer, Nørsett and Wanner, II.5-6).

The kernel reads a path's variables from its rows, so each stage is written there and the step's start is kept apart.
"""

import math
from typing import NamedTuple

import numpy as np

from epictrl.native.intrinsics import call, offset, routine
from epictrl.simulation.drivers.shared import Pointer
from epictrl.simulation.layout import FIRST_ROW, RATES, START, Job

TOLERANCE = 1e-10

_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_DENSE = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)


class Work(NamedTuple):
    """One path's memory."""

    rows: Pointer
    now: Pointer
    """The variables, within `rows`."""
    clock: Pointer
    start: Pointer
    slopes: Pointer
    """Seven stages, each the variables' rates and then whether a flow is limited."""
    dense: Pointer
    """Five coefficients for each variable, and for the total infected."""
    error: Pointer
    matrix: Pointer
    """For implicit steps: a square matrix, and two more columns."""
    out: Pointer


@routine
def work_for(job: Job, path: int) -> Work:
    rows, size = offset(job.blocks, path * job.rows), job.variables + 1
    clock = offset(job.scratch, 3)
    start = offset(clock, job.columns)
    slopes, dense, error = offset(start, size), offset(start, 8 * size), offset(start, 13 * size)
    matrix, out = offset(start, 14 * size), offset(start, (14 + size) * size)
    return Work(rows, offset(rows, FIRST_ROW), clock, start, slopes, dense, error, matrix, out)


@routine
def evaluate(job: Job, work: Work, phase: int, time: float, out: Pointer) -> None:
    work.clock[START] = time
    call(job.kernel, (phase, 1, work.rows, job.constants, work.clock, out))


@routine
def attempt(job: Job, work: Work, time: float, step: float) -> None:
    """Step from `work.start`, whose slopes are known, into `work.now`. Also gives each variable's error and the last
    three coefficients of its dense output."""
    size = job.variables + 1
    for stage in range(1, 7):
        for k in range(job.variables):
            total = 0.0
            for earlier in range(stage):
                total += _STAGES[stage, earlier] * work.slopes[earlier * size + k]
            work.now[k] = work.start[k] + step * total
        evaluate(job, work, RATES, time + _TIMES[stage] * step, offset(work.slopes, stage * size))
    for k in range(job.variables):
        curve, change = offset(work.dense, 5 * k), work.now[k] - work.start[k]
        curve[2] = step * work.slopes[k] - change
        curve[3] = change - step * work.slopes[6 * size + k] - curve[2]
        error = bulge = 0.0
        for stage in range(7):
            error += _ERROR[stage] * work.slopes[stage * size + k]
            bulge += _DENSE[stage] * work.slopes[stage * size + k]
        work.error[k], curve[4] = step * error, step * bulge


@routine
def error_ratio(job: Job, work: Work) -> float:
    """The error as a multiple of the tolerance, which is relative: one case among sixty million is followed as
    closely as the rest."""
    largest = worst = 0.0
    for k in range(job.controlled):
        largest = max(largest, abs(work.now[k]))
    for k in range(job.variables):
        error = abs(work.error[k])
        compartment = job.compartment[k] > 0
        if compartment and work.start[k] == 0:
            error = max(error, -work.now[k])
        # Only a positive compartment is free of cancellation; all else may be rounding noise about zero.
        noise = 1e-290 if compartment and work.start[k] > 0 else 1e-16 * largest + 1e-290
        ratio = error / (TOLERANCE * max(abs(work.start[k]), abs(work.now[k])) + noise)
        if not math.isnan(ratio):
            worst = max(worst, ratio)
        elif k < job.controlled:
            return math.inf
    return worst


@routine
def fall_back_on_euler(job: Job, work: Work, step: float) -> None:
    """Across a jump in the rates the stages can take an empty compartment below zero; its first slope never does."""
    for k in range(job.variables):
        work.now[k] = work.start[k] + step * work.slopes[k]
        work.dense[5 * k + 2] = work.dense[5 * k + 3] = work.dense[5 * k + 4] = 0.0


@routine
def complete_dense(job: Job, work: Work) -> None:
    for k in range(job.variables):
        work.dense[5 * k], work.dense[5 * k + 1] = work.start[k], work.now[k] - work.start[k]
    for order in range(5):
        total = 0.0
        for k in range(job.states):
            total += job.infected[k] * work.dense[5 * k + order]
        work.dense[5 * job.variables + order] = total


@routine
def value_at(curve: Pointer, share: float) -> float:
    """A variable after this share of the step."""
    rest = 1 - share
    return curve[0] + share * (curve[1] + rest * (curve[2] + share * (curve[3] + rest * curve[4])))


@routine
def slope_at(curve: Pointer, share: float) -> float:
    rest = 1 - share
    inner = curve[2] + 2 * share * rest * curve[4]
    return curve[1] + (rest - share) * inner + share * (2 * rest - share) * curve[3]


@routine
def move_to(job: Job, work: Work, share: float) -> None:
    for k in range(job.variables):
        work.now[k] = value_at(offset(work.dense, 5 * k), share)
