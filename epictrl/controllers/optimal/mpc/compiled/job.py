"""What Python and the compiled solver share. This module does not import numba, so a cached solver loads without it.

A plan is a vector: the inputs of each move, then a feedback gain for each input, then a bound on the peak. Predicting
it gives *rows*, and the best plan minimises

    row 0 + the sum over the other rows of weight * max(row, 0).

Row 0 is the smooth part of the cost. A kink in the cost is a row of weight 1, and a limit is a row whose weight is so
high that it is broken only if it must be.
"""

from typing import Any, NamedTuple

LANES = 16
"""The predictions that are made at once: of so many plans, or of one plan in so many scenarios."""
PARTS = {"predict": "prediction", "solve_step": "quadratic", "improve": "newton", "choose_levels": "levels"}
"""Functions that are compiled apart, and their modules. numba compiles a function again with each of its callers."""
MOST_GAIN, GAIN_SCALE = 20.0, 4.0

OPENING, START, LENGTH, DRAWS = range(4)
"""A cell's record: the address of the kernel that opens it, its times, and each noise's increment in each lane."""
MARGIN, INFEASIBLE, FAILED, BELIEF = range(4)
"""A path's record. From BELIEF on: the centre of each known value and then its spread, the last move, what remains of
each budget, and the plan. The solver replaces the flags, the plan and what remains."""
VALID_MOVES, SUBSTEPS, CAUTION, UNIT, BEST, COUNT, SOLVED = range(7)
"""The entries of `Job.memo`: how many moves of the last prediction still hold, the Runge-Kutta steps in a cell, the
margin in force, the size of the cost, the merit of `Job.best`; and for the parts, how many candidates or
variables they are to work on, and whether they succeeded."""


class Job(NamedTuple):
    """One sample's problem, for all paths. Arrays are pointers. Those from `memo` on belong to one thread."""

    predict: int
    solve_step: int
    improve: int
    choose_levels: int
    """The addresses of the PARTS."""
    control: Any
    """The next path to take, and whether to stop."""
    paths: int
    records: Any
    record_width: int
    restarts: int
    """Whether a continuous plan that may be a poor local optimum is sought from a second start too."""

    states: int
    known: int
    """The states, and the parameters that differ between paths or scenarios."""
    inputs: int
    budgets: int
    moves: int
    size: int
    """Of a plan."""
    block_size: int
    """A block has a value in each lane for: what is known, the inputs, the last inputs, the cost and each budget."""
    params: Any
    step: int
    finish: int
    """The addresses of two kernels (see `kernels`)."""
    cells: Any
    cell_width: int
    cells_per_move: int
    cell_rows: int
    """The raw rows that each cell writes."""

    width: int
    """The plans in one prediction: LANES, or 1 if the lanes hold scenarios."""
    pattern: Any
    """In each lane, a known value is its centre plus its spread times this."""
    signal: Any
    """For each state, its weight in the total to which the later moves of a scenario react."""

    first_peak: int
    first_limit: int
    rows: int
    all_rows: int
    """The rows are the cost, kinks, peaks and limits; and from `rows` on, kinks that are averaged into the cost."""
    sources: Any
    """Each row's place among the raw rows."""
    row_sizes: Any
    weights: Any
    is_ratio: Any
    """1 for each limit that is a positive amount over its size, less 1. The solver works with its logarithm."""
    cautious: Any
    """1 for each row that keeps a margin."""

    lower: Any
    upper: Any
    scales: Any
    half: Any
    """For each entry of a plan: its bounds, the size of a large change, and half control."""
    free: Any
    free_count: int
    smooth: Any
    smooth_count: int
    discrete: Any
    discrete_count: int
    """The entries that matter, those of them that are continuous, and those that take levels."""
    levels: Any
    level_starts: Any
    """Input i has the levels from level_starts[i] up to level_starts[i + 1]."""

    memo: Any
    plan: Any
    best: Any
    kept: Any
    candidates: Any
    predicted: Any
    """Plans in lanes: those to predict, and those of the last prediction."""
    blocks: Any
    """The last prediction at the start of each move, and at its end."""
    clock: Any
    raw: Any
    reduced: Any
    values: Any
    """Rows in lanes: as the kernels write them, over all scenarios (one lane), and scaled."""
    merits: Any
    entries: Any
    pending: Any
    here: Any
    slopes: Any
    norms: Any
    multipliers: Any
    penalties: Any
    moving: Any
    curvature: Any
    factor: Any
    direction: Any
    active: Any
    basis: Any
    triangle: Any
    normal: Any
    shares: Any
