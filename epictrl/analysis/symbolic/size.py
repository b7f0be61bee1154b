"""How large an expression is, or would become. Each measure visits a shared subexpression once, so it is cheap."""

import math
from collections.abc import Iterable

import sympy as sp

from epictrl.model.evaluation import subexpressions

_COUNTLESS = 10**9


class TooLargeError(Exception):
    """The next step of a symbolic job would work on more than its limit."""


def written_size(expressions: Iterable[sp.Expr]) -> int:
    """The number of nodes with nothing shared, which is what SymPy visits to substitute, compare or print."""
    expressions = list(expressions)
    sizes: dict[sp.Expr, int] = {}
    for node in subexpressions(expressions):
        sizes[node] = 1 + sum(sizes[arg] for arg in node.args)
    return sum(sizes[each] for each in expressions)


def within(limit: int, expression: sp.Expr) -> sp.Expr:
    """The expression, unless its written size is past the limit."""
    if written_size([expression]) > limit:
        raise TooLargeError
    return expression


def expanded_terms(expression: sp.Expr) -> int:
    """A bound on the longest sum in `sympy.expand`, which multiplies out denominators and arguments too."""
    terms: dict[sp.Expr, int] = {}
    for node in subexpressions([expression]):
        if node.is_Add:
            count = sum(terms[arg] for arg in node.args)
        elif node.is_Mul:
            below = [terms[arg] for arg in node.args if arg.is_Pow and arg.exp.is_negative]
            count = math.prod(terms[arg] for arg in node.args if not (arg.is_Pow and arg.exp.is_negative))
            count = max(count, math.prod(below))
        elif node.is_Pow:
            # (a + b)^(n + p) has a term for each way to choose n of the summands, with repetition.
            whole = min(abs(int(node.exp.as_coeff_Add()[0])), _COUNTLESS)
            count = _choices(terms[node.base], whole)
        else:
            count = 1
        terms[node] = min(count, _COUNTLESS)
    return max(terms.values())


def _choices(kinds: int, picks: int) -> int:
    return _COUNTLESS if min(kinds - 1, picks) > 30 else math.comb(kinds - 1 + picks, picks)
