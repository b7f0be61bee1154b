"""The averaged amplitude equation near a Hopf point: Section 4.2 of Zhang and Wu (2023)."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from epictrl.analysis.dual import Array
from epictrl.errors import InputError
from epictrl.model import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Boundary = Literal["entrance", "exit", "attracting natural", "repelling natural", "strictly natural"]


@dataclass(frozen=True)
class AmplitudeEquation:
    """dr = (μ1 r³/8 + μ2 r/8 + κ μ3/r) dt + sqrt(μ3 + μ4 r²/8) dW, for r > 0.

    Itô's rule in the plane gives κ = 1/2. `printed=True` takes κ = 1, as equation (4.10) and Table 1 do.
    """

    mu1: float
    mu2: float
    mu3: float
    mu4: float
    printed: bool = False

    def __post_init__(self) -> None:
        for name in ("mu1", "mu2", "mu3", "mu4"):
            check = checks.finite if name in ("mu1", "mu2") else checks.non_negative
            object.__setattr__(self, name, check(getattr(self, name), name))

    @property
    def _kappa(self) -> float:
        return 1.0 if self.printed else 0.5

    def drift(self, r: ArrayLike) -> Array:
        r = np.asarray(r, dtype=float)
        return (self.mu1 * r**3 + self.mu2 * r) / 8 + (self._kappa * self.mu3 / r if self.mu3 else 0.0)

    def variance(self, r: ArrayLike) -> Array:
        """The square of the noise's intensity."""
        return self.mu3 + self.mu4 * np.asarray(r, dtype=float) ** 2 / 8

    @property
    def boundaries(self) -> dict[str, Boundary]:
        """Feller's class of r = 0 and of r = ∞.

        Paths can start at an entrance but never reach it, and reach an exit in finite time. They do neither at a
        natural boundary, which they tend to (attracting), leave (repelling), or wander near without a stationary law.
        """
        pull = 2 * self.mu2 - self.mu4  # 16 times the growth rate of ln r, where the terms in r prevail
        zero: Boundary = "entrance" if self.mu3 else _natural(-pull or (0 if self.mu4 else -self.mu1))
        infinity: Boundary
        if self.mu1:
            infinity = "exit" if self.mu1 > 0 else "entrance"
        else:
            infinity = _natural(pull if self.mu2 or self.mu4 else (2 * self._kappa - 1) * self.mu3)
        return {"zero": zero, "infinity": infinity}

    @property
    def has_density(self) -> bool:
        """Whether there is a stationary density: there is noise, and both boundaries turn paths back."""
        return bool(self.mu3 or self.mu4) and set(self.boundaries.values()) <= {"entrance", "repelling natural"}

    @property
    def most_likely(self) -> float | None:
        """The amplitude at which the density peaks; without noise, the one that paths settle at.

        It is the root of μ1 r⁴ + (μ2 - μ4) r² + 8 κ μ3 at which that turns negative. Where large amplitudes escape,
        it is the peak while paths remain. It is None if all amplitudes grow.
        """
        linear, constant = self.mu2 - self.mu4, 8 * self._kappa * self.mu3
        discriminant = linear**2 - 4 * self.mu1 * constant
        if discriminant < 0 or (linear >= 0 and self.mu1 >= 0):
            return None
        root = math.sqrt(discriminant)
        return math.sqrt(2 * constant / (root - linear) if linear < 0 else (linear + root) / (-2 * self.mu1))

    def density(self, r: ArrayLike, *, normalised: bool = True) -> Array:
        """The stationary density of the amplitude, or with `normalised=False` the form P/c1 of (4.12):

        exp(μ1 r²/μ4) r^(2κ) (8 μ3 + μ4 r²)^(μ2/μ4 - 8 μ1 μ3/μ4² - 1 - κ).
        """
        r = np.asarray(r, dtype=float)
        with np.errstate(all="ignore"):
            if normalised:
                logarithm = self._log_shape(r) - self._log_mass
            elif self.mu4:
                power = self.mu2 / self.mu4 - 8 * self.mu1 * self.mu3 / self.mu4**2 - 1 - self._kappa
                logarithm = self.mu1 * r**2 / self.mu4 + 2 * self._kappa * np.log(r)
                logarithm += power * np.log(8 * self.variance(r))
            else:
                raise InputError("The form (4.12) divides by mu4, which is 0. Use the normalised density.")
            return np.where(r > 0, np.exp(logarithm), 0.0)

    def plot(self, ax: Axes | None = None, *, label: str | None = None) -> Axes:
        """Draw the stationary density, and mark its peak."""
        from epictrl.plotting.analysis_plots import plot_amplitude

        r = self.typical * np.linspace(1e-3, 6, 3000)
        density = self.density(r)
        # Out to where it has all but vanished.
        shown = slice(0, np.flatnonzero(density > 2e-3 * self.density(self.typical))[-1] + 1)
        peak = (self.most_likely, float(self.density(self.most_likely))) if self.most_likely else None
        return plot_amplitude(r[shown], density[shown], peak, ax, label=label)

    @property
    def typical(self) -> float:
        """The peak of the density of ln r, which exists whenever the density does."""
        if not self.has_density:
            ends = self.boundaries
            cause = f"r = 0 is {ends['zero']} and r = infinity is {ends['infinity']}"
            raise InputError(
                f"The amplitude has no stationary density: {cause if self.mu3 or self.mu4 else 'no noise'}."
            )
        shifted = AmplitudeEquation(
            self.mu1, self.mu2 + self.mu4 / 2, self.mu3 * (1 + 0.5 / self._kappa), self.mu4, self.printed
        )
        return shifted.most_likely or 0.0

    def _log_shape(self, r: Array) -> Array:
        """ln of the density, up to a constant, in a form that stays accurate as μ4 tends to 0."""
        square = r**2
        if not self.mu3:
            return (2 * self.mu2 / self.mu4 - 2) * np.log(r) + self.mu1 * square / self.mu4
        w = self.mu4 * square / (8 * self.mu3)
        remainder = np.where(w < 1e-4, 1 / 2 - w / 3 + w**2 / 4, (w - np.log1p(w)) / w**2)
        ratio = np.where(w < 1e-4, 1 - w * remainder, np.log1p(w) / w)
        potential = square * (self.mu2 * ratio + self.mu1 * square * remainder) / (8 * self.mu3)
        return 2 * self._kappa * np.log(r) - (1 + self._kappa) * np.log1p(w) + potential

    @functools.cached_property
    def _log_mass(self) -> float:
        from scipy.special import betaln, gammaln, logsumexp

        centre = math.log(self.typical)
        # An end that goes like a power may be too heavy for quadrature, but then the integral is a known one.
        if not self.mu3:
            shape = self.mu2 / self.mu4 - 1 / 2
            return float(gammaln(shape) - shape * math.log(-self.mu1 / self.mu4) - math.log(2))
        if not self.mu1 and self.mu4 > -1e-3 * self.mu2:
            shape, tail = self._kappa + 1 / 2, 1 / 2 - self.mu2 / self.mu4
            return float(betaln(shape, tail) + shape * math.log(8 * self.mu3 / self.mu4) - math.log(2))
        # Nodes at ln r = centre + width*sinh(s) resolve a sharp peak as well as wide tails.
        nodes = np.linspace(-19, 19, 4001)
        logs = centre + 1e-6 * np.sinh(nodes)
        terms = self._log_shape(np.exp(logs)) + logs + np.log(1e-6 * np.cosh(nodes) * (nodes[1] - nodes[0]))
        return float(logsumexp(terms[np.isfinite(terms)]))


def _natural(attraction: float) -> Boundary:
    return "attracting natural" if attraction > 0 else "repelling natural" if attraction < 0 else "strictly natural"
