"""The infected states linearised at the disease-free state: dz = (F - V) z dt + Σ G_k z dW_k."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy as sp

from epictrl.analysis.dual import INFINITE_SLOPE, Array, differentiate
from epictrl.analysis.equilibria.carriers import carriers_of, new_infections_of
from epictrl.analysis.equilibria.disease_free import find_disease_free, missing_start
from epictrl.analysis.linearization import read_state
from epictrl.analysis.system import Inputs, System
from epictrl.errors import InputError, warn
from epictrl.model import Plant
from epictrl.model.plant import Start

NewInfections = Sequence[str] | Mapping[str, str]


class Invasion:
    """A few cases in a population at `x`. F holds the new infections, and V every other transfer."""

    def __init__(self, system: System, x: Array) -> None:
        self.system, self.carriers = system, carriers_of(system)
        self.x = x * (system.live & ~self.carriers)
        self.names = system.named(self.carriers)
        self.drift = self.rows(system.drift)
        self.A = self.slopes(self.drift)

    def rows(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        return [each for each, chosen in zip(expressions, self.carriers, strict=True) if chosen]

    def slopes(self, expressions: Sequence[sp.Expr], points: Array | None = None) -> Array:
        """The derivatives by the infected states, at `x` or at other disease-free points."""
        system, x = self.system, self.x if points is None else points
        fixed = system.fixed | {name: x[..., k] for k, name in enumerate(system.symbols)}
        result = differentiate(expressions, fixed, self.rows(system.symbols), x[..., self.carriers])[1]
        if not (np.abs(result) < INFINITE_SLOPE).all():
            raise InputError(
                "The infected states' rates have no finite derivative at the disease-free state, as with I^0.7 or "
                "0/0, so the plant has no R0 or growth rate. Its equilibria and simulation are still available."
            )
        return result

    @functools.cached_property
    def incidence(self) -> list[sp.Expr]:
        """Each state's new infections."""
        new = new_infections_of(self.system)
        return self.system.closed([sp.Add(*(flow.rate for flow in new if flow.target == name)) for name in self.names])

    @functools.cached_property
    def growing_mode(self) -> Array:
        """The proportions that the infected states tend to without noise, as a positive unit vector."""
        # The faint coupling makes the mode unique and positive where strains do not meet.
        spectrum, modes = np.linalg.eig(self.A + 1e-13 * np.abs(self.A).max())
        return np.maximum(np.abs(modes[:, np.argmax(spectrum.real)]), 1e-100)

    @functools.cached_property
    def noise(self) -> list[list[sp.Expr]]:
        return [self.rows(column) for column in self.system.noise()]

    @functools.cached_property
    def G(self) -> Array:
        """The matrices G_k, stacked."""
        entries = [entry for column in self.noise for entry in column]
        if self.system.values(self.x, entries).any():
            raise InputError(
                "The noise on the infected states does not vanish when they are empty, so no cases is not a solution "
                "and has no growth rate. Make that noise proportional to an infected state."
            )
        return self.slopes(entries).reshape(-1, *self.A.shape)


def invade(
    plant: Plant,
    x0: Start | None,
    *,
    at: Start | None = None,
    inputs: Inputs | None = None,
    time: float | None = None,
    new_infections: NewInfections | None = None,
    fingerprint: Callable[[Invasion], Array] = lambda invasion: invasion.A,
) -> Invasion:
    """The invasion at the disease-free state, or `at` another.

    With no start, two arbitrary populations are tried, and must agree on the `fingerprint`.
    """
    if new_infections is not None:
        plant = Plant(**{**System(plant, inputs, time).plant.to_dict(), "new_infections": new_infections})
    system = System(plant, inputs, time)
    if at is not None:
        return Invasion(system, read_state(system, at))
    start = system.start(x0)
    invasion = Invasion(system, find_disease_free(system, start))
    healthy = system.live & ~invasion.carriers
    if healthy.any() and not invasion.x.any() and not invasion.slopes(invasion.incidence).any():
        warn(
            "Nobody is left to infect in the disease-free state, since all die or become immune in the long run. "
            "For the threshold at the start of an outbreak, give that state with at=."
        )
    if start is None:
        first, second = fingerprint(invasion), fingerprint(Invasion(system, find_disease_free(system, None, 1)))
        if not np.allclose(first, second, rtol=1e-9, atol=1e-12 * np.abs(first).max()):
            raise missing_start(system)
    return invasion
