"""Build SymPy expressions from user input without letting SymPy start an unbounded computation."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import sympy as sp

from epictrl.model.evaluation import SMOOTH, evaluate
from epictrl.model.functions import Above, Absolute, AtLeast, Floor, IsZero, Maximum, Minimum, Sign, Where, clip

MAX_EXPONENT = 1000
_MAX_EXACT_BITS = 4096


class BadValueError(ValueError):
    """A constant has no usable value. The parser adds where it stands."""


def literal(text: str) -> sp.Expr:
    """A decimal literal as an exact rational, so that a proof is about the number that was typed."""
    value = float(text)
    if math.isinf(value) or len(text) > 400:
        raise BadValueError(f"the number {text[:20]} is too large or too long; rescale the model")
    return sp.Rational(*Fraction(text).as_integer_ratio()) if value else sp.S.Zero


def checked(expression: sp.Expr) -> sp.Expr:
    """Refuse constants that overflow or are not real, and round those too long to keep exact."""
    if expression.is_number:
        if expression.has(sp.I, sp.zoo, sp.nan) or not math.isfinite(value := _as_float(expression)):
            raise BadValueError("a constant in it is undefined or too large; check its powers, roots and divisions")
        if not value or (expression.is_Rational and _bits(expression) > _MAX_EXACT_BITS):
            return sp.Rational(value)
        return expression
    if expression.is_Mul and expression.args[0].is_Atom and expression.args[0].is_number:
        coefficient = checked(expression.args[0])
        if coefficient is not expression.args[0]:
            return sp.Mul(coefficient, *expression.args[1:])
    return expression


def _as_float(constant: sp.Expr) -> float:
    return float(evaluate([constant], {})[0])


def _bits(number: sp.Rational) -> int:
    return max(abs(number.p), number.q).bit_length()


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if not exponent.is_number:
        return sp.Pow(base, exponent)
    if abs(_as_float(exponent)) > MAX_EXPONENT:
        raise BadValueError(f"an exponent is past the limit of {MAX_EXPONENT}; check its powers")
    if exponent.is_Integer:
        return checked(sp.Pow(base, exponent))
    # SymPy would factor the coefficient to take its root exactly, which can take hours.
    coefficient, rest = base.as_coeff_Mul()
    if base.is_number:
        coefficient, rest = base, sp.S.One
    elif coefficient < 0:
        coefficient, rest = -coefficient, -rest
    value = _as_float(sp.Pow(coefficient, exponent, evaluate=False))
    return checked(sp.Rational(value) if math.isfinite(value) else sp.nan) * sp.Pow(rest, exponent)


def _exp(x: sp.Expr) -> sp.Expr:
    # SymPy turns exp(c*log(b)) into the exact power b^c.
    return sp.exp(x, evaluate=not x.has(sp.log))


def modulo(x: sp.Expr, y: sp.Expr) -> sp.Expr:
    return x - y * Floor(checked(x / y))


COMPARISONS: dict[str, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    "<": lambda a, b: Above(b - a),
    ">": lambda a, b: Above(a - b),
    "<=": lambda a, b: AtLeast(b - a),
    ">=": lambda a, b: AtLeast(a - b),
    "==": lambda a, b: IsZero(a - b),
    "!=": lambda a, b: IsZero(IsZero(a - b)),
}

FUNCTIONS: dict[str, tuple[int | None, Callable[..., sp.Expr]]] = {
    **{name: (1, function) for function, name in SMOOTH.items()},
    "tan": (1, lambda x: sp.tan(x, evaluate=not x.has(sp.pi))),  # or tan(x + pi/2) becomes a cotangent
    "exp": (1, _exp),
    "ln": (1, sp.log),
    "log10": (1, lambda x: sp.log(x) / sp.log(10)),
    "sqrt": (1, lambda x: power(x, sp.S.Half)),
    "pow": (2, power),
    "abs": (1, Absolute),
    "sign": (1, Sign),
    "floor": (1, Floor),
    "ceil": (1, lambda x: -Floor(-x)),
    "mod": (2, modulo),
    "step": (1, AtLeast),
    "min": (None, lambda *args: functools.reduce(Minimum, args)),
    "max": (None, lambda *args: functools.reduce(Maximum, args)),
    "clip": (3, clip),
    "if": (3, Where),
    "where": (3, Where),
}
"""Name to (number of arguments, or None for two or more; builder). This is the whole allow-list."""
