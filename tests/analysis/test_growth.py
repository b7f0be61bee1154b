import numpy as np
import pytest
from pytest import approx

from epictrl import plants
from epictrl.analysis import growth_rates
from epictrl.analysis.invasion import invade
from epictrl.analysis.thresholds.growth import mean_square_rate
from epictrl.errors import InputError
from epictrl.model import Plant


@pytest.mark.parametrize(
    ("p", "mean", "mean_square", "almost_sure"), [(0.1, 0.057840, 0.141758, 0.043), (0.7, -0.119028, -0.231934, -0.122)]
)
def test_seiar(p, mean, mean_square, almost_sure):
    rates = growth_rates(plants.VaccinationSEIAR(p=p))
    assert (rates.mean, rates.mean_square) == approx((mean, mean_square), abs=1e-6)
    assert 0 < rates.almost_sure_error < 5e-4
    assert rates.almost_sure == approx(almost_sure, abs=5e-4 + 3 * rates.almost_sure_error)


def test_one_infected_state_is_exact():
    rates = growth_rates(plants.IsolationSIR())
    assert (rates.mean, rates.mean_square, rates.almost_sure) == approx((1.2, 2.4 + 0.75**2, 1.2 - 0.75**2 / 2))
    assert rates.almost_sure_error == 0
    assert growth_rates(plants.LogisticSI(beta=0.6)).almost_sure == approx(-0.0052)
    assert growth_rates(plants.IsolationSIR(), inputs={"u": "2*I"}).mean == approx(-0.8)


def test_seir_against_the_stationary_law_of_its_ratio():
    """v = E/I solves a scalar equation with additive noise, and ln I grows at the rate q E[v] - (mu + c + alpha)."""
    plant = plants.VaccinationSEIR(p=0.1, b=3)
    susceptible = plant.thresholds()["disease_free"]["S"]
    v = np.linspace(-1.6, 16, 20_001)
    weight = np.exp(2 * (0.025 * susceptible * v + 0.7 * v**2 / 2 - 0.21 * v**3 / 3) / (0.02 * susceptible) ** 2)
    rates = growth_rates(plant, paths=1000)
    assert rates.almost_sure == approx(0.21 * (v @ weight) / weight.sum() - 0.95, abs=3 * rates.almost_sure_error)


def test_noise_that_scales_every_infected_state_alike_is_exact():
    flows = ["-> S: 1", "S ->: S", "S -> E: 6*S*I", "E -> I: E", "E ->: 0.3*dW*E", "I ->: (2 + 0.3*dW)*I"]
    rates = growth_rates(Plant(flows, infected=["E", "I"]))
    assert (rates.mean, rates.almost_sure, rates.almost_sure_error) == approx((1, 1 - 0.045, 0))


def test_a_fluctuating_population_is_averaged_over():
    """Without infection S is inverse-gamma, with mean 1 and E S² = 1/(1 - 0.125)."""
    flows = ["-> S: 1", "S ->: (1 + 0.5*dW1)*S", "I ->: (1 + 0.4*dW2)*I"]
    linear = growth_rates(Plant([*flows, "S -> I: 2*S*I"], infected=["I"]))
    assert (linear.almost_sure, linear.almost_sure_error) == approx((2 - 1 - 0.08, 0))
    curved = growth_rates(Plant([*flows, "S -> I: 2*S^2*I"], infected=["I"]))
    assert curved.almost_sure_error < 0.02
    assert curved.almost_sure == approx(2 / 0.875 - 1.08, abs=3 * curved.almost_sure_error)
    assert "keeps S moving" in curved.notes[0]


def test_many_groups_with_the_same_contacts_grow_like_one(grouped_seir):
    one = growth_rates(grouped_seir([[21]], [1], " + 0.1*dW"), paths=8)
    many = grouped_seir(np.ones((21, 21)), np.ones(21), " + 0.1*dW")
    assert mean_square_rate(invade(many, None)) == approx(one.mean_square)


def test_demographic_noise_is_left_out_and_says_so():
    plant = Plant(["S -> I: S*I/500", "I -> R: I"], infected=["I"], x0=[999, 1, 0], demographic_noise=True)
    rates = growth_rates(plant)
    assert (rates.mean, rates.mean_square, rates.almost_sure) == approx((1, 2, 1))
    assert "Demographic" in rates.notes[0]


def test_additive_noise_on_cases_is_refused():
    with pytest.raises(InputError, match="does not vanish"):
        growth_rates(Plant(equations={"I": "-I + 0.1*dW"}, infected=["I"]))
