"""u(t) = K x(t_k), held from each sample to the next (Zhu, Liu, Dong and Wu, 2025).

The proofs are imported where they are used, so that a simulation does not wait for them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from epictrl.controllers.base import Controller, Ranges
from epictrl.controllers.gains import Gain, check_gain
from epictrl.controllers.sampled.law import sampled_gain
from epictrl.controllers.steps import in_two_steps
from epictrl.errors import InputError
from epictrl.loop.law import Array, Law
from epictrl.model import Plant, checks

if TYPE_CHECKING:
    from epictrl.controllers.sampled.plane import GainPeriodPlane

MAX_PLANE_SIDE = 500


@dataclass(frozen=True, eq=False, repr=False)
class SampledFeedback(Controller):
    """Linear feedback on samples of the state, held in between.

    Args:
        gain: The matrix K, inputs by states, or a number that multiplies the total infected.
        period: The time between samples.
    """

    gain: float | Array
    period: float

    def __post_init__(self) -> None:
        self._set(gain=check_gain(self.gain), period=checks.positive(self.period, "period"))

    def law(self, plant: Plant) -> Law:
        return sampled_gain(plant, self.gain, self.period)

    @classmethod
    @in_two_steps
    def design(
        cls,
        plant: Plant,
        period: float,
        decay_rate: float = 0.0,
        *,
        direction: Gain | None = None,
        region: Ranges | None = None,
        uncertain: Ranges | None = None,
        solver: str | None = None,
        unaided: bool = True,
    ) -> Callable[[], Self]:
        """The least gain that `certify` proves for `period` and `decay_rate`, however often the input saturates. If
        there is none, the least whose claim covers the plant's own start.

        The gain is a multiple of `direction`. By default each input reads the infected states that it drains; on a
        plant with none, the direction is that of the LQR gain. Raises `DesignError`, with the cause, if there is none.
        """
        from epictrl.controllers.sampled.design import Gains, least_multiple

        period, rate = checks.positive(period, "period"), checks.non_negative(decay_rate, "decay_rate")
        gains = Gains(plant, direction, region, uncertain, solver, unaided)
        return lambda: cls(least_multiple(gains, period, rate) * gains.direction, period)

    @staticmethod
    def plane(
        plant: Plant,
        gains: ArrayLike,
        periods: ArrayLike,
        *,
        direction: Gain | None = None,
        region: Ranges | None = None,
        uncertain: Ranges | None = None,
        solver: str | None = None,
        unaided: bool = True,
    ) -> GainPeriodPlane:
        """Which pairs of a gain (a multiple of `direction`, as in `design`) and a period are certified or refuted."""
        from epictrl.controllers.sampled.design import Gains
        from epictrl.controllers.sampled.plane import map_plane

        multiples = Gains(plant, direction, region, uncertain, solver, unaided)
        return map_plane(multiples, _axis(gains, "gains"), _axis(periods, "periods"))


def _axis(values: ArrayLike, what: str) -> Array:
    entries = np.array(values, dtype=object)
    if entries.ndim != 1 or not 2 <= len(entries) <= MAX_PLANE_SIDE:
        raise InputError(f"{what} must be a list of 2 to {MAX_PLANE_SIDE} numbers.")
    check = checks.positive if what == "periods" else checks.finite
    return np.unique([check(entry, f"Each of the {what}") for entry in entries])
