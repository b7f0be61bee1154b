"""The boarding-school fit, first and warm, beside the same fit by SciPy alone.

Run: python benchmarks/fit.py [FILE], where FILE has the columns date and in_bed (influenza_england_1978_school in the
R package outbreaks). Without one, counts of the same size are simulated.

With --changes in place of FILE: how often a fit at default settings finds a day of change as well as a scan by SciPy
that starts from the truth, and how often its interval holds the true day.
"""

import functools
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.integrate import odeint
from timing import interleaved, print_ratios, seconds

import epictrl as ec

PLANT = ec.Plant(["S -> I: beta*S*I/763", "I -> R: gamma*I"], params={"beta": 1, "gamma": 0.5}, x0=[762, 1, 0])


def in_bed(beta, gamma):
    def rates(x, _):
        return [-beta * x[0] * x[1] / 763, beta * x[0] * x[1] / 763 - gamma * x[1]]

    return odeint(rates, [762, 1], np.arange(15), rtol=1e-9, atol=1e-9)[1:, 1]


def with_scipy(table):
    """One start and no intervals."""
    counts = table["in_bed"].to_numpy()

    def misfit(logs):
        beta, gamma, k = np.exp(logs)
        return -stats.nbinom.logpmf(counts, k, k / (k + in_bed(beta, gamma))).sum()

    return np.exp(optimize.minimize(misfit, np.log([1, 0.5, 5]), method="Nelder-Mead").x[:2])


def with_epictrl(table, starts):
    fit = ec.fit(PLANT, table, {"I": "in_bed"}, ["beta", "gamma"], t0="1978-01-21", starts=starts)
    return list(fit.params.values())


CHANGING = ec.Plant(
    ["S -> I: if(t < tc, b1, b2)*S*I/1e6", "I -> R: 0.2*I"], params={"tc": 30, "b1": 0.5, "b2": 0.2}, x0=[1e6, 20, 0]
)
DAYS = np.arange(61.0)


def new_cases(tc, b1, b2):
    def rates(x, _, b):
        infections = b * (1e6 - x[0]) * x[1] / 1e6
        return [infections, infections - 0.2 * x[1]]

    times = np.union1d(DAYS, [tc])
    before = odeint(rates, [0, 20], times[times <= tc], (b1,), rtol=1e-9, atol=1e-9)
    after = odeint(rates, before[-1], times[times >= tc], (b2,), rtol=1e-9, atol=1e-9)
    return np.diff(np.interp(DAYS, times, np.append(before[:, 0], after[1:, 0])))


def scanned_by_scipy(counts, tc, b1, b2):
    """The greatest log-likelihood from starts at each day within three of the true one."""

    def misfit(x):
        k, mean = np.exp(x[3]), np.maximum(new_cases(*x[:3]), 1e-9)
        return -stats.nbinom.logpmf(counts, k, k / (k + mean)).sum()

    bounds = [(1, 59), (0.01, 1), (0.01, 1), (0, 8)]
    starts = [[tc + shift, b1, b2, np.log(10)] for shift in range(-3, 4)]
    return -min(optimize.minimize(misfit, start, method="Nelder-Mead", bounds=bounds).fun for start in starts)


def days_of_change(count=20):
    generator, best, covered, times = np.random.default_rng(0), 0, 0, []
    warnings.simplefilter("ignore", ec.EpictrlWarning)
    for _ in range(count):
        truth = generator.uniform([10, 0.33, 0.1], [50, 0.42, 0.28])
        counts = generator.negative_binomial(10, 10 / (10 + new_cases(*truth)))
        began = time.process_time()
        fit = ec.fit(CHANGING, pd.DataFrame({"n": counts}, DAYS[1:]), {"new(I)": "n"}, ["tc", "b1", "b2"])
        times.append(time.process_time() - began)
        best += fit.log_likelihood > scanned_by_scipy(counts, *truth) - 0.05
        covered += fit.intervals["tc"][0] <= truth[0] <= fit.intervals["tc"][1]
    print(f"Of {count} days of change: {best} at the best maximum, {covered} within their 95% interval")
    print(f"Median CPU time of a fit: {np.median(times):.1f} s")


def main():
    if sys.argv[1:] == ["--changes"]:
        days_of_change()
        return
    if len(sys.argv) > 1:
        table = ec.read_cases(sys.argv[1])
    else:
        counts = np.random.default_rng(0).negative_binomial(8, 8 / (8 + in_bed(1.7, 0.5)))
        table = pd.DataFrame({"in_bed": counts}, pd.date_range("1978-01-22", periods=14))
    print(f"First call, with imports and compilation: {seconds(lambda: with_epictrl(table, 4)):.2f} s")
    np.testing.assert_allclose(with_epictrl(table, 4), with_scipy(table), rtol=1e-3)
    calls = {
        "epictrl": functools.partial(with_epictrl, table, 4),
        "epictrl, one start": functools.partial(with_epictrl, table, 1),
        "SciPy, one start, no intervals": functools.partial(with_scipy, table),
    }
    print_ratios("Negative-binomial fit, warm", interleaved(calls))


if __name__ == "__main__":
    main()
