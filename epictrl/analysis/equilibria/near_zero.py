"""Whether events and delays leave the plant a disease-free course, with a linearisation about it."""

from __future__ import annotations

import numpy as np
import sympy as sp

from epictrl.analysis.averaging import Chain, averaged
from epictrl.analysis.delays import rightmost_roots
from epictrl.analysis.dual import Array
from epictrl.analysis.equilibria.carriers import carriers_of
from epictrl.analysis.equilibria.curing import NoDiseaseFreeStateError
from epictrl.analysis.equilibria.totals import kept_totals, totals_of
from epictrl.analysis.jumps import Jump
from epictrl.analysis.system import Mask, System
from epictrl.errors import InputError
from epictrl.model import TIME
from epictrl.model.evaluation import symbols_in
from epictrl.model.events import Move
from epictrl.model.features import UnhandledFeatureError


def check_events(system: System, times: Array | None = None) -> None:
    """Refuse imported cases, counts of single cases, and conditions that a few cases can meet; at the system's
    own time, or at all `times`."""
    if system.is_delayed and (system.plant.events or system.plant.regimes):
        raise UnhandledFeatureError(
            "The analysis cannot handle delays together with events or regimes. Write each delay as a compartment "
            "with stages, or simulate the plant."
        )
    jumps = system.jumps("random", "pulse", "conditional")
    if not jumps:
        return
    carriers, regimes = carriers_of(averaged(system, ())), Chain.of(system.plant).regimes
    each = system.under(time=times, regime=regimes[:, None, None])
    points = np.vstack([system.probes(2), system.scaled(system.probes(2), 1e9)])
    points = np.tile(points[:, None], (len(regimes), 1, 1 if times is None else len(times), 1))
    empty, few = points * ~carriers, points * np.where(carriers, 1e-60, 1.0)
    for jump in jumps:
        name, trigger = jump.event.name, jump.event.timing[:1]
        fires, fires_for_few = (each.values(x, trigger)[..., 0] != 0 for x in (empty, few))
        if jump.kind == "conditional":
            others = {TIME, *(state for state, chosen in zip(system.symbols, carriers, strict=True) if not chosen)}
            if fires.any() or fires_for_few.any() or not others.isdisjoint(symbols_in(trigger)):
                raise UnhandledFeatureError(
                    "The analysis takes events on a condition only if the condition is on the infected, and a few "
                    f"cases do not meet it, as with I > 0.1. That of {name} is not. Simulate this plant instead."
                )
        elif each.values(empty, jump.after)[fires][:, carriers].any():
            raise NoDiseaseFreeStateError(
                f"The plant has no disease-free state: {name} brings cases when nobody is infected. Leave imported "
                "cases out to see how each grows or, if their source holds infection, list it under infected."
            )
        elif (fires_for_few & ~fires).any() and each.values(empty, _amounts_of_cases(system, jump, carriers)).any():
            raise InputError(
                f"{name.capitalize()} moves a fixed number of cases at a rate that vanishes with them, which has no "
                "linearisation. For the thresholds of the mean, write it as a flow: the rate times the amount."
            )


def _amounts_of_cases(system: System, jump: Jump, carriers: Mask) -> list[sp.Expr]:
    names = set(system.named(carriers))
    return [
        size
        for action, size in zip(jump.event.actions, jump.event.sizes, strict=True)
        if names & ({action.source, action.target} if isinstance(action, Move) else {action.state})
    ]


def check_delays(system: System, x: Array) -> None:
    """Refuse a disease-free state x that the uninfected would come to only without their delays."""
    carriers = carriers_of(system)
    healthy = system.live & ~carriers
    if not (system.is_delayed and healthy.any()):
        return
    if len(kept_totals(system, healthy, carriers)) < len(totals_of(system, healthy, carriers)):
        raise UnhandledFeatureError(
            "Delays hold some of the uninfected on their way, so the disease-free state depends on their past. Give "
            "that state with at=, or write the delay as a compartment with stages."
        )
    lags = {delay: matrix[np.ix_(healthy, healthy)] for delay, matrix in system.lags(x).items()}
    if any(matrix.any() for delay, matrix in lags.items() if delay):
        roots = rightmost_roots(lags)
        if (roots.real > 1e-9 * np.abs(roots).max(initial=0)).any():
            raise NoDiseaseFreeStateError(
                "The plant has no disease-free state of rest: delays keep the uninfected oscillating. Simulate it."
            )


def threshold_notes(system: System) -> list[str]:
    """How the thresholds treat demographic noise, and the events that do not recur."""
    notes = []
    if system.plant.demographic_noise:
        notes.append("Demographic noise has no linearisation and is left out; it can end an outbreak at any rate.")
    if system.jumps("passing"):
        notes.append("The thresholds and states are those of the long run, after the last of the events that end.")
    if system.jumps("conditional"):
        notes.append("A few cases set off no event on a condition, so those leave the thresholds as they are.")
    return notes
