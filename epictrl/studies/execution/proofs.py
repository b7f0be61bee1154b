"""A study's certificate speaks of the loop that the study simulates, or says what it leaves out."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from epictrl.certificates.certificate import Certificate
from epictrl.certificates.entry import certify
from epictrl.certificates.wording import flaws
from epictrl.controllers.base import Controller
from epictrl.model import Plant
from epictrl.model.features import UnhandledFeatureError
from epictrl.simulation.randomness import OutsetDraws, uncertain_names
from epictrl.studies.spec.dates import end_of
from epictrl.studies.spec.scenario import Scenario
from epictrl.studies.spec.scoring import Scoring

EMPTYING = "emptying"
"""In `certificate_of`: all that is known against the loop is that it may empty a compartment."""

_NOWCAST = "the nowcast's draws of today's state, or the past that they bring"
_CENTRAL_SHARE = 0.95
_FIGURES = ("tau_star", "delay_star", "decay_rate", "exit_risk", "entry_time")


def conditions(scenario: Scenario, scoring: Scoring) -> dict[str, Any]:
    """What a proof must know of the simulation: the arguments of `certify`, what they leave out (`gaps`), and what
    they take in its place (`premises`)."""
    plant, settings = scenario.plant, scenario.simulation
    ranges, unbounded = _ranges(plant, settings.get("uncertain"))
    gaps, premises = [], []
    if unbounded:
        gaps.append(f"all of the uncertainty in {', '.join(unbounded)}, whose draws have no bound")
        premises += [f"for {name} in [{ranges[name][0]:.4g}, {ranges[name][1]:.4g}]" for name in unbounded]
    if starts := [name for name in uncertain_names(settings.get("uncertain"), plant) if name not in plant.params]:
        gaps.append(f"the uncertain start of {', '.join(starts)}")
        premises.append("from the starts that the proof admits")
    asked = {
        "uncertain": ranges or None,
        "observation": settings.get("observation"),
        "t_final": end_of(settings, plant),
    }
    asked |= {"region": scoring.region, "risk": scoring.risk}
    if isinstance(settings.get("uncertain"), OutsetDraws):
        gaps, premises = [_NOWCAST], []
    return {"asked": asked, "gaps": gaps, "premises": premises}


def prove(
    plant: Plant,
    controller: Controller,
    asked: Mapping[str, Any],
    gaps: list[str],
    premises: list[str],
) -> Certificate:
    """The controller's certificate; inconclusive, with what does hold as the reason, where it leaves something out."""
    if _NOWCAST in gaps:
        return Certificate.inconclusive(plant, controller, f"No proof covers {_NOWCAST}.")
    try:
        certificate = certify(plant, controller, **asked)
    except UnhandledFeatureError as refusal:  # the study asked, and not the user
        return Certificate.inconclusive(plant, controller, refusal_text(refusal))
    seen, obstacle = asked["observation"], ""
    # A law that reads streams has no meaning without them.
    is_flawed = seen is not None and not seen.is_exact and not seen.streams
    if certificate.status == "inconclusive" and not certificate.values and is_flawed:
        obstacle = f" {certificate.reason}"
        prompt = certify(plant, controller, **{name: value for name, value in asked.items() if value is not seen})
        if prompt.reason != certificate.reason:
            gaps, premises = [f"the observation ({flaws(seen, plant)})", *gaps], ["with perfect observation", *premises]
            certificate = prompt
    if not gaps:
        return certificate
    narrower = f"{certificate.headline}: {certificate.claim or certificate.reason}"
    reason = f"The certificate does not cover {', nor '.join(gaps)}.{obstacle} Taken {', '.join(premises)}, it is "
    return Certificate.inconclusive(plant, controller, reason + narrower)


def refusal_text(refusal: UnhandledFeatureError) -> str:
    """What a tool cannot handle, without the advice to change the plant: a study goes on with it."""
    return str(refusal).partition(". ")[0].removesuffix(".") + "."


def proves_stability(certificate: Certificate) -> bool:
    """Whether it says that the plant's own loop, from its own start, is stable where the user wants it."""
    if certificate.facts and certificate.facts.endemic and not hasattr(certificate.controller, "set_point"):
        return False
    return certificate.status == "certified" and certificate.covers_start and certificate.kind != "necessary conditions"


def columns_of(certificate: Certificate) -> dict[str, Any]:
    """What a study's table holds of it."""
    empties = certificate.facts is not None and certificate.facts.empties
    columns = {
        "certificate": certificate.status,
        "certificate_of": EMPTYING if empties else "" if certificate.status == "inconclusive" else certificate.kind,
        "certificate_scope": certificate.scope or "",
        "certificate_omits": certificate.omits,
        "certificate_note": certificate.claim or certificate.reason,
        "covers_start": certificate.covers_start,
    }
    return columns | {name: certificate.values[name] for name in _FIGURES if name in certificate.values}


def _ranges(plant: Plant, uncertain: Any) -> tuple[dict[str, tuple[float, float]], list[str]]:
    """Each uncertain parameter's range, and the names of those whose draws can leave it."""
    if uncertain is None or isinstance(uncertain, OutsetDraws):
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
