"""Times that look like numbers: 20200224, week 2020.10, 30.03, a spreadsheet's 43885, or seconds since 1970.

Sorted as numbers, most of these come out in the wrong order or with false gaps. So a column is taken as plain
numbers only when nothing here claims it.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from epictrl.data.tables.codes import Code, read_code, restore_zeros
from epictrl.data.tables.dates import lacks_only_year, read_dates, read_formatted, to_index
from epictrl.data.tables.hints import Hints
from epictrl.data.tables.names import unit_of
from epictrl.data.tables.plain import OR_NUMBERS
from epictrl.delimited.rows import Column

SERIAL_DAYS = (10_000, 80_000)  # a spreadsheet's numbers for the days from 1927 to 2119
_SPREADSHEET_ZERO = datetime(1899, 12, 30)
_UNIX_ZERO = datetime(1970, 1, 1)


def numeral_codes(time: Column, hints: Hints) -> list[Code] | None:
    """Weeks or months written as 202009, 2020.9 or 9.2020. None for other numbers, such as the decimal year 2020.25."""
    codes = [code for cell in time.cells if (code := read_code(cell))]
    if len(codes) < len(time.cells):
        return None
    named = bool(hints.unit) or unit_of(time.name) in ("week", "month")
    dotted = [match[1] for cell in time.cells if (match := re.fullmatch(r"\d{4}[.,](\d\d?)", cell))]
    if len(dotted) == len(codes):
        codes = [code._replace(number=number) for code, number in zip(codes, restore_zeros(dotted), strict=True)]
        numbers = [code.number for code in codes]
        counted = max(map(len, dotted)) == 2 and usual_step(numbers) == 1
        if not (named or counted or unit_of(time.name) == "date"):
            return None
    return codes if named or all(1 <= code.number <= 53 for code in codes) else None


def numeral_dates(time: Column, values: np.ndarray, hints: Hints) -> pd.DatetimeIndex | None:
    """The dates that the numbers stand for, or None if they are plain numbers."""

    def within(low: float, high: float) -> bool:
        return bool(((low <= values) & (values < high)).all())

    unit = unit_of(time.name)
    if within(1500_00_00, 2200_00_00):
        return read_dates(time.cells, time.lines, None, "%Y%m%d")
    least_gap = {"date": 0, "day": 0, "week": 7, "month": 28}.get(hints.unit or unit or "")
    if within(*SERIAL_DAYS) and least_gap is not None and (np.diff(np.unique(values)) >= least_gap).all():
        return _after(_SPREADSHEET_ZERO, values * 86_400)
    if within(1e8, 1e10) or within(1e11, 1e13):
        return _after(_UNIX_ZERO, values if values[0] < 1e10 else values / 1000)

    for spelling in ("%d%m%Y", "%m%d%Y"):
        if within(1e6, 1e8) and all(_is_recent(cell, spelling) for cell in time.distinct):
            raise time.fault(time.cells[0], f"may be a date. If so, pass date_format={spelling!r}. {OR_NUMBERS}")
    return None


def dotted_days(time: Column, hints: Hints) -> pd.DatetimeIndex | None:
    """Days written as 30.03, or None if the cells are decimal numbers."""
    time = replace(time, cells=[cell.replace(",", ".") for cell in time.cells])
    if not all("." in cell and lacks_only_year(cell) for cell in time.distinct):
        return None
    if not (hints.year or hints.dayfirst is not None or unit_of(time.name) == "date" or run_like_days(time.cells)):
        return None
    if hints.year is None:
        raise time.fault(
            time.cells[0],
            f"looks like a day and a month. Pass the earliest year of the table, as in year=2020. {OR_NUMBERS}",
        )
    wholes, fractions = zip(*(cell.rstrip(".").split(".") for cell in time.cells), strict=True)
    time = replace(time, cells=[f"{a}.{b}" for a, b in zip(wholes, restore_zeros(list(fractions)), strict=True)])
    return read_dates(time.cells, time.lines, hints.dayfirst, None, hints.year)


def run_like_days(cells: Sequence[str]) -> bool:
    """Whether cells such as 30.03 follow each other by days or weeks, as decimal numbers would hardly do."""
    if not all(re.fullmatch(r"\d\d?\.\d\d?", cell) for cell in cells):
        return False
    if any(re.match(r"0\d", cell) for cell in cells):
        return True
    in_order = (np.diff([float(cell) for cell in cells]) >= 0).all()
    for spelling in ("%d.%m", "%m.%d"):
        days = [stamp[0].toordinal() for cell in cells if (stamp := read_formatted(cell, spelling))]
        padded = spelling == "%d.%m" and all(len(cell.partition(".")[2]) == 2 for cell in cells)
        crosses_month = len({cell.partition(".")[2 if spelling == "%d.%m" else 0] for cell in cells}) > 1
        if len(days) == len(cells) and usual_step(days) in (1, 7) and (padded or (crosses_month and not in_order)):
            return True
    return False


def usual_step(values: Sequence[float]) -> float | None:
    """The size of at least half the steps from one value to another, if they have one."""
    steps = np.abs(np.diff(values))
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    return float(sizes[counts.argmax()]) if len(sizes) and 2 * counts.max() >= counts.sum() else None


def _is_recent(cell: str, spelling: str) -> bool:
    stamp = read_formatted(cell, spelling)
    return stamp is not None and 1800 <= stamp[0].year < 2100


def _after(zero: datetime, seconds: np.ndarray) -> pd.DatetimeIndex:
    return to_index([(zero + timedelta(seconds=round(each)), timedelta()) for each in seconds])
