"""Figures of an optimal plan: its states, inputs and adjoints, and how its solver converged."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from epictrl.plotting import style
from epictrl.plotting.naming import Naming
from epictrl.plotting.time_axis import TimeAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Array = NDArray[np.float64]
Curves = Mapping[str, Array]

MOST_LABELS = 8
_LONGEST_LABEL, _MOST_COLOURS = 30, 6


def plot_plan(
    time: Array,
    states: Curves,
    inputs: Curves,
    adjoints: Curves,
    ax: Sequence[Axes] | None = None,
    *,
    title: str,
    stepped: bool,
    naming: Naming,
    baseline: tuple[Array, Curves] | None = None,
    pulses: Mapping[str, Mapping[float, float]] | None = None,
    sharing: tuple[Curves, Curves] | None = None,
) -> list[Axes]:
    """States, inputs (`stepped` or not) and adjoints against time. `baseline` has times and states with no control.

    The inputs in `pulses` are drawn as their sizes at their times. `sharing` has what each input takes of its supply,
    and each supply's price. They get a panel each, unless `ax` has only three.
    """
    sharing = None if ax is not None and len(ax) == 3 else sharing
    panels = style.panels(3 if sharing is None else 5, ax)
    top, middle, bottom = panels[:3]
    axis = TimeAxis(naming, time)
    places = axis.places(time)
    _draw(top, places, states, naming, linestyle="-")
    if baseline is not None:
        for index, name in enumerate(states):
            top.plot(
                axis.places(baseline[0]), baseline[1][name], color=style.colour(index), linestyle=":", linewidth=1.2
            )
        top.plot([], [], color=style.GREY, linestyle=":", label="no control")
    pulses = pulses or {}
    steady = {name: values for name, values in inputs.items() if name not in pulses}
    _draw(middle, places, steady, naming, drawstyle="steps-post" if stepped else "default")
    for index, (name, sizes) in enumerate(pulses.items(), len(steady)):
        label = style.literal(naming.name(name)) if index < MOST_LABELS else None
        times, heights = axis.places(list(sizes)), list(sizes.values())
        middle.vlines(times, 0, heights, color=style.colour(index), linewidth=1.2)
        middle.plot(times, heights, "o", color=style.colour(index), markersize=4, label=label)
    _draw(bottom, places, adjoints, naming)
    if sharing is not None:
        _stack(panels[3], places, sharing[0], naming)
        prices = {
            textwrap.shorten(text, _LONGEST_LABEL, placeholder=f" … ({k})"): each
            for k, (text, each) in enumerate(sharing[1].items(), 1)
        }
        _draw(panels[4], places, prices, naming)
    for panel, label in zip(panels, ("states", "inputs", "adjoints", "supply used", "its price"), strict=False):
        panel.set_ylabel(label)
        style.without_offset(panel.yaxis)
        style.legend(panel, loc="upper left", bbox_to_anchor=(1, 1))
    top.set_title(title, fontsize=10, loc="left")
    axis.label(panels[-1])
    return panels


def plot_history(history: Curves, ax: Sequence[Axes] | None = None) -> list[Axes]:
    """The cost and the solver's own residual at each iteration. A grey line marks each change of grid."""
    panels = top, bottom = style.panels(2, ax)
    top.plot(history["cost"], **style.line_style(0))
    bottom.semilogy(np.where(history["residual"] > 0, history["residual"], np.nan), **style.line_style(0))
    for panel, label in zip(panels, ("cost", "residual"), strict=True):
        panel.set_ylabel(label)
        for change in np.flatnonzero(np.diff(history["nodes"])):
            panel.axvline(change + 0.5, color=style.GREY, linewidth=0.8)
    bottom.set_xlabel("iteration")
    return panels


def _stack(ax: Axes, time: NDArray[Any], curves: Curves, naming: Naming) -> None:
    """Too many bands for distinct colours get a scale from first to last, and the legend names some along it."""
    from matplotlib import colormaps

    count = len(curves)
    scale = colormaps["viridis"](np.linspace(0, 1, count))
    colours = [style.colour(k) for k in range(count)] if count <= _MOST_COLOURS else list(scale)
    bands = ax.stackplot(time, *curves.values(), colors=colours, edgecolor="white", linewidth=0.3)
    for index in np.unique(np.linspace(0, count - 1, MOST_LABELS).round().astype(int)):
        bands[index].set_label(style.literal(naming.name(list(curves)[index])))


def _draw(ax: Axes, time: NDArray[Any], curves: Curves, naming: Naming, **options: Any) -> None:
    """Past a few curves the legend names only the largest, as it would otherwise outgrow the panel."""
    named = sorted(curves, key=lambda name: -np.abs(curves[name]).mean())[:MOST_LABELS]
    for index, (name, values) in enumerate(curves.items()):
        label = style.literal(naming.name(name)) if name in named else None
        ax.plot(time, values, label=label, **style.line_style(index) | options)
