"""Splitting a file into rows of cells."""

import csv
import io
import os
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from epictrl.errors import InputError, shorten
from epictrl.files import read_text

_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE_LINES = 200
_VALUE = re.compile(r"[-+]?\d[\d.,]*([eE][-+]?\d+)?|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([T ][\d:.]+Z?)?")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\x1a"))
_NOT_TEXT = {".xlsx", ".xlsm", ".xls", ".ods", ".numbers", ".parquet", ".zip", ".gz"}


@dataclass(frozen=True, slots=True)
class Row:
    """The trimmed cells of one record, and the line of the file on which it starts."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def read_rows(path: str | os.PathLike[str], separator: str | None = None, encoding: str | None = None) -> list[Row]:
    """Every row of the file that holds something."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a CSV or TSV file, not {shorten(path)}.")
    if Path(path).suffix.lower() in _NOT_TEXT:
        raise InputError(f"{path}: this is not a text file. Save or unpack the table as CSV.")
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"separator must be one character, such as ';' or a tab, not {shorten(separator)}.")
    text = _decode(path, encoding).translate(_INVISIBLE)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    text = re.sub(r"(?m)^```.*$", "", text)
    separator = separator or _find_separator(text)
    try:
        rows = _split(text, separator)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not rows:
        raise InputError(f"{path}: the file is empty.")
    return rows


def _decode(path: str | os.PathLike[str], encoding: str | None) -> str:
    try:
        return read_text(path, encoding)
    except InputError as error:
        if not isinstance(error.__cause__, UnicodeError):
            raise
        raise InputError(f"{error} Or name its code page: Excel in the West writes encoding='cp1252'.") from None


def _records(text: str, separator: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _split(text: str, separator: str) -> list[Row]:
    if separator == " ":
        text = re.sub(r"(?m)[ \t]+", " ", text).replace(" \n", "\n")
    # A quote that is never closed would swallow the rest of the file, and this last line with it.
    reader, rows, line = _records(text + "\n\0", separator), [], 1
    try:
        for record in reader:
            cells = [_clean(cell) for cell in record]
            if any(cells):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be split ({error}). Is a quotation mark left open?") from None
    last = rows.pop()
    if last.cells != ["\0"]:
        raise InputError(f"line {last.line} opens a quotation mark that is never closed. Close it or remove it.")
    return rows


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.replace("\xa0", " "))
    return cell.strip()


def _find_separator(text: str) -> str:
    """The separator that leaves most cells looking like values; a comma loses a tie, since it may be a decimal one."""
    sample = "\n".join(text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES])[:100_000]

    def values(separator: str) -> int:
        records = [record for record in _records(sample, separator) if len(record) > 1]
        return sum(bool(_VALUE.fullmatch(cell.strip())) for record in records for cell in record)

    best = max(_SEPARATORS, key=values)
    if values(best):
        return best
    return " " if values(" ") else max(_SEPARATORS, key=sample.count)
