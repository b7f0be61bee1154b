"""The certified, refuted and unknown parts of the plane of gains and periods."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from epictrl.certificates.certificate import NotProved, searching
from epictrl.certificates.linearised import linearisations
from epictrl.certificates.setting import Setting
from epictrl.controllers.sampled import failure
from epictrl.controllers.sampled.provers import provers_to_try
from epictrl.loop.law import Array
from epictrl.model import Plant

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class GainPeriodPlane:
    """Attributes:
    gains, periods: The grid.
    status: "certified", "refuted" or "inconclusive", gains by periods. Each verdict is checked exactly.
    tau_star: For each gain, the longest certified gap, or NaN.
    tau_fail: For each gain, a longer period at which the linearised loop is unstable, or NaN.
    """

    gains: Array
    periods: Array
    status: NDArray[np.str_]
    tau_star: Array
    tau_fail: Array

    def plot(self, ax: Axes | None = None) -> Axes:
        from epictrl.plotting.certificate_plots import plot_plane

        return plot_plane(self, ax)


def survey(
    plant: Plant, direction: Array, gains: Array, periods: Array, asked: Setting, unaided: bool, solver: str | None
) -> GainPeriodPlane:
    status = np.full((len(gains), len(periods)), "inconclusive")
    tau_star, tau_fail = np.full((2, len(gains)), np.nan)
    for i, multiple in enumerate(gains):
        gain = multiple * direction
        tau_star[i] = _longest(plant, gain, asked, unaided, solver)
        witnesses = list(linearisations(plant, gain, asked))
        if np.isfinite(tau_star[i]):
            limits = filter(None, (failure.propose_limit(each, tau_star[i]) for each in witnesses))
            tau_fail[i] = min((limit["period"] for limit in limits), default=np.nan)
        for j, period in enumerate(periods.tolist()):
            if period <= tau_star[i]:
                status[i, j] = "certified"
            elif any(failure.propose_refutation(each, period, unaided) for each in witnesses):
                status[i, j] = "refuted"
    return GainPeriodPlane(gains, periods, status, tau_star, tau_fail)


def _longest(plant: Plant, gain: Array, asked: Setting, unaided: bool, solver: str | None) -> float:
    """Only claims that hold through saturation are drawn, since the picture shows no scope."""
    with contextlib.suppress(NotProved), searching():
        for prover in provers_to_try(plant, gain, asked, unaided, solver):
            if not prover.loop.setting.unsaturated and (proof := prover.longest()):
                return prover.check_longest(proof)
    return np.nan
