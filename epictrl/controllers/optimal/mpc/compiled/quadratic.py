"""The step of Newton's method: a convex quadratic program with kinks,

    minimise  g.d + d.H d / 2 + sum over rows of w_i max(c_i + a_i.d, 0),    with d within its bounds.

This is the dual method of Goldfarb and Idnani (1983), with each multiplier confined to [0, w_i]. A row is right if its
multiplier is 0 and it is negative, if its multiplier is w_i and it is positive, or if it is 0 and so *active*. The
multiplier of the most wrong row moves, while the active rows stay at 0, until that row is right. The program always has
a solution, so a limit that cannot be met needs no care of its own.

The bounds of variable k are the rows `job.rows + 2k` (upper) and `job.rows + 2k + 1` (lower), of infinite weight. With
H = L L', `basis` and `triangle` are the QR factors of the active rows' normals L^-1 a_i. An active row
is marked by a minus on its entry of `norms`.
"""

import math
from typing import Any

from epictrl.controllers.optimal.mpc.compiled.job import COUNT, SOLVED, Job
from epictrl.controllers.optimal.mpc.compiled.routines import routine
from epictrl.native.intrinsics import offset

SHORT_LOOPS = True

_WRONG = 1e-10
_DEPENDENT = 1e-20


@routine
def dot(first: Any, second: Any, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total


@routine
def factorise(matrix: Any, n: int) -> bool:
    """Cholesky's method, in place on the lower triangle. False if the matrix is not positive definite."""
    for i in range(n):
        row = offset(matrix, i * n)
        for j in range(i + 1):
            rest = row[j] - dot(row, offset(matrix, j * n), j)
            if j == i and not rest > 1e-13 * row[i]:
                return False
            row[j] = math.sqrt(rest) if j == i else rest / matrix[j * n + j]
    return True


@routine
def _forward(lower: Any, width: int, vector: Any, n: int) -> None:
    """vector = lower^-1 vector."""
    for i in range(n):
        vector[i] = (vector[i] - dot(offset(lower, i * width), vector, i)) / lower[i * width + i]


@routine
def _backward(lower: Any, width: int, vector: Any, n: int) -> None:
    """vector = lower'^-1 vector."""
    for i in range(n - 1, -1, -1):
        vector[i] /= lower[i * width + i]
        for j in range(i):
            vector[j] -= lower[i * width + j] * vector[i]


@routine
def residual(job: Job, row: int, n: int) -> float:
    """The row's value after the step."""
    if row < job.rows:
        return job.here[row] + dot(offset(job.slopes, row * n), job.direction, n)  # type: ignore[no-any-return]
    change = job.direction[(row - job.rows) // 2]
    return job.here[row] + (-change if (row - job.rows) % 2 else change)  # type: ignore[no-any-return]


@routine
def solve_step(job: Job) -> int:
    """Fill `direction` and `multipliers` for COUNT variables, from `here`, `slopes` and `factor`."""
    n = int(job.memo[COUNT])
    rows = job.rows + 2 * n
    for k in range(n):
        job.direction[k] = 0.0
    for row in range(rows):
        slopes = offset(job.slopes, min(row, job.rows - 1) * n)
        job.norms[row] = math.sqrt(dot(slopes, slopes, n)) + 1e-9 if row < job.rows else 1.0
        job.multipliers[row] = 1.0 if row == 0 or (row < job.first_peak and job.here[row] > 0) else 0.0
        for k in range(n if job.multipliers[row] else 0):
            job.direction[k] -= slopes[k]
    _forward(job.factor, n, job.direction, n)
    _backward(job.factor, n, job.direction, n)

    count = 0
    for _ in range(10 * rows):
        worst, error = 0, 0.0
        for row in range(1, rows):
            if job.norms[row] > 0:
                value = residual(job, row, n)
                can_move = job.multipliers[row] < job.weights[row] if value > 0 else job.multipliers[row] > 0
                if can_move and abs(value) > _WRONG and abs(value) > error * job.norms[row]:
                    worst, error = row, abs(value) / job.norms[row]
        job.memo[SOLVED] = not worst
        if not worst:
            break
        count = _mend(job, worst, count, n)
    return 0


@routine
def _mend(job: Job, row: int, count: int, n: int) -> int:
    """Move the row's multiplier until the row is right. Returns the new number of active rows."""
    sign = 1.0 if residual(job, row, n) > 0 else -1.0
    while True:
        effect = _orthogonalise(job, row, count, n)
        for k in range(count):
            job.shares[k] = job.triangle[count * n + k]
        _backward(job.triangle, n, job.shares, count)
        # The multiplier moves until the row is 0, or it reaches an end of its range, or that of an active row does.
        to_zero = max(sign * residual(job, row, n), 0.0) / effect if effect else math.inf
        to_end = job.weights[row] - job.multipliers[row] if sign > 0 else job.multipliers[row]
        length, blocking = min(to_zero, to_end), -1
        for k in range(count):
            other, rate = job.active[k], -sign * job.shares[k]
            room = job.weights[other] - job.multipliers[other] if rate > 0 else job.multipliers[other]
            if rate and room < length * abs(rate):
                length, blocking = max(room, 0.0) / abs(rate), k
        if not length < math.inf:
            return count

        job.multipliers[row] += sign * length
        for k in range(count):
            job.multipliers[job.active[k]] -= sign * length * job.shares[k]
        if effect:
            _backward(job.factor, n, job.normal, n)
            for k in range(n):
                job.direction[k] -= sign * length * job.normal[k]
        if blocking >= 0:
            other = job.active[blocking]
            job.multipliers[other] = job.weights[other] if sign * job.shares[blocking] < 0 else 0.0
            count = _release(job, blocking, count, n)
        elif to_zero < to_end:
            job.active[count], job.norms[row] = row, -job.norms[row]
            return count + 1
        else:
            job.multipliers[row] = job.weights[row] if sign > 0 else 0.0
            return count


@routine
def _release(job: Job, place: int, count: int, n: int) -> int:
    job.norms[job.active[place]] *= -1
    for k in range(place, count - 1):
        job.active[k] = job.active[k + 1]
        _orthogonalise(job, job.active[k], k, n)
    return count - 1


@routine
def _orthogonalise(job: Job, row: int, count: int, n: int) -> float:
    """Extend the QR factors of `count` active rows by this one.

    `normal` gets the part of its normal that is orthogonal to theirs. Returns its square, or 0 if there is none.
    """
    normal, along = job.normal, offset(job.triangle, count * n)
    for k in range(n):
        normal[k], along[k] = job.slopes[row * n + k] if row < job.rows else 0.0, 0.0
    if row >= job.rows:
        normal[(row - job.rows) // 2] = -1.0 if (row - job.rows) % 2 else 1.0
    _forward(job.factor, n, normal, n)
    whole = square = dot(normal, normal, n)
    for _ in range(2):  # after much cancellation, Gram and Schmidt's method needs a second pass
        for k in range(count):
            share = dot(offset(job.basis, k * n), normal, n)
            along[k] += share
            for i in range(n):
                normal[i] -= share * job.basis[k * n + i]
        square = dot(normal, normal, n)
        if square > 0.01 * whole:
            break
    if count == n or not square > _DEPENDENT * whole:
        return 0.0
    along[count] = math.sqrt(square)
    for i in range(n):
        job.basis[count * n + i] = normal[i] / along[count]
    return square
