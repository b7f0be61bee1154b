"""The flow of a plant without noise, seen in the plane of two states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from epictrl.analysis.dual import Array
from epictrl.analysis.equilibria.equilibrium import equilibria
from epictrl.analysis.equilibria.totals import totals_of
from epictrl.analysis.linearization import read_state
from epictrl.analysis.system import IN_THE_RATES, Inputs, System
from epictrl.errors import InputError, unknown_name
from epictrl.model import Plant, checks
from epictrl.model.plant import Start, check_plant

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STARTS = 4
_MOST_STEPS = 300


def phase_portrait(
    plant: Plant,
    states: Sequence[str] | None = None,
    x0: Start | None = None,
    *,
    limits: Mapping[str, Sequence[float]] | None = None,
    inputs: Inputs | None = None,
    time: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw paths of the drift in the plane of two `states`, with the equilibria (filled where stable).

    The paths are those of the whole plant, so with more than two states their shadows may cross. They start on a grid
    over the `limits`; the other states start as in `x0`, scaled to keep the conserved totals.
    """
    from epictrl.plotting.analysis_plots import plot_portrait

    check_plant(plant).check_features("phase_portrait", *IN_THE_RATES)
    system = System(plant, inputs, time)
    names = _two_states(system, states)
    # Each axis adds up some states: one, or the stages of a compartment.
    plane = np.column_stack([np.isin(plant.states, plant.stages.get(name, [name])) for name in names]).astype(float)
    rests = equilibria(plant, x0, inputs=inputs, time=time)
    start = system.start(x0)
    known = [read_state(system, each) for each in rests] + ([] if start is None else [start])
    base = known[-1] if known else np.ones(len(plant.states))
    own = None if start is None else _follow(system, start[None], plane, None)[0]
    box = _box(system, names, plane, np.vstack([base, *known, *([] if own is None else [own])]), limits)

    grid = np.meshgrid(*(np.linspace(low, high, 2 * _STARTS + 1)[1::2] for low, high in box))
    shown = np.column_stack([each.ravel() for each in grid]) @ (plane / plane.sum(axis=0)).T
    starts = np.where(plane.any(axis=1), shown, base)
    paths = _follow(system, _on_totals(system, starts, base, plane), plane, box)
    marks = [([each.state[name] for name in names], each.stability) for each in rests]
    return plot_portrait(names, box, [path @ plane for path in paths], None if own is None else own @ plane, marks, ax)


def _two_states(system: System, states: Sequence[str] | None) -> list[str]:
    healthy = system.named(~system.infected & system.live)
    default = [*healthy[:1], *system.named(system.infected)[::-1], *system.names]
    owners = {stage: name for name, stages in system.plant.stages.items() for stage in stages}
    default = [owners.get(name, name) for name in default]
    names = list(checks.texts(states, "states") or list(dict.fromkeys(default))[:2])
    if len(names) != 2 or names[0] == names[1] or any(owners.get(name) in names for name in names):
        raise InputError("A phase portrait needs two different states, as in states=['S', 'I'].")
    for name in names:
        if name not in (known := (*system.plant.stages, *system.names)):
            raise unknown_name(name, known, "state")
    return names


def _box(
    system: System, names: list[str], plane: Array, seen: Array, limits: Mapping[str, Sequence[float]] | None
) -> Array:
    low, high = (seen @ plane).min(axis=0, initial=0), (seen @ plane).max(axis=0, initial=0)
    margin = np.where(high > low, 0.15 * (high - low), (high - low).max() or 1.0)
    box = np.column_stack([np.where(system.non_negative @ plane, 0.0, low - margin), high + margin])
    for name, ends in checks.mapping(limits, "limits", "{'S': (0, 1)}").items():
        if name not in names:
            raise unknown_name(name, names, "state", "limits")
        box[names.index(name)] = checks.interval(ends, f"the limits of {name}")
    if not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
        raise InputError("Each of the limits must be a finite range (low, high), with low below high.")
    return box


def _on_totals(system: System, starts: Array, base: Array, plane: Array) -> Array:
    """The starts, moved onto the conserved totals (by the hidden states where possible), less those that cannot be."""
    totals = totals_of(system)
    if len(totals):
        weights = np.abs(base) + 1e-3 * (np.abs(base).max() or 1.0)
        weights[plane.any(axis=1)] *= 1e-9
        shortfall = totals @ (base - starts).T
        starts = starts + weights * np.linalg.solve((totals * weights) @ totals.T, shortfall).T.dot(totals)
    return starts[(starts[:, system.non_negative] >= 0).all(axis=1)]


def _follow(system: System, starts: Array, plane: Array, box: Array | None) -> list[Array]:
    """Each start's path, until it rests, leaves the box far behind or has used its steps."""
    from scipy.integrate import LSODA

    paths = []
    floor = np.where(system.non_negative, 0.0, -np.inf)
    for start in starts:
        size = np.abs(start).max() or 1.0
        reach, steps = (1e6 * size, 4 * _MOST_STEPS) if box is None else (2 * np.abs(box).max(axis=1), _MOST_STEPS)
        solver = LSODA(lambda _, x: system.values(np.maximum(x, floor)), 0, start, 1e12, rtol=1e-6, atol=1e-12 * size)
        points = [start]
        while solver.status == "running" and len(points) < 3 * steps and (np.abs(solver.y @ plane) <= reach).all():
            solver.step()
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                break
            points += list(np.maximum(solver.dense_output()(np.linspace(solver.t_old, solver.t, 4)[1:]).T, floor))
        paths.append(np.array(points))
    return paths
