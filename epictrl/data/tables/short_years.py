"""Weeks and months whose years have two digits: Nov-20, 52/20, 20-52.

Most of them could be a day and its month too. They are taken as periods where they follow each other as periods do.
"""

import re

from epictrl.data.tables.codes import MONTH_OF, Code
from epictrl.data.tables.hints import Hints
from epictrl.data.tables.names import fold, unit_of
from epictrl.data.tables.numerals import usual_step
from epictrl.data.tables.years import CYCLES, check_century, with_century
from epictrl.delimited.numbers import is_number
from epictrl.delimited.rows import Column

_NAMED = r"(?P<number>[a-z]+)[-.' ]+(?P<year>\d\d)"
_NUMBERED = (r"(?P<number>\d\d?)[-/., ](?P<year>\d\d)", r"(?P<year>\d\d)[-/., w]+(?P<number>\d\d?)")


def short_codes(time: Column, hints: Hints) -> dict[str, Code]:
    """The period of each distinct cell; none if the column is not of this kind."""
    unit = hints.unit or unit_of(time.name)
    found = _read_as(_NAMED, time, "month", hints)
    if not (unit == "month" or (hints.unit is None and _follow_on(found))):
        found = {}
    if not found and unit in CYCLES:
        readings = [each for form in _NUMBERED if _follow_on(each := _read_as(form, time, unit, hints))]
        # Within one year, 1.25 and 2.25 are as good plain numbers.
        sure = len(readings) == 1 and not (
            is_number(time.cells[0]) and len({each.year for each in readings[0].values()}) == 1
        )
        found = readings[0] if sure else {}
    for cell, code in found.items():
        check_century(time, cell, code.year or 0, hints.year)
    return found


def _read_as(form: str, time: Column, unit: str, hints: Hints) -> dict[str, Code]:
    found = {}
    for cell in time.distinct:
        match = re.fullmatch(form, fold(cell))
        if match is None:
            return {}
        number = int(match["number"]) if match["number"].isdecimal() else MONTH_OF.get(match["number"], 0)
        if not 1 <= number <= CYCLES[unit]:
            return {}
        found[cell] = Code(with_century(int(match["year"]), hints.year), number, unit)
    return found


def _follow_on(found: dict[str, Code]) -> bool:
    return usual_step([CYCLES[code.unit or ""] * (code.year or 0) + code.number for code in found.values()]) == 1
