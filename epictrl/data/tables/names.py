"""The names of columns: finding one however it is spelled, and what it says of time."""

import functools
import re
import unicodedata
from collections.abc import Sequence

from epictrl.delimited.numbers import plain
from epictrl.errors import unknown_name

# From the finest to the coarsest. A name such as "year_week" has the finest unit in it.
_UNITS = {
    "date": "date dates datum data fecha dato datetime timestamp 日期 日付 年月日 날짜 дата",
    "day": "day days tag jour giorno dia dag doy 日",
    "time": "time t hour hours zeit temps tempo tiempo",
    "week": "week weeks wk yw kw woche semaine settimana semana uge uke vecka viikko неделя 週 周",
    "month": "month months monat mois mese mes maand месяц 月 年月",
    "year": "year years yr jahr annee anno ano jaar год 年",
}
UNITS = tuple(_UNITS)
START_WORDS = {"start", "starting", "begin", "beginning", "commencing", "beginn"}
END_WORDS = {"end", "ending", "ended", "ende"}
US_WORDS = {"mmwr", "cdc"}
_QUALIFIERS = {
    *START_WORDS,
    *END_WORDS,
    *US_WORDS,
    *("iso", "epi", "epidemiological", "epidemiologica", "calendar", "kalender", "melde", "report", "reporting"),
    *("of", "number", "num", "no", "nr"),
}
_TIME_WORDS = _QUALIFIERS.union(*(names.split() for names in _UNITS.values()))
_STEM = "|".join(sorted((word for word in _TIME_WORDS if len(word) > 2 or word == "yw"), key=len, reverse=True))


def words(name: str) -> list[str]:
    """A column's name as lower-case words: "dateRep" and "Date_rep" are the same."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def find_column(name: object, names: Sequence[object]) -> int:
    """The position of a column, whatever its letter case and whether spaces or underscores join its words."""
    if name in names:
        return names.index(name)
    wanted = words(unicodedata.normalize("NFC", str(name)))
    alike = [position for position, each in enumerate(names) if words(str(each)) == wanted]
    if len(alike) != 1:
        raise unknown_name(name, map(str, names), "column")
    return alike[0]


def fold(text: str) -> str:
    """In lower case, with ASCII digits and without accents."""
    letters = unicodedata.normalize("NFKD", plain(text).lower())
    return unicodedata.normalize("NFC", "".join(each for each in letters if not unicodedata.combining(each)))


@functools.lru_cache(maxsize=4096)
def time_words(name: str) -> frozenset[str]:
    """The name's words, with compounds of time such as "weekstartdate" and "Meldewoche" taken apart."""
    found: set[str] = set()
    for word in map(fold, words(name)):
        stems = re.findall(_STEM, word)
        found.update(stems if "".join(stems) == word else re.sub("(?<=.)datum$", " datum", word).split())
    return frozenset(found)


def unit_of(name: str) -> str | None:
    """Which of `UNITS` the name speaks of, if any. A day of the week is no time."""
    found = time_words(name)
    units = [unit for unit, names in _UNITS.items() if not found.isdisjoint(names.split())]
    return None if not units or units[:2] == ["day", "week"] else units[0]


def names_only_time(name: str) -> bool:
    """True for "ISO week", and not for "cases per week"."""
    return unit_of(name) is not None and time_words(name) <= _TIME_WORDS


def says(name: str, unit: str) -> bool:
    """Whether the unit is anywhere in the name, as "week" is in "week start date"."""
    return not time_words(name).isdisjoint(_UNITS[unit].split())


def calendar_of(name: str) -> str | None:
    """The calendar of weeks that the name speaks of: "iso", "us" or None."""
    found = time_words(name)
    return "iso" if "iso" in found else "us" if found & US_WORDS else None
