"""Shi and Huang (2022), Calculation method and application of basic regeneration number for a
class of stochastic systems.

A share `p` of the `b` newcomers is vaccinated. Each plant has an isolation input u >= 0 from I to
R, which the paper lacks. The paper gives no start: the default is the disease-free state with one
case in each infected compartment.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from types import SimpleNamespace

from epictrl.errors import InputError
from epictrl.plants.published import PublishedPlant, decimals, state
from epictrl.plants.thresholds import Threshold, Thresholds

_PAPER = "Shi and Huang (2022)"
_HEURISTIC = "is a free input, so this is a heuristic; growth_rates gives the thresholds to trust."


class _VaccinationPlant(PublishedPlant):
    """The births, deaths, recovery and waning that the three models share."""

    def __init__(
        self,
        infection: Sequence[str],
        infected: Sequence[str],
        params: Mapping[str, float],
        x0: Mapping[str, float] | None,
    ) -> None:
        if x0 is None and decimals(params).mu > 0:
            x0 = _constants(params).disease_free | dict.fromkeys(infected, 1.0)
        super().__init__(
            flows=[
                "-> S: (1 - p)*b",
                "-> R: p*b",
                *infection,
                "I -> R: alpha*I",
                "R -> S: gamma*R",
                "S ->: mu*S",
                "I ->: (mu + c)*I",
                "R ->: mu*R",
                "I -> R: u",
            ],
            states=["S", *infected, "R"],
            params=params,
            inputs={"u": (0, None)},
            infected=infected,
            x0=x0,
        )

    def _table(self, m: SimpleNamespace, section: str, *rows: Threshold) -> Thresholds:
        """The rows that every model has, then its own."""
        free = dict.fromkeys(self.states, 0.0) | m.disease_free
        return Thresholds(
            _PAPER,
            [
                Threshold("R0", float(m.r0), section, "the basic reproduction number"),
                Threshold("disease_free", free, section, "the disease-free state"),
                *rows,
            ],
        )


class VaccinationSIR(_VaccinationPlant):
    """SIR with vaccination at birth, waning and noisy transmission: equation (2)."""

    def __init__(
        self,
        *,
        b: float = 2.0,
        p: float = 0.5,
        mu: float = 0.04,
        beta: float = 0.025,
        c: float = 0.01,
        gamma: float = 0.001,
        alpha: float = 0.9,
        sigma: float = 0.02,
        x0: Mapping[str, float] | None = None,
    ) -> None:
        params = {"b": b, "p": p, "mu": mu, "beta": beta, "c": c, "gamma": gamma, "alpha": alpha}
        super().__init__(["S -> I: (beta + sigma*dW) * S*I"], ["I"], params | {"sigma": sigma}, x0)

    def thresholds(self) -> Thresholds:
        """R0 and both forms of R_S."""
        m = _constants(self.params)
        m.r0 = m.beta * m.S / m.removal
        correction = (m.sigma * m.S) ** 2 / 2
        noisy = m.r0 - correction / m.removal
        return self._table(
            m,
            "Section 2.1",
            Threshold("R_S", float(noisy), "Section 2.1", "the noise-corrected number, as stated"),
            Threshold(
                "R_S_matrix",
                float(m.beta * m.S / (m.removal + correction)),
                "Section 2.1, F1 and V1",
                "the spectral radius of the printed F1 V1^-1",
                "it differs from the stated R_S, but the two cross 1 together.",
            ),
            Threshold("extinction", noisy < 1, "Section 4", "R_S < 1, so a few cases die out"),
        )


class VaccinationSEIR(_VaccinationPlant):
    """`VaccinationSIR` with a latent stage of mean length 1/q: equation (7)."""

    def __init__(
        self,
        *,
        b: float = 2.0,
        p: float = 0.5,
        mu: float = 0.04,
        beta: float = 0.025,
        c: float = 0.01,
        gamma: float = 0.001,
        alpha: float = 0.9,
        q: float = 0.21,
        sigma: float = 0.02,
        x0: Mapping[str, float] | None = None,
    ) -> None:
        params = {"b": b, "p": p, "mu": mu, "beta": beta, "c": c, "gamma": gamma, "alpha": alpha}
        infection = ["S -> E: (beta + sigma*dW) * S*I", "E -> I: q*E", "E ->: mu*E"]
        super().__init__(infection, ["E", "I"], params | {"q": q, "sigma": sigma}, x0)

    def thresholds(self, *, c1: float = 0.01) -> Thresholds:
        """R0 and R_S, for the assumed ratio c1 = I/E of (11)."""
        m = _constants({**self.params, "c1": c1})
        stages = [(m.beta, m.sigma, m.q / m.removal, m.c1)]
        note = (
            "computed from F2 and V2, whose entry (1, 2) is c1 S^2 sigma^2; the printed L2 and M2 "
            f"have misprints. c1 {_HEURISTIC}"
        )
        return self._table(m, "Section 2.2", *_latent_rows(m, stages, "Section 2.2", note))


class VaccinationSEIAR(_VaccinationPlant):
    """`VaccinationSEIR` in which a share 1 - d of the cases has no symptoms: equation (13)."""

    def __init__(
        self,
        *,
        b: float = 3.0,
        p: float = 0.7,
        mu: float = 0.04,
        beta: float = 0.025,
        beta_A: float = 0.015,
        c: float = 0.01,
        gamma: float = 0.001,
        alpha: float = 0.9,
        alpha_A: float = 0.95,
        q: float = 0.21,
        d: float = 0.7,
        sigma1: float = 0.02,
        sigma2: float = 0.02,
        x0: Mapping[str, float] | None = None,
    ) -> None:
        params = {"b": b, "p": p, "mu": mu, "beta": beta, "beta_A": beta_A, "c": c, "gamma": gamma}
        params |= {"alpha": alpha, "alpha_A": alpha_A, "q": q, "d": d}
        infection = [
            "S -> E: (beta + sigma1*dW1) * S*I",
            "S -> E: (beta_A + sigma2*dW2) * S*A",
            "E -> I: d*q*E",
            "E -> A: (1 - d)*q*E",
            "A -> R: alpha_A*A",
            "E ->: mu*E",
            "A ->: mu*A",
        ]
        super().__init__(infection, ["E", "I", "A"], params | {"sigma1": sigma1, "sigma2": sigma2}, x0)

    def thresholds(self, *, c1: float = 0.01, c2: float = 0.01) -> Thresholds:
        """R0 and R_S, for the assumed ratios c1 = I/E of (11) and c2 = A/E of (17)."""
        m = _constants({**self.params, "c1": c1, "c2": c2})
        stages = [
            (m.beta, m.sigma1, m.d * m.q / m.removal, m.c1),
            (m.beta_A, m.sigma2, (1 - m.d) * m.q / (m.mu + m.alpha_A), m.c2),
        ]
        note = f"the denominator is L3 + M3 + N3, printed with - N3. Each of c1, c2 {_HEURISTIC}"
        return self._table(m, "Section 2.3", *_latent_rows(m, stages, "Section 2.3", note))


def _latent_rows(
    m: SimpleNamespace, stages: Sequence[tuple[Fraction, ...]], section: str, note: str
) -> list[Threshold]:
    """Set `m.r0`, and give R_S = S Σ β w / (μ + q + S² Σ σ² c (w - c/2)).

    Each infectious stage is (β, σ, w, c): w is its size per latent case in a steady state, and c
    the ratio that the paper assumes for the same thing.
    """
    infections = m.S * sum(beta * size for beta, _, size, _ in stages)
    m.r0 = infections / (m.mu + m.q)
    correction = m.S**2 * sum(sigma**2 * c * (size - c / 2) for _, sigma, size, c in stages)
    exits = m.mu + m.q + correction
    noisy = float(infections / exits) if exits > 0 else None
    return [
        Threshold("R_S", noisy, section, "the noise-corrected number", note),
        Threshold(
            "positivity",
            not any(sigma for _, sigma, _, _ in stages),
            section,
            "the noise on E vanishes at E = 0",
            "with noise the equations leave the positive orthant; simulation limits the flow.",
        ),
    ]


def _constants(params: Mapping[str, float]) -> SimpleNamespace:
    m = decimals(params, positive=("mu",))
    for name, value in vars(m).items():
        if value < 0 and not name.startswith("sigma"):
            raise InputError(f"{name} must not be negative, and is {params[name]}.")
    if m.p > 1:
        raise InputError(f"p is the share that is vaccinated, at most 1, and is {params['p']}.")
    m.S = m.b * ((1 - m.p) * m.mu + m.gamma) / (m.mu * (m.mu + m.gamma))
    m.disease_free = state(S=m.S, R=m.p * m.b / (m.mu + m.gamma))
    m.removal = m.mu + m.c + m.alpha
    return m
