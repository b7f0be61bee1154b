"""Dates as people spell them.

A column is read under one order of day, month and year. The order is taken from the column itself
where only one fits, and asked for where two do.
"""

import functools
import re
import unicodedata
from collections.abc import Sequence
from datetime import date, datetime, timedelta

import pandas as pd

from epictrl.delimited.numbers import plain
from epictrl.errors import InputError, shorten

# English, French, German, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january janvier januar janner enero gennaio janeiro januari",
    "february fevrier februar febrero febbraio fevereiro februari",
    "march mars marz maerz mrz marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
)
_MONTH_OF = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_CLOCK = re.compile(
    r"(?:t|,? (?:at )?)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?"
    r" ?(?:z|(?:utc|gmt)?([-+])(\d\d):?(\d\d)?|[a-z]{2,4}t|utc|gmt)?$"
)
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b")
_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)(?:-([1-7]))?")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

Stamp = tuple[datetime, timedelta]
"""The time as written, and its offset from UTC."""


@functools.lru_cache(maxsize=8192)
def looks_like_date(cell: str) -> bool:
    return len(cell) >= 6 and any(_read(cell, order) for order in _ORDERS)


def read_dates(
    cells: Sequence[str], lines: Sequence[int], dayfirst: bool | None, date_format: str | None
) -> pd.DatetimeIndex:
    """The cells as dates, or as times where the table has several rows a day."""
    distinct = list(dict.fromkeys(cells))

    def fault(cell: str, problem: str) -> InputError:
        return InputError(f"line {lines[cells.index(cell)]}: {shorten(cell, 40)} {problem}")

    if date_format is not None:
        readings = {date_format: [read_formatted(cell, date_format) for cell in distinct]}
    else:
        orders = ("dmy", "mdy", "ymd") if dayfirst is None else ("dmy" if dayfirst else "mdy",)
        readings = {order: [_read(cell, order) for cell in distinct] for order in orders}
    complete = {order: [each for each in stamps if each] for order, stamps in readings.items() if all(stamps)}
    if not complete:
        order, stamps = min(readings.items(), key=lambda item: item[1].count(None))
        raise fault(
            distinct[stamps.index(None)],
            f"is not a date ({_ORDERS.get(order, order)}). "
            "Correct it, or give the column's spelling, as in date_format='%d.%m.%Y'.",
        )
    # 24/02/20 can be read year first, but a table of days then spreads over decades.
    if len(complete) > 1 and "ymd" in complete:
        spans = {order: max(stamps)[0] - min(stamps)[0] for order, stamps in complete.items()}
        if spans["ymd"] > min(spans.values()):
            del complete["ymd"]
    (order, chosen), *others = complete.items()
    for other, rival in others:
        for cell, one, two in zip(distinct, chosen, rival, strict=True):
            if one != two:
                mend = "date_format, as in '%y-%m-%d'" if other == "ymd" else "dayfirst=True or dayfirst=False"
                raise fault(
                    cell,
                    f"could be {one[0]:%d %B %Y} ({_ORDERS[order]}) or {two[0]:%d %B %Y} ({_ORDERS[other]}). "
                    f"Pass {mend}.",
                )
    stamp_of = dict(zip(distinct, chosen, strict=True))
    return to_index([stamp_of[cell] for cell in cells])


def to_index(stamps: Sequence[Stamp]) -> pd.DatetimeIndex:
    """Daily or sparser rows keep the date as written and lose the hour; denser ones keep their times."""
    written = pd.DatetimeIndex([time for time, _ in stamps], dtype="datetime64[us]")
    if written.normalize().nunique() > written.nunique() * 2 / 3:
        return written.normalize()
    if len({offset for _, offset in stamps}) == 1:
        return written
    return pd.DatetimeIndex([time - offset for time, offset in stamps], dtype="datetime64[us]")


def read_formatted(cell: str, date_format: str) -> Stamp | None:
    try:
        time = datetime.strptime(cell, date_format)
    except (ValueError, re.error):
        return None
    return time.replace(tzinfo=None), time.utcoffset() or timedelta()


def _read(cell: str, order: str) -> Stamp | None:
    if len(cell) > 60:
        return None
    text = unicodedata.normalize("NFKD", plain(cell).lower())
    text = "".join(each for each in text if not unicodedata.combining(each))
    elapsed = offset = timedelta()
    if clock := _CLOCK.search(text):
        hour, minute, second, half, sign, zone_hour, zone_minute = clock.groups()
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        if hours > 24 or int(minute) > 59:
            return None
        elapsed = timedelta(hours=hours, minutes=int(minute), seconds=float((second or "0").replace(",", ".")))
        if sign:
            offset = int(sign + "1") * timedelta(hours=int(zone_hour), minutes=int(zone_minute or 0))
        text = text[: clock.start()]
    try:
        day = _day(_FILLER.sub("", text), order)
        return (datetime(day.year, day.month, day.day) + elapsed, offset) if day and day.year >= 1500 else None
    except (ValueError, OverflowError):
        return None


def _day(text: str, order: str) -> date | None:
    if week := _WEEK.fullmatch(text):
        return date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1))
    if month := re.fullmatch(r"(\d{4})[-/m](\d\d)", text):
        return date(int(month[1]), int(month[2]), 1)
    if re.search(r"[^\da-z\s,./\-年月日년월일]", unicodedata.normalize("NFC", text)) or re.fullmatch(
        r"[\d ,]*\.?\d*", text
    ):
        return None
    numbers, words = re.findall(r"\d+", text, re.ASCII), re.findall("[a-z]+", text)
    if len(words) == 1 and words[0] in _MONTH_OF:
        if len(numbers) == 1 and len(numbers[0]) == 4:
            return date(int(numbers[0]), _MONTH_OF[words[0]], 1)
        if len(numbers) != 2:
            return None
        year, day = numbers if len(numbers[0]) == 4 else reversed(numbers)
        return _date(year, str(_MONTH_OF[words[0]]), day)
    if words or len(numbers) != 3:
        return None
    if len(numbers[0]) == 4 or (order == "ymd" and len(numbers[2]) <= 2):
        return _date(*numbers)
    if order == "ymd":
        return None
    day, month_number = numbers[:2] if order == "dmy" else numbers[1::-1]
    return _date(numbers[2], month_number, day)


def _date(year: str, month: str, day: str) -> date | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as strptime has it
    return date(century + int(year), int(month), int(day))
