"""Figures of certificates: the planes of gains, periods and delays, and a stress test."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.patches import Patch
from numpy.typing import NDArray

from epictrl.plotting import style

Array = NDArray[np.float64]

EMPTIES = "may empty a compartment"
_SHADE = 0.45


def plot_plane(
    gains: Array, periods: Array, verdicts: NDArray[np.str_], tau_star: Array, tau_fail: Array, ax: Axes | None = None
) -> Axes:
    """Each pair's verdict, a status or `EMPTIES`, as a cell under the curves of `tau_star` and `tau_fail`."""
    ax = style.axes(ax, size=(6.4, 4.4))
    named = style.STATUS_COLOURS | ({EMPTIES: "#F0E442"} if (verdicts == EMPTIES).any() else {})
    shades = {verdict: to_rgba(colour, _SHADE) for verdict, colour in named.items()}
    codes = np.vectorize(list(shades).index)(verdicts).T
    colours = ListedColormap(list(shades.values()))
    ax.pcolormesh(gains, periods, codes, cmap=colours, vmin=-0.5, vmax=len(shades) - 0.5, shading="nearest")
    limits = ax.get_xlim(), ax.get_ylim()
    curves = [
        *ax.plot(gains, tau_star, color=style.BLUE, marker=".", label="longest certified gap"),
        *ax.plot(gains, tau_fail, color=style.BLACK, linestyle="--", label="linearised loop unstable"),
    ]
    ax.set(xlim=limits[0], ylim=(max(limits[1][0], 0), limits[1][1]), xlabel="gain", ylabel="period")
    ax.grid(visible=False)
    patches = [Patch(facecolor=shade, label=verdict) for verdict, shade in shades.items()]
    style.legend(ax, handles=patches + curves, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_delays(periods: Array, delay_star: Array, delay_fail: Array, ax: Axes | None = None) -> Axes:
    """The longest certified delay, and that at which the linearised loop fails, against the period."""
    ax = style.axes(ax)
    ax.plot(periods, delay_fail, color=style.BLACK, linestyle="--", marker=".", label="linearised loop unstable")
    ax.plot(periods, delay_star, color=style.BLUE, marker="o", label="longest certified delay")
    ax.set(xlabel="period", ylabel="reporting delay", ylim=(0, None))
    style.legend(ax, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_stress_test(time: Array, envelope: Array, observed: Array, ax: Axes | None, *, own_start: bool) -> Axes:
    """The proved envelope over the simulated course from each start. With `own_start`, the first is the plant's own."""
    ax = style.axes(ax)
    courses = np.where(observed > 0, observed, np.nan)
    adverse = courses[1:] if own_start else courses
    for i, course in enumerate(adverse):
        label = f"simulated, {len(adverse)} adverse cases" if i == 0 else None
        ax.plot(time, course, color=style.BLUE, linewidth=1, alpha=0.7, label=label)
    if own_start:
        ax.plot(time, courses[0], color=style.BLACK, linewidth=2, label="simulated, the plant's own start")
    ax.plot(time, envelope, color=style.VERMILION, linewidth=2, linestyle="--", label="proved envelope")
    top = max(envelope[0], observed.max())
    ax.set(yscale="log", ylim=(max(min(envelope[-1], 1), 1e-12) / 100, 1.5 * top), xlim=(0, time[-1]))
    ax.set(xlabel="time", ylabel="root mean square, relative to the start")
    style.legend(ax, loc="upper right")
    return ax
