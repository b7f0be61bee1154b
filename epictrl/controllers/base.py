"""`Controller`: an immutable value that compiles to a `Law`, and the registry of its kinds."""

import dataclasses
import importlib
import inspect
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, Self

import numpy as np

from epictrl.certificates.certificate import Certificate
from epictrl.certificates.entry import Ranges as Ranges
from epictrl.certificates.entry import certify_loop
from epictrl.errors import InputError, unknown_name
from epictrl.loop.law import Law
from epictrl.loop.observation import Observation
from epictrl.model import Plant

OMIT_DEFAULT = {"omit_default": True}
"""Metadata for a field that `to_dict` leaves out at its default, so that earlier files read as they were written."""

# Where each built-in kind is defined. A file that names one loads that module and no other.
BUILT_IN = {
    "DirectOptimal": "epictrl.controllers.optimal.direct.controller",
    "Estimated": "epictrl.controllers.estimated",
    "Feedback": "epictrl.controllers.feedback",
    "FuzzySlidingMode": "epictrl.controllers.fuzzy.controller",
    "LQR": "epictrl.controllers.lqr",
    "LinearSystem": "epictrl.controllers.linear_system",
    "MPC": "epictrl.controllers.optimal.mpc.controller",
    "PlanFeedback": "epictrl.controllers.optimal.feedback.controller",
    "OptimalFeedback": "epictrl.controllers.optimal.policy.controller",
    "PontryaginSweep": "epictrl.controllers.optimal.sweep.controller",
    "Priority": "epictrl.controllers.priority",
    "PythonFeedback": "epictrl.controllers.function",
    "QuadraticTrigger": "epictrl.controllers.triggers.controller",
    "RelativeTrigger": "epictrl.controllers.triggers.controller",
    "SampledFeedback": "epictrl.controllers.sampled.controller",
    "Schedule": "epictrl.controllers.schedule",
    "Tiers": "epictrl.controllers.tiers.controller",
}
# The user's own kinds: the latest definition of each.
_OWN: dict[str, type["Controller"]] = {}


class FrozenDict(dict[Any, Any]):
    """A dict that cannot be changed, and prints and pickles as a plain one does."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("Controllers are immutable. Make a changed copy with controller.replace(...).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


def frozen(value: Any) -> Any:
    """A copy of `value` that cannot be changed: tuples for lists, and read-only arrays and dicts."""
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    elif isinstance(value, Mapping):
        return FrozenDict({key: frozen(item) for key, item in value.items()})
    elif type(value) in (list, tuple):
        return tuple(map(frozen, value))
    return value


def plain(value: Any) -> Any:
    """`value` in dicts, lists and Python numbers, as JSON holds it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.to_dict() if isinstance(value, Plant | Controller) else value


class _Inf(float):
    def __repr__(self) -> str:
        return f"float('{float(self)}')"


def _as_source(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_source(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_source(item) for item in value]
    return _Inf(value) if isinstance(value, float) and not math.isfinite(value) else value


class Controller:
    """The base of all controllers.

    Declare a subclass with `@dataclass(frozen=True, eq=False, repr=False)`, check and normalise its fields in
    `__post_init__` with `_set`, and write `law`. Its constructor must take back what `to_dict` gives. A field with
    `compare=False` is left out of `to_dict`, of equality and of the printed call.

    Once defined, a subclass can be named in study files and certificates, by its `type_name`.
    """

    def __init_subclass__(cls) -> None:
        name = type_name(cls)
        if name not in BUILT_IN and not name.startswith("_"):
            _OWN[name] = cls

    def law(self, plant: Plant) -> Law:
        """The law on this plant. Raises `InputError` where the controller does not fit it."""
        raise NotImplementedError

    def certify(
        self,
        plant: Plant,
        region: Ranges | None = None,
        *,
        uncertain: Ranges | None = None,
        observation: Observation | None = None,
        capacity: Mapping[str, float] | float | None = None,
        risk: float | None = None,
        t_final: float | None = None,
        solver: str | None = None,
        tau_star: bool = True,
        unaided: bool | None = None,
        epsilon: float | None = None,
    ) -> Certificate:
        """What can be proved of the plant under this controller. `epictrl.certify` describes the arguments."""
        return certify_loop(
            plant,
            self,
            region,
            uncertain,
            observation=observation,
            capacity=capacity,
            risk=risk,
            t_final=t_final,
            solver=solver,
            tau_star=tau_star,
            unaided=unaided,
            epsilon=epsilon,
        )

    def check(self, certificate: Certificate) -> Certificate:
        """The certificate that this one's plant and evidence support. `Certificate.verify` compares the two."""
        return dataclasses.replace(certificate, controller=self).checked()

    def replace(self, **changes: Any) -> Self:
        """A copy with other values of some arguments."""
        arguments = self._arguments()
        for name in changes:
            if name not in arguments:
                raise unknown_name(name, arguments, f"argument of {type(self).__name__}")
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def to_dict(self) -> dict[str, Any]:
        """The type and the arguments, from which `controller_from_dict` rebuilds the controller."""
        arguments = plain(self._arguments())
        unsaid = [x.name for x in self._fields() if x.metadata == OMIT_DEFAULT and arguments[x.name] == x.default]
        return {"type": type_name(type(self)), **{name: x for name, x in arguments.items() if name not in unsaid}}

    def _fields(self) -> list[dataclasses.Field[Any]]:
        return [field for field in dataclasses.fields(self) if field.init and field.compare]  # type: ignore[arg-type]

    def _arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in self._fields()}

    def _set(self, **values: Any) -> None:
        """Store frozen copies of normalised fields, from `__post_init__`."""
        for name, value in values.items():
            object.__setattr__(self, name, frozen(value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Controller) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(json.dumps(_without_number_types(self.to_dict()), sort_keys=True, default=lambda _: None))

    def __repr__(self) -> str:
        shown = []
        for field in self._fields():
            value = getattr(self, field.name)
            default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            if plain(value) != plain(default):
                shown.append(
                    f"{field.name}={value if isinstance(value, Plant | Controller) else _as_source(plain(value))!r}"
                )
        return f"{type(self).__name__}({', '.join(shown)})"


def _without_number_types(value: Any) -> Any:
    """1 equals 1.0, so they must hash alike."""
    if isinstance(value, dict):
        return {str(key): _without_number_types(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_number_types(item) for item in value]
    return hash(value) if isinstance(value, int | float) else value


def type_name(kind: type) -> str:
    """The "type" that a kind is saved and compared under: its name or, as "own.LQR", a built-in's name with a mark."""
    is_namesake = kind.__name__ in BUILT_IN and kind.__module__ != BUILT_IN[kind.__name__]
    return f"own.{kind.__name__}" if is_namesake else kind.__name__


def controller_type(name: object, also_known: Sequence[str] = ()) -> type[Controller]:
    """The kind that a file's "type" stands for. `also_known` are further names to offer after a mistake."""
    known = sorted([*BUILT_IN, *_OWN])
    if not isinstance(name, str) or name not in known:
        raise unknown_name(name, [*known, *also_known], "controller type")
    return _OWN[name] if name in _OWN else getattr(importlib.import_module(BUILT_IN[name]), name)


def controller_types() -> dict[str, type[Controller]]:
    """Every kind of controller by name: the built-in ones, and those that the user has defined."""
    return {name: controller_type(name) for name in sorted([*BUILT_IN, *_OWN])}


def controller_from_dict(description: Mapping[str, Any]) -> Controller:
    """The controller that `Controller.to_dict` described."""
    arguments = dict(description)
    name = arguments.pop("type", None)
    kind = controller_type(name)
    signature = inspect.signature(kind)
    for key in arguments:
        if key not in signature.parameters:
            raise unknown_name(key, signature.parameters, f"argument of {name}")
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise InputError(f"{name} is {error}. Add it.") from None
    return kind(**arguments)
