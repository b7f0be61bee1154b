"""What a policy's figure shows: its inputs over the part of the state space where its own paths go."""

from collections.abc import Mapping, Sequence

import numpy as np

from epictrl.controllers.optimal.policy.question import Question
from epictrl.controllers.optimal.policy.reduction import Reduced
from epictrl.controllers.optimal.policy.table import PolicyTable
from epictrl.controllers.optimal.policy.trials import Trials
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Array
from epictrl.model import checks
from epictrl.model.calendar import Moment
from epictrl.model.regimes import REGIME
from epictrl.plotting.policy_plots import Map, Scale
from epictrl.simulation.run import Run

_PATHS, _PIXELS, _MOST_TIMES = 60, 160, 8
_DECADES = 4


def maps_of(
    question: Question,
    model: Reduced,
    table: PolicyTable,
    times: Sequence[Moment] | None,
    states: Sequence[str] | None,
    at: Mapping[str, float] | None,
) -> list[list[Map]]:
    """A row for each input and regime, with a map for each time."""
    shown, held = _read_view(table, states, at)
    moments = _read_times(question, times)
    trials = Trials(question, 0)
    run = trials.simulate(table, "map", _PATHS, trials.default_step(table), question.t_final)
    scales = [_scale(name, run.states[name], table.axes[name]) for name in shown]
    if len(scales) == 1:
        scales, moments = [Scale("t", np.linspace(0, question.t_final, _PIXELS)), *scales], [None]
    elif not moments:
        moments = [None] if len(table.times) == 1 else _busy_times(table, run)
    regimes = range(table.shape[1]) if table.shape[1] > 1 else [None]
    return [
        [_map(model, table, run, name, regime, time, scales, held) for time in moments]
        for name in table.codes
        for regime in regimes
    ]


def _read_view(table: PolicyTable, states: object, at: object) -> tuple[list[str], dict[str, float]]:
    names = list(table.axes)
    shown = list(dict.fromkeys(checks.texts(states, "states") or [names[0], names[-1]]))
    held = {x: checks.finite(value, f"{x} in at") for x, value in checks.mapping(at, "at", "{'E': 0.01}").items()}
    for name in (*shown, *held):
        if name not in names:
            raise unknown_name(name, names, "axis of the policy")
    if len(shown) != min(len(names), 2) or held.keys() & shown:
        raise InputError(f"A map shows two of {', '.join(names)}, and at= holds others still. Name two in states=.")
    return shown, held


def _read_times(question: Question, times: Sequence[Moment] | None) -> list[float | None]:
    listed = [] if times is None else list(times) if np.ndim(times) else [times]  # type: ignore[arg-type, list-item]
    found = [checks.non_negative(question.plant.calendar.time_of(each, "times"), "Each of times") for each in listed]
    if len(found) > _MOST_TIMES or max(found, default=0) > question.statement.get("t_final", np.inf):
        raise InputError(f"times must be at most {_MOST_TIMES}, all within the horizon, not {shorten(times)}.")
    return [*found]


def _busy_times(table: PolicyTable, run: Run) -> list[float | None]:
    """The decisions by which a sixth, a half and five sixths of the effort are spent."""
    effort = sum(np.abs(run.inputs[name]).mean(axis=0) for name in table.codes) + np.zeros(len(run.time))
    spent = np.cumsum(effort if effort.any() else effort + 1)
    times = run.time[np.searchsorted(spent, spent[-1] * np.array([1, 3, 5]) / 6)]
    return [*np.unique(table.times[np.searchsorted(table.times, times, side="right") - 1]).tolist()]


def _scale(name: str, visited: Array, nodes: Array) -> Scale:
    """Logarithmic where the paths spend most of their time far below their highest."""
    least, most = np.quantile(visited, [0.001, 0.999])
    if least > 0 and np.median(visited) < most / 30:
        low = max(least / 2, min(most / 10**_DECADES, visited[0, 0] or most))
        return Scale(name, np.geomspace(low, min(3 * most, nodes[-1]), _PIXELS), log=True)
    room = (most - least) / 3 or (nodes[-1] - nodes[0]) / 4
    return Scale(name, np.linspace(max(least - room, nodes[0]), min(most + room, nodes[-1]), _PIXELS))


def _map(
    model: Reduced,
    table: PolicyTable,
    run: Run,
    name: str,
    regime: int | None,
    time: float | None,
    scales: Sequence[Scale],
    held: Mapping[str, float],
) -> Map:
    """`time` is None for a map against time, and for a policy that never changes."""
    curves = {**run.states, "t": np.broadcast_to(run.time, run.inputs[name].shape)}
    now = int(np.abs(run.time - (time or 0)).argmin())
    across, up = scales
    others = [axis for axis in table.axes if axis not in (across.name, up.name)]
    still = {x: held.get(x, float(np.median(curves[x] if time is None else curves[x][:, now]))) for x in others}
    mesh = dict(zip((across.name, up.name), np.meshgrid(across.values, up.values), strict=True))
    state = {x: np.asarray(value, float) for x, value in {"t": time or 0, REGIME: regime or 0, **still, **mesh}.items()}
    present = np.ones(len(curves["t"]), bool) if regime is None else curves[REGIME][:, now] == regime
    paths = curves[across.name], curves[up.name]
    dots = None if time is None else (paths[0][present, now], paths[1][present, now])
    levels = table.choices[name] if name in table.stepped else None
    people = sum(state[x] for x in table.axes if x in model.plant.compartments) + np.zeros((_PIXELS, _PIXELS))
    # Where the axes add up to more people than there are, the map is blank.
    most = (model.population or np.inf) * (1 + 1e-9)
    values = np.where(people > most, np.nan, table.at(state, state["t"])[name])
    return Map(name, values, levels, across, up, time, regime, still, paths, dots)
