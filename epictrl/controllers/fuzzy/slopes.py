"""Exact slopes: h(X) = h(X*) + a(X) (X - X*), with a depending on the premise variables alone.

The rules are those of differentiation, with Δh = h(X) - h(X*) in place of dh:

    Δ(ab) = b Δa + a* Δb,        Δ(1/a) = -Δa / (a a*),        Δf(a) = m Δa.

In a product, the one factor that holds other variables is differenced first, so that only premise variables are left at
their current values. The secant m of any other function lies, by the mean value theorem, in the range of f'.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import sympy as sp

from epictrl.model import symbol
from epictrl.model.functions import Absolute, Maximum, Minimum, NonSmooth, Where

Slope = dict[sp.Symbol, sp.Expr]


class NoSlope(Exception):
    """`term` has no bounded slope in the premise variables. It may have one if `missing` were among them."""

    def __init__(self, term: sp.Expr, missing: Collection[sp.Symbol]) -> None:
        self.term, self.missing = term, sorted(each.name for each in missing)


@dataclass(frozen=True)
class Secant:
    """The quotient Δf/Δa as a formula, and the derivative whose range holds it."""

    quotient: sp.Expr
    derivative: sp.Expr


class Slopes:
    """Slopes about `centre`. Of two premise variables in a product, the earlier one stays in the slope."""

    def __init__(self, centre: Mapping[sp.Symbol, sp.Expr], premises: Collection[sp.Symbol]) -> None:
        self.centre, self.premises = dict(centre), list(premises)
        self.secants: dict[sp.Symbol, Secant] = {}
        self._known: dict[sp.Expr, Slope] = {}

    def at_centre(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace(self.centre)

    def of(self, node: sp.Expr) -> Slope:
        """The coefficient of each deviation X - X*. It may hold the symbols of `secants`."""
        if node not in self._known:
            self._known[node] = self._compute(node)
        return self._known[node]

    def _compute(self, node: sp.Expr) -> Slope:
        if not self._moving(node):
            return {}
        if node.is_Symbol:
            return {node: sp.S.One}
        if node.is_Add:
            return _sum([(sp.S.One, self.of(term)) for term in node.args])
        if node.is_Mul:
            return self._product(node)
        if others := self._others(node):
            raise NoSlope(node, others)
        if node.is_Pow and node.exp.is_Integer:
            return self._power(node.base, int(node.exp))
        if isinstance(node, Maximum | Minimum):
            a, b = node.args
            return self.of((a + b + (1 if isinstance(node, Maximum) else -1) * Absolute(a - b)) / 2)
        return self._function(node)

    def _moving(self, node: sp.Expr) -> set[sp.Symbol]:
        return node.free_symbols & self.centre.keys()

    def _others(self, node: sp.Expr) -> set[sp.Symbol]:
        """The variables of `node` that are not premise variables."""
        return node.free_symbols.intersection(self.centre).difference(self.premises)

    def _product(self, node: sp.Expr) -> Slope:
        def rank(factor: sp.Expr) -> tuple[bool, bool, int]:
            place = self.premises.index(factor) if factor in self.premises else -1
            return not self._others(factor), factor.is_Symbol, -place

        factors = sorted(node.args, key=rank)
        if self._others(factors[1]):
            raise NoSlope(node, self._others(node))
        passed = [self.at_centre(factor) for factor in factors]
        return _sum([(sp.Mul(*passed[:i], *factors[i + 1 :]), self.of(each)) for i, each in enumerate(factors)])

    def _power(self, base: sp.Expr, exponent: int) -> Slope:
        resting, size = self.at_centre(base), abs(exponent)
        if exponent > 0:
            weight = sp.Add(*(base**i * resting ** (size - 1 - i) for i in range(size)))
        elif resting == 0:
            raise NoSlope(base**exponent, ())
        else:
            weight = -sp.Add(*(base ** (i - size) * resting ** (-1 - i) for i in range(size)))
        return _sum([(weight, self.of(base))])

    def _function(self, node: sp.Expr) -> Slope:
        moving = [argument for argument in node.args if self._moving(argument)]
        if len(moving) > 1 or (isinstance(node, NonSmooth) and not isinstance(node, Absolute)):
            raise NoSlope(node, ())
        argument, free = moving[0], symbol("secant:argument")
        derivative = node.func(*(free if each == argument else each for each in node.args)).diff(free)
        resting = self.at_centre(argument)
        tangent = derivative.xreplace({free: resting})
        if tangent.has(sp.zoo, sp.nan, sp.oo, sp.I):
            raise NoSlope(node, ())
        quotient = Where(argument - resting, (node - self.at_centre(node)) / (argument - resting), tangent)
        secant = symbol(f"secant:{len(self.secants)}")
        self.secants[secant] = Secant(quotient, derivative.xreplace({free: argument}))
        return _sum([(secant, self.of(argument))])


def _sum(parts: list[tuple[sp.Expr, Slope]]) -> Slope:
    total: Slope = {}
    for weight, slope in parts:
        for variable, coefficient in slope.items():
            total[variable] = total.get(variable, sp.S.Zero) + weight * coefficient
    return total
