"""A row's guarantee: a proof of the study's capacity where there is one, and otherwise an assurance.

Requirements on a path's metrics have no proof, so they are assured, together with any capacity. Without either there
is one other thing to assure: that the outbreak ends, where the row's paths say so and its certificate cannot cover the
study's reports, its draws or all that its plant holds.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from epictrl.assurance.entry import assure
from epictrl.assurance.result import Assurance
from epictrl.certificates.certificate import Certificate
from epictrl.certificates.entry import certify
from epictrl.controllers.base import Controller
from epictrl.errors import EpictrlError, InputError
from epictrl.model import Plant
from epictrl.studies.execution.proofs import conditions
from epictrl.studies.listening import listening
from epictrl.studies.spec.scenario import Scenario
from epictrl.studies.spec.scoring import Scoring

PROVED, ASSURED, FAILED, UNDECIDED = "proved", "assured", "failed", "undecided"
CAPACITY, REQUIREMENT, EXTINCTION = "capacity", "requirement", "extinction"


@dataclass(frozen=True)
class Request:
    """What is sought for one row: the arguments of `certify`, if a proof is worth a try, and those of `assure`."""

    subject: str
    proof: Mapping[str, Any] | None
    assurance: Mapping[str, Any]


def may_be_guaranteed(scenario: Scenario, scoring: Scoring) -> bool:
    """Whether any row at this point may get a guarantee."""
    seen = scenario.simulation.get("observation")
    is_hard = bool(conditions(scenario, scoring)["gaps"]) or (seen is not None and not seen.is_exact)
    is_hard = is_hard or bool(scenario.plant.features) or scenario.plant.demographic_noise
    return scoring.certify and (scoring.capacity is not None or bool(scoring.require) or is_hard)


def request_for(
    scenario: Scenario, scoring: Scoring, controller: Controller | None, row: Mapping[str, Any]
) -> Request | None:
    """From the row's figures and certificate so far. None if it has nothing to guarantee."""
    settings = {key: value for key, value in scenario.simulation.items() if key != "threads"}
    settings |= {"paths": row["paths"], "risk": scoring.risk, "confidence": scoring.confidence}
    stated = conditions(scenario, scoring)
    if scoring.require:
        return Request(REQUIREMENT, None, settings | {"capacity": scoring.capacity, "require": scoring.require})
    if scoring.capacity is not None:
        asked = {name: value for name, value in stated["asked"].items() if name != "region"}
        # No proof exists of what the paths have shown to be false.
        provable = not stated["gaps"] and row["exceedance_low"] <= scoring.risk
        capacity = {"capacity": scoring.capacity}
        return Request(CAPACITY, asked | capacity if provable else None, settings | capacity)
    if row.get("certificate") == "inconclusive" and row.get("extinct", 0) >= 1 - scoring.risk:
        in_time = f"extinction_time <= {float(stated['asked']['t_final'])!r}"
        return Request(EXTINCTION, None, settings | {"require": in_time})
    return None


def guarantee(plant: Plant, controller: Controller | None, request: Request, threads: int | None) -> dict[str, Any]:
    """The row's columns, and the `text` of the file. The row's own run has warned of all that these runs would."""
    with listening():
        if (proof := _proof(plant, controller, request)) is not None:
            columns = {"guarantee": PROVED, "guarantee_risk": proof.values["risk"], "guarantee_note": proof.claim}
            return {"columns": columns | {"guarantee_of": request.subject}, "text": proof.to_json()}
        try:
            found = assure(plant, controller, **request.assurance, threads=threads)
        except EpictrlError as error:
            return {"columns": {}, "text": "", "warnings": [f"The assurance could not be made. {error}"]}
    return {"columns": _columns_of(found, request), "text": _text_of(found)}


def _proof(plant: Plant, controller: Controller | None, request: Request) -> Certificate | None:
    if request.proof is not None:
        with contextlib.suppress(InputError):  # a study may limit what no proof speaks of, such as an input
            certificate = certify(plant, controller, **request.proof)
            if certificate.status == "certified" and certificate.covers_start:
                return certificate
    return None


def _columns_of(found: Assurance, request: Request) -> dict[str, Any]:
    return {
        "guarantee": ASSURED if found.status == "passed" else found.status,
        "guarantee_of": request.subject,
        "guarantee_risk": found.risk_high,
        "guarantee_paths": found.paths,
        "guarantee_note": found.claim,
    }


def _text_of(found: Assurance) -> str:
    try:
        return found.to_json()
    except InputError:  # its controller holds code
        return ""
