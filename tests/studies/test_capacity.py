"""A capacity of something other than the total infected."""

import math

import pytest

import epictrl as ec

# H(t) = exp(-t) - exp(-2 t) peaks at 1/4, and passes 3/16 while exp(-t) lies between 1/4 and 3/4.
WARD = ec.Plant(
    flows=["I -> H: I", "H ->: 2*H", "I ->: u"], inputs={"u": (0, None)}, infected=["I"], x0={"I": 1, "H": 0}
)


@pytest.mark.parametrize(
    ("capacity", "exceedance", "overflow"),
    [
        ({"H": 3 / 16}, 1, 1 / 4 - 3 / 16 * math.log(3)),
        ({"H": 0.251}, 0, 0),
        ({"H": 1, "2*I": 1}, 1, 1 - math.log(2)),
    ],
)
def test_the_excess_matches_its_closed_form(capacity, exceedance, overflow):
    row = ec.compare(WARD, {"none": None}, t_final=5, capacity=capacity).table.loc["none"]
    assert row["exceedance"] == exceedance
    assert row["overflow"] == pytest.approx(overflow, abs=1e-6)


def test_with_noise_it_agrees_with_the_peak(sir):
    options = {"t_final": 10, "paths": 400, "seed": 1, "dt": 0.02, "certify": False}
    by_peak, by_name = (ec.compare(sir, {"none": None}, capacity=each, **options).table for each in (2.6, {"I": 2.6}))
    assert 0.05 < by_peak["exceedance"].item() < 0.95
    assert by_name["exceedance"].item() == pytest.approx(by_peak["exceedance"].item(), abs=0.02)
    assert by_name["burden"].item() == pytest.approx(by_peak["burden"].item(), rel=1e-12)


def test_tuning_finds_the_least_gain_that_keeps_it():
    # Under u = I the ward holds t exp(-2 t), whose peak is 1/(2e).
    rule = ec.Feedback({"u": "k*I"}, params={"k": 2})
    options = {"constraints": ["exceedance <= 0"], "capacity": {"H": 1 / (2 * math.e)}, "evaluations": 60}
    assert ec.tune(WARD, rule, {"k": (0.2, 1.9)}, "k", t_final=5, **options).values["k"] == pytest.approx(1, abs=0.02)
