"""What Python and the compiled passes share. This module does not import numba, so cached passes load without it."""

from typing import Any, NamedTuple

import numpy as np

RATES, SLOPES, END = range(3)
"""The problem's native functions. They write [f, L, g], [H_x, H_u, H_uu, H] and [phi, phi_x]."""
STATES, ADJOINTS, MINIMISERS = range(3)
"""How much of a table `passes.integrate` fills."""
CONVERGED, STALLED, EXHAUSTED, UNDEFINED, RUNAWAY = range(5)
"""How a descent ends."""
CAP, MULTIPLIER, PENALTY, USED = range(4)
"""The rows of `Job.budgets`."""
MEMORY = 12
"""The steps that the quasi-Newton matrix remembers."""

_NONE = np.empty(0)


class Job(NamedTuple):
    """A `table` with a row for each node of a grid, and what is needed to fill it. In a driver, arrays are pointers.

    A row starts as `point` does, with t and the states. The fields from `inputs` to `stages` are the columns at which
    these start, and `width` is the length of a row:

        inputs, adjoints
        parts        the share of the cost and of each budget of the cell that starts here; in the last row, phi
        slopes       the integrals of H_u against the node's hat function, then those of H_uu
        best         the inputs that minimise H, then how far H falls
        stages       the four Runge-Kutta stages of the cell
    """

    n: int
    m: int
    k: int
    inputs: int
    adjoints: int
    parts: int
    slopes: int
    best: int
    stages: int
    width: int
    code: Any
    """The addresses of RATES, SLOPES and END."""
    point: Any
    """Their variables: t, states, inputs, adjoints and the budgets' multipliers."""
    params: Any
    out: Any
    """Room for their results, twice."""
    box: Any
    """Three rows: each input's lower bound, its upper bound, and the degree of H in it."""
    nodes: int
    table: Any
    anchors: Any
    """Each cell starts from every `stride`th row of this table. To integrate, it is `table` itself."""
    stride: int = 1
    depth: int = STATES
    budgets: Any = _NONE
    work: Any = _NONE
    history: Any = _NONE
    sweeps: int = 0
    target: float = 0.0
    least_scale: float = 0.0


def work_size(unknowns: int) -> int:
    """The doubles that a descent needs in `Job.work`."""
    return (5 + 2 * MEMORY) * unknowns + 2 * MEMORY
