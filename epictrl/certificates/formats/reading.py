"""From a file's text to a `Certificate`. The file may be anyone's, so each part is held to its schema."""

import inspect
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import msgspec

from epictrl.certificates.certificate import NOT_SAVED, Certifiable, Certificate
from epictrl.certificates.claims import AnyStatement, Claim, Coverage, Figures, Kind, Premise, Record, Scope, Status
from epictrl.certificates.layout import FORMAT, VERSION, file_data
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.observation import Observation
from epictrl.model import Plant

MAX_BYTES = 32 * 2**20

Part = TypeVar("Part")
ControllerReader = Callable[[dict[str, Any]], Certifiable]


class FirstFile(Record, frozen=True):
    """Format 1."""

    format: str
    version: int
    status: Status
    claim: str
    scope: Scope | None
    assumptions: tuple[str, ...]
    reason: str
    values: dict[str, Any]
    published: dict[str, Any]
    plant: dict[str, Any]
    controller: dict[str, Any] | Literal["not saved"] | None
    evidence: dict[str, Any]


class Facts(Record, frozen=True):
    statement: AnyStatement
    coverage: Coverage
    premises: tuple[Premise, ...]


class File(FirstFile, frozen=True):
    """Format 2. Where it has `facts`, its sentences are for whoever opens it in an editor, and are not read."""

    kind: Kind
    covers_start: bool
    facts: Facts | None
    observation: dict[str, Any] | None


def parse_certificate(text: str, source: str, read_controller: ControllerReader) -> Certificate:
    try:
        return _certificate(file_data(text), read_controller)
    except InputError as error:
        raise InputError(f"{source or 'The certificate'}: {error}") from None


def _certificate(data: Any, read_controller: ControllerReader) -> Certificate:
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError("this is not an epictrl certificate. Give a file written by Certificate.save.")
    if data.get("version") not in (1, VERSION):
        version = shorten(data.get("version"))
        raise InputError(f"its format has version {version}, and this epictrl reads up to {VERSION}. Update epictrl.")
    file = _fitting(data, FirstFile if data["version"] == 1 else File)
    fields = {name: getattr(file, name) for name in FirstFile.__struct_fields__ if name not in ("format", "version")}
    fields["plant"] = _built(Plant, file.plant, "the plant")
    fields["controller"] = None
    if isinstance(file.controller, dict):
        fields["controller"] = _building(lambda: read_controller(file.controller), "the controller")  # type: ignore
    if not isinstance(file, File):
        from epictrl.certificates.formats.first import migrated

        return migrated(Certificate(**fields, names_controller=fields["controller"] is not None))
    certificate = Certificate(
        **fields,
        kind=file.kind,
        covers_start=file.covers_start,
        observation=None if file.observation is None else _built(Observation, file.observation, "the observation"),
        names_controller=file.controller != NOT_SAVED,
    )
    if file.facts is None:
        return certificate
    facts, values = file.facts, _fitting(file.values, Figures)
    claim = Claim(
        file.status, file.kind, facts.statement, file.scope, values, facts.coverage, facts.premises, file.covers_start
    )
    return certificate.stating(claim, file.evidence)


def _fitting(data: Any, schema: type[Part]) -> Part:
    try:
        return msgspec.convert(data, schema)
    except msgspec.ValidationError as error:
        raise InputError(f"the certificate is damaged ({str(error)[:200]}). Certify the design again.") from None


def _built(kind: type[Part], arguments: dict[str, Any], what: str) -> Part:
    known = inspect.signature(kind).parameters
    for key in arguments:
        if key not in known:
            raise unknown_name(key, known, "key", what)
    return _building(lambda: kind(**arguments), what)


def _building(build: Callable[[], Part], what: str) -> Part:
    """Constructors check what people type, and not every shape that JSON can have. No proof is checked in here."""
    try:
        return build()
    except InputError:
        raise
    except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        raise InputError(f"{what} is damaged ({str(error)[:200]}). Certify the design again.") from None
