"""A box of values for the symbols, and enclosures of an expression's range over it."""

import functools
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import sympy as sp

from epictrl.exact.intervals import EVERYTHING, ONE, PI, UNIT, ZERO, End, Interval
from epictrl.exact.rationals import rational
from epictrl.model import functions, symbol
from epictrl.model.evaluation import SMOOTH
from epictrl.model.tabulated import Tabulated


@dataclass(frozen=True)
class Total:
    """The sum of some non-negative states lies in `range`."""

    states: tuple[str, ...]
    range: Interval

    @functools.cached_property
    def symbols(self) -> frozenset[sp.Symbol]:
        return frozenset(map(symbol, self.states))


class Box:
    """Each symbol's value or range (low, high), and perhaps ranges of sums. A symbol left out may be anything."""

    def __init__(self, ranges: Mapping[sp.Symbol, Any], totals: Iterable[Total] = ()) -> None:
        self.ranges = {each: Interval.of(value) for each, value in ranges.items()}
        self.totals = tuple(totals)
        for total in self.totals:
            for each in total.symbols:
                self.ranges[each] = self.ranges.get(each, EVERYTHING) & Interval(Fraction(0), total.range.high)
        self._known: dict[sp.Expr, Interval] = dict(self.ranges)

    def changed(self, ranges: Mapping[sp.Symbol, Any]) -> "Box":
        """The box with other ranges for some symbols."""
        return Box({**self.ranges, **ranges}, self.totals)

    def enclose(self, node: sp.Expr) -> Interval:
        """An interval that holds every value that the expression takes in the box."""
        if node not in self._known:
            self._known[node] = self._compute(node)
        return self._known[node]

    def product(self, powers: Iterable[tuple[sp.Expr, Fraction]]) -> Interval:
        """An enclosure of a product of powers, which knows that a share such as S/(S + I + R) is at most 1."""
        left = dict(powers)
        plain = math.prod((self.enclose(base) ** power for base, power in left.items()), start=ONE)
        paired = ONE
        for whole in [base for base, power in left.items() if power <= -1 and base.is_Add]:
            for part in left:
                while left[whole] <= -1 and left[part] >= 1 and (share := self._share(part, whole)):
                    paired *= share
                    left[whole] += 1
                    left[part] -= 1
        if paired == ONE:
            return plain
        return plain & math.prod((self.enclose(base) ** power for base, power in left.items()), start=paired)

    def _share(self, part: sp.Expr, whole: sp.Expr) -> Interval | None:
        """The range of x / (c x + rest) = 1 / (c + rest / x), where nothing is negative."""
        for term in whole.args:
            factors = list(sp.Mul.make_args(term))
            if part in factors:
                factors.remove(part)
                weight = self.enclose(sp.Mul(*factors))
                rest = self.enclose(sp.Add(*(other for other in whole.args if other is not term)))
                if weight.low > 0 and rest.low >= 0 and self.enclose(part).low >= 0:
                    # At x = 0 = rest the share is undefined, and a flow that holds it is at rest.
                    ratio = rest * self.enclose(part).reciprocal() if self.enclose(part) != ZERO else None
                    return ZERO if ratio is None else (weight + ratio).reciprocal()
        return None

    def _compute(self, node: sp.Expr) -> Interval:
        if node.is_Rational:
            return Interval.of(rational(node))
        if node in (sp.pi, sp.E):
            return PI if node is sp.pi else ONE.exp()
        if isinstance(node, Tabulated):
            return Interval.of((min(node.series.table.values), max(node.series.table.values)))
        if node.is_Mul or node.is_Pow:
            return self._product_or_power(node)
        arguments = [self.enclose(arg) for arg in node.args]
        if node.is_Add:
            return self._sum(node, arguments)
        if node.func in SMOOTH:
            return getattr(arguments[0], SMOOTH[node.func])()
        return _non_smooth(node.func, arguments)

    def _product_or_power(self, node: sp.Expr) -> Interval:
        powers: dict[sp.Expr, Fraction] = {}
        for factor in sp.Mul.make_args(node):
            base, exponent = self.as_power(factor)
            if base is node:  # the exponent varies, so a negative base can give either sign
                size = (self.enclose(node.exp) * abs(self.enclose(node.base)).log()).exp()
                return size if self.enclose(node.base).low >= 0 else size | -size
            powers[base] = powers.get(base, Fraction(0)) + exponent
        return self.product(powers.items())

    def as_power(self, node: sp.Expr) -> tuple[sp.Expr, Fraction]:
        """The node as a base and a fixed exponent of moderate size."""
        if node.is_Pow and (exponent := self.enclose(node.exp)).is_point and abs(exponent).high <= 1000:
            return node.base, rational(exponent.low)
        return node, Fraction(1)

    def _sum(self, node: sp.Expr, terms: Sequence[Interval]) -> Interval:
        result = functools.reduce(operator.add, terms)
        for total in self.totals:
            if total.symbols.issubset(node.args):
                others = (term for arg, term in zip(node.args, terms, strict=True) if arg not in total.symbols)
                result &= sum(others, total.range)
        return result


def _non_smooth(function: Any, arguments: Sequence[Interval]) -> Interval:
    if not arguments:
        return EVERYTHING
    x = arguments[0]
    if function in (functions.Absolute, sp.Abs):
        return abs(x)
    if function in (functions.Maximum, functions.Minimum):
        pick = max if function is functions.Maximum else min
        return Interval(pick(x.low, arguments[1].low), pick(x.high, arguments[1].high))
    if function is functions.Where:
        return arguments[2] if x == ZERO else arguments[1] | arguments[2] if Fraction(0) in x else arguments[1]
    if function is functions.IsZero:
        return ONE if x == ZERO else UNIT if Fraction(0) in x else ZERO
    rising = _RISING.get(function)
    return EVERYTHING if rising is None else Interval.of((rising(x.low), rising(x.high)))


def _sign(end: End) -> int:
    return (end > 0) - (end < 0)


_RISING: dict[Any, Any] = {
    functions.Above: lambda end: int(end > 0),
    functions.AtLeast: lambda end: int(end >= 0),
    functions.Floor: lambda end: end if isinstance(end, float) else math.floor(end),
    functions.Sign: _sign,
    sp.sign: _sign,
}
