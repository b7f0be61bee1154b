"""The exact equilibrium that one in floats stands for.

A proof cannot start from a point that is off by a rounding error. Most epidemic equilibria are rational in the
parameters, and Newton's method in fractions either lands on them or finds enough digits to name them.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np
import sympy as sp
from flint import fmpq, fmpq_mat

from epictrl.analysis.dual import Array
from epictrl.analysis.equilibria.totals import echelon
from epictrl.model import Plant, symbol
from epictrl.model.calculus import gradient
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.totals import decimal, exact_params

Point = dict[sp.Symbol, sp.Rational]

_TRUSTED_DIGITS = 11
_SPECK = 1e-11
_NEAR = 1e-6
# Each Newton step doubles the digits that are right, and so those of the denominators that can be named.
_DENOMINATOR_DIGITS = (5, 10, 20, 40, 80)


def exact_equilibrium(
    plant: Plant,
    near: Mapping[str, float],
    held: Mapping[str, float | Fraction] | None = None,
    *,
    rates: Sequence[sp.Expr] | None = None,
) -> dict[str, Fraction] | None:
    """Fractions for the names in `near` at which every rate is exactly 0, or None if none are found close by.

    Args:
        near: The states and inputs to solve for, at an equilibrium in floats. Where the equilibrium is not isolated,
            those that it leaves open keep their values, to 11 digits.
        held: Values that stay as they are, of states, inputs or parameters. A float counts as the decimal it prints as.
        rates: What must vanish; by default the plant's drift. A rate that still reads anything else gives None.
    """
    known = exact_params(plant) | {symbol(name): decimal(value) for name, value in (held or {}).items()}
    if not np.isfinite(list(near.values())).all():
        return None
    guess = {symbol(name): sp.Rational(f"{value:.{_TRUSTED_DIGITS}g}") for name, value in near.items()}
    speck = _SPECK * max(map(abs, near.values()), default=0.0)
    # A tiny value is more often rounding than a state in other units, so 0 is tried first.
    for threshold in (speck, 0.0):
        zeros = {name: sp.S.Zero for name, value in guess.items() if abs(value) <= threshold}
        equations = [rate.xreplace(known | zeros) for rate in (plant.drift if rates is None else rates)]
        root = _root(equations, {name: value for name, value in guess.items() if name not in zeros})
        if root is not None and all(abs(value - guess[name]) <= _NEAR * abs(value) for name, value in root.items()):
            return {name: _fraction((zeros | root)[symbol(name)]) for name in near}
        if not any(guess[name] for name in zeros):
            break
    return None


def _root(equations: list[sp.Expr], guess: Point) -> Point | None:
    equations = [each for each in equations if each != 0]
    # A root of a long fraction is irrational, and SymPy can take hours to say so.
    roots = [node for node in subexpressions(equations) if node.is_Pow and not node.exp.is_Integer]
    if guess.keys() & set(symbols_in(roots)):
        return None
    if _solves(equations, guess):
        return guess
    # The values with the fewest digits were most likely typed, so they are the ones to be left open.
    unknowns = sorted(guess, key=lambda name: -guess[name].q)
    slopes = [gradient(each, unknowns) for each in equations]
    point = guess
    for digits in _DENOMINATOR_DIGITS:
        moved = _newton_step(equations, slopes, unknowns, point)
        if moved is None:
            return None
        for candidate in (_shortened(moved, guess, digits), moved):  # the second is exact if the rates are affine
            if _solves(equations, candidate):
                return candidate
        point = _shortened(moved, guess, 4 * digits)
    return None


def _solves(equations: list[sp.Expr], point: Point) -> bool:
    return all(each.xreplace(point) == 0 for each in equations)


def _shortened(point: Point, guess: Point, digits: int) -> Point:
    """The nearest fractions with denominators of so many digits. What has not moved from `guess` stays."""
    return {name: x if x == guess[name] else x.limit_denominator(10**digits) for name, x in point.items()}


def _newton_step(
    equations: list[sp.Expr], slopes: list[list[sp.Expr]], unknowns: list[sp.Symbol], point: Point
) -> Point | None:
    """An exact step in as many of the unknowns as the equations fix; or None, if that leaves the rationals."""
    values = [each.xreplace(point) for each in equations]
    jacobian = [[each.xreplace(point) for each in row] for row in slopes]
    if not all(each.is_Rational for row in (values, *jacobian) for each in row):
        return None
    approximate = np.array([[each.p / each.q for each in row] for row in jacobian])
    columns = _independent_columns(approximate)
    rows = _independent_columns(approximate[:, columns].T)
    if not columns or len(rows) != len(columns):
        return None
    matrix = fmpq_mat([[fmpq(jacobian[i][j].p, jacobian[i][j].q) for j in columns] for i in rows])
    step = matrix.solve(fmpq_mat([[fmpq(values[i].p, values[i].q)] for i in rows]))
    changes = {unknowns[j]: sp.Rational(int(x.p), int(x.q)) for j, x in zip(columns, step.entries(), strict=True)}
    return {name: value - changes.get(name, 0) for name, value in point.items()}


def _independent_columns(matrix: Array) -> list[int]:
    """The first columns that span the rest, whatever the units of rows and columns."""
    for axis in (1, 0):
        sizes = np.abs(matrix).max(axis=axis, keepdims=True, initial=0)
        matrix = matrix / np.where(sizes > 0, sizes, 1.0)
    return echelon(matrix)[1]


def _fraction(value: sp.Rational) -> Fraction:
    return Fraction(value.p, value.q)
