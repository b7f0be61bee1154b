"""The disease-free state of a periodic plant, which is an orbit if births or vaccinations follow the season, or
come in pulses. Regimes and random jumps count by their mean."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from epictrl.analysis.averaging import Chain, averaged, shaken
from epictrl.analysis.dual import Array
from epictrl.analysis.equilibria.carriers import carriers_of
from epictrl.analysis.equilibria.curing import NoDiseaseFreeStateError, cured, missing_start
from epictrl.analysis.equilibria.disease_free import find_disease_free
from epictrl.analysis.periodic.cycle import Cycle
from epictrl.analysis.system import Mask, System

_NEWTON_STEPS = 40
# A mode that changes by less than this share in a cycle counts as conserved.
_NEUTRAL = 1e-7


def stands_still(system: System, cycle: Cycle) -> bool:
    """Whether, with nobody infected, the rates are the same at all times and no pulse moves anything."""
    mean = averaged(system)
    carriers = carriers_of(mean)
    x = np.tile(system.probes(1) * ~carriers, (len(cycle.lengths), 1))
    if cycle.pulses and (shaken(cycle.throughout(system), x, by_pulses=True) & system.live).any():
        return False
    rates = cycle.throughout(mean).values(x)[:, system.live | carriers]
    return bool(np.allclose(rates, rates[0], rtol=1e-13, atol=0, equal_nan=True))


def disease_free_orbit(system: System, cycle: Cycle, start: Array | None) -> Array:
    """The stable periodic solution without infection that keeps the totals of `start`, at the middle of each step and
    just before each pulse."""
    mean = averaged(system)
    healthy = system.live & ~carriers_of(mean)
    for guess in _guesses(mean, start):
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if (orbit := _newton(system, cycle, healthy, guess, sized=start is not None)) is not None:
                return orbit
    if start is None:
        raise missing_start(system)
    raise NoDiseaseFreeStateError(
        "No stable periodic state without infection was found: the other states may grow without bound. Balance "
        "births and deaths over the cycle, or give a state with at=."
    )


def _guesses(system: System, start: Array | None) -> Iterator[Array]:
    if start is not None:
        yield cured(system, start)
    with contextlib.suppress(NoDiseaseFreeStateError):
        yield find_disease_free(system, start)


def _newton(system: System, cycle: Cycle, healthy: Mask, guess: Array, *, sized: bool) -> Array | None:
    """Newton's method on the implicit midpoint rule, for all steps at once. None unless it finds a stable orbit."""
    timed, lengths = cycle.throughout(averaged(system, ["random"])), cycle.lengths[:, None]
    chain, pulsed = Chain.of(system.plant), np.array(list(cycle.pulses), int)
    outcomes = {jump: chain.mean(jump.after) for jump in system.jumps("pulse")}
    nodes, unit = np.tile(guess[healthy], (len(lengths), 1)), np.eye(healthy.sum())
    x = np.zeros((len(lengths), len(guess)))
    for _ in range(_NEWTON_STEPS):
        following = np.roll(nodes, -1, axis=0)
        x[:, healthy] = (nodes + following) / 2
        x[np.ix_(pulsed, np.flatnonzero(healthy))] = nodes[pulsed]
        values, slopes = timed.jacobian(x)
        half = slopes[:, healthy][:, :, healthy] * lengths[:, :, None] / 2
        defects = nodes + lengths * values[:, healthy] - following
        # Each node's correction is an affine function [M | b] of the first node's.
        moves = np.linalg.solve(unit - half, np.concatenate([unit + half, defects[:, :, None]], axis=2))
        for jump, after in outcomes.items():
            steps = [step for step in pulsed if cycle.pulses[step] is jump]
            values, slopes = (part[steps][:, healthy] for part in timed.jacobian(x, after))
            moves[steps] = np.concatenate([slopes[:, :, healthy], (values - following[steps])[:, :, None]], axis=2)
        affine = [np.hstack([unit, np.zeros((len(unit), 1))])]
        for move in moves:
            affine.append(move[:, :-1] @ affine[-1])
            affine[-1][:, -1] += move[:, -1]
        monodromy, offset = affine[-1][:, :-1], affine[-1][:, -1]
        left, singular, _ = np.linalg.svd(unit - monodromy)
        totals = left[:, singular < _NEUTRAL].T
        first = np.linalg.lstsq(np.vstack([unit - monodromy, totals]), np.append(offset, np.zeros(len(totals))))[0]
        correction = np.array(affine[:-1]) @ np.append(first, 1)
        nodes = nodes + correction
        size = max(np.abs(nodes).max(), np.abs(guess).max())
        if np.abs(correction).max() <= 1e-9 * size:
            closes = np.abs(offset).max() <= 1e-6 * size
            stable = np.abs(np.linalg.eigvals(monodromy)).max() <= 1 + 1e-6
            admissible = (nodes[:, system.non_negative[healthy]] >= -1e-6 * size).all()
            x[np.abs(x) < 1e-14 * size] = 0.0
            return x if closes and stable and admissible and (sized or not len(totals)) else None
    return None
