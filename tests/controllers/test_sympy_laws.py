"""Laws written with SymPy's own conditions and non-smooth functions."""

import itertools
import math

import pytest
import sympy as sp

import epictrl as ec
from epictrl.model.evaluation import evaluate

PLANT = ec.Plant(["S -> I: 0.5*I", "I -> R: u*I"], inputs={"u": (0, 2)}, infected=["I"], x0=[1000, 1, 0])
x, y = ec.law_symbol("x"), ec.law_symbol("y")


def test_a_guard_may_be_an_inequality():
    infected, level = PLANT.parse("I"), ec.law_symbol("level")
    law = ec.Law(
        output={"u": level},
        held={level: 0},
        update={level: sp.Piecewise((1.5, infected > 2), (0, True))},
        guard=(infected >= 3) & sp.Eq(level, 0),
    )
    run = ec.simulate(PLANT, law, t_final=4)
    crossing = math.log(3) / 0.5
    assert run.trigger_times[0] == pytest.approx([0, crossing], abs=1e-6)
    assert run.metrics.final_I[0] == pytest.approx(3 * math.exp(crossing - 4), rel=1e-6)


@pytest.mark.parametrize(
    "expression",
    [
        *(relation(x, y) for relation in (sp.Lt, sp.Le, sp.Gt, sp.Ge, sp.Eq, sp.Ne)),
        *(join(x > 0, y > 0) for join in (sp.And, sp.Or, sp.Xor, sp.Nand, sp.Implies, sp.Equivalent)),
        sp.ITE(x > 0, y > 0, y < 0),
        sp.Piecewise((x, x > 1), (y, (x > -1) & (y < 1)), (7, True)),
        sp.Piecewise((x, x > y), (2 * y, x <= y)),
        sp.exp(sp.Max(x, y, 0.5)) - sp.Min(x, y) * sp.Abs(x) + sp.sign(y),
        sp.floor(x) + 10 * sp.ceiling(y) + sp.Mod(x, 2) + sp.frac(y),
        sp.Heaviside(x) + 10 * sp.Heaviside(y, 1),
        sp.true,
    ],
    ids=str,
)
def test_the_law_agrees_with_sympy(expression):
    held = ec.Law(signals={"value": expression}).signals["value"]
    for at in itertools.product([-1.5, 0, 1, 2.25], repeat=2):
        expected = expression.subs(dict(zip((x, y), map(sp.Rational, at), strict=True)))
        expected = float(expected) if isinstance(expected, sp.Expr) else float(bool(expected))
        assert evaluate([held], dict(zip((x, y), at, strict=True)))[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("expression", "message"), [(sp.erf(x), "cannot use erf"), (sp.Piecewise((1, x > 0)), r"\(value, True\)")]
)
def test_what_has_no_counterpart_is_refused(expression, message):
    with pytest.raises(ec.InputError, match=message):
        ec.Law(output={"u": expression})
