"""Intervals against values that are known in closed form."""

import math

import numpy as np
import pytest
from scipy import stats

import epictrl as ec
from epictrl.studies import statistics

REPEATS = 200


def proportional(gain):
    return ec.Feedback({"u": "k*I"}, params={"k": gain})


def burden(gain, a=0.2):
    return math.expm1(a - gain) / (a - gain)


def assert_covers(rows, column, truth, level):
    covered = int(((rows[f"{column}_low"] <= truth) & (truth <= rows[f"{column}_high"])).sum())
    assert stats.binomtest(covered, len(rows), level).pvalue > 0.002, f"{column}: {covered} of {len(rows)}"


@pytest.fixture(scope="module")
def repeated(decay):
    """The same comparison on many seeds."""
    controllers = {"weak": proportional(0.5), "strong": proportional(0.6)}
    options = {"t_final": 1, "paths": 100, "dt": 0.02, "confidence": 0.9, "certify": False}
    table = ec.sweep(decay, controllers, {"simulation.seed": range(REPEATS)}, **options).table
    return table[table["controller"] == "strong"]


@pytest.mark.parametrize(
    ("column", "truth"),
    [
        ("final_I", math.exp(-0.4)),
        ("burden", burden(0.6)),
        ("effort", 0.6 * burden(0.6)),
        ("burden_diff", burden(0.6) - burden(0.5)),
        ("averted_per_effort", 0.2 * (burden(0.5) - burden(0.6)) / (0.6 * burden(0.6) - 0.5 * burden(0.5))),
    ],
)
def test_intervals_cover_the_truth_at_their_stated_rate(repeated, column, truth):
    assert_covers(repeated, column, truth, 0.9)


def test_pairing_narrows_a_difference(repeated):
    paired = (repeated["burden_diff_high"] - repeated["burden_diff_low"]).mean()
    unpaired = math.sqrt(2) * (repeated["burden_high"] - repeated["burden_low"]).mean()
    assert paired < unpaired / 10


def test_the_chance_of_exceeding_a_capacity_is_covered(decay):
    # I only falls, so its peak is its start, which passes 0.8 with a chance of 0.2.
    plant, over = decay.with_params(a=-1, sigma=0), {"simulation.seed": range(200)}
    options = {"t_final": 0.1, "dt": 0.05, "method": "heun", "paths": 150, "uncertain": {"I": (0, 1)}}
    table = ec.sweep(plant, {"none": None}, over, capacity=0.8, certify=False, **options).table
    assert_covers(table, "exceedance", 0.2, 0.95)


@pytest.mark.parametrize("count", [0, 1, 17, 50])
def test_a_share_has_wilsons_interval(count):
    expected = stats.binomtest(count, 50).proportion_ci(0.9, method="wilson")
    assert statistics.share_interval(np.arange(50) < count, 0.9) == pytest.approx((count / 50, *expected))


def test_a_mean_has_students_interval():
    values = np.random.default_rng(0).normal(size=7)
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.99)
    assert statistics.mean_interval(values, 0.99) == pytest.approx((values.mean(), *expected))


def test_an_undefined_path_is_not_dropped_from_a_mean():
    assert np.isnan(statistics.mean_interval(np.array([1.0, math.nan, 2.0]), 0.95)).all()


def test_without_noise_an_interval_is_a_point(decay):
    row = ec.compare(decay.with_params(sigma=0), {"none": None}, t_final=1, paths=50, capacity=1.1).table.loc["none"]
    assert row["burden_low"] == row["burden"] == row["burden_high"] == pytest.approx(burden(0), rel=1e-6)
    assert row["exceedance_low"] == row["exceedance_high"] == 1


def test_one_random_path_gives_no_interval(decay):
    results = ec.compare(decay, {"none": None}, t_final=1)
    assert math.isnan(results.table.loc["none", "burden_low"])
