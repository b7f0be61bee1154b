"""Loops near the edge of what is true: long periods, triggers in a season, and vaccination where S is refilled."""

import json
import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import epictrl as ec
from epictrl.controllers.loading import certificate_from_text
from epictrl.exact.rationals import rational, rationals
from epictrl.exact.stepping import time_non_negative


def plant_of(*flows, x0, infected=("I",), most=None):
    return ec.Plant(flows, inputs={"u": (0, most)}, infected=list(infected), x0=x0)


def sir(cases, infection="0.3*S*I"):
    return plant_of(f"S -> I: {infection}", "I -> R: 0.1*I + u", x0={"S": 1 - cases, "I": cases, "R": 0})


def seir():
    flows = "S -> E: 0.3*S*I", "E -> I: 0.5*E", "I -> R: 0.15*I + u"
    return plant_of(*flows, infected="EI", x0={"S": 0.9999, "E": 0, "I": 0.0001, "R": 0})


def law(text, **options):
    return ec.Feedback({"u": text}, **options)


def course(plant, controller, t_final):
    run = ec.simulate(plant, controller, times=np.linspace(0, t_final, 401))
    return run.time, {name: values[0] for name, values in run.states.items()}


def assert_holds_from_the_start(cert, t_final):
    time, states = course(cert.plant, cert.controller, t_final)
    size = np.sqrt(sum(states[name] ** 2 for name in cert.plant.infected))
    envelope = size[0] * cert.values["overshoot"] * np.exp(-cert.values["decay_rate"] * time)
    assert cert.covers_start and cert.verify() and (size <= 1.0001 * envelope).all()
    assert (states["I"] > 0).all()
    for each in cert.facts.coverage.region:
        assert (states[each.quantity] >= (each.low or 0)).all()


def edited(cert, edit):
    data = json.loads(cert.to_json())
    edit(data["evidence"])
    return certificate_from_text(json.dumps(data))


class TestLongPeriods:
    def test_a_small_outbreak_is_certified_nearly_until_the_removal_would_empty_it(self):
        """I(t) / I(0) = 1.25 - 0.25 exp(0.2 t), which is 0 at t = 8.05. With no susceptibles it would be at 3.4."""
        empties = math.log(5) / 0.2
        cert = ec.certify(sir(1e-4), law("0.25*I", period=0.98 * empties))
        assert cert.headline == "certified (region)" and cert.facts.statement.unaided
        assert 0.98 * empties <= cert.values["tau_star"] < empties
        assert_holds_from_the_start(cert, 16)
        assert ec.certify(sir(1e-4), law("0.25*I", period=1.01 * empties)).status == "inconclusive"

    def test_an_outbreak_that_uses_up_susceptibles_is_emptied_sooner_and_is_not_certified(self):
        plant, rule = sir(0.1), law("0.25*I", period=7)
        assert course(plant, rule, 7)[1]["I"].min() == 0
        assert ec.certify(plant, rule, tau_star=False).status == "inconclusive"

    def test_the_own_start_is_said_to_stay_in_the_region_only_at_the_own_period(self):
        """A stale removal is the stronger one, so with shorter gaps the outbreak lasts, and S falls further."""
        cert = ec.certify(sir(0.01), law("0.21*I", period=10))
        floor = cert.facts.coverage.region[0].low
        assert cert.covers_start and course(sir(0.01), law("0.21*I", period=2), 100)[1]["S"].min() < floor
        assert cert.claim.endswith("From the plant's own start, at the law's own period, the claim never ends.")
        assert any("tau_star has the same limit" in each for each in cert.assumptions)

    def test_cases_that_come_back_through_another_compartment_count(self):
        own, fed = np.array([[-0.5, 0.3], [0.5, -0.15]]), np.array([[0, 0], [0, -0.2]])

        def least(time):
            return (expm(np.block([[own, fed], [0 * own, 0 * own]]) * time)[:2] @ np.vstack([np.eye(2)] * 2))[1, 1]

        empties, alone = brentq(least, 1, 20), math.log(1 + 0.15 / 0.2) / 0.15
        found = time_non_negative(rationals(own), rationals(fed), rational(round(alone - 0.01, 2)))
        assert 1.4 * alone < 0.999 * empties < found < empties
        assert_holds_from_the_start(ec.certify(seir(), law("0.2*I", period=0.97 * empties), tau_star=False), 30)
        assert ec.certify(seir(), law("0.2*I", period=1.01 * empties), tau_star=False).status == "inconclusive"

    def test_in_sis_the_susceptibles_cannot_fall_while_the_cases_do(self):
        plant = plant_of("S -> I: 0.36*S*I", "I -> S: 0.2*I + u", x0={"S": 0.97, "I": 0.03})
        cert = ec.certify(plant, law("0.172*I", period=9.25), tau_star=False)
        assert_holds_from_the_start(cert, 40)
        assert not edited(cert, lambda evidence: evidence["setting"]["region"].update(S=[0.96, None])).verify()

    def test_with_noise_a_removal_that_may_empty_is_certified_only_if_that_is_allowed(self):
        """The exponent under continuous feedback is 0.3 - 0.1 - 0.1²/2 - gain."""
        plant, rule = sir(0.01, "(0.3 + 0.1*dW)*S*I"), law("0.22*I", period=14)
        assert ec.certify(plant, rule, tau_star=False).status == "inconclusive"
        cert = ec.certify(plant, rule, tau_star=False, unaided=False)
        assert cert.covers_start and cert.verify() and "letting a removal empty" in cert.headline
        assert cert.values["decay_rate"] == pytest.approx(0.025, rel=1e-4) and "almost surely" in cert.claim
        final = ec.simulate(plant, rule, t_final=280, paths=200, seed=0).metrics["final_I"]
        assert np.mean(final <= 0.01 * math.exp(-0.025 * 280)) > 0.95
        assert not edited(cert, lambda evidence: evidence["proof"].update(power=0.01)).verify()
        assert ec.certify(plant, law("0.19*I", period=14), tau_star=False, unaided=False).status != "certified"


def test_a_trigger_is_priced_by_the_whole_season():
    """On average a small outbreak grows at 0.2, and on the worst day at 0.29. At least 0.9 of the gain acts."""
    plant = sir(0.001, "0.3*(1 + 0.3*cos(2*pi*t/30))*S*I")
    cert = ec.RelativeTrigger(gain=0.25, threshold=0.1).certify(plant, tau_star=False)
    assert 0.9 * 0.025 < cert.values["decay_rate"] < 0.025 and not cert.facts.statement.unaided
    assert_holds_from_the_start(cert, 120)
    assert ec.RelativeTrigger(gain=0.25, threshold=0.21).certify(plant, tau_star=False).status == "inconclusive"


def test_a_claim_about_the_long_run_alone_warns_of_growth_on_the_way():
    flows = "S -> I: (0.3*(1 + 0.8*cos(2*pi*t/365)) + 0.15*dW)*S*I", "I -> S: 0.1*I + u"
    plant, rule = plant_of(*flows, x0={"S": 1 - 1e-9, "I": 1e-9}), law("0.21*I")
    cert = ec.certify(plant, rule)
    assert np.median(ec.simulate(plant, rule, t_final=90, paths=20, seed=0).states["I"].max(axis=1)) > 1e-5
    assert "overshoot" not in cert.values and cert.headline == "certified (global), though cases may first grow"


class TestATotalThatIsSpent:
    @staticmethod
    def sis(noise=""):
        deaths = (f"{name} ->: 0.03*{name}" for name in "SIV")
        flows = "-> S: 0.03", "S -> I: 0.5*S*I", f"I -> S: 0.2*I{noise}", "S -> V: u*S", *deaths
        return plant_of(*flows, x0={"S": 0.96, "I": 0.04, "V": 0})

    def test_sis_is_certified_nearly_from_the_least_rate_of_vaccination_on(self):
        """At rest S = 0.03 / (0.03 + u), and a small outbreak grows at 0.5 S - 0.23."""
        cert = ec.certify(self.sis(), law("0.04"))
        assert cert.evidence["proof"]["theorem"] == "spending" and "may first grow" in cert.headline
        assert 0.5 < cert.values["decay_rate"] / (0.23 - 0.5 * 0.03 / 0.07) < 1
        assert_holds_from_the_start(cert, 300)
        assert ec.certify(self.sis(), law("0.035")).status != "certified"
        assert not edited(cert, lambda evidence: evidence["proof"].update(price=1.0)).verify()
        assert not edited(cert, lambda evidence: evidence["proof"]["budget"].update(states=["S"])).verify()

    def test_noise_may_move_the_susceptibles(self):
        cert = ec.certify(self.sis(" + 0.1*I*dW"), law("0.08"))
        assert cert.covers_start and cert.verify() and cert.stress_test(t_final=60, paths=100).passed

    def test_immunity_may_wane(self):
        flows = "S -> E: 0.3*S*I", "E -> I: 0.3*E", "I -> R: 0.15*I", "R -> S: 0.05*R", "S -> V: u*S"
        plant = plant_of(*flows, infected="EI", x0={"S": 0.99, "E": 0, "I": 0.01, "R": 0, "V": 0})
        assert_holds_from_the_start(ec.certify(plant, law("0.02")), 400)
