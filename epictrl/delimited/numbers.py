"""Numbers in cells, with a decimal point or a decimal comma and any grouping of the thousands."""

import functools
import math
import re
import unicodedata
from collections.abc import Collection

from epictrl.delimited.rows import Column, Stored
from epictrl.errors import InputError, shorten

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "<na>", "null", "none", "nd", "n.d.", "missing", "unknown"}
    | {"-", "--", "–", "—", ".", "..", "...", "…", ":", "?", "#n/a", "#nv"}
    | {"x", "[x]", "[z]", "k.a."}  # the marks of the CDC, of British statistics and of German ones
)


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SIMPLE = re.compile(r"-?[0-9]{1,20}(?:\.[0-9]*)?")
_LEDGER_NEGATIVE = re.compile(r"\( ?(?!0\d)([\d.,][^()]*?) ?\)|([\d.,].*?) ?-")
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "٫": ".", "٬": " "})


def plain(cell: str) -> str:
    """The cell with its digits, signs and spaces in ASCII, and without a spreadsheet's marks for text."""
    if not cell.isascii():
        if any(unicodedata.category(each) == "No" for each in cell):
            return cell  # a footnote such as 12² is not 122
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
        cell = "".join(str(unicodedata.decimal(each, each)) for each in cell)
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def read_number(cell: str, decimal: str) -> float | None:
    """The cell's value under this decimal mark, or None if it is no finite number."""
    if isinstance(cell, Stored) or (decimal == "." and _SIMPLE.fullmatch(cell)):
        return float(cell) if math.isfinite(float(cell)) else None
    if len(cell) > 400:
        return None
    text = plain(cell)
    if negative := _LEDGER_NEGATIVE.fullmatch(text):  # (1340) and 1340-
        text = f"-{negative[1] or negative[2]}"
    scale = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").rstrip()
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    value = float(re.sub("[, ']" if decimal == "." else "[. ']", "", text).replace(",", ".")) / scale
    return value if math.isfinite(value) else None


def _is_count(cell: str) -> bool:
    """Most cells are plain counts, which need no further care."""
    return cell.isascii() and cell.isdecimal() and len(cell) <= 20


def is_number(cell: str) -> bool:
    return _is_count(cell) or _is_other_number(cell)


@functools.lru_cache(maxsize=2**14, typed=True)
def _is_other_number(cell: str) -> bool:
    return read_number(cell, ".") is not None or read_number(cell, ",") is not None


def check_decimal(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {shorten(decimal)}.")


def decimal_marks(cells: Collection[str]) -> set[str]:
    """The marks that some cell proves, by being a number under that mark alone."""
    marks: set[str] = set()
    for cell in cells:
        if "," in cell or "." in cell:
            if "." in marks and _SIMPLE.fullmatch(cell):
                continue
            point, comma = read_number(cell, "."), read_number(cell, ",")
            if (point is None) != (comma is None):
                marks.add("." if comma is None else ",")
    return marks


def read_numbers(column: Column, decimal: str | None, elsewhere: Collection[str] = ()) -> list[float]:
    """A column's values, NaN for an empty cell. `elsewhere` holds the marks that the rest of the file proves."""
    distinct = column.distinct
    if all(map(_is_count, distinct)):
        return [float(cell or "nan") for cell in column.cells]

    def fault(cell: str, problem: str) -> InputError:
        return column.fault(cell, f"in {column.name!r} {problem}" if column.name else problem)

    if decimal is None:
        marks = decimal_marks(distinct) or set(elsewhere)
        decimal = next(iter(marks)) if len(marks) == 1 else "."
        if len(marks) != 1 and (doubt := _doubtful(distinct)):
            raise fault(
                doubt,
                f"could be {read_number(doubt, '.'):g} or {read_number(doubt, ','):g}. "
                "Pass decimal='.' for the first or decimal=',' for the second.",
            )
    values = {cell: read_number(cell, decimal) for cell in distinct}
    for cell, value in values.items():
        if value is None and is_number(cell):
            raise fault(cell, f"does not fit the decimal mark {decimal!r}. Use one mark, and name it with decimal=.")
        if value is None:
            raise fault(cell, "is not a finite number. Correct it.")
    return [math.nan if (value := values.get(cell)) is None else value for cell in column.cells]


def _doubtful(cells: list[str]) -> str | None:
    """The first cell, such as 1,234, that is a different number under each mark."""
    for cell in cells:
        if "," in cell or "." in cell:
            point, comma = read_number(cell, "."), read_number(cell, ",")
            if point is not None and comma is not None and point != comma:
                return cell
    return None
