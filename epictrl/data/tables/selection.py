"""`where=`: keeping some rows of a table, at little cost for the others."""

import unicodedata
from collections.abc import Mapping, Sequence
from datetime import date

import pandas as pd

from epictrl.data.tables.names import find_column
from epictrl.delimited.numbers import read_number
from epictrl.delimited.rows import Focus, Row, Sheet, clean
from epictrl.errors import shorten, unknown_name


def listed(value: object) -> list[object]:
    return list(value) if isinstance(value, list | tuple | set | frozenset | pd.Index) else [value]


def select_rows(sheet: Sheet, header: Row, names: Sequence[str], where: Mapping[str, object]) -> list[Row]:
    """The rows below the header that have the wanted values, and all that are too long, for the caller to refuse."""
    conditions = [_Condition(name, find_column(name, names), listed(wanted)) for name, wanted in where.items()]
    focus = Focus(conditions[0].position, conditions[0].is_wanted, len(names)) if conditions else None

    def is_kept(row: Row) -> bool:
        shifted = any(row.cells[len(names) :])
        return shifted or all(each.is_wanted(row.cell(each.position)) for each in conditions)

    below = (row for row in sheet.rows(focus) if row.line > header.line and row.cells != header.cells)
    rows = list(filter(is_kept, below) if conditions else below)
    among = ""
    for condition in conditions:
        condition.check_all_found(header.cell(condition.position), among)
        among += f"{' and' if among else ' where'} {condition.name!r} is {shorten(where[condition.name])}"
    return rows


class _Condition:
    """The values wanted in one column. Each distinct cell is judged once."""

    def __init__(self, name: str, position: int, wanted: list[object]) -> None:
        self.name, self.position, self.wanted = name, position, wanted
        self._spellings = set().union(*map(_spellings, wanted))
        self._verdicts: dict[str, bool] = {}

    def is_wanted(self, cell: str) -> bool:
        if cell not in self._verdicts:
            self._verdicts[cell] = not self._spellings.isdisjoint(_forms(cell))
        return self._verdicts[cell]

    def check_all_found(self, title: str, among: str) -> None:
        """Refuse a wanted value that was in none of the cells."""
        found = set().union(*(_forms(cell) for cell, verdict in self._verdicts.items() if verdict))
        for value in self.wanted or [""]:
            if found.isdisjoint(_spellings(value)):
                seen = dict.fromkeys(cell for cell in map(clean, self._verdicts) if cell != title)
                raise unknown_name(value, seen, "value", f"column {self.name!r}{among}")


def _spellings(value: object) -> set[str | float]:
    """The forms of the cells that a wanted value stands for. The number 1001 also finds the code 01001."""
    found: set[str | float] = {unicodedata.normalize("NFC", str(value)).strip().casefold()}
    if value is None:
        found.add("")
    elif isinstance(value, date):
        found.add(str(value).removesuffix(" 00:00:00"))
    elif isinstance(value, int | float) and not isinstance(value, bool):
        found.add(value)
    return found


def _forms(cell: str) -> set[str | float]:
    text = clean(cell).casefold()
    number = read_number(text, ".") if text[:1].isdigit() else None
    return {text} if number is None else {text, number}
