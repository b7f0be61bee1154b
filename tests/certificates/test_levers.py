"""Inputs that multiply the cases: contacts, isolation at a rate and vaccination, against closed forms."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import epictrl as ec

INFECTION = "(0.3 + 0.03*dW)*S*I"
START = {"infected": ["I"], "x0": [0.99, 0.01]}
CONTACTS = ec.Plant([f"S -> I: (1 - u)*{INFECTION}", "I -> S: 0.1*I"], inputs={"u": (0, 0.8)}, **START)
ISOLATION = ec.Plant([f"S -> I: {INFECTION}", "I -> S: (0.1 + u)*I"], inputs={"u": (0, None)}, **START)


def vaccinated(turnover=0.02):
    flows = ["S -> I: 0.3*S*I", "I -> R: 0.1*I", "S -> R: u*S", "-> S: m", "S ->: m*S", "I ->: m*I", "R ->: m*R"]
    return ec.Plant(flows, params={"m": turnover}, inputs={"u": (0, 1)}, infected=["I"], x0=[0.99, 0.01, 0])


def mean_square_decay(u):
    return 0.1 - 0.3 * (1 - u) - (0.03 * (1 - u)) ** 2 / 2


@pytest.mark.parametrize(
    ("plant", "law"),
    [
        (CONTACTS, ec.Schedule({"u": 0.8})),
        (CONTACTS, ec.SampledFeedback(2, 7, offset=0.8)),
        (CONTACTS, ec.RelativeTrigger(2, 0.5, offset=0.8)),
        (CONTACTS, ec.Feedback({"u": "max(0.8, 5*I)"})),
        (CONTACTS.with_bounds(u=(0.8, 1)), None),
        (CONTACTS.with_bounds(u=(0.8, 1)), ec.PythonFeedback(lambda t, x: np.sin(t), period=1)),
    ],
    ids=lambda each: type(each).__name__,
)
def test_what_counts_is_the_least_that_a_law_applies(plant, law):
    cert = ec.certify(plant, law, observation=ec.Observation(delay=3, noise=0.2))
    assert cert.covers_start and cert.verify() and 0.039 <= cert.values["decay_rate"] <= mean_square_decay(0.8)


def test_a_lockdown_that_lifts_with_the_cases_is_refuted_with_advice():
    cert = ec.SampledFeedback(20, 1).certify(CONTACTS)
    assert cert.status == "refuted" and "offset" in cert.reason


@pytest.mark.parametrize(
    ("plant", "least"), [(CONTACTS, brentq(mean_square_decay, 0, 1)), (ISOLATION, 0.2 + 0.03**2 / 2)]
)
def test_the_least_offset(plant, least):
    law = ec.SampledFeedback.design(plant, period=1, decay_rate=0)
    assert law.gain == 0 and least < law.offset < 1.002 * least
    assert law.certify(plant).stress_test(t_final=50, paths=200).passed


def test_a_design_decays_usefully_by_default():
    plant = ec.plants.IsolationSIR(sigma=0)
    assert ec.SampledFeedback.design(plant, 0.25).certify(plant).values["decay_rate"] == pytest.approx(0.12, rel=1e-4)
    assert ec.SampledFeedback.design(CONTACTS, 7).certify(CONTACTS).values["decay_rate"] == pytest.approx(
        0.02, rel=0.02
    )


def test_vaccination_moves_the_disease_free_state():
    plant, enough, too_little = vaccinated(), ec.Schedule({"u": 0.032}), ec.Schedule({"u": 0.028})
    cert = enough.certify(plant)
    assert cert.covers_start and cert.verify() and "only from t =" in cert.headline
    assert 0.97 < cert.values["decay_rate"] / (0.12 - 0.3 * 0.02 / 0.052) <= 1
    run = ec.simulate(plant, enough, t_final=400)
    assert run.states["S"][0, run.time >= cert.values["entry_time"]].max() <= 1.001 * 0.02 / 0.052
    assert too_little.certify(plant).status == "refuted"
    assert ec.SampledFeedback.design(plant, 7, 0).offset == pytest.approx(0.03, rel=0.01)


def test_with_no_births_any_vaccination_ends_the_outbreak_in_time():
    cert = ec.Schedule({"u": 0.05}).certify(vaccinated(0))
    assert cert.covers_start and cert.values["entry_time"] == pytest.approx(math.log(100) / 0.05, rel=1e-3)


def test_several_levers_at_once():
    flows = ["S -> I: 0.5*(1 - c)*S*I", "I -> S: (0.1 + q)*I + u"]
    plant = ec.Plant(flows, inputs={"c": (0, 0.5), "q": (0, 0.3), "u": (0, 0.01)}, **START)
    law = ec.SampledFeedback.design(plant.with_start(I=0.5, S=0.5), 1, 0.01)
    share = 0.41 / 0.55  # 0.5 (1 - 0.5 s) - 0.1 - 0.3 s = -0.01
    assert law.offset == pytest.approx([0.5 * share, 0.3 * share, 0], rel=1e-3)
    both = ec.SampledFeedback([[0, 0], [0, 0], [0, 0.2]], 1, offset=[0.5, 0, 0]).certify(plant)
    assert both.covers_start and both.values["decay_rate"] == pytest.approx(0.05)


@pytest.mark.parametrize("offset", [[1, 2], [[1], [2]], "much"])
def test_a_bad_offset(offset):
    with pytest.raises(ec.InputError, match="offset"):
        ec.SampledFeedback(1, 1, offset).law(CONTACTS)
