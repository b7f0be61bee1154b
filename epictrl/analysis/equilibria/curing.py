"""The start of the disease-free course: the plant's start without its infected, taken through the events that pass."""

from __future__ import annotations

import numpy as np

from epictrl.analysis.averaging import Chain, averaged, shaken
from epictrl.analysis.dual import Array
from epictrl.analysis.equilibria.carriers import carriers_of, susceptible_or_all
from epictrl.analysis.equilibria.totals import totals_of
from epictrl.analysis.jumps import Jump
from epictrl.analysis.system import Mask, System, reachable
from epictrl.errors import InputError
from epictrl.model import evaluate
from epictrl.model.events import Every

_MOST_FIRINGS = 2000


class NoDiseaseFreeStateError(InputError):
    """The plant has no state of rest without infection."""


def missing_start(system: System) -> InputError:
    return InputError(
        "The answer depends on the size of the population, which this plant's equations leave open. "
        f"Give x0, with a value for each of {', '.join(system.names)}."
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


def after_events(system: System, start: Array | None, *, seasonal: bool = False) -> Array | None:
    """The state without infection once the last of the events that fire finitely often has passed; `start` if none.

    The cases that such an event brings are cured like those of the start. With `seasonal`, time runs in the rates.
    """
    chain, passing = Chain.of(system.plant), system.jumps("passing")
    if not passing and chain.shares.all():
        return start
    mean = averaged(system)
    carriers = carriers_of(mean)
    healthy = system.live & ~carriers
    # What the disease-free course conserves is all that it remembers of its past.
    remembered = totals_of(mean, healthy, empty=carriers).any(axis=0) if healthy.any() else healthy
    if (remembered & shaken(system, system.probes(2) * ~carriers)).any():
        raise InputError(
            "What the early events and regimes leave of the uninfected states is a matter of chance, so the plant has "
            "no one long run. Leave those out, and give the state after them as x0."
        )
    if not passing:
        return start
    if start is None:
        if remembered.any():
            raise missing_start(system)
        return None
    return through_events(system, start, carriers, seasonal=seasonal)


def through_events(system: System, start: Array, carriers: Mask | None = None, *, seasonal: bool = False) -> Array:
    """Where the drift and the timed events take `start`, by the last that passes. Any `carriers` are kept empty."""
    chain, mean, between = Chain.of(system.plant), averaged(system), averaged(system, ["random"])
    moving = np.ones(len(start), bool) if carriers is None else ~carriers

    def kept_empty(x: Array) -> Array:
        return x if carriers is None else cured(mean, x)

    x, now = kept_empty(start), 0.0
    for time, jump in _firings(system):
        x, now = _follow(between, x, moving, (now, time), seasonal), time
        x = kept_empty((between.under(time=time) if seasonal else between).values(x, chain.mean(jump.after)))
        if not np.isfinite(x).all():
            raise InputError(
                f"The state is undefined after {jump.event.name}, at t = {time:g}. Check its amounts and the rates "
                "for a division by 0, also when nobody is infected."
            )
    return x


def _firings(system: System) -> list[tuple[float, Jump]]:
    """The timed events in order, up to the last that passes."""
    params, end = system.plant.param_values, 0.0
    for jump in system.jumps("passing"):
        times = evaluate(jump.event.timing, params)
        end = max(end, *(times[-1:] if isinstance(jump.event.trigger, Every) else times))
    firings = [
        (float(time), jump) for jump in system.jumps("passing", "pulse") for time in jump.event.times(params, end)
    ]
    if len(firings) > _MOST_FIRINGS:
        raise InputError(
            f"The events fire {len(firings):,} times before the long run begins, past the limit of {_MOST_FIRINGS:,}. "
            "Leave them out, and give the state after them as x0."
        )
    return sorted(firings, key=lambda firing: float(f"{firing[0]:.12g}"))


def _follow(system: System, x: Array, moving: Mask, span: tuple[float, float], seasonal: bool) -> Array:
    from scipy.integrate import solve_ivp

    def rates(time: float, state: Array) -> Array:
        return np.where(moving, (system.under(time=time) if seasonal else system).values(state), 0.0)

    if span[1] <= span[0] or not (seasonal or rates(span[0], x).any()):
        return x
    sizes = np.where(system.signed, 1.0, np.abs(x).max() or 1.0)
    # A short step keeps a solver at rest from striding over a season.
    longest = (span[1] - span[0]) / 200 if seasonal else np.inf
    path = solve_ivp(rates, span, x, "LSODA", rtol=1e-11, atol=1e-13 * sizes, max_step=longest)
    end = np.where(system.non_negative, np.maximum(path.y[:, -1], 0.0), path.y[:, -1])
    return end if path.success else np.full(len(x), np.nan)


def _feeds(system: System, carriers: Mask) -> Mask:
    """Entry (i, j) says whether members of state j move into the infected state i."""
    if system.plant.compartments:
        arrows = {(flow.target, flow.source) for flow in system.plant.flows}
        return np.array([[(i, j) in arrows for j in system.names] for i in system.names]) & carriers[:, None]
    # Equations do not say so: infection shows as a gain of i with j, which itself loses to the infected.
    slopes = system.jacobian(system.probes(1)[0] * np.where(carriers, 1e-9, 1.0))[1]
    infection = (slopes > 0) & susceptible_or_all(system, carriers) & carriers[:, None]
    progression = (slopes > 0) & carriers & (carriers & ~infection.any(axis=1))[:, None]
    # A state outside every total, such as a pathogen in water, holds no members.
    return infection | (progression & (np.count_nonzero(totals_of(system), axis=0) > 0)[:, None])
