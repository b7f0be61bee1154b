"""R_S: a reproduction number for almost every path, where R0 is that of the mean."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np

from epictrl.analysis.dual import Array
from epictrl.analysis.hybrid.exponents import Exponents
from epictrl.analysis.hybrid.paths import almost_sure_exponents
from epictrl.analysis.hybrid.surroundings import WHOLE, Part, Surroundings
from epictrl.analysis.invasion import Invasion, NewInfections, invade, is_hybrid, with_noise
from epictrl.analysis.system import Inputs
from epictrl.analysis.thresholds.reproduction import hybrid_r0, spectral_radius, split
from epictrl.errors import InputError, unknown_name
from epictrl.model import Plant, checks
from epictrl.model.features import UnhandledFeatureError
from epictrl.model.plant import Start

Form = Literal["subtracted", "transfer"]

_PATHS, _SEED = 256, 0


def stochastic_r0(
    plant: Plant,
    x0: Start | None = None,
    *,
    ratios: Mapping[str, float] | None = None,
    form: Form | None = None,
    new_infections: NewInfections | None = None,
    inputs: Inputs | None = None,
    at: Start | None = None,
    time: float | None = None,
) -> float:
    """The noise-corrected number R_S of Shi and Huang (2022).

    Itô's rule for ln z_i takes (Σ_k (G_k z)_i²)/(2 z_i) off the drift of z_i. Let C be the Jacobian of that term
    where the infected states stand in the given `ratios`, by default those of the growing mode of F - V. The form
    "transfer" is ρ(F (V + C)⁻¹); "subtracted" is R0 - C/V, and needs a single infected state. As in the paper, the
    default is "subtracted" for one infected state and "transfer" for more.

    With one infected state R_S crosses 1 where the almost-sure exponent of the linearisation crosses 0. With more
    it is a heuristic: trust `growth_rates`. The other arguments are those of `r0`.

    Regimes, jumps, pulses and wandering rates are taken for one infected state, with F and V as averages over time.
    """
    if form not in (None, "subtracted", "transfer"):
        raise unknown_name(form, ["subtracted", "transfer"], "form")
    if is_hybrid(plant):
        surroundings = Surroundings(plant, x0, new_infections=new_infections, inputs=inputs, at=at, time=time)
        _read_ratios(surroundings.invasion, ratios)
        return hybrid_stochastic_r0(Exponents(surroundings), form)
    invasion = invade(plant, x0, at=at, inputs=inputs, time=time, new_infections=new_infections, fingerprint=with_noise)
    if invasion.lags is not None and invasion.G.any():
        raise UnhandledFeatureError(
            "R_S is not defined for a plant with delays and noise. r0 gives the mean's threshold."
        )
    parts, single = split(invasion), len(invasion.names) == 1
    if form == "subtracted" and not single:
        raise InputError("The form 'subtracted' needs a single infected state. Use form='transfer'.")
    mix = _read_ratios(invasion, ratios)
    relative = invasion.G @ mix / mix
    correction = np.einsum("ki,kij->ij", relative, invasion.G) - np.diag((relative**2).sum(axis=0)) / 2
    if single and form != "transfer":
        return parts.r0 - float(correction[0, 0] / parts.V[0, 0])
    if np.linalg.eigvals(parts.V + correction).real.min() <= 0:
        raise InputError(
            "R_S is undefined here: at these ratios the noise correction leaves a transfer matrix from which cases "
            "never exit. Give other ratios, or use growth_rates."
        )
    return spectral_radius(parts.F @ np.linalg.inv(parts.V + correction))


def hybrid_stochastic_r0(exponents: Exponents, form: Form | None = None) -> float:
    """With the almost-sure exponent F - V - C, these are the same two forms: (F - C)/V, and F/(V + C)."""
    surroundings = exponents.surroundings
    if len(surroundings.invasion.names) > 1:
        if not (exponents.fine.is_random or surroundings.moving.any()):
            return hybrid_r0(exponents)
        raise UnhandledFeatureError(
            "Under regimes, events or a wandering rate, R_S needs a single infected state. The almost-sure rate of "
            "growth_rates is the threshold for any number."
        )
    parts = [WHOLE, Part(noise=False), Part(infections=0.0, noise=False)]
    whole, quiet, decline = (rate for rate, _ in almost_sure_exponents(exponents, parts, _PATHS, _SEED))
    if whole == -math.inf:
        return 0.0
    new, transfer, correction = quiet - decline, -decline, quiet - whole
    if not surroundings.has_infections or not 0 < transfer < math.inf:
        raise InputError(
            "R_S needs new infections, and cases that decline steadily without them. Give new_infections, or use "
            "growth_rates."
        )
    return new / (transfer + correction) if form == "transfer" else (new - correction) / transfer


def _read_ratios(invasion: Invasion, ratios: Mapping[str, float] | None) -> Array:
    if ratios is None:
        return invasion.growing_mode
    given = checks.mapping(ratios, "ratios", "{'E': 1, 'I': 0.01}")
    for name, stages in invasion.system.plant.stages.items():
        if name in given and stages[0] in invasion.names:
            given = (
                dict.fromkeys(stages, checks.positive(given.pop(name), f"The ratio of {name}") / len(stages)) | given
            )
    for name in given:
        if name not in invasion.names:
            raise unknown_name(name, invasion.names, "infected state", "ratios")
    return np.array([checks.positive(given.get(name, 1), f"The ratio of {name}") for name in invasion.names])
