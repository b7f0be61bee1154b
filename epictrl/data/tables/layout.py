"""Finding the table inside a sheet: its header, its column of times, and the rows that hold data."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from epictrl.data.tables.dates import read_formatted
from epictrl.data.tables.header import IsTime, column_names, find_header, holds_data, row_at
from epictrl.data.tables.hints import Hints
from epictrl.data.tables.names import find_column, names_only_time, unit_of, words
from epictrl.data.tables.selection import select_rows
from epictrl.data.tables.time_column import find_time
from epictrl.data.tables.times import is_spelled_time
from epictrl.data.tables.wide import Wide, find_wide
from epictrl.delimited.numbers import MISSING, is_number
from epictrl.delimited.rows import SUMMARY, Column, Row, Sheet, column_of
from epictrl.errors import InputError

_HEAD_ROWS = 200


@dataclass(frozen=True)
class Upright:
    """A table with a row for each time. `beside` holds the columns that may complete the times with years or months."""

    time: Column
    beside: list[Column]
    columns: dict[int, Column]
    names: list[str]


def find_layout(
    sheet: Sheet, time: Sequence[str], header: int | None, where: Mapping[str, object], hints: Hints
) -> Upright | Wide:
    """`time` names the column of times, after any columns that hold its year and month. It may be empty."""

    @functools.cache
    def is_time(cell: str) -> bool:
        return is_spelled_time(cell) if hints.date_format is None else bool(read_formatted(cell, hints.date_format))

    head = list(itertools.islice(sheet.rows(), _HEAD_ROWS + (header or 0)))
    if not head:
        raise InputError("the file is empty.")
    top = None if header is None else row_at(head, header)
    time_name = time[-1] if time else None
    along = find_wide(head, top, time_name, is_time)
    if along is not None:
        top = along.top
    elif top is None:
        top = find_header(head, time_name, is_time)

    names = column_names(head, top)
    selected = select_rows(sheet, head[top], names, where)
    rows = [row for row in selected if not _is_remark(row, len(names), is_time, wide=along is not None)]
    _check_widths(rows, names)
    if along is None:
        return _upright(head[top], names, rows, time, is_time, hints)
    unnamed = len(names) - len(head[top].cells)  # the column of R's row numbers
    header_row = Row(head[top].line, [""] * unnamed + head[top].cells)
    return Wide(header_row, names, [position + unnamed for position in along.positions], rows)


def _upright(
    header: Row, names: list[str], rows: list[Row], time: Sequence[str], is_time: IsTime, hints: Hints
) -> Upright:
    no_data = InputError(f"there are no rows of data below the header on line {header.line}.")
    sample = [row for row in rows[:: len(rows) // _HEAD_ROWS + 1] if holds_data(row, is_time)]
    if not sample:
        raise no_data
    if time:
        position = find_column(time[-1], names)
    else:
        position = find_time([column_of(sample, place, name) for place, name in enumerate(names)], is_time, hints)
    _check_one_table(rows, header, position)
    time_parts = [position, *(place for place, name in enumerate(names) if _names_years(name))]
    body = [row for row in rows if not _is_summary(row, time_parts) and _is_data(row, position, is_time)]
    if not body:
        raise no_data
    others = {place: column_of(body, place, name) for place, name in enumerate(names) if place != position}
    table = Upright(column_of(body, position, names[position]), list(others.values()), others, names)
    return _with_parts(table, time[:-1], hints) if len(time) > 1 else table


def _with_parts(table: Upright, parts: Sequence[str], hints: Hints) -> Upright:
    """The columns that the user lists before the times are the year and the month, whatever their names."""
    positions = [find_column(name, table.names) for name in parts]
    if len(parts) > 2 or not set(positions) <= set(table.columns):
        raise InputError("time must be one column, or [year, week], [year, month] or [year, month, day].")
    beside = [replace(table.columns[each], name=unit) for each, unit in zip(positions, ("year", "month"), strict=False)]
    if len(parts) == 2:
        return replace(table, beside=beside, time=replace(table.time, name="day"))
    if not (hints.unit or unit_of(table.time.name)) and is_number(table.time.cells[0]):
        raise InputError(f"{table.time.name!r} could hold weeks or months. Pass period='week' or period='month'.")
    return replace(table, beside=beside)


def _is_remark(row: Row, width: int, is_time: IsTime, wide: bool) -> bool:
    """A comment, or the (1), (2), (3) that number the columns of a printed table."""
    if row.cells[0].startswith("#") and row.cells[0].casefold() not in MISSING:
        return len(row.cells) < width or not (wide or any(map(is_time, row.cells)))
    filled = [cell for cell in row.cells if cell] if "(2)" in row.cells else []
    return bool(filled) and filled == [f"({number})" for number in range(1, len(filled) + 1)]


def _names_years(name: str) -> bool:
    return names_only_time(name) and unit_of(name) == "year"


def _is_summary(row: Row, time_parts: list[int]) -> bool:
    """A total over time has its label in place of the time or its year, or has no time."""
    cells = [row.cell(place) for place in time_parts] if row.cell(time_parts[0]) else row.cells
    return any(map(SUMMARY.match, cells))


def _is_data(row: Row, position: int, is_time: IsTime) -> bool:
    return is_time(row.cell(position)) or any(map(is_number, row.cells))


def _check_one_table(rows: list[Row], header: Row, position: int) -> None:
    """Another header among the data would leave its counts under the wrong names."""
    titles = [words(cell) for cell in header.cells if cell]
    among_data = itertools.dropwhile(lambda row: not any(map(is_number, row.cells)), rows)
    for row in among_data:
        if row.cell(position) == header.cell(position) != "" and len(titles) > 1:
            own = [words(cell) for cell in row.cells if cell]
            if len(own) > 1 and own != titles:
                raise InputError(
                    f"a second table begins on line {row.line}. Give each table a file or sheet of its own."
                )


def _check_widths(rows: list[Row], names: list[str]) -> None:
    """A row that is too long has a separator inside a value, and every later cell in the wrong column."""
    if all(len(row.cells) <= len(names) for row in rows):
        return
    body = [row for row in rows if any(map(is_number, row.cells))]
    allowed = max(len(names), min((len(row.cells) for row in body), default=0))
    named = max((position for position, name in enumerate(names, 1) if name), default=0)
    for row in body:
        if len(row.cells) > allowed or any(row.cells[len(names) :]):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but the header names {named} columns. "
                "Put quotation marks round a value that holds the separator, or name the right separator= or header=."
            )
