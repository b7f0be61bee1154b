"""Pitchaimani and Rajasekar (2018), Global analysis of stochastic SIR model with variable diffusion rates."""

from __future__ import annotations

import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from epictrl.errors import InputError, unknown_name
from epictrl.model import TIME, checks, evaluate, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.plants.published import PublishedPlant, decimals, state
from epictrl.plants.thresholds import Threshold, Thresholds

_PAPER = "Pitchaimani and Rajasekar (2018)"
_F1, _F2 = "(mu/Pi)^3 * (S - S2)", "(mu/Pi)^2 * (I - I2)"
_GRID_INTERVALS = 40


class TreatmentSIR(PublishedPlant):
    """SIR with treatment, vaccination and state-dependent noise: equations (1.3) and (6.3).

    `F1` and `F2` are the noise intensities on transmission and on recovery: any expressions, or "0" for none. They
    may use the endemic values `S2` and `I2`, and further parameters given by keyword. The defaults are those of
    (7.1) and Figure 5. The input u >= 0 is the vaccination rate.
    """

    def __init__(
        self,
        *,
        Pi: float = 0.3,
        mu: float = 0.2,
        alpha: float = 0.2,
        beta: float = 0.5,
        r: float = 0.2,
        F1: str | float = _F1,
        F2: str | float = _F2,
        x0: Mapping[str, float] | None = None,
        **noise_params: float,
    ) -> None:
        params = {"Pi": Pi, "mu": mu, "alpha": alpha, "beta": beta, "r": r}
        super().__init__(
            flows=[
                "-> S: Pi",
                "S -> I: (beta + F1*dW1) * S*I",
                "I -> R: (alpha + r + F2*dW2) * I",
                "S ->: mu*S",
                "I ->: mu*I",
                "R ->: mu*R",
                "S -> R: u*S",
            ],
            definitions={"S2": "(mu + alpha + r)/beta", "I2": "Pi/(mu + alpha + r) - mu/beta", "F1": F1, "F2": F2},
            params=params | noise_params,
            inputs={"u": (0, None)},
            infected=["I"],
            x0={"S": 0.6, "I": 0.2, "R": 0.2} if x0 is None else x0,
        )
        used = symbols_in([self.parse("F1"), self.parse("F2")])
        for name in noise_params:
            if symbol(name) not in used:
                raise unknown_name(name, [*params, "F1", "F2", "x0"], "parameter", "TreatmentSIR")

    def eta(self, S: ArrayLike, I: ArrayLike, R: ArrayLike) -> NDArray[np.float64]:
        """The function η of (4.5), with b = 1 and a = S2/2 as in Section 7."""
        m = SimpleNamespace(**{name: float(value) for name, value in vars(_constants(self.params)).items()})
        s, i, r = (np.asarray(each, dtype=float) for each in (S, I, R))
        f1, f2 = self._intensities(s, i, r)
        return np.asarray(
            -(m.mu**2) / m.Pi * (s + i + r - m.size) ** 2
            - (m.beta * (i + m.S - m.a) + m.mu) * (s - m.S) ** 2
            - m.beta * (m.S - m.a) * (i - m.I) ** 2
            + ((m.a * m.I + i**2) * (s * f1) ** 2 + m.a * m.I * f2**2) / 2
        )

    def thresholds(self, *, p: float = 2) -> Thresholds:
        """The closed forms of Sections 3 to 5 and 7, with Theorem 5.3 for the p-th moment, p >= 2.

        Where the paper takes a supremum over D = {S, I, R >= 0, S + I + R <= Π/μ}, the largest value on a grid is
        given.
        """
        if checks.finite(p, "p") < 2:
            raise InputError(f"Theorem 5.3 needs p >= 2, and p is {p}.")
        m = _constants(self.params)
        grid = _simplex(float(m.size))
        f1, f2 = self._intensities(*grid)
        rows = [
            Threshold("R0", float(m.r0), "Section 4", "the basic reproduction number"),
            Threshold("disease_free", state(S=m.size, I=0, R=0), "Section 4", "the disease-free state E1"),
            Threshold(
                "endemic",
                state(S=m.S, I=m.I, R=m.R) if m.r0 > 1 else None,
                "(4.1)",
                "the endemic state E2",
                "S2 is Pi/(mu R0), printed as Pi/R0.",
            ),
            Threshold(
                "positivity",
                not np.any((grid[1] * f2)[grid[2] == 0]),
                "Theorem 3.1",
                "the noise on R vanishes at R = 0, so that D is invariant",
                "the theorem claims this for every F2, which is false; simulation limits the flow.",
            ),
            Threshold(
                "extinction",
                m.r0 <= 1,
                "Theorem 4.1",
                "R0 <= 1, as stated",
                "the proof needs the stronger condition of the next row.",
            ),
            Threshold("extinction_proved", m.beta * m.size <= m.mu, "(4.4)", "beta*Pi/mu <= mu"),
        ]
        # With the paper's intensities, its closed form for sigma; else the bound that (5.5) takes it for.
        sigma = float(np.hypot(float(m.size) * f1, f2).max())
        if self._has_published_noise:
            sigma = math.hypot(m.size - m.S, m.size - m.I) / float(m.size) ** 2
        endemic = self._endemic_rows(m, grid) if m.r0 > 1 else []
        return Thresholds(_PAPER, rows + endemic + _moment_rows(m, sigma, p))

    @property
    def _has_published_noise(self) -> bool:
        return (self.parse("F1"), self.parse("F2")) == (self.parse(_F1), self.parse(_F2))

    def _intensities(self, *coordinates: Any) -> list[Any]:
        values = self.param_values | dict(zip(map(symbol, "SIR"), coordinates, strict=True))
        intensities = evaluate([self.parse("F1"), self.parse("F2")], values | {TIME: 0.0, symbol("u"): 0.0})
        return [each + 0 * coordinates[0] for each in intensities]

    def _endemic_rows(self, m: SimpleNamespace, grid: NDArray[np.float64]) -> list[Threshold]:
        points = np.column_stack([grid, [float(m.S), float(m.I), float(m.R)]])
        values = self.eta(*points)
        largest = float(values.max())
        if abs(largest) < 1e-14 * np.abs(values).max():  # rounding at E2, where η is 0 if the noise is
            largest = 0.0
        rows = [
            Threshold("eta_max", largest, "(4.5)", "the largest value of eta on a grid over D"),
            Threshold(
                "endemic_condition",
                largest <= 0,
                "Theorem 4.2",
                "R0 > 1 and eta <= 0, from which the paper concludes that E2 is stable",
                "eta does not bound LV2 from above, since (4.9) uses Young's inequality in the wrong direction.",
            ),
        ]
        if self._has_published_noise:
            xi = m.beta * (m.S - m.a) - m.a * m.I / (2 * m.size**4)
            phi = xi + m.beta * m.size + m.mu - 1 / (2 * m.size**2)
            rows += [
                Threshold("phi", float(phi), "Section 7", "the weight of (S - S2)^2 in eta, wanted >= 0"),
                Threshold("xi", float(xi), "Section 7", "the weight of (I - I2)^2 in eta, wanted >= 0"),
            ]
        return rows


def _moment_rows(m: SimpleNamespace, sigma: float, p: float) -> list[Threshold]:
    infection, spread = m.beta * m.size, (p - 1) * sigma**2 / 2
    room = 2 * m.exits - infection
    return [
        Threshold("sigma", sigma, "Theorem 5.3", "the size of the noise"),
        Threshold(
            "sigma_bound",
            math.sqrt(2 * room / (p - 1)) if room >= 0 else None,
            "Theorem 5.3",
            f"the stated bound on sigma, for p = {p:g}",
        ),
        Threshold(
            "moment_condition",
            m.r0 <= 1 and spread < room,
            "Theorem 5.3",
            "R0 <= 1 and sigma is below its bound, as stated",
            "the theorem is false at R0 = 1, its own examples, where moments fall like a power of t.",
        ),
        Threshold(
            "moment_condition_proved",
            spread < m.exits - infection,
            "(5.7)",
            "the same with mu + alpha + r, as in the proof, where the statement has twice that",
        ),
    ]


def _constants(params: Mapping[str, float]) -> SimpleNamespace:
    m = decimals({name: params[name] for name in ("Pi", "mu", "alpha", "beta", "r")}, positive=("Pi", "mu", "beta"))
    if min(m.alpha, m.r) < 0:
        raise InputError("The rates alpha and r must not be negative.")
    m.size, m.exits = m.Pi / m.mu, m.mu + m.alpha + m.r
    m.r0 = m.beta * m.size / m.exits
    m.S, m.I = m.exits / m.beta, m.mu * (m.r0 - 1) / m.beta
    m.R, m.a = m.size - m.S - m.I, m.S / 2
    return m


def _simplex(size: float) -> NDArray[np.float64]:
    """A grid over D, with a row for each of S, I and R."""
    counts = np.indices((_GRID_INTERVALS + 1,) * 3).reshape(3, -1)
    return np.asarray(counts[:, counts.sum(axis=0) <= _GRID_INTERVALS] * size / _GRID_INTERVALS, dtype=float)
