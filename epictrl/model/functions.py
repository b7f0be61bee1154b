"""The non-smooth functions of the language, as SymPy functions.

A condition is a number, 1 or 0, so every expression is an ordinary `Expr`. SymPy's own `Piecewise`, `Abs` and `Max`
rewrite their arguments, at times slowly and into complex parts; these stay as typed. Derivatives are those that hold
away from the switch.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import sympy as sp


class NonSmooth(sp.Function):
    """A function with a jump or a kink where its `level` changes sign."""

    is_real = True
    operation: ClassVar[str]
    """The method of an `ops` object that computes it."""
    on_numbers: ClassVar[Callable[..., Any]]
    text: ClassVar[str]
    tex: ClassVar[str]

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        if not all(arg.is_number and arg.is_comparable for arg in args):
            return None
        # SymPy can fail to compare irrational constants, or take long over it.
        rounded = [arg if arg.is_Rational else sp.Rational(arg.evalf(20)) for arg in args]
        result = sp.S(cls.on_numbers(*rounded))
        return args[rounded.index(result)] if result in rounded else result

    @property
    def level(self) -> sp.Expr:
        return self.args[0]

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero

    def _sympystr(self, printer: Any) -> str:
        return self.text.format(*map(printer._print, self.args))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        body = self.tex.format(*map(printer._print, self.args))
        return body if exp is None else f"{{{body}}}^{{{exp}}}"


class Above(NonSmooth):
    """1 where the argument is positive, else 0."""

    operation, text, tex = "above", "({} > 0)", r"\left[{} > 0\right]"
    on_numbers = staticmethod(lambda x: int(bool(x > 0)))


class AtLeast(NonSmooth):
    """1 where the argument is positive or zero, else 0."""

    operation, text, tex = "at_least", "({} >= 0)", r"\left[{} \geq 0\right]"
    on_numbers = staticmethod(lambda x: int(bool(x >= 0)))


class IsZero(NonSmooth):
    """1 where the argument is zero, else 0. Of a condition, its negation."""

    operation, text, tex = "is_zero", "({} == 0)", r"\left[{} = 0\right]"
    on_numbers = staticmethod(lambda x: int(bool(x.is_zero)))


class Sign(NonSmooth):
    operation, text, tex = "sign", "sign({})", r"\mathrm{{sign}}\left({}\right)"
    on_numbers = staticmethod(sp.sign)


class Floor(NonSmooth):
    """Jumps wherever its `level` passes a whole number."""

    operation, text, tex = "floor", "floor({})", r"\left\lfloor {} \right\rfloor"
    on_numbers = staticmethod(sp.floor)


class Absolute(NonSmooth):
    operation, text, tex = "absolute", "abs({})", r"\left|{}\right|"
    on_numbers = staticmethod(abs)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Sign(self.args[0])


class Maximum(NonSmooth):
    """The larger of two. Of two conditions, their "or"."""

    operation, text, tex = "maximum", "max({}, {})", r"\max\left({}, {}\right)"
    on_numbers = staticmethod(max)

    @property
    def level(self) -> sp.Expr:
        return self.args[0] - self.args[1]

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return AtLeast(self.level) if argindex == 1 else Above(-self.level)


class Minimum(NonSmooth):
    """The smaller of two. Of two conditions, their "and"."""

    operation, text, tex = "minimum", "min({}, {})", r"\min\left({}, {}\right)"
    on_numbers = staticmethod(min)

    @property
    def level(self) -> sp.Expr:
        return self.args[1] - self.args[0]

    fdiff = Maximum.fdiff


class Where(NonSmooth):
    """`Where(c, a, b)` is a where c is not zero, else b. The branch not taken may be undefined."""

    operation, text, tex = "where", "if({}, {}, {})", r"\mathrm{{if}}\left({}, {}, {}\right)"

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        condition, then, otherwise = args
        if condition.is_Number:
            return otherwise if condition.is_zero else then
        return then if then == otherwise else None

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        return Where(self.args[0], self.args[1].diff(variable), self.args[2].diff(variable))


class Entry(NonSmooth):
    """`Entry(column, i)` is a `Column`'s value number floor(i), or else its first or last."""

    operation, text, tex = "entry", "{}[{}]", r"{}\left[{}\right]"


class Place(NonSmooth):
    """`Place(column, x)` is where x stands among a `Column`'s rising values: 2.5 is midway from number 2 to number 3.
    It stops at the ends."""

    operation, text, tex = "place", "place({}, {})", r"\mathrm{{place}}\left({}, {}\right)"


class Past(sp.Function):
    """`Past(x, delay)` is the value that x had `delay` ago. Only the simulator keeps a history to evaluate it."""

    is_real = True

    @classmethod
    def eval(cls, value: sp.Expr, delay: sp.Expr) -> sp.Expr | None:
        return value if delay == 0 or value.is_number else None

    @property
    def delay(self) -> sp.Expr:
        return self.args[1]

    def _sympystr(self, printer: Any) -> str:
        return "past({}, {})".format(*map(printer._print, self.args))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        body = r"\mathrm{{past}}\left({}, {}\right)".format(*map(printer._print, self.args))
        return body if exp is None else f"{{{body}}}^{{{exp}}}"


def clip(value: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    return Minimum(Maximum(value, low), high)


def is_condition(expression: sp.Expr) -> bool:
    """Whether the expression can only be 0 or 1."""
    if isinstance(expression, Maximum | Minimum | sp.Mul):
        return all(map(is_condition, expression.args))
    return isinstance(expression, Above | AtLeast | IsZero) or expression in (0, 1)


def truth(expression: sp.Expr) -> sp.Expr:
    """1 where the expression is not zero, else 0."""
    return expression if is_condition(expression) else IsZero(IsZero(expression))
