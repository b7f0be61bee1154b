"""The errors and warnings that epictrl raises. Each message names the cause and the mend."""

import difflib
import importlib
import warnings
from collections.abc import Iterable
from pathlib import Path
from sys import _getframe
from types import FrameType, ModuleType


class EpictrlError(Exception):
    """The base of every error that epictrl raises on purpose."""


class InputError(EpictrlError, ValueError):
    """A model, argument or file is wrong."""


class SimulationError(EpictrlError, RuntimeError):
    """A run could not be finished, as when a path blows up."""


class DesignError(EpictrlError, RuntimeError):
    """No controller meets the request."""


class MissingExtraError(EpictrlError, ImportError):
    """An optional dependency is not installed."""


class EpictrlWarning(UserWarning):
    """A result is returned, but part of it deserves doubt."""


def warn(message: str) -> None:
    """Issue an `EpictrlWarning` that points at the user's own line."""
    package, level = str(Path(__file__).parent), 1
    frame: FrameType | None = _getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EpictrlWarning, stacklevel=level)


def shorten(value: object, limit: int = 80) -> str:
    """`repr(value)`, cut to fit in a message."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def unknown_name(name: object, known: Iterable[str], kind: str = "name", where: str = "") -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    names, typed = list(known), str(name)[:100]
    same_letters = [each for each in names if each.lower() == typed.lower()]
    nearest = same_letters or difflib.get_close_matches(typed, names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    choices = f" Choose from: {listed}." if names else f" No {kind} is defined."
    return InputError(f"Unknown {kind} {shorten(name)}{' in ' + where if where else ''}.{hint}{choices}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, which comes with the extra epictrl[{extra}]. "
            f'Install it from the epictrl folder with: pip install ".[{extra}]"'
        ) from error
