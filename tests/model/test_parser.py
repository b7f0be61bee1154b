import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epictrl as ec
from epictrl.model import evaluate, parse, symbol

VALUES = {"x": 2.0, "y": 3.0, "lambda": 0.5, "β": 0.25, "E": 5.0, "I": 7.0, "gamma": 11.0, "I[0]": 13.0, "min": 17.0}
NAMES = {name: symbol(name) for name in VALUES}


def value_of(text):
    return float(evaluate([parse(text, NAMES)], {NAMES[name]: value for name, value in VALUES.items()})[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2", 4),
        ("x**y", 8),
        ("-x^2", -4),
        ("x^-1", 0.5),
        ("2^3^2", 512),
        ("x/y*6", 4),
        ("lambda*β + E*I*gamma", 385.125),
        ("I[0] + min(min, 20, 30)", 30),
        ("1e-3 + .5 + 5.", 5.501),
        ("(1 < x <= 2) + (1 < y <= 2)", 1),
        ("x > 1 and not y > 5 or x == 9", 1),
        ("x != 2", 0),
        ("if(x > y, 1, 7) + (5 if x < y else 6)", 12),
        ("if(x > y, log(-x), 7)", 7),
        ("mod(7.5, x) + 7 % y + floor(x/3) + ceil(x/3)", 3.5),
        ("clip(y, 0, x) + abs(-y) + sign(-x) + step(0)", 5),
        ("sqrt(x)*exp(1)*log(y)*log10(100)", math.sqrt(2) * math.e * math.log(3) * 2),
        ("cos(2*pi*x) + tanh(y)", 1 + math.tanh(3)),
        ("(3*x)^0.1234567", 6**0.1234567),
        ("max(sin(1)^2 + cos(1)^2, 1) + floor(exp(700))/exp(700) + floor(pi) + abs(-pi)", 5 + math.pi),
        ("(x + 47) % 49", 0),
        ("x − y × 2", -4),
    ],
)
def test_meaning(text, expected):
    assert value_of(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gama*x", "Did you mean 'gamma'"),
        ("2x", "write '\\*' for a product"),
        ("gamma(1 - x)", "write gamma\\*"),
        ("expp(x)", "Did you mean 'exp'"),
        ("exp(x, y)", "takes 1"),
        ("(x + y", "ends where"),
        ("x = 1", "compare with =="),
        ("", "ends where"),
        ("x/0", "divides by zero"),
        ("sqrt(-1)", "undefined"),
        ("x*log(0)", "undefined"),
        ("dW*x", "noise"),
        ("x.real", "expected an operator"),
        ("__import__('os')", "Unknown function"),
        ("9^9^9^9", "limit"),
        ("((9*x)^999)^999", "too large"),
        ("exp(exp(exp(100)))", "too large"),
        ("1e999999999", "too large"),
        ("(" * 500 + "x" + ")" * 500, "nesting"),
        ("-" * 5000 + "x", "nesting"),
        ("x" + "+x" * 20000, "longer than the limit"),
    ],
)
def test_refusal(text, message):
    with pytest.raises(ec.InputError, match=message):
        parse(text, NAMES)


TOKENS = ["x", "y", "0", "1", "9", "0.3", "1e300", "pi", "+", "-", "*", "/", "^", "%", "(", ")", ",", "<", "==", "."]
TOKENS += ["exp(", "log(", "sqrt(", "tan(", "max(", "if(", "floor(", " and ", " not ", " if ", " else ", "[", "'"]


@settings(max_examples=400)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(TOKENS), max_size=12).map("".join)))
def test_any_text_is_evaluable_or_refused(text):
    try:
        value = value_of(text)
    except ec.InputError as error:
        assert "the expression" in str(error)
    else:
        assert isinstance(value, float)


LEAVES = st.sampled_from([("x", 2.0), ("y", 3.0), ("0.7", 0.7), ("4", 4.0)])


def _combine(children):
    def join(mark, operation):
        return st.tuples(children, children).map(
            lambda pair: (mark.format(pair[0][0], pair[1][0]), operation(pair[0][1], pair[1][1]))
        )

    return st.one_of(
        join("({} + {})", lambda a, b: a + b),
        join("({} - {})", lambda a, b: a - b),
        join("{}*{}", lambda a, b: a * b),
        join("({}/(1 + ({})^2))", lambda a, b: a / (1 + b * b)),
        join("max({}, sin({}))", lambda a, b: max(a, math.sin(b))),
    )


@settings(max_examples=150)
@given(st.recursive(LEAVES, _combine, max_leaves=10))
def test_agrees_with_python_arithmetic(case):
    text, expected = case
    assert value_of(text) == pytest.approx(expected, rel=1e-9, abs=1e-9)
