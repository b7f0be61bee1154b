"""A sampled law that switches exactly at an update must take the side that exact arithmetic gives.

In floats 8/7 - 1 is below 1/7, so `(t/7) % 1 >= 1/7` would hold the wrong value for the whole of day 8.
"""

from collections.abc import Iterable

import sympy as sp

from epictrl.model import TIME
from epictrl.model.functions import Above, AtLeast, Floor, IsZero, Maximum, Minimum, is_condition

_ROUNDING = sp.Rational(1, 10**10)


def with_exact_ties(jumps: Iterable[sp.Expr]) -> dict[sp.Expr, sp.Expr]:
    """For each jump in time, inner ones first, a form that counts a t within rounding of the jump as on it."""
    mended: dict[sp.Expr, sp.Expr] = {}
    for node in jumps:
        if not is_condition(node.level):
            sides = [node.level.xreplace({**mended, TIME: TIME * (1 + each)}) for each in (-_ROUNDING, _ROUNDING)]
            mended[node] = _tied(node, Minimum(*sides), Maximum(*sides))
    return mended


def _tied(node: sp.Expr, least: sp.Expr, most: sp.Expr) -> sp.Expr:
    match node:
        case Floor():
            return Floor(most)
        case Above():
            return Above(least)
        case AtLeast():
            return AtLeast(most)
        case IsZero():
            return AtLeast(most) * AtLeast(-least)
    return Above(least) - Above(-most)
