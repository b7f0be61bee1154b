"""Periodic thresholds, against closed forms and SciPy."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import epictrl as ec
from epictrl.errors import InputError

YEAR = 2 * math.pi / 365


def sis(infection):
    flows = [f"S -> I: {infection}*S*I", "I -> S: 0.1*I"]
    return ec.Plant(flows, inputs={"u": (0, 0.8)}, infected=["I"], x0={"S": 0.99, "I": 0.01})


def seir(infection, infected=("E", "I")):
    flows = [f"S -> E: {infection}*S*I", "E -> I: E/5", "I -> S: 0.2*I"]
    return ec.Plant(flows, infected=list(infected), x0={"S": 0.99, "E": 0, "I": 0.01})


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def multiplier(matrix, period):
    n = len(matrix(0))
    flow = solve_ivp(
        lambda t, z: (matrix(t) @ z.reshape(n, n)).ravel(),
        (0, period),
        np.eye(n).ravel(),
        "DOP853",
        rtol=1e-10,
        atol=1e-20,
    )
    return radius(flow.y[:, -1].reshape(n, n))


@pytest.mark.parametrize(
    ("infection", "law", "period", "mean"),
    [
        ("0.3*(1 + 0.8*cos(2*pi*t/365))", 0, 365, 0.3),
        ("0.3*(1 + 0.8*sin(t))", 0, 2 * math.pi, 0.3),
        ("0.3*(1 - u)", "t % 7 >= 1.3", 7, (0.3 * 1.3 + 0.06 * 5.7) / 7),
        ("0.3*(cos(2*pi*t/365) > 0.3)", 0, 365, 0.3 * math.acos(0.3) / math.pi),
        ("(0.05 + 1000*(100.001 < t % 365 < 100.002))", 0, 365, 0.05 + 1 / 365),
        ("0.3*(1 - u)*(1 + cos(2*pi*t/365))", "0.8*(t % 7 >= 1)", 2555, (0.3 + 0.06 * 6) / 7),
    ],
)
def test_one_infected_state_follows_its_mean_rates(infection, law, period, mean):
    found = ec.floquet(sis(infection), inputs={"u": law})
    assert (found.period, found.exponent, found.r0) == approx((period, mean - 0.1, mean / 0.1), rel=1e-7)
    assert (found.mean_square, found.almost_sure) == (2 * found.exponent, found.exponent)


def test_a_latent_stage_matches_scipy_and_not_the_mean_rates():
    found = ec.floquet(seir("0.3*(1 + 0.8*cos(2*pi*t/365))"))

    def matrix(divisor):
        return lambda t: np.array([[-0.2, 0.3 * (1 + 0.8 * math.cos(YEAR * t)) / divisor], [0.2, -0.2]])

    assert found.exponent == approx(math.log(multiplier(matrix(1), 365)) / 365, rel=1e-7)
    assert multiplier(matrix(found.r0), 365) == approx(1, rel=1e-5)
    assert found.r0 < 0.95 * 1.5


def test_a_latent_stage_is_found_though_transmission_is_off_at_the_start():
    found = ec.floquet(seir("0.9*(t % 7 >= 5)", infected=["I"]))
    off, on = (np.array([[-0.2, beta], [0.2, -0.2]]) for beta in (0, 0.9))
    assert found.exponent == approx(math.log(radius(expm(2 * on) @ expm(5 * off))) / 7)


def test_seasonal_births_make_the_disease_free_state_an_orbit():
    births = ["-> S: 0.02*(1 + 0.9*cos(2*pi*t/365))", "S ->: 0.02*S"]
    plant = ec.Plant([*births, "S -> I: 0.3*(1 + 0.5*cos(2*pi*t/365))*S*I", "I ->: 0.2*I"], infected=["I"])
    found = ec.floquet(plant)
    t, gain = found.disease_free.index.to_numpy(), 0.9 * 0.02 / (0.02**2 + YEAR**2)
    course = 1 + gain * (0.02 * np.cos(YEAR * t) + YEAR * np.sin(YEAR * t))
    assert found.disease_free["S"].to_numpy() == approx(course, abs=1e-4)
    assert found.r0 == approx(1.5 * (1 + 0.5 * gain * 0.02 / 2), rel=1e-7)
    assert ec.floquet(plant, at={"S": 2, "I": 0}).r0 == approx(3)


def test_a_vaccination_campaign_in_a_closed_population():
    flows = ["S -> I: 0.003*S*I", "I -> S: 0.1*I", "S -> V: u*S", "V -> S: 0.01*V"]
    plant = ec.Plant(flows, inputs=["u"], infected=["I"])
    campaign = {"u": "0.2*(t % 100 < 10)"}
    found = ec.floquet(plant, {"S": 90, "I": 10, "V": 0}, inputs=campaign)

    def course(t, first):
        during = 100 / 21 + (first - 100 / 21) * math.exp(-0.21 * min(t, 10))
        return 100 + (during - 100) * math.exp(-0.01 * max(t - 10, 0))

    first = course(100, 0) / (1 - math.exp(-3))
    assert found.r0 == approx(0.03 * quad(course, 0, 100, (first,), points=[10])[0] / 100, rel=1e-6)
    with pytest.raises(InputError, match="Give x0"):
        ec.floquet(plant, inputs=campaign)


def test_a_small_logistic_population_settles_on_its_stable_orbit():
    flows = ["-> S: 0.1*(1 + 0.5*cos(2*pi*t/50))*S", "S ->: 0.001*S^2", "S -> I: 0.004*S*I", "I ->: 0.2*I"]
    # The mean of (ln S)' is 0, so the mean of S is 100.
    assert ec.floquet(ec.Plant(flows, infected=["I"], x0={"S": 5, "I": 1})).r0 == approx(2, rel=1e-6)


def test_noise():
    found = ec.floquet(sis("(0.3 + 0.4*dW)*(1 + cos(2*pi*t/365))"))
    assert (found.exponent, found.mean_square, found.almost_sure) == approx((0.2, 0.4 + 0.24, 0.2 - 0.12))

    def moments(t):  # of E², E I and I²
        wave = 1 + math.cos(2 * math.pi * t / 20)
        return np.array([[-0.4, 0.6 * wave, (0.4 * wave) ** 2], [0.2, -0.4, 0.3 * wave], [0, 0.4, -0.4]])

    latent = ec.floquet(seir("(0.3 + 0.4*dW)*(1 + cos(2*pi*t/20))"))
    assert latent.mean_square == approx(math.log(multiplier(moments, 20)) / 20, rel=1e-7)
    assert latent.almost_sure is None


@pytest.mark.parametrize(
    ("flows", "cause"),
    [
        (["S -> I: 0.3*S*I"], "Use r0"),
        (["S -> I: 0.3*(t < 30)*S*I"], "not shown to repeat"),
        (["S -> I: (2 + cos(t) + cos(pi*t))*S*I"], "shares no period"),
        (["S -> I: (2 + cos(2*pi*t) + cos(2*pi*t/365.2422))*S*I"], "too often"),
        (["S -> I: 0.3*S*I", "-> I: 0.01*(t % 7 > 6)"], "no disease-free state"),
        (["S -> I: 0.3*S*I", "-> S: 1 + cos(t)"], "No stable periodic state"),
    ],
)
def test_refusals_name_their_cause(flows, cause):
    with pytest.raises(InputError, match=cause):
        ec.floquet(ec.Plant([*flows, "I -> S: 0.1*I"], infected=["I"], x0={"S": 1, "I": 0}))


def test_negative_transmission_has_an_exponent_but_no_r0():
    found = ec.floquet(sis("0.3*(1 + 2*cos(t))"))
    assert (found.exponent, found.r0) == (approx(0.2), None)
    assert "negative" in found.notes[0]


def test_analyse_shows_them_unless_a_time_is_given():
    plant = sis("0.05*(1 + 0.8*cos(2*pi*t/365))^2")
    rows = dict(ec.analyse(plant).rows)
    assert (rows["Period"], rows["Periodic R0"], rows["Floquet exponent"]) == ("365", "0.66", "-0.034")
    assert "dies out" in rows["Outlook"]
    frozen = ec.analyse(plant, time=0)
    assert (frozen.floquet, frozen.r0) == (None, approx(1.62))
