"""Types a design into the product, and has its answer judged."""

import json
import tempfile
import traceback
from pathlib import Path

import epictrl as ec

from .judge import judge
from .verdict import Verdict


def certify(design, **options):
    typed = design.law.typed
    controller = typed and getattr(ec, typed[0])(**typed[1])
    observation = ec.Observation(delay=design.delay, fraction=design.fraction, noise=design.error)
    return ec.certify(ec.Plant(**design.model.typed()), controller, observation=observation, **design.asked | options)


def ask(design, **options):
    """The certificate, or the exception that was raised in its place."""
    try:
        return certify(design, **options)
    except Exception as error:
        return error


def as_data(certificate):
    return json.loads(
        certificate.to_json(), object_hook=lambda each: float(each["$float"]) if "$float" in each else each
    )


def survives_a_file(certificate):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "certificate.json"
        path.write_text(certificate.to_json(), encoding="utf-8")
        loaded = ec.load_certificate(path)
    return loaded.verify() and loaded.facts == certificate.facts


def heard(design, certificate):
    """A claim on which the oracle itself breaks down is a fault too, and does not end a long run."""
    try:
        return judge(design, certificate)
    except Exception:
        return Verdict(checks={"oracle"}, faults={"oracle": traceback.format_exc(limit=-3)})


def trial(design, answer, *, reopen):
    """The record of a design and of what `ask` gave. With `reopen`, a claim is also verified from its file."""
    model = design.model
    kinds = {"shape": model.shape, "lever": model.lever, "law": design.law.form, "noisy": design.is_random}
    kinds["family"] = "capacity" if "capacity" in design.asked else "convergence"
    kinds["bounded"] = model.bounds[1] is not None
    if isinstance(answer, Exception):
        verdict = heard(design, {"status": "inconclusive", "facts": None, "values": {}})
        status = {ec.InputError: "refused", TimeoutError: "out of time"}.get(type(answer), "crashed")
        verdict.expect("exception", status != "crashed", "".join(traceback.format_exception(answer, limit=-3)))
        outcome = {"status": status, "reason": str(answer), "covered": False}
    else:
        verdict = heard(design, as_data(answer))
        if reopen and answer.status != "inconclusive":
            verdict.expect("file", survives_a_file(answer), "it does not verify once it is saved and opened")
        outcome = {"status": answer.status, "reason": answer.reason or answer.headline, "covered": answer.covers_start}
    return kinds | outcome | vars(verdict) | {"checks": sorted(verdict.checks)}
