"""Dates as people spell them.

A column is read under one order of day, month and year. The order is taken from the column itself
where only one fits, and asked for where two do.
"""

import functools
import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta

import pandas as pd

from epictrl.data.tables.codes import MONTH_OF, read_code
from epictrl.data.tables.names import fold
from epictrl.data.tables.years import ask_for_year, check_century, count_years, with_century
from epictrl.delimited.rows import Column

_CLOCK = re.compile(
    r"(?:t|,? (?:at )?)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?"
    r" ?(?:z|(?:utc|gmt)?([-+])(\d\d):?(\d\d)?|[a-z]{2,4}t|utc|gmt)?$"
)
_FILLER = re.compile(
    r"^((mon|tue|wed|thu|fri|sat|sun)[a-z]*|mo|di|mi|do|fr|sa|so)\.?,? "  # the day of the week
    r"|(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b"
    r"|^x(?=\d+\.\d+\.\d+$)"  # R's mark on a column's name
)
_WEEK_DAY = re.compile(r"(\d{4})-?w(\d\d)-([1-7])")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first", "dm": "day first", "md": "month first"}
_LEAP_YEAR = 2000  # stands in until the year is known, since it has every day

Stamp = tuple[datetime, timedelta]
"""The time as written, and its offset from UTC."""


@functools.lru_cache(maxsize=8192)
def looks_like_date(cell: str) -> bool:
    """Whether the cell gives a day and its year."""
    return len(cell) >= 6 and not read_code(cell) and any(_read(cell, order) for order in ("dmy", "mdy", "ymd"))


@functools.lru_cache(maxsize=8192)
def lacks_only_year(cell: str) -> bool:
    """Whether the cell could be a day and a month, such as 30.03 or Mar 30."""
    return any(_read(cell, order) for order in ("dm", "md"))


def read_dates(
    cells: Sequence[str], lines: Sequence[int], dayfirst: bool | None, date_format: str | None, year: int | None = None
) -> pd.DatetimeIndex:
    """The cells as dates, or as times where the table has several rows a day. `year` is the earliest one."""
    column = Column("", list(cells), list(lines))
    if date_format is None:
        yearless = 2 * sum(map(lacks_only_year, column.distinct)) > len(column.distinct)
    else:
        yearless = not re.search("%[YyGcx]", date_format)
    if yearless and year is None:
        raise ask_for_year(column)

    if date_format is not None:
        readings = {date_format: [read_formatted(cell, date_format, year) for cell in column.distinct]}
    else:
        orders = ("dmy", "mdy", "ymd") if dayfirst is None else ("dmy" if dayfirst else "mdy",)
        usable = [order.replace("y", "") for order in orders[:2]] if yearless else orders
        readings = {order: [_read(cell, order, year) for cell in column.distinct] for order in usable}
    stamp_of = dict(zip(column.distinct, _only_reading(column, readings), strict=True))
    stamps = [stamp_of[cell] for cell in cells]
    if yearless and year is not None:
        return to_index(_in_their_years(column, stamps, year))
    for cell, (time, _) in stamp_of.items():
        check_century(column, cell, time.year, year)
    return to_index(stamps)


def _only_reading(column: Column, readings: dict[str, list[Stamp | None]]) -> list[Stamp]:
    """The distinct cells under the one order that fits them all."""
    complete = {order: [each for each in stamps if each] for order, stamps in readings.items() if all(stamps)}
    if not complete:
        order, stamps = min(readings.items(), key=lambda item: item[1].count(None))
        raise column.fault(
            column.distinct[stamps.index(None)],
            f"is not a date ({_ORDERS.get(order, order)}). "
            "Correct it, or give the column's spelling, as in date_format='%d.%m.%Y'.",
        )
    # 24/02/20 can be read year first, but a table of days then spreads over decades.
    if len(complete) > 1 and "ymd" in complete:
        spans = {order: max(stamps)[0] - min(stamps)[0] for order, stamps in complete.items()}
        if spans["ymd"] > min(spans.values()):
            del complete["ymd"]
    (order, chosen), *others = complete.items()
    shown = "%d %B %Y" if "y" in order else "%d %B"
    for other, rival in others:
        for cell, one, two in zip(column.distinct, chosen, rival, strict=True):
            if one != two:
                mend = "date_format, as in '%y-%m-%d'" if other == "ymd" else "dayfirst=True or dayfirst=False"
                raise column.fault(
                    cell,
                    f"could be {one[0]:{shown}} ({_ORDERS[order]}) or {two[0]:{shown}} ({_ORDERS[other]}). "
                    f"Pass {mend}.",
                )
    return chosen


def _in_their_years(column: Column, stamps: list[Stamp], earliest: int) -> list[Stamp]:
    years = count_years(column, [time.timetuple().tm_yday / 366 for time, _ in stamps], earliest)
    dated = []
    for cell, year, (time, offset) in zip(column.cells, years, stamps, strict=True):
        try:
            dated.append((time.replace(year=year), offset))
        except ValueError:
            raise column.fault(cell, f"is not a day of {year}. Correct it, or year=.") from None
    return dated


def to_index(stamps: Sequence[Stamp]) -> pd.DatetimeIndex:
    """Daily or sparser rows keep the date as written and lose the hour; denser ones keep their times."""
    written = pd.DatetimeIndex([time for time, _ in stamps], dtype="datetime64[us]")
    if written.normalize().nunique() > written.nunique() * 2 / 3:
        return written.normalize()
    if len({offset for _, offset in stamps}) == 1:
        return written
    return pd.DatetimeIndex([time - offset for time, offset in stamps], dtype="datetime64[us]")


def read_formatted(cell: str, date_format: str, earliest: int | None = None) -> Stamp | None:
    if cell.isdecimal() and re.fullmatch("(%[dmyY])+", date_format):  # 01022020 has lost its zero as a number
        cell = cell.zfill(len(date_format) + 2 * date_format.count("%Y"))
    if not re.search("%[YyGcx]", date_format):
        cell, date_format = f"{cell} {_LEAP_YEAR}", f"{date_format} %Y"
    if re.search("%[UWV]", date_format) and not re.search("%[aAuwd]", date_format):  # strptime needs the weekday
        cell, date_format = f"{cell} {0 if '%U' in date_format else 1}", f"{date_format} %w"
    try:
        time = datetime.strptime(cell, date_format)
        if "%y" in date_format:
            time = time.replace(year=with_century(time.year % 100, earliest))
    except (ValueError, re.error):
        return None
    return time.replace(tzinfo=None), time.utcoffset() or timedelta()


def _read(cell: str, order: str, earliest: int | None = None) -> Stamp | None:
    if len(cell) > 60:
        return None
    text = fold(cell)
    elapsed = offset = timedelta()
    try:
        if clock := _CLOCK.search(text):
            hour, minute, second, half, sign, zone_hour, zone_minute = clock.groups()
            hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
            if hours > 24 or int(minute) > 59:
                return None
            elapsed = timedelta(hours=hours, minutes=int(minute), seconds=float((second or "0").replace(",", ".")))
            if sign:
                offset = int(sign + "1") * timedelta(hours=int(zone_hour), minutes=int(zone_minute or 0))
            text = text[: clock.start()]
        text = _FILLER.sub("", text)
        day = _day(text, order, earliest) if "y" in order else _day_without_year(text, order)
        return (datetime(day.year, day.month, day.day) + elapsed, offset) if day and day.year >= 1500 else None
    except (ValueError, OverflowError):
        return None


def _day(text: str, order: str, earliest: int | None) -> date | None:
    if week := _WEEK_DAY.fullmatch(text):
        return date.fromisocalendar(*map(int, week.groups()))
    if (code := read_code(text)) and code.year and code.unit == "week":
        return date.fromisocalendar(code.year, code.number, 1)
    if code and code.year and code.unit == "month":
        return date(code.year, code.number, 1)
    if re.search(r"[^\da-z\s,./_\-年月日년월일]", text) or re.fullmatch(r"[\d ,]*\.?\d*", text):
        return None
    numbers, words = re.findall(r"\d+", text, re.ASCII), re.findall("[a-z]+", text)
    if len(words) == 1 and words[0] in MONTH_OF and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else reversed(numbers)
        return _date(year, str(MONTH_OF[words[0]]), day, earliest)
    if words or len(numbers) != 3:
        return None
    if len(numbers[0]) == 4 or (order == "ymd" and len(numbers[2]) <= 2):
        year, month, day = numbers
    elif order == "dmy":
        day, month, year = numbers
    elif order == "mdy":
        month, day, year = numbers
    else:
        return None
    return _date(year, month, day, earliest)


def _day_without_year(text: str, order: str) -> date | None:
    if numbers := re.fullmatch(r"(\d\d?)[./-] ?(\d\d?)\.?", text):
        day, month = numbers.groups() if order == "dm" else reversed(numbers.groups())
    elif numbers := re.fullmatch(r"(\d\d?)月(\d\d?)日", text):
        month, day = numbers.groups()
    elif named := re.fullmatch(r"(\d\d?)[-./ ]*([a-z]+)\.?|([a-z]+)[-./ ]*(\d\d?)", text):
        day, month = named[1] or named[4], str(MONTH_OF.get(named[2] or named[3], 0))
    else:
        return None
    return date(_LEAP_YEAR, int(month), int(day))


def _date(year: str, month: str, day: str, earliest: int | None) -> date | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    return date(int(year) if len(year) == 4 else with_century(int(year), earliest), int(month), int(day))
