"""Supplies within a descent: every iterate keeps them, and the slopes are those along them.

At each node the inputs of a supply must meet sum a_i (u_i - low_i) <= room. The forward pass takes the nearest such
inputs to those that the descent *wishes*. The backward pass finds the multiplier nu at which a step down the slopes
g + nu a would take no more of a supply that is used up, and adds nu times the limit's own slope to the adjoints. What
is left, g + nu a, is the exact gradient among plans that keep the supply.

The weights a and the room depend on the node's state, which depends on the node's inputs. To keep both passes explicit,
they are measured one Euler step ahead of the node before. `driver.settle` puts the difference into the room.
"""

import math
from typing import Any

from epictrl.controllers.optimal.compiled.job import (
    ENTERS,
    EXCESS,
    LEAVES,
    METRIC,
    PACE,
    PRICED_SLOPES,
    PUSH,
    ROOM,
    SHARES,
    SHIFT,
    SLOPES,
    SUPPLY_OF,
    WEIGHT,
    WISH,
    WORTH,
    Job,
)
from epictrl.native.intrinsics import call, offset, routine

_USED_UP = 1e-8
"""A supply counts as used up when no more than this share of it is left."""
_STEP = 10.0
"""A slope of average size moves an input by this many times its range."""


@routine
def column(job: Job, row: Any, which: int) -> Any:
    """One of the node's SHARING vectors."""
    return offset(row, job.sharing + which * job.m)


@routine
def supply_of(job: Job, i: int) -> int:
    """The number of input i's supply, or -1."""
    return int(job.box[SUPPLY_OF * job.m + i])


@routine
def measure(job: Job, row: Any, at: Any) -> None:
    """Note in the row each input's weight, and each supply's excess and room, `at` some time, state and inputs."""
    call(job.code[SHARES], (at, job.params, job.out))
    weight, excess, room = column(job, row, WEIGHT), column(job, row, EXCESS), column(job, row, ROOM)
    for s in range(job.q):
        excess[s], room[s] = job.out[s], job.out[job.q + s]
    for i in range(job.m):
        weight[i] = job.out[2 * job.q + i]
        if supply_of(job, i) >= 0:
            room[supply_of(job, i)] -= weight[i] * job.box[i]


@routine
def highest(job: Job, row: Any, i: int) -> float:
    """Input i's upper bound or, if that is less, the value at which it alone would take its whole supply."""
    high, s = job.box[job.m + i], supply_of(job, i)
    if s < 0 or not column(job, row, WEIGHT)[i] > 0:
        return high
    whole = job.box[i] + column(job, row, ROOM)[s] / column(job, row, WEIGHT)[i]
    return min(high, max(whole, row[job.inputs + i]))


@routine
def look_ahead(job: Job, row: Any, following: Any) -> None:
    """Put the next node in `job.point`, with the state that one Euler step gives: twice that to the second stage."""
    job.point[0] = following[0]
    for i in range(job.n):
        job.point[1 + i] = 2 * row[job.stages + job.n + i] - row[job.stages + i]
    for i in range(job.inputs, job.inputs + job.m):
        job.point[i] = following[i]


@routine
def share_out(job: Job, row: Any, at: Any) -> None:
    """Set the node's inputs to the nearest to its wishes that keep each supply."""
    measure(job, row, at)
    weight, pace, wish = column(job, row, WEIGHT), column(job, row, PACE), column(job, row, WISH)
    enters, leaves, room = column(job, row, ENTERS), column(job, row, LEAVES), column(job, row, ROOM)
    for s in range(job.q):
        room[s] -= column(job, row, SHIFT)[s]
        over = -room[s]
        for i in range(job.m):
            if supply_of(job, i) == s:
                low, high = job.box[i], job.box[job.m + i]
                over += weight[i] * (min(max(wish[i], low), high) - low)
                enters[i], leaves[i] = _moving(wish[i], low, high, pace[i])
        level, over = _level(job, row, s, over), -room[s]
        for i in range(job.m):
            if supply_of(job, i) == s:
                row[job.inputs + i] = min(max(wish[i] - level * pace[i], job.box[i]), job.box[job.m + i])
                over += weight[i] * (row[job.inputs + i] - job.box[i])
        column(job, row, EXCESS)[s] = over


@routine
def price(job: Job, row: Any) -> None:
    """From the node's slopes g, find each supply's multiplier nu, and change them to g + nu a."""
    weight, metric, push = column(job, row, WEIGHT), column(job, row, METRIC), column(job, row, PUSH)
    enters, leaves, slope = column(job, row, ENTERS), column(job, row, LEAVES), offset(row, job.slopes)
    pace = column(job, row, PACE)
    for s in range(job.q):
        _set_metric(job, row, s)
        over = 0.0
        for i in range(job.m):
            if supply_of(job, i) == s:
                # An input on a bound can only leave it.
                down = -math.inf if row[job.inputs + i] > job.box[i] else 0.0
                up = math.inf if row[job.inputs + i] < job.box[job.m + i] else 0.0
                over += weight[i] * min(max(-slope[i] / metric[i], down), up)
                pace[i] = weight[i] / metric[i]
                enters[i], leaves[i] = _moving(-slope[i] / metric[i], down, up, pace[i])
        used_up = column(job, row, EXCESS)[s] >= -_USED_UP * column(job, row, ROOM)[s]
        worth = column(job, row, WORTH)[s] = _level(job, row, s, over) if used_up else 0.0
        for i in range(job.m):
            if supply_of(job, i) == s:
                slope[i] += worth * weight[i]
                # Wishes that are pushed out like this come back to the same inputs. Then a small change in the state
                # leaves the supply used up, and moves only the inputs that are off their bounds, as the slopes assume.
                u = row[job.inputs + i]
                pinned = (u <= job.box[i] and slope[i] >= 0) or (u >= job.box[job.m + i] and slope[i] <= 0)
                push[i] = worth * pace[i] - (slope[i] / metric[i] if pinned else 0.0)
                column(job, row, WISH)[i] = u + push[i]


@routine
def reprice(job: Job) -> None:
    """Set each node's prices by H_u there. A descent's are means over two cells, and so err on an uneven grid."""
    for j in range(job.nodes):
        row = offset(job.table, j * job.width)
        prices = offset(row, job.inputs + job.m)
        for s in range(job.q):
            prices[s] = 0.0
        for i in range(job.parts):
            job.point[i] = row[i]
        call(job.code[SLOPES], (job.point, job.params, job.out))
        for i in range(2 * job.m):
            row[job.slopes + i] = job.out[job.n + i]
        measure(job, row, row)
        price(job, row)
        for s in range(job.q):
            prices[s] = column(job, row, WORTH)[s]


@routine
def priced_slopes(job: Job, row: Any, following: Any) -> Any:
    """The slopes by the state of the next node's supplies, at their multipliers."""
    look_ahead(job, row, following)
    prices, result = offset(job.point, job.inputs + job.m), offset(job.out, job.n + 2 * job.m + 1)
    for s in range(job.q):
        prices[s] = column(job, following, WORTH)[s]
    call(job.code[PRICED_SLOPES], (job.point, job.params, result))
    return result


@routine
def _set_metric(job: Job, row: Any, s: int) -> None:
    """H_uu or, where that is too flat, a metric in which one gain per dose moves each input as far in its range."""
    weight, metric, room = column(job, row, WEIGHT), column(job, row, METRIC), column(job, row, ROOM)[s]
    gain = doses = 0.0
    for i in range(job.m):
        if supply_of(job, i) == s:
            span = min(job.box[job.m + i] - job.box[i], room / abs(weight[i]) if room > 0 else math.inf)
            metric[i] = span = span if 0 < span < math.inf else 1.0
            gain, doses = gain + abs(row[job.slopes + i]) * span, doses + abs(weight[i]) * span
    for i in range(job.m):
        if supply_of(job, i) == s:
            steepness = gain / doses * abs(weight[i]) if weight[i] else abs(row[job.slopes + i])
            curvature = row[job.slopes + job.m + i]
            metric[i] = max(steepness / (_STEP * metric[i]) + 1e-150, curvature if curvature < math.inf else 0.0)


@routine
def _moving(start: float, low: float, high: float, pace: float) -> tuple[float, float]:
    """The levels between which start - level * pace lies within [low, high]."""
    if pace == 0:
        return 0.0, 0.0
    at_high, at_low = (start - high) / pace, (start - low) / pace
    return min(at_high, at_low), max(at_high, at_low)


@routine
def _level(job: Job, row: Any, s: int, over: float) -> float:
    """The least level >= 0 that takes away what is `over`, when each input that moves does so at its pace."""
    weight, pace = column(job, row, WEIGHT), column(job, row, PACE)
    enters, leaves, level = column(job, row, ENTERS), column(job, row, LEAVES), 0.0
    while over > 0:
        rate, corner = 0.0, math.inf
        for i in range(job.m):
            if supply_of(job, i) == s and level < leaves[i]:
                moves = enters[i] <= level
                rate += weight[i] * pace[i] if moves else 0.0
                corner = min(corner, leaves[i] if moves else enters[i])
        if rate > 0 and over <= rate * (corner - level):
            return level + over / rate
        if not corner < math.inf:
            break
        over, level = over - rate * (corner - level), corner
    return level
