"""Times spread over columns: a year with a week or a month, or with a month and a day."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from epictrl.data.tables.codes import MONTH_OF
from epictrl.data.tables.dates import read_dates
from epictrl.data.tables.hints import Hints
from epictrl.data.tables.names import calendar_of, fold, names_only_time, time_words, unit_of
from epictrl.data.tables.years import check_century, with_century
from epictrl.delimited.rows import Column
from epictrl.errors import InputError, shorten

_FULL_YEAR = re.compile(r"(1[5-9]|2[01])\d\d(\.0+)?")


def years_beside(time: Column, beside: Sequence[Column], hints: Hints) -> list[int] | None:
    """Each row's year, from the column of years that goes with `time`. None if there is none."""
    column = _partner(time, beside, "year")
    if column is None:
        return None
    year_of = {}
    for cell in column.distinct:
        year_of[cell] = year = _whole(cell, column, "year")
        if year < 100:
            year_of[cell] = with_century(year, hints.year)
            check_century(column, cell, year_of[cell], hints.year)
    return [year_of[cell] for cell in _filled_down(column, time).cells]


def days_from_parts(
    time: Column, values: np.ndarray, beside: Sequence[Column], hints: Hints
) -> pd.DatetimeIndex | None:
    """The dates of a column of days, as days of the month or of the year beside them. None if they just count on."""
    months = _partner(time, beside, "month")
    restarts = len(set(np.sign(np.diff(values))) - {0}) > 1 or (months is not None and len(months.distinct) > 1)
    if (values % 1).any() or values.min() < 1 or values.max() > 366:
        return None
    years = years_beside(time, beside, hints)
    days = [int(value) for value in values]
    if months is not None and max(days) <= 31 and (years or hints.year or restarts):
        numbers = [_whole(cell, months, "month") for cell in _filled_down(months, time).cells]
        cells, spelling = [f"{month}/{day}" for month, day in zip(numbers, days, strict=True)], "%m/%d"
        if years:
            cells, spelling = [f"{year}/{cell}" for year, cell in zip(years, cells, strict=True)], "%Y/%m/%d"
        return read_dates(cells, time.lines, None, spelling, hints.year)

    if years and len(set(years)) > 1 and not pd.Index(values).is_monotonic_increasing:
        firsts = pd.DatetimeIndex([date(year, 1, 1) for year in years], dtype="datetime64[us]")
        return firsts + pd.to_timedelta([day - 1 for day in days], "D")
    return None


def _partner(time: Column, beside: Sequence[Column], unit: str) -> Column | None:
    """The column of years or months whose name is most like that of `time`, as ISO_YEAR is like ISO_WEEK."""

    def holds_them(column: Column) -> bool:
        if names_only_time(column.name):
            return not any(re.fullmatch(r"\d{4}[-/]\d+", cell) for cell in column.distinct)  # a season is no year
        shared = time_words(column.name) & time_words(time.name)
        return all(map(_FULL_YEAR.fullmatch, column.distinct)) if unit == "year" else bool(shared)

    def likeness(column: Column) -> tuple[int, bool, bool]:
        shared = time_words(column.name) & time_words(time.name)
        return len(shared), calendar_of(column.name) == calendar_of(time.name), names_only_time(column.name)

    found = [each for each in beside if unit_of(each.name) == unit and each.distinct and holds_them(each)]
    if not found:
        return None
    best = max(found, key=likeness)
    for rival in found:
        if likeness(rival) == likeness(best) and rival.cells != best.cells:
            raise InputError(
                f"both {best.name!r} and {rival.name!r} could hold the {unit} of {time.name!r}. "
                f"Say which, as in time={[best.name, time.name]}."
            )
    return best


def _filled_down(column: Column, time: Column) -> Column:
    """A year or a month may be written only where it begins. It then holds until the times start again."""
    cells: list[str] = []
    for row, cell in enumerate(column.cells):
        follows = row > 0 and _follows(time.cells[row - 1], time.cells[row])
        if not (cell or follows):
            raise InputError(f"line {column.lines[row]} has no {column.name!r}. Fill it in.")
        cells.append(cell or cells[-1])
    return replace(column, cells=cells)


def _follows(before: str, after: str) -> bool:
    first, second = _number(before), _number(after)
    return first is not None and second is not None and second >= first


def _number(cell: str) -> int | None:
    """A whole number, with any label such as that of "week 9"; or the number of a month's name."""
    match = re.fullmatch(r"\D{0,12}?(\d{1,4})(?:[.,]0+)?", cell)
    return int(match[1]) if match else MONTH_OF.get(fold(cell).rstrip("."))


def _whole(cell: str, column: Column, unit: str) -> int:
    number = _number(cell)
    if number is None:
        raise column.fault(cell, f"in {shorten(column.name)} is not a {unit}. Correct it.")
    return number
