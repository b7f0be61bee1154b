"""Whether a rational matrix is positive definite, decided exactly."""

import math
from fractions import Fraction

import numpy as np

from epictrl.exact.rationals import Exact


def is_positive_definite(matrix: Exact) -> bool:
    """Whether the matrix is symmetric and x'Mx > 0 for all x other than 0."""
    return _has_positive_pivots(matrix, strict=True)


def is_positive_semidefinite(matrix: Exact) -> bool:
    """Whether the matrix is symmetric and x'Mx >= 0 for all x."""
    return _has_positive_pivots(matrix, strict=False)


def _has_positive_pivots(matrix: Exact, *, strict: bool) -> bool:
    """Symmetric elimination in whole numbers (Bareiss): each pivot is a principal minor."""
    if not all(isinstance(entry, Fraction | int) for entry in matrix.flat):
        raise TypeError("a float has slipped into an exact matrix; convert it with rationals()")
    if matrix.ndim != 2 or not np.array_equal(matrix, matrix.T):
        return False
    scale = math.lcm(*(entry.denominator for entry in matrix.flat))
    rows = [[entry.numerator * (scale // entry.denominator) for entry in row] for row in matrix]
    previous = 1
    while rows:
        (pivot, *edge), *rows = rows
        if pivot < 0 or (pivot == 0 and (strict or any(edge))):
            return False
        if pivot == 0:
            rows = [row[1:] for row in rows]
        else:
            rows = [[(pivot * a - row[0] * b) // previous for a, b in zip(row[1:], edge, strict=True)] for row in rows]
            previous = pivot
    return True
