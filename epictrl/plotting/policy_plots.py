"""Maps of a policy: what it does in which state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, CenteredNorm, Normalize
from numpy.typing import NDArray

from epictrl.plotting import style
from epictrl.plotting.naming import Naming
from epictrl.plotting.time_axis import TimeAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Array = NDArray[np.float64]

_PATHS_DRAWN = 12
_PALE_TO_DARK, _TWO_SIDED = "YlOrBr", "RdBu_r"


class Scale(NamedTuple):
    """An axis of a map: a state, or "t"."""

    name: str
    values: Array
    log: bool = False


class Map(NamedTuple):
    """One input's `values`, with a row for each value of `up`. The other states are held `still`."""

    name: str
    values: Array
    levels: Array | None
    across: Scale
    up: Scale
    time: float | None
    regime: int | None
    still: Mapping[str, float]
    paths: tuple[Array, Array]
    dots: tuple[Array, Array] | None


def plot_maps(
    rows: Sequence[Sequence[Map]], ax: Axes | Sequence[Axes] | None = None, *, title: str, naming: Naming
) -> list[Axes]:
    """Maps of one input share their colours."""
    columns = len(rows[0])
    size = (6.4, 4.0) if columns == 1 else (3.5, 3.3)
    panels = style.panels(len(rows) * columns, ax, columns=columns, size=size, share_x=False)
    for number, row in enumerate(rows):
        own = panels[number * columns : (number + 1) * columns]
        colours = _colours([each for other in rows for each in other if each.name == row[0].name])
        for panel, each in zip(own, row, strict=True):
            _draw(panel, each, colours, naming)
        own[0].set_ylabel(style.axis_label(naming.name(row[0].up.name)))
        label = style.axis_label(naming.name(row[0].name))
        own[-1].figure.colorbar(colours, ax=own, label=label, ticks=row[0].levels, pad=0.02)
    if ax is None:
        key = "Lines are simulated paths" + ("" if rows[0][0].dots is None else ", and dots where they are at the time")
        panels[0].figure.suptitle(f"{title}\n{key}", fontsize=10)
    return panels


def _colours(maps: Sequence[Map]) -> ScalarMappable:
    levels, drawn = maps[0].levels, np.concatenate([each.values[np.isfinite(each.values)] for each in maps])
    low, high = (drawn.min(), drawn.max()) if drawn.size else (0, 0)
    if levels is not None and len(levels) > 1:
        gaps = np.diff(levels) / 2
        edges = [levels[0] - gaps[0], *(levels[:-1] + gaps), levels[-1] + gaps[-1]]
        return ScalarMappable(BoundaryNorm(edges, 200), _PALE_TO_DARK)
    if low < 0:
        return ScalarMappable(CenteredNorm(halfrange=max(-low, high)), _TWO_SIDED)
    return ScalarMappable(Normalize(low, high if high > low else low + 1), _PALE_TO_DARK)


def _draw(ax: Axes, drawn: Map, colours: ScalarMappable, naming: Naming) -> None:
    across, up, paths_up = drawn.across, drawn.up, drawn.paths[1]
    paths_across: NDArray[Any] = drawn.paths[0]
    places: NDArray[Any] = across.values
    if across.name == "t":
        axis = TimeAxis(naming, across.values)
        places, paths_across = axis.places(across.values), np.broadcast_to(axis.places(paths_across[0]), paths_up.shape)
    ax.pcolormesh(
        places, up.values, drawn.values, norm=cast(Normalize, colours.norm), cmap=colours.cmap, rasterized=True
    )
    few = len(paths_up) < _PATHS_DRAWN
    lines = paths_across[:_PATHS_DRAWN].T, paths_up[:_PATHS_DRAWN].T
    ax.plot(*lines, color=style.BLUE, linewidth=1.4 if few else 0.6, alpha=1 if few else 0.45)
    if drawn.dots is not None:
        ax.plot(*drawn.dots, "o", color=style.BLACK, markersize=5 if few else 3.5, markeredgecolor="w", mew=0.4)
    if across.log:
        ax.set_xscale("log")
    if up.log:
        ax.set_yscale("log")
    ax.set(xlim=places[[0, -1]], ylim=up.values[[0, -1]])
    ax.grid(visible=False)
    for each in (ax.yaxis,) if across.name == "t" else (ax.xaxis, ax.yaxis):
        style.without_offset(each)
        style.plain_decades(each)
    if across.name == "t":
        axis.label(ax)
    else:
        ax.set_xlabel(style.literal(naming.name(across.name)))
    ax.set_title(_caption(drawn, naming), fontsize=9, loc="left")


def _caption(drawn: Map, naming: Naming) -> str:
    parts = []
    if drawn.time is not None:
        date = naming.date(drawn.time)
        parts.append(f"{date.date()}" if date else f"t = {drawn.time:.3g}")
    if drawn.regime is not None:
        parts.append(f"regime {drawn.regime}")
    return style.literal(", ".join([*parts, *(f"{naming.name(x)} = {value:.3g}" for x, value in drawn.still.items())]))
