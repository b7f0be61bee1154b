"""Times as plain numbers, once it is sure that sorting them does no harm."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from epictrl.data.tables.hints import Hints
from epictrl.data.tables.names import UNITS, names_only_time, unit_of, words
from epictrl.data.tables.years import CYCLES, first_restart
from epictrl.delimited.numbers import read_number
from epictrl.delimited.rows import Column
from epictrl.errors import InputError

OR_NUMBERS = "For plain numbers, pass dates=False."


def plain_index(time: Column, values: np.ndarray, unit: str | None, beside: Sequence[Column], hints: Hints) -> pd.Index:
    """`values` are the numbers in `time`, and `unit` is what they count, if that is known."""
    if hints.year is not None:
        raise InputError(
            f"{time.name!r} holds plain numbers, so year= has nothing to date. If they are weeks or months, say so "
            "with period=. Otherwise leave year= out."
        )
    if hints.unit is not None:
        raise InputError(f"{time.name!r} holds plain numbers. For {hints.unit}s of the calendar, pass year= too.")
    _check_restarts(time, values, unit)
    _check_coarser_times(time, values, unit, beside)
    if _may_be_coded(time, values, unit):
        raise time.fault(
            time.cells[0],
            f"may be a date, a week or a month. If so, give its spelling, as in date_format='%m%d'. {OR_NUMBERS}",
        )
    return pd.Index(values, name=time.name or unit)


def _check_restarts(time: Column, values: np.ndarray, unit: str | None) -> None:
    repeats = len(set(values)) < len(values)
    if unit in CYCLES and (not repeats or values.max() >= min(CYCLES[unit], 52)):
        cycles, mend = [CYCLES[unit]], "Pass the earliest year of the table, as in year=2020"
    elif unit in ("day", "date") and not repeats:
        cycles, mend = [31, 366], "Add columns named year and month"
    else:
        return
    for cycle in cycles:
        if restart := first_restart(values.tolist(), cycle):
            subset = ", or keep one series with where=" if repeats else ""
            raise InputError(
                f"{time.name!r} starts again at {values[restart]:g} on line {time.lines[restart]}. "
                f"{mend}{subset}. {OR_NUMBERS}"
            )


def _check_coarser_times(time: Column, values: np.ndarray, unit: str | None, beside: Sequence[Column]) -> None:
    """Refuse numbers that count within the years, weeks or seasons of another column."""
    coarser = UNITS[UNITS.index(unit or "time") + 1 :]
    in_order = (np.diff(values) >= 0).all()
    for column in beside:
        if words(column.name) in (["season"], ["saison"]):
            counts_within = unit == "week" and np.ptp(values) > 39 and values.max() <= CYCLES["week"]
        elif names_only_time(column.name) and unit_of(column.name) in coarser and not in_order:
            larger = np.array([read_number(cell, ".") for cell in column.cells], dtype=float)
            counts_within = (np.diff(larger[np.lexsort((-larger, values))]) < 0).any()
        else:
            continue
        if counts_within:
            raise InputError(
                f"{time.name!r} counts within each {column.name!r}. For weeks or months beside a column named year, "
                f"pass period=; otherwise add a column of dates. {OR_NUMBERS}"
            )


def _may_be_coded(time: Column, values: np.ndarray, unit: str | None) -> bool:
    """Whether the last two digits are a day, week or month, as in 330, 331, 401; or the size fits no count."""
    ordered = np.unique(values)
    if all(re.fullmatch(r"\d+[.,]\d\d", cell) for cell in time.distinct):
        hundreds, rest = np.divmod(np.round(100 * ordered), 100)
    else:
        hundreds, rest = np.divmod(ordered, 100)
    rolls_over = (np.diff(hundreds) == 1) & np.isin(rest[:-1], (12, 28, 29, 30, 31, 52, 53)) & (rest[1:] == 1)
    if rolls_over.any() and hundreds[0] > 0 and rest.max() <= 53:
        return True
    even = len(set(np.diff(ordered))) <= 1
    are_years = ordered[0] >= 1500 and ordered[-1] < 2200
    if unit == "date":
        return bool(ordered[-1] > 9999 or (ordered[-1] > 100 and not even and not are_years))
    return unit in CYCLES and bool(ordered[0] >= 1000)
