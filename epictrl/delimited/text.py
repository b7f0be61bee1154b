"""Splitting CSV and TSV text into rows."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from epictrl.delimited.rows import Focus, Row, clean
from epictrl.errors import InputError

_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 100_000
_BLOCK_CHARACTERS = 2**20
_VALUE = re.compile(
    r"[-+]?\d([\d.,']|\s(?=\d{3}\b))*([eE][-+]?\d+)?|\d{4}-W?\d\d|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([T ][\d:.]+Z?)?"
)
_END = "\0"  # a last line of our own: a quotation mark that is never closed swallows it


@dataclass(frozen=True)
class Text:
    """Delimited text, as a `Sheet`."""

    text: str
    separator: str

    def rows(self, focus: Focus | None = None) -> Iterator[Row]:
        chosen = self._lines_in_focus(focus) if focus and len(self.text) > _BLOCK_CHARACTERS else None
        if chosen is None:
            records = self._all_records(focus)
        else:
            lines = itertools.compress(_lines(self.text), chosen)
            records = zip(itertools.compress(itertools.count(1), chosen), _records(lines, self.separator), strict=True)
        try:
            for line, record in records:
                if any(cells := [clean(cell) for cell in record]):
                    yield Row(line, cells)
        except csv.Error as error:
            raise InputError(f"a line cannot be split ({error}). Is a quotation mark left open?") from None

    def _all_records(self, focus: Focus | None) -> Iterator[tuple[int, list[str]]]:
        """Each record with the line on which it starts."""
        reader = _records(itertools.chain(_lines(self.text), [_END]), self.separator)
        line = 1
        try:
            for record in reader:
                if record and record[-1].endswith(_END):
                    break
                if reader.line_num > line:
                    self._check_no_rows_inside(record, line)
                if focus is None or len(record) != focus.width or focus.is_wanted(record[focus.position]):
                    yield line, record
                line = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"line {line} cannot be split ({error}). Is a quotation mark left open?") from None
        if record != [_END]:
            raise InputError(f"line {line} opens a quotation mark that is never closed. Close it or remove it.")

    def _check_no_rows_inside(self, record: list[str], line: int) -> None:
        """Two stray quotation marks make one cell of all the rows between them."""
        for cell in record:
            inner = cell.split("\n")[1:]
            if inner and len(record) > 2 and all(each.count(self.separator) == len(record) - 1 for each in inner):
                raise InputError(
                    f"line {line} opens a quotation mark that takes in the rows below. Close or remove it."
                )

    def _lines_in_focus(self, focus: Focus) -> list[bool] | None:
        """For each line, whether it matters, by the fast parser of pandas. None if some record spans lines."""
        import pandas as pd

        if not self.separator.isascii():
            return None
        header = self.separator.join(map(str, range(focus.width + 1))) + "\n"
        try:
            columns = pd.read_csv(
                io.BytesIO(header.encode() + self.text.encode()),
                sep=self.separator,
                usecols=[focus.position, focus.width],
                index_col=False,
                dtype="category",
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except ValueError:
            return None
        if len(columns) != self.text.count("\n") + (not self.text.endswith("\n")):
            return None
        cells, beyond = columns.iloc[:, 0], columns.iloc[:, 1]
        return (cells.isin(list(filter(focus.is_wanted, cells.cat.categories))) | (beyond != "")).tolist()


def open_text(text: str, separator: str | None) -> Text:
    text = text.replace("\x1a", "")  # the end mark of DOS
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    if "```" in text[:_SAMPLE_CHARACTERS]:
        text = re.sub(r"(?m)^```.*$", "", text)
    if re.match(r'\s*(<(!doctype|html|\?xml|table)|\[\s*\{|\{\s*")', text, re.IGNORECASE):
        raise InputError("this is a web page, XML or JSON, not a table. Download or save the table as CSV.")
    separator = separator or _find_separator(text)
    if separator == " ":
        text = re.sub(r"[ \t]+", " ", text).replace(" \n", "\n")
    return Text(text, separator)


def _records(lines: Iterable[str], separator: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _lines(text: str) -> Iterator[str]:
    """Block by block, because StringIO takes four bytes for each character."""

    def blocks() -> Iterator[io.StringIO]:
        start = 0
        while start < len(text):
            end = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
            yield io.StringIO(text[start:end])
            start = end

    return itertools.chain.from_iterable(blocks())


def _find_separator(text: str) -> str:
    """The separator that leaves most cells looking like values; a comma loses a tie, since it may be a decimal one."""
    sample = "\n".join(text[:_SAMPLE_CHARACTERS].split("\n")[:_SAMPLE_LINES])

    def values(separator: str) -> int:
        records = [record for record in _records(_lines(sample), separator) if len(record) > 1]
        return sum(bool(_VALUE.fullmatch(clean(cell))) for record in records for cell in record)

    best = max(_SEPARATORS, key=values)
    if values(best):
        return best
    return " " if values(" ") else max(_SEPARATORS, key=sample.count)
