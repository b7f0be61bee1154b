"""How counts y scatter about their mean m, at some dispersion.

    least squares       variance s
    Poisson             variance m
    negative binomial   variance m + m^2/k
    binomial            variance m - m^2/n, for n samples
    log-normal          variance (s m)^2
    exact               y = m

At a given dispersion, minus twice the log-likelihood is a constant plus the sum of the squared deviance residuals. So
a plant's drift is fitted by one least-squares search, in turn with the dispersion's own update.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import optimize, special, stats

from epictrl.loop.law import Array
from epictrl.loop.streams import Stream
from epictrl.model import NumpyOps

SMALLEST_MEAN = 1e-12
LARGEST_K = 1e8
_LEAST_ERROR = 0.03
"""Relative, in the default priors. No plant matches real reports more closely, and one that is let try bends its
noise to follow a single column."""
_TINY = 1e-100
_MISS = 40.0
"""What an exact count costs for each person that a path is off. Unlike infinity, it tells near from far."""

Number = Any
"""An array, or a value of compiled code."""


@dataclass(frozen=True)
class Likelihood:
    """Least squares, which the others override. A dispersion that is not `fixed` is estimated."""

    fixed: float | None = None

    name: ClassVar[str] = "least_squares"
    counts_only: ClassVar[bool] = False
    positive: ClassVar[bool] = False
    """Whether a mean must be."""

    def first_dispersion(self, counts: Array) -> float:
        return self.fixed or float(np.mean(counts**2)) or 1.0

    def best_dispersion(self, counts: Array, mean: Array) -> float:
        # Exact data would get a variance of zero; the integrator's own error is the floor.
        return self.fixed or max(float(np.mean((counts - mean) ** 2)), 1e-16 * self.first_dispersion(counts))

    def prior(self, counts: Array) -> Any:
        """Of the dispersion, as a SciPy distribution."""
        return stats.lognorm(5, scale=self.first_dispersion(counts) / 100)

    def impossible(self, counts: Array) -> np.ndarray:
        """The counts that no mean could give."""
        return (counts < 0) & self.counts_only

    def possible_mean(self, mean: Number, ops: NumpyOps = NumpyOps()) -> Number:  # noqa: B008
        return ops.maximum(mean, SMALLEST_MEAN) if self.positive else mean

    def variance(self, mean: Array, dispersion: float) -> Array:
        return np.full_like(mean, dispersion)

    def deviance(self, counts: Array, mean: Array, dispersion: float) -> Array:
        return 2 * self.misfit(np.log, counts, mean, dispersion)

    def misfit(self, log: Callable[[Number], Number], count: Number, mean: Number, dispersion: Number) -> Number:
        """Half the deviance, in arithmetic that compiled code has too. Each logarithm is 0 at a perfect fit."""
        return (count - mean) * (count - mean) * (0.5 / dispersion)

    def log_density(self, counts: Array, mean: Array, dispersion: Number) -> Array:
        return -0.5 * (self.deviance(counts, mean, dispersion) + np.log(2 * np.pi * dispersion))

    def log_likelihood(self, counts: Array, mean: Array, dispersion: float) -> float:
        return float(np.sum(self.log_density(counts, mean, dispersion)))

    def distribution(self, mean: Array, dispersion: Number) -> Any:
        """Of a count, as SciPy's."""
        return stats.norm(mean, np.sqrt(dispersion))

    def stream_arguments(self, dispersion: float) -> dict[str, Any]:
        """Those that give a `Stream` this error."""
        return {"error": dispersion**0.5}

    def residuals(self, counts: Array, mean: Array, dispersion: float) -> tuple[Array, Array]:
        """The deviance residuals r, and dr/dm = (m - y)/(variance r)."""
        spread = np.sqrt(self.variance(mean, dispersion))
        pearson = (mean - counts) / spread
        with np.errstate(all="ignore"):
            exact = np.sign(pearson) * np.sqrt(np.abs(self.deviance(counts, mean, dispersion)))
            # Next to the count the deviance is lost to rounding, and equals the Pearson residual's square.
            close = np.abs(mean - counts) <= 1e-5 * np.abs(counts)
            return np.where(close, pearson, exact), np.where(close | (exact == 0), 1.0, pearson / exact) / spread


@dataclass(frozen=True)
class Poisson(Likelihood):
    fixed: float | None = np.inf
    name, counts_only, positive = "poisson", True, True

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean + mean**2 / dispersion

    def misfit(self, log: Callable[[Number], Number], count: Number, mean: Number, dispersion: Number) -> Number:
        return count * log((count + _TINY) / mean) - count + mean

    def log_density(self, counts: Array, mean: Array, dispersion: Number) -> Array:
        return special.xlogy(counts, mean) - mean - special.gammaln(counts + 1)

    def distribution(self, mean: Array, dispersion: Number) -> Any:
        return stats.poisson(mean)

    def stream_arguments(self, dispersion: float) -> dict[str, Any]:
        return {"dispersion": dispersion}


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    fixed: float | None = None
    name = "negative_binomial"

    def first_dispersion(self, counts: Array) -> float:
        return self.fixed or 5.0

    def best_dispersion(self, counts: Array, mean: Array) -> float:
        if self.fixed:
            return self.fixed
        found = optimize.minimize_scalar(
            lambda log_k: -self.log_likelihood(counts, mean, np.exp(log_k)),
            bounds=(np.log(1e-3), np.log(LARGEST_K)),
            method="bounded",
        )
        return float(np.exp(found.x))

    def prior(self, counts: Array) -> Any:
        return stats.loguniform(0.3, 1 / _LEAST_ERROR**2)

    def misfit(self, log: Callable[[Number], Number], count: Number, mean: Number, dispersion: Number) -> Number:
        shifted = count + dispersion
        return count * log((count + _TINY) / mean) - shifted * log(shifted / (mean + dispersion))

    def deviance(self, counts: Array, mean: Array, dispersion: float) -> Array:
        """A search needs more digits than `misfit` has where k is large."""
        shifted = (counts + dispersion) * np.log1p((counts - mean) / (mean + dispersion)).clip(-745)
        return 2 * (special.xlogy(counts, counts / mean) - shifted)

    def log_density(self, counts: Array, mean: Array, dispersion: Number) -> Array:
        ways = -special.betaln(dispersion, counts + 1) - np.log(counts + dispersion)
        return ways - dispersion * np.log1p(mean / dispersion) - counts * np.log1p(dispersion / mean)

    def distribution(self, mean: Array, dispersion: Number) -> Any:
        return stats.nbinom(dispersion, dispersion / (dispersion + mean))


@dataclass(frozen=True)
class Binomial(Likelihood):
    """The dispersion is the number of samples."""

    name, counts_only, positive = "binomial", True, True

    def impossible(self, counts: Array) -> np.ndarray:
        return (counts < 0) | (counts > (self.fixed or 0))

    def possible_mean(self, mean: Number, ops: NumpyOps = NumpyOps()) -> Number:  # noqa: B008
        return ops.minimum(ops.maximum(mean, SMALLEST_MEAN), (self.fixed or 0) * (1 - 1e-12))

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean - mean**2 / dispersion

    def misfit(self, log: Callable[[Number], Number], count: Number, mean: Number, dispersion: Number) -> Number:
        others = dispersion - count
        return count * log((count + _TINY) / mean) + others * log((others + _TINY) / (dispersion - mean))

    def log_density(self, counts: Array, mean: Array, dispersion: Number) -> Array:
        ways = -special.betaln(counts + 1, dispersion - counts + 1) - np.log(dispersion + 1)
        chance = mean / dispersion
        return ways + special.xlogy(counts, chance) + special.xlog1py(dispersion - counts, -chance)

    def distribution(self, mean: Array, dispersion: Number) -> Any:
        return stats.binom(int(self.fixed or 0), mean / dispersion)

    def stream_arguments(self, dispersion: float) -> dict[str, Any]:
        return {"samples": int(dispersion)}


@dataclass(frozen=True)
class LogNormal(Likelihood):
    """The dispersion is the variance of the logarithm."""

    name, positive = "log_normal", True

    def first_dispersion(self, counts: Array) -> float:
        return self.fixed or 0.2

    def best_dispersion(self, counts: Array, mean: Array) -> float:
        # Where the derivative of the log-likelihood is 0, v^2/4 + v is the mean square of log(y/m).
        return self.fixed or max(2 * (float(np.sqrt(1 + np.mean(np.log(counts / mean) ** 2))) - 1), 1e-15)

    def prior(self, counts: Array) -> Any:
        return stats.loguniform(_LEAST_ERROR**2, 3)

    def impossible(self, counts: Array) -> np.ndarray:
        return counts <= 0

    def variance(self, mean: Array, dispersion: float) -> Array:
        """The inverse of Fisher's information, which is the variance to first order."""
        return dispersion * mean**2

    def misfit(self, log: Callable[[Number], Number], count: Number, mean: Number, dispersion: Number) -> Number:
        error = log(count / mean) + dispersion * 0.5
        return error * error * (0.5 / dispersion)

    def log_density(self, counts: Array, mean: Array, dispersion: Number) -> Array:
        return super().log_density(counts, mean, dispersion) - np.log(counts)

    def distribution(self, mean: Array, dispersion: Number) -> Any:
        return stats.lognorm(np.sqrt(dispersion), scale=mean * np.exp(-dispersion / 2))

    def stream_arguments(self, dispersion: float) -> dict[str, Any]:
        return {"noise": float(np.sqrt(np.expm1(dispersion)))}

    def residuals(self, counts: Array, mean: Array, dispersion: float) -> tuple[Array, Array]:
        spread = np.sqrt(dispersion)
        return (np.log(mean / counts) - dispersion / 2) / spread, 1 / (mean * spread)


@dataclass(frozen=True)
class Exact(Likelihood):
    """For whole people only."""

    fixed: float | None = np.inf
    name, counts_only = "exact", True

    def misfit(self, log: Callable[[Number], Number], count: Number, mean: Number, dispersion: Number) -> Number:
        return (count - mean) * (count - mean) * _MISS

    def log_density(self, counts: Array, mean: Array, dispersion: Number) -> Array:
        return -self.misfit(np.log, counts, mean, dispersion)

    def distribution(self, mean: Array, dispersion: Number) -> Any:
        return stats.randint(np.round(mean), np.round(mean) + 1)

    def stream_arguments(self, dispersion: float) -> dict[str, Any]:
        return {}


LIKELIHOODS = {each.name: each for each in (Likelihood(), Poisson(), NegativeBinomial(), LogNormal())}
"""Those that `fit` takes by name."""


def stated_likelihood(stream: Stream) -> Likelihood | None:
    """That of the stream's own error, if it has one."""
    if stream.dispersion:
        return Poisson() if stream.dispersion == np.inf else NegativeBinomial(stream.dispersion)
    if stream.samples:
        return Binomial(float(stream.samples))
    if stream.noise:
        return LogNormal(float(np.log1p(stream.noise**2)))
    return Likelihood(stream.error**2) if stream.error else None
