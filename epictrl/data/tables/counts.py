"""The columns beside the times: counts as floats, and labels as text."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from epictrl.delimited.numbers import MISSING, decimal_marks, is_number, read_number, read_numbers
from epictrl.delimited.rows import Column
from epictrl.errors import InputError, shorten

_WITHHELD = re.compile(r"[<≤]=? ?\d+|\*+|\[\w+\]|suppressed", re.IGNORECASE)


@dataclass(frozen=True)
class CellReader:
    """Reads the columns of one file, which share their marks for decimals and for unknown values."""

    decimal: str | None
    marks: Collection[str]
    missing: Sequence[object]

    @classmethod
    def of(cls, columns: Collection[Column], decimal: str | None, missing: Sequence[object]) -> "CellReader":
        reader = cls(decimal, (), missing)
        if decimal is not None:
            return reader
        numeric = [column for column in map(reader.blanked, columns) if holds_counts(column)]
        return replace(reader, marks=decimal_marks([cell for column in numeric for cell in column.distinct]))

    def blanked(self, column: Column) -> Column:
        """The column with every mark for an unknown value made blank."""
        blanks = MISSING | {str(each).casefold() for each in self.missing}
        unknown = {cell for cell in column.distinct if cell.casefold() in blanks}
        return replace(column, cells=["" if cell in unknown else cell for cell in column.cells]) if unknown else column

    def counts(self, column: Column) -> list[float]:
        column = self.blanked(column)
        for cell in column.distinct:
            if not is_number(cell):
                raise column.fault(
                    cell,
                    f"in {column.name!r} is not a finite number. Correct it, pass missing=[{shorten(cell, 40)}] to "
                    "read it as blank, or leave the column out with columns=.",
                )
        # -999 stays unknown when it is saved as -999.0.
        codes = {read_number(str(each), ".") for each in self.missing}
        return [math.nan if value in codes else value for value in read_numbers(column, self.decimal, self.marks)]

    def table(self, columns: dict[int, Column]) -> dict[str, object]:
        """The columns by name, from their positions in the file. Nameless ones that say nothing are left out."""
        table: dict[str, object] = {}
        for position, column in columns.items():
            column = self.blanked(column)
            if not column.name and (not column.distinct or _counts_rows(column, position)):
                continue
            column = replace(column, name=column.name or f"column {position + 1}")
            if column.name in table:
                raise InputError(f"two columns are named {column.name!r}. Rename one, or choose others with columns=.")
            table[column.name] = self.counts(column) if holds_counts(column) else [c or None for c in column.cells]
        return table


def holds_counts(column: Column) -> bool:
    numbers = sum(map(is_number, column.distinct))
    withheld = sum(bool(_WITHHELD.fullmatch(cell)) for cell in column.distinct) if numbers else 0
    return 2 * (numbers + withheld) >= len(column.distinct)


def _counts_rows(column: Column, position: int) -> bool:
    """Whether this is the unnamed column of row numbers that pandas and R write."""
    if not all(cell.isdecimal() and len(cell) < 10 for cell in column.cells):
        return False
    numbers = [int(cell) for cell in column.cells]
    in_step_with_lines = len({line - number for line, number in zip(column.lines, numbers, strict=True)}) == 1
    from_the_start = any(numbers == list(range(first, first + len(numbers))) for first in (0, 1))
    return from_the_start or (position == 0 and in_step_with_lines and len(numbers) > 1)
