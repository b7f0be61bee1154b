import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from epictrl import plants
from epictrl.analysis import extinction, stationary, time_averages
from epictrl.errors import EpictrlWarning, InputError
from epictrl.model import Plant
from epictrl.simulation import simulate

DECAY = Plant(equations={"I": "a*I + b + (c*I + d)*dW"}, params=dict.fromkeys("abcd", 0), infected=["I"], x0=[1])
ORNSTEIN_UHLENBECK = DECAY.with_params(a=-1, b=1, d=math.sqrt(2))


def agrees(estimate, truth):
    return abs(estimate.value - truth) <= 3.5 * estimate.error


def test_the_stationary_law_of_sis(noisy_sis):
    law = stationary(noisy_sis, t_final=20, burn_in=3, paths=500, seed=1)
    assert agrees(law.mean["I"], 9.174312) and law.mean["I"].error < 0.03
    assert agrees(law.var["I"], 7.575120) and law.var["I"].error < 0.1
    assert law.moment("S + I").value == approx(100)


def test_moments_probabilities_and_density_of_a_normal_law():
    law = stationary(ORNSTEIN_UHLENBECK, t_final=30, burn_in=6, paths=500, seed=2)
    assert agrees(law.moment("I", 2), 2)
    assert agrees(law.moment("I", 4, central=True), 3)
    assert agrees(law.moment("I > 2"), stats.norm.sf(1))
    density = law.density("I", bins=20)
    expected = np.diff(stats.norm.cdf(density.edges - 1)) / np.diff(density.edges)
    assert (np.abs(density.values - expected) <= 4 * density.errors + 1e-4).all()


def test_the_error_allows_for_correlation_along_a_path():
    """A time average over T has the variance 2 (T - 1 + exp(-T))/T²."""
    expected = math.sqrt(2 * 19 / 20**2 / 2000)
    settings = {"t_final": 26, "burn_in": 6, "paths": 2000, "seed": 3}
    assert stationary(ORNSTEIN_UHLENBECK, **settings).mean["I"].error == approx(expected, rel=0.06)
    assert time_averages(ORNSTEIN_UHLENBECK, **settings)["I"].error == approx(expected, rel=0.06)


def test_a_law_that_has_not_settled_is_reported():
    with pytest.warns(EpictrlWarning, match="I still changes"):
        stationary(DECAY.with_params(d=1), t_final=10, paths=1000)


def test_the_time_average_obeys_theorem_3_of_cai():
    plant = plants.LogisticSI()
    centre, bound = plant.thresholds()["Q"], plant.thresholds()["fluctuation_bound"]
    distance = f"(S - {centre['S']})^2 + (I - {centre['I']})^2"
    found = time_averages(plant, t_final=200, burn_in=20, paths=200, of=[distance, "alpha1 - beta*I - S - (rho*I)^2/2"])
    assert 0.5 * bound < found.pop(distance).value < bound
    assert agrees(*found.values(), 0)  # the drift of ln S


def test_extinction_of_a_birth_and_death_process():
    """With births 1.5 I and deaths I, each of two lines ends by t with chance (e - 1)/(1.5 e - 1), e = exp(t/2)."""
    plant = Plant(["-> I: 1.5*I", "I ->: I"], infected=["I"], x0=[2], demographic_noise=True)
    found = extinction(plant, t_final=6, paths=4000, dt=0.001, seed=4)
    times = np.linspace(1e-6, 6, 6001)
    ended = (np.expm1(times / 2) / (1.5 * np.exp(times / 2) - 1)) ** 2
    assert agrees(found.probability, ended[-1])
    assert agrees(found.time, 6 - np.trapezoid(ended, times) / ended[-1])


def test_an_outbreak_that_never_ends_has_an_honest_error():
    found = extinction(DECAY.with_params(a=1, c=0.1), t_final=1, paths=100)
    assert (found.probability.value, found.probability.error) == (0, 0.01)
    assert math.isnan(found.time.value)


def test_moments_fall_like_a_power_at_the_threshold():
    """Theorem 5.3 of Pitchaimani and Rajasekar claims exponential decay for these values, those of its Figure 7."""
    plant = plants.TreatmentSIR(Pi=5, mu=0.8, alpha=0.2, beta=0.2, r=0.25)
    run = simulate(plant, paths=2000, times=[100, 200, 400, 800], dt=0.1, keep=0, seed=1)
    assert run.var["I"] + run.mean["I"] ** 2 == approx([3.7e-4, 1.5e-4, 4.7e-5, 1.4e-5], rel=0.1)


def test_a_burn_in_past_the_end_is_refused(noisy_sis):
    with pytest.raises(InputError, match="leaves no time"):
        stationary(noisy_sis, t_final=5, burn_in=5)


def test_an_equation_beside_flows_has_its_stationary_law_and_stages_their_total():
    flows, start = ["S -> I: 0.5*exp(b)*S*I", "I -> S: 0.25*I"], {"S": 0.5, "I": 0.5, "b": 0}
    plant = Plant(flows, equations={"b": "-0.5*b + 0.2*dW"}, infected=["I"], stages={"I": 2}, x0=start)
    law = stationary(plant, t_final=100, paths=400, seed=1)
    assert law.mean["b"].value == approx(0, abs=3 * law.mean["b"].error)
    assert law.var["b"].value == approx(0.04, abs=3 * law.var["b"].error)
    assert law.mean["I"].value == approx(1 - law.mean["S"].value)


def test_averages_under_regimes_and_jumps():
    regimes = {"rates": [[0, 0.1], [0.3, 0]], "params": {"births": [0, 4]}}
    plant = Plant(["-> S: births", "S ->: S"], regimes=regimes, events=[{"rate": 2, "do": "-> S: 1"}], x0={"S": 3})
    law = stationary(plant, t_final=100, paths=200, seed=1)
    averages = time_averages(plant, t_final=100, burn_in=20, of=["S", "regime"], paths=200, seed=1)
    for found, exact in [(law.mean["S"], 3), (law.moment("births"), 1), (averages["S"], 3), (averages["regime"], 0.25)]:
        assert found.value == approx(exact, abs=3 * found.error)


def test_extinction_by_a_random_cull():
    plant = Plant(["-> I: 0.1*I"], events=[{"rate": 0.2, "do": "I ->: I"}], infected=["I"], x0={"I": 1})
    ends = extinction(plant, t_final=5, paths=2000, seed=1)
    assert ends.probability.value == approx(1 - np.exp(-1), abs=3 * ends.probability.error)
