"""The thresholds of a periodic plant: its Floquet exponent, and the R0 of Bacaër and Guernaoui (2006), computed as by
Wang and Zhao (2008)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import pandas as pd

from epictrl.analysis.equilibria.near_zero import threshold_notes
from epictrl.analysis.hybrid.exponents import Exponents
from epictrl.analysis.hybrid.surroundings import Surroundings
from epictrl.analysis.invasion import NewInfections
from epictrl.analysis.periodic.cycle import timed_rates
from epictrl.analysis.system import Inputs, System
from epictrl.errors import InputError
from epictrl.model import Plant
from epictrl.model.plant import Start


@dataclass(frozen=True, eq=False, repr=False)
class Floquet:
    """What becomes of a few cases z over many cycles. A negative exponent means decay, as does an `r0` below 1.

    Attributes:
        period: The time after which the rates, inputs and pulses repeat.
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
    """The Floquet exponent and the periodic R0 of a plant whose rates, inputs or events repeat in time.

    The period is read from the expressions. The arguments are those of `r0`, and a schedule is an input's law in t.

    Example:
        >>> import epictrl as ec
        >>> plant = ec.Plant(["S -> I: (1 - u)*0.3*S*I", "I -> S: 0.1*I"], inputs=["u"], infected=["I"])
        >>> ec.floquet(plant, {"S": 1, "I": 0}, inputs={"u": "0.8*(t % 7 >= 1)"})
        <Floquet exponent -0.00571429, periodic R0 0.942857, period 7>
    """
    system = System(plant, inputs, time=0.0)
    if not (timed_rates(system) or system.jumps("pulse")):
        raise InputError("Neither the rates nor the inputs depend on t, and no event repeats. Use r0 and growth_rates.")
    return floquet_of(Exponents(Surroundings(plant, x0, new_infections=new_infections, inputs=inputs, at=at)))


def floquet_of(exponents: Exponents) -> Floquet:
    surroundings, cycle, linear = exponents.surroundings, exponents.fine.cycle, exponents.fine.linear
    surroundings.require_steady_course("disease-free orbit")
    system, healthy = surroundings.system, surroundings.healthy
    notes, r0, mean_square, almost_sure = list(exponents.notes), None, None, None
    try:
        r0 = exponents.periodic_r0()
    except InputError as error:
        notes.append(str(error))
    try:
        if math.isnan(almost_sure := exponents.almost_sure()):
            almost_sure = None
            notes.append("Where chance mixes several infected states, floquet leaves out the almost-sure exponent.")
        mean_square = exponents.mean_square
        if (surroundings.stirred & system.signed).any():
            mean_square = almost_sure = None
    except InputError as error:
        notes.append(str(error))
    notes += threshold_notes(system)
    if any(linear.values(column)[..., healthy].any() for column in system.noise()):
        notes.append("Noise keeps the uninfected moving. The periodic thresholds hold them at their course without it.")
    flowing = cycle.lengths > 0
    times, states = pd.Index(cycle.middles[flowing], name="t"), linear.x[0, flowing][:, healthy]
    course = pd.DataFrame(states, times, list(system.named(healthy)))
    return Floquet(cycle.period, exponents.mean, r0, mean_square, almost_sure, course, tuple(notes))
