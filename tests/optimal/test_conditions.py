import numpy as np
import pytest
import sympy as sp

import epictrl as ec
from epictrl.model import evaluate, symbol
from epictrl.model.calculus import degree, gradient
from epictrl.model.functions import Maximum, Minimum


def test_adjoints_and_control_are_those_of_the_paper(treatment):
    found = ec.PontryaginSweep.derive(treatment, "S + I + c*u^2/2", params={"c": 1}, bounds={"u": (0, 0.9)})
    S, I, u, c, mu, beta, alpha, r = map(symbol, ["S", "I", "u", "c", "mu", "beta", "alpha", "r"])
    l1, l2, l3 = found.adjoints.values()
    equation_6_10 = {
        "S": -1 + l1 * (mu + u + beta * I) - l2 * beta * I - l3 * u,
        "I": -1 + l1 * beta * S - l2 * (beta * S - (mu + alpha + r)) - l3 * (alpha + r),
        "R": l3 * mu,
    }
    for name, printed in equation_6_10.items():
        assert sp.expand(found.adjoint_equations[name] - printed) == 0
        assert found.transversality[name] == 0
    assert found.controls["u"] == Minimum(Maximum(0, (l1 - l3) * S / c), sp.Rational(9, 10))
    assert "u = min(max(0, (lambda_S - lambda_R)*S/c), 0.9)" in str(found)
    assert r"\lambda_{R}' &=" in found.latex()


def test_a_linear_input_gets_a_switching_function_and_a_budget_a_multiplier(lockdown):
    found = lockdown.conditions
    assert not found.controls
    assert found.slopes["u"].diff(found.multipliers["u"]) == 1
    assert "singular" in str(found) and "cases" in found.latex()


def test_an_adjoint_never_takes_the_name_of_a_parameter():
    plant = ec.Plant(equations={"x": "-lambda_x*x + u"}, params={"lambda_x": 1}, inputs=["u"])
    found = ec.PontryaginSweep.derive(plant, "u^2", terminal_cost="x^2")
    assert found.adjoints["x"] != symbol("lambda_x")
    assert found.adjoint_equations["x"] == symbol("lambda_x") * found.adjoints["x"]
    assert found.transversality["x"] == 2 * symbol("x")


@pytest.mark.parametrize(
    "text",
    ["S*I/(S + I) * exp(-u*(S + I))", "S^I + sqrt(S*u) + I^I", "max(S, I)*abs(u - 1)", "if(S > 1, log(S - 1), u*I^2)"],
)
def test_reverse_accumulation_agrees_with_sympy(sir, text):
    expression, variables = sir().parse(text), [symbol(name) for name in "SIu"]
    values = dict(zip(variables, np.random.default_rng(0).uniform(0.2, 2, (3, 20)), strict=True))
    for ours, variable in zip(gradient(expression, variables), variables, strict=True):
        np.testing.assert_allclose(*evaluate([ours, expression.diff(variable)], values), rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"), [("I", 0), ("exp(I)*u", 1), ("if(t > 1, u^2, u)", 2), ("(1 - u)^3*u", 4), ("abs(u)", np.inf)]
)
def test_degree(sir, text, expected):
    assert degree([sir().parse(text)], symbol("u")) == expected
