"""The native loops: a function on each row of a table, and all paths through a stage, forwards and in reverse.

A step is the midpoint rule for the drift, with Itô's increment taken at its start, and no compartment goes negative.
"""

import math
from typing import Any

from epictrl.native.intrinsics import call, offset, routine

SHORT_LOOPS = True


@routine
def each_row(job: Any) -> int:
    for row in range(job.rows):
        call(job.address, (offset(job.points, row * job.width), job.params, offset(job.results, row * job.outputs)))
    return 0


@routine
def through_stage(job: Any) -> int:
    for step in range(job.steps):
        for path in range(job.paths):
            if job.in_reverse:
                _step_back(job, job.steps - 1 - step, path)
            else:
                _step(job, step, path)
    return 0


@routine
def _step(job: Any, step: int, path: int) -> None:
    size, width, length, point, out = job.size, job.width, job.lengths[step], job.point, job.out
    start = offset(job.record, (step * job.paths + path) * (width + 2 * size))
    middle, end, y = offset(start, width), offset(start, width + size), offset(job.y, path * size)
    for k in range(size):
        start[k] = y[k]
    for k in range(job.inputs):
        start[size + k] = job.u[path * job.inputs + k]

    call(job.rates, (start, job.params, out))
    for k in range(size):
        shock = out[size + 2 + k]
        middle[k] = max(y[k] + (length * out[k] + shock) / 2, job.floor[k])
        y[k] += shock
    _load(job, start, middle)
    call(job.rates, (point, job.params, out))
    for k in range(size):
        end[k] = y[k] = max(y[k] + length * out[k], job.floor[k])
    for k in range(2):
        job.sums[2 * path + k] += length * out[size + k]


@routine
def _step_back(job: Any, step: int, path: int) -> None:
    """Here `y` and `u` hold the slopes by them. The weights of the rates follow the point."""
    size, width, length, point, out = job.size, job.width, job.lengths[step], job.point, job.out
    start = offset(job.record, (step * job.paths + path) * (width + 2 * size))
    middle, end, by_y = offset(start, width), offset(start, width + size), offset(job.y, path * size)
    weights = offset(point, width)

    _load(job, start, middle)
    weights[size], weights[size + 1] = length, length * job.price
    for k in range(size):
        by_y[k] = by_y[k] if end[k] > job.floor[k] else 0.0
        weights[k], weights[size + 2 + k] = length * by_y[k], 0.0
    _pull_back(job, path)

    _load(job, start, start)
    weights[size], weights[size + 1] = 0.0, 0.0
    for k in range(size):
        by_middle = out[k] if middle[k] > job.floor[k] else 0.0
        weights[k], weights[size + 2 + k] = length * by_middle / 2, by_y[k] + by_middle / 2
        by_y[k] += by_middle
    _pull_back(job, path)
    for k in range(size):
        by_y[k] += out[k]


@routine
def _load(job: Any, row: Any, y: Any) -> None:
    """The point is this row, with this y."""
    for k in range(job.width):
        job.point[k] = y[k] if k < job.size else row[k]


@routine
def _pull_back(job: Any, path: int) -> None:
    """An undefined slope, as of a root at 0, counts as 0."""
    call(job.rates, (job.point, job.params, job.out))
    for k in range(job.size + job.inputs):
        job.out[k] = job.out[k] if math.isfinite(job.out[k]) else 0.0
    for k in range(job.inputs):
        job.u[path * job.inputs + k] += job.out[job.size + k]
