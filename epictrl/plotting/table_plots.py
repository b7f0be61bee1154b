"""Figures of a study's table: scores, trade-offs with their fronts, and curves and maps over swept values.

`names` lists all of the study's controllers, so that each keeps its colour from one figure to the next.
`words` gives what an axis calls a column.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from epictrl.plotting import style

_MOST_TICKS, _MOST_MARKERS = 8, 40

Words = Callable[[str], str]


def plot_scores(
    rows: pd.DataFrame, metric: str, names: Sequence[str], ax: Axes | None = None, words: Words = str
) -> Axes:
    """A bar for each strategy, with its interval and its value."""
    ax = style.axes(ax)
    colours = [style.colour(names.index(name)) for name in rows["controller"]]
    look: dict[str, Any] = {"color": colours, "height": 0.62, "error_kw": {"elinewidth": 0.8}}
    bars = ax.barh(range(len(rows)), rows[metric].fillna(0), xerr=_errors(rows, metric), **look)
    texts = [f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}" for value in rows[metric]]
    texts = ["–" if text == "nan" else text for text in texts]
    if metric == "updates":
        texts = ["continuous" if flag is True else text for flag, text in zip(rows["continuous"], texts, strict=True)]
    ax.bar_label(bars, texts, padding=3, fontsize=8)
    ax.set_yticks(range(len(rows)), [style.literal(name) for name in rows["controller"]])
    ax.set(xlabel=style.axis_label(words(metric)), ylim=(len(rows) - 0.4, -0.6))
    ax.margins(x=0.35)
    ax.locator_params(axis="x", nbins=4)
    if rows[metric].abs().max() >= 1e4:  # head counts, whose ticks would run together or put "1e6" on the label
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.grid(False, axis="y")
    return ax


def plot_front(
    rows: pd.DataFrame,
    front: pd.DataFrame,
    x: str,
    y: str,
    names: Sequence[str],
    ax: Axes | None = None,
    words: Words = str,
) -> Axes:
    """Each row as a point, filled if it is certified, and the staircase through those on the `front`."""
    ax = style.axes(ax)
    ordered = front.sort_values([x, y])
    ax.step(ordered[x], ordered[y], where="post", color=style.GREY, linewidth=1, label="Pareto front", zorder=1)
    for name, own in rows.groupby("controller", sort=False):
        index = names.index(str(name))
        errors: dict[str, Any] = {"xerr": _errors(own, x), "yerr": _errors(own, y)}
        ax.errorbar(own[x], own[y], **errors, fmt="none", ecolor=style.colour(index), elinewidth=0.8)
        _points(ax, own[x], own[y], own["certificate"], index)
    ax.set(
        xlabel=style.axis_label(words(x)),
        ylabel=style.axis_label(words(y)),
        xscale=_scale(rows[x]),
        yscale=_scale(rows[y]),
    )
    if x == "updates" and rows[x].max() > 100 and rows[x].min() < 1:
        ax.set_xscale("symlog", linthresh=1)
        ax.set_xlim(-0.3, 2 * rows[x].max())
    style.plain_decades(ax.xaxis)
    style.plain_decades(ax.yaxis)
    return ax


def plot_curves(
    rows: pd.DataFrame, key: str, metric: str, names: Sequence[str], ax: Axes | None = None, words: Words = str
) -> Axes:
    """A metric against one swept value, for each strategy, with its interval as a band."""
    ax = style.axes(ax)
    values = list(dict.fromkeys(rows[key]))
    numeric = _numeric(values)
    for name, own in rows.groupby("controller", sort=False):
        index = names.index(str(name))
        own = own.sort_values(key) if numeric else own
        x = own[key].astype(float) if numeric else own[key].map(values.index)
        band = own[f"{metric}_low"], own[f"{metric}_high"]
        ax.fill_between(x, *band, color=style.colour(index), alpha=style.BAND_ALPHA, linewidth=0)
        ax.plot(x, own[metric], **style.line_style(index))
        every = slice(None, None, -(-len(own) // _MOST_MARKERS))
        _points(ax, x.iloc[every], own[metric].iloc[every], own["certificate"].iloc[every], index, size=22)
    ax.set(xlabel=style.axis_label(words(key)), ylabel=style.axis_label(words(metric)), yscale=_scale(rows[metric]))
    if numeric:
        gaps = np.diff(sorted(values))
        ax.set_xscale("log" if len(gaps) > 1 and min(values) > 0 and gaps[-1] > 5 * gaps[0] else "linear")
    else:
        ax.set_xticks(*_ticks(values), rotation=20, ha="right")
    style.plain_decades(ax.xaxis)
    style.plain_decades(ax.yaxis)
    return ax


def plot_map(rows: pd.DataFrame, x: str, y: str, metric: str, ax: Axes | None = None, words: Words = str) -> Axes:
    """One strategy's metric over two swept values. A dot marks a certified point, and a cross a refuted one."""
    ax = style.axes(ax)
    across, up = (_ordered(rows[key]) for key in (x, y))
    columns, lines = rows[x].map(across.index).to_numpy(int), rows[y].map(up.index).to_numpy(int)
    grid = np.full((len(up), len(across)), np.nan)
    grid[lines, columns] = rows[metric]
    norm = LogNorm() if _scale(rows[metric]) == "log" else Normalize()
    image = ax.imshow(grid, origin="lower", aspect="auto", cmap=style.COLOUR_MAP, norm=norm, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=style.axis_label(words(metric)))
    size = min(30.0, 5000 / max(grid.shape) ** 2)
    for status, marker in (("certified", "o"), ("refuted", "X")):
        marked = (rows["certificate"] == status).to_numpy()
        ax.scatter(columns[marked], lines[marked], size, "white", marker=marker, edgecolors="black", linewidths=0.5)
    ax.set_xticks(*_ticks(across))
    ax.set_yticks(*_ticks(up))
    ax.set(xlabel=style.axis_label(words(x)), ylabel=style.axis_label(words(y)))
    ax.grid(False)
    return ax


def legend_handles(names: Sequence[str], *, markers: bool, lines: bool) -> list[Line2D]:
    """One legend for a whole figure."""
    handles = []
    for index, name in enumerate(names):
        look: dict[str, Any] = style.line_style(index) | ({} if lines else {"linestyle": "none"})
        handles.append(Line2D([], [], marker=style.marker(index) if markers else "", label=style.literal(name), **look))
    return handles


def _points(ax: Axes, x: pd.Series, y: pd.Series, status: pd.Series, index: int, size: float = 42) -> None:
    faces = [style.colour(index) if each == "certified" else "white" for each in status]
    ax.scatter(x, y, size, faces, marker=style.marker(index), edgecolors=style.colour(index), linewidths=1.2, zorder=3)


def _errors(rows: pd.DataFrame, metric: str) -> np.ndarray:
    return np.nan_to_num([rows[metric] - rows[f"{metric}_low"], rows[f"{metric}_high"] - rows[metric]]).clip(0)


def _scale(values: pd.Series) -> str:
    return "log" if 0 < 30 * values.min() < values.max() else "linear"


def _numeric(values: Sequence[object]) -> bool:
    return all(
        isinstance(value, int | float) and not isinstance(value, bool) and np.isfinite(value) for value in values
    )


def _ordered(column: pd.Series) -> list:
    values = list(dict.fromkeys(column))
    return sorted(values) if _numeric(values) else values


def _ticks(values: Sequence[object]) -> tuple[range, list[str]]:
    places = range(0, len(values), -(-len(values) // _MOST_TICKS))
    return places, [f"{values[i]:.3g}" if isinstance(values[i], float) else style.literal(values[i]) for i in places]
