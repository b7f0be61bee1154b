"""The disease-free state: where the plant comes to rest when nobody is infected."""

from __future__ import annotations

import numpy as np

from epictrl.analysis.dual import Array
from epictrl.analysis.equilibria.carriers import carriers_of
from epictrl.analysis.equilibria.newton import SteadyProblem
from epictrl.analysis.equilibria.totals import totals_of
from epictrl.analysis.system import Inputs, Mask, System, reachable
from epictrl.errors import InputError
from epictrl.model import Plant
from epictrl.model.plant import Start


class NoDiseaseFreeStateError(InputError):
    """The plant has no state of rest without infection."""


def disease_free_state(
    plant: Plant, x0: Start | None = None, *, inputs: Inputs | None = None, time: float | None = None
) -> dict[str, float]:
    """The state that the plant settles in from `x0`, once the infected are put back among the susceptible.

    `x0` matters only where the equations leave the state open, as in a closed population. Those who are immune in
    `x0` stay so, unless immunity wanes. A tally that keeps growing, such as deaths so far, is infinite.
    """
    system = System(plant, inputs, time)
    start = system.start(x0)
    x = find_disease_free(system, start)
    if start is None and not np.allclose(x[system.live], find_disease_free(system, None, 1)[system.live], atol=0):
        raise missing_start(system)
    return system.state(with_tallies(system, x, None if start is None else cured(system, start)))


def missing_start(system: System) -> InputError:
    return InputError(
        "The answer depends on the size of the population, which this plant's equations leave open. "
        f"Give x0, with a value for each of {', '.join(system.names)}."
    )


def find_disease_free(system: System, start: Array | None, guess: int = 0) -> Array:
    """The disease-free state, with its tallies as they stood when it came to rest. `guess` picks a start if none."""
    carriers = carriers_of(system)
    _refuse_spillover(system, carriers, start)
    if start is None:
        x = 3.0**guess * system.probes(2)[guess] * _susceptible_or_all(system, carriers)
    else:
        x = cured(system, start)
    gains = system.values(system.probes(1)[0] * ~carriers) * carriers
    if (gaining := np.nan_to_num(gains) != 0).any():
        raise NoDiseaseFreeStateError(
            f"The plant has no disease-free state: {', '.join(system.named(gaining))} changes when nobody is "
            "infected. Set imported cases and constant removals to 0, or list their source under infected."
        )
    totals = totals_of(system, system.live)
    if start is not None and len(totals):
        weights = np.where(x.any(), np.abs(x), 1.0) * (system.live & ~carriers)
        x = x + weights * np.linalg.lstsq((totals * weights) @ totals.T, totals @ (start - x))[0].dot(totals)
    problem = SteadyProblem(system, totals, totals @ x)
    rest = problem.relax(x, ~carriers)
    if start is None and rest is not None and not rest[system.live].any():
        rest = problem.relax(1e12 * x, ~carriers)  # the guess may lie below the least viable population
    if rest is not None and np.isfinite(system.values(rest)).all():
        return np.where(system.live, next(iter(problem.roots(rest[None] * system.live)), rest), rest)
    # The uninfected may circle an unstable state of rest. An empty population is no answer.
    for root in problem.roots(x[None]):
        if root[system.live].any():
            return root
    raise NoDiseaseFreeStateError(
        "The plant has no disease-free state: with nobody infected, the other states grow without bound, run out or "
        "leave a rate undefined. Balance births and deaths, or give r0 and growth_rates a state with at=."
    )


def _refuse_spillover(system: System, carriers: Mask, start: Array | None) -> None:
    """Imported cases among those who can be infected again look just like relapses. Only the start tells them apart."""
    largest = 0 if start is None else int(np.argmax(start))
    if system.infected[largest] or not carriers[largest]:
        return
    chosen, name = np.arange(len(carriers)) == largest, system.names[largest]
    empty = system.probes(1)[0] * ~carriers
    contacts = (system.jacobian(empty + 1e9 * chosen)[1] - system.jacobian(empty)[1])[:, carriers & ~chosen]
    if ((contacts[largest] < 0) & (contacts[carriers] > 0).any(axis=0)).any():
        raise NoDiseaseFreeStateError(
            f"The plant has no disease-free state: {name} gives cases when nobody is infected. "
            f"Set imported cases to 0 or, if {name} holds infection, list it under infected."
        )


def cured(system: System, start: Array) -> Array:
    """`start` with each infected state emptied into the states whose members it came from."""
    carriers = carriers_of(system)
    feeds = _feeds(system, carriers)
    x = start * ~carriers
    upstream = reachable(feeds & carriers).astype(float) @ feeds > 0
    for state in np.flatnonzero(carriers & (start != 0)):
        sources = upstream[state] & ~carriers
        # The share of each source is its size, so that an empty class (the treated, say) stays empty.
        shares = sources * start if (sources * start).any() else sources * (np.cumsum(sources) == 1)
        if shares.any():
            x += start[state] * shares / shares.sum()
    return x


def with_tallies(system: System, x: Array, start: Array | None) -> Array:
    """Fill in the tallies at an equilibrium: infinite if they grow, else what the conserved totals leave them."""
    if system.live.all():
        return x
    values, slopes = system.jacobian(x)
    growing = ~system.live & (np.abs(values) > 1e-9 * (np.abs(slopes) @ np.abs(x)))
    resting = ~system.live & ~growing
    x = x * system.live if start is None else x.copy()
    if start is not None and resting.any():
        totals = totals_of(system, ~growing)
        change = np.linalg.lstsq(totals[:, resting], totals @ (start - x))[0]
        x[resting] += np.where(np.abs(change) < 1e-12 * np.abs(start).max(), 0.0, change)
    return np.where(growing, np.copysign(np.inf, values), x)


def _feeds(system: System, carriers: Mask) -> Mask:
    """Entry (i, j) says whether members of state j move into the infected state i."""
    if system.plant.compartmental:
        arrows = {(flow.target, flow.source) for flow in system.plant.flows}
        return np.array([[(i, j) in arrows for j in system.names] for i in system.names]) & carriers[:, None]
    # Equations do not say so: infection shows as a gain of i with j, which itself loses to the infected.
    slopes = system.jacobian(system.probes(1)[0] * np.where(carriers, 1e-9, 1.0))[1]
    infection = (slopes > 0) & _susceptible_or_all(system, carriers) & carriers[:, None]
    progression = (slopes > 0) & carriers & (carriers & ~infection.any(axis=1))[:, None]
    # A state outside every total, such as a pathogen in water, holds no members.
    return infection | (progression & (np.count_nonzero(totals_of(system), axis=0) > 0)[:, None])


def _susceptible_or_all(system: System, carriers: Mask) -> Mask:
    slopes = system.jacobian(1e9 * system.probes(1)[0] * ~carriers)[1]
    losing = ~carriers & (slopes[:, carriers] < 0).any(axis=1)
    return losing if losing.any() else ~carriers
