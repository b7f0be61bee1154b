"""Designs, the plane of gains and periods, and the figures."""

import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure

import epictrl as ec
from epictrl.plants import IsolationSIR, LogisticSI

QUIET = IsolationSIR(sigma=0)


def test_the_least_gain_without_noise():
    assert ec.SampledFeedback.design(QUIET, 0.5, 0.2).gain == pytest.approx(1.4, rel=1e-5)
    robust = ec.SampledFeedback.design(QUIET, 0.5, 0.2, uncertain={"beta": (0.25, 0.32)})
    assert robust.gain == pytest.approx(1.5, rel=1e-5)
    assert ec.SampledFeedback.design(QUIET.with_params(beta=0.01), 0.5, 0.2).gain == 0


def test_the_least_gain_with_noise():
    plant = IsolationSIR()
    controller = ec.SampledFeedback.design(plant, 0.25, 0.1)
    assert controller.certify(plant, tau_star=False).values["decay_rate"] >= 0.1
    assert controller.replace(gain=0.99 * controller.gain).certify(plant, tau_star=False).values["decay_rate"] < 0.1


def test_default_directions(seir, tabuada):
    assert ec.SampledFeedback.design(seir, 1, 0.1).gain[0] == pytest.approx([0, 0, 0.5, 0], rel=1e-5)
    gain = ec.SampledFeedback.design(tabuada, 0.1, 0.1).gain
    assert np.linalg.eigvals(np.array([[0, 1], [-2, 3]]) + np.array([[0], [1]]) @ gain).real.max() < -0.1


@pytest.mark.parametrize(
    ("plant", "period", "cause"),
    [(QUIET, 1, "up to a period of 0.647"), (QUIET.with_bounds(u=(0, 0.5)), 0.25, "within the input bounds")],
)
def test_no_gain(plant, period, cause):
    with pytest.raises(ec.DesignError, match=cause):
        ec.SampledFeedback.design(plant, period, 0.2)


def test_a_lever_that_is_too_weak_to_end_the_outbreak(lockdown_sir):
    with pytest.raises(ec.DesignError, match=r"even held at u = 0\.5 for ever.*Tiers"):
        ec.SampledFeedback.design(lockdown_sir, 1)


def test_the_loosest_thresholds():
    assert ec.RelativeTrigger.design(LogisticSI(), gain=2).threshold == 0.825
    assert ec.QuadraticTrigger.design(LogisticSI(), gain=0.35).threshold == pytest.approx(2.308571, abs=2e-6)
    loosest = ec.RelativeTrigger.design(QUIET, gain=2)
    assert loosest.certify(QUIET).status == "certified"
    looser = loosest.replace(threshold=1.001 * loosest.threshold).certify(QUIET)
    assert looser.evidence["proof"]["theorem"] == "majorant"  # which holds at any threshold, and so suits no design
    with pytest.raises(ec.DesignError, match="Raise the gain"):
        ec.RelativeTrigger.design(QUIET, gain=1)


def test_the_plane():
    plane = ec.SampledFeedback.plane(QUIET, gains=[0.3, 5 / 3], periods=[0.5, 1, 2])
    assert plane.status.tolist() == [["refuted"] * 3, ["certified", "inconclusive", "inconclusive"]]
    assert plane.empties.tolist() == [[False] * 3, [False, False, True]]
    ax = plane.plot(Figure().add_subplot())
    assert "may empty a compartment" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert ax.lines[0].get_ydata()[1] == pytest.approx(0.551715, abs=1e-6)
    assert ax.lines[1].get_ydata()[1] == pytest.approx(1.512742, abs=1e-6)


def test_the_stress_test_is_tight_and_catches_a_false_rate(quiet_certificate):
    test = quiet_certificate.stress_test()
    assert test.passed and test.worst_ratio > 0.95
    assert len(test.plot(Figure().add_subplot()).lines) == len(test.starts) + 1
    boastful = dataclasses.replace(quiet_certificate, values={**quiet_certificate.values, "decay_rate": 0.6})
    assert not boastful.stress_test().passed
