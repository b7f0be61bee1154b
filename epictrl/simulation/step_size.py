"""The loop's fastest rate, and the step that follows from it.

The rate is read from Jacobians along a few pilot paths. The pilot has its own seed and size, so the step depends on
neither the run's seed nor its number of paths.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import sympy as sp

from epictrl.errors import SimulationError
from epictrl.model import NumpyOps, symbol
from epictrl.simulation.engine import Engine, shared_values
from epictrl.simulation.law import Array
from epictrl.simulation.loop import Point, net_changes
from epictrl.simulation.observation import Observation
from epictrl.simulation.setup import Setup

_PILOT_PATHS = 8
_PILOT_ROUNDS = 5
_MOST_DEFAULT_STEPS = 5_000_000
_AFFORDABLE_STEPS = 20_000

# The step times the rate. An event is seen only at the next step, so triggers need shorter ones.
_ACCURATE, _FIRST_ORDER_OR_EVENTS, _STABLE = 0.1, 0.01, 0.5


def choose_step(setup: Setup) -> float:
    """A step no longer than `setup.dt`. For the adaptive method it is only a cap, so that no pulse is missed."""
    time_rate = setup.loop.time.fastest_rate(setup.numbers, setup.t_final)
    if setup.adaptive:
        return min(setup.dt, _STABLE / time_rate) if time_rate else setup.dt
    uncertain = setup.uncertain
    if isinstance(uncertain, dict):
        uncertain = {
            name: _spanning(each) if isinstance(each, np.ndarray) else each for name, each in uncertain.items()
        }
    pilot = dataclasses.replace(
        setup,
        law=dataclasses.replace(setup.law, callback=None),
        paths=_PILOT_PATHS,
        keep=_PILOT_PATHS,
        seed=0,
        asked_times=None,
        uncertain=uncertain,
        observation=Observation(),
        threads=1,
    )
    step = _step_for(max(time_rate, _rate_at_start(pilot)), setup)
    for _ in range(_PILOT_ROUNDS):
        engine = Engine(dataclasses.replace(pilot, dt=step))
        try:
            engine.run()
            shorter = max(_step_for(fastest_rate(engine), setup), _rounded(step / 20))
        except SimulationError:
            shorter = _rounded(step / 10)
        shorter = max(shorter, _rounded(setup.t_final / _MOST_DEFAULT_STEPS))
        # A pilot on a far too long step strays, and its rates with it; so shorten by stages and look again.
        settled, step = shorter > step / 3, min(step, shorter)
        if settled:
            break
    return _in_step_with_clock(step, setup.law.period)


def _spanning(values: Array) -> Array:
    return np.quantile(values, np.linspace(0, 1, _PILOT_PATHS))


def _step_for(rate: float, setup: Setup) -> float:
    fine = setup.method != "heun" or (setup.law.guard is not None and not setup.law.clocked)
    rate = max(rate, 1e-300)
    # A fast mode in a long run is stiff: it needs to be stable, and the slow modes are then followed closely.
    relaxed = min(_STABLE / rate, setup.t_final / _AFFORDABLE_STEPS)
    step = max((_FIRST_ORDER_OR_EVENTS if fine else _ACCURATE) / rate, relaxed, setup.t_final / _MOST_DEFAULT_STEPS)
    return _rounded(min(step, setup.dt))


def _rounded(step: float) -> float:
    """Down to 1, 2 or 5 times a power of ten."""
    exponent = math.floor(math.log10(step) + 1e-9)
    return max(value for digit in (1, 2, 5) if (value := float(f"{digit}e{exponent}")) <= step * (1 + 1e-8))


def _in_step_with_clock(step: float, period: float | None) -> float:
    """The longest step up to this one that divides the period, or is a multiple of it."""
    if period is None:
        return step
    return period / math.ceil(period / step - 1e-9) if period > step else period * min(step // period, 64)


def _rate_at_start(setup: Setup) -> float:
    engine = Engine(setup)
    return _rate(setup, {name: engine[name][:, None] for name in setup.loop.rows}, np.zeros(1))


def fastest_rate(engine: Engine) -> float:
    """The fastest rate along the kept paths of a finished run: the median over paths, at its worst time."""
    setup, loop = engine.setup, engine.setup.loop
    kept = engine.recorder.kept[:, :_PILOT_PATHS]
    budget = max(min(2**14 // len(loop.dynamic) ** 2, 2**8), 4)
    kept = kept[:, : max(min(budget // 16, _PILOT_PATHS), 1)]
    shares = np.linspace(0, 1, budget // kept.shape[1]) ** 2
    picked = np.unique(np.round(shares * (len(setup.times) - 1)).astype(int))
    stored = {name: engine[name][: kept.shape[1], None] for name in (*loop.blueprint.drawn, *loop.errors)}
    for (kind, name), values in zip(loop.outputs, kept, strict=True):
        if kind in ("states", "inner"):
            stored[symbol(name) if kind == "states" else name] = values[:, picked]
    for point in loop.seen:
        stored |= {name: stored[loop.dynamic[k]] for name, k in zip(point, loop.blueprint.delayed, strict=True)}
    return _rate(setup, stored, setup.times[picked])


def _rate(setup: Setup, stored: dict[sp.Symbol, Array], times: Array) -> float:
    """`stored` holds arrays of (paths, times). Every measure here is free of the states' units."""
    loop, size = setup.loop, len(setup.loop.dynamic)
    centre = np.stack([stored[name] for name in loop.dynamic], axis=-1)
    scale = np.abs(centre).max(axis=(0, 1))
    nudge = 1e-6 * np.where(scale > 0, scale, scale.max() or 1)
    nudged = centre + np.vstack([np.zeros(size), np.diag(nudge)])[:, None, None, :]
    values = stored | {name: nudged[..., k] for k, name in enumerate(loop.dynamic)}

    def jacobian(changes: dict[int, Any]) -> Array:
        rates = np.zeros_like(nudged)
        for k, change in changes.items():
            rates[..., k] = change
        slopes = np.moveaxis((rates[1:] - rates[0]) / nudge[:, None, None, None], 0, -1)
        return np.nan_to_num(slopes, nan=0, posinf=0, neginf=0)

    with np.errstate(all="ignore"):
        shared = shared_values(setup, times)
        point = Point(loop, NumpyOps(), values.__getitem__, shared)
        if loop.guard is not None and not setup.law.clocked:
            # A trigger keeps its held values near fresh ones, so its gain sets a rate too.
            fresh = values | {name: point.law(value) for name, value in loop.update.items()}
            point = Point(loop, NumpyOps(), fresh.__getitem__, shared)
        inner = dict(enumerate(point.integrator_rates(), len(loop.blueprint.states)))
        drift = jacobian(net_changes(loop, dict(enumerate(point.flow_rates()))) | inner)
        rates = np.maximum(np.abs(np.linalg.eigvals(drift)), np.abs(np.einsum("...ii->...i", drift))).max(axis=-1)
        for noise in range(loop.blueprint.white_noises):
            slopes = jacobian(net_changes(loop, point.intensities(noise)))
            rates += np.abs(slopes * np.swapaxes(slopes, -1, -2)).sum(axis=-1).max(axis=-1)
    return float(np.median(rates, axis=0).max())
