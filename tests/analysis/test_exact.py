"""Conserved totals and equilibria in exact arithmetic, against closed forms."""

import math
from fractions import Fraction as F

import pytest
import sympy as sp

import epictrl as ec
from epictrl.analysis.equilibria.exact import exact_equilibrium
from epictrl.model import symbol
from epictrl.model.totals import eliminate, exact_totals, live_states

SIRS = ["S -> I: 0.3*S*I", "I -> R: 0.1*I + u", "R -> S: 0.07*R"]


def sirs(*more, **options):
    return ec.Plant([*SIRS, *more], inputs=["u"], infected=["I"], **options)


def test_a_total_must_survive_every_input_noise_and_varied_parameter():
    population = [{"S": 1, "I": 1, "R": 1}]
    assert exact_totals(sirs("S -> I: 0.1*S*I*dW")) == population
    assert exact_totals(sirs("S ->: 0.1*S*dW")) == exact_totals(sirs("S ->: u")) == []
    births = sirs("-> S: b*(S + I + R)", *(f"{x} ->: 0.02*{x}" for x in "SIR"), params={"b": 0.02})
    assert exact_totals(births) == population
    assert exact_totals(births, varied=["b"]) == exact_totals(births.with_params(b=math.nextafter(0.02, 1))) == []


def test_terms_cancel_however_they_were_grouped():
    equations = {
        "S": "I + A - 3*S*(I + A)/(2*(S + I + A))",
        "I": "1.5*S*I/(S + I + A) - I",
        "A": "A*(1.5*S/(S + I + A) - 1)",
    }
    assert exact_totals(ec.Plant(equations=equations)) == [{"S": 1, "I": 1, "A": 1}]


def test_a_tally_is_not_live():
    assert live_states(sirs("I -> D: 0.01*I")) == ["S", "I", "R"]


def test_a_level_is_rounded_only_on_request():
    totals, point = exact_totals(sirs()), dict.fromkeys("SIR", 1 / 3)
    others = symbol("S") + symbol("I")
    assert eliminate(totals, point, ["R", "S"]) == {"R": 1 - others}
    assert eliminate(totals, point, ["R"], digits=None) == {"R": sp.Rational("0.9999999999999999") - others}


def test_an_endemic_state_with_a_held_state_and_a_free_input():
    plant = ec.Plant(["-> S: 0.7", "S ->: 0.03*S", "S -> I: 0.11*S*I/(1 + I)", "I ->: 0.2*I + u"], inputs=["u"])
    force = F(11, 100) * F(3, 13)
    S = F(7, 10) / (F(3, 100) + force)
    expected = {"S": S, "u": force * S - F(6, 100)}
    assert exact_equilibrium(plant, {name: float(x) for name, x in expected.items()}, {"I": 0.3}) == expected


def test_what_a_family_of_equilibria_leaves_open_keeps_its_value():
    plant = sirs("S -> V: 0.3*S", "V -> S: 0.7*V", x0=[0.9, 0.11, 0, 0])
    near = {"S": 0.707, "V": 0.303 + 3e-11, "R": 1e-19}
    assert exact_equilibrium(plant, near, {"I": 0, "u": 0}) == {"S": F(707, 1000), "V": F(303, 1000), "R": 0}


def test_logistic_growth_beside_a_state_in_other_units():
    plant = ec.Plant(equations={"S": "S*(0.3 - 7e-9*S)", "B": "1e-9 - 3*B"})
    assert exact_equilibrium(plant, {"S": 3e8 / 7, "B": 1e-9 / 3}) == {"S": F(3 * 10**8, 7), "B": F(1, 3 * 10**9)}


def test_a_chain_of_ages_has_denominators_of_hundreds_of_digits():
    deaths = [F(1009 + 2 * k, 100_000) for k in range(60)]
    flows = [f"A{k} -> A{k + 1}: A{k}" for k in range(59)] + [f"A{k} ->: {d}*A{k}" for k, d in enumerate(deaths)]
    expected, inflow = {}, F(1)
    for k, death in enumerate(deaths):
        inflow = expected[f"A{k}"] = inflow / (death + (k < 59))
    near = {name: float(x) for name, x in expected.items()}
    assert exact_equilibrium(ec.Plant(["-> A0: 1", *flows]), near) == expected


@pytest.mark.parametrize(
    ("rate", "near"),
    [
        ("2 - x^2", math.sqrt(2)),
        ("2 - exp(x)", math.log(2)),
        ("2 - x^0.7", 2 ** (1 / 0.7)),
        ("1 - 3*x", 0.3),
        ("1 - 3*x + u", 1 / 3),
        ("1 - 3*x + sin(t)", 1 / 3),
        ("1", math.inf),
    ],
)
def test_there_is_none_if_it_is_irrational_far_off_or_not_settled(rate, near):
    assert exact_equilibrium(ec.Plant(equations={"x": rate}, inputs=["u"]), {"x": near}) is None
