"""From a table's dates to the plant's time."""

import re
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from epictrl.data.tables.dates import read_dates
from epictrl.data.tables.times import show_time
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Array
from epictrl.model import Feature, Plant, checks

_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_PERIODS = {
    "hour": pd.DateOffset(hours=1),
    "day": pd.DateOffset(days=1),
    "week": pd.DateOffset(weeks=1),
    "month": pd.DateOffset(months=1),
    "quarter": pd.DateOffset(months=3),
    "year": pd.DateOffset(years=1),
}
_FREQUENCIES = {
    "h": "hour",
    "H": "hour",
    "D": "day",
    "W": "week",
    "M": "month",
    "Q": "quarter",
    "Y": "year",
    "A": "year",
}
_WEEK, _MONTH = re.compile(r"(\d{4})[- ]?[Ww](\d\d?)"), re.compile(r"\d{4}[-/]\d\d?|[^\W\d]+\W+\d{4}")


@dataclass(frozen=True)
class Timeline:
    """The plant's t = 0 on the table's index, and one unit of its time there."""

    origin: Any
    unit: Any

    def times(self, index: pd.Index) -> Array:
        return np.asarray((index - self.origin) / self.unit, dtype=float)

    def moved(self, time: float) -> "Timeline":
        """The same timeline with its origin at this time."""
        shift = time * self.unit
        return replace(self, origin=self.origin + (shift.round("us") if isinstance(shift, pd.Timedelta) else shift))

    def labels(self, times: Array) -> pd.Index:
        if isinstance(self.unit, pd.Timedelta):
            return (self.origin + pd.to_timedelta(times * self.unit.total_seconds(), unit="s")).round("s")
        return pd.Index(self.origin + times)

    def weekdays(self, times: Array, plant: Plant) -> np.ndarray:
        """Monday is 0. On a table of numbers t = 0 is a Monday, unless the plant has a calendar."""
        if isinstance(labels := self.labels(times), pd.DatetimeIndex):
            return labels.day_of_week.to_numpy()
        return (np.floor(times + 0.5).astype(int) + (plant.start_date.weekday() if plant.start_date else 0)) % 7

    def following(self, times: Array, interval: float, count: int) -> Array:
        """The times of so many rows after these. Rows that are months apart keep their day of the month, or its end."""
        labels, steps = self.labels(times), np.arange(1, count + 1)
        months = self.in_months(interval)
        if round(months) and abs(months - round(months)) < 0.1:
            ahead = (round(months) * steps).tolist()
            if labels.is_month_end.all():
                return self.times(pd.DatetimeIndex([labels[-1] + pd.offsets.MonthEnd(each) for each in ahead]))
            if labels.day.nunique() == 1:
                return self.times(pd.DatetimeIndex([labels[-1] + pd.DateOffset(months=each) for each in ahead]))
        return times[-1] + interval * steps

    def in_months(self, length: float) -> float:
        """0 on a table of numbers."""
        return length * (self.unit / pd.Timedelta(days=_DAYS["month"])) if isinstance(self.unit, pd.Timedelta) else 0.0


def origin_of(plant: Plant, table: pd.DataFrame, t0: Any, time_unit: str) -> Any:
    """The plant's t = 0 on the table's index; or None, if that is left to the first row that is fitted."""
    given = None if t0 is None else moments(t0, table, "t0")[0]
    dated = isinstance(table.index, pd.DatetimeIndex)
    if plant.start_date is None:
        return 0.0 if given is None and _has_timetable(plant) and not dated else given
    own = pd.Timestamp(plant.start_date) if dated else 0.0
    if given is not None and given != own:
        raise InputError(
            f"t0 is {show_time(given)}, but the plant's start_date puts t = 0 at {show_time(own)}. Leave t0 out. To "
            "start on another day, change start_date: series and events that are given by date stay on their dates."
        )
    if dated and time_unit in _DAYS and time_unit != "day":
        raise InputError(f"time_unit is {time_unit!r}, but a plant with a start_date counts days. Leave one out.")
    return own


def doubts_about_origin(plant: Plant, table: pd.DataFrame, t0: Any, timeline: Timeline) -> list[str]:
    """Events and series count from t = 0, so it matters where that is."""
    if t0 is not None or plant.start_date is not None or not _has_timetable(plant):
        return []
    if isinstance(table.index, pd.DatetimeIndex):
        return [
            f"The plant's events and series are counted from {show_time(timeline.origin)}, since the rows begin "
            "there. To say which day is t = 0, give t0, or give the plant a start_date."
        ]
    first, last = table.index[[0, -1]]
    if first > last - first:
        return [
            f"The table's numbers are taken for the time of the plant's events and series, so it starts at 0, long "
            f"before the first row at {first:g}. If it starts later, give t0."
        ]
    return []


def _has_timetable(plant: Plant) -> bool:
    return not plant.features.isdisjoint({Feature.SERIES, Feature.TIMED_EVENTS})


def period_of(table: pd.DataFrame) -> pd.DateOffset | None:
    """The length of a row that stands for a period from its date on; None where a row is an instant."""
    name = table.attrs.get("period")
    return _PERIODS[name] if name is not None and isinstance(table.index, pd.DatetimeIndex) else None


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
    index, period = table.index, table.attrs.get("period")
    if isinstance(index, pd.PeriodIndex):
        index, period = index.to_timestamp(), _period_named(index.freqstr)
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
    table = table.set_axis(index).sort_index()
    table.attrs = {**table.attrs, "period": period}
    if period is not None and isinstance(table.index, pd.DatetimeIndex):
        _check_periods(table.index, period)
    return table


def _period_named(frequency: str) -> str:
    code = frequency.partition("-")[0]
    if code not in _FREQUENCIES:
        raise InputError(f"Periods of {frequency!r} cannot be fitted. Index the table by their last dates.")
    return _FREQUENCIES[code]


def _check_periods(index: pd.DatetimeIndex, period: str) -> None:
    """pandas keeps `attrs` when it resamples a table, so they may speak of rows that are gone."""
    if not isinstance(period, str) or period not in _PERIODS:
        raise unknown_name(period, _PERIODS, "period", "the table's attrs")
    if period == "week":
        sound = index.day_of_week.nunique() == 1
    else:
        sound = period in ("hour", "day") or bool(index.is_month_start.all())
    if not sound or (index[1:] < (index + _PERIODS[period])[:-1]).any():
        raise InputError(
            f'table.attrs["period"] is {period!r}, but the dates are not the first days of {period}s. '
            "If you regrouped the rows, set it to what they are now, or delete it."
        )


def _time_columns(table: pd.DataFrame) -> list[Any]:
    dated = table.select_dtypes(["datetime", "datetimetz"]).columns
    return [name for name in table if name in dated or str(name).lower() in ("date", "day", "time", "t", "week")]


def moments(value: Any, table: pd.DataFrame, what: str) -> tuple[Any, Any]:
    """The first and the last point of the table's index that `value` names. They differ for a week or a month."""
    if not isinstance(table.index, pd.DatetimeIndex):
        number = checks.finite(value, f"{what}, for a table indexed by numbers,")
        return number, number
    if isinstance(value, pd.Period):
        return value.start_time, value.end_time
    text = value.strip() if isinstance(value, str) else ""
    weekly = table.attrs.get("period") == "week"
    if week := _WEEK.fullmatch(text):
        if weekly and table.index[0].weekday() != 0:
            raise InputError(f"{what} is an ISO week, but the table's weeks do not begin on Mondays. Give a date.")
        first = _monday(int(week[1]), int(week[2]), what)
        return first, first + pd.Timedelta(days=6)
    if weekly and _MONTH.fullmatch(text) and text[0].isdigit():
        raise InputError(f"{what}={text!r} could be a week or a month. Give a date, or a week such as '2021-W10'.")
    first = _date(value, what)
    return first, first + pd.offsets.MonthEnd(0) if _MONTH.fullmatch(text) else first


def _monday(year: int, week: int, what: str) -> pd.Timestamp:
    try:
        return pd.Timestamp(date.fromisocalendar(year, week, 1))
    except ValueError:
        raise InputError(f"{what} names week {week} of {year}, and there is none. Give a date.") from None


def _date(value: Any, what: str) -> pd.Timestamp:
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
