"""Figures of certificates: the plane of gains and periods, and a stress test."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.patches import Patch

from epictrl.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epictrl.certificates.stress import StressTest
    from epictrl.controllers.sampled.plane import GainPeriodPlane

_SHADE = 0.45


def plot_plane(plane: GainPeriodPlane, ax: Axes | None = None) -> Axes:
    """Each pair's verdict as a cell, under the curves of `tau_star` and `tau_fail`."""
    ax = style.axes(ax, size=(6.4, 4.4))
    shades = {status: to_rgba(colour, _SHADE) for status, colour in style.STATUS_COLOURS.items()}
    codes = np.vectorize(list(shades).index)(plane.status).T
    colours = ListedColormap(list(shades.values()))
    ax.pcolormesh(plane.gains, plane.periods, codes, cmap=colours, vmin=-0.5, vmax=len(shades) - 0.5, shading="nearest")
    limits = ax.get_xlim(), ax.get_ylim()
    curves = [
        *ax.plot(plane.gains, plane.tau_star, color=style.BLUE, marker=".", label="longest certified gap"),
        *ax.plot(plane.gains, plane.tau_fail, color=style.BLACK, linestyle="--", label="linearised loop unstable"),
    ]
    ax.set(xlim=limits[0], ylim=(max(limits[1][0], 0), limits[1][1]), xlabel="gain", ylabel="period")
    ax.grid(visible=False)
    patches = [Patch(facecolor=shade, label=status) for status, shade in shades.items()]
    style.legend(ax, handles=patches + curves, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_stress_test(test: StressTest, ax: Axes | None = None) -> Axes:
    """The proved envelope over the simulated course from each adverse start."""
    ax = style.axes(ax)
    for i, observed in enumerate(test.observed):
        label = f"simulated, {len(test.observed)} adverse cases" if i == 0 else None
        ax.plot(
            test.time, np.where(observed > 0, observed, np.nan), color=style.BLUE, linewidth=1, alpha=0.7, label=label
        )
    ax.plot(test.time, test.envelope, color=style.VERMILION, linewidth=2, linestyle="--", label="proved envelope")
    top = max(test.envelope[0], test.observed.max())
    ax.set(yscale="log", ylim=(max(test.envelope[-1], 1e-12) / 100, 1.5 * top), xlim=(0, test.time[-1]))
    ax.set(xlabel="time", ylabel="root mean square, relative to the start")
    style.legend(ax, loc="upper right")
    return ax
