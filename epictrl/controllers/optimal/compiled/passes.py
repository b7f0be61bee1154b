"""The forward and the backward pass, compiled once for all problems.

Inputs are linear between the nodes of a grid. The forward pass is the classical Runge-Kutta scheme. The backward pass
is its exact adjoint, which for this scheme is the same scheme applied to lambda' = -H_x along the stored stages. So the
adjoints have order four, and the slopes that they give are the exact gradient of the computed cost: a line search can
trust them on however coarse a grid.

A cell may start with a jump x+ = J(x-, u), at the charges l. With K = l_0 + nu . l + lambda+ . J, the adjoint jumps to
lambda- = K_x, and the inputs of the cell's first node gain the slope K_u.

Within a descent both passes also keep the supplies, as `sharing` describes.
"""

import math
from typing import Any

from epictrl.controllers.optimal.compiled.job import DESCENT, END, JUMP, JUMP_SLOPES, RATES, SLOPES, WHEN, Job
from epictrl.controllers.optimal.compiled.sharing import highest, look_ahead, measure, price, priced_slopes, share_out
from epictrl.native.intrinsics import call, offset, routine

_SCAN, _HALVINGS = 16, 26


@routine
def _tableau(stage: int) -> tuple[float, float]:
    """A stage's place in its cell, and its weight."""
    return (0.0, 1 / 6) if stage == 0 else (0.5, 1 / 3) if stage < 3 else (1.0, 1 / 6)


@routine
def forward(job: Job) -> None:
    """The states, stages and parts, and the final adjoints, from the times, the inputs and the first state."""
    n, point, out, shares = job.n, job.point, job.out, job.q > 0 and job.task >= DESCENT
    if shares:
        share_out(job, job.table, job.table)
    for j in range(job.nodes - 1):
        row, following = offset(job.table, j * job.width), offset(job.table, (j + 1) * job.width)
        start, step = offset(job.anchors, j * job.stride * job.width), following[0] - row[0]
        for k in range(1 + job.k):
            row[job.parts + k] = 0.0
        if _fires(job, row):
            start = _jump(job, row, start)
        for i in range(1, 1 + n):
            point[i] = following[i] = start[i]
        for stage in range(4):
            place, weight = _tableau(stage)
            point[0] = row[0] + place * step
            for i in range(job.inputs, job.adjoints):
                point[i] = (1 - place) * row[i] + place * following[i]
            call(job.code[RATES], (point, job.params, out))
            reach = step * _tableau(stage + 1)[0]
            for i in range(n):
                row[job.stages + stage * n + i] = point[1 + i]
                point[1 + i] = start[1 + i] + reach * out[i]
                following[1 + i] += step * weight * out[i]
            for k in range(1 + job.k):
                row[job.parts + k] += step * weight * out[n + k]
            if shares and stage == 0:
                _share_next(job, row, following)
    last = offset(job.table, (job.nodes - 1) * job.width)
    call(job.code[END], (last, job.params, out))
    for k in range(1 + job.k):
        last[job.parts + k] = out[0] if k == 0 else 0.0
    for i in range(n):
        last[job.adjoints + i] = out[1 + i]


@routine
def _share_next(job: Job, row: Any, following: Any) -> None:
    """Choose the next node's inputs, while `job.point` holds the second stage."""
    for i in range(job.n):
        row[job.stages + job.n + i] = job.point[1 + i]
    look_ahead(job, row, following)
    share_out(job, following, job.point)
    for i in range(job.n):
        job.point[1 + i] = row[job.stages + job.n + i]


@routine
def backward(job: Job) -> None:
    """The adjoints and the slopes, from the stages and the final adjoints that `forward` left."""
    n, m, point, out, shares = job.n, job.m, job.point, job.out, job.q > 0 and job.task >= DESCENT
    for i in range(2 * m):
        job.table[(job.nodes - 1) * job.width + job.slopes + i] = 0.0
    for j in range(job.nodes - 2, -1, -1):
        row, following = offset(job.table, j * job.width), offset(job.table, (j + 1) * job.width)
        end, step = offset(job.anchors, (j + 1) * job.stride * job.width + job.adjoints), following[0] - row[0]
        for i in range(n):
            point[job.adjoints + i] = row[job.adjoints + i] = end[i]
        for i in range(2 * m):
            row[job.slopes + i] = 0.0
        for stage in range(3, -1, -1):
            place, weight = _tableau(stage)
            if shares and stage == 0:
                # The next node's slopes are complete. Its supplies hang on this stage, through the Euler step.
                price(job, following)
                pull = priced_slopes(job, row, following)
                for i in range(n):
                    row[job.adjoints + i] += pull[i]
                    point[job.adjoints + i] += pull[i] / weight
            point[0] = row[0] + place * step
            for i in range(n):
                point[1 + i] = row[job.stages + stage * n + i]
            for i in range(job.inputs, job.adjoints):
                point[i] = (1 - place) * row[i] + place * following[i]
            call(job.code[SLOPES], (point, job.params, out))
            reach = step * _tableau(4 - stage)[0]
            for i in range(n):
                point[job.adjoints + i] = end[i] + reach * out[i]
                row[job.adjoints + i] += step * weight * out[i]
            for i in range(2 * m):
                row[job.slopes + i] += (1 - place) * step * weight * out[n + i]
                following[job.slopes + i] += place * step * weight * out[n + i]
        if _fires(job, row):
            _jump_back(job, row, offset(job.anchors, j * job.stride * job.width))
    if shares:
        price(job, job.table)


@routine
def _fires(job: Job, row: Any) -> bool:
    return bool(job.firing < job.width and row[job.firing + JUMP] != 0)


@routine
def _call_at_firing(job: Job, row: Any, before: Any, function: int) -> None:
    job.point[0] = row[job.firing + WHEN]
    for i in range(1, job.parts):
        job.point[i] = before[i] if i < job.inputs else row[i]
    call(int(row[job.firing + function]), (job.point, job.params, job.out))


@routine
def _jump(job: Job, row: Any, before: Any) -> Any:
    """Charge the cell, and make the state after the jump its first stage. Returns a row that starts with that state."""
    _call_at_firing(job, row, before, JUMP)
    for i in range(job.n):
        row[job.stages + i] = job.out[i]
    for k in range(1 + job.k):
        row[job.parts + k] = job.out[job.n + k]
    return offset(row, job.stages - 1)


@routine
def _jump_back(job: Job, row: Any, before: Any) -> None:
    _call_at_firing(job, row, before, JUMP_SLOPES)
    for i in range(job.n):
        row[job.adjoints + i] = job.out[i]
    for i in range(2 * job.m):
        row[job.slopes + i] += job.out[job.n + i]


@routine
def minimise(job: Job) -> None:
    """At each node, how far H falls when each input alone moves to its best value, summed over the inputs.

    Up to degree two the minimum is a closed form. Where H has no minimum, the best value is infinite.
    """
    n, m, out = job.n, job.m, job.out
    for j in range(job.nodes):
        row = offset(job.table, j * job.width)
        for i in range(job.parts):
            job.point[i] = row[i]
        if job.q:
            measure(job, row, row)
        call(job.code[SLOPES], (job.point, job.params, out))
        row[job.best + m] = 0.0
        for i in range(m):
            now, low, high = row[job.inputs + i], job.box[i], highest(job, row, i)
            if job.box[2 * m + i] <= 2:
                move, fall = parabola_minimum(out[n + i], out[n + m + i], low - now, high - now)
                row[job.best + i] = now + move
            else:
                row[job.best + i], fall = _search(job, job.inputs + i, low, high)
            row[job.best + m] += fall


@routine
def parabola_minimum(slope: float, curvature: float, low: float, high: float) -> tuple[float, float]:
    """The d in [low, high], which holds 0, that minimises slope d + curvature d^2 / 2, and how far that is below 0."""
    if curvature > 0:
        move = min(max(-slope / curvature, low), high)
        return move, -move * (slope + 0.5 * curvature * move)
    if curvature == 0:
        move = low if slope > 0 else high if slope < 0 else 0.0
        return move, -move * slope
    down, up = -low * (slope + 0.5 * curvature * low), -high * (slope + 0.5 * curvature * high)
    return (low, down) if down > up else (high, up)


@routine
def _search(job: Job, slot: int, low: float, high: float) -> tuple[float, float]:
    """Scan one input's range, evenly or if it is open in growing strides, and sharpen the best point by halving."""
    point, value_at = job.point, job.n + 2 * job.m
    start, now, out = point[slot], job.out[value_at], offset(job.out, value_at + 1)
    best, least, bounded = start, now, high - low < math.inf
    unit = max(abs(start), 1.0) / 8
    reach = (high - low) / _SCAN if bounded else unit
    for trial in range(_SCAN + 1 + 2 * _HALVINGS):
        side = 1.0 if trial % 2 else -1.0
        if trial > _SCAN:
            reach *= 0.5 if trial % 2 else 1.0
            value = best + side * reach
        else:
            value = low + trial * reach if bounded else start + side * unit * 8.0 ** float(trial // 2)
        point[slot] = min(max(value, low), high)
        call(job.code[SLOPES], (point, job.params, out))
        if out[value_at] < least:
            best, least = point[slot], out[value_at]
            if trial <= _SCAN and not bounded:
                reach = 8 * abs(best - start)
    point[slot] = start
    if not bounded and low < best < high and abs(best - start) > unit * 8.0 ** (_SCAN // 2 - 1):
        return math.copysign(math.inf, best - start), math.inf
    return best, now - least
