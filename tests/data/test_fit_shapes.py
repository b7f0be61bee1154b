"""Likelihoods that are far from quadratic, against closed forms that SciPy maximises and integrates."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import epictrl as ec

pytestmark = pytest.mark.filterwarnings("error::epictrl.errors.EpictrlWarning")

DAYS = np.arange(1.0, 61)
LIMIT = stats.chi2.ppf(0.95, 1)
STEADY = ec.Plant(["-> X: rate"], params={"rate": 1}, x0=[0])


def poisson_fit(plant, counts, observe, estimate, **options):
    table = pd.DataFrame({"n": counts}, DAYS[: len(counts)])
    return ec.fit(plant, table, {observe: "n"}, estimate, likelihood="poisson", t0=0, **options)


def test_a_day_of_change_is_the_best_one_and_has_its_profile_interval():
    def means(tc, b1, b2):
        return 5 * np.exp(b1 * np.minimum(DAYS, tc) + b2 * np.maximum(DAYS - tc, 0))

    def profile(tc):
        def misfit(rates):
            return -stats.poisson.logpmf(counts, means(tc, *rates)).sum()

        return -optimize.minimize(misfit, [0.05, 0.02], method="Nelder-Mead", options={"fatol": 1e-6}).fun

    counts = np.random.default_rng(2).poisson(means(24.4, 0.06, 0.025))
    plant = ec.Plant(["-> X: if(t < tc, b1, b2)*X"], params={"tc": 70, "b1": 0.1, "b2": 0.01}, x0=[5])
    found = poisson_fit(plant, counts, "X", ["tc", "b1", "b2"])
    assert found.log_likelihood >= max(map(profile, np.arange(10, 45.0))) - 0.02
    assert "tc" in found.profiled
    for end in found.intervals["tc"]:
        assert 2 * (found.log_likelihood - profile(end)) == pytest.approx(LIMIT, abs=0.3)


def test_a_change_in_reporting_has_no_slope_and_is_still_found():
    counts = np.random.default_rng(0).poisson(np.where(DAYS < 37.5, 20, 45))
    found = poisson_fit(STEADY, counts, "if(t < tc, 1, q)*new(X)", {"rate": 10, "q": 1, "tc": 10}, starts=1)
    assert found.intervals["tc"] == pytest.approx((37, 38), abs=0.05)
    assert found.params["rate"] == pytest.approx(counts[:37].mean(), rel=1e-4)
    assert found.params["q"] == pytest.approx(counts[37:].mean() / counts[:37].mean(), rel=1e-4)


def test_a_single_count_has_the_interval_of_the_likelihood_ratio():
    def excess(total):
        return 2 * (total - 1 - np.log(total)) - LIMIT

    found = poisson_fit(STEADY, [0, 1, 0, 0], "new(X)", ["rate"], starts=1)
    ends = optimize.brentq(excess, 1e-6, 1) / 4, optimize.brentq(excess, 1, 20) / 4
    assert found.intervals["rate"] == pytest.approx(ends, rel=0.03)


def filling(inflow, k):
    return np.multiply.outer(inflow / k, np.ones(12)) * -np.expm1(-np.multiply.outer(k, DAYS[:12]))


FILLING = ec.Plant(["-> X: inflow", "X ->: k*X"], params={"inflow": 100, "k": 1}, x0=[0])


def test_draws_of_a_weak_rate_follow_the_likelihood():
    # The level inflow/k is known well, but k only from below: it is all but reached by the first count.
    counts = np.random.default_rng(0).poisson(filling(600, 3))
    with pytest.warns(ec.EpictrlWarning, match="cannot tell inflow and k apart"):
        found = poisson_fit(FILLING, counts, "X", ["inflow", "k"], bounds={"k": (0.1, 20)}, starts=1)
    draws = found.from_normals(np.random.default_rng(1).normal(size=(2000, 2)))

    k, level = np.meshgrid(np.geomspace(0.1, 20, 400), np.geomspace(150, 270, 200), indexing="ij")
    weights = special.softmax(stats.poisson.logpmf(counts, filling(level * k, k)).sum(axis=-1))
    for drawn, grid, mass in [
        (draws["k"], k[:, 0], weights.sum(axis=1)),
        (draws["inflow"] / draws["k"], level[0], weights.sum(axis=0)),
    ]:
        known = np.interp(np.quantile(drawn, [0.05, 0.25, 0.5, 0.75, 0.95]), grid, mass.cumsum() - mass / 2)
        np.testing.assert_allclose(known, [0.05, 0.25, 0.5, 0.75, 0.95], atol=0.05)


def test_a_rate_with_no_upper_limit_says_where_its_draws_stop():
    counts = np.random.default_rng(0).poisson(filling(600, 3))
    plant = ec.Plant(["-> X: level*k", "X ->: k*X"], params={"level": 100, "k": 1}, x0=[0])
    with pytest.warns(ec.EpictrlWarning, match="no upper limit on k, so its draws stop at") as caught:
        found = poisson_fit(plant, counts, "X", ["level", "k"], starts=1)
    assert 1 < found.intervals["k"][0] < 3 < found.intervals["k"][1] == np.inf
    draws = ec.simulate(found.plant, t_final=5, paths=200, uncertain=found)
    assert draws.draws["k"].max() <= 1.01 * float(str(caught[0].message).split()[-1].rstrip("."))
    assert np.abs(draws.metrics.final_X - counts[1:].mean()).max() < 4 * np.sqrt(200 / 11)


def test_residuals_in_streaks_are_warned_of():
    generator, noise = np.random.default_rng(0), np.zeros(200)
    for day in range(1, 200):
        noise[day] = 0.8 * noise[day - 1] + generator.normal()
    table, centred = pd.DataFrame({"n": 50 + noise}, np.arange(1, 201)), noise - noise.mean()
    lag_one = np.corrcoef(centred[:-1], centred[1:])[0, 1]
    with pytest.warns(ec.EpictrlWarning, match=f"lag-one autocorrelation {lag_one:.2f}"):
        ec.fit(STEADY, table, {"new(X)": "n"}, ["rate"], likelihood="least_squares", starts=1)
    shuffled = table.assign(n=generator.permutation(table["n"]))
    assert not ec.fit(STEADY, shuffled, {"new(X)": "n"}, ["rate"], likelihood="least_squares", starts=1).warnings


def test_a_weekday_pattern_is_warned_of():
    counts = np.random.default_rng(0).poisson(np.resize([150, 100, 100, 100, 100, 100, 50], 42))
    with pytest.warns(ec.EpictrlWarning, match="repeat from week to week"):
        ec.fit(STEADY, pd.DataFrame({"n": counts}, pd.date_range("2024-01-01", periods=42)), {"new(X)": "n"}, ["rate"])


def test_what_the_fit_cannot_honour_is_warned_of():
    counts = np.random.default_rng(0).poisson(20 + 5 * DAYS[:12])
    with pytest.warns(ec.EpictrlWarning, match=r"x0 gives X = 3 \* rate, but X is estimated"):
        poisson_fit(STEADY, counts, "X", {"rate": 1, "X": 10}, x0={"X": "3 * rate"}, starts=1)
    plant = ec.Plant(["-> X: rate + u"], params={"rate": 1}, inputs=["u"], x0=[20])
    with pytest.warns(ec.EpictrlWarning, match="The controller reads rate as 1 throughout"):
        poisson_fit(plant, counts, "X", ["rate"], controller=ec.Feedback({"u": "rate"}), starts=1)
