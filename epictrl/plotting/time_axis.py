"""The axis of time: numbers or, for a plant with a calendar, dates."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from epictrl.plotting.naming import Naming

_MICROSECONDS_IN_A_DAY = 86_400e6
_LAST_YEAR = 9000
"""Matplotlib's calendar ends in 9999, and its ticks look past the end of an axis."""


class TimeAxis:
    """For a course at these increasing times."""

    def __init__(self, naming: Naming, time: NDArray[np.float64]) -> None:
        last = naming.date(time[-1])
        self._start = naming.start if last is not None and last.year < _LAST_YEAR else None
        self._first = naming.date(time[0])

    def places(self, times: ArrayLike) -> NDArray[np.float64] | NDArray[np.datetime64]:
        """Where these times lie on the axis."""
        days = np.asarray(times, float)
        if self._start is None:
            return days
        return np.datetime64(self._start, "us") + np.round(days * _MICROSECONDS_IN_A_DAY).astype("timedelta64[us]")

    def label(self, ax: Axes) -> None:
        if self._start is None or self._first is None:
            ax.set_xlabel("time")
            return
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
        ax.set_xlabel(f"date, from {self._first.date()}")
