"""A fit against its counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib import dates
from numpy.typing import NDArray

from epictrl.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Curve:
    """One column's counts, and at `times` the fitted mean with the band in which counts should fall."""

    column: str
    expression: str
    counts: pd.Series
    times: pd.Index
    mean: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]


def plot_fit(
    curves: Sequence[Curve], level: float, ax: Axes | Sequence[Axes] | None = None, *, log: bool = False
) -> list[Axes]:
    panels = style.panels(len(curves), ax, size=(6.4, 3.6 if len(curves) == 1 else 2.6))
    for panel, curve in zip(panels, curves, strict=True):
        panel.plot(curve.counts.index, curve.counts, "o", color=style.BLACK, markersize=3.5, zorder=3, label="counts")
        panel.plot(curve.times, curve.mean, label=style.literal(f"fitted {curve.expression}"), **style.line_style(0))
        band = f"range of {level * 100:g}% of counts"
        panel.fill_between(
            curve.times, curve.low, curve.high, color=style.BLUE, alpha=style.BAND_ALPHA, lw=0, label=band
        )
        panel.set_ylabel(style.literal(curve.column))
        if log:
            panel.set_yscale("log")
        if isinstance(curve.times, pd.DatetimeIndex):
            locator = dates.AutoDateLocator(interval_multiples=False)
            panel.xaxis.set_major_locator(locator)
            panel.xaxis.set_major_formatter(dates.DateFormatter(_date_format(curve.times)))
        elif panel is panels[-1]:
            panel.set_xlabel("time")
        style.legend(panel)
    return panels


def _date_format(times: pd.DatetimeIndex) -> str:
    return "%d %b\n%Y" if times[-1] - times[0] > pd.Timedelta(days=4) else "%H:%M\n%d %b"
