"""Read a plant's `series`: rates from data, by time or by date."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from epictrl.errors import InputError, shorten, unknown_name, warn
from epictrl.model import checks
from epictrl.model.calendar import Calendar
from epictrl.model.tabulated import Series, Table

MAX_POINTS = 100_000
_KEYS = ("times", "values", "linear")


def read_series(name: str, given: Any, calendar: Calendar) -> Series:
    """From a pandas Series, a `Table`, {time: value}, (time, value) pairs, values for t = 0, 1, ..., or a mapping with
    `values` (any of those), and perhaps `times` and `linear`."""
    what = f"the series {name}"
    options = _options(given, what)
    linear = options.get("linear", False)
    if not isinstance(linear, bool | np.bool_):
        raise InputError(f"linear in {what} must be true or false, not {shorten(linear)}.")
    rows = _rows(options.get("times"), options["values"], what)
    points = sorted(
        (calendar.time_of(time, f"A time of {what}"), checks.finite(value, f"A value of {what}"))
        for time, value in rows
        if not _is_blank(value)
    )
    if len(points) < 2:
        raise InputError(f"There are fewer than two values in {what}. For a constant, use params.")
    times, values = np.array(points).T
    if len(repeated := times[1:][np.diff(times) == 0]):
        raise InputError(f"There are two values for {calendar.named(repeated[0])} in {what}. Keep one of them.")
    if times[0] > 0:
        raise InputError(
            f"The series {name} begins at {calendar.named(times[0])}, after the plant's start. Give it a value at "
            "t = 0 or earlier, or move start_date."
        )
    blanks = [calendar.time_of(time, f"A time of {what}") for time, value in rows if _is_blank(value)]
    if gaps := [time for time in blanks if 0 <= time < times[-1]]:
        bridge = "interpolated" if linear else "filled with the value before"
        warn(f"The series {name} has {len(gaps)} blank(s), the first at {calendar.named(min(gaps))}; each is {bridge}.")
    return Series(name, Table(times, values, bool(linear)))


def series_to_dict(series: Series) -> dict[str, Any]:
    times, values = np.array([series.table.times, series.table.values]).tolist()
    return {"times": times, "values": values, "linear": series.table.linear}


def _options(given: Any, what: str) -> Mapping[str, Any]:
    if isinstance(given, Table):
        return {"times": given.times, "values": given.values, "linear": given.linear}
    if not isinstance(given, Mapping) or given.keys().isdisjoint(_KEYS):
        return {"values": given}
    for key in given:
        if key not in _KEYS:
            raise unknown_name(key, _KEYS, "key", what)
    if "values" not in given:
        raise InputError(f"The values of {what} are missing. Write it as {{'times': [0, 7], 'values': [1, 0.6]}}.")
    return given


def _rows(times: Any, values: Any, what: str) -> list[tuple[Any, Any]]:
    for part in (values,) if times is None else (times, values):
        if isinstance(part, str) or not isinstance(part, Collection) or getattr(part, "ndim", 1) == 0:
            raise InputError(f"Expected a column of a table or (time, value) pairs for {what}, not {shorten(part)}.")
        if hasattr(part, "columns"):
            raise InputError(f"A whole table was given for {what}. Pick one column, as in table['mobility'].")
        if len(part) > MAX_POINTS:
            raise InputError(f"There are {len(part):,} values in {what}, past the limit of {MAX_POINTS:,}. Thin it.")
    if times is not None:
        if len(times) != len(values):
            raise InputError(f"There are {len(times)} times but {len(values)} values in {what}. Give one for each.")
        return list(zip(times, values, strict=True))
    if hasattr(values, "items"):
        return list(values.items())
    if all(isinstance(row, list | tuple | np.ndarray) and len(row) == 2 for row in values):
        return [(time, value) for time, value in values]
    return list(enumerate(values))


def _is_blank(value: Any) -> bool:
    return (
        value is None
        or type(value).__name__ == "NAType"
        or (isinstance(value, float | np.floating) and math.isnan(value))
    )
