"""Late, partial and noisy reports, against the exact maps of the linearised loop and the simulator."""

import math

import pytest
from matplotlib.figure import Figure

import epictrl as ec
from epictrl.controllers.loading import certificate_from_text


def sis(beta=0.3, gamma=0.15, sigma=0.04, most=None):
    flows = [f"S -> I: ({beta} + {sigma}*dW)*S*I", f"I -> S: {gamma}*I + u"]
    return ec.Plant(flows, inputs={"u": (0, most)}, infected=["I"], x0=[0.99, 0.01])


@pytest.mark.parametrize(
    ("plant", "law", "wanted", "fails"),
    [(sis(), ec.SampledFeedback(0.2, 1), 2.5, 4.87), (sis(0.15, 0.1, 0.02), ec.SampledFeedback(0.07, 7), 5, 12.17)],
)
def test_the_longest_delay(plant, law, wanted, fails):
    cert = certificate_from_text(law.certify(plant, observation=ec.Observation(delay=wanted)).to_json())
    assert cert.covers_start and cert.verify() and cert.stress_test(t_final=100, paths=200).passed
    assert wanted <= cert.values["delay_star"] < cert.values["delay_fail"] == pytest.approx(fails, abs=0.04)


def test_reports_that_are_too_late_are_not_certified():
    plant, law = sis(0.15, 0.1, 0), ec.SampledFeedback(0.07, 7)
    cert = law.certify(plant, observation=ec.Observation(delay=14), unaided=True)
    assert cert.status == "inconclusive" and "delay_star" in cert.reason and not cert.faults()
    assert (
        law.replace(gain=0.04).certify(plant, observation=ec.Observation(delay=3), tau_star=False).status == "refuted"
    )


def test_a_late_bounded_input_covers_a_small_outbreak():
    plant, law, late = sis(sigma=0, most=0.004), ec.SampledFeedback(0.2, 1), ec.Observation(delay=1)
    assert law.certify(plant, observation=late, tau_star=False).covers_start
    assert ec.simulate(plant, law, t_final=50, observation=late).inputs["u"].max() < 0.004
    assert not law.certify(plant.with_start([0.96, 0.04]), observation=late, tau_star=False).covers_start


def test_a_range_of_reported_fractions():
    plant, law, seen = sis(sigma=0), ec.SampledFeedback(0.5, 1), ec.Observation(fraction=0.5)
    cert = law.certify(plant, uncertain={"fraction": (0.4, 1.2)}, observation=seen)
    assert cert.covers_start and cert.verify() and cert.values["decay_rate"] == pytest.approx(0.05)
    assert cert.values["tau_star"] == pytest.approx(math.log(1 + 0.15 / 0.6) / 0.15)
    assert law.certify(plant, uncertain={"fraction": (0.2, 0.6)}, observation=seen).status != "certified"
    assert law.certify(plant, uncertain={"fraction": (0.6, 1)}, observation=seen).omits == "parameter values"


@pytest.mark.parametrize("noise", [0.5, 1.5])
def test_random_errors_in_the_reports(noise):
    """Over a period, x' = -0.8 ε x(t_k) multiplies E x² by 0.2² + (0.8 noise)²."""
    plant = ec.Plant(equations={"x": "u"}, inputs=["u"], x0=[1])
    cert = ec.SampledFeedback([[-0.8]], 1).certify(plant, observation=ec.Observation(noise=noise))
    truth = -math.log(0.04 + (0.8 * noise) ** 2) / 2
    assert (cert.status == "certified") == (truth > 0)
    if truth > 0:
        assert 0.95 * truth < cert.values["decay_rate"] <= truth and cert.stress_test(t_final=2, paths=500).passed


def test_a_design_for_late_and_partial_reports():
    plant, seen = sis(0.15, 0.1, 0), ec.Observation(delay=3, fraction=0.5)
    law = ec.SampledFeedback.design(plant, 7, 0.005, observation=seen)
    assert 0.1 < law.gain < 0.12 and law.certify(plant, observation=seen, tau_star=False).values["decay_rate"] >= 0.005


def test_the_plane_of_delay_against_period():
    plane = ec.SampledFeedback(0.07, 7).delay_plane(sis(0.15, 0.1, 0), periods=[7, 10])
    assert (plane.delay_star < plane.delay_fail).all() and plane.delay_fail[1] < plane.delay_fail[0]
    assert plane.plot(Figure().add_subplot()).lines[1].get_ydata().tolist() == plane.delay_star.tolist()
