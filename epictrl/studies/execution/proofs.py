"""A study's certificate speaks of the loop that the study simulates, or says what it leaves out."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from epictrl.certificates.certificate import Certificate
from epictrl.certificates.headline import NECESSARY_CONDITIONS, left_out, subject
from epictrl.controllers.base import Controller, Ranges
from epictrl.model import Plant
from epictrl.simulation.randomness import uncertain_names
from epictrl.studies.spec.scenario import Scenario

_CENTRAL_SHARE = 0.95


def conditions(scenario: Scenario) -> dict[str, Any]:
    """What a proof must know of the simulation: the ranges of the uncertain parameters, what it leaves out (`gaps`),
    and what it takes in their place (`premises`)."""
    plant, uncertain = scenario.plant, scenario.simulation.get("uncertain")
    ranges, unbounded = _ranges(plant, uncertain)
    gaps, premises = [], []
    if (seen := scenario.simulation.get("observation")) is not None and not seen.is_exact:
        flaws = [f"a delay of {seen.delay:g}"] * (seen.delay != 0)
        flaws += [f"a reported fraction of {seen.fraction:g}"] * (seen.fraction != 1)
        flaws += [f"noise of {seen.noise:g}"] * (seen.noise != 0)
        gaps.append(f"the observation ({', '.join(flaws)})")
        premises.append("with perfect observation")
    if unbounded:
        gaps.append(f"all of the uncertainty in {', '.join(unbounded)}, whose draws have no bound")
        premises += [f"for {name} in [{ranges[name][0]:.4g}, {ranges[name][1]:.4g}]" for name in unbounded]
    if starts := [name for name in uncertain_names(uncertain, plant) if name in plant.states]:
        gaps.append(f"the uncertain start of {', '.join(starts)}")
        premises.append("from the starts that the proof admits")
    return {"ranges": ranges, "gaps": gaps, "premises": premises}


def prove(
    plant: Plant, controller: Controller, region: Ranges | None, ranges: Ranges, gaps: list[str], premises: list[str]
) -> Certificate:
    """The controller's certificate; inconclusive, with what does hold as the reason, where it leaves something out."""
    certificate = controller.certify(plant, region, uncertain=ranges or None)
    if not gaps:
        return certificate
    narrower = f"{certificate.status}: {certificate.claim or certificate.reason}"
    reason = f"The certificate does not cover {', nor '.join(gaps)}. Taken {', '.join(premises)}, it is {narrower}"
    return Certificate.inconclusive(plant, controller, reason)


def proves_stability(certificate: Certificate) -> bool:
    """Whether it says that the plant's own loop, from its own start, is stable."""
    stable = certificate.status == "certified" and subject(certificate) != NECESSARY_CONDITIONS
    return stable and not left_out(certificate)


def _ranges(plant: Plant, uncertain: Any) -> tuple[dict[str, tuple[float, float]], list[str]]:
    """Each uncertain parameter's range, and the names of those whose draws can leave it."""
    if uncertain is None:
        return {}, []
    if not isinstance(uncertain, Mapping):
        return dict(uncertain.box), list(uncertain.box)
    ranges, unbounded = {}, []
    for name, source in uncertain.items():
        if name not in plant.params:
            continue
        low, high = source.support() if hasattr(source, "support") else (np.min(source), np.max(source))
        if not math.isfinite(high - low):
            inverse = source.ppf if hasattr(source, "ppf") else source.icdf
            low, high = inverse((1 - _CENTRAL_SHARE) / 2), inverse((1 + _CENTRAL_SHARE) / 2)
            unbounded.append(name)
        ranges[name] = (float(low), float(high))
    return ranges, unbounded
