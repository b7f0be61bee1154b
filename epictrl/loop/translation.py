"""From SymPy's own conditions and non-smooth functions to those of `model.functions`, which every tool understands."""

import functools
from collections.abc import Callable

import sympy as sp
from sympy.logic.boolalg import BooleanAtom, BooleanFunction

from epictrl.errors import InputError, shorten
from epictrl.model.algebra import COMPARISONS, FUNCTIONS
from epictrl.model.evaluation import SMOOTH, subexpressions
from epictrl.model.functions import Above, IsZero, Maximum, Minimum, NonSmooth, Past, Where, truth
from epictrl.model.tabulated import Tabulated

_SHARED = (sp.Add, sp.Mul, sp.Pow, NonSmooth, Tabulated, *SMOOTH)

_COUNTERPARTS: dict[type, Callable[..., sp.Expr]] = {
    sp.Lt: COMPARISONS["<"],
    sp.Le: COMPARISONS["<="],
    sp.Gt: COMPARISONS[">"],
    sp.Ge: COMPARISONS[">="],
    sp.Eq: COMPARISONS["=="],
    sp.Ne: COMPARISONS["!="],
    sp.And: lambda *parts: functools.reduce(Minimum, map(truth, parts)),
    sp.Or: lambda *parts: functools.reduce(Maximum, map(truth, parts)),
    sp.Not: IsZero,
    sp.Max: FUNCTIONS["max"][1],
    sp.Min: FUNCTIONS["min"][1],
    sp.Abs: FUNCTIONS["abs"][1],
    sp.sign: FUNCTIONS["sign"][1],
    sp.floor: FUNCTIONS["floor"][1],
    sp.ceiling: FUNCTIONS["ceil"][1],
    sp.Mod: FUNCTIONS["mod"][1],
    sp.frac: lambda x: FUNCTIONS["mod"][1](x, sp.S.One),
    sp.Heaviside: lambda x, at_zero: Above(x) + at_zero * IsZero(x),
}


def translate(expression: sp.Basic | float) -> sp.Expr:
    """The same value as an `Expr`, in which a condition is 1 or 0. Parts that need no change stay as they are."""
    if isinstance(expression, bool):
        return sp.Integer(expression)
    if not isinstance(expression, sp.Basic):
        return expression
    translated: dict[sp.Basic, sp.Expr] = {}
    for node in subexpressions([expression]):
        translated[node] = _translate_node(node, [translated[arg] for arg in node.args])
    return translated[expression]


def _translate_node(node: sp.Basic, args: list[sp.Expr]) -> sp.Expr:
    if isinstance(node, BooleanAtom):
        return sp.Integer(bool(node))
    if not args:
        return node
    if isinstance(node, Past):
        raise InputError(
            f"The law reads {node}, which no report shows. Write it in the present states, and make those late with "
            "Observation(delay=...)."
        )
    if isinstance(node, _SHARED):
        return node if tuple(args) == node.args else node.func(*args)
    if type(node) in _COUNTERPARTS:
        return _COUNTERPARTS[type(node)](*args)
    if isinstance(node, BooleanFunction):  # Xor, Implies and the like, in terms of And, Or and Not
        return translate(node.to_nnf(simplify=False))
    if isinstance(node, sp.Tuple):  # a branch of a Piecewise
        return sp.Tuple(*args)
    if isinstance(node, sp.Piecewise):
        return _choice(node, args)
    raise InputError(
        f"A Law cannot use {type(node).__name__}, as in {shorten(node)}. Write it with comparisons and the functions "
        f"that plants use: {', '.join(FUNCTIONS)}."
    )


def _choice(piecewise: sp.Piecewise, branches: list[sp.Tuple]) -> sp.Expr:
    if sp.Or(*(branch.cond for branch in piecewise.args)) is not sp.true:
        raise InputError(f"{shorten(piecewise)} has no value where no condition holds. End it with (value, True).")
    result = branches[-1][0]
    for value, condition in reversed(branches[:-1]):
        result = Where(condition, value, result)
    return result
