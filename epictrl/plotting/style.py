"""The look of every figure: colours, axes, and labels that keep users' text as text.

Nothing here changes matplotlib's global settings.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullLocator

from epictrl.errors import InputError, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Okabe and Ito's palette for colour-blind readers, less the yellow that fades on white.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, BLACK, GREY = "#E69F00", "#56B4E9", "#000000", "#7F7F7F"
# Three dark ones of Tol's muted palette follow, for longer comparisons.
WINE, OLIVE, INDIGO = "#882255", "#999933", "#332288"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, BLACK, SKY, WINE, OLIVE, INDIGO)
STATUS_COLOURS = {"certified": BLUE, "refuted": VERMILION, "inconclusive": "#BBBBBB"}
COLOUR_MAP = "viridis"
BAND_ALPHA = 0.18

_DASHES = ("-", (0, (5, 1.5)), (0, (4, 1.2, 1, 1.2)), (0, (1.2, 1.2)))
_MARKERS = "osD^vPX<>h"
_LONGEST_LABEL, _LONGEST_LINE = 80, 30
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def colour(index: int) -> str:
    """The colour of the series with this index."""
    return PALETTE[index % len(PALETTE)]


def line_style(index: int) -> dict[str, Any]:
    """Keywords for ``Axes.plot``: series differ in dashes too, so they survive a grey print."""
    return {"color": colour(index), "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.6}


def marker(index: int) -> str:
    """The marker of the series with this index. It shifts by one each time the colours repeat."""
    return _MARKERS[(index + index // len(PALETTE)) % len(_MARKERS)]


def literal(text: object) -> str:
    """A user's text as a label that matplotlib shows as written.

    Dollar signs would start mathematics, and a leading underscore would hide a legend entry.
    """
    label = re.sub(r"[\x00-\x1f\x7f]", " ", str(text))
    if len(label) > _LONGEST_LABEL:
        label = label[: _LONGEST_LABEL - 1] + "…"
    label = label.replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def axis_label(text: object) -> str:
    """As `literal`, on lines that fit beside a small panel."""
    return "\n".join(textwrap.wrap(literal(text), _LONGEST_LINE, break_long_words=False, break_on_hyphens=False))


def tidy(ax: Axes) -> Axes:
    """Give axes the house style: two spines and a faint grid."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E6E6E6", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.tick_params(labelsize=9)
    return ax


def axes(ax: Axes | None = None, *, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """The caller's axes as they are, or styled ones in a new pyplot figure."""
    return panels(1, ax, size=size)[0]


def panels(
    count: int,
    ax: Axes | Sequence[Axes] | None = None,
    *,
    columns: int = 1,
    size: tuple[float, float] = (6.4, 2.3),
    share_x: bool = True,
    detached: bool = False,
) -> list[Axes]:
    """``count`` axes: the caller's, or a new grid whose panels each measure ``size`` inches.

    A ``detached`` figure is unknown to pyplot: it opens no window and needs no closing.
    """
    if ax is not None:
        given = list(np.array(ax, dtype=object).flat)
        if not all(hasattr(each, "plot") for each in given):
            raise InputError(f"ax must be matplotlib axes, not {shorten(ax)}. Name the others, as in states=.")
        if len(given) < count:
            raise InputError(f"This plot has {count} panels, but ax holds {len(given)} axes.")
        return given[:count]
    columns = min(columns, count)
    rows = -(-count // columns)
    inches = (size[0] * columns, size[1] * rows)
    if detached:
        figure = Figure(figsize=inches, layout="constrained")
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=inches, layout="constrained")
    made: list[Axes] = []
    for index in range(count):
        shared = made[0] if share_x and made else None
        made.append(tidy(figure.add_subplot(rows, columns, index + 1, sharex=shared)))
    return made


def legend(ax: Axes, **options: Any) -> None:
    """Add a frameless legend, if anything on the axes has a label."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**{"frameon": False, "fontsize": 9, **options})


def legend_columns(labels: Sequence[str], inches: float) -> int:
    """As many columns as fit in this width, in rows of even length."""
    most = max(1, int(inches / (0.55 + 0.075 * max(map(len, labels), default=0))))
    rows = -(-len(labels) // most) or 1
    return -(-len(labels) // rows) or 1


def legend_above(ax: Axes) -> None:
    """Put the legend over the axes, where it hides no data."""
    columns = legend_columns(ax.get_legend_handles_labels()[1], ax.bbox.width / ax.figure.dpi * 1.1)
    legend(ax, loc="lower left", bbox_to_anchor=(0, 1.02), ncols=columns, borderaxespad=0, columnspacing=1.4)


def without_offset(axis: Axis) -> None:
    """Write very large or small values out, since matplotlib's common factor would stand under the legend."""
    size = np.abs(axis.get_data_interval()).max()
    if axis.get_scale() == "linear":
        axis.set_major_formatter(EngFormatter(sep="") if size >= 1e5 else "{x:.10g}")


def plain_decades(axis: Axis) -> None:
    """Label a logarithmic axis at its decades only. Minor ticks and mathematical type take most of a figure's time."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and high < 60 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    if axis.get_scale() != "linear":
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(_decade)


def _decade(value: float, _position: float) -> str:
    if value <= 0 or 1e-3 <= value <= 1e3:
        return f"{value:g}"
    digit, power = f"{value:.0e}".split("e")
    return f"{digit}×10".removeprefix("1×") + str(int(power)).translate(_SUPERSCRIPTS)
