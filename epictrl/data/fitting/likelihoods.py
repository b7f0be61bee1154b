"""How counts y scatter about their mean m.

    least squares       variance s
    Poisson             variance m
    negative binomial   variance m + m^2/k

At a given dispersion (s or k), minus twice the log-likelihood is a constant plus the sum of the squared deviance
residuals. So all three are maximised by one least-squares search, in turn with the dispersion's own update.
"""

import numpy as np
from scipy import optimize, special

from epictrl.loop.law import Array

SMALLEST_MEAN = 1e-12
LARGEST_K = 1e8


class LeastSquares:
    counts_only = False

    def first_dispersion(self, counts: Array) -> float:
        return float(np.mean(counts**2)) or 1.0

    def best_dispersion(self, counts: Array, mean: Array) -> float:
        # Exact data would get a variance of zero; the integrator's own error is the floor.
        return max(float(np.mean((counts - mean) ** 2)), 1e-16 * self.first_dispersion(counts))

    def variance(self, mean: Array, dispersion: float) -> Array:
        return np.full_like(mean, dispersion)

    def deviance(self, counts: Array, mean: Array, dispersion: float) -> Array:
        return (counts - mean) ** 2 / dispersion

    def log_likelihood(self, counts: Array, mean: Array, dispersion: float) -> float:
        return float(-0.5 * np.sum(self.deviance(counts, mean, dispersion) + np.log(2 * np.pi * dispersion)))

    def quantile(self, probability: float, mean: Array, dispersion: float) -> Array:
        return mean + special.ndtri(probability) * np.sqrt(dispersion)


class Poisson(LeastSquares):
    counts_only = True

    def first_dispersion(self, counts: Array) -> float:
        return np.inf

    def best_dispersion(self, counts: Array, mean: Array) -> float:
        return np.inf

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean + mean**2 / dispersion

    def deviance(self, counts: Array, mean: Array, dispersion: float) -> Array:
        return 2 * special.kl_div(counts, mean)

    def log_likelihood(self, counts: Array, mean: Array, dispersion: float) -> float:
        return float(np.sum(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1)))

    def quantile(self, probability: float, mean: Array, dispersion: float) -> Array:
        return np.ceil(special.pdtrik(probability, mean))


class NegativeBinomial(Poisson):
    def first_dispersion(self, counts: Array) -> float:
        return 5.0

    def best_dispersion(self, counts: Array, mean: Array) -> float:
        found = optimize.minimize_scalar(
            lambda log_k: -self.log_likelihood(counts, mean, np.exp(log_k)),
            bounds=(np.log(1e-3), np.log(LARGEST_K)),
            method="bounded",
        )
        return float(np.exp(found.x))

    def deviance(self, counts: Array, mean: Array, dispersion: float) -> Array:
        shifted = (counts + dispersion) * np.log1p((counts - mean) / (mean + dispersion)).clip(-745)
        return 2 * (special.xlogy(counts, counts / mean) - shifted)

    def log_likelihood(self, counts: Array, mean: Array, dispersion: float) -> float:
        ways = -special.betaln(dispersion, counts + 1) - np.log(counts + dispersion)
        return float(np.sum(ways - dispersion * np.log1p(mean / dispersion) - counts * np.log1p(dispersion / mean)))

    def quantile(self, probability: float, mean: Array, dispersion: float) -> Array:
        from scipy.stats import nbinom

        return nbinom.ppf(probability, dispersion, dispersion / (dispersion + mean))


Likelihood = LeastSquares
LIKELIHOODS = {"least_squares": LeastSquares(), "poisson": Poisson(), "negative_binomial": NegativeBinomial()}


def residuals(likelihood: Likelihood, counts: Array, mean: Array, dispersion: float) -> tuple[Array, Array]:
    """The deviance residuals r, and dr/dm = (m - y)/(variance r)."""
    spread = np.sqrt(likelihood.variance(mean, dispersion))
    pearson = (mean - counts) / spread
    with np.errstate(all="ignore"):
        exact = np.sign(pearson) * np.sqrt(np.abs(likelihood.deviance(counts, mean, dispersion)))
        # Next to the count the deviance is lost to rounding, and equals the Pearson residual's square.
        close = np.abs(mean - counts) <= 1e-5 * np.abs(counts)
        return np.where(close, pearson, exact), np.where(close | (exact == 0), 1.0, pearson / exact) / spread
