"""The index of a case table: dates, the first days of weeks or months, or plain numbers."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from epictrl.data.tables.codes import Code, read_code
from epictrl.data.tables.dates import lacks_only_year, looks_like_date, read_dates
from epictrl.data.tables.hints import Hints
from epictrl.data.tables.names import fold, unit_of
from epictrl.data.tables.numerals import dotted_days, numeral_codes, numeral_dates
from epictrl.data.tables.parts import days_from_parts, years_beside
from epictrl.data.tables.periods import Times, as_periods, read_periods
from epictrl.data.tables.plain import plain_index
from epictrl.data.tables.short_years import short_codes
from epictrl.data.tables.years import CYCLES
from epictrl.delimited.numbers import is_number, plain, read_numbers
from epictrl.delimited.rows import Column
from epictrl.errors import InputError

_COUNTED = re.compile(r"(day|tag|jour|dia|giorno|month)[_ ]?(\d{1,4})")
_RANGE = re.compile(r"(.{6,20}?)(?: (?:to|bis|au|-) | ?– ?|(?<=-\d\d)/)(.{6,20})")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?( ?[ap]m)?", re.IGNORECASE)


def read_times(time: Column, beside: Sequence[Column], hints: Hints, decimal: str | None) -> Times:
    """Read the column of times. The columns `beside` it may hold its year and month, or name its weeks."""
    if "" in time.cells:
        raise InputError(f"line {time.lines[time.cells.index('')]} has counts but no time. Fill it in, or remove it.")
    time = _bare(time)
    if not hints.dates:
        return Times(pd.Index(read_numbers(time, decimal), name=time.name))
    if hints.date_format is not None:
        times = _read_formatted(time, beside, hints)
    elif 2 * sum(is_number(cell) and " " not in cell for cell in time.distinct) > len(time.distinct):
        times = _read_numerals(time, beside, hints, decimal)
    else:
        times = _read_spelled(time, beside, hints)

    if isinstance(times.index, pd.DatetimeIndex):
        first = times.index.min()
        if hints.year not in (None, first.year, (first + pd.Timedelta(days=6)).year):
            raise InputError(f"the table begins in {first.year}, not in year={hints.year}. Correct it or leave it out.")
        if hints.year is not None and not any(unit_of(column.name) == "year" for column in beside):
            _check_one_series(time, times.index, beside)
        in_parts = all(len(cell) <= 3 for cell in time.distinct)
        return replace(times, index=times.index.rename("date" if in_parts else time.name or "date"))
    return times


def is_spelled_time(cell: str) -> bool:
    """Whether a cell that is no number gives a time: a date with or without its year, a week, a month, or "Day 3"."""
    if len(cell) < 2 or is_number(cell) or re.fullmatch(r"\d\d?-\d\d?", cell):  # 5-14 is more likely an age
        return False
    tests = (looks_like_date, read_code, lacks_only_year, _range)
    return any(test(cell) for test in tests) or bool(_COUNTED.fullmatch(fold(cell)))


def show_time(time: object) -> str:
    """A row's label, for a message."""
    if isinstance(time, datetime):
        return time.isoformat(" ").removesuffix(" 00:00:00")
    return f"{time:g}"


def _check_one_series(time: Column, index: pd.Index, beside: Sequence[Column]) -> None:
    """Without years, the second of two stacked series looks like the next year of the first."""
    again = np.flatnonzero(pd.Index(time.cells).duplicated() & ~index.duplicated())
    for column in beside if len(again) else ():
        before, after = column.cells[again[0] - 1 : again[0] + 1]
        if before != after and before[:1].isalpha() and after[:1].isalpha() and unit_of(column.name) is None:
            raise InputError(
                f"line {time.lines[again[0]]} may begin another year or another {column.name!r}. "
                f"Keep one series, as in where={{{column.name!r}: {before!r}}}, or add a column named year."
            )


def _bare(time: Column) -> Column:
    """Without the ".0" of 202009.0, a spreadsheet's marks for text, or the word in "Day 3"."""
    if all(re.fullmatch(r"\d+[.,]0{1,2}", cell) for cell in time.distinct):
        return replace(time, cells=[re.split("[.,]", cell)[0] for cell in time.cells])
    if all(_COUNTED.fullmatch(fold(cell)) for cell in time.distinct):
        name = time.name or re.sub(r"[\d_ ]", "", time.cells[0]).lower()
        return Column(name, [re.sub(r"\D", "", cell) for cell in time.cells], time.lines)
    changed = {cell: text for cell in time.distinct if (text := plain(cell)) != cell}
    return replace(time, cells=[changed.get(cell, cell) for cell in time.cells]) if changed else time


def _read_formatted(time: Column, beside: Sequence[Column], hints: Hints) -> Times:
    spelling = hints.date_format or ""
    dates = read_dates(time.cells, time.lines, None, spelling, hints.year)
    if hints.unit is None and not re.search("%[djaAuwcx]", spelling):
        unit = "week" if re.search("%[UWV]", spelling) else "month" if re.search("%[mbB]", spelling) else None
        hints = replace(hints, period=unit)
    return as_periods(dates, time, beside, hints)


def _read_spelled(time: Column, beside: Sequence[Column], hints: Hints) -> Times:
    code_of = {cell: code for cell in time.distinct if (code := read_code(cell))} or short_codes(time, hints)
    if 2 * len(code_of) > len(time.distinct):
        for cell in time.distinct:
            if cell not in code_of:
                raise time.fault(cell, "is not a week or a month, as the other rows are. Correct it.")
        return _read_codes(time, [code_of[cell] for cell in time.cells], beside, hints)
    if code_of:
        raise time.fault(next(iter(code_of)), "is not a date, as the other rows are. Correct it.")
    if _range(time.cells[0]):
        return _read_ranges(time, hints)
    time = _with_clock(time, beside)
    if all(map(lacks_only_year, time.distinct)) and (years := years_beside(time, beside, hints)):
        time = replace(time, cells=[f"{cell} {year}" for cell, year in zip(time.cells, years, strict=True)])
    return as_periods(read_dates(time.cells, time.lines, hints.dayfirst, None, hints.year), time, beside, hints)


def _read_ranges(time: Column, hints: Hints) -> Times:
    """Weeks written from their first day to their last."""
    ends = [day for cell in time.cells for day in _range(cell) or (cell, cell)]
    days = read_dates(ends, np.repeat(time.lines, 2).tolist(), hints.dayfirst, None, hints.year)
    are_weeks = (days[1::2] - days[::2]).days == 6
    if not are_weeks.all() or hints.unit not in (None, "week"):
        wanted = hints.unit or "week"
        raise time.fault(time.cells[are_weeks.argmin()], f"is not a {wanted}. Write one date for each row.")
    return as_periods(days[::2], replace(time, name=""), [], replace(hints, period="week"))


def _range(cell: str) -> tuple[str, ...] | None:
    found = _RANGE.fullmatch(cell)
    return found.groups() if found and all(map(looks_like_date, found.groups())) else None


def _with_clock(time: Column, beside: Sequence[Column]) -> Column:
    """Dates that repeat, joined with the column that has their times of day."""
    for column in beside if len(time.distinct) < len(time.cells) else ():
        if unit_of(column.name) == "time" and all(map(_CLOCK.fullmatch, set(column.cells))):
            return replace(time, cells=[" ".join(pair) for pair in zip(time.cells, column.cells, strict=True)])
    return time


def _read_numerals(time: Column, beside: Sequence[Column], hints: Hints, decimal: str | None) -> Times:
    if codes := numeral_codes(time, hints):
        return _read_codes(time, codes, beside, hints)
    if code_of := short_codes(time, hints):
        return _read_codes(time, [code_of[cell] for cell in time.cells], beside, hints)
    if (dates := dotted_days(time, hints)) is not None:
        return as_periods(dates, time, beside, hints)
    values = np.array(read_numbers(time, decimal))
    unit = hints.unit or unit_of(time.name)
    if (dates := numeral_dates(time, values, hints)) is None and unit in ("day", "date"):
        dates = days_from_parts(time, values, beside, hints)
    if dates is not None:
        return as_periods(dates, time, beside, hints)
    if unit in CYCLES and not (values % 1).any() and values.min() >= 0 and values.max() < 1000:
        return _read_codes(time, [Code(None, int(value), None) for value in values], beside, hints)
    return Times(plain_index(time, values, unit, beside, hints))


def _read_codes(time: Column, codes: list[Code], beside: Sequence[Column], hints: Hints) -> Times:
    """Weeks or months, in their years. Numbered ones that have no year anywhere are plain numbers."""
    if not any(code.year for code in codes):
        if years := years_beside(time, beside, hints):
            codes = [code._replace(year=year) for code, year in zip(codes, years, strict=True)]
        elif hints.year is None and codes[0].unit != "month":
            unit = codes[0].unit or hints.unit or unit_of(time.name)
            values = np.array([code.number for code in codes], dtype=float)
            return Times(plain_index(time, values, unit, beside, hints))
    return read_periods(time, codes, beside, hints)
