"""The longest reporting delay that a sampled law survives, over a range of periods."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from epictrl.certificates.certificate import Certificate
from epictrl.loop.law import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class DelayPeriodPlane:
    """Attributes:
    periods: The periods that were tried.
    delay_star: For each, the longest constant delay that is certified, or NaN.
    delay_fail: For each, a longer delay at which the linearised loop is unstable, or NaN.
    """

    periods: Array
    delay_star: Array
    delay_fail: Array

    def plot(self, ax: Axes | None = None) -> Axes:
        from epictrl.plotting.certificate_plots import plot_delays

        return plot_delays(self.periods, self.delay_star, self.delay_fail, ax)


def map_delays(certify_at: Callable[[float], Certificate], periods: Array) -> DelayPeriodPlane:
    values = [certify_at(period).values for period in periods.tolist()]
    star, fail = (np.array([each.get(name, math.nan) for each in values]) for name in ("delay_star", "delay_fail"))
    return DelayPeriodPlane(periods, star, fail)
