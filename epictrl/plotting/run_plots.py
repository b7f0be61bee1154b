"""Courses over time: states and inputs with their bands, and rasters of update times."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from epictrl.errors import unknown_name
from epictrl.model import checks
from epictrl.plotting import style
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
    """Draw the states, the inputs and the update times of a run, and return the axes.

    A line is the mean of all paths, and its band holds the middle 90% of the kept ones.

    Args:
        ax: Up to three axes, for the states, the inputs and the updates. With fewer, the later panels are left out.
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
    panels = [("state", group) for group in ([lines] if chosen or log or ax is not None else _by_size(lines))]
    if trace.inputs and controlled:
        panels += [("input", group) for group in ([trace.inputs] if ax is not None else _by_size(trace.inputs))]
    count = len(panels) + bool(trace.updates)
    if ax is not None:
        count = min(count, np.array(ax, dtype=object).size)
    axes = style.panels(count, ax, size=(6.4, 3.6 if count == 1 else 2.1))
    for each, (label, series) in zip(axes, panels, strict=False):
        for name, rows in series.items():
            index = list(lines if name in lines else trace.inputs).index(name)
            _draw(each, trace.time, rows, index, name, log and each is axes[0])
        each.set_ylabel(label)
        if len(series) <= 2 * _MOST_LINES:
            style.legend_above(each)
    if log:
        _logarithmic(axes[0], list(lines.values()))
    if count > len(panels):
        plot_updates({"updates": trace}, axes[-1])
        axes[-1].set(yticks=[], ylabel="updates, by path" if len(trace.updates) > 1 else "updates")
    return _share_time_label(axes)


def _by_size(lines: Mapping[str, Array]) -> Sequence[Mapping[str, Array]]:
    """The lines in one group or, where some would lie flat on the axis of the others, in two."""
    sizes = {name: np.nanmax(np.abs(rows)) for name, rows in lines.items()}
    small = {name: rows for name, rows in lines.items() if 0 < sizes[name] < _FLAT_BELOW * max(sizes.values())}
    large = {name: rows for name, rows in lines.items() if name not in small}
    return [large, small] if small else [large]


def overview_panels(traces: Traces) -> list[tuple[str, str]]:
    """What an overview shows, as (group, name): the infected or else the first state, and then the inputs."""
    first = next(trace for trace in traces.values() if trace.states)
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
    return _share_time_label(axes)


def mark_capacity(ax: Axes, capacity: float) -> None:
    ax.axhline(capacity, color=style.GREY, linewidth=1, linestyle=":", label="capacity")


def plot_series(traces: Traces, group: str, name: str, ax: Axes | None = None, *, log: bool = False) -> Axes:
    """One state, input or signal under every strategy that has it."""
    ax = style.axes(ax)
    drawn = []
    for index, (label, trace) in enumerate(traces.items()):
        if (rows := getattr(trace, group).get(name)) is not None:
            _draw(ax, trace.time, rows, index, label, log)
            drawn.append(rows)
    ax.set(xlabel="time", ylabel=style.literal(f"input {name}" if group == "inputs" else name))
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
            ax.plot(np.repeat(times, 3), ends, color=style.colour(index), linewidth=0.5)
    ax.set_yticks(range(len(shown)), [style.literal(name) for _, name, _ in shown])
    ax.set(xlabel="time", ylim=(len(shown) - 0.5, -0.5))
    ax.set_xlim(min(trace.time[0] for trace in traces.values()), max(trace.time[-1] for trace in traces.values()))
    ax.grid(False)
    return ax


def _draw(ax: Axes, time: Array, rows: Array, index: int, label: str, log: bool) -> None:
    mean, low, high = rows
    # On a logarithmic axis a band that reaches 0 would cover all below it, so only its upper edge is drawn.
    bottomless = log & (low <= 0) & (high > low)
    if np.any(high > low):
        ax.fill_between(time, low, high, ~bottomless, color=style.colour(index), alpha=style.BAND_ALPHA, linewidth=0)
    if bottomless.any():
        ax.plot(time, np.where(bottomless, high, np.nan), color=style.colour(index), linewidth=0.5, alpha=0.5)
    ax.plot(time, mean, label=style.literal(label), marker="o" if len(time) == 1 else None, **style.line_style(index))
    ax.margins(x=0)
    style.without_offset(ax.yaxis)


def _logarithmic(ax: Axes, series: Sequence[Array]) -> None:
    """A course that decays for ever would squeeze the others into a line, so only the top decades are shown."""
    values = np.concatenate([rows.ravel() for rows in series])
    if (values := values[values > 0]).size:
        ax.set_yscale("log")
        ax.set_ylim(max(values.min() / 2, values.max() / 10**_LOG_DECADES), values.max() * 2)
        style.plain_decades(ax.yaxis)


def _share_time_label(axes: list[Axes]) -> list[Axes]:
    for index, each in enumerate(axes):
        follower = axes[index + 1] if index + 1 < len(axes) else None
        stacked = follower is not None and each.get_position().y0 > follower.get_position().y0
        each.set_xlabel("" if stacked else "time")
    return axes
