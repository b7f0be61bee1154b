"""Derivatives and degrees of expressions, at a cost that is linear in their number of distinct nodes."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import sympy as sp

from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.functions import Where


def gradient(expression: sp.Expr, variables: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """The derivative by each variable, accumulated in reverse.

    The results share their subexpressions, so all of them together cost a few evaluations of `expression`. With a
    contact matrix, differentiating by one state at a time would cost a factor of the number of groups more.
    """
    nodes = list(subexpressions([expression]))
    varying = set(variables)
    for node in nodes:
        if any(arg in varying for arg in node.args):
            varying.add(node)
    received: dict[sp.Expr, list[sp.Expr]] = defaultdict(list, {expression: [sp.S.One]})
    for node in reversed(nodes):
        if node.args and node in received:
            weight = sp.Add(*received[node])
            for child, partial in _partials(node, varying):
                received[child].append(weight * partial)
    return [sp.Add(*received[variable]) for variable in variables]


def _partials(node: sp.Expr, varying: set[sp.Expr]) -> list[tuple[sp.Expr, sp.Expr]]:
    args = node.args
    moving = [(index, arg) for index, arg in enumerate(args) if arg in varying]
    if node.is_Add:
        return [(arg, sp.S.One) for _, arg in moving]
    if node.is_Mul:
        return [(arg, sp.Mul(*args[:index], *args[index + 1 :])) for index, arg in moving]
    if node.is_Pow:
        by_base, by_exponent = node.exp * node.base ** (node.exp - 1), node * sp.log(node.base)
        return [(arg, by_exponent if index else by_base) for index, arg in moving]
    if isinstance(node, Where):
        # The branch not taken may be undefined, so it must not be multiplied by zero.
        return [(each, node.diff(each)) for each in symbols_in([node]) if each in varying]
    return [(arg, node.fdiff(index + 1)) for index, arg in moving]


def degree(expressions: Iterable[sp.Expr], variable: sp.Symbol) -> float:
    """An upper bound on the degree of the expressions in `variable`; infinite unless they are polynomials in it."""
    expressions = list(expressions)
    known: dict[sp.Expr, float] = {}
    for node in subexpressions(expressions):
        parts = [known[arg] for arg in node.args]
        if not any(parts):
            known[node] = float(node == variable)
        elif node.is_Add or (isinstance(node, Where) and not parts[0]):
            known[node] = max(parts)
        elif node.is_Mul:
            known[node] = sum(parts)
        elif node.is_Pow and node.exp.is_Integer and node.exp > 0:
            known[node] = parts[0] * int(node.exp)
        else:
            known[node] = math.inf
    return max(known[each] for each in expressions)
