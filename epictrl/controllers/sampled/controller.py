"""u(t) = K x(t_k), held from each sample to the next (Zhu, Liu, Dong and Wu, 2025).

The proofs are imported where they are used, so that a simulation does not wait for them.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from epictrl.certificates.certificate import Certificate
from epictrl.controllers.base import OMIT_DEFAULT, Controller, Ranges
from epictrl.controllers.gains import Gain, check_gain, check_offset
from epictrl.controllers.sampled.law import sampled_gain
from epictrl.controllers.steps import in_two_steps
from epictrl.errors import InputError
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.law import Array, Law
from epictrl.loop.observation import Observation
from epictrl.model import Plant, checks

if TYPE_CHECKING:
    from epictrl.controllers.sampled.delay_plane import DelayPeriodPlane
    from epictrl.controllers.sampled.plane import GainPeriodPlane

MAX_PLANE_SIDE = 500


@dataclass(frozen=True, eq=False, repr=False)
class SampledFeedback(Controller):
    """Linear feedback on samples of the state, held in between.

    Args:
        gain: The matrix K, inputs by states, or a number that multiplies the total infected.
        period: The time between samples.
        offset: The input where there are no cases, so that u = offset + K x: one number, or one for each input.
    """

    gain: float | Array
    period: float
    offset: float | Array = dataclasses.field(default=0.0, metadata=OMIT_DEFAULT)

    def __post_init__(self) -> None:
        self._set(gain=check_gain(self.gain), period=checks.positive(self.period, "period"))
        self._set(offset=check_offset(self.offset))

    def law(self, plant: Plant) -> Law:
        return sampled_gain(plant, self.gain, self.period, self.offset)

    @classmethod
    @in_two_steps
    def design(
        cls,
        plant: Plant,
        period: float,
        decay_rate: float | None = None,
        *,
        direction: Gain | None = None,
        region: Ranges | None = None,
        uncertain: Ranges | None = None,
        solver: str | None = None,
        unaided: bool = True,
        observation: Observation | None = None,
    ) -> Callable[[], Self]:
        """The least gain, and the least offset, that `certify` proves for `period` and `decay_rate`.

        An input that removes cases gets a gain, and one that multiplies them an offset. The claim holds however often
        an input saturates or, if no such law is found, covers the plant's own start. Raises `DesignError`, with the
        cause and what would work, if there is none.

        Args:
            decay_rate: By default a tenth of the rate at which the uncontrolled outbreak grows, or less if that cannot
                be had. With 0, any rate will do.
            direction: The gain is a multiple of this. By default each input reads the infected states that it drains;
                on a plant with none, it is the direction of the LQR gain.
            region, uncertain, solver, unaided, observation: As in `certify`.
        """
        from epictrl.controllers.sampled.candidates import Candidates
        from epictrl.controllers.sampled.design import least_law

        period = checks.positive(period, "period")
        rate = None if decay_rate is None else checks.non_negative(decay_rate, "decay_rate")
        candidates = Candidates(plant, direction, region, uncertain, solver, unaided, observation)

        def arguments() -> tuple[float | Array, float, float | Array]:
            multiple, offset = least_law(candidates, period, rate)
            one_number = len(offset) == 1 or not offset.any()
            return multiple * candidates.direction, period, float(offset[0]) if one_number else offset

        return lambda: cls(*arguments())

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
        from epictrl.controllers.sampled.candidates import Candidates
        from epictrl.controllers.sampled.plane import map_plane

        multiples = Candidates(plant, direction, region, uncertain, solver, unaided)
        return map_plane(multiples, _axis(gains, "gains"), _axis(periods, "periods"))

    def delay_plane(
        self,
        plant: Plant,
        periods: ArrayLike,
        *,
        region: Ranges | None = None,
        uncertain: Ranges | None = None,
        observation: Observation | None = None,
        solver: str | None = None,
    ) -> DelayPeriodPlane:
        """`delay_star` and `delay_fail` for this gain at each of the `periods`, whatever the observation's delay."""
        from epictrl.controllers.sampled.delay_plane import map_delays

        seen = ClosedLoop.of(plant, self, observation).observation

        def certify_at(period: float) -> Certificate:
            late = dataclasses.replace(seen, delay=period)
            return self.replace(period=period).certify(
                plant, region, uncertain=uncertain, observation=late, solver=solver, unaided=True
            )

        return map_delays(certify_at, _axis(periods, "periods"))


def _axis(values: ArrayLike, what: str) -> Array:
    entries = np.array(values, dtype=object)
    if entries.ndim != 1 or not 2 <= len(entries) <= MAX_PLANE_SIDE:
        raise InputError(f"{what} must be a list of 2 to {MAX_PLANE_SIDE} numbers.")
    check = checks.positive if what == "periods" else checks.finite
    return np.unique([check(entry, f"Each of the {what}") for entry in entries])
