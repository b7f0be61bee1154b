"""The thresholds of a periodic plant: its Floquet exponent, and the R0 of Bacaër and Guernaoui (2006), computed as by
Wang and Zhao (2008)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.optimize
import sympy as sp

from epictrl.analysis.dual import INFINITE_SLOPE, Array, differentiate
from epictrl.analysis.equilibria.carriers import carriers_of
from epictrl.analysis.equilibria.disease_free import NoDiseaseFreeStateError
from epictrl.analysis.periodic.cycle import Cycle
from epictrl.analysis.periodic.orbit import disease_free_orbit, stands_still
from epictrl.analysis.system import Inputs, System
from epictrl.analysis.thresholds.invasion import Invasion, NewInfections, invade
from epictrl.errors import InputError
from epictrl.model import Plant
from epictrl.model.plant import Start

_MOST_STATES = 64
_MOST_STATES_WITH_NOISE = 6
# The steps are halved until that moves the exponent by less than this share of the rates, or they hold too much.
_TOLERANCE = 1e-5
_MOST_STEPS = 16_000
_MOST_ENTRIES = 2_000_000
_RANGE_OF_R0 = 1e9


@dataclass(frozen=True, eq=False, repr=False)
class Floquet:
    """What becomes of a few cases z over many cycles. A negative exponent means decay, as does an `r0` below 1.

    Attributes:
        period: The time after which the rates and inputs repeat.
        exponent: The Floquet exponent: z, or with noise its mean, grows like exp(exponent * t).
        r0: The periodic reproduction number: dividing the new infections by it brings the exponent to 0.
        mean_square: E |z|² grows like exp(mean_square * t).
        almost_sure: |z| grows like exp(almost_sure * t) on almost every path.
        disease_free: The uninfected states over one cycle, by time.
        notes: Why a figure is None, and what the others leave out.
    """

    period: float
    exponent: float
    r0: float | None
    mean_square: float | None
    almost_sure: float | None
    disease_free: pd.DataFrame
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        r0 = "" if self.r0 is None else f", periodic R0 {self.r0:.6g}"
        return f"<Floquet exponent {self.exponent:.6g}{r0}, period {self.period:.7g}>"


def floquet(
    plant: Plant,
    x0: Start | None = None,
    *,
    new_infections: NewInfections | None = None,
    inputs: Inputs | None = None,
    at: Start | None = None,
) -> Floquet:
    """The Floquet exponent and the periodic R0 of a plant whose rates or inputs repeat in time.

    The period is read from the expressions. The arguments are those of `r0`, and a schedule is an input's law in t.

    Example:
        >>> import epictrl as ec
        >>> plant = ec.Plant(["S -> I: (1 - u)*0.3*S*I", "I -> S: 0.1*I"], inputs=["u"], infected=["I"])
        >>> ec.floquet(plant, {"S": 1, "I": 0}, inputs={"u": "0.8*(t % 7 >= 1)"})
        <Floquet exponent -0.00571429, periodic R0 0.942857, period 7>
    """
    system = System(plant, inputs, time=0.0)
    if new_infections is not None:
        system = System(Plant(**{**plant.to_dict(), "new_infections": new_infections}), inputs, time=0.0)
    cycle = Cycle.of(system)
    time = _busiest_time(system, cycle)
    system = System(system.plant, inputs, time)
    if (size := carriers_of(system).sum()) > _MOST_STATES:
        raise InputError(f"The plant has {size} infected states, past the limit of {_MOST_STATES}. Merge groups.")
    rest = None
    if at is not None or stands_still(system, cycle):
        rest = invade(system.plant, x0, at=at, inputs=inputs, time=time).x

    def sampled(steps: Cycle) -> _Sample:
        if rest is None:
            return _Sample(system, steps, disease_free_orbit(system, steps, system.start(x0)))
        return _Sample(system, steps, np.tile(rest, (len(steps.lengths), 1)))

    coarse, fine = sampled(cycle), sampled(cycle.halved())
    while (moved := abs(fine.exponent - coarse.exponent)) > _TOLERANCE * fine.pace and fine.can_halve:
        coarse, fine = fine, sampled(fine.cycle.halved())
    notes = [f"The exponent is known only to about {moved:.1g}."] if moved > _TOLERANCE * fine.pace else []
    return _thresholds(coarse, fine, notes)


def _busiest_time(system: System, cycle: Cycle) -> float:
    """A time at which no rate is switched off, if there is one. The plant's structure is read there."""
    few = Cycle(cycle.edges[:: len(cycle.edges) // 512 + 1])
    slopes = few.throughout(system).jacobian(np.tile(system.probes(1), (len(few.lengths), 1)))[1]
    return float(few.middles[np.count_nonzero(slopes, axis=(1, 2)).argmax()])


class _Sample:
    """dz = A z dt + Σ G_k z dW_k at the middle of each step, where the uninfected are at `x`. F is part of A."""

    def __init__(self, system: System, cycle: Cycle, x: Array) -> None:
        self.cycle, self.x, self.timed = cycle, x, cycle.throughout(system)
        self.invasion = Invasion(system, x[0])
        self.A = self.slopes(self.invasion.drift)
        if self.timed.values(x, self.invasion.drift).any():
            raise NoDiseaseFreeStateError(
                "The plant has no disease-free state: at some times there are new cases when nobody is infected. Set "
                "imported cases and constant removals to 0."
            )
        self.F = self.slopes(self.invasion.incidence)
        self.exponent = cycle.exponent(self.A)
        if self.exponent == math.inf:
            raise InputError("The rates are too fast to follow over a whole cycle. Check their units.")
        self.pace = abs(self.exponent) + abs(cycle.exponent(self.A - self.F))
        self.can_halve = len(x) < _MOST_STEPS and self.A.size < _MOST_ENTRIES

    def slopes(self, expressions: Sequence[sp.Expr]) -> Array:
        invasion, timed = self.invasion, self.timed
        fixed = timed.fixed | dict(zip(timed.symbols, self.x.T, strict=True))
        result = differentiate(expressions, fixed, invasion.rows(timed.symbols), self.x[:, invasion.carriers])[1]
        if not (np.abs(result) < INFINITE_SLOPE).all():
            raise InputError("At some times the infected states' rates have no finite derivative at no cases.")
        return result

    def noises(self) -> list[Array]:
        """Each G_k that is not 0."""
        if any(self.timed.values(self.x, column).any() for column in self.invasion.noise):
            raise InputError("The noise on the infected states does not vanish when they are empty, and is left out.")
        return [matrices for matrices in map(self.slopes, self.invasion.noise) if matrices.any()]

    def second_moment(self) -> Array:
        """The generator of E z ⊗ z."""
        unit = np.broadcast_to(np.eye(self.A.shape[1]), self.A.shape)
        pairs = [(self.A, unit), (unit, self.A), *((g, g) for g in self.noises())]
        return np.sum([np.einsum("tij,tkl->tikjl", a, b) for a, b in pairs], axis=0).reshape(
            len(unit), unit[0].size, -1
        )


Exponent = Callable[[Callable[[_Sample], Array]], float]


def _thresholds(coarse: _Sample, fine: _Sample, notes: list[str]) -> Floquet:
    def exponent(matrices: Callable[[_Sample], Array]) -> float:
        """By Richardson's extrapolation: the error of the midpoint rule falls fourfold as the steps are halved."""
        rough, sharp = (each.cycle.exponent(matrices(each)) for each in (coarse, fine))
        return sharp + (sharp - rough) / 3 if math.isfinite(rough + sharp) else sharp

    mean, r0, mean_square, almost_sure = exponent(lambda each: each.A), None, None, None
    try:
        r0 = _reproduction_number(fine, exponent)
    except InputError as error:
        notes.append(str(error))
    try:
        mean_square, almost_sure = _with_noise(fine, exponent, notes) if fine.noises() else (2 * mean, mean)
    except InputError as error:
        notes.append(str(error))

    system = fine.invasion.system
    healthy = system.live & ~fine.invasion.carriers
    if system.plant.demographic_noise:
        notes.append("Demographic noise has no linearisation and is left out; it can end an outbreak at any rate.")
    if any(fine.timed.values(fine.x, column)[:, healthy].any() for column in system.noise()):
        notes.append("Noise keeps the uninfected moving. The periodic thresholds hold them at their course without it.")
    course = pd.DataFrame(fine.x[:, healthy], pd.Index(fine.cycle.middles, name="t"), list(system.named(healthy)))
    return Floquet(fine.cycle.period, mean, r0, mean_square, almost_sure, course, tuple(notes))


def _with_noise(sample: _Sample, exponent: Exponent, notes: list[str]) -> tuple[float | None, float | None]:
    """The exponents in mean square and almost surely."""
    size = sample.A.shape[1]
    if size == 1:
        return exponent(_Sample.second_moment), exponent(lambda each: each.A - sum(g**2 for g in each.noises()) / 2)
    notes.append("With noise and several infected states, the almost-sure exponent over a cycle is not computed.")
    if size > _MOST_STATES_WITH_NOISE:
        notes.append(f"Nor is that in mean square, past {_MOST_STATES_WITH_NOISE} infected states.")
        return None, None
    return exponent(_Sample.second_moment), None


def _reproduction_number(sample: _Sample, exponent: Exponent) -> float:
    """The λ at which z' = (F/λ - V) z neither grows nor decays."""
    if not any(sample.invasion.incidence):
        raise InputError("No flow or term was recognised as a new infection, so there is no R0. Give new_infections.")
    if sample.F.min() < -1e-12 * np.abs(sample.F).max():
        raise InputError("The new infections are negative at some times, so there is no R0. Check the amplitudes.")
    if exponent(lambda each: each.A - each.F) >= -1e-12 * sample.pace:
        raise InputError("Cases do not decline even without new infections, so there is no R0. Add a recovery.")

    def growth(logarithm: float) -> float:
        return min(exponent(lambda each: each.A - each.F + each.F * math.exp(-logarithm)), 1e100)

    near, side = 0.0, 1.0 if growth(0.0) > 0 else -1.0
    while abs(near) < math.log(_RANGE_OF_R0):
        far = near + side
        if side * growth(far) <= 0:
            return math.exp(scipy.optimize.brentq(growth, near, far, xtol=1e-10))
        near = far
    return math.inf if side > 0 else 0.0
