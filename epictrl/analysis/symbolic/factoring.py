"""Put an expression over one denominator and factor it, with FLINT's polynomials.

Whatever is not a sum, a product or a whole power, such as exp(S), counts as one more variable.
"""

import functools

import sympy as sp
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from epictrl.analysis.symbolic.size import TooLargeError, within
from epictrl.model.evaluation import subexpressions

Quotient = tuple[fmpq_mpoly, fmpq_mpoly]

_LARGEST_EXPRESSION = 20_000
_MOST_TERMS = 500
_HIGHEST_DEGREE = 40


def factors(expression: sp.Expr) -> tuple[sp.Rational, dict[sp.Expr, int]]:
    """A constant, and the irreducible factors with their powers, which are negative for those of the denominator.

    Raises `TooLargeError` as soon as a polynomial on the way has too many terms or too high a degree.
    """
    variables = _variables(within(_LARGEST_EXPRESSION, expression))
    constant, powers = sp.S.One, dict[sp.Expr, int]()
    for polynomial, sign in zip(_as_quotient(expression, variables), (1, -1), strict=True):
        content, parts = polynomial.factor()
        constant *= _rational(content) ** sign
        powers |= {_as_expression(part, variables): sign * int(power) for part, power in parts}
    return constant, powers


def factored(expression: sp.Expr) -> sp.Expr:
    """The product of the `factors`."""
    constant, powers = factors(expression)
    return sp.Mul(constant, *(factor**power for factor, power in powers.items()))


def _is_arithmetic(node: sp.Expr) -> bool:
    return bool(node.is_Rational or node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer))


def _variables(expression: sp.Expr) -> list[sp.Expr]:
    return sorted((node for node in subexpressions([expression]) if not _is_arithmetic(node)), key=str)


def _as_quotient(expression: sp.Expr, variables: list[sp.Expr]) -> Quotient:
    ring = fmpq_mpoly_ctx.get(("x", len(variables) + 1), "lex")  # one spare, as a ring needs a variable
    one = ring.constant(1)
    known = {node: (generator, one) for node, generator in zip(variables, ring.gens(), strict=False)}

    def convert(node: sp.Expr) -> Quotient:
        if node not in known:
            known[node] = compute(node)
        return known[node]

    def compute(node: sp.Expr) -> Quotient:
        if node.is_Rational:
            return ring.constant(fmpq(node.p, node.q)), one
        if node.is_Pow:
            top, bottom = convert(node.base)
            base = (top, bottom) if node.exp > 0 else (bottom, top)
            return functools.reduce(_product, (base for _ in range(abs(int(node.exp)))))
        return functools.reduce(_sum if node.is_Add else _product, map(convert, node.args))

    return convert(expression)


def _sum(a: Quotient, b: Quotient) -> Quotient:
    return _in_lowest_terms(a[0] * b[1] + b[0] * a[1], a[1] * b[1])


def _product(a: Quotient, b: Quotient) -> Quotient:
    return _in_lowest_terms(a[0] * b[0], a[1] * b[1])


def _in_lowest_terms(top: fmpq_mpoly, bottom: fmpq_mpoly) -> Quotient:
    if any(len(each) > _MOST_TERMS or each.total_degree() > _HIGHEST_DEGREE for each in (top, bottom)):
        raise TooLargeError
    if bottom.is_zero():
        raise ZeroDivisionError
    common = top.gcd(bottom)
    return top / common, bottom / common


def _as_expression(polynomial: fmpq_mpoly, variables: list[sp.Expr]) -> sp.Expr:
    terms = []
    for powers, coefficient in polynomial.terms():
        monomial = (variable ** int(power) for variable, power in zip(variables, powers, strict=False) if power)
        terms.append(sp.Mul(_rational(coefficient), *monomial))
    return sp.Add(*terms)


def _rational(value: fmpq) -> sp.Rational:
    return sp.Rational(int(value.p), int(value.q))
