"""Weeks and months: which of the two a table holds, in which calendar, and the day on which each begins."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date

import epiweeks
import pandas as pd

from epictrl.data.tables.codes import Code, are_seasons, read_code
from epictrl.data.tables.hints import Hints
from epictrl.data.tables.names import END_WORDS, START_WORDS, calendar_of, says, time_words, unit_of, words
from epictrl.data.tables.years import CYCLES, ask_for_year, count_years, first_restart
from epictrl.delimited.rows import Column
from epictrl.errors import InputError, warn

_SYSTEMS = {"iso": "iso", "us": "cdc"}  # as epiweeks calls them
_CALENDAR_BY_FIRST_DAY = {0: "iso", 6: "us"}


@dataclass(frozen=True)
class Times:
    """A table's index, and what a row is: the `period` and `weeks` of the table's `attrs`."""

    index: pd.Index
    attrs: dict[str, str] = field(default_factory=dict)


def read_periods(time: Column, codes: list[Code], beside: Sequence[Column], hints: Hints) -> Times:
    """The first days of the weeks or months in `codes`, which has one entry for each cell of `time`."""
    unit = _find_unit(time, codes, hints)
    years, numbers = [code.year for code in codes if code.year], [code.number for code in codes]
    if len(years) < len(codes):
        if years or hints.year is None:
            lacking = next(cell for cell, code in zip(time.cells, codes, strict=True) if not code.year)
            raise time.fault(lacking, "has no year, unlike other rows. Add it.") if years else ask_for_year(time)
        years = count_years(time, [number / CYCLES[unit] for number in numbers], hints.year)
    periods = list(zip(years, numbers, strict=True))
    _check_new_years(time, periods, unit)
    attrs = {"period": unit}
    if unit == "week":
        attrs["weeks"] = hints.weeks or _find_calendar(time, periods, beside)

    first_days = {period: _first_day(*period, attrs.get("weeks")) for period in dict.fromkeys(periods)}
    for (year, number), day in first_days.items():
        if day is None:
            line = time.lines[periods.index((year, number))]
            raise InputError(f"line {line}: {_no_such_period(year, number, attrs.get('weeks'))}")
    return Times(pd.DatetimeIndex([first_days[period] for period in periods], dtype="datetime64[us]"), attrs)


def as_periods(dates: pd.DatetimeIndex, time: Column, beside: Sequence[Column], hints: Hints) -> Times:
    """Dates that stand for days, weeks or months, if the user or the file says so; otherwise plain dates."""
    unit = hints.unit or _unit_of_dates(dates, time, beside)
    if unit is None:
        return Times(dates)
    days = dates.normalize()
    if unit == "day":
        return Times(days, {"period": unit})

    alike = days.day_of_week == days[0].weekday() if unit == "week" else days.is_month_end | (days.day == days[0].day)
    if not alike.all():
        odd = time.cells[alike.argmin()]
        raise time.fault(odd, f"is not a whole number of {unit}s from {time.cells[0]!r}. Are the rows {unit}s?")
    if unit == "month":
        return Times(days - pd.to_timedelta(days.day - 1, "D"), {"period": unit})
    if time_words(time.name) & END_WORDS:
        days -= pd.Timedelta(days=6)
    elif hints.weeks:
        days -= days[0] - pd.Timestamp(epiweeks.Week.fromdate(days[0].date(), _SYSTEMS[hints.weeks]).startdate())
    calendar = _CALENDAR_BY_FIRST_DAY.get(days[0].weekday())
    if hints.weeks not in (None, calendar):
        raise time.fault(time.cells[0], f"does not end a week of weeks={hints.weeks!r}. Pass period='week' alone.")
    return Times(days, {"period": unit} | ({"weeks": calendar} if calendar else {}))


def _unit_of_dates(dates: pd.DatetimeIndex, time: Column, beside: Sequence[Column]) -> str | None:
    """The unit, week or month, where the dates are first days, and the file names them so."""
    name = time_words(time.name)
    if name & END_WORDS:
        return None
    if says(time.name, "month") and dates.is_month_start.all():
        return "month"
    weekday = dates[0].weekday()
    if (dates.day_of_week != weekday).any():
        return None
    # A Sunday under "week" may begin a US week or end an ISO one. A Monday ends neither.
    if says(time.name, "week") and (
        name & START_WORDS or weekday == 0 or (weekday, calendar_of(time.name)) == (6, "us")
    ):
        return "week"
    if weekday in _CALENDAR_BY_FIRST_DAY:
        system = _SYSTEMS[_CALENDAR_BY_FIRST_DAY[weekday]]
        for column in (each for each in beside if unit_of(each.name) == "week"):
            pairs = set(zip(dates.date, column.cells, strict=True))
            agree = all(epiweeks.Week.fromdate(day, system).week == _week_number(cell) for day, cell in pairs)
            if agree and (weekday == 0 or name & START_WORDS or calendar_of(column.name) == "us"):
                return "week"
    if says(time.name, "week") and weekday == 6 and calendar_of(time.name) is None:
        warn(
            f"The Sundays in {time.name!r} are read as plain dates. Pass weeks='us' if each begins its week, "
            "or weeks='iso' if each ends it."
        )
    return None


def _week_number(cell: str) -> int | None:
    if code := read_code(cell):
        return code.number
    return int(cell) if cell.isdecimal() and len(cell) <= 2 else None


def _find_unit(time: Column, codes: list[Code], hints: Hints) -> str:
    """Week or month: by the cells' marks, the user's word, the column's name, or else the numbers."""
    marked = {code.unit: cell for cell, code in zip(time.cells, codes, strict=True) if code.unit}
    unit = hints.unit or next(iter(marked), None)
    for other, cell in marked.items():
        if other != unit:
            raise time.fault(cell, f"is a {other}, not a {unit}. Correct it, or period= if you passed that.")
    if unit == "day":
        raise time.fault(time.cells[0], "is a week or a month, not a day. Pass period='week' or period='month'.")
    unit = unit or next((each for each in CYCLES if says(time.name, each)), None)
    if unit is not None:
        return unit

    if len(set(codes)) > 1 and are_seasons(codes):
        raise time.fault(time.cells[0], "is a season, not a week or a month. Name another column with time=.")
    numbers = [code.number for code in codes]
    present = {(code.year, code.number) for code in codes}
    if max(numbers) == 12 and any(year and (year + 1, 1) in present for year, number in present if number == 12):
        return "month"
    compact = time.cells[0].isdecimal()  # 201013 may also be 13 October 2020
    if max(numbers) > 12 and not (compact and max(numbers) <= 31):
        return "week"
    or_days = " For days, pass date_format='%y%m%d'." if compact else ""
    or_numbers = " For plain numbers, pass dates=False." if time.cells[0].replace(".", "").isdecimal() else ""
    raise time.fault(
        time.cells[0], f"could be a week or a month. Pass period='week' or period='month'.{or_days}{or_numbers}"
    )


def _find_calendar(time: Column, weeks: list[tuple[int, int]], beside: Sequence[Column]) -> str:
    """By the columns' names, or else by the rows: the two calendars put their 53rd weeks in different years."""
    of_years = [column.name for column in beside if unit_of(column.name) == "year"]
    named = [calendar_of(time.name)] if calendar_of(time.name) else list({*map(calendar_of, of_years)} - {None})
    if len(named) == 1 and named[0]:
        return named[0]

    present = set(weeks)

    def misfit(calendar: str) -> tuple[int, int]:
        """How many of the rows the calendar lacks, and how many of its 53rd weeks the rows pass over."""
        lacking = sum(_first_day(*week, calendar) is None for week in present)
        crossed = [year for year, week in present if week == 52 and (year + 1, 1) in present]
        return lacking, sum((year, 53) not in present and bool(_first_day(year, 53, calendar)) for year in crossed)

    iso, us = misfit("iso"), misfit("us")
    if "-W" in time.cells[0] and iso[0] == 0:  # ISO's own notation
        return "iso"
    if iso != us:
        return "iso" if iso < us else "us"
    if any(words(column.name) == ["region", "type"] for column in beside):  # heads every export of the CDC's FluView
        return "us"
    if "epi" in time_words(time.name) or any("epidemiolog" in word for word in time_words(time.name)):
        warn(f"{time.name!r} is read as ISO weeks, but often means US weeks. Pass weeks='us' or weeks='iso'.")
    return "iso"


def _check_new_years(time: Column, periods: list[tuple[int, int]], unit: str) -> None:
    """A count that starts again within one year has the year of a season, or of a week's Monday, beside it."""
    if len(set(periods)) < len(periods) or periods == sorted(periods, reverse=True):
        return  # several series, each of which starts again; or the latest row first
    done = 0
    for year, run in itertools.groupby(periods, key=lambda period: period[0]):
        numbers = [number for _, number in run]
        if restart := first_restart(numbers, CYCLES[unit]):
            raise InputError(
                f"line {time.lines[done + restart]}: {unit} {numbers[restart]} of {year} follows {unit} "
                f"{numbers[restart - 1]} of {year}. Give each {unit} its own year, or sort the rows."
            )
        done += len(numbers)


def _first_day(year: int, number: int, calendar: str | None) -> date | None:
    """Of a week in that calendar, or of a month if there is no calendar."""
    try:
        return epiweeks.Week(year, number, _SYSTEMS[calendar]).startdate() if calendar else date(year, number, 1)
    except (ValueError, OverflowError):
        return None


def _no_such_period(year: int, number: int, calendar: str | None) -> str:
    if calendar is None:
        return f"there is no month {number}. Correct it, or pass period='week' if the rows are weeks."
    other = "us" if calendar == "iso" else "iso"
    mend = f", or pass weeks={other!r}, in which it has" if _first_day(year, number, other) else ""
    return f"{year} has no {calendar.upper()} week {number}. Correct it{mend}."
