"""Expressions as a CasADi function in which a contact matrix is one product of a matrix and a vector.

CasADi interprets scalar code an instruction at a time, which is ten times slower than its matrix product.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from epictrl.controllers.optimal.direct.casadi_model import CasadiOps, casadi
from epictrl.model.evaluation import Evaluator, evaluate, subexpressions

_FEWEST_TERMS = 10

Numbers = Mapping[sp.Symbol, float]


def function_of(expressions: Sequence[sp.Expr], arguments: Sequence[Sequence[sp.Symbol]], numbers: Numbers) -> Any:
    """The function from a vector for each list of `arguments` to the column of the expressions' values."""
    ca = casadi()
    sums, varying = _innermost_long_sums(expressions, numbers)
    matrix, entries = _as_matrix(sums, varying, numbers)
    scalars = [ca.SX.sym("argument", len(names)) for names in arguments]
    totals = ca.SX.sym("sums", len(sums))
    names = [*(name for each in arguments for name in each), *sums]
    known = dict(zip(names, ca.vertsplit(ca.vertcat(*scalars, totals)), strict=True))
    value = Evaluator(known, CasadiOps(), lambda name: ca.SX(numbers[name]))
    results = ca.vertcat(ca.SX(0, 1), *map(value, expressions))
    if not sums:
        return ca.Function("values", scalars, [results])

    vector = ca.vertcat(*(math.prod(map(value, factors), start=ca.SX(1)) for factors in entries))
    before, after = ca.Function("before", scalars, [vector]), ca.Function("after", [*scalars, totals], [results])
    given = [ca.MX.sym("argument", len(names)) for names in arguments]
    return ca.Function("values", given, [after(*given, ca.mtimes(matrix, before(*given)))])


def _innermost_long_sums(expressions: Sequence[sp.Expr], numbers: Numbers) -> tuple[list[sp.Expr], set[sp.Expr]]:
    """Those that hold no other, and the nodes that are not plain numbers."""
    sums = []
    varying: set[sp.Expr] = set()
    holding: set[sp.Expr] = set()
    for node in subexpressions(expressions):
        if (node.is_Symbol and node not in numbers) or not varying.isdisjoint(node.args):
            varying.add(node)
        if not holding.isdisjoint(node.args):
            holding.add(node)
        elif node.is_Add and len(node.args) >= _FEWEST_TERMS and node in varying:
            sums.append(node)
            holding.add(node)
    return sums, varying


def _as_matrix(sums: list[sp.Expr], varying: set[sp.Expr], numbers: Numbers) -> tuple[Any, list[tuple[sp.Expr, ...]]]:
    """A row for each sum, and a column for each product of varying factors, which are returned too."""
    from scipy.sparse import csc_matrix

    columns: dict[tuple[sp.Expr, ...], int] = {}
    terms = [(row, sp.Mul.make_args(term)) for row, each in enumerate(sums) for term in each.args]
    steady = list({factor for _, factors in terms for factor in factors} - varying)
    number = dict(zip(steady, evaluate(steady, numbers), strict=True))
    weights = [math.prod(number.get(factor, 1.0) for factor in factors) for _, factors in terms]
    places = [columns.setdefault(tuple(f for f in factors if f in varying), len(columns)) for _, factors in terms]
    matrix = csc_matrix((weights, ([row for row, _ in terms], places)), shape=(len(sums), len(columns)), dtype=float)
    return casadi().DM(matrix) if sums else None, list(columns)
