"""From plans to their rows.

A prediction starts at the first move in which it differs from the last. Derivatives and searches change a plan in few
places, so this spares most of their work.
"""

import math
from typing import Any

from epictrl.controllers.optimal.mpc.compiled.job import (
    CAUTION,
    COUNT,
    GAIN_SCALE,
    LANES,
    LENGTH,
    OPENING,
    START,
    SUBSTEPS,
    UNIT,
    VALID_MOVES,
    Job,
)
from epictrl.controllers.optimal.mpc.compiled.plans import copy
from epictrl.controllers.optimal.mpc.compiled.routines import routine
from epictrl.native.intrinsics import call, offset, outer_routine, reordering_routine

_GAIN_PRICE = 1e-4
"""A share of the cost. It settles a gain that has no effect."""


@routine
def predict(job: Job) -> int:
    """Fill `values` for the first COUNT candidates."""
    count = int(job.memo[COUNT])
    first = _first_change(job, count)
    for move in range(first, job.moves):
        _advance(job, move)
    job.memo[VALID_MOVES] = job.moves
    final_rows = offset(job.raw, job.moves * job.cells_per_move * job.cell_rows * LANES)
    call(job.finish, (0, LANES, offset(job.blocks, job.moves * job.block_size), job.params, job.clock, final_rows))
    if job.width == 1:
        _reduce(job, first * job.cells_per_move * job.cell_rows)
    else:
        for row in range(job.rows):
            copy(offset(job.raw, job.sources[row] * LANES), offset(job.values, row * LANES), LANES)
    _scale(job, count)
    return 0


@routine
def _first_change(job: Job, count: int) -> int:
    """Take over the candidates, and return the first move that must be predicted anew."""
    first, gains = int(job.memo[VALID_MOVES]), job.moves * job.inputs
    for i in range(gains + job.inputs):
        changed = False
        for at in range(i * LANES, i * LANES + count):
            changed |= job.predicted[at] != job.candidates[at]
            job.predicted[at] = job.candidates[at]
        if changed:
            first = min(first, i // job.inputs if i < gains else 1)
    return first


@outer_routine
def _advance(job: Job, move: int) -> None:
    block = offset(job.blocks, (move + 1) * job.block_size)
    copy(offset(block, -job.block_size), block, job.block_size)
    if job.width == 1:
        _react(job, block, move)
    else:
        copy(offset(job.predicted, move * job.inputs * LANES), offset(block, job.known * LANES), job.inputs * LANES)
    substeps = job.memo[SUBSTEPS]
    for number in range(move * job.cells_per_move, (move + 1) * job.cells_per_move):
        cell, out = offset(job.cells, number * job.cell_width), offset(job.raw, number * job.cell_rows * LANES)
        call(int(cell[OPENING]), (0, LANES, block, job.params, cell, out))
        job.clock[LENGTH] = cell[LENGTH] / substeps
        for substep in range(int(substeps)):
            job.clock[START] = cell[START] + substep * job.clock[LENGTH]
            call(job.step, (0, LANES, block, job.params, job.clock, out))


@routine
def _react(job: Job, block: Any, move: int) -> None:
    """Set each scenario's inputs. After the first move, they react to how far its signal is from the mean.

    The gain multiplies the odds of a bounded input's share of its range, which keeps it within that range, smoothly.
    """
    signals = job.merits
    for lane in range(LANES):
        signals[lane] = 0.0
    for i in range(job.states):
        for lane in range(LANES if job.signal[i] else 0):
            signals[lane] += job.signal[i] * block[i * LANES + lane]
    mean, deviation = _moments(signals)
    size = math.sqrt(mean * mean + deviation * deviation)
    for i in range(job.inputs):
        planned, low, span = job.predicted[(move * job.inputs + i) * LANES], job.lower[i], job.upper[i] - job.lower[i]
        gain = job.predicted[(job.moves * job.inputs + i) * LANES] / size if move and size > 0 else 0.0
        inputs = offset(block, (job.known + i) * LANES)
        if 0 < span < math.inf:
            share = (planned - low) / span
            for lane in range(LANES):
                push = gain * (signals[lane] - mean)
                rise = push + math.sqrt(1 + push * push) - 1
                inputs[lane] = planned + span * share * (1 - share) * rise / (1 + share * rise)
        else:
            for lane in range(LANES):
                inputs[lane] = min(max(planned * (1 + gain * (signals[lane] - mean)), low), job.upper[i])


@reordering_routine
def _moments(lanes: Any) -> tuple[float, float]:
    """The mean and the standard deviation."""
    total = squares = 0.0
    for lane in range(LANES):
        total += lanes[lane]
    for lane in range(LANES):
        squares += (lanes[lane] - total / LANES) * (lanes[lane] - total / LANES)
    return total / LANES, math.sqrt(squares / LANES)


@outer_routine
def _reduce(job: Job, first_new: int) -> None:
    """From scenarios to one value a row: the mean, with a limit's margin, or the mean of a kink's positive part."""
    for row in range(job.all_rows):
        if job.sources[row] >= first_new:
            mean, deviation = _moments(offset(job.raw, job.sources[row] * LANES))
            if row < job.rows:
                job.reduced[row] = mean + job.cautious[row] * job.memo[CAUTION] * deviation
            else:
                job.reduced[row] = _positive_part(mean, deviation)
        if row < job.rows:
            job.values[row * LANES] = job.reduced[row]
        else:
            job.values[0] += job.reduced[row]


@routine
def _positive_part(mean: float, deviation: float) -> float:
    """The expectation of max(x, 0). The triweight law stands in for the normal: it is as smooth, and a polynomial."""
    reach = 3 * deviation
    if not abs(mean) < reach:
        return 0.0 if mean < 0 else mean
    square = (mean / reach) * (mean / reach)
    return mean / 2 + reach * 35 / 32 * (1 / 8 + square * (1 / 2 - square * (1 / 4 - square * (1 / 10 - square / 56))))


@routine
def _scale(job: Job, count: int) -> None:
    """Measure costs in their unit and limits in their sizes. Bring in the peak's bound and the gains' price."""
    per_unit, bound = 1 / job.memo[UNIT], offset(job.candidates, (job.size - 1) * LANES)
    for row in range(job.rows):
        factor = per_unit if row < job.first_limit else 1 / job.row_sizes[row]
        share = 1.0 if row == 0 else -1.0 if job.first_peak <= row < job.first_limit else 0.0
        for lane in range(count):
            job.values[row * LANES + lane] = factor * job.values[row * LANES + lane] + share * bound[lane]
    for i in range(job.moves * job.inputs, job.size - 1):
        gain = job.candidates[i * LANES] / GAIN_SCALE
        job.values[0] += _GAIN_PRICE * gain * gain * abs(job.values[0])
