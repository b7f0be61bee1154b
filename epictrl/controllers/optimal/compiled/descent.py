"""The sweep's update on one grid: the textbook's step, accelerated and safeguarded.

The textbook moves the inputs half-way to the minimiser of H, a step of -H_u / (2 H_uu). That ignores how the states
answer, so it oscillates where control is cheap, and it does not exist where H is linear. Here 1 / H_uu is only the
first guess of a limited-memory BFGS matrix on the inputs that are off their bounds, and a projected line search admits
no step that raises the merit

    J + sum over budgets of (nu_k^2 - mu_k^2) / (2 rho_k),    nu_k = max(0, mu_k + rho_k (integral of g_k - cap_k)).

This is the augmented Lagrangian. Its gradient is H_u with the multipliers nu, so budgets need no further pass.
Every test compares like with like, which makes the iterates independent of the units of states, cost and time.

Two things help on singular arcs, where H_uu = 0 and the cost feels an input only through its integral. The inverse
metric can gain the term -reach^2 d^2/dt^2, which undoes that integral. And the merit gains, on each cell of length h,
damping * h^3 (rise of u)^2 / 2. This is of the order of the scheme's own error, which could otherwise reward an input
that chatters from node to node.
"""

import math
from typing import Any, NamedTuple

from epictrl.controllers.optimal.compiled.job import (
    CAP,
    CONVERGED,
    EXHAUSTED,
    GAIN,
    HISTORY,
    LEAST_SCALE,
    MEMORY,
    METRIC,
    MULTIPLIER,
    PAIRS,
    PENALTY,
    PUSH,
    REACH,
    RUNAWAY,
    STALLED,
    START,
    STOP,
    SWEEPS,
    TARGET,
    UNDEFINED,
    USED,
    WISH,
    Job,
)
from epictrl.controllers.optimal.compiled.passes import backward, forward, parabola_minimum
from epictrl.controllers.optimal.compiled.sharing import column, highest, supply_of
from epictrl.native.intrinsics import offset, reordering_routine, routine

_SUFFICIENT_DECREASE = 1e-4
_ROUNDING = 4e-15
_RUNAWAY_INPUT = 1e30
_TRIES_WITH_MEMORY, _TRIES = 12, 60
# Where H is curved the gap is the square of the error in the input, so it is driven further.
_CURVED_WEIGHT = 3000.0


class _Work(NamedTuple):
    """Vectors with an entry for each input at each node. `steps` and `changes` (of the slope) hold MEMORY of them."""

    size: int
    m: int
    u: Any
    slope: Any
    metric: Any
    free: Any
    direction: Any
    coupling: Any
    scratch: Any
    steps: Any
    changes: Any
    products: Any
    shares: Any


@routine
def descend(job: Job, space: Any) -> int:
    """Improve the table's inputs until the gap is the target times the size of the cost, and return the outcome.

    The history gets a row (cost, relative gap, nodes) for each sweep. On return `job.point` holds the multipliers nu.
    """
    target, least_scale, reach, history = space[TARGET], space[LEAST_SCALE], space[REACH], offset(space, HISTORY)
    size, at = job.nodes * job.m, offset(history, 3 * int(space[SWEEPS]))
    steps, products = offset(at, 7 * size), offset(at, (7 + 2 * MEMORY) * size)
    work = _Work(
        size,
        job.m,
        at,
        offset(at, size),
        offset(at, 2 * size),
        offset(at, 3 * size),
        offset(at, 4 * size),
        offset(at, 5 * size),
        offset(at, 6 * size),
        steps,
        offset(steps, MEMORY * size),
        products,
        offset(products, MEMORY),
    )
    pairs, gain = int(space[PAIRS]), space[GAIN]
    merit, cost, scale = _merit(job, least_scale)
    for sweep in range(int(space[START]), int(space[STOP])):
        backward(job)
        gap = _precondition(job, work, reach) / scale
        history[3 * sweep], history[3 * sweep + 1], history[3 * sweep + 2] = cost, gap, job.nodes
        if not abs(merit + gap) < math.inf:
            return UNDEFINED
        if gap <= target:
            return CONVERGED
        if _remember(job, work, pairs % MEMORY) > _RUNAWAY_INPUT:
            return RUNAWAY
        pairs += sweep > 0
        length, before, slack = 1.0, merit, _ROUNDING * scale
        for attempt in range(_TRIES + 1):
            if attempt == 0 or (attempt == _TRIES_WITH_MEMORY and pairs):
                # If the remembered curvature misleads, forget it: the plain direction always descends.
                pairs, length = 0 if attempt else pairs, 1.0
                gain = _direction(work, pairs, gain)
            predicted = _move(job, work, length if attempt < _TRIES else 0.0)
            merit, cost, scale = _merit(job, least_scale)
            if predicted < 0 and -math.inf < merit <= before + _SUFFICIENT_DECREASE * predicted + slack:
                break
            excess = merit - before - predicted
            length *= min(max(-0.5 * predicted / excess, 0.1), 0.5) if 0 < excess < math.inf else 0.25
        else:
            return STALLED
        if not pairs:
            gain *= length
    space[PAIRS], space[GAIN] = pairs, gain
    return EXHAUSTED


@routine
def _merit(job: Job, least_scale: float) -> tuple[float, float, float]:
    """Integrate, and return the merit, the cost and their scale. Sets the multipliers nu and the budgets used."""
    forward(job)
    cost = size = priced = 0.0
    for j in range(job.nodes):
        cost += job.table[j * job.width + job.parts]
        size += abs(job.table[j * job.width + job.parts])
    for k in range(job.k):
        used = 0.0
        for j in range(job.nodes):
            used += job.table[j * job.width + job.parts + 1 + k]
        old, penalty = job.budgets[MULTIPLIER * job.k + k], job.budgets[PENALTY * job.k + k]
        change = penalty * (used - job.budgets[CAP * job.k + k])
        change = -old if change < -old else change
        job.budgets[USED * job.k + k], job.point[job.parts + k] = used, old + change
        priced += change * (old + 0.5 * change) / penalty
    roughness = 0.0
    for i in range(job.m):
        for j in range(job.nodes - 1 if job.box[3 * job.m + i] else 0):
            rise, pull = _damping(job, j, i)
            roughness += 0.5 * pull * rise
    return cost + priced + roughness, cost, max(size + abs(priced), least_scale)


@routine
def _damping(job: Job, cell: int, i: int) -> tuple[float, float]:
    """How far input i rises over the cell, and the derivative of the cell's damping term by that rise."""
    row = offset(job.table, cell * job.width)
    step, rise = row[job.width] - row[0], row[job.width + job.inputs + i] - row[job.inputs + i]
    return rise, job.box[3 * job.m + i] * step * step * step * rise


@routine
def _precondition(job: Job, work: _Work, reach: float) -> float:
    """Damp the slopes. Set the metric to H_uu or, where that is too flat, to a slope over a range. Return the gap."""
    table, width, m, last = job.table, job.width, job.m, job.nodes - 1
    gap = 0.0
    for i in range(m):
        for j in range(last if job.box[3 * m + i] else 0):
            pull = _damping(job, j, i)[1]
            table[j * width + job.slopes + i] -= pull
            table[(j + 1) * width + job.slopes + i] += pull
        steepness = largest = 0.0
        for j in range(job.nodes):
            steepness += abs(table[j * width + job.slopes + i])
            largest = max(largest, abs(table[j * width + job.inputs + i]))
        span = job.box[m + i] - job.box[i]
        if not 0 < span < math.inf:
            span = largest if largest > 0 else 1.0
        flattest = 0.1 * steepness / (span * table[last * width]) + 1e-150
        gap += 0 * steepness  # an undefined slope must not pass for a closed gap
        for j in range(job.nodes):
            row = offset(table, j * width)
            now, curvature = row[job.inputs + i], row[job.slopes + m + i]
            curvature = curvature if 0 < curvature < math.inf else 0.0
            support = 0.5 * (table[min(j + 1, last) * width] - table[max(j - 1, 0) * width])
            support = job.box[4 * m + i] if job.box[4 * m + i] else support
            work.metric[j * m + i] = max(curvature, flattest * support)
            step = table[min(j + 1, last) * width] - row[0]
            coupled = job.box[2 * m + i] <= 1 and step > 1e-5 * reach
            work.coupling[j * m + i] = flattest * reach * reach / step if coupled else 0.0
            low, high = max(job.box[i] - now, -span), min(job.box[m + i] - now, span)
            if curvature:
                low, high = job.box[i] - now, job.box[m + i] - now
            if supply_of(job, i) >= 0:
                work.metric[j * m + i] = column(job, row, METRIC)[i]
                work.coupling[j * m + i] = 0.0
                low, high = job.box[i] - now, highest(job, row, i) - now
            fall = parabola_minimum(row[job.slopes + i], curvature, low, high)[1]
            gap += fall * _CURVED_WEIGHT if curvature else fall
    return gap


@routine
def _remember(job: Job, work: _Work, pair: int) -> float:
    """Take the table's inputs and slopes, note how they changed and which are free. Return the largest input."""
    largest = 0.0
    for j in range(job.nodes):
        row = offset(job.table, j * job.width)
        for i in range(job.m):
            at, u, slope = j * job.m + i, row[job.inputs + i], row[job.slopes + i]
            work.steps[pair * work.size + at], work.u[at] = u - work.u[at], u
            work.changes[pair * work.size + at], work.slope[at] = slope - work.slope[at], slope
            pinned = (u <= job.box[i] and slope >= 0) or (u >= job.box[job.m + i] and slope <= 0)
            work.free[at] = 0.0 if pinned else 1.0
            largest = max(largest, abs(u))
    return largest


@reordering_routine
def _direction(work: _Work, pairs: int, gain: float) -> float:
    """The two-loop recursion over the free inputs. Returns the new gain, which scales the inverse of the metric."""
    size, free, direction, scaled = work.size, work.free, work.direction, False
    for at in range(size):
        direction[at] = -free[at] * work.slope[at]
    for age in range(min(pairs, MEMORY)):
        first = (pairs - 1 - age) % MEMORY * size
        step, change = offset(work.steps, first), offset(work.changes, first)
        product = along = steps = changes = 0.0
        for at in range(size):
            product += free[at] * step[at] * change[at]
            along += step[at] * direction[at]
            steps += free[at] * step[at] * step[at] * work.metric[at]
            changes += free[at] * change[at] * change[at] / work.metric[at]
        convex = product > 1e-7 * math.sqrt(steps * changes)
        work.products[age], work.shares[age] = (product, along / product) if convex else (0.0, 0.0)
        for at in range(size):
            direction[at] -= work.shares[age] * free[at] * change[at]
        if not scaled:
            changes += _roughen(work, change, work.scratch)
            gain, scaled = product / changes if convex else min(4 * gain, 1e12), True
    _roughen(work, direction, work.scratch)
    for at in range(size):
        direction[at] = gain * (direction[at] + work.scratch[at]) / work.metric[at]
    for age in range(min(pairs, MEMORY) - 1, -1, -1):
        if work.products[age] > 0:
            first = (pairs - 1 - age) % MEMORY * size
            step, change, along = offset(work.steps, first), offset(work.changes, first), 0.0
            for at in range(size):
                along += change[at] * direction[at]
            along = work.shares[age] - along / work.products[age]
            for at in range(size):
                direction[at] += along * free[at] * step[at]
    return gain


@routine
def _roughen(work: _Work, vector: Any, out: Any) -> float:
    """With w = vector / metric, write -(coupling w')' over free neighbours to `out`; return its product with w."""
    total = 0.0
    for at in range(work.size):
        out[at] = 0.0
    for at in range(work.size - work.m):
        following = at + work.m
        if work.coupling[at] * work.free[at] * work.free[following] > 0:
            rise = vector[following] / work.metric[following] - vector[at] / work.metric[at]
            out[at] -= work.coupling[at] * rise
            out[following] += work.coupling[at] * rise
            total += work.coupling[at] * rise * rise
    return total


@routine
def _move(job: Job, work: _Work, length: float) -> float:
    """Put a projected step of this length in the table, and return the change in merit that the slopes predict."""
    predicted = 0.0
    for j in range(job.nodes):
        for i in range(job.m):
            at = j * job.m + i
            u = work.u[at] + length * work.direction[at] if length else work.u[at]
            if supply_of(job, i) >= 0:
                row = offset(job.table, j * job.width)
                column(job, row, WISH)[i] = u + column(job, row, PUSH)[i]
            u = min(max(u, job.box[i]), job.box[job.m + i])
            job.table[j * job.width + job.inputs + i] = u
            predicted += work.slope[at] * (u - work.u[at])
    return predicted
