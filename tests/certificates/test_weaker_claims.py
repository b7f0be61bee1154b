"""The last resorts: a removal that may empty a compartment, totals that settle, a region near the start."""

import math

import msgspec
import numpy as np
import pytest
import scipy.integrate
from msgspec.structs import replace

import epictrl as ec
from epictrl.certificates.check.domain import Domain
from epictrl.certificates.check.evidence import Evidence, Reach, check
from epictrl.certificates.check.setting import Setting, TotalRange
from epictrl.certificates.check.theorems.majorant import Majorant
from epictrl.certificates.check.theorems.settling import Approach, Pull, Settling
from epictrl.certificates.formats.reading import parse_certificate
from epictrl.exact.obstacles import NotProved
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.law import Law, law_symbol
from epictrl.model import symbol

REMOVAL = {"u": (0, None)}
SIR = ec.Plant(["S -> I: 0.3*S*I", "I -> R: 0.1*I + u"], inputs=REMOVAL, infected=["I"], x0=[0.99, 0.01, 0])
SEIR = ec.Plant(
    ["S -> E: 0.4*S*I", "E -> I: 0.3*E", "I -> R: 0.2*I + u"],
    inputs=REMOVAL,
    infected=["E", "I"],
    x0=[0.985, 0.01, 0.005, 0],
)
VACCINATED = ec.Plant(
    ["S -> I: 0.3*S*I", "I -> S: 0.2*I", "S -> V: u*S"], inputs={"u": (0, 1)}, infected=["I"], x0=[0.999, 0.001, 0]
)


def holds_from_the_start(cert, t_final=100):
    run = ec.simulate(cert.plant, cert.controller, t_final=t_final, observation=cert.observation)
    size = np.sqrt(sum(run.states[name][0] ** 2 for name in cert.plant.infected))
    envelope = cert.values["overshoot"] * np.exp(-cert.values["decay_rate"] * run.time) * size[0]
    return cert.covers_start and cert.verify() and bool((size <= envelope * (1 + 1e-6) + 1e-12).all())


def everyone(*states):
    return Setting(totals=(TotalRange(states, "0", "1"),))


@pytest.mark.parametrize(
    ("law", "delay"),
    [
        (ec.Feedback({"u": "0.25*I"}, period=30), 0),
        (ec.Feedback({"u": "0.25*I"}, period=7), 14),
        (ec.Feedback({"u": "0.25*I"}), 5),
        (ec.RelativeTrigger(0.25, 0.9), 0),
        (ec.Feedback({"u": "0.25*I"}, when="abs(I - held(I)) > 0.002"), 2),
    ],
)
def test_a_stale_report_only_overstates_one_falling_state(law, delay):
    cert = ec.certify(SIR, law, observation=ec.Observation(delay=delay), tau_star=False, unaided=False)
    assert cert.values["decay_rate"] == pytest.approx(0.25 - 0.2) and holds_from_the_start(cert)
    weak = law.replace(gain=0.19) if isinstance(law, ec.RelativeTrigger) else law.replace(inputs={"u": "0.19*I"})
    with pytest.raises(NotProved):
        loop = ClosedLoop.of(SIR, weak, ec.Observation(delay=delay))
        Majorant([1.0], 0.0).check(loop, everyone("S", "I"))


def test_a_period_that_leans_on_the_limit_is_certified_only_on_request():
    strict = ec.SampledFeedback(0.25, 30).certify(SIR)
    assert strict.status == "inconclusive" and "unaided=False" in strict.reason
    cert = ec.SampledFeedback(0.25, 30).certify(SIR, unaided=False)
    assert strict.values["tau_star"] == pytest.approx(math.log(1 + 0.1 / 0.25) / 0.1)
    assert cert.facts.statement.limited and not cert.facts.statement.unaided and cert.stress_test().passed


def test_a_gain_that_empties_a_compartment_counts_as_the_largest_that_does_not():
    """That gain is γ/(1 - exp(-γ τ)) - γ, and it must exceed β - γ."""
    longest = -math.log(1 - 0.2 / 0.4) / 0.2
    cert = ec.certify(SEIR, ec.Feedback({"u": "2*I"}, period=0.95 * longest), tau_star=False, unaided=False)
    assert holds_from_the_start(cert) and cert.stress_test(60).passed
    assert (
        ec.certify(SEIR, ec.Feedback({"u": "2*I"}, period=1.05 * longest), tau_star=False, unaided=False).status
        != "certified"
    )


def test_hidden_cases_can_make_a_stale_report_too_low():
    setting = everyone("S", "E", "I")
    for law, delay in [(ec.Feedback({"u": "0.3*I"}, period=1), 5), (ec.RelativeTrigger([[0, 0, 0.3, 0]], 0.4), 0)]:
        with pytest.raises(NotProved):
            Majorant([1.0, 0.7], 0.0).check(ClosedLoop.of(SEIR, law, ec.Observation(delay=delay)), setting)
    tight = ClosedLoop.of(SEIR, ec.RelativeTrigger([[0, 0, 0.3, 0]], 0.1), None)
    assert Majorant([1.0, 0.7], 0.0).check(tight, setting).covers_start


def test_equations_have_no_limit_to_lean_on():
    equations = {"S": "-0.3*S*I", "I": "0.3*S*I - 0.1*I - u", "R": "0.1*I + u"}
    plant, law = ec.Plant(equations=equations, inputs=REMOVAL, infected=["I"], x0=SIR.x0), ec.SampledFeedback(0.25, 30)
    with pytest.raises(NotProved, match="below 0"):
        Majorant([1.0], 0.0).check(ClosedLoop.of(plant, law, None), everyone("S", "I"))


def test_a_quadratic_trigger_is_tight_near_the_start():
    cert = ec.QuadraticTrigger([[0, 0, 0.3, 0]], 5).certify(SEIR, tau_star=False)
    assert cert.scope == "region" and cert.values["exit_risk"] == 0 and holds_from_the_start(cert)


def test_vaccination_ends_an_infection_that_gives_no_immunity():
    cert = ec.certify(VACCINATED, ec.Feedback({"u": "0.02"}))
    assert holds_from_the_start(cert, 300) and cert.stress_test().passed and "may first grow" in cert.headline
    # A small outbreak among S = exp(-0.02 t) comes near the envelope.
    rate = cert.values["decay_rate"]
    time = math.log(0.3 / (0.2 - rate)) / 0.02
    growth = scipy.integrate.quad(lambda t: 0.3 * math.exp(-0.02 * t) - 0.2 + rate, 0, time)[0]
    assert growth <= math.log(cert.values["overshoot"]) <= 2 * growth


def test_a_total_settles_no_faster_than_its_flows_allow():
    loop, setting = ClosedLoop.of(VACCINATED, ec.Feedback({"u": "0.02"}), None), everyone("S", "I")
    region = replace(setting, region={"I": (0.0, 0.01)})

    def proof(loss, time):
        return Settling(Approach((Pull(("S", "I"), loss),), (time,)), [1.0], 0.01)

    assert proof(0.02, 30.0).check(loop, region).status == "certified"
    for wrong, where in [(proof(0.02, 20.0), region), (proof(0.2, 30.0), region), (proof(0.02, 300.0), setting)]:
        with pytest.raises(NotProved):
            wrong.check(loop, where)


def test_vaccination_with_births_and_frequency_dependent_incidence():
    flows = ["S -> E: 0.3*S*I/N", "E -> I: 0.3*E", "I -> R: 0.15*I", "S -> V: u*S", "-> S: 20"]
    flows += [f"{name} ->: 0.02*{name}" for name in "SEIRV"]
    start = {"S": 699, "E": 0, "I": 1, "R": 0, "V": 0}
    plant = ec.Plant(flows, definitions={"N": "S + E + I + R + V"}, inputs=REMOVAL, infected=["E", "I"], x0=start)
    assert holds_from_the_start(ec.certify(plant, ec.Feedback({"u": "0.04"})), 300)
    assert ec.certify(plant, ec.Feedback({"u": "0.01"})).status == "refuted"


def test_an_empty_compartment_that_only_takes_cases_away_is_no_end():
    flows = ["S -> E: 0.1*S*I", "E -> I: 0.3*E", "I -> R: (0.3 + 0.1*dW)*I"]
    cert = ec.certify(ec.Plant(flows, infected=["E", "I"], x0=[0.99, 0, 0.01, 0]))
    assert cert.scope == "global" and cert.covers_start and cert.stress_test(paths=200).passed


def test_a_held_law_in_the_susceptibles_needs_a_floor_on_them():
    cert = ec.certify(SIR.with_start([0.999, 0.001, 0]), ec.Feedback({"u": "0.3*S*I"}, period=1), tau_star=False)
    assert cert.facts.coverage.region[0].low > 2 / 3 and holds_from_the_start(cert)


def test_equations_with_fewer_contacts_stay_non_negative():
    infection = "0.4*(1 - u)*S*I/(S + E + I + R)"
    equations = {"S": f"-{infection}", "E": f"{infection} - 0.3*E", "I": "0.3*E - 0.2*I", "R": "0.2*I"}
    plant = ec.Plant(equations=equations, inputs={"u": (0, 2)}, infected=["E", "I"], x0=SEIR.x0)
    assert holds_from_the_start(ec.certify(plant, ec.Feedback({"u": "min(0.6 + I, 1)"})))
    assert ec.certify(plant, ec.Feedback({"u": "0.6 + I"})).status == "inconclusive"  # u > 1 drains an empty E


def test_a_noisy_loop_whose_law_is_linear_only_near_the_start():
    plant = ec.Plant(
        ["S -> I: (0.5 + 0.1*dW)*S*I", "I -> S: 0.2*I + u"], inputs=REMOVAL, infected=["I"], x0=[0.99, 0.01]
    )
    cert = ec.certify(plant, ec.Feedback({"u": "0.4*I*if(I > 0.1, 0.5, 1)"}))
    assert cert.scope == "region" and cert.covers_start and cert.stress_test(paths=200).passed


@pytest.mark.parametrize(
    ("law", "region", "is_less"),
    [
        ("0.02*tanh(20*I)", {"I": (0, 0.5)}, True),  # too weak for a large outbreak
        ("0.25*I", {"S": (0, 3)}, True),  # too weak for more susceptibles than the plant has
        ("0.25*I", {"S": (0, 1)}, False),
        ("0.25*I", {"I": (-1, 0.5)}, False),
    ],
)
def test_the_first_line_says_if_only_part_of_the_region_is_covered(law, region, is_less):
    cert = ec.certify(SIR.with_start([0.999, 0.001, 0]), ec.Feedback({"u": law}), region=region)
    read = parse_certificate(cert.to_json(), "", lambda _: cert.controller)
    assert read.covers_start and read.verify()
    assert ("only PART" in read.headline) == ("only part of the region" in " ".join(read.assumptions)) == is_less


def test_a_proof_with_jumps_says_so_too():
    regimes = {"rates": [[0, 0.1], [0.3, 0]], "params": {"beta": [0.1, 0.5]}}
    plant = ec.Plant(["S -> I: beta*S*I", "I -> S: 0.6*I"], regimes=regimes, infected=["I"], x0=[0.99, 0.01])
    assert "only PART" in ec.certify(plant, region={"S": (0, 30)}).headline


@pytest.mark.parametrize(
    ("loss", "law"), [("u", {"u": "0.1*S/(S + R)", "v": "1"}), ("u/v", {"u": "0.1*S", "v": "S + R"})]
)
def test_a_command_that_is_zero_over_zero_does_not_stop_equations_at_zero(loss, law):
    equations = {"S": f"-{loss}", "R": "-0.1*R", "I": "-0.1*I - 0.1*S*I"}
    plant = ec.Plant(equations=equations, inputs={"u": (0, 9), "v": (0, 9)}, infected=["I"], x0=[1, 0, 0.01])
    # With R = 0, S = 1 - 0.1 t. So I grows from t = 20 on, or the rate is undefined.
    assert not ec.certify(plant, ec.Feedback(law)).covers_start


@pytest.mark.parametrize(
    ("loss", "stops"),
    [
        ("sqrt(abs(S))", False),
        ("abs(sign(S))", False),
        ("if(S == 0, 0, 1)", False),
        ("if(S > 0, 1, 0)", True),
        ("if(S > 0.5, 1, tanh(S))", True),
        ("sqrt(max(S, 0))", True),
        ("S^0.9*I", True),
        ("min(S, 0.1)", True),
    ],
)
def test_a_root_or_a_jump_stops_equations_only_if_it_ends_at_zero(loss, stops):
    for equation, law in [(f"-{loss}", None), ("-u", ec.Feedback({"u": loss}))]:
        plant = ec.Plant(equations={"S": equation, "I": "-(1 + S)*I"}, inputs=REMOVAL, infected=["I"])
        assert Domain(ClosedLoop.of(plant, law), Setting()).in_orthant == stops


def test_zero_over_zero_does_not_stop_a_state_of_the_law():
    own = law_symbol("m")
    for rate, stays in [(-own / (own + symbol("R")), False), (-own / (own + 1), True)]:
        loop = ClosedLoop.of(SIR, Law(output={"u": own * symbol("I")}, integrators={own: (1, rate)}))
        assert (Domain(loop, Setting()).box.enclose(own).low == 0) == stays


def test_a_figure_may_not_lean_on_a_limit_unless_the_claim_does():
    cert = ec.certify(SIR, ec.Feedback({"u": "0.25*I"}, period=1), observation=ec.Observation(delay=1), tau_star=False)
    evidence = msgspec.convert(cert.evidence, Evidence)
    assert not cert.facts.limited
    with pytest.raises(NotProved, match="delay_star lets a removal empty"):
        check(cert.loop(), replace(evidence, reach=Reach(1000.0, Majorant([1.0], 0.0))))
