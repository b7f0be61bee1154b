"""The index of a case table: dates, the first days of weeks or months, or plain numbers."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from epictrl.data.tables.codes import MONTH_OF, Code, read_code
from epictrl.data.tables.dates import lacks_only_year, looks_like_date, read_dates
from epictrl.data.tables.hints import Hints
from epictrl.data.tables.names import fold, unit_of
from epictrl.data.tables.numerals import dotted_days, numeral_codes, numeral_dates, usual_step
from epictrl.data.tables.parts import days_from_parts, years_beside
from epictrl.data.tables.periods import LAST_NUMBERS, Times, as_periods, read_periods
from epictrl.data.tables.years import check_century, first_restart, with_century
from epictrl.delimited.numbers import is_number, plain, read_numbers
from epictrl.delimited.rows import Column, Stored
from epictrl.errors import InputError

_COUNTED = re.compile(r"(day|tag|jour|dia|giorno|month)[_ ]?(\d{1,4})")
_LAST_DAYS = (28, 29, 30, 31, 365, 366)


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
        in_parts = all(len(cell) <= 3 for cell in time.distinct)
        return replace(times, index=times.index.rename("date" if in_parts else time.name or "date"))
    return times


def is_spelled_time(cell: str) -> bool:
    """Whether a cell that is no number gives a time: a date with or without its year, a week, a month, or "Day 3"."""
    if len(cell) < 2 or is_number(cell) or re.fullmatch(r"\d\d?-\d\d?", cell):  # 5-14 is more likely an age
        return False
    return bool(looks_like_date(cell) or read_code(cell) or lacks_only_year(cell) or _COUNTED.fullmatch(fold(cell)))


def show_time(time: object) -> str:
    """A row's label, for a message."""
    if isinstance(time, datetime):
        return time.isoformat(" ").removesuffix(" 00:00:00")
    return f"{time:g}"


def _bare(time: Column) -> Column:
    """Without the ".0" of 202009.0, a spreadsheet's marks for text, or the word in "Day 3"."""
    if all(re.fullmatch(r"\d+[.,]0{1,2}", cell) for cell in time.distinct):
        return replace(time, cells=[re.split("[.,]", cell)[0] for cell in time.cells])
    if all(_COUNTED.fullmatch(fold(cell)) for cell in time.distinct):
        name = time.name or re.sub(r"[\d_ ]", "", time.cells[0]).lower()
        return Column(name, [re.sub(r"\D", "", cell) for cell in time.cells], time.lines)
    return replace(time, cells=[cell if isinstance(cell, Stored) else plain(cell) for cell in time.cells])


def _read_formatted(time: Column, beside: Sequence[Column], hints: Hints) -> Times:
    spelling = hints.date_format or ""
    dates = read_dates(time.cells, time.lines, None, spelling, hints.year)
    if hints.unit is None and not re.search("%[djaAuwcx]", spelling):
        unit = "week" if re.search("%[UWV]", spelling) else "month" if re.search("%[mbB]", spelling) else None
        hints = replace(hints, period=unit)
    return as_periods(dates, time, beside, hints)


def _read_spelled(time: Column, beside: Sequence[Column], hints: Hints) -> Times:
    code_of = {cell: code for cell in time.distinct if (code := read_code(cell))} or _short_months(time, hints)
    if 2 * len(code_of) > len(time.distinct):
        for cell in time.distinct:
            if cell not in code_of:
                raise time.fault(cell, "is not a week or a month, as the other rows are. Correct it.")
        return _read_codes(time, [code_of[cell] for cell in time.cells], beside, hints)
    if code_of:
        raise time.fault(next(iter(code_of)), "is not a date, as the other rows are. Correct it.")
    if all(map(lacks_only_year, time.distinct)) and (years := years_beside(time, beside, hints)):
        time = replace(time, cells=[f"{cell} {year}" for cell, year in zip(time.cells, years, strict=True)])
    return as_periods(read_dates(time.cells, time.lines, hints.dayfirst, None, hints.year), time, beside, hints)


def _short_months(time: Column, hints: Hints) -> dict[str, Code]:
    """Nov-20, Dec-20, Jan-21: how a spreadsheet shows months. Mar-20, Mar-21, Mar-22 are more likely days."""
    found = {}
    for cell in time.distinct:
        match = re.fullmatch(r"([a-z]+)[-.' ]+(\d\d)", fold(cell))
        if match is None or match[1] not in MONTH_OF:
            return {}
        found[cell] = Code(with_century(int(match[2]), hints.year), MONTH_OF[match[1]], "month")
    monthly = usual_step([12 * (code.year or 0) + code.number for code in found.values()]) == 1
    if (hints.unit or ("month" if monthly else unit_of(time.name))) != "month":
        return {}
    for cell, code in found.items():
        check_century(time, cell, code.year or 0, hints.year)
    return found


def _read_numerals(time: Column, beside: Sequence[Column], hints: Hints, decimal: str | None) -> Times:
    if codes := numeral_codes(time, hints):
        return _read_codes(time, codes, beside, hints)
    if (dates := dotted_days(time, hints)) is not None:
        return as_periods(dates, time, beside, hints)
    values = np.array(read_numbers(time, decimal))
    unit = hints.unit or unit_of(time.name)
    if (dates := numeral_dates(time, values, hints)) is None and unit in ("day", "date"):
        dates = days_from_parts(time, values, beside, hints)
    if dates is not None:
        return as_periods(dates, time, beside, hints)
    if unit in LAST_NUMBERS and not (values % 1).any() and values.min() >= 0 and values.max() < 1000:
        return _read_codes(time, [Code(None, int(value), None) for value in values], beside, hints)
    return _plain(time, values, unit, hints)


def _read_codes(time: Column, codes: list[Code], beside: Sequence[Column], hints: Hints) -> Times:
    """Weeks or months, in their years. Numbered ones that have no year anywhere are plain numbers."""
    if not any(code.year for code in codes):
        if years := years_beside(time, beside, hints):
            codes = [code._replace(year=year) for code, year in zip(codes, years, strict=True)]
        elif hints.year is None and codes[0].unit != "month":
            unit = codes[0].unit or hints.unit or unit_of(time.name)
            return _plain(time, np.array([code.number for code in codes], dtype=float), unit, hints)
    return read_periods(time, codes, beside, hints)


def _plain(time: Column, values: np.ndarray, unit: str | None, hints: Hints) -> Times:
    """Plain numbers, unless they start again as the weeks of a year do, or the user expects dates."""
    if hints.year is not None:
        raise InputError(
            f"{time.name!r} holds plain numbers, so year= has nothing to date. If they are weeks or months, say so "
            "with period=. Otherwise leave year= out."
        )
    if hints.unit is not None:
        raise InputError(f"{time.name!r} holds plain numbers. For {hints.unit}s of the calendar, pass year= too.")
    repeats = len(set(values)) < len(values)
    if unit in LAST_NUMBERS:
        ends, mend = LAST_NUMBERS[unit], "Pass the earliest year of the table, as in year=2020"
    else:
        ends, mend = () if repeats else _LAST_DAYS, "Add columns named year and month"
    if unit not in (None, "time", "year") and (restart := first_restart(values.tolist(), ends)):
        subset = ", or keep one series with where=" if repeats else ""
        raise InputError(
            f"{time.name!r} starts again at {values[restart]:g} on line {time.lines[restart]}. {mend}{subset}. "
            "For plain numbers, pass dates=False."
        )
    return Times(pd.Index(values, name=time.name or unit))
