"""The values of a sweep: lists, ranges and logarithmic ranges, and the grid that they span."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from epictrl.controllers.base import plain
from epictrl.errors import InputError, shorten
from epictrl.model import checks
from epictrl.studies.spec.arguments import check_keys, located
from epictrl.studies.spec.dates import dates_as_text

MAX_POINTS = 100_000
_MOST_PROBES = 50
_RANGE_KEYS = ("start", "stop", "count", "step", "log")
_EXAMPLE = "a list such as [0.5, 1, 2], or a range such as {start = 0.1, stop = 10, count = 5, log = true}"


def read_axes(sweep: object) -> dict[str, list[Any]]:
    """Each swept key's values. Nested tables, which TOML makes of unquoted dotted keys, are joined again."""
    axes: dict[str, list[Any]] = {}
    for key, values in _flattened(checks.mapping(sweep, "The sweep", '{"plant.sigma": [0, 0.15]}')):
        with located(f"[sweep] {shorten(key)}"):
            if key in axes:
                raise InputError("It is swept twice. Keep one of the two.")
            axes[key] = _range(values) if isinstance(values, Mapping) else _listed(values)
        if (points := math.prod(map(len, axes.values()))) > MAX_POINTS:
            raise InputError(f"[sweep]: {points:,} points are past the limit of {MAX_POINTS:,}. Sweep fewer values.")
    return axes


def probes(values: Sequence[Any]) -> Sequence[Any]:
    """The values that are checked before any work. Of many finite numbers, an even sample with both extremes will do:
    what is allowed is nearly always an interval, and a value that fails later costs only its own rows."""
    if len(values) <= _MOST_PROBES or not all(
        type(value) in (int, float) and abs(value) < math.inf for value in values
    ):
        return values
    ordered = sorted(values)
    return [ordered[round(place)] for place in np.linspace(0, len(ordered) - 1, _MOST_PROBES)]


def cell(value: Any) -> Any:
    """A swept value as it stands in the table: a matrix or a table becomes its JSON text."""
    return value if isinstance(value, int | float | str) else json.dumps(plain(value), default=repr)


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterable[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping) and value and all(isinstance(v, list | Mapping) for v in value.values()):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _listed(values: Any) -> list[Any]:
    if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
        raise InputError(f"Give {_EXAMPLE}, not {shorten(values)}.")
    checks.whole(len(values), "The number of values", 1, MAX_POINTS)
    return [plain(dates_as_text(value)) for value in values]


def _range(table: Mapping[str, Any]) -> list[float]:
    check_keys(table, _RANGE_KEYS, "key of a range")
    if not {"start", "stop"} <= table.keys() or ("count" in table) == ("step" in table):
        raise InputError(f"A range needs start, stop, and either count or step. Give {_EXAMPLE}.")
    start, stop = checks.finite(table["start"], "start"), checks.finite(table["stop"], "stop")
    span, log = checks.finite(stop - start, "The length of the range"), table.get("log", False)
    if not isinstance(log, bool):
        raise InputError(f"log must be true or false, not {shorten(log)}.")
    if log and (min(start, stop) <= 0 or "step" in table):
        raise InputError("A logarithmic range needs a positive start and stop, and count in place of step.")
    if "step" in table:
        step = checks.positive(table["step"], "step")
        if abs(span) / step > MAX_POINTS:
            raise InputError(f"With step = {step:g} the count is past the limit of {MAX_POINTS:,}. Lengthen it.")
        steps = math.floor(abs(span) / step + 1e-9)
        count, stop = steps + 1, start + math.copysign(steps * step, span)
    else:
        count = table["count"]
    values = (np.geomspace if log else np.linspace)(start, stop, checks.whole(count, "The count", 1, MAX_POINTS))
    if not log:
        values[np.abs(values) < 1e-14 * abs(span)] = 0.0
    # Rounding gives 0.3 for 0.30000000000000004, so a finer range finds the coarser one's points in the store.
    return [float(f"{value:.14g}") for value in values]
