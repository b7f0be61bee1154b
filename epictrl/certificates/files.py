"""Certificates as JSON files that hold the plant and the controller too."""

import inspect
import json
import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any, get_args

import numpy as np

from epictrl.certificates.certificate import Certificate, Scope, Status
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model import Plant
from epictrl.writing import write_atomically

FORMAT = "epictrl certificate"
VERSION = 1
MAX_BYTES = 32 * 2**20

_FIELDS: dict[str, tuple[Any, str]] = {
    "status": (str, "text"),
    "claim": (str, "text"),
    "scope": (str | None, "text or null"),
    "assumptions": (list, "a list"),
    "reason": (str, "text"),
    "values": (dict, "an object"),
    "published": (dict, "an object"),
    "plant": (dict, "an object"),
    "controller": (dict | None, "an object or null"),
    "evidence": (dict, "an object"),
}
# JSON has no infinities, and other programs refuse the words that Python would write for them.
_NOT_FINITE = "$float"


def certificate_text(certificate: Certificate) -> str:
    fields = {name: getattr(certificate, name) for name in _FIELDS}
    fields["plant"] = certificate.plant.to_dict()
    fields["controller"] = None if certificate.controller is None else certificate.controller.to_dict()
    return _layout(_encoded({"format": FORMAT, "version": VERSION, **fields})) + "\n"


def write_certificate(certificate: Certificate, path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, certificate_text(certificate))
    return path


def parse_certificate(text: str, source: str, build_controller: Callable[[dict[str, Any]], Any]) -> Certificate:
    try:
        return _certificate(json.loads(text, object_pairs_hook=_decoded), build_controller)
    except json.JSONDecodeError as error:
        cause = f"line {error.lineno} is not JSON ({error.msg}). Give a file written by Certificate.save."
    except InputError as error:
        cause = str(error)
    except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = f"the certificate is damaged ({str(error)[:200]}). Certify the design again."
    raise InputError(f"{source or 'The certificate'}: {cause}")


def _certificate(data: Any, build_controller: Callable[[dict[str, Any]], Any]) -> Certificate:
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError("this is not an epictrl certificate. Give a file written by Certificate.save.")
    if data.get("version") != VERSION:
        raise InputError(
            f"its format has version {shorten(data.get('version'))}, and this epictrl reads {VERSION}. Update epictrl."
        )
    for name, (kind, description) in _FIELDS.items():
        if name not in data or not isinstance(data[name], kind):
            raise InputError(f"{name!r} must be {description}. The file is damaged: certify the design again.")
    if data["status"] not in get_args(Status):
        raise unknown_name(data["status"], get_args(Status), "status")
    if data["scope"] not in (None, *get_args(Scope)):
        raise unknown_name(data["scope"], get_args(Scope), "scope")
    if not all(isinstance(line, str) for line in data["assumptions"]):
        raise InputError("each assumption must be text. The file is damaged: certify the design again.")
    arguments = inspect.signature(Plant).parameters
    for key in data["plant"]:
        if key not in arguments:
            raise unknown_name(key, arguments, "key", "the plant")
    fields = {name: data[name] for name in _FIELDS}
    fields["assumptions"] = tuple(data["assumptions"])
    fields["plant"] = Plant(**data["plant"])
    fields["controller"] = None if data["controller"] is None else build_controller(data["controller"])
    return Certificate(**fields)


def _encoded(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _encoded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {_NOT_FINITE: repr(value)}
    return str(value) if isinstance(value, Fraction) else value


def _decoded(pairs: list[tuple[str, Any]]) -> Any:
    entries = dict(pairs)
    if len(entries) < len(pairs):
        # A person would read one value, and the check the other.
        raise InputError("a key occurs twice in one object. Remove one of the two.")
    return float(entries[_NOT_FINITE]) if list(entries) == [_NOT_FINITE] else entries


def _layout(value: Any, indent: str = "") -> str:
    """JSON for people to read: whatever fits on a line stays on one, as a matrix's row does."""
    line = json.dumps(value, ensure_ascii=False, allow_nan=False)
    if len(line) <= 100 or not isinstance(value, dict | list):
        return line
    inner = indent + "  "
    if isinstance(value, list):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    items = (
        f"{inner}{json.dumps(str(key), ensure_ascii=False)}: {_layout(item, inner)}" for key, item in value.items()
    )
    return "{\n" + ",\n".join(items) + f"\n{indent}}}"
