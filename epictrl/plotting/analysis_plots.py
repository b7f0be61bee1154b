"""Figures of an analysis: threshold curves and maps, densities, extinction and phase portraits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from epictrl.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Array = NDArray[np.float64]

_QUANTITIES = {
    "R0": "$R_0$",
    "R_S": "$R_S$",
    "mean": "growth rate of the mean",
    "mean_square": "growth rate of the mean square",
    "almost_sure": "almost-sure growth rate",
}
_SERIES = "epictrl-series"
_Z95 = 1.96


def plot_scan(
    grid: Mapping[str, Array],
    values: Array,
    quantity: str,
    level: float | None,
    crossings: Array | None,
    ax: Axes | None = None,
    *,
    label: str | None = None,
) -> Axes:
    """A curve with its `crossings` of the level, or a map. Curves drawn on the same axes take successive colours."""
    ax = style.axes(ax)
    names, axes = [style.literal(name) for name in grid], list(grid.values())
    quantity = _QUANTITIES.get(quantity) or style.literal(quantity)
    if len(axes) == 1:
        _series(ax, axes[0], values, quantity if label is None else style.literal(label))
        if level is not None and crossings is not None:
            ax.axhline(level, color=style.GREY, linewidth=0.8)
            ax.plot(crossings, np.full(len(crossings), level), "o", color=style.BLACK, markersize=4)
        ax.set(xlabel=names[0], ylabel=quantity if ax.get_ylabel() in ("", quantity) else "threshold quantity")
        if label is not None or _count(ax) > 1:
            style.legend(ax)
        return ax
    values = np.ma.masked_invalid(values.T)
    ax.figure.colorbar(ax.contourf(*axes, values, levels=14, cmap=style.COLOUR_MAP), ax=ax, label=quantity)
    if level is not None and values.min() < level < values.max():
        line = ax.contour(*axes, values, levels=[level], colors="white", linewidths=1.8)
        ax.clabel(line, fmt={level: f" {level:g} "}, fontsize=10)
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.grid(visible=False)
    return ax


def plot_density(edges: Array, values: Array, errors: Array, name: str, ax: Axes | None = None) -> Axes:
    """A histogram as a line, with its 95% band."""
    ax = style.axes(ax)
    centres = (edges[:-1] + edges[1:]) / 2
    colour = _series(ax, centres, values, "simulation")
    low, high = values - _Z95 * errors, values + _Z95 * errors
    ax.fill_between(centres, np.maximum(low, 0), high, color=colour, alpha=2 * style.BAND_ALPHA, linewidth=0)
    ax.set(xlabel=style.literal(name), ylabel="stationary density")
    return ax


def plot_amplitude(
    r: Array, density: Array, peak: tuple[float, float] | None, ax: Axes | None = None, *, label: str | None = None
) -> Axes:
    """The amplitude's stationary density, with a dot at its `peak`."""
    ax = style.axes(ax)
    colour = _series(ax, r, density, "averaging" if label is None else style.literal(label))
    if peak is not None:
        ax.plot(*peak, "o", color=colour, markersize=5)
    ax.set(xlabel="amplitude r", ylabel="stationary density")
    if label is not None or _count(ax) > 1:
        style.legend(ax)
    return ax


def plot_extinction(ends: Array, t_final: float, ax: Axes | None = None) -> Axes:
    """The share of paths without infection by each time, with its 95% band. `ends` has each path's time."""
    ax = style.axes(ax)
    times = np.linspace(0, t_final, 600)
    share = np.searchsorted(np.sort(ends), times, side="right") / len(ends)
    half_width = _Z95 * np.sqrt(share * (1 - share) / len(ends))
    colour = _series(ax, times, share, "extinction")
    ax.fill_between(times, share - half_width, share + half_width, color=colour, alpha=style.BAND_ALPHA, linewidth=0)
    ax.set(xlabel="time", ylabel="probability of extinction", ylim=(-0.02, 1.02))
    return ax


def plot_portrait(
    names: Sequence[str],
    box: Array,
    paths: Sequence[Array],
    own: Array | None,
    rests: Sequence[tuple[Sequence[float], str]],
    ax: Axes | None = None,
) -> Axes:
    """Paths in a plane, the one from the start (`own`) in colour, and the equilibria as (place, stability)."""
    ax = style.axes(ax, size=(5.6, 4.4))
    for path in paths:
        _path(ax, path, box, style.GREY, 0.7, None)
    if own is not None:
        _path(ax, own, box, style.BLUE, 1.8, "from the start")
    for stability, face in {"stable": style.VERMILION, "marginal": style.ORANGE, "unstable": "white"}.items():
        points = [place for place, kind in rests if kind == stability]
        if points:
            look = {"color": style.VERMILION, "markerfacecolor": face, "markersize": 8, "markeredgewidth": 1.6}
            ax.plot(*np.transpose(points), "o", label=stability, zorder=4, **look)  # type: ignore[arg-type]
    wider = box + 0.03 * np.diff(box) * [-1, 1]
    ax.set(xlabel=style.literal(names[0]), ylabel=style.literal(names[1]), xlim=wider[0], ylim=wider[1])
    style.legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=4, columnspacing=1.2, handletextpad=0.4)
    return ax


def _path(ax: Axes, path: Array, box: Array, colour: str, width: float, label: str | None) -> None:
    """A path with an arrowhead a short way along it."""
    ax.plot(*path.T, color=colour, linewidth=width, label=label)
    travelled = np.cumsum(np.linalg.norm(np.diff(path, axis=0) / np.diff(box).T, axis=1))
    if len(travelled) and travelled[-1] > 0.03:
        k = int(np.searchsorted(travelled, min(0.1, travelled[-1] / 2)))
        arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": width, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", tuple(path[k + 1]), tuple(path[k]), arrowprops=arrow)


def _count(ax: Axes) -> int:
    return sum(str(line.get_gid()).startswith(_SERIES) for line in ax.lines)


def _series(ax: Axes, x: Array, y: Array, label: str) -> str:
    """Draw a line in the next style, and give its colour."""
    index = _count(ax)
    ax.plot(x, y, label=label, gid=f"{_SERIES}-{index}", **style.line_style(index))
    return style.colour(index)
