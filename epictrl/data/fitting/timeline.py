"""From a table's dates to the plant's time."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from epictrl.data.tables.dates import read_dates
from epictrl.data.tables.times import show_time
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Array
from epictrl.model import checks

_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


@dataclass(frozen=True)
class Timeline:
    """The plant's t = 0 on the table's index, and one unit of its time there."""

    origin: Any
    unit: Any

    def times(self, index: pd.Index) -> Array:
        return np.asarray((index - self.origin) / self.unit, dtype=float)

    def labels(self, times: Array) -> pd.Index:
        if isinstance(self.unit, pd.Timedelta):
            return (self.origin + pd.to_timedelta(times * self.unit.total_seconds(), unit="s")).round("s")
        return pd.Index(self.origin + times)


def time_unit_of(index: pd.Index, name: str) -> Any:
    if name not in _DAYS:
        raise unknown_name(name, _DAYS, "time_unit")
    if isinstance(index, pd.DatetimeIndex):
        return pd.Timedelta(days=_DAYS[name])
    if name != "day":
        raise InputError("time_unit is for a table of dates. This one has plain numbers, which are the plant's time.")
    return 1.0


def ordered(table: Any) -> pd.DataFrame:
    """The table, sorted by an index of distinct dates or numbers."""
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError(f"table must be a DataFrame with rows, as read_cases returns, not {shorten(table)}.")
    index = table.index.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table.index
    if index.inferred_type in ("date", "datetime", "datetime64"):
        index = pd.DatetimeIndex(index).tz_localize(None)
    elif isinstance(index, pd.RangeIndex) and not index.name and (named := _time_columns(table)):
        raise InputError(f"The table is indexed by row numbers. Index it by time: table.set_index({named[0]!r}).")
    elif not pd.api.types.is_numeric_dtype(index):
        raise InputError("The table's index must hold dates or numbers. Use read_cases, or pandas.to_datetime on it.")
    if index.hasnans:
        raise InputError("A row of the table has no time. Fill it in, or drop the row.")
    if index.has_duplicates:
        raise InputError(f"The table has two rows for {show_time(index[index.duplicated()][0])}. Add them or drop one.")
    return table.set_axis(index).sort_index()


def _time_columns(table: pd.DataFrame) -> list[Any]:
    dated = table.select_dtypes(["datetime", "datetimetz"]).columns
    return [name for name in table if name in dated or str(name).lower() in ("date", "day", "time", "t", "week")]


def moment(value: Any, index: pd.Index, what: str) -> Any:
    """`value` as a point on the index."""
    if not isinstance(index, pd.DatetimeIndex):
        return checks.finite(value, f"{what}, for a table indexed by numbers,")
    if isinstance(value, date | np.datetime64):
        return pd.Timestamp(value).tz_localize(None)
    try:
        if isinstance(value, str):
            return pd.to_datetime(value, format="ISO8601").tz_localize(None)
    except ValueError:
        try:
            return read_dates([value], [1], None, None)[0]
        except InputError:
            pass
    raise InputError(f"{what} must be a date such as '2020-02-24', not {shorten(value)}.")
