import math

import numpy as np
import pytest
import sympy as sp
from pytest import approx

from epictrl import plants
from epictrl.analysis import (
    analyse,
    disease_free_state,
    next_generation,
    r0,
    r0_formula,
    r0_sensitivities,
    scan_threshold,
    stochastic_r0,
)
from epictrl.errors import EpictrlWarning, InputError
from epictrl.model import Plant

TUBERCULOSIS = "b1*v/((d + v + r1)*(d + r2) - v*p*r2)"


def value(plant, expression):
    return float(expression.subs(plant.param_values))


def test_failed_treatment_is_no_new_infection(tuberculosis):
    expected = tuberculosis.parse(TUBERCULOSIS)
    assert r0(tuberculosis) == approx(value(tuberculosis, expected))
    assert sp.cancel(r0_formula(tuberculosis) - expected) == 0


def test_users_can_say_that_it_is(tuberculosis):
    arrows = ["S -> E", "T -> E", "I -> E"]
    expected = value(tuberculosis, tuberculosis.parse("(b1 + p*r2)*v/((d + v + r1)*(d + r2))"))
    assert r0(tuberculosis, new_infections=arrows) == approx(expected)
    assert r0(Plant(**tuberculosis.to_dict(), new_infections=arrows)) == approx(expected)


def test_ross_macdonald_depends_on_the_start(ross_macdonald):
    expected = ross_macdonald.parse("a^2*b*c/(gamma*mu)")
    assert r0(ross_macdonald) == approx(math.sqrt(10 * value(ross_macdonald, expected)))
    assert r0(ross_macdonald, [499, 1, 1000, 0]) == approx(math.sqrt(2 * value(ross_macdonald, expected)))
    assert sp.cancel(r0_formula(ross_macdonald) ** 2 - 10 * expected) == 0
    assert list(r0_sensitivities(ross_macdonald).elasticity) == approx([1, 0.5, 0.5, -0.5, -0.5])


def test_closed_populations(closed_sir):
    assert r0(closed_sir, [0.99, 0.01, 0]) == approx(2)
    assert r0(closed_sir, [0.99, 0.01, 0], inputs={"u": 0.25}) == approx(1.5)
    assert r0(closed_sir, at=[0.4, 0.1, 0.5]) == approx(0.8)
    with pytest.raises(InputError, match="Give x0"):
        r0(closed_sir)
    by_frequency = Plant(["S -> I: S*I/(S + I + R)", "I -> R: I/3"], infected=["I"])
    assert r0(by_frequency) == approx(3)
    assert r0(by_frequency, [6e7, 1, 0]) == approx(3)


@pytest.mark.parametrize(
    ("equations", "infected", "expected"),
    [
        ({"I": "b*I*(100 - I) - g*I"}, "I", 200),
        ({"I": "(100*b - g)*I - b*I^2"}, "I", 200),
        ({"I": "I*(b*(1 - I) - g)"}, "I", 2),
        ({"S": "S*(3 - S - b*I)", "I": "I*(b*S - g - I)"}, "I", 6),
        ({"x": "9*b*y*(1 - x) - g*x", "y": "b*x*(1 - y) - y"}, "xy", 3),
        ({"V": "1 - 4*V", "E": "(1 - g)*(1 - V - E - I)*I - E", "I": "E - g*I"}, "EI", 2.25),
        ({"S": "1 - S - S*B/(2 + B)", "I": "S*B/(2 + B) - b*I", "B": "(g - b)*B + 3*I"}, "IB", 12),
        ({"T": "1 - T - b*T*V", "I": "b*T*V - I", "V": "9*I - V - b*T*V"}, "IV", 3),
        ({"S": "1 - S - S*I", "I": "S*I - b*I*(1 - H) - b*I", "H": "b*I*(1 - H) - H"}, "IH", 1),
    ],
)
def test_new_infections_are_recognised_in_equations(equations, infected, expected):
    assert r0(Plant(equations=equations, params={"b": 0.5, "g": 0.25}, infected=list(infected))) == approx(expected)


def test_shedding_is_a_transfer_and_infected_births_are_not():
    cholera = Plant(["-> S: 1", "S ->: S", "S -> I: S*B", "I ->: I/2", "-> B: 3*I", "B ->: 2*B"], infected=["I", "B"])
    assert r0(cholera) == approx(3)
    assert cholera.incidence["B"] == 0
    inherited = Plant(["-> S: 1", "S ->: S", "S -> I: S*I", "-> I: I/4", "I ->: I/2"], infected=["I"])
    assert r0(inherited) == approx(2.5)


def test_relapse_counts_though_the_recovered_are_not_listed():
    flows = ["-> S: 1", "S -> I: 0.3*S*I", "I -> R: 0.5*I", "R -> I: 0.2*R", *(f"{x} ->: {x}/10" for x in "SIR")]
    found = next_generation(Plant(flows, infected=["I"]))
    assert found.infected == ("I", "R")
    assert found.r0 == approx(3 / (0.6 - 0.5 * 0.2 / 0.3))


def test_a_capacity_is_not_felt_by_the_first_cases():
    plant = Plant(["S -> I: S*I", "I -> S: I/10 + min(0.4*I, 0.01)"], infected=["I"], x0=[0.5, 0.5])
    assert r0(plant) == approx(2)
    assert r0_formula(plant) == 2


def test_a_closed_population_that_is_all_vaccinated_in_the_end():
    plant = Plant(["S -> I: S*I/2", "I -> R: I/4", "S -> V: S/100"], infected=["I"], x0=[0.99, 0.01, 0, 0])
    assert disease_free_state(plant) == approx({"S": 0, "I": 0, "R": 0, "V": 1})
    with pytest.warns(EpictrlWarning, match="Nobody is left"):
        assert r0(plant) == 0
    assert r0(plant, at=plant.x0) == approx(1.98)


def test_hosts_with_a_least_viable_population():
    assert r0(Plant(["-> S: S*(S - 10)*(100 - S)/1000", "S -> I: S*I/20", "I ->: I"], infected=["I"])) == approx(5)


def test_sixty_four_states(grouped_seir):
    random = np.random.default_rng(2)
    contacts, sizes = random.uniform(0, 1, (16, 16)).round(3), random.uniform(1e4, 1e7, 16)
    plant = grouped_seir(contacts, sizes)
    expected = 0.4 * np.linalg.eigvals(contacts).real.max()
    assert len(plant.states) == 64
    found = next_generation(plant)
    assert found.r0 == approx(expected)
    assert found.F[::2, 1::2] == approx(0.1 * contacts * sizes[:, None] / sizes)
    assert r0_sensitivities(plant).elasticity["beta"] == approx(1)
    with pytest.warns(EpictrlWarning, match="No closed form"):
        assert float(r0_formula(plant)) == approx(expected)


@pytest.mark.parametrize("name", plants.PUBLISHED)
def test_formulas_and_sensitivities_match_the_closed_forms(name):
    plant = plants.PUBLISHED[name]()
    moved = plant.with_params({key: each * (0.7 + k / 30) for k, (key, each) in enumerate(plant.params.items())})
    assert value(moved, r0_formula(plant)) == approx(moved.thresholds()["R0"])
    for key, row in r0_sensitivities(plant).iterrows():
        high, low = (plant.with_params({key: row["value"] * (1 + h)}).thresholds()["R0"] for h in (1e-6, -1e-6))
        assert row["derivative"] == approx((high - low) / (2e-6 * row["value"]), rel=1e-6, abs=1e-8)


def test_formulas_for_two_groups_and_two_strains():
    params = {"a": 3, "b": 2, "c": 1, "d": 0.5}
    flows = ["S -> I: S*(a*I + b*J)", "T -> J: T*(c*I + d*J)", "I -> S: I", "J -> T: J"]
    groups = Plant(flows, params=params, infected=["I", "J"], x0={"S": 1, "I": 0, "T": 1, "J": 0})
    assert value(groups.with_params(b=7), r0_formula(groups)) == approx(max(np.linalg.eigvals([[3, 7], [1, 0.5]])))
    strains = Plant(
        ["-> S: c", "S ->: d*S", "S -> I: a*S*I", "S -> J: b*S*J", "I ->: I", "J ->: J"],
        params=params,
        infected=["I", "J"],
    )
    assert value(strains.with_params(b=7), r0_formula(strains)) == approx(14)
    with pytest.raises(InputError, match="tie"):
        r0_sensitivities(strains.with_params(b=3))


def test_a_state_with_no_closed_form_stays_in_the_formula():
    plant = Plant(
        ["-> S: 1", "S ->: k*S + S*exp(S)", "S -> I: b*S*I", "I ->: I"], params={"b": 2, "k": 1}, infected=["I"]
    )
    assert r0_formula(plant) == plant.parse("b*S")


@pytest.mark.parametrize(
    ("hosts", "rest"),
    [
        (["-> S: a*S*exp(-S/k)", "S ->: d*S"], "k*log(a/d)"),
        (["-> S: a*S*log(k/S)"], "k"),
        (["-> S: a*S/(1 + k*S)", "S ->: d*S"], "(a - d)/(d*k)"),
        (["-> S: a*S*(1 - (S/k)^0.5)", "S ->: d*S"], "k*(1 - d/a)^2"),
        (["-> S: a", "S ->: d*S + k*S^2"], "(sqrt(d^2 + 4*a*k) - d)/(2*k)"),
        (["-> S: a", "S ->: d*S^k"], "(a/d)^(1/k)"),
        (["-> L: a*S*(1 - L/k)", "L -> S: L", "S ->: d*S"], "k*(1 - d/a)/d"),
        (["S -> V: a*S", "V -> S: d*V"], "2*d/(a + d)"),
    ],
)
def test_the_formula_holds_the_closed_form_of_the_hosts(hosts, rest):
    plant = Plant([*hosts, "S -> I: S*I", "I -> S: I"], params={"a": 2, "d": 0.5, "k": 3}, infected=["I"])
    formula = r0_formula(plant.with_start(dict.fromkeys(plant.states, 1), I=int("V" not in plant.states) * 0.1))
    moved = plant.with_params(a=1.7, d=0.6, k=2.2)
    assert value(moved, formula) == approx(value(moved, plant.parse(rest)))


def test_a_formula_too_long_to_read_gives_way_to_the_number():
    moves = {f"r{i}_{j}": 1 + i / 7 + j / 3 for i in range(8) for j in range(8) if i != j}
    flows = [f"I{name[1]} -> I{name[3]}: {name}*I{name[1]}" for name in moves] + [f"I{i} -> S: I{i}" for i in range(8)]
    cases = [f"I{i}" for i in range(8)]
    plant = Plant([f"S -> I0: 3*S*({'+'.join(cases)})", *flows], params=moves, infected=cases, x0=[1, *[0] * 8])
    with pytest.warns(EpictrlWarning, match="No closed form"):
        assert float(r0_formula(plant)) == approx(3)


def test_a_power_too_long_to_multiply_out_stays_as_typed():
    plant = Plant(
        ["-> S: (a+b+c+d+e+f)^90", "S ->: S", "S -> I: S*I*(a+b+c+d+e+f)^80", "I ->: I"],
        params=dict.fromkeys("abcdef", 1 / 6),
        infected=["I"],
    )
    assert r0_formula(plant) == plant.parse("S*(a+b+c+d+e+f)^80")


def test_r_s_crosses_one_with_the_almost_sure_exponent():
    critical = plants.LogisticSI(beta=plants.LogisticSI().thresholds()["R_star"])
    assert (stochastic_r0(critical), stochastic_r0(critical, form="transfer")) == approx((1, 1))
    assert stochastic_r0(plants.VaccinationSEIAR(sigma1=0, sigma2=0)) == approx(r0(plants.VaccinationSEIAR()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"flows": ["S -> I: S*I", "I -> S: I"], "infected": []}, "no infected compartments"),
        ({"flows": ["S -> I: S*I"]}, "V is singular"),
        ({"flows": ["S -> I: S*I + 0.01*S", "I -> S: I"]}, "no disease-free state"),
        ({"flows": ["-> S: S", "S -> I: S*I", "I ->: I"]}, "grow without bound"),
        ({"flows": ["S ->: S", "S -> I: S*I/(S + I)", "I ->: I"]}, "no disease-free state"),
        ({"flows": ["S -> I: S*I^0.7", "I -> S: I"]}, "no finite derivative"),
        ({"equations": {"S": "1 - S", "I": "-I"}}, "new_infections"),
        ({"flows": ["S -> I: S*I", "-> I: 2*I", "I -> S: I"], "new_infections": ["S -> I"]}, "V is unstable"),
    ],
)
def test_a_plant_without_an_r0_says_why(arguments, message):
    with pytest.raises(InputError, match=message):
        r0(Plant(**{"infected": ["I"], **arguments}), [0.9, 0.1])


CHOLERA = ["S -> I: S*B/(100 + B)", "-> B: 10*I", "B ->: B/2"]
MALARIA = ["S -> I: 0.2*S*Z", "X -> Y: 0.3*X*I", "Y -> Z: Y/10", "-> X: 0.2", *(f"{x} ->: {x}/10" for x in "XYZ")]


@pytest.mark.parametrize(
    ("flows", "carriers", "expected"),
    [
        (["S -> E: S*I/2", "E -> F: E/3", "F -> I: F/2", "I -> R: I/5"], "EFI", 2.5),
        ([*CHOLERA, "I -> R: I/8"], "IB", 1.6),
        ([*CHOLERA, "I -> S: I/8"], "IB", 1.6),
        ([*MALARIA, "I -> S: I/5"], "IYZ", 3**0.5),
    ],
)
def test_the_latent_vectors_and_water_count_though_only_the_ill_are_listed(flows, carriers, expected):
    plant = Plant(flows, infected=["I"])
    plant = plant.with_start(dict.fromkeys(plant.states, 0), S=0.9, I=0.1)
    found = next_generation(plant)
    assert (found.infected, found.r0) == (tuple(carriers), approx(expected))
    assert float(r0_formula(plant)) == approx(expected)
    assert disease_free_state(plant)["S"] == approx(1)


TIV = {"T": "1 - T/10 - T*V/100", "I": "T*V/100 - I/2", "V": "20*I - 2*V - T*V/100"}
LEAKY = ["S -> I: S*(I + Q/5)/2", "I -> R: I/5", "I -> Q: u*I", "Q -> R: Q/5"]
SILENT = ["-> S: (S + E + I + A)/10", "S -> E: S*(I + A)/1000", "E -> I: E/20", "E -> A: E/20"]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"flows": ["S -> E: S*I/2000", "E -> I: E/3", "I -> S: I/5"], "x0": [990, 0, 10]}, 2.5),
        ({"flows": [*SILENT, *(f"{x} ->: {x}/10" for x in "SEIA")], "x0": [990, 0, 10, 0]}, 5),
        ({"flows": LEAKY, "inputs": ["u"], "x0": [1, 0, 0, 0]}, 2.5),
        ({"flows": ["S -> E: S*I", "E -> I: E", "I -> R: I/2"], "new_infections": ["E -> I"], "x0": [1, 0, 0, 0]}, 2),
        ({"equations": TIV}, 4 / 2.1),
        ({"equations": {"I": "0.4*(1 - I)*Y - I/5", "Y": "0.3*(1 - Y)*I - Y/10"}, "x0": [0.1, 0.3]}, 6**0.5),
    ],
)
def test_carriers_are_found_in_head_counts_in_equations_and_behind_a_closed_flow(arguments, expected):
    assert r0(Plant(**arguments, infected=["I"])) == approx(expected)


def test_a_scan_reaches_a_full_lockdown_though_the_latent_are_not_listed():
    plant = Plant(["S -> E: (1 - u)*S*I", "E -> I: E", "I -> R: I/2"], inputs=["u"], infected=["I"], x0=[1, 0, 0, 0])
    assert scan_threshold(plant, {"u": [0, 0.75, 1]}).values == approx([2, 0.5, 0])


@pytest.mark.parametrize("as_equations", [False, True])
def test_imported_cases_are_no_relapses_where_immunity_wanes(as_equations):
    plant = Plant(["S -> I: S*I/2 + S/100", "I -> R: I/5", "R -> S: R/5", "S -> V: S/10", "V -> I: V*I/10"])
    equations = {"equations": dict(zip(plant.states, map(str, plant.drift), strict=True))}
    plant = Plant(**(equations if as_equations else plant.to_dict()) | {"infected": ["I"], "x0": [0.9, 0.1, 0, 0]})
    with pytest.raises(InputError, match="no disease-free state"):
        r0(plant)


def test_spillover_does_not_make_the_susceptible_carriers():
    plant = Plant([*MALARIA, "I -> S: I/5", "S -> I: S/1000"], infected=["I"], x0=[1, 0, 2, 0, 0])
    with pytest.raises(InputError, match="no disease-free state"):
        r0(plant)


def test_the_least_constant_input_that_stops_an_outbreak():
    plant = Plant(["S -> I: (1 - u)*S*I/2", "I -> S: (0.1 + v)*I"], inputs=["u", "v"], infected=["I"], x0=[1, 0])
    assert scan_threshold(plant, {"u": [0, 0.5, 1]}, inputs={"v": 0.1}).crossings == approx([0.6])


def test_the_summary_under_a_constant_input():
    plant = Plant(["S -> I: (1 - u)*S*I/2", "I -> S: I/10"], inputs=["u"], infected=["I"], x0=[1, 0])
    found = analyse(plant, inputs={"u": 0.6})
    assert [found.r0, found.growth.mean, found.equilibria[1].state["I"]] == approx([2, 0.1, 0.5])
