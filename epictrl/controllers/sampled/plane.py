"""The certified, refuted and unknown parts of the plane of gains and periods."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from epictrl.certificates.search.lmi import searching
from epictrl.certificates.search.refutations import Refuter
from epictrl.controllers.sampled.candidates import Candidates
from epictrl.exact.obstacles import NotProved
from epictrl.loop.law import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class GainPeriodPlane:
    """Attributes:
    gains, periods: The grid.
    status: "certified", "refuted" or "inconclusive", gains by periods. Each verdict is checked exactly.
    tau_star: For each gain, the longest certified gap, or NaN.
    tau_fail: For each gain, a longer period at which the linearised loop is unstable, or NaN.
    empties: Those inconclusive pairs whose linearised loop is unstable, but may end the outbreak by emptying a
        compartment.
    """

    gains: Array
    periods: Array
    status: NDArray[np.str_]
    tau_star: Array
    tau_fail: Array
    empties: NDArray[np.bool_] = dataclasses.field(default_factory=lambda: np.array(False))

    def plot(self, ax: Axes | None = None) -> Axes:
        from epictrl.plotting.certificate_plots import EMPTIES, plot_plane

        verdicts = np.where(self.empties, EMPTIES, self.status)
        return plot_plane(self.gains, self.periods, verdicts, self.tau_star, self.tau_fail, ax)


@searching()
def map_plane(gains: Candidates, multiples: Array, periods: Array) -> GainPeriodPlane:
    status = np.full((len(multiples), len(periods)), "inconclusive")
    empties = np.zeros(status.shape, dtype=bool)
    tau_star, tau_fail = np.full((2, len(multiples)), np.nan)
    for i, multiple in enumerate(multiples.tolist()):
        tau_star[i] = _longest(gains, multiple)
        refuter = Refuter(gains.loop(multiple * gains.matrix, 1.0), gains.asked)
        if math.isfinite(tau_star[i]) and (limit := refuter.limit(tau_star[i])):
            tau_fail[i] = limit.at
        for j, period in enumerate(periods.tolist()):
            if period <= tau_star[i]:
                status[i, j] = "certified"
            elif against := refuter.propose(period):
                status[i, j], empties[i, j] = against[1].status, against[1].empties
    return GainPeriodPlane(multiples, periods, status, tau_star, tau_fail, empties)


def _longest(gains: Candidates, multiple: float) -> float:
    """Only claims that hold through saturation are drawn, since the picture shows no scope."""
    with contextlib.suppress(NotProved):
        for prover in gains.provers(multiple, 1.0):
            if (reach := prover.reach()) is not None:
                loop = gains.loop(multiple * gains.matrix, 1.0)
                reach.proof.check(loop.loosened(reach.up_to), prover.setting)
                return reach.up_to
    return math.nan
