"""One step of RODAS (Hairer and Wanner, IV.7), a linearly implicit method of order 4, for very stiff rates."""

import numpy as np

from epictrl.native.intrinsics import offset, routine
from epictrl.simulation.drivers.dormand_prince import Work, evaluate, work_for
from epictrl.simulation.drivers.shared import Pointer, copy
from epictrl.simulation.layout import RATES, Job

SHORT_LOOPS = True

_GAMMA = 0.25
_TIMES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_TIME_SLOPES = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_LAST_STAGE = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0],
        [*_LAST_STAGE, 0],
        [*_LAST_STAGE, 1],
    ]
)
_COUPLINGS = np.array(
    [
        [0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160, 0],
        [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
    ]
)
_DENSE = np.array(
    [
        [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662],
        [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872],
    ]
)
_NUDGE = 1e-5


@routine
def _factorise(matrix: Pointer, size: int, pivots: Pointer) -> None:
    """LU in place, with partial pivoting. The matrix is stored by columns."""
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(matrix[k * size + i]) > abs(matrix[k * size + best]):
                best = i
        pivots[k] = best
        for j in range(k, size):
            column = offset(matrix, j * size)
            column[k], column[best] = column[best], column[k]
            for i in range(k + 1, size):
                column[i] = column[i] / column[k] if j == k else column[i] - column[k] * matrix[k * size + i]


@routine
def _solve(matrix: Pointer, size: int, pivots: Pointer, x: Pointer) -> None:
    for k in range(size):
        x[k], x[int(pivots[k])] = x[int(pivots[k])], x[k]
        for i in range(k + 1, size):
            x[i] -= x[k] * matrix[k * size + i]
    for back in range(size):
        k = size - 1 - back
        x[k] /= matrix[k * size + k]
        for i in range(k):
            x[i] -= x[k] * matrix[k * size + i]


@routine
def _linearise(job: Job, work: Work, time: float, step: float) -> None:
    """I/(gamma h) - Jacobian into `work.matrix`, and after it the rates' slope in time, by central differences."""
    size, above, below = job.variables, offset(work.slopes, job.variables + 1), work.dense
    copy(work.start, work.now, size)
    for j in range(size + 1):
        value = work.start[j] if j < size else 0.0
        nudge = _NUDGE * (abs(value) + 1e-30 if j < size else step)
        for side in range(2):
            shift = nudge if side else -nudge * (j == size or value != 0)
            if j < size:
                work.now[j] = value + shift
            evaluate(job, work, RATES, time + shift * (j == size), above if side else below)
        if j < size:
            work.now[j] = value
        width = nudge * (1 + (j == size or value != 0))
        for i in range(size):
            work.matrix[j * size + i] = (i == j) / (_GAMMA * step) - (above[i] - below[i]) / width


@routine
def attempt(job: Job) -> int:
    """As `dormand_prince.attempt`. It is a driver of its own, so the path, time and step come in the scratch."""
    work, time, step = work_for(job, int(job.scratch[0])), job.scratch[1], job.scratch[2]
    size, stride = job.variables, job.variables + 1
    minus_time_slope, pivots = offset(work.matrix, size * size), offset(work.matrix, size * stride)
    stages = offset(work.slopes, stride)
    _linearise(job, work, time, step)
    _factorise(work.matrix, size, pivots)
    for stage in range(6):
        own = offset(stages, stage * stride)
        copy(work.start, work.now, size)
        for earlier in range(stage):
            for k in range(size):
                work.now[k] += _STAGES[stage, earlier] * stages[earlier * stride + k]
        evaluate(job, work, RATES, time + _TIMES[stage] * step, own)
        for k in range(size):
            own[k] -= step * _TIME_SLOPES[stage] * minus_time_slope[k]
            for earlier in range(stage):
                own[k] += _COUPLINGS[stage, earlier] / step * stages[earlier * stride + k]
        _solve(work.matrix, size, pivots, own)
    for k in range(size):
        work.error[k] = stages[5 * stride + k]
        work.now[k] += work.error[k]
        curve = offset(work.dense, 5 * k)
        curve[2] = curve[3] = curve[4] = 0.0
        for stage in range(5):
            curve[2] += _DENSE[0, stage] * stages[stage * stride + k]
            curve[3] += _DENSE[1, stage] * stages[stage * stride + k]
    return 0
