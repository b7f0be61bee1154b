"""What Python and the compiled passes share. This module does not import numba, so cached passes load without it."""

from typing import Any, NamedTuple

RATES, SLOPES, END, SHARES, PRICED_SLOPES = range(5)
"""The problem's native functions. They write [f, L, g], [H_x, H_u, H_uu, H] and [phi, phi_x]; and with supplies, whose
excess is c and whose prices are mu, [c, room, weights] and mu . c_x."""
SHARING = WEIGHT, METRIC, PACE, WISH, PUSH, ENTERS, LEAVES, EXCESS, ROOM, SHIFT, WORTH = range(11)
"""With supplies, a node has these vectors of length m (see `sharing`). The first seven have an entry for each input,
and the others for each supply."""
SUPPLY_OF = 5
"""A row of `Job.box`."""
FIRING = WHEN, JUMP, JUMP_SLOPES = range(3)
"""Where events fire at a cell's start: their time, and the addresses of functions like RATES and SLOPES that write the
new state with the charges, and the slopes of their weighted sum. Elsewhere all are 0. A double holds any address."""
STATES, ADJOINTS, MINIMISERS, PRICES, DESCENT, SETTLE = range(6)
"""The tasks: how much of a table to fill; to mend its prices; to improve its inputs; or to make them keep the
supplies at the nodes."""
CONVERGED, STALLED, EXHAUSTED, UNDEFINED, RUNAWAY = range(5)
"""How a descent ends."""
CAP, MULTIPLIER, PENALTY, USED = range(4)
"""The rows of `Job.budgets`."""
TARGET, LEAST_SCALE, REACH, SWEEPS, START, STOP, PAIRS, GAIN, HISTORY = range(9)
"""The head of a descent's work space. It makes sweeps START to STOP of SWEEPS; PAIRS and GAIN let it go on later."""
MEMORY = 12
"""The steps that the quasi-Newton matrix remembers."""


class Job(NamedTuple):
    """A `table` with a row for each node of a grid, and what is needed to fill it. Arrays are pointers.

    A row starts as `point` does, with t and the n states. The fields from `inputs` to `firing` are the columns at which
    these start, and `width` is the length of a row:

        inputs       the m inputs, then the price of each of q supplies; a descent leaves those at 0
        adjoints
        parts        the share of the cost and of each of k budgets of the cell that starts here; in the last row, phi
        slopes       the integrals of H_u against the node's hat function, then those of H_uu
        best         the m inputs that minimise H, then how far H falls
        stages       the four Runge-Kutta stages of the cell
        sharing      only with supplies: the SHARING vectors
        firing       only on a plant with events: the FIRING columns

    Two more rows follow the nodes, for `survey`.
    """

    task: int
    nodes: int
    table: Any
    anchors: Any
    """Each cell starts from every `stride`th row of this table. To integrate, it is `table` itself."""
    stride: int
    has_extra: int
    extra: Any
    """A descent's work space, or a table whose cells are to be split in three."""
    n: int
    m: int
    k: int
    q: int
    inputs: int
    adjoints: int
    parts: int
    slopes: int
    best: int
    stages: int
    sharing: int
    firing: int
    width: int
    code: Any
    """The addresses of the problem's native functions."""
    point: Any
    """Their variables: t, states, inputs, prices, adjoints and the budgets' multipliers."""
    out: Any
    """Room for their results, twice."""
    box: Any
    """Six rows: each input's lower bound, its upper bound, the degree of H in it, its damping (see `descent`), for a
    pulse the time that each of its firings stands for, and the number of its supply, or -1."""
    budgets: Any
    params: Any
