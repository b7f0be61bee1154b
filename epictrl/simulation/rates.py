"""How fast a closed loop moves, from its Jacobians along simulated paths. No measure depends on the states' units."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.loop.law import Array
from epictrl.model import NumpyOps, symbol
from epictrl.model.events import Move
from epictrl.simulation.engine import Engine
from epictrl.simulation.paths import shared_values
from epictrl.simulation.point import Point, net_changes
from epictrl.simulation.setup import Setup

_MOST_PATHS = 8
_STIFF_GAP = 30
_NUDGES = np.array([1e-6, 1e-5])


class Rates(NamedTuple):
    """Each is the median over paths, at its worst time."""

    fastest: float
    followed: float
    """The fastest but for stiff modes: those that only decay, and far faster than another moves."""
    oscillation: complex
    """The eigenvalue of the oscillation that is typically the least damped for its speed, or 0."""


def rates_at_start(engine: Engine) -> Rates:
    return _rates(engine.setup, {name: engine[name][:, None] for name in engine.setup.loop.rows}, np.zeros(1))


def fastest_at_times(engine: Engine, times: Array) -> Array:
    """At each of these times, were the first path still at its start."""
    stored = {name: np.full((1, len(times)), engine[name][0]) for name in engine.setup.loop.rows}
    drift, noise = _linearised(engine.setup, stored, times)
    return (_fastest(drift, np.linalg.eigvals(drift)) + noise)[0]


def rates_along(engine: Engine) -> Rates:
    return _rates(engine.setup, *_points_along(engine))


def fastest_at_extremes(engine: Engine, draws: Mapping[str, Array]) -> float:
    """The fastest rate along a finished run's first path, were it given the least or the greatest of some draw."""
    drawn = engine.setup.loop.blueprint.drawn
    if not drawn:
        return 0.0
    stored, times = _points_along(engine)
    extremes = np.unique([pick(draws[name.name]) for name in drawn for pick in (np.argmin, np.argmax)])
    stored = {name: values[:1].repeat(len(extremes), axis=0) for name, values in stored.items()}
    stored |= {name: draws[name.name][extremes, None] for name in drawn}
    return _rates(engine.setup, stored, times, over_paths=np.max).fastest


def _points_along(engine: Engine) -> tuple[dict[sp.Symbol, Array], Array]:
    """Of the kept paths of a finished run: at times that crowd towards its start, and between its switches."""
    setup, loop = engine.setup, engine.setup.loop
    budget = max(min(2**14 // len(loop.dynamic) ** 2, 2**8), 4)
    kept = engine.recorder.kept[:, : max(min(budget // 16, _MOST_PATHS), 1)]
    count = budget // kept.shape[1]
    spread = np.round(np.linspace(0, 1, count) ** 2 * (len(setup.times) - 1)).astype(int)
    times = np.union1d(setup.times[spread], engine.timetable.telling_times(count))
    outside = engine.timetable.outside_pulses(times)
    times = outside if len(outside) else np.array([setup.t_final])
    nearest = np.maximum(np.searchsorted(setup.times, times, side="right") - 1, 0)
    stored = {name: engine[name][: kept.shape[1], None] for name in (*loop.blueprint.drawn, *loop.errors)}
    for (kind, name), values in zip(loop.outputs, kept, strict=True):
        if kind in ("states", "inner"):
            stored[symbol(name) if kind == "states" else name] = values[:, nearest]
    stored |= {row: kept[loop.outputs.index(("inputs", u.name))][:, nearest] for u, row in loop.held_inputs.items()}
    for line in loop.blueprint.lines[: bool(loop.blueprint.delayed)]:
        stored |= {row: stored[source] for point in line.seen for row, source in zip(point, line.sources, strict=True)}
    return stored, times


def _rates(setup: Setup, stored: dict[sp.Symbol, Array], times: Array, over_paths: Any = np.median) -> Rates:
    drift, noise = _linearised(setup, stored, times)
    modes = np.linalg.eigvals(drift)
    sizes = np.abs(modes)
    fastest = _fastest(drift, modes)
    stiff = (np.abs(modes.imag) <= -modes.real) & (sizes > _STIFF_GAP * sizes.min(axis=-1, keepdims=True))
    followed = np.where(stiff, 0, sizes).max(axis=-1)

    strain = np.where(modes.imag > np.abs(modes.real), sizes**2 / (np.abs(modes.real) + 1 / setup.t_final), 0)
    worst = np.take_along_axis(modes * (strain > 0), strain.argmax(axis=-1)[..., None], axis=-1).ravel()
    typical = worst[np.argsort(strain.max(axis=-1).ravel())[len(worst) // 2]]
    overall = [float(over_paths(each + noise, axis=0).max()) for each in (fastest, followed)]
    return Rates(overall[0], overall[1], complex(typical))


def _fastest(drift: Array, modes: NDArray[Any]) -> Array:
    """Flows in opposite directions can cancel in the eigenvalues, but not on the diagonal."""
    return np.maximum(np.abs(modes), np.abs(np.einsum("...ii->...i", drift))).max(axis=-1)


def _mean_jumps(setup: Setup, point: Point) -> Iterator[tuple[int, Array]]:
    """How fast random events move states on average, where they wait for the end of a step. Regimes are left out."""
    if setup.locates_events:
        return
    place = {name: k for k, name in enumerate(setup.plant.states)}
    for event in setup.loop.events[: len(setup.plant.events)]:
        for action in event.actions if event.kind == "random" else ():
            if isinstance(action, Move):
                gains = [(action.source, -action.amount), (action.target, action.amount)]
            else:
                gains = [(action.state, action.value - symbol(action.state))]
            yield from ((place[name], point.plant(event.trigger * gain)) for name, gain in gains if name)


def _linearised(setup: Setup, stored: dict[sp.Symbol, Array], times: Array) -> tuple[Array, Array | int]:
    """The Jacobian of the drift, and the rate that the white noises add. `stored` holds arrays of (paths, times)."""
    loop, size = setup.loop, len(setup.loop.dynamic)
    centre = np.stack([stored[name] for name in loop.dynamic], axis=-1)
    scale = np.abs(centre).max(axis=(0, 1))
    nudges = np.outer(_NUDGES, np.where(scale > 0, scale, scale.max() or 1))
    nudged = centre + np.vstack([np.zeros(size), *map(np.diag, nudges)])[:, None, None, :]
    values = stored | {name: nudged[..., k] for k, name in enumerate(loop.dynamic)}

    def jacobian(changes: dict[int, Array], among: Sequence[int]) -> Array:
        """The rows and columns of these variables."""
        rates = np.zeros((*nudged.shape[:-1], len(among)))
        for row, k in enumerate(among):
            rates[..., row] = changes.get(k, 0)
        rises = (rates[1:] - rates[0]).reshape(len(_NUDGES), size, *rates.shape[1:])
        near, far = rises[:, among] / nudges[:, among, None, None, None]
        # A slope that depends on the nudge is a jump or a root, which no step resolves.
        return np.moveaxis(np.where(np.abs(near - far) < np.abs(near) / 2, near, 0), 0, -1)

    with np.errstate(all="ignore"):
        shared = shared_values(setup, times)
        point = Point(loop, NumpyOps(), values.__getitem__, shared)
        if setup.law.triggered:
            # A trigger keeps its held values near fresh ones, so its gain sets a rate too.
            values |= {name: point.law(value) for name, value in loop.update.items()}
            point = Point(loop, NumpyOps(), values.__getitem__, shared)
            values |= {row: point.law(loop.applied[name]) for name, row in loop.held_inputs.items()}
        for line in loop.blueprint.lines[bool(loop.blueprint.delayed) :]:
            # What acts through a delay sets a rate too, so the past is taken to be the present.
            present = [point.plant(loop.noted[source]) for source in line.sources]
            values |= {row: value for rows in line.seen for row, value in zip(rows, present, strict=True)}
        inner = dict(enumerate(point.integrator_rates(), len(loop.blueprint.states)))
        drift = net_changes(loop, dict(enumerate(point.flow_rates()))) | inner
        for state, change in _mean_jumps(setup, point):
            drift[state] = drift.get(state, 0) + change
        noises = (net_changes(loop, point.intensities(j)) for j in range(loop.blueprint.white_noises))
        # Only the states that a noise moves add to its rate.
        spreads = (jacobian(changes, sorted(changes)) for changes in noises if changes)
        noise = sum(np.abs(each * np.swapaxes(each, -1, -2)).sum(axis=-1).max(axis=-1) for each in spreads)
        return jacobian(drift, range(size)), noise
