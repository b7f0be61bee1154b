"""u(t) = K x(t_k), held from each sample to the next (Zhu, Liu, Dong and Wu, 2025).

The proofs are imported where they are used, so that a simulation does not wait for them.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from epictrl.certificates.certificate import Certificate, NotProved
from epictrl.controllers.base import Controller, Ranges
from epictrl.controllers.gains import Gain, check_gain, gain_matrix, linear_output
from epictrl.controllers.steps import in_two_steps
from epictrl.errors import DesignError, InputError
from epictrl.loop.law import Array, Law, law_symbol
from epictrl.model import Plant, checks, symbol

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
        copies = {name: law_symbol(f"held:{name}") for name in plant.states}
        output, params = linear_output(self.gain, plant, copies)
        used = set().union(*(command.free_symbols for command in output.values()))
        read = {copy: symbol(name) for name, copy in copies.items() if copy in used}
        return Law(output=output, params=params, held=read, update=read, period=self.period)

    def certify(
        self,
        plant: Plant,
        region: Ranges | None = None,
        *,
        uncertain: Ranges | None = None,
        solver: str | None = None,
        tau_star: bool = True,
        unaided: bool | None = None,
        epsilon: float | None = None,
    ) -> Certificate:
        """Prove that the infected states die out or, if none is marked, that the state tends to 0.

        The values are `decay_rate` and `overshoot` at this period; `tau_star`, up to which every sequence of gaps is
        covered; and `tau_fail`, a period at which the linearised loop is unstable.

        Args:
            region: Ranges of states. By default an invariant set is found from the flows.
            uncertain: Ranges of parameters, or a `Fit`. The claim holds for all values in them.
            solver: "CLARABEL" or "SCS".
            tau_star: Pass False to skip the search for `tau_star` and `tau_fail`.
            unaided: Without noise, demand that cases stay non-negative with no flow limited. By default that is
                demanded, and then dropped if it fails for a gain that drains one compartment in proportion to another.
            epsilon: The ε of the paper's bounds under `published`. By default the paper's, 0.8.
        """
        from epictrl.certificates import lmi, published
        from epictrl.certificates.setting import Setting
        from epictrl.controllers.sampled import proof

        gain, asked, solver = (
            gain_matrix(self.gain, plant),
            Setting.asked(plant, region, uncertain),
            lmi.check_solver(solver),
        )
        if epsilon is not None and not 0 < checks.finite(epsilon, "epsilon") < 1:
            raise InputError(f"epsilon must lie strictly between 0 and 1, not {epsilon}.")
        try:
            evidence = proof.find_evidence(self, plant, asked, unaided, solver, tau_star)
            certificate = proof.supported(self, plant, evidence)
        except NotProved as obstacle:
            certificate = Certificate.inconclusive(plant, self, str(obstacle))
        return dataclasses.replace(certificate, published=published.sampling_bounds(plant, gain, epsilon))

    def check(self, certificate: Certificate) -> Certificate:
        from epictrl.controllers.sampled import proof

        return proof.supported(self, certificate.plant, certificate.evidence)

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
        """The least gain that `certify` proves for `period` and `decay_rate`, saturation included.

        The gain is a multiple of `direction`. By default each input reads the infected states that it drains; on a
        plant with none, the direction is that of the LQR gain. Raises `DesignError`, with the cause, if there is none.
        """
        from epictrl.certificates import lmi
        from epictrl.certificates.setting import Setting
        from epictrl.controllers.sampled import design

        period, rate = checks.positive(period, "period"), checks.non_negative(decay_rate, "decay_rate")
        asked, solver = Setting.asked(plant, region, uncertain), lmi.check_solver(solver)
        with _design_obstacles():
            shape = _direction(plant, direction, region, uncertain)
        matrix = gain_matrix(shape, plant)

        def least_gain() -> float | Array:
            with _design_obstacles():
                for multiple in design.least_multiple(plant, matrix, asked, period, rate, unaided, solver):
                    controller = cls(multiple * shape, period)
                    found = controller.certify(
                        plant, region, uncertain=uncertain, solver=solver, tau_star=False, unaided=unaided
                    )
                    if found.status == "certified" and found.values["decay_rate"] >= rate:
                        return controller.gain
            raise DesignError("The gains that the solver proposed fail the exact check. Try another solver=.")

        return lambda: cls(least_gain(), period)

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
        from epictrl.certificates import lmi
        from epictrl.certificates.setting import Setting
        from epictrl.controllers.sampled.plane import survey

        asked, solver = Setting.asked(plant, region, uncertain), lmi.check_solver(solver)
        with _design_obstacles():
            shape = gain_matrix(_direction(plant, direction, region, uncertain), plant)
        return survey(plant, shape, _axis(gains, "gains"), _axis(periods, "periods"), asked, unaided, solver)


@contextlib.contextmanager
def _design_obstacles() -> Iterator[None]:
    try:
        yield
    except NotProved as obstacle:
        raise DesignError(f"No gain can be certified. {obstacle}") from None


def _direction(plant: Plant, given: Gain | None, region: Ranges | None, uncertain: Ranges | None) -> float | Array:
    from epictrl.certificates.setting import Setting
    from epictrl.controllers.sampled.design import default_direction

    if given is not None or not plant.inputs:
        return check_gain(1.0 if given is None else given, "direction")
    return default_direction(plant, Setting.asked(plant, region, uncertain))


def _axis(values: ArrayLike, what: str) -> Array:
    entries = np.array(values, dtype=object)
    if entries.ndim != 1 or not 2 <= len(entries) <= MAX_PLANE_SIDE:
        raise InputError(f"{what} must be a list of 2 to {MAX_PLANE_SIDE} numbers.")
    check = checks.positive if what == "periods" else checks.finite
    return np.unique([check(entry, f"Each of the {what}") for entry in entries])
