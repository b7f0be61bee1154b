"""Reproduction numbers: R0 = ρ(F V⁻¹), after van den Driessche and Watmough (2002)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from epictrl.analysis.dual import Array
from epictrl.analysis.hybrid.exponents import Exponents
from epictrl.analysis.hybrid.surroundings import WHOLE, Part, Surroundings
from epictrl.analysis.invasion import Invasion, NewInfections, invade
from epictrl.analysis.jumps import has_recurring
from epictrl.analysis.system import Inputs, reachable
from epictrl.errors import InputError, warn
from epictrl.model import Plant
from epictrl.model.features import UnhandledFeatureError
from epictrl.model.plant import Start, check_plant


@dataclass(frozen=True, eq=False)
class NextGeneration:
    """F (new infections), V (other transfers) and F V⁻¹, over the states `infected`. With regimes, these are each
    infected state in each regime, and V holds the switches too."""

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

    It is the number by which new infections must be divided for the mean of a few cases neither to grow nor to decay.
    Under pulses that is the periodic R0, about the disease-free orbit. Under noise, regimes and random jumps, almost
    every path may die out though the mean grows; `stochastic_r0` is the threshold of that.

    Args:
        x0: Fixes the conserved totals of a closed population; see `disease_free_state`.
        new_infections: Replaces the plant's choice of which flows or terms are new infections.
        inputs: Constants or continuous laws, as in {"u": "2*I"}, for the reproduction number under control.
        at: A state to use in place of the disease-free one, for the effective reproduction number there.
        time: The time at which to freeze rates that depend on t.
    """
    if has_recurring(check_plant(plant)):
        return hybrid_r0(
            Exponents(Surroundings(plant, x0, new_infections=new_infections, inputs=inputs, at=at, time=time))
        )
    return next_generation(plant, x0, new_infections=new_infections, inputs=inputs, at=at, time=time).r0


def hybrid_r0(exponents: Exponents) -> float:
    exponents.surroundings.require_steady_course("R0")
    return exponents.periodic_r0() if exponents.surroundings.cycle.repeats else _over_regimes(exponents).r0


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
    options: dict[str, Any] = {"new_infections": new_infections, "inputs": inputs, "at": at, "time": time}
    if not has_recurring(check_plant(plant)):
        return split(invade_at_rest(plant, x0, **options))
    surroundings = Surroundings(plant, x0, **options)
    if surroundings.cycle.repeats:
        raise UnhandledFeatureError(
            "Under seasons, or events at given times that repeat, the next generation depends on the time of infection "
            "and is no matrix. r0 and floquet give the periodic R0."
        )
    surroundings.require_steady_course("R0")
    return _over_regimes(Exponents(surroundings))


def invade_at_rest(plant: Plant, x0: Start | None, **options: Any) -> Invasion:
    """As `invade`, with a warning if a rate that wanders is held still."""
    invasion = invade(plant, x0, **options)
    if options.get("at") is None and invasion.held_still:
        warn(invasion.held_still)
    return invasion


def _over_regimes(exponents: Exponents) -> NextGeneration:
    """From the equation of the mean, where nothing changes with time."""
    surroundings = exponents.surroundings
    if not surroundings.has_infections:
        raise _no_infections()
    whole, transfers = (exponents.fine.moment_equation(1, part)[0][0] for part in (WHOLE, Part(infections=0.0)))
    names = surroundings.invasion.names
    if surroundings.system.plant.regimes:
        names = tuple(f"{name} in regime {regime}" for regime in surroundings.chain.regimes for name in names)
    return _next_generation(whole, whole - transfers, names)


def split(invasion: Invasion) -> NextGeneration:
    if not any(invasion.incidence):
        raise _no_infections()
    return _next_generation(invasion.A, invasion.slopes(invasion.incidence), invasion.names)


def _no_infections() -> InputError:
    return InputError(
        "No flow or term of the plant was recognised as a new infection. Name them with new_infections, "
        "as in ['S -> I'] for flows or {'I': 'beta*S*I'} for equations."
    )


def _next_generation(whole: Array, new: Array, names: tuple[str, ...]) -> NextGeneration:
    """Split the linearisation into F and V, and check what makes R0 a threshold: F >= 0 and V⁻¹ >= 0."""
    transfers = new - whole
    transfers[np.abs(transfers) <= 1e-14 * np.abs(new)] = 0.0
    if (negative := (new < 0).any(axis=1)).any():
        raise InputError(
            f"The new infections into {names[np.argmax(negative)]} are negative at the disease-free state. "
            "Check the signs of the parameters and inputs, and new_infections."
        )
    matrix = new @ _lifetimes(transfers, names)
    return NextGeneration(names, new, transfers, matrix, spectral_radius(matrix))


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


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())
