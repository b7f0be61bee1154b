"""Expressions multiplied out over a box: sums of rational multiples of products of powers.

Whatever the box fixes is folded into the coefficients. SymPy is not asked to substitute numbers, since it would take
exact roots of them and might never finish.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from fractions import Fraction

import sympy as sp

from epictrl.exact.box import Box
from epictrl.exact.intervals import ZERO, Interval
from epictrl.exact.obstacles import TooLarge
from epictrl.exact.rationals import rational
from epictrl.model.evaluation import symbols_in

Monomial = frozenset[tuple[sp.Expr, Fraction]]
Polynomial = dict[Monomial, Fraction]

CONSTANT: Monomial = frozenset()
MAX_TERMS = 5000
_MOST_SPLITS = 8


def monomial(base: sp.Expr, power: Fraction | int = 1) -> Monomial:
    return frozenset({(base, Fraction(power))})


def times(first: Monomial, second: Monomial) -> Monomial:
    powers = dict(first)
    for base, power in second:
        powers[base] = powers.get(base, Fraction(0)) + power
    return frozenset((base, power) for base, power in powers.items() if power)


def combine(terms: Iterable[tuple[Fraction | int, Polynomial]]) -> Polynomial:
    """A weighted sum."""
    result: Polynomial = {}
    for weight, polynomial in terms:
        for term, coefficient in polynomial.items():
            result[term] = result.get(term, 0) + weight * coefficient
    return {term: coefficient for term, coefficient in result.items() if coefficient}


def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    if len(first) * len(second) > MAX_TERMS:
        raise TooLarge(f"a rate has more than {MAX_TERMS:,} terms when it is multiplied out")
    return combine((a, {times(x, y): b for y, b in second.items()}) for x, a in first.items())


def expand(expression: sp.Expr, box: Box) -> Polynomial:
    @functools.cache
    def visit(node: sp.Expr) -> Polynomial:
        if (value := box.enclose(node)).is_point:
            return {CONSTANT: rational(value.low)} if value.low else {}
        if node.is_Add:
            return combine((1, visit(arg)) for arg in node.args)
        if node.is_Mul:
            return functools.reduce(multiply, map(visit, node.args))
        base, power = box.as_power(node)
        if base is not node and base.is_Add and power in range(1, 5):
            return functools.reduce(multiply, [visit(base)] * int(power))
        return {monomial(base, power) if power else CONSTANT: Fraction(1)}

    return visit(sp.S(expression))


def as_expression(term: Monomial) -> sp.Expr:
    return sp.Mul(*(base ** sp.Rational(power.numerator, power.denominator) for base, power in term))


def sum_of_terms(polynomial: Polynomial) -> sp.Expr:
    return sp.Add(*(sp.Rational(c.numerator, c.denominator) * as_expression(term) for term, c in polynomial.items()))


def constant_of(polynomial: Polynomial) -> Fraction | None:
    """Its value, if nothing in it varies."""
    return polynomial.get(CONSTANT, Fraction(0)) if polynomial.keys() <= {CONSTANT} else None


def factor_out(
    polynomial: Polynomial, variables: Iterable[sp.Symbol]
) -> tuple[dict[sp.Symbol, Polynomial], Polynomial]:
    """Write it as a sum of coefficient * variable, and a rest. A term goes to the first variable that divides it."""
    rank = {variable: place for place, variable in enumerate(variables)}
    coefficients: dict[sp.Symbol, Polynomial] = {}
    rest: Polynomial = {}
    for term, value in polynomial.items():
        if divisors := [base for base, power in term if base in rank and power >= 1]:
            variable = min(divisors, key=rank.__getitem__)
            coefficients.setdefault(variable, {})[times(term, monomial(variable, -1))] = value
        else:
            rest[term] = value
    return coefficients, rest


def premises_of(term: Monomial, box: Box) -> list[Monomial]:
    """Split a product into factors that share no varying symbol. It is affine in each of them."""
    groups: list[tuple[set[sp.Symbol], Monomial]] = []
    for base, power in term:
        symbols = {each for each in _symbols(base) if not box.enclose(each).is_point}
        linked = [group for group in groups if group[0] & symbols]
        groups = [group for group in groups if not group[0] & symbols]
        groups.append((symbols.union(*(g[0] for g in linked)), monomial(base, power).union(*(g[1] for g in linked))))
    return [factor for _, factor in groups]


@functools.lru_cache(maxsize=4096)
def _symbols(node: sp.Expr) -> tuple[sp.Symbol, ...]:
    return tuple(symbols_in([node]))


def value_range(polynomial: Polynomial, box: Box) -> Interval:
    """An enclosure. It is exact in premises that several terms share, as (1 - u)*S does, and uses the box's totals."""
    if len(polynomial) <= 1:
        return next((Interval.of(value) * box.product(term) for term, value in polynomial.items()), ZERO)
    terms = [(Interval.of(value), premises_of(term, box)) for term, value in polynomial.items()]
    counts = Counter(premise for _, premises in terms for premise in premises)
    ranges = {premise: box.product(premise) for premise in counts}
    shared = [premise for premise, count in counts.items() if count > 1 and ranges[premise].is_bounded]
    endless = {premise for premise, count in counts.items() if count > 1 and not ranges[premise].is_bounded}

    def value_at(at: Mapping[Monomial, Interval]) -> Interval:
        """A shared premise that has no ends to try is taken out of its terms, as S is from S - u*S."""
        groups: dict[frozenset[Monomial], Interval] = {}
        for coefficient, premises in terms:
            common = frozenset(endless.intersection(premises))
            own = math.prod((at[each] for each in premises if each not in common), start=coefficient)
            groups[common] = groups[common] + own if common in groups else own
        return sum((math.prod((at[each] for each in common), start=own) for common, own in groups.items()), ZERO)

    def over(choices: list[Mapping[Monomial, Interval]], split: list[Monomial]) -> Interval:
        split = split if len(split) <= _MOST_SPLITS else []
        ends = [[(each, Interval.of(end)) for end in (ranges[each].low, ranges[each].high)] for each in split]
        corners = [{**ranges, **choice, **dict(corner)} for choice in choices for corner in itertools.product(*ends)]
        return functools.reduce(Interval.__or__, map(value_at, corners))

    result = over([{}], shared)
    for members, most in bounded_sums([premises for _, premises in terms], box):
        empty, full = dict.fromkeys(members, ZERO), Interval.of(most)
        simplex: list[Mapping[Monomial, Interval]] = [empty, *({**empty, each: full} for each in members)]
        result &= over(simplex, [each for each in shared if each not in members])
    return result


def bounded_sums(terms: Collection[list[Monomial]], box: Box) -> Iterator[tuple[set[Monomial], Fraction]]:
    """Sets of non-negative premises of the terms, each with a bound on its sum: states of one total, or shares of one
    whole, such as S/N and V/N. No term holds two of a set, so the terms are jointly affine in it."""
    premises = {premise for term in terms for premise in term}
    found = [({*map(monomial, t.symbols)}, rational(t.range.high)) for t in box.totals if t.range.is_bounded]
    for whole in {base for premise in premises for base, power in premise if power == -1 and base.is_Add}:
        if all(box.enclose(part).low >= 0 for part in whole.args):
            found.append(({times(monomial(part), monomial(whole, -1)) for part in whole.args}, Fraction(1)))
    for members, most in found:
        if len(members & premises) > 1 and all(len(members.intersection(term)) <= 1 for term in terms):
            yield members & premises, most
