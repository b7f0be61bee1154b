"""Closed forms for a solution that is already known in numbers.

The numbers say which factor of each equation vanishes and which root to take, so only one branch is ever followed.
Each round isolates one unknown and puts it into the other equations.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence

import sympy as sp

from epictrl.analysis.symbolic.factoring import factored, factors
from epictrl.analysis.symbolic.size import written_size

Value = Callable[[sp.Expr], float]

_ROUNDING = 1e-7


def closed_forms(
    equations: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol], value: Value
) -> dict[sp.Symbol, sp.Expr] | None:
    """Formulas for the unknowns at which the equations are 0, or None. `value` evaluates anything at the solution.

    An unknown that the equations leave open has no formula, and may appear in those of the others. Raises
    `TooLargeError` if the formulas grow too long.
    """
    steps: list[tuple[sp.Symbol, sp.Expr]] = []
    remaining = [_vanishing_factor(each, value) for each in equations]
    while remaining := [each for each in remaining if each.has(*unknowns)]:
        remaining.sort(key=lambda each: (len(each.free_symbols & set(unknowns)), written_size([each])))
        step = _next_step(remaining, unknowns, value)
        if step is None:
            return None
        used, unknown, formula = step
        steps.append((unknown, formula))
        remaining = [
            _vanishing_factor(each.xreplace({unknown: formula}), value) if each.has(unknown) else each
            for each in remaining
            if each != used
        ]
    solution: dict[sp.Symbol, sp.Expr] = {}
    for unknown, formula in reversed(steps):
        filled = formula.xreplace(solution)
        solution[unknown] = min(factored(filled), filled, key=sp.count_ops)
    return solution


def _next_step(
    equations: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol], value: Value
) -> tuple[sp.Expr, sp.Symbol, sp.Expr] | None:
    """The first equation that gives an unknown, with that unknown and its formula. Quadratics are a last resort."""
    for degree, equation, unknown in itertools.product((1, 2), equations, unknowns):
        for formula in _solutions(equation, unknown, degree, value):
            if math.isclose(value(formula), value(unknown), rel_tol=_ROUNDING):
                return equation, unknown, formula
    return None


def _vanishing_factor(equation: sp.Expr, value: Value) -> sp.Expr:
    """The factor of the numerator that is nearest to 0, relative to its terms; or 0 if the equation always holds."""

    def imbalance(factor: sp.Expr) -> float:
        terms = [value(term) for term in sp.Add.make_args(factor)]
        if isinstance(factor, sp.log):  # its one term says nothing of the scale
            return abs(terms[0])
        return abs(sum(terms)) / (sum(map(abs, terms)) or 1.0)

    above = [factor for factor, power in factors(equation)[1].items() if power > 0]
    return min(above, key=imbalance, default=sp.S.Zero)


def _solutions(equation: sp.Expr, unknown: sp.Symbol, degree: int, value: Value) -> Iterator[sp.Expr]:
    """Candidates for the unknown, if a sum holds it only in powers of one thing: itself, or a function of it."""
    bases, coefficients = set(), defaultdict[sp.Expr, sp.Expr](lambda: sp.S.Zero)
    for term in sp.Add.make_args(equation):
        coefficient, rest = term.as_independent(unknown, as_Add=False)
        powers = [_as_power(factor, unknown) for factor in sp.Mul.make_args(rest) if factor != 1]
        bases |= {base for base, _ in powers}
        coefficients[sp.Add(*(exponent for _, exponent in powers))] += coefficient
    if len(bases) != 1:
        return
    base = bases.pop()
    for root in _roots(coefficients, degree, value):
        if base == unknown:
            yield root
        elif (inner := _undone(base, root)) is not None:
            yield from _solutions(_vanishing_factor(inner, value), unknown, degree, value)


def _as_power(factor: sp.Expr, unknown: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    return (factor.base, factor.exp) if factor.is_Pow and not factor.exp.has(unknown) else (factor, sp.S.One)


def _roots(coefficients: Mapping[sp.Expr, sp.Expr], degree: int, value: Value) -> list[sp.Expr]:
    """The x at which the sum of coefficient * x^exponent is 0, if that is linear or quadratic in one power of x."""
    exponents = sorted(coefficients, key=value)
    if len(exponents) == 1:
        return [sp.S.Zero]
    gaps = {high - low for low, high in itertools.pairwise(exponents)}
    if len(gaps) != 1 or len(exponents) != degree + 1:
        return []
    if degree == 1:
        c, b = (coefficients[each] for each in exponents)
        powers = [-c / b]
    else:
        c, b, a = (coefficients[each] for each in exponents)
        powers = [(-b + sign * sp.sqrt(b**2 - 4 * a * c)) / (2 * a) for sign in (1, -1)]
    gap = gaps.pop()
    return [power ** (1 / gap) for power in powers]


def _undone(function: sp.Expr, result: sp.Expr) -> sp.Expr | None:
    """`function` = `result` as a simpler equation, if it is an exponential, a logarithm or the base of a power."""
    if isinstance(function, sp.exp):
        argument = function.args[0]
        return argument + sp.log(1 / result) if argument.could_extract_minus_sign() else argument - sp.log(result)
    if isinstance(function, sp.log):
        return function.args[0] - sp.exp(result)
    return function - result if function.is_Add or function.is_Mul else None
