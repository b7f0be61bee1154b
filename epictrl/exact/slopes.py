"""Exact slopes: h(X) = h(X*) + a(X) (X - X*). This is how every rate and every law becomes a linear form.

The rules are those of differentiation, with Δh = h(X) - h(X*) in place of dh:

    Δ(ab) = b Δa + a* Δb,        Δ(1/a) = -Δa / (a a*),        Δf(a) = m Δa.

The secant m of a function lies, by the mean value theorem, in the range of f' between a* and a. The two branches of an
`if` are differenced apart, which is right where they agree at X*.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import sympy as sp

from epictrl.exact.box import Box
from epictrl.exact.intervals import Interval
from epictrl.model import symbol
from epictrl.model.functions import Absolute, Maximum, Minimum, NonSmooth, Where

Slope = dict[sp.Symbol, sp.Expr]

_ARGUMENT = symbol("secant:argument")


class NoSlope(Exception):
    """`term` has no bounded slope in the premise variables. It may have one if `missing` were among them."""

    def __init__(self, term: sp.Expr, missing: Collection[sp.Symbol]) -> None:
        self.term, self.missing = term, sorted(each.name for each in missing)


@dataclass(frozen=True)
class Secant:
    """The quotient Δf/Δa as a formula; f' in `_ARGUMENT`; and a and a*, between which that takes its value."""

    quotient: sp.Expr
    tangent: sp.Expr
    argument: sp.Expr
    resting: sp.Expr

    @property
    def derivative(self) -> sp.Expr:
        return self.tangent.xreplace({_ARGUMENT: self.argument})

    def enclose(self, box: Box) -> Interval:
        between = box.enclose(self.argument) | box.enclose(self.resting)
        return box.changed({_ARGUMENT: between}).enclose(self.tangent)


class Slopes:
    """Slopes about `centre`.

    With `premises`, a slope may depend on those variables of the centre alone, and of two in a product the earlier
    one stays in it. Without, it may depend on all.
    """

    def __init__(self, centre: Mapping[sp.Symbol, sp.Expr], premises: Collection[sp.Symbol] | None = None) -> None:
        self.centre, self.is_free = dict(centre), premises is None
        self.premises = list(centre if premises is None else premises)
        self.secants: dict[sp.Symbol, Secant] = {}
        self._known: dict[sp.Expr, Slope] = {}

    def at_centre(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace(self.centre)

    def with_secants(self, box: Box) -> Box:
        """The box, with the range of each secant over it."""
        return box.changed({name: secant.enclose(box) for name, secant in self.secants.items()})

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
        if isinstance(node, Where):
            return self._branches(node)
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
        def rank(factor: sp.Expr) -> tuple[bool, bool, bool, int]:
            # A factor that holds other variables goes first, so that only premise variables stay in the slope.
            vanishes = self.is_free and self.at_centre(factor) == 0
            place = self.premises.index(factor) if factor in self.premises else -1
            return not self._others(factor), not vanishes, factor.is_Symbol, -place

        factors = sorted(node.args, key=rank)
        if self._others(factors[1]):
            raise NoSlope(node, self._others(node))
        parts, passed = [], sp.S.One
        for i, factor in enumerate(factors):
            parts.append((sp.Mul(passed, *factors[i + 1 :]), self.of(factor)))
            passed *= self.at_centre(factor)
            if passed == 0:
                break
        return _sum(parts)

    def _branches(self, node: Where) -> Slope:
        condition, then, otherwise = node.args
        if self._moving(condition) and self.at_centre(then) != self.at_centre(otherwise):
            raise NoSlope(node, ())
        first, second = self.of(then), self.of(otherwise)
        return {x: _choice(condition, first.get(x, sp.S.Zero), second.get(x, sp.S.Zero)) for x in first | second}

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
        argument, resting = moving[0], self.at_centre(moving[0])
        tangent = node.func(*(_ARGUMENT if each == argument else each for each in node.args)).diff(_ARGUMENT)
        at_rest = tangent.xreplace({_ARGUMENT: resting})
        if is_undefined(resting) or is_undefined(at_rest):
            raise NoSlope(node, ())
        quotient = Where(argument - resting, (node - self.at_centre(node)) / (argument - resting), at_rest)
        secant = symbol(f"secant:{len(self.secants)}")
        self.secants[secant] = Secant(quotient, tangent, argument, resting)
        return _sum([(secant, self.of(argument))])


def is_undefined(expression: sp.Expr) -> bool:
    return bool(expression.has(sp.zoo, sp.nan, sp.oo, -sp.oo, sp.I))


def _choice(condition: sp.Expr, then: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
    """`Where`, with the factors that both branches share taken out of it, so that they stay premises of their own."""
    branches = [set(sp.Mul.make_args(each)) for each in (then, otherwise) if each != 0]
    shared = sp.Mul(*(each for each in set.intersection(*branches) if not each.is_number)) if branches else sp.S.One
    return shared * Where(condition, then / shared, otherwise / shared)


def _sum(parts: list[tuple[sp.Expr, Slope]]) -> Slope:
    total: Slope = {}
    for weight, slope in parts:
        for variable, coefficient in slope.items():
            total[variable] = total.get(variable, sp.S.Zero) + weight * coefficient
    return total
