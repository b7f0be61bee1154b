"""A certificate says no more than is true of the simulated loop, and covers plants typed in ordinary ways."""

import dataclasses
import json
import math

import numpy as np
import pytest

import epictrl as ec
from epictrl.controllers.loading import certificate_from_text
from epictrl.plants import IsolationSIR

REMOVAL = {"u": (0, None)}
SEIR_EQUATIONS = {"S": "-0.4*S*I", "E": "0.4*S*I - 0.3*E", "I": "0.3*E - 0.2*I - u", "R": "0.2*I + u"}


def closed(incidence, recovery="0.1*I + u"):
    return ec.Plant(
        [f"S -> I: {incidence}", f"I -> R: {recovery}"],
        definitions={"N": "S + I + R"},
        inputs=REMOVAL,
        infected=["I"],
        x0=[0.999, 0.001, 0],
    )


@pytest.mark.parametrize("incidence", ["S*tanh(I - 1 + 1/N)", "S*(1 - exp(-I/N))"])
def test_a_constant_total_does_not_hide_the_slope_of_a_rate(incidence):
    """With N = 1, a small outbreak grows at the rate 0.9 under both."""
    plant = closed(incidence)
    assert ec.SampledFeedback(0.3, 0.1).certify(plant).status != "certified"
    cert = ec.SampledFeedback(1.5, 0.1).certify(plant)
    assert cert.verify() and cert.values["decay_rate"] == pytest.approx(0.6)
    assert cert.values["tau_star"] == pytest.approx(10 * math.log(1 + 0.1 / 1.5))


@pytest.mark.parametrize(("crowding", "covered"), [(0, True), (0.1, False)])
def test_equations_reach_the_invariant_set_only_if_cases_stay_non_negative_on_the_way(crowding, covered):
    equations = {"S": "1 - 0.2*S - 0.3*S*I", "I": "0.3*S*I - 0.3*I - c*I^2 - u"}
    plant = ec.Plant(equations=equations, params={"c": crowding}, inputs=REMOVAL, infected=["I"], x0=[0, 500])
    controller = ec.SampledFeedback(5 / 3, 0.3)
    assert (controller.certify(plant).status == "certified") == covered
    assert (ec.simulate(plant, controller, t_final=0.2).metrics["final_I"][0] > 0) == covered


def test_a_claim_that_can_end_says_so_itself():
    plant, controller = IsolationSIR(sigma=0).with_start([1, 0.5, 0]), ec.SampledFeedback(5 / 3, 0.25)
    assert controller.certify(plant).claim.startswith("I dies out")
    for cert, vacuous in [
        (controller.certify(plant, {"S": (0, 5.5)}), False),
        (controller.certify(plant, {"S": (0, 3)}), True),
        (controller.certify(plant, {"S": (0, 0.5)}), True),
        (controller.certify(plant.with_bounds(u=(0, 1))), False),
        (controller.certify(plant.with_bounds(u=(0, 0.1))), True),
        (ec.RelativeTrigger(2, 0.2).certify(plant.with_bounds(u=(0, 0.1))), True),
    ]:
        assert cert.claim.startswith("Until") and cert.verify()
        assert any("own x0" in line for line in cert.assumptions) == vacuous != cert.covers_start
        assert str(cert).splitlines()[0] == "certified (region)" + ", but NOT for the plant's own start" * vacuous
    assert "until" in controller.replace(period=0.6).certify(plant.with_bounds(u=(0, 1)), unaided=True).reason


def test_a_refutation_does_not_deny_that_an_epidemic_burns_out():
    for controller in (ec.SampledFeedback(0.1, 1), ec.RelativeTrigger(0.1, 0.1)):
        cert = controller.certify(closed("0.5*S*I"))
        assert cert.status == "refuted" and "uniform" in cert.claim and "may still end" in cert.assumptions[0]
        assert "gain changes" not in cert.reason
        assert "No gain changes" in controller.certify(closed("0.5*S*I", "0.1*I + u*I")).reason


def test_a_parameter_moved_out_of_its_range_fails():
    cert = ec.SampledFeedback(5 / 3, 0.25).certify(IsolationSIR(sigma=0), uncertain={"beta": (0.25, 0.3)})
    data = json.loads(cert.to_json())
    moved = data["plant"] | {"params": data["plant"]["params"] | {"beta": 0.5}}
    assert certificate_from_text(json.dumps(data)).verify()
    assert not certificate_from_text(json.dumps(data | {"plant": moved})).verify()


def test_a_trigger_on_seir_as_equations(seir):
    plant = ec.Plant(equations=SEIR_EQUATIONS, inputs=REMOVAL, infected=["E", "I"], x0=seir.x0)
    controller = ec.RelativeTrigger([[0, 0, 0.5, 0]], 0.2)
    cert = controller.certify(plant)
    assert cert.scope == "global" and cert.verify() and cert.stress_test().passed
    assert 0.05 < cert.values["decay_rate"] < 0.1  # continuous feedback gives 0.1
    assert controller.replace(dwell=0.1).certify(plant).covers_start
    # Each of these can take I below 0.
    for other in (controller.replace(dwell=3), controller.replace(gain=0.5), controller.replace(gain=[[0, 1, 0, 0]])):
        assert "flows=" in other.certify(plant).reason


def test_equations_with_an_input_of_one_sign_are_refuted_as_flows_are(seir):
    plant = ec.Plant(equations=SEIR_EQUATIONS, inputs=REMOVAL, infected=["E", "I"], x0=seir.x0)
    weak, strong = (ec.SampledFeedback([[0, 0, gain, 0]], 1) for gain in (0.1, 0.5))
    assert weak.certify(plant).status == "refuted" and weak.certify(plant).verify()
    assert strong.certify(plant).values == strong.certify(seir).values


def test_deaths_and_removal_typed_as_one_flow_keep_the_invariant_total():
    flows = ["-> S: 1", "S -> I: 0.3*S*I", "I -> R: 0.1*I", "S ->: 0.2*S", "I ->: 0.2*I + u", "R ->: 0.2*R"]
    plant = ec.Plant(flows, inputs=REMOVAL, infected=["I"], x0=[1.2, 0.6, 0.2])
    certificate = ec.SampledFeedback(gain=5 / 3, period=0.25).certify(plant)
    assert (certificate.status, certificate.scope) == ("certified", "global")
    assert certificate.values["tau_star"] == pytest.approx(math.log(1 + 0.3 * 0.6) / 0.3, abs=1e-6)


def test_a_total_that_only_the_slope_of_a_rate_holds_is_not_taken_at_its_least_value():
    """Recovery has the slope N = 1 in I, but on the way from 0 the total is less: per case it is 1 - I/2."""
    plant = closed("0.01*S*I/N", "max(S*I + I^2/2 + R*I, -1) + u").with_start([0, 1, 0])
    controller = ec.SampledFeedback(0.1, 0.1)
    rate = controller.certify(plant).values["decay_rate"]
    assert ec.simulate(plant, controller, t_final=0.1).metrics["final_I"][0] <= math.exp(-rate * 0.1)


def test_a_start_that_is_covered_only_later_or_never_is_named():
    plant, controller = IsolationSIR(sigma=0).with_start([40, 0.1, 0]), ec.SampledFeedback(5 / 3, 0.25)
    assert ec.simulate(plant, controller, t_final=1).metrics["peak"][0] > 1
    later = controller.certify(plant)
    assert later.verify() and later.covers_start and later.headline == "certified (global), but only from t = 44.52 on"
    assert later.values["entry_time"] == pytest.approx(math.log(35 / 0.005) / 0.2 + 0.25, abs=0.01)
    run = ec.simulate(plant, controller, t_final=60)
    assert (
        run.states["I"][0] <= later.values["overshoot"] * 0.1 * np.exp(-later.values["decay_rate"] * run.time)
    ).all()
    triggered = ec.RelativeTrigger(5 / 3, 0.1).certify(plant)
    assert triggered.claim.startswith("With t = 0 at the first update where S <= 5.005") and not triggered.covers_start

    sir = closed("0.5*S*I")
    assert not dataclasses.replace(controller.certify(sir), plant=sir.with_start([999, 1, 0])).verify()
    equations = ec.Plant(equations={"I": "0.1*I - u"}, inputs=REMOVAL, infected=["I"], x0=[-1])
    assert "NOT for the plant's own start" in repr(controller.certify(equations))
    elsewhere = controller.certify(IsolationSIR(sigma=0), uncertain={"beta": (0.1, 0.2)})
    assert str(elsewhere).startswith("certified (global), but NOT for the plant's own parameter values\n")


def test_a_plan_is_not_headed_as_a_proof():
    plant = ec.plants.TreatmentSIR()
    cert = ec.PontryaginSweep.design(plant, "S + I + u^2/2", t_final=10, bounds={"u": (0, 0.9)}).certify(plant)
    assert cert.verify() and str(cert).startswith("necessary conditions only") and "certified" not in repr(cert)


def two_susceptible_classes(incidence, deaths):
    flows = [f"S -> I: 0.5*S*{incidence}", f"V -> I: 0.4*V*{incidence}", "I -> R: 0.2*I + u", f"I ->: {deaths}*I"]
    definitions, start = {"N": "S + V + I + R"}, {"S": 0.9, "V": 0.09, "I": 0.01, "R": 0}
    return ec.Plant(flows, definitions=definitions, inputs=REMOVAL, infected=["I"], x0=start)


@pytest.mark.parametrize(("incidence", "deaths"), [("I", 0), ("I/N", 0.05)])
def test_two_susceptible_classes_are_not_both_taken_at_their_largest(incidence, deaths):
    """The worst case is a population all in S, where a small outbreak grows at 0.3 - deaths."""
    plant = two_susceptible_classes(incidence, deaths)
    for controller, removal in [(ec.SampledFeedback(0.5, 0.1), 0.5), (ec.RelativeTrigger(0.5, 0.1), 0.45)]:
        cert = controller.certify(plant)
        assert cert.verify() and cert.values["decay_rate"] == pytest.approx(removal - 0.3 + deaths)


def test_a_bound_that_the_others_imply_is_not_stated():
    flows = ["-> S: 0.05", "-> V: 0.05", "S ->: S/10", "V ->: V/20", "S -> I: S*I/2", "V -> I: V*I/2", "I ->: I + u"]
    cert = ec.SampledFeedback(0.5, 0.1).certify(ec.Plant(flows, inputs=REMOVAL, infected=["I"]))
    assert cert.verify() and "with S <= 0.5, V <= 1. " in cert.assumptions[0]


def test_a_proof_over_the_whole_box_still_verifies():
    """Early files of format 1 hold such proofs."""
    cert = ec.RelativeTrigger(1, 0.1).certify(two_susceptible_classes("I", 0))
    evidence = {"setting": cert.evidence["setting"] | {"joint": False}, "proof": cert.evidence["proof"]}
    whole = cert.controller.check(dataclasses.replace(cert, evidence=evidence))
    assert whole.verify() and whole.values["decay_rate"] == pytest.approx(0.9 + 0.2 - 0.5 - 0.4)


def test_reasons_name_the_mend(seir):
    unmarked = ec.Plant(**seir.to_dict() | {"infected": ["I"]})
    assert "If E holds infection too, add it to infected=" in ec.SampledFeedback(0.5, 1).certify(unmarked).reason
    late = ec.SampledFeedback(5 / 3, 0.6).certify(IsolationSIR(sigma=0), tau_star=False, unaided=True)
    assert "only for periods up to 0.551715" in late.reason
