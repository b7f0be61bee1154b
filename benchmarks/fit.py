"""The boarding-school fit, first and warm, beside the same fit by SciPy alone.

Run: python benchmarks/fit.py [FILE], where FILE has the columns date and in_bed (influenza_england_1978_school in the
R package outbreaks). Without one, counts of the same size are simulated.
"""

import functools
import sys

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


def main():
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
