"""All that can be said of a plant without simulating it, in one object."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from epictrl.analysis.dual import Array
from epictrl.analysis.equilibria.disease_free import disease_free_state
from epictrl.analysis.equilibria.equilibrium import Equilibrium, equilibria
from epictrl.analysis.equilibria.totals import conserved_totals
from epictrl.analysis.findings import Analysis
from epictrl.analysis.hybrid.exponents import Exponents
from epictrl.analysis.hybrid.surroundings import Surroundings
from epictrl.analysis.invasion import invade, is_hybrid
from epictrl.analysis.jumps import has_recurring
from epictrl.analysis.long_run.hopf import HopfReduction, stochastic_hopf
from epictrl.analysis.periodic.cycle import timed_rates
from epictrl.analysis.system import DependsOnTimeError, Inputs, System
from epictrl.analysis.thresholds.floquet import Floquet, floquet, floquet_of
from epictrl.analysis.thresholds.growth import growth_rates, hybrid_rates
from epictrl.analysis.thresholds.noise_corrected import hybrid_stochastic_r0, stochastic_r0
from epictrl.analysis.thresholds.r0_formula import formula_of
from epictrl.analysis.thresholds.reproduction import hybrid_r0, split
from epictrl.analysis.thresholds.sensitivity import derivatives_of, differences_of, needs_differences
from epictrl.errors import EpictrlWarning, InputError
from epictrl.model import Plant
from epictrl.model.plant import Start

Result = TypeVar("Result")

_OVER_THE_CYCLE = "The rates depend on t. For the equilibria and R0 at one time, give it (time=0, or --time 0)."
_MOST_DIFFERENCED = 24
_PERIODIC_R0 = "R0 is the periodic one: it exceeds 1 just where the mean of a few cases grows from cycle to cycle."
_R0_OF_THE_MEAN = (
    "R0 is the threshold in the mean, which rare runs of luck can decide. Whether almost every small outbreak dies "
    "out is told by the almost-sure growth rate."
)


def analyse(
    plant: Plant, x0: Start | None = None, *, inputs: Inputs | None = None, time: float | None = None
) -> Analysis:
    """Equilibria, R0 with its formula and elasticities, R_S, growth rates and, where it applies, the Hopf reduction.

    Where the rates or inputs repeat in t and no `time` is given, the Floquet exponent and the periodic R0 instead.
    Under regimes, jumps or pulses, the thresholds that take them into account, and no equilibria.
    """
    frozen = System(plant, inputs, time=0.0 if time is None else time)
    frozen.start(x0)  # a mistake in the arguments is no finding
    inquiry = _Inquiry(plant, x0, inputs, time)
    if has_recurring(plant):
        found = inquiry.under_recurring_events()
    else:
        found = inquiry.at_rest(seasonal=time is None and bool(plant.infected and timed_rates(frozen)))
    with contextlib.suppress(DependsOnTimeError):
        found["totals"] = conserved_totals(plant, **inquiry.fixed)
    if plant.infected and plant.features and not found.get("equilibria"):
        with contextlib.suppress(InputError):
            found["disease_free"] = disease_free_state(plant, x0, **inquiry.fixed)
    notes = [*inquiry.notes, *(found["growth"].notes if found.get("growth") else ())]
    return Analysis(plant, notes=tuple(dict.fromkeys(notes)), **found)


class _Inquiry:
    """Finds the fields of an `Analysis`, and keeps as notes the reasons why some do not exist."""

    def __init__(self, plant: Plant, x0: Start | None, inputs: Inputs | None, time: float | None) -> None:
        self.plant, self.x0, self.notes = plant, x0, list[str]()
        self.fixed: dict[str, Any] = {"inputs": inputs, "time": time}
        self._periodic: Floquet | None = None

    def at_rest(self, *, seasonal: bool) -> dict[str, Any]:
        plant, x0, fixed, attempt = self.plant, self.x0, self.fixed, self._attempt
        if seasonal:
            self._periodic = attempt(floquet, plant, x0, inputs=fixed["inputs"])
            self.notes += self._periodic.notes if self._periodic else ()
        rests = attempt(equilibria, plant, x0, **fixed)
        if rests == []:
            self.notes.append("No equilibrium was found.")
        invasion = attempt(invade, plant, x0, **fixed)
        parts = invasion and attempt(split, invasion)
        slopes = None
        if parts:
            slopes = self._differences() if needs_differences(plant) else attempt(derivatives_of, invasion)
        if parts and invasion and invasion.held_still:
            self.notes.append(invasion.held_still)
        wanders = is_hybrid(plant)
        growth = attempt(growth_rates, plant, x0, **fixed) if invasion or (wanders and self._periodic) else None
        noisy = parts and growth and invasion and (wanders or invasion.G.any())
        return {
            "equilibria": rests or [],
            "r0": parts.r0 if parts else None,
            "formula": formula_of(invasion) if invasion and parts else None,
            "elasticities": self._elasticities(slopes),
            "stochastic_r0": attempt(stochastic_r0, plant, x0, **fixed) if noisy else None,
            "growth": growth,
            "hopf": _valid_hopf(plant, rests or [], fixed),
            "floquet": self._periodic,
        }

    def under_recurring_events(self) -> dict[str, Any]:
        attempt = self._attempt
        exponents = attempt(lambda: Exponents(Surroundings(self.plant, self.x0, **self.fixed)))
        if exponents is None:
            return {}
        surroundings, growth = exponents.surroundings, attempt(hybrid_rates, exponents)
        number = attempt(hybrid_r0, exponents)
        is_random = growth is not None and bool(exponents.fine.is_random or surroundings.moving.any())
        if number is not None:
            self.notes += [_PERIODIC_R0] * surroundings.cycle.repeats + [_R0_OF_THE_MEAN] * is_random
        has_orbit = surroundings.cycle.repeats and not surroundings.jolted.any()
        has_rs = is_random and surroundings.has_infections and len(surroundings.invasion.names) == 1
        return {
            "r0": number,
            "elasticities": {} if number is None else self._elasticities(self._differences()),
            "stochastic_r0": attempt(hybrid_stochastic_r0, exponents) if has_rs else None,
            "growth": growth,
            "floquet": attempt(floquet_of, exponents) if has_orbit else None,
        }

    def _differences(self) -> tuple[float, Array] | None:
        if len(self.plant.params) > _MOST_DIFFERENCED:
            self.notes.append("With so many parameters the elasticities take a while; r0_sensitivities gives them.")
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EpictrlWarning)
            return self._attempt(differences_of, self.plant, self.x0, **self.fixed)

    def _elasticities(self, slopes: tuple[float, Array] | None) -> dict[str, float]:
        if slopes is None:
            return {}
        (number, derivatives), params = slopes, self.plant.params
        relative = derivatives * list(params.values()) / number
        return {name: each for name, each in zip(params, relative.tolist(), strict=True) if not math.isnan(each)}

    def _attempt(self, compute: Callable[..., Result], *arguments: Any, **options: Any) -> Result | None:
        try:
            return compute(*arguments, **options)
        except InputError as error:
            self.notes.append(
                _OVER_THE_CYCLE if self._periodic and isinstance(error, DependsOnTimeError) else str(error)
            )
            return None


def _valid_hopf(plant: Plant, rests: list[Equilibrium], fixed: dict[str, Any]) -> HopfReduction | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpictrlWarning)
        for each in rests:
            try:
                if each.eigenvalues.imag.any() and (reduction := stochastic_hopf(plant, at=each, **fixed)).valid:
                    return reduction if reduction.most_likely != 0 else None
            except InputError:
                continue
    return None
