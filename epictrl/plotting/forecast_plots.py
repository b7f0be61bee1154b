"""Draws of a course as a median with bands: a nowcast's past, and a forecast's future."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import dates
from numpy.typing import ArrayLike, NDArray

from epictrl.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_EARLIER, _EARLIER_FOR_EACH_LATER = 20, 3


@dataclass(frozen=True)
class Fan:
    """`draws` has a column for each of `times`. `counts` came before them, and `later` are to set against them."""

    label: str
    times: pd.Index
    draws: NDArray[np.float64]
    counts: pd.Series | None = None
    later: pd.Series | None = None


def plot_fans(
    fans: Sequence[Fan],
    today: Any,
    level: float,
    ax: Axes | Sequence[Axes] | None = None,
    *,
    columns: int = 1,
    log: bool = False,
) -> list[Axes]:
    size = (6.8 if columns == 1 else 4.2, 3.6 if len(fans) == 1 else 2.3)
    panels = style.panels(len(fans), ax, columns=columns, size=size)
    for panel, fan in zip(panels, fans, strict=True):
        _draw(panel, fan, level)
        panel.axvline(today, color=style.GREY, lw=0.9, ls=":", label=f"today, {_named(today)}")
        panel.set_ylabel(style.axis_label(fan.label))
        if log:
            panel.set_yscale("log")
        style.without_offset(panel.yaxis)
        label_time(panel, fan.times, is_last=panel in panels[-columns:])
    if ax is None:
        figure, (handles, labels) = panels[0].figure, panels[0].get_legend_handles_labels()
        across = style.legend_columns(labels, size[0] * columns)
        figure.legend(handles, labels, loc="outside upper center", ncols=across, frameon=False, fontsize=9)
    else:
        style.legend(panels[0])
    return panels


def label_time(panel: Axes, times: pd.Index, *, is_last: bool) -> None:
    if isinstance(times, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        panel.xaxis.set_major_locator(locator)
        formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
        firsts = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
        panel.xaxis.set_major_formatter(
            dates.ConciseDateFormatter(locator, None, formats, zero_formats=firsts, show_offset=False)
        )
    elif is_last:
        panel.set_xlabel("time")


def _draw(panel: Axes, fan: Fan, level: float) -> None:
    if fan.counts is not None:
        shown = fan.counts.iloc[-max(_FEWEST_EARLIER, _EARLIER_FOR_EACH_LATER * len(fan.times)) :]
        panel.plot(shown.index, shown, "o", color=style.BLACK, markersize=3, label="reported")
    _line(panel, fan.times, np.median(fan.draws, axis=0), style.BLUE, "median")
    for share, alpha in ((0.5, 2 * style.BAND_ALPHA), (level, style.BAND_ALPHA)):
        low, high = np.quantile(fan.draws, [(1 - share) / 2, (1 + share) / 2], axis=0)
        _band(panel, fan.times, low, high, color=style.BLUE, alpha=alpha, label=f"{share * 100:g}% range")
    if fan.later is not None:
        panel.plot(fan.later.index, fan.later, "x", color=style.VERMILION, markersize=4, label="reported later")


def _line(panel: Axes, times: pd.Index, values: ArrayLike, colour: str, label: str | None) -> None:
    panel.plot(times, values, color=colour, label=label, marker="_" if len(times) == 1 else None, markersize=10, mew=2)


def _band(panel: Axes, times: pd.Index, low: NDArray[np.float64], high: NDArray[np.float64], **look: Any) -> None:
    """At a single time it is a bar."""
    if len(times) > 1:
        panel.fill_between(times, low, high, lw=0, **look)
    else:
        panel.vlines(times, low, high, lw=8, **look)


def _named(today: Any) -> str:
    return f"{today.day} {today:%b %Y}" if isinstance(today, pd.Timestamp) else f"t = {today:g}"


def plot_backtest(
    scores: pd.DataFrame, level: float, ax: Axes | Sequence[Axes] | None = None, *, log: bool = False
) -> list[Axes]:
    """`scores` is a back-test's table."""
    by_column = scores.groupby("column", sort=False)
    panels = style.panels(by_column.ngroups, ax, size=(7.2, 3.6 if by_column.ngroups == 1 else 2.6))
    for panel, (column, rows) in zip(panels, by_column, strict=True):
        for number, (_, own) in enumerate(rows.groupby("origin")):
            colour, times = style.colour(number % 2), pd.Index(own["date"])
            line, band = ("forecast from each origin", f"{level * 100:g}% range") if number == 0 else (None, None)
            _line(panel, times, own["median"], colour, line)
            _band(panel, times, own["low"].to_numpy(), own["high"].to_numpy(), color=colour, alpha=0.15, label=band)
        counts = rows.drop_duplicates("date")
        panel.plot(counts["date"], counts["count"], "o", color=style.BLACK, markersize=2.5, label="reported")
        panel.set_ylabel(style.axis_label(f"{column} ({rows['held'].mean():.0%} held)"))
        if log:
            panel.set_yscale("log")
        style.without_offset(panel.yaxis)
        label_time(panel, pd.Index(rows["date"]), is_last=panel is panels[-1])
    style.legend_above(panels[0])
    return panels
