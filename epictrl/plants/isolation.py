"""Zhu, Liu, Dong and Wu (2025), Dynamic analysis of SIR epidemic model based on feedback control."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from epictrl.errors import InputError
from epictrl.model import checks
from epictrl.plants.published import PublishedPlant, decimals, state
from epictrl.plants.thresholds import Threshold, Thresholds

_PAPER = "Zhu, Liu, Dong and Wu (2025)"


class IsolationSIR(PublishedPlant):
    """SIR with births, noisy transmission and isolation of cases: equation (3.1).

    `gamma` is the death rate and `mu` the recovery rate. The input u >= 0 removes cases.
    """

    def __init__(
        self,
        *,
        Lambda: float = 1.0,
        beta: float = 0.3,
        gamma: float = 0.2,
        mu: float = 0.1,
        sigma: float = 0.15,
        x0: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(
            flows=[
                "-> S: Lambda",
                "S -> I: (beta + sigma*dW) * S*I",
                "I -> R: mu*I",
                "S ->: gamma*S",
                "I ->: gamma*I",
                "R ->: gamma*R",
                "I ->: u",
            ],
            params={"Lambda": Lambda, "beta": beta, "gamma": gamma, "mu": mu, "sigma": sigma},
            inputs={"u": (0, None)},
            infected=["I"],
            x0={"S": 1.2, "I": 0.6, "R": 0.2} if x0 is None else x0,
        )

    def thresholds(self, *, gain: float = 5 / 3, epsilon: float | None = 0.8, p: float = 1) -> Thresholds:
        """The closed forms for the law u = gain * I(t_k); `epsilon=None` takes the best ε."""
        m = _Loop(self.params, gain)
        plain = deterministic_sampling_bound(self.params, gain, epsilon)
        mended = deterministic_sampling_bound(self.params, gain, epsilon, corrected=True)
        noisy = stochastic_sampling_bound(self.params, gain, epsilon, p=p)
        noisy_mended = stochastic_sampling_bound(self.params, gain, epsilon, p=p, corrected=True)
        at_gain = f"at gain {m.gain:.6g}"
        rows = [
            Threshold("R0", m.infection / m.removal, "Section 1", "the basic reproduction number"),
            Threshold(
                "R0_controlled",
                m.controlled_r0,
                "(1.3)",
                f"the reproduction number under continuous feedback, {at_gain}",
                "the paper's example gives 45/59, printed as 90/119.",
            ),
            Threshold("disease_free", state(S=m.capacity, I=0, R=0), "Lemma 2.1", "the disease-free state"),
            Threshold(
                "extinction",
                m.controlled_r0 < 1,
                "Lemma 2.1, Proposition 3.1",
                f"continuous feedback ends the disease, {at_gain}",
            ),
            Threshold(
                "tau_star",
                plain.tau,
                "Theorem 2.1, (2.9)",
                f"the sampling bound without noise, as printed, {at_gain}",
                "theta1 is printed with beta*Lambda/mu, but the proof bounds S by Lambda/gamma.",
            ),
            Threshold("tau_star_corrected", mended.tau, "(2.9)", "the same with beta*Lambda/gamma in theta1"),
            Threshold(
                "tau_sharp",
                sharp_sampling_limit(self.params, gain),
                "Not in the paper",
                "the longest period for which I stays non-negative unaided and decays, without noise",
            ),
            Threshold("K1", m.k1, "Lemma 3.1", "the growth constant of the sampling error"),
            Threshold("K2", m.k2, "Lemma 3.1", "the size constant of the sampling error"),
            Threshold(
                "log10_tau_star_noisy",
                noisy.log10_tau,
                "Theorem 3.1, (3.6)",
                f"log10 of the sampling bound with noise, as printed, for p = {p:g}",
                "it does not cover the period 0.024 of the paper's own example.",
            ),
            Threshold(
                "log10_tau_star_noisy_corrected",
                noisy_mended.log10_tau,
                "(3.6), (3.8)",
                "the same with nu, as the proof needs, where (3.6) has gamma",
            ),
            Threshold(
                "positivity",
                m.sigma == 0 or m.gain == 0,
                "Proposition 3.2",
                "noise cannot carry I through zero under a held removal",
                "the proposition claims this always, which is false; simulation limits the flow.",
            ),
        ]
        return Thresholds(_PAPER, rows)


@dataclass(frozen=True)
class SamplingBound:
    """A bound τ* on the sampling period, kept as a logarithm since it can underflow."""

    log10_tau: float
    epsilon: float

    @property
    def tau(self) -> float:
        """τ* itself; 0 where the theorem gives no period."""
        return float(10.0**self.log10_tau)


def deterministic_sampling_bound(
    params: Mapping[str, float],
    gain: float,
    epsilon: float | None = None,
    *,
    corrected: bool = False,
) -> SamplingBound:
    """The root τ* of (2.9): (k θ1/θ2) τ (exp(βΛ/γ (τ + ln(1/ε)/ν)) - 1) = 1 - ε.

    `corrected` reads βΛ/μ in θ1 as βΛ/γ. With no `epsilon`, the one that maximises τ* is taken.
    """
    m = _Loop(params, gain)
    _check_epsilon(epsilon)
    if not m.covered or not (corrected or m.mu > 0):
        return SamplingBound(-math.inf, math.nan if epsilon is None else epsilon)
    theta1 = (m.infection if corrected else m.infection * m.gamma / m.mu) + m.removal + m.gain
    theta2 = m.removal + 2 * m.infection
    nu = m.removal + m.gain - m.infection

    def log_tau(eps: float) -> float:
        def log_factor(tau: float) -> float:
            power = m.infection * (tau - math.log(eps) / nu)
            return math.log(m.gain * theta1 / theta2) + power + math.log(-math.expm1(-power))

        return _log_root(log_factor, math.log1p(-eps))

    if epsilon is None:
        from scipy.optimize import minimize_scalar

        # Search in ln(1 - ε): the best ε crowds towards 1 as ν falls.
        best = minimize_scalar(lambda gap: -log_tau(-math.expm1(gap)), bounds=(-35, -1e-6), method="bounded")
        epsilon = -math.expm1(best.x)
    return SamplingBound(log_tau(epsilon) / math.log(10), epsilon)


def stochastic_sampling_bound(
    params: Mapping[str, float],
    gain: float,
    epsilon: float | None = None,
    *,
    p: float = 1,
    corrected: bool = False,
) -> SamplingBound:
    """The root τ* of (3.6): (2 K2 τ)^p exp((K1 + 1)(p τ + ln(2^p/ε)/γ)) = 1 - ε, for 0 < p < 2.

    `corrected` puts ν = (μ + γ)(1 - R0_controlled)/2 in place of that γ, as (3.8) needs.
    With no `epsilon`, the one that maximises τ* is taken.
    """
    m = _Loop(params, gain)
    _check_epsilon(epsilon)
    if not 0 < checks.finite(p, "p") < 2:
        raise InputError(f"Lemma 3.1 holds for 0 < p < 2, and p is {p}.")
    if not m.covered or m.k1 <= -1:
        return SamplingBound(-math.inf, math.nan if epsilon is None else epsilon)
    rate = m.removal * (1 - m.controlled_r0) / 2 if corrected else m.gamma
    weight = (m.k1 + 1) / rate
    # τ* rises with ln(1 - ε) + weight * ln ε, whose maximum is explicit.
    gap = 1 / (1 + weight) if epsilon is None else 1 - epsilon
    constant = p * math.log(2 * m.k2) + weight * (p * math.log(2) - math.log1p(-gap))
    log_tau = _log_root(lambda tau: (m.k1 + 1) * tau, (math.log(gap) - constant) / p)
    return SamplingBound(log_tau / math.log(10), 1 - gap if epsilon is None else epsilon)


def sharp_sampling_limit(params: Mapping[str, float], gain: float) -> float:
    """ln(1 + (μ + γ)/k)/(μ + γ): when the held removal empties I with no susceptibles left.

    It is 0 where the gain is too small to end the disease.
    """
    m = _Loop(params, gain)
    if m.controlled_r0 >= 1:
        return 0.0
    return math.log1p(m.removal / m.gain) / m.removal if m.gain else math.inf


class _Loop:
    """The constants that the paper's bounds share."""

    def __init__(self, params: Mapping[str, float], gain: float) -> None:
        p = decimals({**params, "gain": gain}, positive=("gamma",))
        if min(p.gain, p.mu) < 0:
            raise InputError("The paper's closed forms need gain >= 0 and mu >= 0.")
        self.gain, self.mu, self.gamma = float(p.gain), float(p.mu), float(p.gamma)
        self.sigma = float(p.sigma)
        capacity = p.Lambda / p.gamma
        infection, removal = p.beta * capacity, p.mu + p.gamma
        self.capacity, self.infection = float(capacity), float(infection)
        self.removal = float(removal)
        self.controlled_r0 = float(infection / (removal + p.gain))
        self.covered = self.gain > 0 and 0 < self.controlled_r0 < 1
        self.k1 = float(2 * capacity * (2 * p.beta + 2 * p.sigma**2 * capacity + p.gain - p.gamma))
        self.k2 = float(p.gain * capacity * (p.sigma**2 * capacity**3 + infection + removal + p.gain))


def _check_epsilon(epsilon: float | None) -> None:
    if epsilon is not None and not 0 < checks.finite(epsilon, "epsilon") < 1:
        raise InputError(f"epsilon must lie strictly between 0 and 1, and is {epsilon}.")


def _log_root(rising: Callable[[float], float], level: float) -> float:
    """ln τ for the root of ln τ + rising(τ) = level."""
    from scipy.optimize import brentq

    def excess(log_tau: float) -> float:
        return log_tau + rising(math.exp(log_tau)) - level

    high = min(level - rising(0.0), 300.0)
    if excess(high) <= 0:  # τ is so small that `rising` cannot tell it from 0
        return high
    width = 1.0
    while excess(high - width) > 0:
        width *= 2
    return float(brentq(excess, high - width, high, xtol=1e-14, maxiter=2000))
