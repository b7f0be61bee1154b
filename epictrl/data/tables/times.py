"""The index of a case table: dates, or plain numbers of days or weeks."""

import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from epictrl.data.tables.dates import read_dates, to_index
from epictrl.data.tables.layout import DATE_WORDS, Layout, words
from epictrl.delimited.numbers import read_numbers
from epictrl.errors import InputError

_SPREADSHEET_ZERO = datetime(1899, 12, 30)
_UNIX_ZERO = datetime(1970, 1, 1)


def read_index(layout: Layout, dayfirst: bool | None, date_format: str | None, decimal: str | None) -> pd.Index:
    cells, lines = layout.column(layout.time), [row.line for row in layout.body]
    name = layout.names[layout.time]
    if "" in cells:
        raise InputError(f"line {lines[cells.index('')]} has counts but no time. Fill it in, or remove the row.")
    if layout.dated or date_format is not None:
        return read_dates(cells, lines, dayfirst, date_format).rename(name or "date")
    values = np.array(read_numbers(cells, lines, f", column {name!r}", decimal))
    if (dates := _from_parts(layout, lines)) is not None:
        return dates.rename("date")
    if (dates := _from_codes(values, cells, lines, set(words(name)))) is not None:
        return dates.rename(name)
    steps = np.diff(values)
    if {"week", "epiweek", "month"} & set(words(name)) and (steps > 0).sum() > 1:
        wraps = np.flatnonzero((values[1:] == 1) & np.isin(values[:-1], (12, 52, 53)))
        if len(wraps) and len(wraps) == (steps < 0).sum():
            raise InputError(f"{name!r} starts again at 1 on line {lines[wraps[0] + 1]}. Add a column named year.")
    return pd.Index(values, name=name)


def named_period(layout: Layout, index: pd.Index) -> dict[str, str]:
    """What a row is, where the file names weeks or months and not instants."""
    if not isinstance(index, pd.DatetimeIndex):
        return {}
    cell, name = layout.body[0].cell(layout.time).lower(), set(words(layout.names[layout.time]))
    numbered = not layout.dated and len(cell) <= 6
    if re.fullmatch(r"\d{4}[- ]?w\d\d?", cell) or (numbered and name & {"week", "epiweek"}):
        return {"period": "week", "weeks": "iso"}
    monthly = re.fullmatch(r"\d{4}[-/m]?\d\d|[^\W\d]+\W+\d{4}", cell) or (numbered and "month" in name)
    return {"period": "month"} if monthly else {}


def _from_parts(layout: Layout, lines: Sequence[int]) -> pd.DatetimeIndex | None:
    """Dates spread over columns: year with an ISO week, or year with month and perhaps day."""
    position = {" ".join(words(name)): column for column, name in enumerate(layout.names)}
    position.setdefault("week", position.get("epiweek", -1))
    for parts in (("year", "month", "day"), ("year", "week"), ("year", "month")):
        columns = [position.get(part, -1) for part in parts]
        if -1 in columns or layout.time != columns[-1]:
            continue
        days = []
        for line, row in zip(lines, layout.body, strict=True):
            try:
                year, second, day = [*(int(float(row.cell(column))) for column in columns), 1][:3]
                days.append(date.fromisocalendar(year, second, 1) if "week" in parts else date(year, second, day))
            except (ValueError, OverflowError):
                raise InputError(f"line {line}: its {' and '.join(parts)} do not make a date. Correct them.") from None
        return pd.DatetimeIndex(days, dtype="datetime64[us]")
    return None


def _from_codes(values: np.ndarray, cells: list[str], lines: list[int], name: set[str]) -> pd.DatetimeIndex | None:
    """Dates written as numbers: 20200224, week 202009, a spreadsheet's 43885, or seconds or milliseconds since 1970."""

    def within(low: float, high: float) -> bool:
        return bool(((low <= values) & (values < high)).all())

    if within(1500_00_00, 2200_00_00):
        return read_dates(cells, lines, None, "%Y%m%d")
    if within(1500_00, 2200_00) and name & {"week", "epiweek"}:
        return read_dates([f"{cell[:4]}-W{cell[4:]}" for cell in cells], lines, None, None)
    if within(1500_00, 2200_00) and name & {"month", *DATE_WORDS}:
        return read_dates(cells, lines, None, "%Y%m")
    if within(10_000, 80_000) and name & DATE_WORDS:
        zero, seconds = _SPREADSHEET_ZERO, values * 86_400
    elif within(1e8, 1e10) or within(1e11, 1e13):
        zero, seconds = _UNIX_ZERO, values if values[0] < 1e10 else values / 1000
    else:
        return None
    return to_index([(zero + timedelta(seconds=round(each)), timedelta()) for each in seconds])


def show_time(time: object) -> str:
    """A row's label, for a message."""
    if isinstance(time, datetime):
        return time.isoformat(" ").removesuffix(" 00:00:00")
    return f"{time:g}"
