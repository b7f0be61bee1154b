"""Keys for stored results: a digest of everything that a result depends on, the code included."""

import dataclasses
import datetime
import functools
import hashlib
import json
import platform
import secrets
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import epictrl
from epictrl.controllers.base import Controller
from epictrl.model import Plant
from epictrl.studies.spec.design import Design

_LIBRARIES = ("numpy", "scipy", "sympy", "numba", "llvmlite", "cvxpy", "clarabel", "scs", "control", "casadi")


@functools.cache
def code_digest() -> str:
    """A digest of epictrl's own source, which an editable install can change under one version number."""
    sources = sorted(Path(epictrl.__file__).parent.rglob("*.py"), key=Path.as_posix)
    return hashlib.sha256(b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in sources)).hexdigest()[:12]


@functools.cache
def versions() -> dict[str, str]:
    """The software that the numbers depend on."""
    found = {"epictrl": f"{epictrl.__version__} ({code_digest()})", "python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


class Fingerprints:
    """Makes the keys of one run.

    What a user's own function or class does cannot be read from outside, so its key holds for this run only.
    """

    def __init__(self) -> None:
        self._software = json.dumps(versions())
        self._this_run = secrets.token_hex(8)
        self._opaque: dict[int, object] = {}

    def __call__(self, *parts: object) -> str:
        text = json.dumps(parts, default=self._describe)
        return hashlib.sha256((self._software + text).encode()).hexdigest()[:32]

    def _describe(self, value: Any) -> Any:
        try:
            data = _as_data(value)
        except TypeError:
            return self._identity(value)
        # Labels change no number, and are put on stored results when these are shown.
        if isinstance(value, Plant):
            data.pop("labels", None)
        elif isinstance(value, Controller):
            data = with_labels(data, {})
        kind = value.kind if isinstance(value, Design) else type(value)
        foreign = isinstance(value, Controller | Design) and not _is_from(kind, "epictrl.")
        return [self._identity(kind), data] if foreign else data

    def _identity(self, value: object) -> list[object]:
        self._opaque[id(value)] = value  # held, so that no other object takes its id
        return [self._this_run, id(value)]


def with_labels(controller: Mapping[str, Any], labels: Mapping[str, str]) -> dict[str, Any]:
    """A controller's description, where the plant that it holds, as a plan does, has these labels."""
    if not isinstance(plant := controller.get("plant"), Mapping):
        return dict(controller)
    return {**controller, "plant": {**{key: plant[key] for key in plant if key != "labels"}, "labels": labels}}


def to_json(value: object) -> str:
    """A record of `value` for people to read, in which code appears by its name."""

    def describe(each: Any) -> Any:
        try:
            return _as_data(each)
        except TypeError:
            return repr(each)

    return json.dumps(value, default=describe)


def _as_data(value: Any) -> Any:
    """One level of `value` in JSON's types. Raises `TypeError` where data alone does not settle what it does."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, Plant):
        return {"model": type(value).__name__, **value.to_dict()}
    if _is_from(getattr(value, "dist", None), "scipy.stats._continuous_distns", "scipy.stats._discrete_distns"):
        return {"distribution": value.dist.name, "args": value.args, **value.kwds}
    if isinstance(value, Controller | Design):
        return value.to_dict()
    if _is_from(value, "epictrl.") and not isinstance(value, type):
        if hasattr(value, "to_dict"):
            return value.to_dict()
        if dataclasses.is_dataclass(value):
            return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    raise TypeError(type(value))


def _is_from(value: object, *modules: str) -> bool:
    return (value if isinstance(value, type) else type(value)).__module__.startswith(modules)
