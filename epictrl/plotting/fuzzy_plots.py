"""The figure of a fuzzy sliding-mode controller's schedule of gains."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from epictrl.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Array = NDArray[np.float64]

_MOST_LABELS = 8


def plot_schedule(
    name: str,
    values: Array,
    memberships: Array,
    gains: Mapping[str, Array],
    ax: Sequence[Axes] | None = None,
    *,
    sector: tuple[float, float],
    set_point: float,
) -> list[Axes]:
    """Each rule's membership, and each of the `gains`, along the `values` of one state."""
    top, bottom = style.panels(2, ax)
    for rule, weights in enumerate(memberships):
        top.plot(values, weights, label=f"rule {rule + 1}", **style.line_style(rule))
    for index, (label, gain) in enumerate(gains.items()):
        bottom.plot(values, gain, label=style.literal(label), **style.line_style(index))
    for panel, label in ((top, "membership"), (bottom, "gain")):
        panel.set_ylabel(label)
        if len(panel.lines) <= _MOST_LABELS:
            style.legend(panel, loc="center left", bbox_to_anchor=(1, 0.5))
        panel.axvspan(*sector, color=style.GREY, alpha=0.08, linewidth=0)
        panel.axvline(set_point, color=style.GREY, linewidth=0.8)
    bottom.set_xlabel(style.literal(f"{name} (sector shaded, set point marked)"))
    return [top, bottom]
