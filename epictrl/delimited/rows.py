"""Rows and columns of cells, whatever kind of file they came from."""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from epictrl.errors import InputError, shorten

SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|somme|gesamt|insgesamt|mean|average|all)\b", re.IGNORECASE
)
"""The label of a row or column that sums up the others."""

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))


class Stored(str):
    """A cell that a workbook holds as a number. Its decimal mark is a point, whatever the text cells use."""

    __slots__ = ()


@dataclass(frozen=True, slots=True)
class Row:
    """The cleaned cells of one record, and the line of the file on which it starts."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Column:
    """Cells that are read together, and the line of each."""

    name: str
    cells: list[str]
    lines: list[int]

    @functools.cached_property
    def distinct(self) -> list[str]:
        """Each cell that is not blank, once."""
        return [cell for cell in dict.fromkeys(self.cells) if cell]

    def fault(self, cell: str, problem: str) -> InputError:
        return InputError(f"line {self.lines[self.cells.index(cell)]}: {shorten(cell, 40)} {problem}")


class Focus(NamedTuple):
    """The rows that matter: those whose cell at `position` is wanted, and those with a cell beyond `width`."""

    position: int
    is_wanted: Callable[[str], bool]
    width: int


class Sheet(Protocol):
    """A text file, or one sheet of a workbook. It can be gone through more than once."""

    def rows(self, focus: Focus | None = None) -> Iterator[Row]:
        """The rows that hold something. To save time, any that are outside the focus may be left out."""
        ...


def column_of(rows: list[Row], position: int, name: str) -> Column:
    return Column(name, [row.cell(position) for row in rows], [row.line for row in rows])


def clean(cell: str) -> str:
    return cell.strip() if cell.isascii() else _clean_unicode(cell)


@functools.lru_cache(maxsize=8192)
def _clean_unicode(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE).replace("\xa0", " ")).strip()
