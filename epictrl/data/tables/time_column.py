"""Choosing the column of times, by the names of the columns and a sample of their cells."""

import re
from typing import NamedTuple

import numpy as np

from epictrl.data.tables.codes import are_seasons, read_code
from epictrl.data.tables.dates import looks_like_date
from epictrl.data.tables.header import IsTime
from epictrl.data.tables.hints import Hints
from epictrl.data.tables.names import (
    END_WORDS,
    START_WORDS,
    UNITS,
    calendar_of,
    names_only_time,
    says,
    time_words,
    unit_of,
    words,
)
from epictrl.data.tables.numerals import usual_step
from epictrl.delimited.numbers import read_number
from epictrl.delimited.rows import Column
from epictrl.errors import InputError, shorten

_RATE = re.compile(r"\bper\b|\d ?(day|week)")  # "cases per week", "7 day average"


class _Merit(NamedTuple):
    """The reasons to take a column as the times, the weightiest first.

    A time that is the same in every row only tells when the file was made, so those that vary come first.
    """

    varying_dates: bool
    varying_counted: bool
    dates: bool  # cells that give their year
    counted: bool  # days, weeks or months that only the column's name makes known
    fineness: int
    wanted_calendar: bool
    begins_week: int  # 1 for "week start", -1 for "week end"
    whole: bool  # "date" before "onset date", and "year week" before "week"


def find_time(columns: list[Column], is_time: IsTime, hints: Hints) -> int:
    """Its position. Two columns of equal merit are asked about."""
    merits = {place: merit for place, each in enumerate(columns) if (merit := _merit(each, is_time, hints))}
    if not merits:
        names = [column.name for column in columns]
        raise InputError(f"no column holds dates. Name the column of times with time=, one of {shorten(names, 200)}.")
    best = max(merits.values())
    position, *rivals = (place for place, merit in merits.items() if merit == best)
    for rival in rivals:
        if columns[rival].cells != columns[position].cells:
            raise InputError(
                f"both {columns[position].name!r} and {columns[rival].name!r} could be the column of times. "
                f"Say which, as in time={columns[position].name!r}."
            )
    return position


def _merit(column: Column, is_time: IsTime, hints: Hints) -> _Merit | None:
    """None for a column that would not do at all."""
    name, unit, half = column.name, unit_of(column.name), len(column.cells) / 2
    spelled = [cell for cell in column.cells if is_time(cell)]
    codes = [code for cell in spelled if (code := read_code(cell)) and code.year]
    numbers = [number for cell in column.cells if (number := read_number(cell, ".")) is not None]
    if codes and are_seasons(codes) and unit not in ("week", "month") and (len(set(codes)) > 1 or unit is None):
        return None
    # A name with other words in it, such as "week of onset", needs numbers that behave like times.
    may_count = unit is not None and not _RATE.search(" ".join(words(name))) and _run_one_way(numbers)
    if not (names_only_time(name) or may_count or len(spelled) >= half):
        return None

    has_years = hints.date_format is not None or len(codes) >= half or any(map(looks_like_date, spelled))
    dates = len(spelled) >= half and has_years
    is_clock = unit == "time" and max(len(numbers), len(spelled)) < half
    counted = not (dates or is_clock) and (names_only_time(name) or (may_count and usual_step(numbers) in (1, 7)))
    varies, found = len(column.distinct) > 1, time_words(name)
    return _Merit(
        varying_dates=dates and varies,
        varying_counted=counted and varies,
        dates=dates,
        counted=counted,
        fineness=-UNITS.index(unit) if unit else -len(UNITS),
        wanted_calendar=calendar_of(name) in (None, hints.weeks or "iso"),
        begins_week=bool(found & START_WORDS) - bool(found & END_WORDS) if says(name, "week") else 0,
        whole=len(found) == 1 if dates else says(name, "year"),
    )


def _run_one_way(numbers: list[float]) -> bool:
    """Whether the numbers mostly go one way, as times do."""
    steps = np.diff(numbers)
    up, down = (steps > 0).sum(), (steps < 0).sum()
    return bool(min(up, down) <= max(1, max(up, down) / 4))
