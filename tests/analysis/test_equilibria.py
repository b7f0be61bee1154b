import math

import numpy as np
import pytest
from pytest import approx

from epictrl import plants
from epictrl.analysis import conserved_totals, disease_free_state, equilibria
from epictrl.errors import InputError
from epictrl.model import Plant


def with_deaths(flows, states, rate="mu"):
    return [*flows, *(f"{state} ->: {rate}*{state}" for state in states)]


def test_a_closed_epidemic_has_one_family_of_disease_free_states(closed_sir):
    (rest,) = equilibria(closed_sir, [0.99, 0.01, 0])
    assert rest.state == approx({"S": 1, "I": 0, "R": 0})
    assert rest.disease_free and not rest.isolated and not rest.stable
    (immune,) = equilibria(closed_sir, [0.29, 0.01, 0.7])
    assert immune.state == approx({"S": 0.3, "I": 0, "R": 0.7})
    assert immune.stable


def test_a_closed_population_needs_its_size(closed_sir, noisy_sis):
    unsized = Plant(**{**noisy_sis.to_dict(), "x0": None})
    for find in (equilibria, disease_free_state):
        for plant in (closed_sir, unsized):
            with pytest.raises(InputError, match="Give x0"):
                find(plant)


def test_conserved_totals_leave_no_zero_eigenvalue(noisy_sis):
    free, endemic = equilibria(noisy_sis)
    assert (free.state, endemic.state) == (approx({"S": 100, "I": 0}), approx({"S": 90, "I": 10}))
    assert (free.eigenvalues, endemic.eigenvalues) == (approx([5]), approx([-5]))
    assert endemic.stable and endemic.isolated


def test_vectors_and_hosts(ross_macdonald):
    assert conserved_totals(ross_macdonald) == [{"Sh": 1, "Ih": 1}, {"Sv": 1, "Iv": 1}]
    free, endemic = equilibria(ross_macdonald)
    assert free.state == approx({"Sh": 1000, "Ih": 0, "Sv": 10_000, "Iv": 0})
    assert endemic.state["Ih"] / 1000 == approx((36 - 1) / (36 + 0.3 * 0.4 / 0.1))


@pytest.mark.parametrize("size", [1e-3, 1, 6e7, 8e9])
def test_measles_in_any_units(size):
    flows = with_deaths(["-> S: mu*N", "S -> E: 3*S*I/N", "E -> I: E/8", "I -> R: I/5"], "SEIR")
    mu = 1 / 70 / 365
    plant = Plant(flows, params={"mu": mu}, definitions={"N": "S + E + I + R"}, infected=["E", "I"])
    number = 3 / 8 / ((1 / 8 + mu) * (1 / 5 + mu))
    _, endemic = equilibria(plant, size * np.array([1 - 1e-6, 0, 1e-6, 0]))
    assert (endemic.state["S"], endemic.state["I"]) == approx((size / number, size * mu * (number - 1) / 3), rel=1e-8)
    assert endemic.stable


def test_a_slow_leak_is_not_a_conserved_total():
    plant = Plant(["S -> I: 400*S*I", "I -> S: 52*I", "I ->: leak*I"], params={"leak": 1e-6})
    assert conserved_totals(plant) == []
    assert conserved_totals(plant.with_params(leak=0)) == [{"S": 1, "I": 1}]


def test_backward_bifurcation_against_its_quadratic():
    """SIS with a leaky vaccine, after Kribs-Zaleta and Velasco-Hernández."""
    flows = ["S -> I: b*S*I/N", "V -> I: e*b*V*I/N", "I -> S: g*I", "S -> V: f*S", "V -> S: w*V"]
    plant = Plant(flows, params=dict.fromkeys("begfw", 1), definitions={"N": "S + I + V"}, infected=["I"])
    random, counts = np.random.default_rng(5), []
    for _ in range(25):
        b, e, g, f, w = np.array([6, 0.1, 1, 0.3, 0.01]) * 1.6 ** random.uniform(-1, 1, 5)
        size = 10 ** random.uniform(0, 8)
        quadratic = [-e * b * b, e * b * (b - g) - b * (w + e * f), b * (w + e * f) - g * (w + f)]
        expected = sorted(root.real for root in np.roots(quadratic) if root.imag == 0 and root.real > 0)
        free, *endemic = equilibria(plant.with_params(b=b, e=e, g=g, f=f, w=w), [size, 0, 0])
        assert [each.state["I"] / size for each in endemic] == approx(expected, rel=1e-7)
        if len(expected) == 2:
            assert [each.stable for each in (free, *endemic)] == [True, False, True]
        counts.append(len(expected))
    assert set(counts) == {0, 1, 2}


def test_both_branches_when_a_reservoir_has_other_units():
    flows = ["-> S: mu", "S -> E: S*(5.77*I + 0.665*B/(3.72e8 + B))", "E -> I: 0.072*E", "R -> S: 0.597*R"]
    flows += ["I -> R: 0.739*I + 9.98*I/(1 + 664*I)", "-> B: 8.4e8*I", "B ->: 0.577*B"]
    plant = Plant(with_deaths(flows, "SEIR"), params={"mu": 6e-5}, infected=["E", "I", "B"])
    assert [each.stable for each in equilibria(plant)] == [True, False, True]


def test_a_fast_exchange_does_not_pass_a_dying_outbreak_off_as_endemic():
    flows = ["S -> I: S*(I/10 + B/(2e8 + B))", "I -> R: I", "-> B: 5e7*I", "B ->: B", "S -> V: S", "V -> S: 2*V"]
    (rest,) = equilibria(Plant(flows, infected=["I", "B"]), [0.9, 0.1, 0, 0, 0])
    assert rest.state == approx({"S": 2 / 3, "I": 0, "R": 0, "B": 0, "V": 1 / 3})


def test_each_strain_alone_and_both_together():
    flows = ["-> S: 1", "S -> I: 3*S*I", "S -> J: 2*S*J", "I -> J: 1.5*I*J", "S ->: S/2", "I ->: I", "J ->: 1.5*J"]
    found = equilibria(Plant(flows, infected=["I", "J"]))
    expected = [[2, 0, 0], [3 / 4, 0, 5 / 12], [6 / 13, 5 / 13, 10 / 39], [1 / 3, 5 / 6, 0]]
    assert np.array([list(each.state.values()) for each in found]) == approx(np.array(expected))
    assert [each.stable for each in found] == [False, False, True, False]


def test_at_the_threshold_there_is_one_marginal_state():
    (rest,) = equilibria(plants.TreatmentSIR(Pi=10, alpha=0.15, beta=0.09, mu=0.75, r=0.3))
    assert rest.stability == "marginal" and rest.isolated and not rest.stable


def test_just_past_the_threshold_the_endemic_state_is_found():
    plant = plants.IsolationSIR(beta=0.06 * 1.0001)
    assert equilibria(plant)[1].state["I"] == approx(0.2 * 0.0001 / plant.params["beta"])


def test_the_empty_population_comes_after_the_disease_free_state():
    found = equilibria(plants.LogisticSI())
    assert [each.state["S"] for each in found] == approx([0.6, 0, 0.425])


def test_imported_cases_leave_only_an_endemic_state():
    plant = Plant(with_deaths(["-> S: 1", "S -> I: 0.001*S"], "SI", "0.1"), infected=["I"])
    (rest,) = equilibria(plant)
    assert rest.state == approx({"S": 1 / 0.101, "I": 0.01 / 0.101})
    with pytest.raises(InputError, match="no disease-free state: I changes"):
        disease_free_state(plant)


def test_a_tally_does_not_hide_the_endemic_state():
    plant = Plant(["S -> I: 2*S*I", "I -> S: I", "-> C: 2*S*I"], infected=["I"], x0=[0.9, 0.1, 0])
    free, endemic = equilibria(plant)
    assert free.state["S"] == approx(1)
    assert endemic.state == approx({"S": 0.5, "I": 0.5, "C": math.inf})
    assert endemic.stable


def test_inputs_move_the_disease_free_state():
    assert disease_free_state(plants.TreatmentSIR(), inputs={"u": 0.3}) == approx({"S": 0.6, "I": 0, "R": 0.9})
    with pytest.raises(InputError, match="outside its bounds"):
        equilibria(plants.TreatmentSIR(), inputs={"u": -1})


def test_a_plant_of_equations_may_rest_at_negative_states():
    found = equilibria(Plant(equations={"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}))
    assert sorted(each.state["x"] for each in found) == approx([-math.sqrt(72), 0, math.sqrt(72)])
    assert not any(each.stable or each.disease_free for each in found)
    assert equilibria(Plant(equations={"x": "1 + x^2"})) == []


def test_a_model_of_the_infected_alone():
    found = equilibria(Plant(equations={"x": "3*y*(1 - x) - x/2", "y": "2*x*(1 - y) - 3*y"}, infected=["x", "y"]))
    assert [each.state for each in found] == [{"x": 0, "y": 0}, approx({"x": 9 / 14, "y": 0.3})]


def test_an_epidemic_given_as_equations():
    equations = {"S": "-S*I/2", "E": "S*I/2 - E/5", "I": "E/5 - I/4", "R": "I/4", "C": "E/5"}
    state = disease_free_state(Plant(equations=equations, infected=["E", "I"]), [0.97, 0.02, 0.01, 0, 0])
    assert state == approx({"S": 1, "E": 0, "I": 0, "R": 0, "C": 0})


def test_a_plant_past_the_limit_is_refused():
    with pytest.raises(InputError, match="limited to 200 states"):
        equilibria(Plant(equations={f"x{k}": f"-x{k}" for k in range(201)}))


def test_seasonal_rates_must_be_frozen():
    plant = Plant(["S -> I: 2*(1 + cos(t)/4)*S*I", "I -> S: I"], infected=["I"], x0=[0.9, 0.1])
    with pytest.raises(InputError, match="depend on t"):
        equilibria(plant)
    assert equilibria(plant, time=0)[1].state["S"] == approx(0.4)


def test_the_population_is_listed_though_branching_shares_conserve_more():
    plant = Plant(["S -> I: S*I", "I -> H: 0.01*I", "I -> R: 0.2*I", "H -> D: 0.015*H", "H -> R: 0.085*H"])
    population, other = conserved_totals(plant)
    assert population == dict.fromkeys("SIHRD", 1)
    assert other == approx({"H": 1, "R": -0.05, "D": (1 + 0.05 * 0.85) / 0.15})
