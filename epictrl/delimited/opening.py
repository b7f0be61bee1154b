"""From a path to the sheet in it, by what the file holds and not by its name."""

import contextlib
import os
from collections.abc import Iterator

from epictrl.decoding import decode
from epictrl.delimited.archives import ZIP_MARK, decompress, take_table
from epictrl.delimited.rows import Sheet
from epictrl.delimited.text import open_text
from epictrl.delimited.workbooks import is_workbook, open_workbook
from epictrl.errors import InputError, shorten
from epictrl.files import read_bytes


@contextlib.contextmanager
def open_table(
    path: str | os.PathLike[str],
    sheet: str | int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> Iterator[Sheet]:
    """The file's table. Any `InputError` raised while it is open begins with the path."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a table, such as a CSV file or a workbook, not {shorten(path)}.")
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"separator must be one character, such as ';' or a tab, not {shorten(separator)}.")
    if isinstance(sheet, bool) or not isinstance(sheet, str | int | None):
        raise InputError(f"sheet must be a name, or a number counted from 1, not {shorten(sheet)}.")
    data = read_bytes(path)
    try:
        data = decompress(data)
        if data.startswith(ZIP_MARK) and not is_workbook(data):
            data, sheet = take_table(data, sheet)
            data = decompress(data)
        if is_workbook(data):
            table: Sheet = open_workbook(data, sheet)
        elif sheet is not None:
            raise InputError(f"this is one table of text, and has no sheet {shorten(sheet)}. Leave sheet= out.")
        else:
            mend = "Name its code page, as in encoding='cp1250', or save it as UTF-8 CSV or as a workbook."
            table = open_text(decode(data, encoding, str(path), mend), separator)
        del data
        yield table
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
