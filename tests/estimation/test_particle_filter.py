"""The filter's likelihood, and what is drawn from it, against answers that are known exactly."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import epictrl as ec
from epictrl.estimation import likelihoods

RATE, ERROR = 0.3, 0.4
LINEAR = ec.Plant(equations={"x": "-a*x + sigma*dW"}, params={"a": RATE, "sigma": 0.5}, x0={"x": 1})


def linear_table(stream, days, seed=4):
    run = ec.simulate(
        LINEAR, None, times=np.arange(days + 1), observation=ec.Observation(streams={"y": stream}), seed=seed
    )
    return pd.DataFrame({"y": run.signals["y"][0]}, run.time).iloc[1 + int(stream.delay) :]


def kalman(reports, sigma, ahead=0):
    """The log-likelihood of daily reports from t = 1, and the mean and variance of x some days after the last."""
    decay, mean, variance, total = np.exp(-RATE), 1.0, 0.0, 0.0
    for report in [*reports, *[np.nan] * ahead]:
        mean, variance = decay * mean, decay**2 * variance + sigma**2 * (1 - decay**2) / (2 * RATE)
        if not np.isnan(report):
            total += stats.norm.logpdf(report, mean, np.sqrt(variance + ERROR**2))
            gain = variance / (variance + ERROR**2)
            mean, variance = mean + gain * (report - mean), (1 - gain) * variance
    return total, mean, variance


def test_on_a_linear_plant_it_is_kalmans_filter():
    stream = ec.Stream("x", delay=2, error=ERROR)
    table = linear_table(stream, 25)
    table.iloc[[4, 5]] = np.nan
    fit = ec.fit(LINEAR, table, {"y": stream}, [], method="filter", particles=1024, dt=0.125)
    log_likelihood, mean, variance = kalman(table["y"], 0.5, ahead=2)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.05)

    today = ec.nowcast(fit)
    assert today.date == 25
    assert today.mean["x"] == pytest.approx(mean, abs=0.05)
    assert today.draws["x"].var() == pytest.approx(variance, rel=0.12)

    # The next report describes yesterday, and the last one a day that is still to come.
    forecast = fit.forecast(3)
    for day, ahead in ((26, 1), (28, 3)):
        _, mean, variance = kalman(table["y"], 0.5, ahead)
        expected = stats.norm.ppf([0.05, 0.5, 0.95], mean, np.sqrt(variance + ERROR**2))
        assert forecast.interval("y").loc[day].to_numpy() == pytest.approx(expected, abs=0.08)


def test_the_draws_of_a_noise_follow_its_exact_posterior():
    stream, prior = ec.Stream("x", error=ERROR), stats.gamma(2, scale=0.5)
    table = linear_table(stream, 60)
    fit = ec.fit(LINEAR, table, {"y": stream}, {"sigma": prior}, method="filter", dt=0.25, draws=400)
    grid = np.linspace(0.1, 1.2, 1101)
    posterior = np.cumsum(np.exp(kalman(table["y"], grid)[0]) * prior.pdf(grid))
    expected = np.interp([0.025, 0.5, 0.975], posterior / posterior[-1], grid)
    low, high = fit.intervals["sigma"]
    assert [low, fit.params["sigma"], high] == pytest.approx(expected, abs=0.03)
    assert low < 0.5 < high
    assert fit.draws["sigma"].shape == (8, 400) and fit.diagnostics.loc["sigma", "r_hat"] < 1.05


PEOPLE = 8
SIR = ec.Plant(
    ["S -> I: 1.5*S*I/8", "I -> R: 0.5*I"], x0={"S": 7, "I": 1, "R": 0}, infected=["I"], demographic_noise=True
)
CASES = [1, 2, 1, 0, 2]


def jump_likelihood(chance_of_report):
    """By the forward equation, for reports of each day's new infections."""
    states = [(s, i) for s in range(PEOPLE) for i in range(PEOPLE + 1 - s)]
    rates = np.zeros((len(states), len(states)))
    for (s, i), (to, rate) in itertools.chain(
        *([((s, i), ((s - 1, i + 1), 1.5 * s * i / 8)), ((s, i), ((s, i - 1), 0.5 * i))] for s, i in states)
    ):
        if rate:
            rates[states.index((s, i)), [states.index(to), states.index((s, i))]] += rate, -rate
    susceptible = np.array([s for s, _ in states])
    infections = np.maximum(susceptible[:, None] - susceptible, 0)
    law = np.eye(len(states))[states.index((7, 1))]
    for count in CASES:
        law = law @ (linalg.expm(rates) * chance_of_report(count, infections))
    return np.log(law.sum()), law @ susceptible / law.sum()


@pytest.mark.parametrize(
    ("stream", "chance"),
    [
        (ec.Stream("new()"), lambda count, true: count == true),
        (ec.Stream("new()", fraction=0.8, dispersion=np.inf), lambda count, true: stats.poisson.pmf(count, 0.8 * true)),
    ],
    ids=["exact", "poisson"],
)
def test_the_likelihood_of_a_jump_process_is_its_exact_value(stream, chance):
    fit = ec.fit(SIR, pd.DataFrame({"n": CASES}, range(1, 6)), {"n": stream}, [], method="filter", particles=2048)
    log_likelihood, susceptible = jump_likelihood(chance)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.04)
    draws = fit.nowcast().draws
    assert draws["S"].mean() == pytest.approx(susceptible, abs=0.1)
    assert (draws == draws.round()).all(axis=None) and (draws.sum(axis=1) == PEOPLE).all()


def test_hidden_regimes_are_a_hidden_markov_chain():
    rates, levels, counts = np.array([[-0.1, 0.1], [0.2, -0.2]]), np.array([3, 9]), [2, 4, 3, 11, 8, 10, 2, 5, 9, 12]
    plant = ec.Plant(["-> X: m"], regimes={"rates": [[0, 0.1], [0.2, 0]], "params": {"m": [3, 9]}, "start": 0}, x0=[0])
    table = pd.DataFrame({"n": counts}, range(1, 11))
    fit = ec.fit(plant, table, {"m": "n"}, [], t0=0, likelihood="poisson", method="filter", particles=1024, dt=0.02)
    law = np.array([1.0, 0])
    for count in counts:
        law = law @ linalg.expm(rates) * stats.poisson.pmf(count, levels)
    assert fit.log_likelihood == pytest.approx(np.log(law.sum()), abs=0.05)
    assert fit.nowcast().mean["regime"] == pytest.approx(law[1] / law.sum(), abs=0.02)


@pytest.mark.parametrize(
    ("stream", "density"),
    [
        (ec.Stream("new(X)", 2, 1, dispersion=7), lambda y: stats.nbinom.logpmf(y, 7, 7 / (7 + 20))),
        (ec.Stream("new(X)", 2, 1, 0.5, dispersion=np.inf), lambda y: stats.poisson.logpmf(y, 10)),
        (ec.Stream("new(X)/100", 2, 1, samples=60), lambda y: stats.binom.logpmf(y, 60, 0.2)),
        (ec.Stream("new(X)", 2, 1, error=3), lambda y: stats.norm.logpdf(y, 20, 3)),
        (
            ec.Stream("new(X)", 2, 1, noise=0.5),
            lambda y: stats.lognorm.logpdf(y, np.log(1.25) ** 0.5, scale=20 / 1.25**0.5),
        ),
    ],
    ids=["negative binomial", "poisson", "binomial", "normal", "log-normal"],
)
def test_each_kind_of_error_has_scipys_density_in_both_methods(stream, density):
    plant = ec.Plant(["-> X: m"], params={"m": 10}, x0=[0])
    table = pd.DataFrame({"y": [14, 19, 11, 16]}, [3, 5, 7, 9])
    fit = ec.fit(plant, table, {"y": stream}, [], method="filter")
    assert fit.log_likelihood == pytest.approx(density(table["y"]).sum(), abs=1e-6)

    best = ec.fit(plant, table, {"y": stream}, ["m"], starts=1)
    likelihood = likelihoods.stated_likelihood(stream)
    scaled = [likelihood.distribution(best.predicted["y"] * factor, likelihood.fixed) for factor in (0.99, 1, 1.01)]
    heights = [(law.logpmf if likelihood.counts_only else law.logpdf)(table["y"]).sum() for law in scaled]
    assert np.argmax(heights) == 1 and best.log_likelihood == pytest.approx(heights[1])
