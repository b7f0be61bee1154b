"""Filling a finer table from a coarser one, and summing a table up. On a small grid NumPy's calls would cost more than
the passes do."""

from typing import Any

from epictrl.controllers.optimal.compiled.job import Job
from epictrl.native.intrinsics import offset, routine


@routine
def take_thirds(job: Job, coarse: Any) -> None:
    """The times, inputs, firings and first state of the grid that splits each cell of the table `coarse` in three."""
    for j in range(job.nodes):
        row, left = offset(job.table, j * job.width), offset(coarse, j // 3 * job.width)
        right, share = offset(left, job.width if j % 3 else 0), j % 3 / 3
        row[0] = left[0] + share * (right[0] - left[0])
        for i in range(job.inputs, job.adjoints):
            row[i] = left[i] + share * (right[i] - left[i])
        for i in range(job.firing, job.width):
            row[i] = 0.0 if j % 3 else left[i]
    for i in range(1, job.inputs):
        job.table[i] = coarse[i]


@routine
def _larger(size: float, value: float) -> float:
    """max(size, |value|), which stays undefined once either is."""
    return abs(value) if abs(value) > size or value != value else size


@routine
def summarise(job: Job, columns: int) -> None:
    """Fill the row after the last node: the sum of the cost's |parts|, the largest magnitude in each of the other first
    `columns`, and the sums of the parts."""
    out = offset(job.table, job.nodes * job.width)
    for i in range(job.slopes):
        out[i] = 0.0
    for j in range(job.nodes):
        row = offset(job.table, j * job.width)
        out[0] += abs(row[job.parts])
        for i in range(1, columns):
            out[i] = _larger(out[i], row[i])
        for i in range(job.parts, job.slopes):
            out[i] += row[i]


@routine
def compare(job: Job, coarse: Any) -> None:
    """Fill the row after that: the integral of the fall in H, by the three-eighths rule, then the largest difference
    from `coarse` in each state, input and adjoint."""
    out, width = offset(job.table, (job.nodes + 1) * job.width), job.width
    for i in range(job.parts):
        out[i] = 0.0
    for j in range(0, job.nodes, 3):
        row, other = offset(job.table, j * width), offset(coarse, j // 3 * width)
        for i in range(1, job.parts):
            out[i] = _larger(out[i], row[i] - other[i])
        if j + 1 < job.nodes:
            fall = offset(row, job.best + job.m)
            out[0] += (fall[0] + 3 * (fall[width] + fall[2 * width]) + fall[3 * width]) / 8 * (row[3 * width] - row[0])
