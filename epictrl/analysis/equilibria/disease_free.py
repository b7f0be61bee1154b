"""The disease-free state: where the plant comes to rest when nobody is infected."""

from __future__ import annotations

import numpy as np

from epictrl.analysis.averaging import averaged, shaken
from epictrl.analysis.dual import Array
from epictrl.analysis.equilibria.carriers import carriers_of, susceptible_or_all
from epictrl.analysis.equilibria.curing import NoDiseaseFreeStateError, after_events, cured, missing_start
from epictrl.analysis.equilibria.near_zero import check_delays, check_events
from epictrl.analysis.equilibria.newton import SteadyProblem
from epictrl.analysis.equilibria.totals import totals_of
from epictrl.analysis.system import EVENTS_AND_REGIMES, IN_THE_RATES, Inputs, Mask, System
from epictrl.model import Plant
from epictrl.model.features import Feature
from epictrl.model.plant import Start, check_plant


def disease_free_state(
    plant: Plant, x0: Start | None = None, *, inputs: Inputs | None = None, time: float | None = None
) -> dict[str, float]:
    """The state that the plant settles in from `x0`, once the infected are put back among the susceptible.

    `x0` matters only where the equations leave the state open, as in a closed population. Those who are immune in
    `x0` stay so, unless immunity wanes. A tally that keeps growing, such as deaths so far, is infinite. Events
    at given times count through what they leave. If regimes, jumps or pulses keep the state moving, there is none.
    """
    check_plant(plant).check_features("disease_free_state", *IN_THE_RATES, *EVENTS_AND_REGIMES, Feature.DELAYS)
    typed = System(plant, inputs, time)
    check_events(typed)
    system, start = averaged(typed), after_events(typed, typed.start(x0))
    x = find_disease_free(system, start)
    check_delays(system, x)
    if (moved := shaken(typed, x[None], by_pulses=True) & system.live).any():
        raise NoDiseaseFreeStateError(
            f"The plant has no disease-free state of rest: its regimes or events keep {', '.join(system.named(moved))} "
            "moving. Under pulses, floquet gives the orbit; growth_rates follows any such motion."
        )
    if start is None and not np.allclose(x[system.live], find_disease_free(system, None, 1)[system.live], atol=0):
        raise missing_start(system)
    return system.state(with_tallies(system, x, None if start is None else cured(system, start)))


def find_disease_free(system: System, start: Array | None, guess: int = 0) -> Array:
    """The disease-free state, with its tallies as they stood when it came to rest. `guess` picks a start if none."""
    carriers = carriers_of(system)
    _refuse_spillover(system, carriers, start)
    if start is None:
        x = 3.0**guess * system.probes(2)[guess] * (susceptible_or_all(system, carriers) | system.signed & ~carriers)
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
        rest = problem.relax(system.scaled(x, 1e12), ~carriers)  # the guess may lie below the least viable population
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
