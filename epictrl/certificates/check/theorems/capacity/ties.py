"""A law runs in floats, which can take the other side of a tie: 0.7 + 0.1 >= 0.8 is false there.

Proof: docs/capacity.md, "Ties".
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import sympy as sp

from epictrl.exact.box import Box
from epictrl.exact.intervals import ZERO, Interval
from epictrl.exact.rationals import rational
from epictrl.model.evaluation import subexpressions
from epictrl.model.functions import Above, AtLeast, Floor, IsZero, Sign

_ROUNDING = Interval(-Fraction(1, 2**40), Fraction(1, 2**40))
_MOST_WHOLE, _MOST_FLOAT = 2**40, 2**1000


class Rounded(Box):
    """A box in which a value is a single number only if floats compute it without rounding."""

    @classmethod
    def of(cls, box: Box) -> "Rounded":
        return cls(box.ranges, box.totals)

    def changed(self, ranges: Mapping[sp.Symbol, Any]) -> "Rounded":
        return Rounded.of(super().changed(ranges))

    def jumps(self, expressions: Iterable[sp.Expr]) -> dict[sp.Expr, Interval]:
        """The range of each part that a rounding could change by much."""
        kinds = (Above, AtLeast, IsZero, Floor, Sign, sp.sign)
        return {node: self.enclose(node) for node in subexpressions(expressions) if isinstance(node, kinds)}

    def _compute(self, node: sp.Expr) -> Interval:
        if isinstance(node, Floor):
            # The simulator divides once here, so that floor(t/7) is right.
            top, bottom = map(self.enclose, node.args[0].as_numer_denom())
            if _are_whole([top, bottom]) and bottom != ZERO:
                return Interval.of(top.low // bottom.low)
        value = super()._compute(node)
        if not (value.is_point and (node.is_Add or node.is_Mul or node.is_Pow)):
            return value
        parts = [self.enclose(arg) for arg in node.args]
        if _is_unrounded(node, parts, value):
            return value
        return value + (sum(map(abs, parts), ZERO) if node.is_Add else value) * _ROUNDING


def _is_unrounded(node: sp.Expr, parts: Sequence[Interval], value: Interval) -> bool:
    """Whether the floats of the parts give just the float of the value, in whichever order they are joined."""
    if not all(each.is_point and abs(each).high < _MOST_FLOAT for each in (*parts, value)):
        return False
    *floats, result = (Fraction(float(rational(each.low))) for each in (*parts, value))
    if node.is_Add:
        return sum(floats) == result and (sum(map(bool, floats)) <= 2 or _are_whole(parts))
    if node.is_Mul:
        return math.prod(floats) == result
    base, exponent = floats
    return exponent.denominator == 1 and bool(base) and base**exponent == result


def _are_whole(values: Iterable[Interval]) -> bool:
    return all(each.is_point and abs(each).high < _MOST_WHOLE and each.low % 1 == 0 for each in values)
