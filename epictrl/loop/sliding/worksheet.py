"""A law's arithmetic as ordered definitions, with every number a run-time parameter; and K(λ) Y(λ)⁻¹ x in it."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np
import sympy as sp

from epictrl.loop.law import Array, law_symbol

Vector = list[sp.Expr]

_MOST_STATES_FOR_CRAMER = 8


class Worksheet:
    """The numbers and intermediate values of a law, as they are named."""

    def __init__(self) -> None:
        self.params: dict[sp.Symbol, float] = {}
        self.definitions: dict[sp.Symbol, sp.Expr] = {}

    def number(self, value: float) -> sp.Expr:
        name = law_symbol(f"number:{len(self.params)}")
        self.params[name] = float(value)
        return name

    @staticmethod
    def is_number(name: sp.Symbol) -> bool:
        return name.name.startswith(law_symbol("number:").name)

    def define(self, expression: sp.Expr) -> sp.Expr:
        if expression.is_Atom:
            return expression
        name = law_symbol(f"value:{len(self.definitions)}")
        self.definitions[name] = expression
        return name

    def lift(self, node: sp.Expr) -> sp.Expr:
        """`node` with its literals as run-time numbers, but for exponents, 0 and ±1."""
        if node.is_number:
            return node if node in (0, 1, -1) else self.number(float(node))
        if node.is_Pow:
            return sp.Pow(self.lift(node.base), node.exp if node.exp.is_number else self.lift(node.exp))
        return node.func(*map(self.lift, node.args)) if node.args else node

    def dot(self, row: Array, vector: Sequence[sp.Expr]) -> sp.Expr:
        return sp.Add(*((1 if a == 1 else self.number(a)) * x for a, x in zip(row, vector, strict=True) if a))

    def blend(self, vertices: Array, weights: Sequence[sp.Expr], *, dense: bool = True) -> list[Vector]:
        """Σ λ_i M_i, as M_r + Σ λ_i (M_i - M_r). Unless `dense`, terms that are zero are left out."""

        def entry(values: Array) -> sp.Expr:
            terms = zip([values[-1], *(values[:-1] - values[-1])], [1, *weights], strict=True)
            return self.define(sp.Add(*(self.number(a) * weight for a, weight in terms if dense or a)))

        return [[entry(values) for values in row] for row in np.moveaxis(vertices, 0, -1)]


def equivalent_control(sheet: Worksheet, K: Array, Y: Array, weights: Vector, x: Vector) -> Vector:
    """K(λ) Y(λ)⁻¹ x. Cramer's rule takes one division where elimination takes n in a row, so it serves where it can."""
    if len(Y) == 2 and len(x) <= _MOST_STATES_FOR_CRAMER:
        inverse = np.linalg.inv(Y[0] + Y[1])
        E = inverse @ (Y[0] - Y[1])
        if np.abs(np.linalg.eigvals(E)).max() <= 0.5:  # else the determinant could lose digits by cancellation
            return _cramer(sheet, K[0] + K[1], K[0] - K[1], E, inverse, sheet.define(2 * weights[0] - 1), x)
    return _eliminate(sheet, sheet.blend(K, weights), sheet.blend(Y, weights), x)


def _cramer(sheet: Worksheet, K0: Array, K1: Array, E: Array, inverse: Array, p: sp.Expr, x: Vector) -> Vector:
    """(K0 + p K1) (I + p E)⁻¹ inverse x. The adjugate and the determinant are polynomials in p (Faddeev, LeVerrier)."""
    identity = np.eye(len(x))
    adjugate, determinant, numerator = identity, [1.0], [K0 @ inverse]
    for k in range(1, len(x) + 1):
        determinant.append(np.trace(E @ adjugate) / k)
        last, adjugate = adjugate, determinant[-1] * identity - E @ adjugate
        numerator.append((K0 @ adjugate + K1 @ last) @ inverse)

    def polynomial(coefficients: Iterable[float]) -> sp.Expr:
        highest_first = [sheet.number(each) for each in coefficients][::-1]
        return functools.reduce(lambda total, each: sheet.define(total * p + each), highest_first)

    scale, rows = sheet.define(1 / polynomial(determinant)), np.stack(numerator, axis=-1)
    return [sheet.define(sp.Add(*(polynomial(a) * b for a, b in zip(row, x, strict=True)))) * scale for row in rows]


def _eliminate(sheet: Worksheet, K: list[Vector], Y: list[Vector], x: Vector) -> Vector:
    """K Y⁻¹ x, by eliminating Y from [[Y, x], [K, 0]]. No pivot can vanish, because Y + Yᵀ is positive definite."""
    rows = [[*row, each] for row, each in zip(Y, x, strict=True)] + [[*row, sp.S.Zero] for row in K]
    for _ in x:
        (pivot, *top), *rest = rows
        inverse = sheet.define(1 / pivot)
        top = [sheet.define(each * inverse) for each in top]
        rows = [[sheet.define(a - first * b) for a, b in zip(row, top, strict=True)] for first, *row in rest]
    return [-row[0] for row in rows]
