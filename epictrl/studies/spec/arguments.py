"""Keys are Python argument names: check them against a signature, and say where a mistake is."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Collection, Iterator
from typing import Any

from epictrl.errors import InputError, unknown_name

_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


@functools.cache
def parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The named parameters of a function or class."""
    found = inspect.signature(function).parameters
    return {name: each for name, each in found.items() if each.kind not in _VARIADIC and not name.startswith("_")}


def takes_any_keyword(function: Callable[..., Any]) -> bool:
    return any(each.kind is each.VAR_KEYWORD for each in inspect.signature(function).parameters.values())


def check_keys(given: Collection[str], known: Collection[str], kind: str = "key") -> None:
    for key in given:
        if key not in known:
            raise unknown_name(key, known, kind)


def check_call(
    function: Callable[..., Any],
    given: Collection[str],
    owner: str,
    *,
    supplied: Collection[str] = (),
    optional: Collection[str] = (),
) -> None:
    """Refuse keys that `function` does not take, and missing ones. The caller passes those in `supplied` itself."""
    own = {name: each for name, each in parameters(function).items() if name not in supplied}
    open_ended = takes_any_keyword(function)
    check_keys([key for key in given if key in supplied or not open_ended], own, f"argument of {owner}")
    missing = [name for name, each in own.items() if each.default is each.empty and name not in (*given, *optional)]
    if missing:
        raise InputError(f"{owner} needs {' and '.join(missing)}. Add {'it' if len(missing) == 1 else 'them'}.")


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Begin the message of any mistake made inside with `place`."""
    try:
        yield
    except InputError as error:
        if not place:
            raise
        raise InputError(f"{place}: {error}") from None
