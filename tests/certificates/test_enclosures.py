"""Every operator and function of the language, against mpmath at a far higher precision than the enclosures have."""

import math
import operator
from fractions import Fraction

import mpmath
import pytest
import sympy as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from epictrl.exact.box import Box
from epictrl.exact.intervals import Interval
from epictrl.exact.polynomials import expand, sum_of_terms, value_range
from epictrl.exact.slopes import NoSlope
from epictrl.exact.tables import Factoring
from epictrl.model import parse, symbol
from epictrl.model.algebra import FUNCTIONS

BITS = 1000
SMOOTH = ["exp", "log", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh"]
X, Y, Z = map(symbol, "xyz")

ordinary = st.fractions(-40, 40, max_denominator=1000)
dyadic = st.builds(lambda sign, k: sign * Fraction(2) ** k, st.sampled_from([-1, 1]), st.integers(-200, 9))
numbers = (
    ordinary | dyadic | st.builds(operator.add, st.sampled_from([-1, 1]), dyadic) | st.integers(-4, 4).map(Fraction)
)


@st.composite
def point_in_range(draw):
    """A range, which may be a point or open on a side, and a number in it."""
    point = draw(numbers)
    below, above = (draw(st.just(0) | numbers.map(abs) | st.just(math.inf)) for _ in range(2))
    return Interval(
        -math.inf if below == math.inf else point - below, math.inf if above == math.inf else point + above
    ), point


def real(fraction):
    return mpmath.mpf(fraction.numerator) / fraction.denominator


def holds(interval, value):
    """An exact fraction is compared exactly. Any other value may be off by its own last digits."""
    if isinstance(value, Fraction | int):
        return value in interval
    slack = abs(value) * mpmath.mpf(2) ** (50 - BITS)
    above_low = interval.low == -math.inf or real(interval.low) <= value + slack
    return above_low and (interval.high == math.inf or value - slack <= real(interval.high))


def of_reals(function):
    return lambda *arguments: function(*map(real, arguments))


def power(x, y):
    return x ** int(y) if y.denominator == 1 and abs(y) <= 8 else mpmath.power(real(x), real(y))


TRUTHS = {
    **{f"{name}(x)": of_reals(getattr(mpmath, name)) for name in SMOOTH},
    "ln(x)": of_reals(mpmath.log),
    "log10(x)": of_reals(mpmath.log10),
    "sqrt(x)": of_reals(mpmath.sqrt),
    "abs(x)": abs,
    "sign(x)": lambda x: (x > 0) - (x < 0),
    "floor(x)": math.floor,
    "ceil(x)": math.ceil,
    "step(x)": lambda x: int(x >= 0),
    "-x": operator.neg,
    "not x": lambda x: int(not x),
    **{f"x^({k})": lambda x, k=k: power(x, Fraction(k)) for k in ("2", "3", "6", "7", "-1", "-2", "-3", "1.5", "-0.3")},
    "pow(x, y)": power,
    "(-1)^floor(x) * y": lambda x, y: (1 - 2 * (math.floor(x) % 2)) * y,
    "mod(x, y)": operator.mod,
    "min(x, y)": min,
    "max(x, y)": max,
    "x + y": operator.add,
    "x - y": operator.sub,
    "x * y": operator.mul,
    "x / y": operator.truediv,
    "x / (x + y)": lambda x, y: x / (x + y),
    **{
        f"x {sign} y": lambda x, y, name=name: int(getattr(operator, name)(x, y))
        for sign, name in {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}.items()
    },
    "x and y": lambda x, y: int(bool(x and y)),
    "x or y": lambda x, y: int(bool(x or y)),
    "clip(x, y, z)": lambda x, y, z: min(max(x, y), z),
    "if(x, y, z)": lambda x, y, z: y if x else z,
    "where(x > 0, y, z)": lambda x, y, z: y if x > 0 else z,
    "(1 - x)*(1 + y)*z - x*z": lambda x, y, z: (1 - x) * (1 + y) * z - x * z,
}


def read(text):
    return parse(text, {"x": X, "y": Y, "z": Z}, "the test")


def test_no_function_of_the_language_is_left_out():
    assert set(FUNCTIONS) <= {text.partition("(")[0] for text in TRUTHS}


@pytest.mark.parametrize("text", TRUTHS)
@settings(max_examples=25)
@given(data=st.data())
def test_an_enclosure_holds_the_true_value(text, data):
    expression = read(text)
    names = [each for each in (X, Y, Z) if each in expression.free_symbols]
    ranges, points = zip(*(data.draw(point_in_range()) for _ in names), strict=True)
    box = Box(dict(zip(names, ranges, strict=True)))
    with mpmath.workprec(BITS):
        try:
            value = TRUTHS[text](*points)
        except ZeroDivisionError:
            assume(False)
        assume(isinstance(value, Fraction | int) or (isinstance(value, mpmath.mpf) and mpmath.isfinite(value)))
        assert holds(box.enclose(expression), value)
        assert holds(value_range(expand(expression, box), box), value)


@pytest.mark.parametrize("name", [*SMOOTH, "sqrt"])
def test_powers_of_two_are_enclosed_tightly_and_truly(name):
    """Such arguments leave a series with a remainder just below a rounding, which is where other libraries slip."""
    with mpmath.workprec(BITS):
        for point in (Fraction(offset) + Fraction(1, 2**k) for k in range(1, 130) for offset in (0, 1)):
            interval = getattr(Interval.of(point), name)()
            assert holds(interval, getattr(mpmath, name)(real(point)))
            assert interval.high - interval.low < 1e-30


@pytest.mark.parametrize(
    "text",
    [
        "1 - exp(-x*z)",
        "z*log(1 + x + 2*y) + tanh(y)",
        "min(3*x, z) - max(x - y, 0)",
        "if(z > 1, 2*x*z, y*z) + sqrt(1 + x) + z",
        "z*(1 - exp(-x/(x + z))) + 1/(1 + x*y)",
    ],
)
@settings(max_examples=15)
@given(point=st.tuples(*[st.fractions(0, 2, max_denominator=50)] * 2, st.fractions(1, 3, max_denominator=50)))
def test_a_linear_form_holds_the_expression(text, point):
    box = Box({X: (0, 2), Y: (0, 2), Z: (Fraction(1, 2), 3)})
    factoring = Factoring([X, Y], box)
    (of_x, of_y), rest = factoring.split(expand(read(text), box))
    at = dict(zip((X, Y, Z), point, strict=True))
    form = sum_of_terms(of_x) * X + sum_of_terms(of_y) * Y + sum_of_terms(rest)
    wide, narrow = factoring.box.changed(at).enclose(form), Box(at).enclose(read(text))
    assert not sp.S(sum_of_terms(rest)).has(X, Y)
    assert wide.low <= narrow.high and narrow.low <= wide.high


@pytest.mark.parametrize("text", ["sqrt(x)", "x > 1", "if(x > 1, 1, 0.5)", "floor(x)", "(1 - exp(-x))/x"])
def test_a_term_that_jumps_or_is_too_steep_has_no_linear_form(text):
    box = Box({X: (0, 2)})
    with pytest.raises(NoSlope):
        Factoring([X], box).split(expand(read(text), box))
