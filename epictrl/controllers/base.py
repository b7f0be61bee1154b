"""`Controller`: an immutable value that compiles to a `Law`, and the registry of its kinds."""

import dataclasses
import functools
import importlib
import inspect
import json
import math
import pkgutil
from collections.abc import Mapping
from typing import Any, NoReturn, Self

import numpy as np

from epictrl.certificates.certificate import Certificate
from epictrl.errors import InputError, unknown_name
from epictrl.loop.law import Law
from epictrl.model import Plant
from epictrl.model.plant import check_plant

Ranges = Mapping[str, tuple[float, float]]

_TYPES: dict[str, type["Controller"]] = {}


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
    return value.to_dict() if isinstance(value, Plant) else value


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
    """

    def __init_subclass__(cls) -> None:
        if not cls.__name__.startswith("_"):
            _TYPES[cls.__name__] = cls

    def law(self, plant: Plant) -> Law:
        """The law on this plant. Raises `InputError` where the controller does not fit it."""
        raise NotImplementedError

    def certify(self, plant: Plant, region: Ranges | None = None, *, uncertain: Ranges | None = None) -> Certificate:
        """What can be proved of the closed loop, over `region` and for all parameter values in `uncertain`."""
        self.law(check_plant(plant))
        return Certificate.inconclusive(plant, self, f"epictrl has no proof method for {type(self).__name__}.")

    def check(self, certificate: Certificate) -> Certificate:
        """The certificate that this one's plant and evidence support. `Certificate.verify` compares the two."""
        return Certificate.inconclusive(certificate.plant, self, f"{type(self).__name__} has no evidence to check.")

    def replace(self, **changes: Any) -> Self:
        """A copy with other values of some arguments."""
        arguments = self._arguments()
        for name in changes:
            if name not in arguments:
                raise unknown_name(name, arguments, f"argument of {type(self).__name__}")
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def to_dict(self) -> dict[str, Any]:
        """The type and the arguments, from which `controller_from_dict` rebuilds the controller."""
        return {"type": type(self).__name__, **plain(self._arguments())}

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
                shown.append(f"{field.name}={value if isinstance(value, Plant) else _as_source(plain(value))!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


def _without_number_types(value: Any) -> Any:
    """1 equals 1.0, so they must hash alike."""
    if isinstance(value, dict):
        return {str(key): _without_number_types(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_number_types(item) for item in value]
    return hash(value) if isinstance(value, int | float) else value


@functools.cache
def _import_built_in_controllers() -> None:
    package = importlib.import_module(__package__)
    for module in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{__package__}.{module.name}")


def controller_types() -> dict[str, type[Controller]]:
    """Every kind of controller by name: those of this package, and any subclass that the user has defined."""
    _import_built_in_controllers()
    return dict(sorted(_TYPES.items()))


def controller_from_dict(description: Mapping[str, Any]) -> Controller:
    """The controller that `Controller.to_dict` described."""
    types, arguments = controller_types(), dict(description)
    name = arguments.pop("type", None)
    if not isinstance(name, str) or name not in types:
        raise unknown_name(name, types, "controller type")
    signature = inspect.signature(types[name])
    for key in arguments:
        if key not in signature.parameters:
            raise unknown_name(key, signature.parameters, f"argument of {name}")
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise InputError(f"{name} is {error}. Add it.") from None
    return types[name](**arguments)
