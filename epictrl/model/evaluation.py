"""Evaluate expressions on any kind of number, with no source text generated or run."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from epictrl.model.functions import Floor, NonSmooth
from epictrl.model.tabulated import Table, Tabulated

SMOOTH = {
    sp.exp: "exp",
    sp.log: "log",
    sp.sin: "sin",
    sp.cos: "cos",
    sp.tan: "tan",
    sp.atan: "atan",
    sp.sinh: "sinh",
    sp.cosh: "cosh",
    sp.tanh: "tanh",
}
_LARGEST_UNROLLED_POWER = 16


class NumpyOps:
    """The operations that `evaluate` needs beyond +, * and /. Subclass it for another kind of number."""

    exp: Any = np.exp
    log: Any = np.log
    sqrt: Any = np.sqrt
    sin: Any = np.sin
    cos: Any = np.cos
    tan: Any = np.tan
    atan: Any = np.arctan
    sinh: Any = np.sinh
    cosh: Any = np.cosh
    tanh: Any = np.tanh
    power: Any = np.power
    sign: Any = np.sign
    floor: Any = np.floor
    absolute: Any = np.abs
    maximum: Any = np.maximum
    minimum: Any = np.minimum

    def number(self, value: sp.Expr) -> Any:
        """A literal: a rational, or a constant such as pi."""
        return np.float64(float(value) if value.is_extended_real else math.nan)

    def sum(self, terms: Sequence[Any]) -> Any:
        return functools.reduce(operator.add, terms)

    def product(self, factors: Sequence[Any]) -> Any:
        return functools.reduce(operator.mul, factors)

    def reciprocal(self, x: Any) -> Any:
        return self.number(sp.S.One) / x

    def quotient(self, a: Any, b: Any) -> Any:
        exact = isinstance(a, np.ndarray | float) and isinstance(b, np.ndarray | float)
        return np.divide(a, b) if exact else self.product([a, self.reciprocal(b)])

    def above(self, x: Any) -> Any:
        return 1.0 * (x > 0)

    def at_least(self, x: Any) -> Any:
        return 1.0 * (x >= 0)

    def is_zero(self, x: Any) -> Any:
        return 1.0 * (x == 0)

    def where(self, condition: Any, then: Any, otherwise: Any) -> Any:
        return np.where(condition != 0, then, otherwise)

    def lookup(self, table: Table, time: Any) -> Any:
        return table.at(time)

    def entry(self, column: Any, index: Any) -> Any:
        return column.values[np.nan_to_num(index).clip(0, len(column.values) - 1).astype(int)]

    def place(self, column: Any, x: Any) -> Any:
        return np.nan_to_num(np.interp(x, column.values, np.arange(len(column.values))))


class Evaluator:
    """Computes each subexpression once. `resolve` gives the value of a symbol that `values` lacks."""

    def __init__(
        self,
        values: Mapping[sp.Symbol, Any],
        ops: NumpyOps | None = None,
        resolve: Callable[[sp.Symbol], Any] | None = None,
    ) -> None:
        self._known, self._ops, self._resolve = dict(values), ops or NumpyOps(), resolve

    def __call__(self, node: sp.Expr) -> Any:
        if node not in self._known:
            self._known[node] = self._compute(node)
        return self._known[node]

    def _compute(self, node: sp.Expr) -> Any:
        if isinstance(node, int | float):
            return self._ops.number(sp.S(node))
        if node.is_Symbol:
            if self._resolve is None:
                raise KeyError(f"no value for {node}")
            return self._resolve(node)
        if not node.args:
            return self._ops.number(node)
        if node.is_Pow:
            return self._power(*node.args)
        if isinstance(node, Tabulated):
            return self._ops.lookup(node.series.table, self(node.args[0]))
        if isinstance(node, Floor) and (parts := _over_one_denominator(node.args[0]))[1] != 1:
            # 49 times the reciprocal of 49 is just below 1.
            return self._ops.floor(self._ops.quotient(*map(self, parts)))
        arguments = [self(arg) for arg in node.args]
        if node.is_Add:
            return self._ops.sum(arguments)
        if node.is_Mul:
            return self._ops.product(arguments)
        return getattr(self._ops, _operation(node))(*arguments)

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Any:
        ops = self._ops
        if exponent == -1:
            return ops.reciprocal(self(base))
        if exponent.is_Rational and exponent.q <= 2 and abs(exponent) <= _LARGEST_UNROLLED_POWER:
            factor = self(base) if exponent.q == 1 else ops.sqrt(self(base))
            return ops.product([factor if exponent > 0 else ops.reciprocal(factor)] * abs(exponent.p))
        return ops.power(self(base), self(exponent))


def evaluate(expressions: Iterable[sp.Expr], values: Mapping[sp.Symbol, Any], ops: NumpyOps | None = None) -> list[Any]:
    """The value of each expression. NaN and infinity pass silently."""
    with np.errstate(all="ignore"):
        return list(map(Evaluator(values, ops), expressions))


def _over_one_denominator(value: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """SymPy writes (x + 2)/7 as x/7 + 2/7."""
    content, rest = value.primitive() if value.is_Add else (sp.S.One, value)
    return (rest * content.p, sp.Integer(content.q)) if 1 < content.q < 2**53 else sp.fraction(value)


def _operation(node: sp.Expr) -> str:
    if isinstance(node, NonSmooth):
        return node.operation
    # SymPy itself writes sqrt(x^2) as Abs(x), whose derivative is sign(x).
    return {**SMOOTH, sp.Abs: "absolute", sp.sign: "sign"}[node.func]


def subexpressions(expressions: Iterable[sp.Expr]) -> Iterator[sp.Expr]:
    """Each distinct node once, children before parents, in an order that is the same in every process."""
    seen: set[sp.Expr] = set()
    stack = [(node, False) for node in reversed(list(expressions))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))


def symbols_in(expressions: Iterable[sp.Expr]) -> list[sp.Symbol]:
    """The symbols that the expressions use. Unlike `free_symbols`, it visits a shared subexpression once."""
    return [node for node in subexpressions(expressions) if node.is_Symbol]
