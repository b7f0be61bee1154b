"""Reproduction numbers: R0 = ρ(F V⁻¹), after van den Driessche and Watmough (2002), and its corrections for noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from epictrl.analysis.dual import Array
from epictrl.analysis.system import Inputs, reachable
from epictrl.analysis.thresholds.invasion import Invasion, NewInfections, invade
from epictrl.errors import InputError, unknown_name
from epictrl.model import Plant, checks
from epictrl.model.plant import Start


@dataclass(frozen=True, eq=False)
class NextGeneration:
    """F (new infections), V (other transfers) and F V⁻¹, over the states `infected`."""

    infected: tuple[str, ...]
    F: Array
    V: Array
    matrix: Array
    r0: float


def r0(
    plant: Plant,
    x0: Start | None = None,
    *,
    new_infections: NewInfections | None = None,
    inputs: Inputs | None = None,
    at: Start | None = None,
    time: float | None = None,
) -> float:
    """The basic reproduction number, by the next-generation matrix.

    Args:
        x0: Fixes the conserved totals of a closed population; see `disease_free_state`.
        new_infections: Replaces the plant's choice of which flows or terms are new infections.
        inputs: Constants or continuous laws, as in {"u": "2*I"}, for the reproduction number under control.
        at: A state to use in place of the disease-free one, for the effective reproduction number there.
        time: The time at which to freeze rates that depend on t.
    """
    return next_generation(plant, x0, new_infections=new_infections, inputs=inputs, at=at, time=time).r0


def next_generation(
    plant: Plant,
    x0: Start | None = None,
    *,
    new_infections: NewInfections | None = None,
    inputs: Inputs | None = None,
    at: Start | None = None,
    time: float | None = None,
) -> NextGeneration:
    """The matrices behind `r0`, which takes the same arguments."""
    return split(invade(plant, x0, at=at, inputs=inputs, time=time, new_infections=new_infections))


def split(invasion: Invasion) -> NextGeneration:
    """Split the linearisation into F and V, and check what makes R0 a threshold: F >= 0 and V⁻¹ >= 0."""
    if not any(invasion.incidence):
        raise InputError(
            "No flow or term of the plant was recognised as a new infection. Name them with new_infections, "
            "as in ['S -> I'] for flows or {'I': 'beta*S*I'} for equations."
        )
    new = invasion.slopes(invasion.incidence)
    transfers = new - invasion.A
    transfers[np.abs(transfers) <= 1e-14 * np.abs(new)] = 0.0
    if (negative := (new < 0).any(axis=1)).any():
        raise InputError(
            f"The new infections into {invasion.names[np.argmax(negative)]} are negative at the disease-free state. "
            "Check the signs of the parameters and inputs, and new_infections."
        )
    matrix = new @ _lifetimes(transfers, invasion.names)
    return NextGeneration(invasion.names, new, transfers, matrix, _spectral_radius(matrix))


def stochastic_r0(
    plant: Plant,
    x0: Start | None = None,
    *,
    ratios: Mapping[str, float] | None = None,
    form: Literal["subtracted", "transfer"] | None = None,
    new_infections: NewInfections | None = None,
    inputs: Inputs | None = None,
    at: Start | None = None,
    time: float | None = None,
) -> float:
    """The noise-corrected number R_S of Shi and Huang (2022).

    Itô's rule for ln z_i takes (Σ_k (G_k z)_i²)/(2 z_i) off the drift of z_i. Let C be the Jacobian of that term
    where the infected states stand in the given `ratios`, by default those of the growing mode of F - V. The form
    "transfer" is ρ(F (V + C)⁻¹); "subtracted" is R0 - C/V, and needs a single infected state. As in the paper, the
    default is "subtracted" for one infected state and "transfer" for more.

    With one infected state R_S crosses 1 where the almost-sure exponent of the linearisation crosses 0. With more
    it is a heuristic: trust `growth_rates`. The other arguments are those of `r0`.
    """
    if form not in (None, "subtracted", "transfer"):
        raise unknown_name(form, ["subtracted", "transfer"], "form")
    invasion = invade(plant, x0, at=at, inputs=inputs, time=time, new_infections=new_infections, fingerprint=with_noise)
    parts, single = split(invasion), len(invasion.names) == 1
    if form == "subtracted" and not single:
        raise InputError("The form 'subtracted' needs a single infected state. Use form='transfer'.")
    mix = _read_ratios(invasion, ratios)
    relative = invasion.G @ mix / mix
    correction = np.einsum("ki,kij->ij", relative, invasion.G) - np.diag((relative**2).sum(axis=0)) / 2
    if single and form != "transfer":
        return parts.r0 - float(correction[0, 0] / parts.V[0, 0])
    if np.linalg.eigvals(parts.V + correction).real.min() <= 0:
        raise InputError(
            "R_S is undefined here: at these ratios the noise correction leaves a transfer matrix from which cases "
            "never exit. Give other ratios, or use growth_rates."
        )
    return _spectral_radius(parts.F @ np.linalg.inv(parts.V + correction))


def with_noise(invasion: Invasion) -> Array:
    return np.concatenate([invasion.A[None], invasion.G])


def _read_ratios(invasion: Invasion, ratios: Mapping[str, float] | None) -> Array:
    if ratios is None:
        return invasion.growing_mode
    given = checks.mapping(ratios, "ratios", "{'E': 1, 'I': 0.01}")
    for name in given:
        if name not in invasion.names:
            raise unknown_name(name, invasion.names, "infected state", "ratios")
    return np.array([checks.positive(given.get(name, 1), f"The ratio of {name}") for name in invasion.names])


def _lifetimes(transfers: Array, names: tuple[str, ...]) -> Array:
    """V⁻¹: the time that a case entering each state will spend in each other."""
    linked = reachable(transfers != 0)
    for k, name in enumerate(names):
        cycle = linked[k] & linked[:, k]
        if np.argmax(cycle) != k:
            continue
        block = transfers[np.ix_(cycle, cycle)]
        slowest = np.linalg.eigvals(block).real.min()
        if abs(slowest) <= 1e-13 * np.abs(np.diag(block)).max():
            raise InputError(
                f"The transfer matrix V is singular: cases in {name} never leave the infected states, so R0 is "
                "infinite. Add a recovery or a death, or use growth_rates."
            )
        if slowest < 0:
            raise InputError(
                f"Cases in {name} multiply even without the new infections, so the transfer matrix V is unstable. "
                "Add the missing flows or terms to new_infections."
            )
    inverse = np.asarray(np.linalg.inv(transfers), dtype=float)
    if (transfers - np.diag(np.diag(transfers)) > 0).any():
        # As under a removal in proportion to several states. R0 is still the threshold while F V⁻¹ >= 0.
        return inverse
    return np.maximum(inverse, 0.0) * linked


def _spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())
