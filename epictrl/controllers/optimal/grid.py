"""Grids in time: where the problem itself switches, and how cells are split."""

import math

import numpy as np
from numpy.typing import NDArray

from epictrl.controllers.optimal.jumps import held_from, setting_sizes
from epictrl.controllers.optimal.problem import SLIVER, Problem
from epictrl.errors import InputError
from epictrl.loop.law import Array

MAX_SWITCHES = 2000


def most_nodes(width: int) -> int:
    """The limit on a grid's nodes, for this many states and inputs. It keeps a solve within a few hundred megabytes."""
    return min(100_000, 1_000_000 // width)


def switch_times(problem: Problem) -> Array:
    """The times in [0, T] of events, and of jumps and kinks in rates, costs and limits that depend on time alone."""
    found = problem.expressions.time_dependence.switch_times(problem.param_values, problem.t_final)
    if len(found) > MAX_SWITCHES:
        raise too_many_switches(problem)
    if problem.firings:
        found = np.append(found, [firing.time for firing in problem.firings])
    return distinct(found, 4 * SLIVER * problem.t_final) if len(found) else found


def too_many_switches(problem: Problem) -> InputError:
    mend = "Shorten the horizon" + (", or thin the series" if problem.expressions.series else "")
    return InputError(f"The problem switches more than the limit of {MAX_SWITCHES:,} times. {mend}.")


def first_cells(problem: Problem, fewest: int) -> int:
    """Enough cells that a periodic rate cannot hide between their nodes."""
    rate = problem.expressions.time_dependence.fastest_rate(problem.param_values, problem.t_final)
    return max(fewest, min(math.ceil(rate * problem.t_final / 2), MAX_SWITCHES))


def distinct(times: Array, apart: float) -> Array:
    """The times in order, less those within `apart` of the one before."""
    times = np.sort(times)
    return times[np.diff(times, prepend=-math.inf) > apart]


def grid_through(times: Array, t_final: float, cells: int) -> Array:
    """A grid on [0, t_final] with a node at each of `times`, and even cells of at most t_final / cells between."""
    if not len(times):
        return np.arange(cells + 1) / cells * t_final
    apart = 4 * SLIVER * t_final
    corners = np.concatenate([[0.0], distinct(times[(times > apart) & (times < t_final - apart)], apart), [t_final]])
    pieces = np.ceil(np.diff(corners) * cells / t_final - 1e-6).clip(1).astype(np.int64)
    return subdivide(corners, corners[:, None], pieces)[0]


def with_slivers(time: Array, jumps: Array) -> Array:
    """The grid with each node at a jump replaced by a sliver around it, so that no ordinary cell touches the jump."""
    if not len(jumps):
        return time
    half = SLIVER * time[-1]
    after = np.searchsorted(time, jumps - 4 * half)
    nodes = np.concatenate([np.delete(time, after), time[after] - half, time[after] + half, time[[0, -1]]])
    return np.unique(nodes.clip(0, time[-1]))


def with_held_pulses(problem: Problem, time: Array, inputs: Array) -> Array:
    """The same inputs, with each pulse held from one of its firings to the next."""
    model = problem.expressions
    return held_from(setting_sizes(problem.firings_on(time), model.inputs, len(time)) | ~model.is_pulse, inputs)


def subdivide(time: Array, values: Array, pieces: int | NDArray[np.int64]) -> tuple[Array, Array]:
    """Split each cell into equal `pieces`, with the rows of `values` joined by lines."""
    if isinstance(pieces, int):
        cell, part = np.divmod(np.arange((len(time) - 1) * pieces + 1), pieces)
        share = part / pieces
    else:
        counts = np.concatenate((pieces, [1]))
        cell = np.arange(len(time)).repeat(counts)
        share = (np.arange(len(cell)) - (counts.cumsum() - counts)[cell]) / counts[cell]
    following = np.minimum(cell + 1, len(time) - 1)
    start, first, last = time[cell], values.take(cell, axis=0), values.take(following, axis=0)
    return start + share * (time[following] - start), first + share[:, None] * (last - first)


def pieces_for(errors: Array, reduction: float, most: int = 8, order: int = 4) -> NDArray[np.int64]:
    """The fewest pieces of each cell that divide the sum of these local errors by `reduction`, at this order."""
    roots, total = errors ** (1 / (order + 1)), errors.sum()
    if not total > 0:
        return np.full(len(errors), 2)
    pieces = roots * (reduction * roots.sum() / total) ** (1 / order)
    return np.ceil(np.minimum(np.maximum(pieces, 1), most)).astype(np.int64)
