"""The proof follows the loop's form, whichever controller it came from."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.linalg
import sympy as sp

import epictrl as ec
from epictrl.controllers.loading import certificate_from_text
from epictrl.plants import IsolationSIR, LogisticSI

QUIET = IsolationSIR(sigma=0)


def sir(rate="0.3", most=None, **changes):
    arguments = {"inputs": {"u": (0, most)}, "infected": ["I"], "x0": [0.99, 0.01, 0]} | changes
    return ec.Plant([f"S -> I: ({rate})*S*I", "I -> R: 0.1*I + u"], **arguments)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Weekly(ec.Controller):
    share: float

    def law(self, plant):
        seen, half = ec.law_symbol("seen"), ec.law_symbol("half")
        cases = plant.parse("I")
        return ec.Law({"u": 2 * half}, {}, {half: sp.Float(self.share / 2) * seen}, {seen: 0}, {seen: cases}, period=1)


def same(first, second):
    return (first.status, first.scope, first.values, first.claim) == (
        second.status,
        second.scope,
        second.values,
        second.claim,
    )


@pytest.mark.parametrize(
    "controller",
    [
        ec.Feedback({"u": "0.4*I"}, period=1),
        ec.Feedback({"u": "k*infected/2"}, params={"k": 0.8}, period=1),
        ec.Feedback({"u": "max(0, 0.4*I)"}, period=1),
        ec.LQR([[0, 0.4, 0]], set_point={"S": 1}, period=1),
        ec.LinearSystem({"num": [0.4], "den": [1]}, period=1),
        Weekly(0.4),
    ],
    ids=repr,
)
def test_one_sampled_law_however_it_is_written(controller):
    cert = ec.certify(sir(), controller)
    assert same(cert, ec.SampledFeedback(0.4, 1).certify(sir())) and cert.covers_start
    assert cert.values["tau_star"] == pytest.approx(10 * math.log(1.25))
    assert certificate_from_text(cert.to_json()).verify()


@pytest.mark.parametrize(
    ("plant", "built_in", "typed"),
    [
        (IsolationSIR(), ec.SampledFeedback(5 / 3, 0.25), ec.Feedback({"u": "k*I"}, {"k": 5 / 3}, period=0.25)),
        (QUIET, ec.SampledFeedback(0.3, 1), ec.Feedback({"u": "0.3*I"}, period=1)),
        (QUIET, ec.RelativeTrigger(2, 0.2), ec.Feedback({"u": "2*I"}, when="abs(I - held(I)) > 0.2*I")),
        (QUIET, ec.RelativeTrigger(2, 0.2), ec.Feedback({"u": "2*I"}, when="(held(I) - I)^2 >= 0.04*I^2")),
        (QUIET, ec.QuadraticTrigger(2, 0.02), ec.Feedback({"u": "2*I"}, when="0.02*I^2 < abs(held(I) - I)")),
        (LogisticSI(), ec.RelativeTrigger(2, 0.8), ec.Feedback({"u": "2*I"}, when="abs(I - held(I)) > 0.8*abs(I)")),
        (
            sir("0.3 + 0.03*dW"),
            ec.RelativeTrigger(0.5, 0.2, dwell=0.5),
            ec.Feedback({"u": "0.5*I"}, {"c": 0.2}, when="abs(I - held(I)) > c*abs(I)", dwell=0.5),
        ),
        (sir(most=0.02), ec.SampledFeedback(0.3, 1), ec.Feedback({"u": "min(0.3*I, 0.02)"}, period=1)),
    ],
)
def test_a_built_in_and_its_law_typed_agree(plant, built_in, typed):
    first, second = ec.certify(plant, built_in), typed.certify(plant)
    assert first.status != "inconclusive" and same(first, second) and first.published == second.published


def test_triggers_on_vectors_typed(seir, tabuada):
    total = ec.Feedback({"u": "0.6*infected"}, when="abs(infected - held(infected)) > 0.2*infected")
    assert same(total.certify(seir), ec.RelativeTrigger(0.6, 0.2).certify(seir))
    moved = "sqrt((x1 - held(x1))^2 + (x2 - held(x2))^2) > 0.05*sqrt(x1^2 + x2^2)"
    cert = ec.Feedback({"u": "x1 - 4*x2"}, when=moved).certify(tabuada)
    assert cert.status == "certified" and same(cert, ec.RelativeTrigger([[1, -4]], 0.05).certify(tabuada))


@pytest.mark.parametrize(("rate", "status"), [("0.08", "certified"), ("0.3", "refuted")])
def test_no_control(rate, status):
    cert = certificate_from_text(ec.certify(sir(rate)).to_json())
    assert (cert.status, cert.controller, cert.verify()) == (status, None, True)
    assert cert.values.get("decay_rate", 0.02) == pytest.approx(0.02)


def test_noise_alone_can_end_an_outbreak():
    """The mean grows at 0.02, and the logarithm falls at 0.5²/2 - 0.02 where everyone is susceptible."""
    plant = ec.Plant(equations={"I": "(0.02 + 0.5*dW)*I"}, infected=["I"], x0=[1])
    cert = ec.certify(plant)
    assert "almost surely" in cert.claim and cert.values["decay_rate"] == pytest.approx(0.105, rel=1e-5)


@pytest.mark.parametrize(
    ("law", "period", "rate"),
    [("0.4*I", None, 0.2), ("(0.1 + 0.3*S)*I", None, 0.2), ("0.6*I/(1 + I)", 1, 0.1), ("0.3*I + I^2", 0.5, 0.1)],
)
def test_continuous_and_nonlinear_laws(law, period, rate):
    cert = ec.Feedback({"u": law}, period=period).certify(sir())
    assert cert.values["decay_rate"] == pytest.approx(rate) and ("tau_star" in cert.values) == bool(period)
    assert cert.stress_test().passed


def test_a_held_gain_is_not_set_against_the_present_state():
    """Sampled, u = 0.3 S I no longer cancels the infection, and the proof may not take it that it does."""
    plant = sir()
    assert ec.Feedback({"u": "0.3*S*I"}).certify(plant).values["decay_rate"] == pytest.approx(0.1)
    held = ec.Feedback({"u": "0.3*S*I"}, period=1).certify(plant)
    assert held.scope == "region" and held.facts.coverage.region[0].low > 0  # only while S has a floor


def test_a_law_knows_only_the_nominal_parameters():
    plant, law = sir("beta", params={"beta": 0.3}), ec.Feedback({"u": "beta*I"})
    assert law.certify(plant, uncertain={"beta": (0.2, 0.35)}).values["decay_rate"] == pytest.approx(0.05)
    assert law.certify(plant, uncertain={"beta": (0.2, 0.45)}).status == "refuted"


def test_an_input_that_a_command_reads_has_its_last_value():
    """At t = 0 that is 0, so the first period has no removal."""
    flows = ["S -> I: (1 - 0.1*v)*S*I", "I -> R: 0.1*I + u"]
    plant = ec.Plant(flows, inputs={"u": (0, None), "v": (0, 1)}, infected=["I"], x0=[0.99, 0.01, 0])
    law = ec.Feedback({"v": "1", "u": "v*I"}, period=0.9)
    assert ec.simulate(plant, law, t_final=0.9).metrics["final_I"][0] > 0.02
    assert law.certify(plant).status == "inconclusive"


def test_a_symbol_with_two_meanings_is_not_read_as_either():
    @dataclasses.dataclass(frozen=True, eq=False, repr=False)
    class Shadowing(ec.Controller):
        def law(self, plant):
            return ec.Law({"u": plant.parse("k*I")}, {plant.parse("k"): 0.1})

    assert "another meaning" in Shadowing().certify(sir(params={"k": 2})).reason


def test_a_start_that_reads_another_held_value_is_not_guessed_at():
    @dataclasses.dataclass(frozen=True, eq=False, repr=False)
    class Chained(ec.Controller):
        def law(self, plant):
            first, second = map(ec.law_symbol, "ab")
            return ec.Law({"u": second * plant.parse("I")}, held={first: 1, second: first})

    assert "starts from another" in Chained().certify(sir()).reason


def test_a_reported_fraction_lowers_the_gain():
    cert = ec.certify(sir(), ec.SampledFeedback(0.8, 1), observation=ec.Observation(fraction=0.5))
    assert cert.values == ec.SampledFeedback(0.4, 1).certify(sir()).values
    assert certificate_from_text(cert.to_json()).verify()


def test_lqr_on_a_linear_plant(tabuada):
    regulator = ec.LQR.design(tabuada, set_point={"x1": 0, "x2": 0})
    poles = np.linalg.eigvals(np.array([[0, 1], [-2, 3]]) + np.array([[0], [1]]) @ regulator.gain)
    assert 0.98 < regulator.certify(tabuada).values["decay_rate"] / -poles.real.max() <= 1
    sampled = regulator.replace(period=0.1).certify(tabuada)
    assert sampled.values["tau_star"] < sampled.values["tau_fail"] and sampled.verify()


@pytest.mark.parametrize("period", [None, 0.2])
def test_a_law_with_an_integrator(period):
    plant = ec.Plant(equations={"x": "0.5*x + u"}, inputs=["u"], x0=[1])
    cert = ec.LinearSystem({"num": [-3, -1], "den": [1, 0]}, period=period).certify(plant)
    if period:
        step = scipy.linalg.expm(np.array([[0.5, 1], [0, 0]]) * period)[0]
        whole = np.array([[step[0] - 3 * step[1], -step[1]], [period, 1]])
        truth = -math.log(np.abs(np.linalg.eigvals(whole)).max()) / period
    else:
        truth = -np.linalg.eigvals([[-2.5, -1], [1, 0]]).real.max()
    assert cert.verify() and 0.97 < cert.values["decay_rate"] / truth <= 1 and cert.stress_test().passed
    assert ec.LinearSystem({"num": [-3, 1], "den": [1, 0]}, period=period).certify(plant).status != "certified"


def test_isolation_on_a_filtered_count():
    cert = ec.LinearSystem({"num": [0.8], "den": [1, 2]}).certify(sir())
    assert cert.covers_start and cert.verify() and cert.stress_test().passed


@pytest.mark.parametrize(
    ("controller", "named"),
    [
        (ec.Feedback({"u": "0.4*I + 0.001"}, period=1), "the term 0.001"),
        (ec.Feedback({"u": "0.4*I + 0.1*R"}, period=1), "the term 0.1*R"),
        (ec.Feedback({"u": "k*(I > c)"}, {"k": 0.05, "c": 0.02}, period=1), "I - 0.02 > 0"),
        (ec.Feedback({"u": "0.4*I"}, when="abs(I - held(I)) > 0.02"), "abs(I - held(I))"),
        (ec.Feedback({"u": "0.4*I"}, when="abs(S - held(S)) > 0.1*S"), "does not watch"),
        (ec.Feedback({"u": "0.4*I"}, period=1, when="I > 0.1"), "only once a period"),
        (ec.Feedback({"u": "0.5*u + 0.2*I"}, period=1), "the term u/2"),
        (ec.PythonFeedback(lambda t, x: 0.4 * x["I"], period=1), "Python code"),
        (ec.Schedule({"u": [(0, 0.1), (5, 0)]}), "The law for u has the term u"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_the_reason_names_what_is_in_the_way(controller, named):
    cert = ec.certify(sir(), controller, unaided=True)
    assert cert.status == "inconclusive" and named in cert.reason


def test_a_controller_that_words_its_own_proof_keeps_working():
    @dataclasses.dataclass(frozen=True, eq=False, repr=False)
    class Vouched(Weekly):
        def certify(self, plant, region=None, *, uncertain=None):
            return self.check(ec.Certificate(status="inconclusive", plant=plant, controller=self, evidence={"k": 1}))

        def check(self, certificate):
            return ec.Certificate(status="certified", plant=certificate.plant, controller=self, claim="It works.")

    cert = certificate_from_text(ec.certify(sir(), Vouched(0.4), t_final=10).to_json())
    assert cert.verify() and cert.covers_start and not dataclasses.replace(cert, claim="It cures.").verify()
    assert "late" in ec.certify(sir(), Vouched(0.4), observation=ec.Observation(delay=1)).reason


def test_a_function_is_not_saved_as_no_control():
    plant = ec.Plant(
        ["S -> I: 0.05*(1 - u)*S*I", "I -> R: 0.1*I"], inputs={"u": (0, 1)}, infected=["I"], x0=[1, 0.1, 0]
    )
    cert = ec.PythonFeedback(lambda t, x: 0.5, period=1).certify(plant)
    assert cert.verify() and "not saved" in certificate_from_text(cert.to_json()).faults()[0]
