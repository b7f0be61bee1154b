"""Dates in a study. They are held as ISO text, which a record, a key and a cell of the table can all hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epictrl.model import Plant
from epictrl.model.calendar import date_text, is_date, read_date


def dates_as_text(value: Any) -> Any:
    """A date of Python, NumPy, pandas or TOML as text, also within lists and tables. All else stays as it is."""
    if isinstance(value, str):
        return value
    if isinstance(value, dict):
        return {key: dates_as_text(item) for key, item in value.items()}
    holds_dates = getattr(getattr(value, "dtype", None), "kind", "") in ("M", "O") and getattr(value, "ndim", 0) > 0
    if holds_dates or isinstance(value, list | tuple):
        return [dates_as_text(item) for item in value]
    return date_text(read_date(value, "A date")) if is_date(value) else value


def end_of(simulation: Mapping[str, Any], plant: Plant) -> float | None:
    """The time at which a simulation with these settings ends, if they say."""
    ends = simulation["t_final"] if simulation.get("t_final") is not None else simulation.get("times")
    if ends is None:
        return None
    return plant.calendar.time_of(np.ravel(np.array(ends, dtype=object))[-1], "t_final")
