"""Cai, Wang, Wang, Tang and Zhou (2023), Analysis and event-triggered control for a stochastic
epidemic model with logistic growth."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from types import SimpleNamespace

from epictrl.plants.published import PublishedPlant, decimals, state
from epictrl.plants.thresholds import Threshold, Thresholds

_PAPER = "Cai, Wang, Wang, Tang and Zhou (2023)"


class LogisticSI(PublishedPlant):
    """SI with logistic growth and noisy transmission: equation (3.28).

    The input u >= 0 removes cases; it is the paper's -U.
    """

    def __init__(
        self,
        *,
        alpha1: float = 0.6,
        alpha2: float = 0.25,
        beta: float = 1.0,
        delta1: float = 1.0,
        delta2: float = 1.0,
        rho: float = 0.8,
        x0: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(
            flows=[
                "-> S: alpha1*S",
                "S ->: delta1*S^2",
                "S -> I: (beta + rho*dW) * S*I",
                "I ->: alpha2*I + delta2*I^2",
                "I ->: u",
            ],
            params={
                "alpha1": alpha1,
                "alpha2": alpha2,
                "beta": beta,
                "delta1": delta1,
                "delta2": delta2,
                "rho": rho,
            },
            inputs={"u": (0, None)},
            infected=["I"],
            x0={"S": 0.4, "I": 0.3} if x0 is None else x0,
        )

    def thresholds(self) -> Thresholds:
        """The closed forms of Theorems 1 to 5."""
        m = _constants(self.params)
        h1, h2 = m.delta1 - m.half * m.I, m.delta2 - m.half * m.S
        centre = bound = None
        if m.I > 0 and min(h1, h2) > 0:
            centre = state(S=m.delta1 * m.S / h1, I=m.delta2 * m.I / h2)
            h = m.half * m.S * m.I * (m.delta1 * m.S / h1 + m.delta2 * m.I / h2)
            bound = float(h / min(h1, h2))
        rows = [
            Threshold("R0", float(m.beta * m.S0 / m.alpha2), "Section 2", "the threshold without noise"),
            Threshold("disease_free", state(S=m.S0, I=0), "Section 2", "the disease-free state"),
            Threshold(
                "endemic",
                state(S=m.S, I=m.I) if m.I > 0 else None,
                "Section 2",
                "the endemic state (S*, I*) without noise",
            ),
            Threshold(
                "positivity",
                m.half < min(m.delta1, m.delta2),
                "Theorem 1",
                "rho^2/2 is below delta1 and delta2, so solutions stay positive",
            ),
            Threshold(
                "R_star",
                float(m.alpha2 / m.S0 + m.half * m.S0),
                "Lemma 2",
                "the value of beta below which the disease dies out",
            ),
            Threshold(
                "exponent",
                float(m.exponent),
                "(3.16), (3.45)",
                "the almost-sure growth rate of I, which (1 - lambda2)*gain must exceed",
                "the paper's example gives 0.2348, printed as 0.3428; (3.45) must be strict.",
            ),
            Threshold(
                "extinction",
                m.exponent < 0,
                "Theorem 2",
                "beta < R_star",
                "the proof argues from the linearisation, so it is local.",
            ),
            Threshold(
                "endemic_condition",
                m.endemic,
                "Theorem 3",
                "beta > R_star and delta2 > rho^2 S*/2",
            ),
            Threshold("Q", centre, "Remark 3", "the point about which paths fluctuate"),
            Threshold(
                "fluctuation_bound",
                bound,
                "Theorem 3, (3.22)",
                "h/h3, the bound on the time average of the squared distance from Q",
            ),
            Threshold("gain", float(m.excess), "Theorem 4, (3.32)", "the quadratic law's gain"),
            Threshold(
                "lambda1_max",
                float(m.damping / m.excess) if m.excess > 0 else None,
                "Theorem 4, (3.33)",
                "the largest threshold of the quadratic law",
                "the paper's example gives 2.308571, printed as 2.822. The proof gives "
                "almost-sure convergence, not convergence in mean square.",
            ),
        ]
        return Thresholds(_PAPER, rows)


def theorem4(params: Mapping[str, float], gain: float, threshold: float) -> dict[str, float | bool]:
    """Theorem 4 for the quadratic law: γ = βS0 - α2 and λ1 <= (2δ2 - S0ρ²)/(2βS0 - 2α2)."""
    m = _constants({**params, "gain": gain, "threshold": threshold})
    # A gain computed in floating point is the required one if it agrees to rounding.
    matches = abs(m.gain - m.excess) <= abs(m.excess) * Fraction(1, 10**12)
    within = m.threshold > 0 and m.threshold * m.excess <= m.damping
    result: dict[str, float | bool] = {"required_gain": float(m.excess)}
    if m.excess > 0:
        result["largest_threshold"] = float(m.damping / m.excess)
    return result | {"assumptions_hold": m.endemic, "holds": m.endemic and matches and within}


def theorem5(params: Mapping[str, float], gain: float, threshold: float) -> dict[str, float | bool]:
    """Theorem 5 for the relative law: (1 - λ2) γ > βS0 - α2 - ρ²S0²/2, taken strictly.

    The theorem is local. `holds_globally` is the condition under which Theorem 4's function
    extends it to every start: (1 - λ2) γ >= βS0 - α2 and δ2 > S0ρ²/2.
    """
    m = _constants({**params, "gain": gain, "threshold": threshold})
    removal = (1 - m.threshold) * m.gain
    admissible = 0 < m.threshold < 1 and m.gain > 0
    return {
        "left_side": float(removal),
        "right_side": float(m.exponent),
        "assumptions_hold": m.endemic,
        "holds": m.endemic and admissible and removal > m.exponent,
        "holds_globally": admissible and removal >= m.excess and m.damping > 0,
    }


def _constants(params: Mapping[str, float]) -> SimpleNamespace:
    m = decimals(params, positive=("alpha1", "alpha2", "delta1", "delta2"))
    m.half = m.rho**2 / 2
    m.S0 = m.alpha1 / m.delta1
    m.S = (m.alpha1 * m.delta2 + m.beta * m.alpha2) / (m.beta**2 + m.delta1 * m.delta2)
    m.I = (m.beta * m.alpha1 - m.delta1 * m.alpha2) / (m.beta**2 + m.delta1 * m.delta2)
    m.excess = m.beta * m.S0 - m.alpha2
    m.exponent = m.excess - m.half * m.S0**2
    m.damping = m.delta2 - m.half * m.S0
    m.endemic = m.exponent > 0 and m.delta2 > m.half * m.S
    return m
