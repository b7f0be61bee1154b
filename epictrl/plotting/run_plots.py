"""Courses over time: states and inputs with their bands, rasters of update times, and regimes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from epictrl.errors import unknown_name
from epictrl.model import checks
from epictrl.plotting import style
from epictrl.plotting.time_axis import TimeAxis
from epictrl.plotting.traces import Array, Trace

_MOST_LINES, _MOST_INPUT_PANELS, _LOG_DECADES = 7, 3, 6
_FLAT_BELOW = 0.05
Traces = Mapping[str, Trace]


def plot_run(
    trace: Trace,
    ax: Axes | Sequence[Axes] | None = None,
    *,
    states: Sequence[str] | None = None,
    log: bool = False,
    controlled: bool = True,
) -> list[Axes]:
    """Draw the states, the inputs, the update times and the regimes of a run, and return the axes.

    A line is the mean of all paths, and its band holds the middle 90% of the kept ones.

    Args:
        ax: Up to four axes, for those in turn. With fewer, the later panels are left out.
        states: The states to draw. By default all of them or, if they are many, the total infected. In a new
            figure, those far smaller than the rest get a panel of their own.
        log: Put the states on a logarithmic axis.
        controlled: Whether a controller set the inputs. If none did, they are not drawn.
    """
    chosen = checks.texts(states, "states")
    for name in chosen:
        if name not in trace.states:
            raise unknown_name(name, trace.states, "state")
    crowded = len(trace.states) > _MOST_LINES and trace.totals
    lines = {name: trace.states[name] for name in chosen} or (trace.totals if crowded else trace.states)
    panels = [("states", group) for group in ([lines] if chosen or log or ax is not None else _by_size(lines))]
    if trace.inputs and controlled:
        panels += [("inputs", group) for group in ([trace.inputs] if ax is not None else _by_kind(trace))]
    count = len(panels) + bool(trace.updates) + bool(trace.regimes)
    if ax is not None:
        count = min(count, np.array(ax, dtype=object).size)
    axes = style.panels(count, ax, size=(6.4, 3.6 if count == 1 else 2.1))
    for each, (group, series) in zip(axes, panels, strict=False):
        for name, rows in series.items():
            index = list(lines if group == "states" else trace.inputs).index(name)
            _draw(each, trace, name, rows, index, trace.naming.name(name), log=log and each is axes[0])
        each.set_ylabel(_kind_of(list(series), group, trace))
        if len(series) <= 2 * _MOST_LINES:
            style.legend_above(each)
    if log:
        _logarithmic(axes[0], list(lines.values()))
    spare = axes[len(panels) :]
    if spare and trace.updates:
        raster = plot_updates({"updates": trace}, spare.pop(0))
        raster.set(yticks=[], ylabel="updates, by path" if len(trace.updates) > 1 else "updates")
    if spare:
        plot_regimes(trace, spare[0])
    return _share_time_label(axes, trace)


def _kind_of(names: Sequence[str], group: str, trace: Trace) -> str:
    if group == "inputs":
        return "input at a pulse" if trace.pulses.keys() >= set(names) else "input"
    return "people" if set(trace.whole) >= set(names) else "state"


def _by_kind(trace: Trace) -> list[Mapping[str, Array]]:
    """The inputs in groups that can share an axis. The size of a pulse and a rate cannot."""
    rates = {name: rows for name, rows in trace.inputs.items() if name not in trace.pulses}
    sizes = {name: rows for name, rows in trace.inputs.items() if name in trace.pulses}
    return [group for kind in (rates, sizes) if kind for group in _by_size(kind)]


def _by_size(lines: Mapping[str, Array]) -> Sequence[Mapping[str, Array]]:
    """The lines in one group or, where some would lie flat on the axis of the others, in two."""
    sizes = {name: np.nanmax(np.abs(rows)) for name, rows in lines.items()}
    small = {name: rows for name, rows in lines.items() if 0 < sizes[name] < _FLAT_BELOW * max(sizes.values())}
    large = {name: rows for name, rows in lines.items() if name not in small}
    return [large, small] if small else [large]


def overview_panels(traces: Traces) -> list[tuple[str, str]]:
    """What an overview shows, as (group, name): the infected or else the first state, and then the inputs."""
    first = _first(traces)
    lead = ("totals", "infected") if first.totals else ("states", next(iter(first.states)))
    return [lead, *(("inputs", name) for name in list(first.inputs)[:_MOST_INPUT_PANELS])]


def plot_overview(
    traces: Traces,
    ax: Axes | Sequence[Axes] | None = None,
    *,
    log: bool = False,
    capacity: float | Mapping[str, float] | None = None,
) -> list[Axes]:
    """The infected and the inputs of every strategy. With too few axes, the later panels are left out."""
    panels = overview_panels(traces)
    if ax is not None:
        panels = panels[: np.array(ax, dtype=object).size]
    axes = style.panels(len(panels), ax, size=(7.2, 2.6))
    for index, (each, (group, name)) in enumerate(zip(axes, panels, strict=True)):
        plot_series(traces, group, name, each, log=log and index == 0)
    if capacity is not None and not isinstance(capacity, Mapping):  # only a plain number limits the infected
        mark_capacity(axes[0], capacity)
    style.legend_above(axes[0])
    return _share_time_label(axes, _first(traces))


def mark_capacity(ax: Axes, capacity: float) -> None:
    ax.axhline(capacity, color=style.GREY, linewidth=1, linestyle=":", label="capacity")


def plot_series(traces: Traces, group: str, name: str, ax: Axes | None = None, *, log: bool = False) -> Axes:
    """One state, input or signal under every strategy that has it."""
    ax = style.axes(ax)
    drawn = []
    for index, (label, trace) in enumerate(traces.items()):
        if (rows := getattr(trace, group).get(name)) is not None:
            _draw(ax, trace, name if group != "signals" else "", rows, index, label, log=log)
            drawn.append(rows)
    first = _first(traces)
    text = first.naming.labels.get(name, f"input {name}" if group == "inputs" else name) if group != "signals" else name
    ax.set_ylabel(style.axis_label(f"{text}, at a pulse" if group == "inputs" and name in first.pulses else text))
    _axis(first).label(ax)
    if log:
        _logarithmic(ax, drawn)
    return ax


def plot_updates(traces: Traces, ax: Axes | None = None) -> Axes:
    """A tick at each update, with a row for each of the first paths. Paths that share their times share a row."""
    ax = style.axes(ax)
    shown = [(index, name, trace) for index, (name, trace) in enumerate(traces.items()) if trace.updates]
    for place, (index, _, trace) in enumerate(shown):
        height = 0.76 / len(trace.updates)
        for row, times in enumerate(trace.updates):
            top = place - 0.38 + row * height
            # One broken line is drawn far faster than a line for each tick.
            ends = np.tile([top + 0.08 * height, top + 0.92 * height, np.nan], len(times))
            ax.plot(_axis(trace).places(np.repeat(times, 3)), ends, color=style.colour(index), linewidth=0.5)
    ax.set_yticks(range(len(shown)), [style.literal(name) for _, name, _ in shown])
    ax.set_ylim(len(shown) - 0.5, -0.5)
    times = np.concatenate([trace.time for trace in traces.values()])
    ax.set_xlim(*_axis(_first(traces)).places(np.array([times.min(), times.max()])))
    _axis(_first(traces)).label(ax)
    ax.grid(False)
    return ax


def plot_regimes(trace: Trace, ax: Axes | None = None) -> Axes:
    """The share of the paths in each regime, stacked."""
    ax, count = style.axes(ax), len(trace.regimes)
    labels = [style.literal(f"{trace.naming.name('regime')} {number}") for number in range(count)]
    greys = [str(shade) for shade in np.linspace(0.9, 0.4, count)]  # the colours stand for states or strategies
    ax.stackplot(_axis(trace).places(trace.time), *trace.regimes, labels=labels, colors=greys, step="post")
    ax.set(ylabel="share of paths", ylim=(0, 1))
    ax.margins(x=0)
    _axis(trace).label(ax)
    if count <= 2 * _MOST_LINES:
        style.legend_above(ax)
    return ax


def _axis(trace: Trace) -> TimeAxis:
    return TimeAxis(trace.naming, trace.time)


def _first(traces: Traces) -> Trace:
    """The first that was run. All share their plant."""
    return next((trace for trace in traces.values() if trace.states), next(iter(traces.values())))


def _draw(ax: Axes, trace: Trace, name: str, rows: Array, index: int, label: str, *, log: bool) -> None:
    if (pulses := trace.pulses.get(name)) is not None:
        _draw_pulses(ax, trace, pulses, index, label)
    else:
        _draw_course(ax, trace, rows, index, label, log=log, whole=name in trace.whole)
    ax.margins(x=0)
    style.without_offset(ax.yaxis)


def _draw_course(ax: Axes, trace: Trace, rows: Array, index: int, label: str, *, log: bool, whole: bool) -> None:
    """Whole people move in steps. Their mean over many paths does not."""
    time, (mean, low, high), colour = _axis(trace).places(trace.time), rows, style.colour(index)
    # On a logarithmic axis a band that reaches 0 would cover all below it, so only its upper edge is drawn.
    bottomless, steps = log & (low <= 0) & (high > low), "steps-post" if whole else "default"
    if np.any(high > low):
        look: dict[str, Any] = {"color": colour, "alpha": style.BAND_ALPHA, "linewidth": 0}
        ax.fill_between(time, low, high, ~bottomless, step="post" if whole else None, **look)
    if bottomless.any():
        ax.plot(time, np.where(bottomless, high, np.nan), color=colour, linewidth=0.5, alpha=0.5, drawstyle=steps)
    line: dict[str, Any] = style.line_style(index) | {
        "drawstyle": steps if np.array_equal(mean, mean.round()) else "default"
    }
    ax.plot(time, mean, label=style.literal(label), marker="o" if len(time) == 1 else None, **line)
    if whole and not log:
        ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def _draw_pulses(ax: Axes, trace: Trace, pulses: Array, index: int, label: str) -> None:
    """A stem at each pulse, with the band as a bar. Between pulses the input does nothing."""
    time, (mean, low, high), colour = _axis(trace).places(pulses[0]), pulses[1:], style.colour(index)
    ax.vlines(time, 0, mean, color=colour, linewidth=0.8)
    ax.vlines(time, low, high, color=colour, linewidth=5, alpha=2 * style.BAND_ALPHA)
    look: dict[str, Any] = {"color": colour, "marker": style.marker(index), "markersize": 4, "linestyle": "none"}
    ax.plot(time, mean, label=style.literal(label), **look)
    ends = _axis(trace).places(trace.time[[0, -1]])
    ax.update_datalim([(end, 0) for end in ax.convert_xunits(ends)])


def _logarithmic(ax: Axes, series: Sequence[Array]) -> None:
    """A course that decays for ever would squeeze the others into a line, so only the top decades are shown."""
    values = np.concatenate([rows.ravel() for rows in series])
    if (values := values[values > 0]).size:
        ax.set_yscale("log")
        ax.set_ylim(max(values.min() / 2, values.max() / 10**_LOG_DECADES), values.max() * 2)
        style.plain_decades(ax.yaxis)


def _share_time_label(axes: list[Axes], trace: Trace) -> list[Axes]:
    for index, each in enumerate(axes):
        follower = axes[index + 1] if index + 1 < len(axes) else None
        stacked = follower is not None and each.get_position().y0 > follower.get_position().y0
        _axis(trace).label(each)
        if stacked:
            each.set_xlabel("")
    return axes
