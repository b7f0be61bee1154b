"""The linearisation and the generator."""

import numpy as np
import pytest
import sympy as sp
from pytest import approx

from epictrl import plants
from epictrl.analysis import generator, linearize
from epictrl.analysis.dual import multilinear
from epictrl.errors import InputError
from epictrl.model import Plant, symbol

EVERY_FUNCTION = {
    "x": "exp(x*y) + log(y)*sin(x) + cos(u*x)/tan(y) + x^y + sqrt(x + y) + y^0.7*u + x*y*u*dW",
    "y": "atan(x*y)*sinh(x) + cosh(y)*tanh(x) + abs(x - y)*min(x, y^2) + max(x*u, y) + if(x > y, x^3, x) + floor(y)*x",
}


def test_every_function_against_sympy():
    plant = Plant(equations=EVERY_FUNCTION, inputs=["u"])
    point = {symbol("x"): 0.7, symbol("y"): 1.3, symbol("u"): 0.4}
    found = linearize(plant, [0.7, 1.3], {"u": 0.4})
    expected = np.array(plant.drift.jacobian(list(point)).subs(point), dtype=float)
    assert np.hstack([found.A, found.B]) == approx(expected, rel=1e-12)
    assert np.hstack([found.noise_A[0, 0], found.noise_B[0, 0]]) == approx([1.3 * 0.4, 0.7 * 0.4, 0.7 * 1.3])

    x, y, _ = point
    third = multilinear(list(plant.drift), point, [x, y], np.array([0.7, 1.3]), *np.eye(2)[[0, 1, 1]])
    assert third == approx([float(each.diff(x, y, y).subs(point)) for each in plant.drift], rel=1e-12)


def test_head_counts_lose_no_digits():
    plant = Plant(["S -> I: 0.3*S*I/(S + I)", "I -> S: 0.1*I"])
    assert linearize(plant, [6e7, 1]).A[1, 0] == approx(0.3 / (6e7 + 1) ** 2, rel=1e-7, abs=0)


def test_at_an_empty_compartment_the_derivative_is_from_inside():
    plant = Plant(["I -> R: abs(I) + max(2*I, 0) + I^1.5"])
    assert linearize(plant, [0, 1]).A[0, 0] == approx(-3)
    with pytest.raises(InputError, match="no finite derivative"):
        linearize(Plant(["I -> R: sqrt(I)"]), [0, 1])


def test_the_generator_gives_equation_3_36_of_cai():
    plant = plants.LogisticSI()
    found = generator(plant, "S - S0 - S0*log(S/S0) + I", definitions={"S0": "alpha1/delta1"})
    expected = "-delta1*(S - S0)^2 - (delta2 - S0*rho^2/2)*I^2 + (beta*S0 - alpha2)*I - u"
    assert sp.expand(found - plant.parse(expected, names={"S0": plant.parse("alpha1/delta1")})) == 0


def test_the_generator_with_time_a_law_and_numbers():
    plant = Plant(equations={"x": "a*x + u + s*x*dW"}, params={"a": 1, "s": 0.5}, inputs=["u"])
    found = generator(plant, "exp(t)*x^2", inputs={"u": "-3*x"}, numeric=True)
    assert sp.expand(found - plant.parse("(1 - 4 + 0.25)*exp(t)*x^2")) == 0


def test_a_long_generator_is_not_multiplied_out_and_an_endless_one_is_refused():
    plant = Plant(equations={name: f"-{name}" for name in "abcdef"})
    found = generator(plant, "(a + b + c + d + e + f)^90")
    assert found.subs({symbol(name): sp.Rational(1, 6) for name in "abcdef"}) == -90
    nested = {"v0": "a + b"} | {f"v{k + 1}": f"sin(v{k}) + a*cos(v{k})" for k in range(12)}
    with pytest.raises(InputError, match="too large to derive"):
        generator(plant, "v12", definitions=nested)


def test_shared_and_independent_noises_differ_in_the_cross_term():
    shared, independent = (generator(plants.AlertSEIR(independent_noises=each), "S*E") for each in (False, True))
    assert sp.expand(shared - independent) == plants.AlertSEIR().parse("sigma1*sigma2*S*E")


def test_eta_does_not_bound_the_generator_of_theorem_4_2():
    plant = plants.TreatmentSIR()
    function = "N - 1.5*log(N) + 0.6*(I - 0.1*log(I)) + (S - 1.2)^2/2"
    rate = generator(plant, function, definitions={"N": "S + I + R"}, inputs={"u": 0}, numeric=True)
    assert plant.eta(1.2, 0.2, 0.1) < 0 < rate.subs({symbol("S"): 1.2, symbol("I"): 0.2, symbol("R"): 0.1})
