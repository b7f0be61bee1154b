"""The JSON of a certificate's file, laid out for people to read."""

import json
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import msgspec
import numpy as np

from epictrl.errors import InputError

FORMAT = "epictrl certificate"
VERSION = 2

# JSON has no infinities, and other programs refuse the words that Python would write for them.
_NOT_FINITE = "$float"


def file_text(version: int, fields: Mapping[str, Any]) -> str:
    """Raises `TypeError` for a value that is not data."""
    return _laid_out(_encoded({"format": FORMAT, "version": version, **fields})) + "\n"


def file_data(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_decoded)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno} is not JSON ({error.msg}). Give a file written by Certificate.save."
        ) from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError("the file is damaged: it is nested too deeply, or holds an endless number.") from None


def as_data(evidence: msgspec.Struct) -> dict[str, Any]:
    """Evidence as it is after a file has been written and read: in dicts, lists and Python's own numbers."""
    return _in_lists(msgspec.to_builtins(evidence, enc_hook=float))


def _in_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _in_lists(item) for key, item in value.items()}
    return [_in_lists(item) for item in value] if isinstance(value, list | tuple) else value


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
    if list(entries) == [_NOT_FINITE] and entries[_NOT_FINITE] in ("inf", "-inf", "nan"):
        return float(entries[_NOT_FINITE])
    return entries


def _laid_out(value: Any, indent: str = "") -> str:
    """JSON for people to read: whatever fits on a line stays on one, as a matrix's row does."""
    line = json.dumps(value, ensure_ascii=False, allow_nan=False)
    if len(line) <= 100 or not isinstance(value, dict | list):
        return line
    inner = indent + "  "
    if isinstance(value, list):
        return "[\n" + ",\n".join(inner + _laid_out(item, inner) for item in value) + f"\n{indent}]"
    items = (
        f"{inner}{json.dumps(str(key), ensure_ascii=False)}: {_laid_out(item, inner)}" for key, item in value.items()
    )
    return "{\n" + ",\n".join(items) + f"\n{indent}}}"
