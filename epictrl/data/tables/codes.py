"""The ways to write a week or a month: 2020-W09, KW 9/2020, Feb 2020, and 2020-09, which could be either."""

import functools
import itertools
import re
from typing import NamedTuple

from epictrl.data.tables.names import fold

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
MONTH_OF = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}

_YEAR, _NUMBER, _NAME = r"(?P<year>1[5-9]\d\d|2[01]\d\d)", r"(?P<number>\d\d?)", r"(?P<name>[a-z]{3,10})"
_GAP = r"[-/_., ]"
_WEEK = rf"(?:w|wk|week|[kce]w|epiweek|woche|se?|sem|semaine|semana|settimana){_GAP}*{_NUMBER}"
_FORMS = [
    (re.compile(pattern), unit)
    for unit, patterns in {
        "week": [f"x?{_YEAR}{_GAP}*{_WEEK}", f"{_WEEK}{_GAP}+{_YEAR}", f"(?!se?{_GAP}*\\d){_WEEK}"],
        "month": [
            f"x?{_YEAR}{_GAP}?m{_NUMBER}",
            f"{_YEAR}年{_NUMBER}月",
            f"{_NAME}{_GAP}*(?:de |of )?{_YEAR}",
            f"{_YEAR}{_GAP}*{_NAME}",
            rf"{_NAME}\.?",
        ],
        None: [f"x?{_YEAR}{_GAP}{_NUMBER}", f"{_NUMBER}{_GAP}{_YEAR}", rf"{_YEAR}(?P<number>\d\d)"],
    }.items()
    for pattern in patterns
]


class Code(NamedTuple):
    """The number of a week or month, with its year and its unit where the cell gives them."""

    year: int | None
    number: int
    unit: str | None


@functools.lru_cache(maxsize=8192)
def read_code(cell: str) -> Code | None:
    text = fold(cell[:60])
    for pattern, unit in _FORMS:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            number = MONTH_OF.get(parts["name"]) if "name" in parts else int(parts["number"])
            if number is not None:
                return Code(int(parts["year"]) if "year" in parts else None, number, unit)
    return None


def are_seasons(codes: list[Code]) -> bool:
    """2019/20 and 2020/21 are winters, not weeks."""
    return all(code.unit is None and code.year and code.number == (code.year + 1) % 100 for code in codes)


def restore_zeros(fractions: list[str]) -> list[int]:
    """The numbers after the point, in cells that may have been through a spreadsheet: it turns 2020.10 into 2020.1.

    A single digit has lost a zero if others are padded, as in 2020.09, or if it stands beside 9 or 11, 19 or 21...
    """
    if any(fraction.startswith("0") for fraction in fractions):
        return [int(fraction.ljust(2, "0")) for fraction in fractions]
    runs = [(int(fraction), len(list(run))) for fraction, run in itertools.groupby(fractions)]
    numbers = []
    for place, (number, length) in enumerate(runs):
        neighbours = [each for each, _ in runs[max(place - 1, 0) : place + 2]]
        lost_zero = number < 10 and any(abs(each - 10 * number) == 1 for each in neighbours)
        numbers += [10 * number if lost_zero else number] * length
    return numbers
