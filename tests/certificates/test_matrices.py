"""The exact check and the enclosures, against NumPy, SciPy and mpmath."""

import itertools
import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp
from scipy.optimize import linprog

from epictrl.exact import rationals as exact
from epictrl.exact.box import Box, Total
from epictrl.exact.definiteness import is_positive_definite, is_positive_semidefinite
from epictrl.exact.exponential import MatrixBall
from epictrl.exact.intervals import Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import expand, value_range
from epictrl.exact.vertices import embed, embed_expanded
from epictrl.model import evaluate, parse, symbol

X, Y, Z = map(symbol, "xyz")


def read(text):
    return parse(text, {"x": X, "y": Y, "z": Z}, "the test")


def test_a_float_is_the_decimal_that_it_prints_as():
    assert exact.rational(0.1) + exact.rational(0.2) == exact.rational(0.3)
    assert (exact.round_down(Fraction(2, 3), 3), exact.round_up(Fraction(-2, 3), 3)) == (0.666, -0.666)


def test_definiteness_agrees_with_eigenvalues():
    random = np.random.default_rng(1)
    seen = set()
    for _ in range(300):
        size = random.integers(1, 6)
        root = random.integers(-2, 3, (size, random.integers(1, 7)))
        matrix = root @ root.T - random.integers(0, 2) * np.eye(size, dtype=int)
        least = np.linalg.eigvalsh(matrix)[0]
        verdict = (
            is_positive_definite(exact.rationals(matrix)),
            is_positive_semidefinite(exact.rationals(matrix)),
        )
        assert verdict == (least > 1e-9, least > -1e-9)
        seen.add(verdict)
    assert len(seen) == 3


def test_definiteness_sees_what_floats_cannot():
    tiny = Fraction(1, 10**40)
    assert is_positive_definite(exact.rationals([[1, 1], [1, 1 + tiny]]))
    assert not is_positive_semidefinite(exact.rationals([[1, 1], [1, 1 - tiny]]))
    assert not is_positive_definite(exact.rationals([[1, 5], [-5, 1]]))


@pytest.mark.parametrize(
    "text",
    [
        "x*y - x^2 + y^3",
        "z/(z + y^2 + 1) * x",
        "z^0.7 * exp(-x) + log(1 + z)",
        "sin(3*x) * cos(y) + atan(x*y) + tan(x/5)",
        "tanh(x) - sinh(y) + cosh(x)",
        "max(x, y) * abs(x) + min(z, 1) + sign(y) + floor(x)",
        "if(x > y, z, -z) + (x == y) + 2^x",
        "(1 - x)*(1 + y)*z + sqrt(z)",
        "x^-2 + 1/y",
    ],
)
def test_enclosures_hold_every_sampled_value(text):
    random, expression = np.random.default_rng(2), read(text)
    for _ in range(12):
        ends = np.sort(random.uniform(-3, 3, (3, 2)).round(2))
        ends[2] = np.sort(abs(ends[2]))
        box = Box(dict(zip((X, Y, Z), map(tuple, ends), strict=True)))
        points = {each: np.append(random.uniform(*pair, 200), pair) for each, pair in zip((X, Y, Z), ends, strict=True)}
        (values,) = evaluate([expression], points)
        for interval in (box.enclose(expression), value_range(expand(expression, box), box)):
            assert interval.low - 1e-9 <= values.min() and values.max() <= interval.high + 1e-9


def test_shares_and_totals_are_bounded_sharply():
    orthant = dict.fromkeys((X, Y, Z), (0, None))
    assert Box(orthant).enclose(read("x/(x + y + z)")) == Interval.of((0, 1))
    box = Box(orthant, [Total(("x", "y"), Interval.of((0, 10)))])
    assert value_range(expand(read("x + 0.5*y"), box), box) == Interval.of((0, 10))


def test_nested_powers_stay_small():
    assert Box({X: (2, 3)}).enclose(read("(((x + 1)^900 + 1)^900 + 1)^900")).high == math.inf


def test_the_blend_of_the_vertices_is_the_matrix():
    matrix = sp.Matrix([[read("x*z/(1 + y^2)"), read("(1 - x)*z")], [read("exp(-y) + x^2"), 2]])
    embedding = embed([matrix], Box({X: (-1, 2), Y: (0, 3), Z: (0.5, 1)}))
    for point in np.random.default_rng(3).uniform([-1, 0, 0.5], [2, 3, 1], (20, 3)):
        at = dict(zip((X, Y, Z), point, strict=True))
        values = evaluate(embedding.premises, at)
        shares = [float((p - b.low) / (b.high - b.low)) for p, b in zip(values, embedding.bounds, strict=True)]
        weights = [math.prod(each) for each in itertools.product(*((1 - s, s) for s in shares))]
        blend = sum(w * vertex.astype(float) for w, (vertex,) in zip(weights, embedding.vertices, strict=True))
        assert min(weights) >= 0
        assert blend.ravel() == pytest.approx(evaluate(matrix, at))


def test_an_unbounded_factor_is_named():
    with pytest.raises(NotProved, match="factor y"):
        embed([sp.Matrix([[X * Y]])], Box({X: (0, 1)}))


def test_a_ball_holds_the_exponential():
    matrix = exact.rationals(np.random.default_rng(4).normal(0, 4, (3, 3)).round(3))
    ball = MatrixBall.of(matrix).exp().lower()
    with mpmath.workdps(100):
        truth = mpmath.expm(mpmath.matrix([[mpmath.mpf(x.numerator) / x.denominator for x in row] for row in matrix]))
        for place in np.ndindex(3, 3):
            assert 0 <= truth[place] - mpmath.mpf(ball[place].numerator) / ball[place].denominator < 1e-40


@pytest.mark.parametrize(("modulus", "grows"), [(Fraction(1), False), (1 + Fraction(1, 10**9), True)])
def test_a_growing_mode_is_told_from_a_rotation(modulus, grows):
    matrix = exact.rationals([[0.6, 0.8], [-0.8, 0.6]]) * modulus
    assert MatrixBall.of(matrix).has_growing_mode() is grows


def test_vertices_cut_by_totals_span_all_that_the_totals_allow():
    random, names = np.random.default_rng(3), "abcd"
    for trial in range(30):
        low, high = random.integers(0, 3, 4), random.integers(3, 9, 4)
        # The second total overlaps the first in every other trial, and the cut may then be wider than it need be.
        sets = [names[:3], names[2:]] if trial % 2 else [names[:2], names[2:]]
        most = random.integers(6, 12, 2).tolist()
        totals = [Total(tuple(each), Interval.of((0, size))) for each, size in zip(sets, most, strict=True)]
        box = Box({symbol(x): (a, b) for x, a, b in zip(names, low.tolist(), high.tolist(), strict=True)}, totals)
        table = np.array([expand(symbol(name), box) for name in names], dtype=object)
        vertices = np.array([each for (each,) in embed_expanded([table], box, joint=True).vertices], dtype=float)
        rows = [[name in each for name in names] for each in sets]
        for direction in random.normal(size=(8, 4)):
            best = -linprog(-direction, rows, most, bounds=np.column_stack([low, high])).fun
            assert best - 1e-9 <= (vertices @ direction).max() <= (math.inf if trial % 2 else best + 1e-9)
