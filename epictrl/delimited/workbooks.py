"""Sheets of Excel and OpenDocument workbooks."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from epictrl.delimited.archives import ZIP_MARK, check_size, unpacking
from epictrl.delimited.numbers import is_number
from epictrl.delimited.rows import Focus, Row, Stored, clean
from epictrl.errors import InputError, shorten, unknown_name

MAX_CELLS = 20_000_000
_XLS_MARK = b"\xd0\xcf\x11\xe0"
_MAIN_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_FILLED_CELL = re.compile(rb'<(?:\w{1,9}:)?c [^<>]{0,99}?\br="([A-Z]{1,3})(\d{1,9})"[^<>]{0,99}(?<!/)>')
_SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Worksheet:
    """One sheet of a workbook, as a `Sheet`. A line is the row's number, as the spreadsheet shows it."""

    sheet: CalamineSheet

    def rows(self, focus: Focus | None = None) -> Iterator[Row]:
        values = self.sheet.to_python(skip_empty_area=False)
        # A label that is merged down over several rows belongs to each of them. A count does not.
        for (top, left), (bottom, _) in self.sheet.merged_cell_ranges or ():
            for merged in values[top + 1 : bottom + 1]:
                if left < len(merged) and not is_number(_as_text(values[top][left])):
                    merged[left] = values[top][left]
        margin = self.sheet.start[1] if self.sheet.start else 0
        for line, cells in enumerate(values, 1):
            if any(record := [_as_text(value) for value in cells[margin:]]):
                yield Row(line, record)


def is_workbook(data: bytes) -> bool:
    if not data.startswith(ZIP_MARK):
        return data.startswith(_XLS_MARK)
    with unpacking(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return not _MAIN_PARTS.isdisjoint(archive.namelist())


def open_workbook(data: bytes, sheet: str | int | None) -> Worksheet:
    """The sheet of that name or number. Default: the one visible sheet that holds a table."""
    if data.startswith(ZIP_MARK):
        _check_extent(data)
    try:
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            listed = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
            visible = [each.name for each in listed if each.visible == SheetVisibleEnum.Visible]
            names = visible if sheet is None else [_find_sheet(sheet, [each.name for each in listed], visible)]
            sheets = {name: Worksheet(book.get_sheet_by_name(name)) for name in names}
    except BaseException as error:
        # Some damaged files make the reader's Rust code panic, and the class of that error cannot be imported.
        if not isinstance(error, CalamineError) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"the workbook cannot be opened ({error}). Save it again as .xlsx or CSV, without a password."
        ) from None
    filled = [name for name, each in sheets.items() if each.sheet.height]
    if not filled:
        raise InputError("the workbook is empty." if sheet is None else f"the sheet {names[0]!r} is empty.")
    if len(filled) > 1:
        filled = [name for name in filled if _holds_table(sheets[name])] or filled
    if len(filled) > 1:
        raise InputError(f"the workbook has the sheets {shorten(filled, 200)}. Say which, as in sheet={filled[0]!r}.")
    return sheets[filled[0]]


def _find_sheet(sheet: str | int, names: list[str], visible: list[str]) -> str:
    for name in names:
        if clean(name).casefold() == clean(str(sheet)).casefold():
            return name
    if isinstance(sheet, str):
        raise unknown_name(sheet, names, "sheet")
    if not 1 <= sheet <= len(visible):
        raise InputError(f"there is no sheet {sheet}. Count from 1, or name one of {shorten(names, 200)}.")
    return visible[sheet - 1]


def _holds_table(sheet: Worksheet) -> bool:
    """Notes have at most one figure in a row. A table has rows with a number beside a time or another number."""

    def has_figures(row: Row) -> bool:
        return any(map(is_number, row.cells)) and sum(bool(re.search(r"\d", cell)) for cell in row.cells) > 1

    return any(map(has_figures, itertools.islice(sheet.rows(), _SAMPLE_ROWS)))


def _as_text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return Stored(repr(value).removesuffix(".0"))
    return clean(str(value))


def _check_extent(data: bytes) -> None:
    """The reader holds a sheet as a full rectangle, so one stray cell in a far corner could take all the memory."""
    with unpacking(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        parts = [archive.read(name) for name in archive.namelist() if re.match(r"xl/worksheets/[^/]+\.xml", name)]
    for part in parts:
        height, columns = 0, set()
        for cell in _FILLED_CELL.finditer(part):
            height = max(height, int(cell[2]))
            columns.add(cell[1].decode())
        last = max(columns, key=_column_number, default="A")
        if height * _column_number(last) > MAX_CELLS:
            raise InputError(
                f"a sheet reaches to column {last} and row {height}, past the limit of {MAX_CELLS:,} cells. "
                "Delete stray cells, or save the table as CSV."
            )


def _column_number(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
