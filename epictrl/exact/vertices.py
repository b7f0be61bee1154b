"""The sector embedding: matrices of expressions as convex combinations of rational vertices.

Multiplied out, each entry is a sum of products of premises, and is affine in each premise. So at every point of the
box the matrices equal sum_v h_v M_v, where M_v is their value with each premise at an end of its range, and h_v is the
product over the premises of (high - p)/(high - low) or (p - low)/(high - low). Nothing is approximated.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from epictrl.exact.box import Box
from epictrl.exact.intervals import End, Interval
from epictrl.exact.obstacles import TooLarge
from epictrl.exact.polynomials import as_expression, bounded_sums, expand, premises_of
from epictrl.exact.rationals import Exact, rational
from epictrl.exact.tables import Table, unbounded

MAX_PREMISES = 8
_FEW_VERTICES = 32

Corner = tuple[End, ...]


@dataclass(frozen=True)
class Embedding:
    """Attributes:
    premises: The factors that vary. They may hold symbols that the box fixes.
    bounds: The range of each premise.
    vertices: The matrices at each corner, in the order of `itertools.product` over (low, high), unless `joint`.
    """

    premises: tuple[sp.Expr, ...]
    bounds: tuple[Interval, ...]
    vertices: tuple[tuple[Exact, ...], ...]


def embed(matrices: Sequence[sp.MatrixBase], box: Box) -> Embedding:
    """Embed SymPy matrices jointly. Raises `NotProved` if a premise is unbounded or there are too many."""
    tables = [np.array([expand(entry, box) for entry in matrix], dtype=object) for matrix in matrices]
    return embed_expanded([table.reshape(each.shape) for table, each in zip(tables, matrices, strict=True)], box)


def embed_expanded(tables: Sequence[Table], box: Box, *, joint: bool = False) -> Embedding:
    """As `embed`, for arrays of polynomials. With `joint`, corners at which a sum passes its bound are cut off."""
    factors = {term: premises_of(term, box) for table in tables for entry in table.flat for term in entry}
    ranges = {premise: box.product(premise) for premises in factors.values() for premise in premises}
    varying = [premise for premise, interval in ranges.items() if not interval.is_point]
    if len(varying) > MAX_PREMISES:
        raise TooLarge(f"{len(varying)} factors of the rates vary, past the limit of {MAX_PREMISES}")
    varying.sort(key=lambda premise: str(as_expression(premise)))
    for premise in varying:
        if not ranges[premise].is_bounded:
            raise unbounded(premise, box)

    def vertex(corner: Sequence[Any]) -> tuple[Exact, ...]:
        at = {premise: interval.low for premise, interval in ranges.items()} | dict(zip(varying, corner, strict=True))
        values = {term: rational(math.prod(at[each] for each in premises)) for term, premises in factors.items()}
        return tuple(
            np.array(
                [sum((value * values[term] for term, value in entry.items()), Fraction(0)) for entry in table.flat],
                dtype=object,
            ).reshape(table.shape)
            for table in tables
        )

    bounds = tuple(ranges[premise] for premise in varying)
    corners = list(itertools.product(*((interval.low, interval.high) for interval in bounds)))
    if joint:
        sums = bounded_sums(factors.values(), box)
        places = [({k for k, each in enumerate(varying) if each in members}, most) for members, most in sums]
        cut = _cut_off(corners, bounds, places)
        # A cut can leave more vertices than it takes, and each costs the solver an inequality.
        corners = cut if len(cut) <= max(len(corners), _FEW_VERTICES) else corners
    return Embedding(tuple(map(as_expression, varying)), bounds, tuple(map(vertex, corners)))


def _cut_off(
    corners: list[Corner], bounds: Sequence[Interval], sums: Iterable[tuple[set[int], Fraction]]
) -> list[Corner]:
    """The vertices of the box's part in which the entries at each set of places sum to at most their bound: the
    corners that lie in it, and the points where an edge leaves it. That holds for sets which do not overlap."""
    used: set[int] = set()
    for places, most in sums:
        if places & used or sum(bounds[k].low for k in places) > most:
            continue
        used |= places
        kept = []
        for corner in corners:
            if (excess := sum(corner[k] for k in places) - most) <= 0:
                kept.append(corner)
            else:
                lowered = (k for k in sorted(places) if corner[k] - excess >= bounds[k].low)
                kept += [(*corner[:k], corner[k] - excess, *corner[k + 1 :]) for k in lowered]
        corners = list(dict.fromkeys(kept))
    return sorted(corners)
