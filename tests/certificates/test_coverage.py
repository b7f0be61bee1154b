"""A certificate says no more than is true of the simulated loop, and covers plants typed in ordinary ways."""

import json
import math

import pytest

import epictrl as ec
from epictrl.certificates.files import certificate_text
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
        (controller.certify(plant, {"S": (0, 3)}), False),
        (controller.certify(plant, {"S": (0, 0.5)}), True),
        (controller.certify(plant.with_bounds(u=(0, 1))), False),
        (controller.certify(plant.with_bounds(u=(0, 0.1))), True),
        (ec.RelativeTrigger(2, 0.2).certify(plant.with_bounds(u=(0, 0.1))), True),
    ]:
        assert cert.claim.startswith("Until") and cert.verify()
        assert any("own x0" in line for line in cert.assumptions) == vacuous
    assert "until" in controller.replace(period=0.6).certify(plant.with_bounds(u=(0, 1))).reason


def test_a_refutation_does_not_deny_that_an_epidemic_burns_out():
    for controller in (ec.SampledFeedback(0.1, 1), ec.RelativeTrigger(0.1, 0.1)):
        cert = controller.certify(closed("0.5*S*I"))
        assert cert.status == "refuted" and "uniform" in cert.claim and "may still end" in cert.assumptions[0]
        assert "gain changes" not in cert.reason
        assert "No gain changes" in controller.certify(closed("0.5*S*I", "0.1*I + u*I")).reason


def test_an_edited_reason_or_a_parameter_moved_out_of_its_range_fails():
    cert = ec.SampledFeedback(5 / 3, 0.25).certify(IsolationSIR(sigma=0), uncertain={"beta": (0.25, 0.3)})
    data = json.loads(certificate_text(cert))
    moved = data["plant"] | {"params": data["plant"]["params"] | {"beta": 0.5}}
    assert certificate_from_text(json.dumps(data)).verify()
    for change in ({"reason": "Periods up to 9 are certified."}, {"plant": moved}):
        assert not certificate_from_text(json.dumps(data | change)).verify()


def test_a_trigger_on_seir_as_equations(seir):
    plant = ec.Plant(equations=SEIR_EQUATIONS, inputs=REMOVAL, infected=["E", "I"], x0=seir.x0)
    controller = ec.RelativeTrigger([[0, 0, 0.5, 0]], 0.2)
    cert = controller.certify(plant)
    assert cert.scope == "global" and cert.verify() and cert.stress_test().passed
    assert 0.05 < cert.values["decay_rate"] < 0.1  # continuous feedback gives 0.1
    # Each of these can take I below 0.
    for other in (controller.replace(dwell=0.1), controller.replace(gain=0.5), controller.replace(gain=[[0, 1, 0, 0]])):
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
