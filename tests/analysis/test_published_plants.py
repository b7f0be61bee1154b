"""The seven plants, and the values of their papers as recomputed independently."""

import math
import pickle

import numpy as np
import pytest
from pytest import approx

from epictrl import analysis, plants
from epictrl.errors import InputError
from epictrl.model import Plant
from epictrl.plants import isolation, logistic


def values(state):
    return list(state.values())


def test_isolation_thresholds():
    found = plants.IsolationSIR().thresholds()
    assert found["R0"] == approx(5)
    assert found["R0_controlled"] == approx(45 / 59)
    assert plants.IsolationSIR().thresholds(gain=0.3)["R0_controlled"] == approx(2.5)
    assert (found["tau_star"], found["tau_star_corrected"]) == approx((0.0635902, 0.0858620), abs=1e-7)
    assert (found["K1"], found["K2"]) == approx((22.9167, 52.3264), abs=1e-4)
    assert found["log10_tau_star_noisy"] == approx(-50.306, abs=1e-3)
    assert found["log10_tau_star_noisy_corrected"] == approx(-270.112, abs=1e-3)
    assert found["tau_sharp"] == approx(0.551715, abs=1e-6)
    assert found["positivity"] is False
    assert "false" in found.row("positivity").note


def test_the_best_epsilon_beats_every_other():
    params = plants.IsolationSIR().params
    best = plants.IsolationSIR().thresholds(epsilon=None)
    assert (best["tau_star"], best["tau_star_corrected"]) == approx((0.0710756, 0.0933662), abs=1e-7)
    others = [
        isolation.stochastic_sampling_bound(params, 5 / 3, each).log10_tau for each in np.linspace(0.9, 0.999, 99)
    ]
    assert max(others) == approx(best["log10_tau_star_noisy"], abs=1e-3)
    assert max(others) <= best["log10_tau_star_noisy"]


def test_the_noisy_bound_solves_its_equation_where_it_is_not_tiny():
    plant, gain, epsilon, p = plants.IsolationSIR(Lambda=0.5, gamma=2, beta=0.1), 2.0, 0.7, 1.5
    found = plant.thresholds(gain=gain, epsilon=epsilon, p=p)
    tau = 10 ** found["log10_tau_star_noisy"]
    left = (2 * found["K2"] * tau) ** p * math.exp((found["K1"] + 1) * (p * tau + math.log(2**p / epsilon) / 2))
    assert tau > 1e-3
    assert left == approx(1 - epsilon)


@pytest.mark.parametrize("gain", [0, 0.3, 1.2])
def test_a_gain_that_is_too_small_gets_no_period(gain):
    found = plants.IsolationSIR().thresholds(gain=gain)
    assert (found["extinction"], found["tau_star"], found["tau_sharp"]) == (False, 0, 0)


def test_alertness_thresholds():
    plant = plants.AlertSEIR()
    found = plant.thresholds()
    assert (found["R0"], found["R0_s"], found["R0_s_printed"]) == approx((3.548027, 2.918976, 3.072606), abs=1e-6)
    assert values(found["endemic"]) == approx([187.8979, 251.9836, 219.4696, 3296.7551], abs=1e-4)
    assert plant.start() - values(found["endemic"]) == approx([3, 2, 5, 4])
    assert (found["a1"], found["hopf_gap"]) == approx((3.8862, 13.47), abs=5e-3)
    assert found["ergodic"] and not found["noise_vanishes_at_endemic"]
    expected = [-0.1, -0.6382 + 0.0822j, -0.6382 - 0.0822j, -2.6098]
    assert analysis.equilibria(plant)[1].eigenvalues == approx(expected, abs=1e-4)


def test_alertness_has_one_noise_or_four_and_a_signed_input():
    state = np.array([1.0, 2, 3, 4])
    intensities = state * [0.2, 0.3, 0.4, 0.2]
    shared = analysis.linearize(plants.AlertSEIR(), state, {"u": -1})
    assert shared.noise == approx(intensities[:, None])
    assert shared.B.ravel() == approx([0, 0, 1, 0])
    assert analysis.linearize(plants.AlertSEIR(independent_noises=True), state).noise == approx(np.diag(intensities))


def test_logistic_thresholds():
    found = plants.LogisticSI().thresholds()
    assert found["R_star"] == approx(0.608667, abs=1e-6)
    assert values(found["endemic"]) == approx([0.425, 0.175])
    assert values(found["Q"]) == approx([0.450212, 0.202546], abs=1e-6)
    assert found["fluctuation_bound"] == approx(0.0179811, abs=1e-7)
    assert (found["gain"], found["lambda1_max"], found["exponent"]) == approx((0.35, 2.308571, 0.2348), abs=1e-6)
    assert found["positivity"] and found["endemic_condition"] and not found["extinction"]
    fading = plants.LogisticSI(beta=0.6).thresholds()
    assert fading["exponent"] == approx(-0.0052)
    assert fading["extinction"] and not fading["endemic_condition"]


def test_theorems_4_and_5():
    params = plants.LogisticSI().params
    assert logistic.theorem4(params, 0.35, 0.9)["holds"]
    assert not logistic.theorem4(params, 0.35, 2.8)["holds"]  # the printed 2.822 would allow it
    assert not logistic.theorem4(params, 0.4, 0.9)["holds"]
    assert logistic.theorem5(params, 2, 0.8)["holds_globally"]
    local = logistic.theorem5(params, 1.5, 0.8)
    assert local["holds"] and not local["holds_globally"]
    assert not logistic.theorem5(params, 1.174, 0.8)["holds"]  # equality


def test_vaccination_thresholds():
    found = plants.VaccinationSIR().thresholds()
    assert (found["R0"], found["R_S"], found["R_S_matrix"]) == approx((0.673941, 0.535865, 0.592176), abs=1e-6)
    for p, expected in {0.7: (0.458770, 0.457907), 0.1: (1.305730, 1.286088)}.items():
        found = plants.VaccinationSEIAR(p=p).thresholds()
        assert (found["R0"], found["R_S"]) == approx(expected, abs=1e-6)
        assert "heuristic" in found.row("R_S").note


@pytest.mark.parametrize(
    ("params", "number", "endemic"),
    [
        ({"Pi": 13, "alpha": 13, "beta": 0.3, "mu": 0.1, "r": 0.2}, 2.9323, [44.3333, 0.6441, 85.0226]),
        ({}, 1.25, [1.2, 0.1, 0.2]),
        ({"Pi": 2, "alpha": 0.2, "beta": 0.6, "mu": 0.3, "r": 0.1}, 6.6667, [1, 2.8333, 2.8333]),
        ({"Pi": 0.5, "alpha": 0.05, "beta": 0.15, "mu": 0.15, "r": 0.05}, 2, [1.6667, 1, 0.6667]),
    ],
)
def test_treatment_endemic_states(params, number, endemic):
    found = plants.TreatmentSIR(**params).thresholds()
    assert found["R0"] == approx(number, abs=1e-4)
    assert values(found["endemic"]) == approx(endemic, abs=1e-4)
    assert found["endemic_condition"] and found["phi"] > 0 and found["xi"] > 0


@pytest.mark.parametrize(
    ("params", "sigma", "bound", "stated"),
    [
        ({"Pi": 5, "mu": 0.8, "alpha": 0.2, "beta": 0.2, "r": 0.25}, 0.16, 1.58114, True),
        ({"Pi": 0.5, "mu": 0.4, "alpha": 0.05, "beta": 0.4, "r": 0.05}, 0.8, 1, True),
        ({"Pi": 0.5, "mu": 0.15, "alpha": 0.05, "beta": 0.15, "r": 0.05}, 0.25807, 0, False),
    ],
)
def test_treatment_moment_condition(params, sigma, bound, stated):
    found = plants.TreatmentSIR(**params).thresholds()
    assert (found["sigma"], found["sigma_bound"]) == approx((sigma, bound), abs=1e-5)
    assert found["moment_condition"] is stated
    assert not found["moment_condition_proved"] and not found["extinction_proved"]


def test_treatment_takes_any_noise():
    quiet = plants.TreatmentSIR(F1="0", F2="0")
    assert not quiet.is_noisy
    assert quiet.thresholds()["positivity"] and "phi" not in quiet.thresholds()
    constant = plants.TreatmentSIR(F1="size", F2=0, size=0.1)
    assert analysis.linearize(constant, [2, 3, 1]).noise[:, 0] == approx([-0.6, 0.6, 0])
    assert not constant.thresholds()["endemic_condition"]  # the noise does not vanish at E2
    with pytest.raises(InputError, match="Did you mean 'beta'"):
        plants.TreatmentSIR(bta=1)


@pytest.mark.parametrize("name", plants.PUBLISHED)
def test_a_published_plant_is_an_ordinary_value(name):
    plant = plants.PUBLISHED[name]()
    assert Plant(**plant.to_dict()) == plant
    assert pickle.loads(pickle.dumps(plant)).thresholds() == plant.thresholds()
    assert plant.with_params(beta=0.7).thresholds() == plants.PUBLISHED[name](beta=0.7).thresholds()
    assert all(row.source and row.meaning and row.name in str(plant.thresholds()) for row in plant.thresholds().rows)


@pytest.mark.parametrize("name", plants.PUBLISHED)
def test_the_general_routines_agree_with_the_closed_forms(name):
    random, default = np.random.default_rng(3), plants.PUBLISHED[name]()
    for _ in range(5):
        params = {key: value * 3 ** random.uniform(-1, 1) for key, value in default.params.items()}
        params |= {key: random.uniform(0.05, 0.95) for key in ("p", "q", "d") if key in params}
        plant = default.with_params(params)
        closed, rests = plant.thresholds(), analysis.equilibria(plant)
        assert analysis.r0(plant) == approx(closed["R0"], rel=1e-9)
        assert rests[0].state == approx(closed["disease_free"], rel=1e-9)
        assert rests[0].stable == (closed["R0"] < 1)
        endemic = [each for each in rests if not each.disease_free]
        assert len(endemic) == (closed["R0"] > 1)
        if closed.get("endemic"):
            assert endemic[0].state == approx(closed["endemic"], rel=1e-8)
        if "a1" in closed:
            polynomial = np.poly(analysis.linearize(plant, endemic[0]).A[:3, :3])
            assert polynomial[1:] == approx([closed["a1"], closed["a2"], closed["a3"]])
        if "R0_controlled" in closed:
            assert analysis.r0(plant, inputs={"u": "5/3*I"}) == approx(closed["R0_controlled"])
        if "exponent" in closed:
            assert analysis.growth_rates(plant).almost_sure == approx(closed["exponent"])
        if "R_S" in closed:
            ratios = {state: 0.01 for state in ("I", "A") if state in plant.states}
            assert analysis.stochastic_r0(plant, ratios=ratios) == approx(closed["R_S"])
        if "R_S_matrix" in closed:
            assert analysis.stochastic_r0(plant, form="transfer") == approx(closed["R_S_matrix"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plants.IsolationSIR(gamma=0).thresholds(), "gamma > 0"),
        (lambda: plants.IsolationSIR().thresholds(epsilon=1), "between 0 and 1"),
        (lambda: plants.IsolationSIR().thresholds(p=2), "0 < p < 2"),
        (lambda: plants.AlertSEIR(beta=math.nan), "beta is NaN"),
        (lambda: plants.VaccinationSIR(p=1.5), "at most 1"),
        (lambda: plants.TreatmentSIR().thresholds(p=1), "p >= 2"),
        (lambda: plants.LogisticSI().thresholds().row("Rstar"), "Did you mean 'R_star'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
