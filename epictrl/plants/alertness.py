"""Zhang and Wu (2023), Forecast analysis and sliding mode control on a stochastic epidemic model
with alertness and vaccination."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace

from epictrl.errors import InputError
from epictrl.plants.published import PublishedPlant, decimals, state
from epictrl.plants.thresholds import Threshold, Thresholds

_PAPER = "Zhang and Wu (2023)"
_START_OFFSET = {"S": 3, "E": 2, "I": 5, "R": 4}


class AlertSEIR(PublishedPlant):
    """SEIR with alertness, vaccination and noisy death rates: equations (2.2) and (5.1).

    The input u is signed and enters I. One noise drives all four states, as in the paper's
    equations; `independent_noises=True` gives each its own, as in its text. The default start is
    the endemic state (the disease-free one where there is none) plus (3, 2, 5, 4).
    """

    def __init__(
        self,
        *,
        A: float = 400.0,
        beta: float = 0.0139,
        epsilon: float = 0.001,
        q: float = 0.5,
        mu: float = 0.1,
        gamma: float = 0.02,
        m1: float = 0.5,
        m2: float = 0.5,
        k1: float = 0.54,
        k2: float = 0.5,
        sigma1: float = 0.2,
        sigma2: float = 0.3,
        sigma3: float = 0.4,
        sigma4: float = 0.2,
        independent_noises: bool = False,
        x0: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(independent_noises, bool):
            raise InputError(f"independent_noises is true or false, not {independent_noises!r}.")
        params = {"A": A, "beta": beta, "epsilon": epsilon, "q": q, "mu": mu, "gamma": gamma}
        params |= {"m1": m1, "m2": m2, "k1": k1, "k2": k2}
        params |= {"sigma1": sigma1, "sigma2": sigma2, "sigma3": sigma3, "sigma4": sigma4}
        noises = [f"dW{i}" if independent_noises else "dW" for i in (1, 2, 3, 4)]
        super().__init__(
            flows=[
                "-> S: A",
                "S -> E: beta*S*(epsilon*E + (1 - q)*I)",
                "E -> I: k1*E",
                "I -> R: k2*I",
                "S -> R: m1*S",
                "E -> R: m2*E",
                f"S ->: (mu - sigma1*{noises[0]})*S",
                f"E ->: (mu - sigma2*{noises[1]})*E",
                f"I ->: (mu + gamma - sigma3*{noises[2]})*I",
                f"R ->: (mu - sigma4*{noises[3]})*R",
                "-> I: u",
            ],
            params=params,
            inputs=["u"],
            infected=["E", "I"],
            x0=_default_start(params) if x0 is None else x0,
        )

    def thresholds(self) -> Thresholds:
        """The closed forms of Sections 2 to 4."""
        m = _constants(self.params)
        common = m.k1 * m.A * m.beta * (1 - m.q)
        common /= (m.a + m.sigma1**2 / 2) * (m.c + m.sigma2**2 / 2)
        noisy_r0 = common / (m.b + m.sigma3**2 / 2)
        rows = [
            Threshold("R0", float(m.r0), "Section 2", "the basic reproduction number"),
            Threshold("disease_free", m.disease_free, "Section 2", "the disease-free state P1"),
            Threshold("endemic", m.endemic, "Section 2", "the endemic state P*"),
            Threshold("positivity", True, "Theorem 3.1", "solutions stay positive when there is no input"),
            Threshold(
                "R0_s",
                float(noisy_r0),
                "Theorem 3.2",
                "the noise-corrected threshold, with b paired with sigma3 as in the proof",
            ),
            Threshold(
                "R0_s_printed",
                float(common / (m.b + m.sigma2**2 / 2)),
                "Theorem 3.2",
                "the same as stated",
                "the statement pairs b with sigma2, which the proof does not support.",
            ),
            Threshold(
                "ergodic",
                noisy_r0 > 1,
                "Theorem 3.2",
                "R0_s > 1, so there is an ergodic stationary distribution",
                "the proof needs a non-degenerate diffusion, so it covers independent noises only.",
            ),
        ]
        return Thresholds(_PAPER, rows + (_endemic_rows(m) if m.endemic else []))


def _endemic_rows(m: SimpleNamespace) -> list[Threshold]:
    a, b, c = m.a, m.b, m.c
    contact = m.beta * m.A / (a * m.r0)  # βS*
    force = a * (m.r0 - 1)  # β(εE* + (1 - q)I*)
    onward = m.k1 * (1 - m.q)
    a1 = a + b + c + force - m.epsilon * contact
    a2 = a * b + a * c + b * c + (b + c) * force - contact * (m.epsilon * (a + b) + onward)
    a3 = a * b * c + b * c * force - contact * a * (m.epsilon * b + onward)
    polynomial = "a coefficient of the characteristic polynomial at P*"
    return [
        Threshold("a1", float(a1), "(4.2)", polynomial, "the print has the wrong sign on beta*epsilon*S*."),
        Threshold("a2", float(a2), "(4.2)", polynomial),
        Threshold("a3", float(a3), "(4.2)", polynomial),
        Threshold(
            "hopf_gap",
            float(a1 * a2 - a3),
            "Section 4.1",
            "a1*a2 - a3, which is 0 at a Hopf point",
            "Section 4 assumes that it is near 0; at the paper's values it is 13.47.",
        ),
        Threshold(
            "noise_vanishes_at_endemic",
            not any((m.sigma1, m.sigma2, m.sigma3, m.sigma4)),
            "Theorem 5.3",
            "what convergence to P* in mean square needs",
            "with noise the theorem's conclusion is false; only an ultimate bound can hold.",
        ),
    ]


def _constants(params: Mapping[str, float]) -> SimpleNamespace:
    m = decimals(params, positive=("mu",))
    m.a, m.b, m.c = m.mu + m.m1, m.mu + m.gamma + m.k2, m.mu + m.k1 + m.m2
    if min(m.a, m.b, m.c) <= 0:
        raise InputError("The rates m1, m2, k1, k2 and gamma must not be negative.")
    m.r0 = m.beta * m.A * (m.epsilon * m.b + m.k1 * (1 - m.q)) / (m.a * m.b * m.c)
    m.disease_free = state(S=m.A / m.a, E=0, I=0, R=m.m1 * m.A / (m.a * m.mu))
    m.endemic = None
    if m.r0 > 1:
        susceptible, exposed = m.A / (m.a * m.r0), m.A * (1 - 1 / m.r0) / m.c
        infectious = m.k1 * exposed / m.b
        recovered = (m.m1 * susceptible + m.m2 * exposed + m.k2 * infectious) / m.mu
        m.endemic = state(S=susceptible, E=exposed, I=infectious, R=recovered)
    return m


def _default_start(params: Mapping[str, float]) -> dict[str, float] | None:
    if decimals(params).mu <= 0:  # without deaths there is no state to start beside
        return None
    m = _constants(params)
    centre = m.endemic or m.disease_free
    return {name: centre[name] + offset for name, offset in _START_OFFSET.items()}
