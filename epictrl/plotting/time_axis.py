"""The axis of time: numbers or, for a plant with a calendar, dates."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from numpy.typing import NDArray

from epictrl.plotting.traces import Array, Trace

_MICROSECONDS_IN_A_DAY = 86_400e6
_LAST_YEAR = 9000
"""Matplotlib's calendar ends in 9999, and its ticks look past the end of an axis."""


def places(trace: Trace, times: Array) -> Array | NDArray[np.datetime64]:
    """Where these times lie on the axis."""
    if not _has_dates(trace):
        return times
    return np.datetime64(trace.naming.start, "us") + np.round(times * _MICROSECONDS_IN_A_DAY).astype("timedelta64[us]")


def label_axis(ax: Axes, trace: Trace) -> None:
    if not _has_dates(trace):
        ax.set_xlabel("time")
        return
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    first = trace.naming.date(trace.time[0])
    ax.set_xlabel(f"date, from {first.date()}" if first else "date")


def _has_dates(trace: Trace) -> bool:
    end = trace.naming.date(trace.time[-1])
    return end is not None and end.year < _LAST_YEAR
