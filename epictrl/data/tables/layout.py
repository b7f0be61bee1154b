"""Finding the table inside a sheet: its header, its column of times, and the rows that hold data."""

import itertools
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, replace

import numpy as np

from epictrl.data.tables.codes import are_seasons, read_code
from epictrl.data.tables.dates import looks_like_date, read_formatted
from epictrl.data.tables.header import IsTime, column_names, find_header, holds_data, row_at
from epictrl.data.tables.hints import Hints
from epictrl.data.tables.names import (
    END_WORDS,
    START_WORDS,
    UNITS,
    calendar_of,
    find_column,
    names_only_time,
    says,
    time_words,
    unit_of,
)
from epictrl.data.tables.numerals import usual_step
from epictrl.data.tables.selection import select_rows
from epictrl.data.tables.times import is_spelled_time
from epictrl.data.tables.wide import Wide, find_wide
from epictrl.delimited.numbers import MISSING, is_number, read_number
from epictrl.delimited.rows import SUMMARY, Column, Row, Sheet, column_of
from epictrl.errors import InputError, shorten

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
    rows = [row for row in select_rows(sheet, head[top], names, where) if not _is_remark(row)]
    _check_widths([row for row in rows if any(map(is_number, row.cells))], names)
    sample = [row for row in rows[:: len(rows) // _HEAD_ROWS + 1] if holds_data(row, is_time)]
    if not sample:
        raise InputError(f"there are no rows of data below the header on line {head[top].line}.")
    if along is not None:
        return Wide(head[top], names, along.positions, rows)

    columns = [column_of(sample, position, name) for position, name in enumerate(names)]
    position = _find_time(columns, is_time, hints) if time_name is None else find_column(time_name, names)
    body = [row for row in rows if _is_data(row, position, is_time)]
    if not body:
        raise InputError(f"there are no rows of data below the header on line {head[top].line}.")
    others = {place: column_of(body, place, name) for place, name in enumerate(names) if place != position}
    times = column_of(body, position, names[position])
    if len(time) > 1:
        return _with_parts(Upright(times, [], others, names), time[:-1])
    return Upright(times, list(others.values()), others, names)


def _with_parts(table: Upright, parts: Sequence[str]) -> Upright:
    """The columns that the user lists before the times are the year and the month, whatever their names."""
    positions = [find_column(name, table.names) for name in parts]
    if len(parts) > 2 or not set(positions) <= set(table.columns):
        raise InputError("time must be one column, or [year, week], [year, month] or [year, month, day].")
    beside = [replace(table.columns[each], name=unit) for each, unit in zip(positions, ("year", "month"), strict=False)]
    return replace(table, beside=beside, time=replace(table.time, name="day") if len(parts) == 2 else table.time)


def _is_remark(row: Row) -> bool:
    """A comment, or the (1), (2), (3) that number the columns of a printed table."""
    if row.cells[0].startswith("#"):
        return row.cells[0].casefold() not in MISSING
    filled = [cell for cell in row.cells if cell] if "(2)" in row.cells else []
    return bool(filled) and filled == [f"({number})" for number in range(1, len(filled) + 1)]


def _is_data(row: Row, position: int, is_time: IsTime) -> bool:
    cell = row.cell(position)
    if SUMMARY.match(cell) or (not cell and any(map(SUMMARY.match, row.cells))):
        return False
    return any(map(is_number, row.cells)) or is_time(cell)


def _find_time(columns: list[Column], is_time: IsTime, hints: Hints) -> int:
    """The position of the column of times, judged on a sample of the rows."""
    merits = {place: merit for place, each in enumerate(columns) if (merit := _merit(each, is_time, hints))}
    if not merits:
        names = [column.name for column in columns]
        raise InputError(f"no column holds dates. Name the column of times with time=, one of {shorten(names, 200)}.")
    best = max(merits.values())
    position, *rivals = (place for place, merit in merits.items() if merit == best)
    for rival in rivals:
        if columns[rival].cells != columns[position].cells:
            raise InputError(
                f"both {columns[position].name!r} and {columns[rival].name!r} could be the column of times. "
                f"Say which, as in time={columns[position].name!r}."
            )
    return position


def _merit(column: Column, is_time: IsTime, hints: Hints) -> tuple[int, ...] | None:
    """How well a column would do as the times, with the weightiest reason first. None if it would not do at all."""

    def mostly(cells: Sized) -> bool:
        return 2 * len(cells) >= len(column.cells)

    name, unit = column.name, unit_of(column.name)
    spelled = [cell for cell in column.cells if is_time(cell)]
    codes = [code for cell in spelled if (code := read_code(cell)) and code.year]
    if codes and are_seasons(codes) and unit not in ("week", "month") and (len(set(codes)) > 1 or unit is None):
        return None
    dated = mostly(spelled) and (hints.date_format is not None or mostly(codes) or any(map(looks_like_date, spelled)))
    numbers = [number for cell in column.cells if (number := read_number(cell, ".")) is not None]
    # "Week of onset" is a time, and "cases per week" or "7 day average" is none.
    timely = unit is not None and not any(word == "per" or word[0].isdigit() for word in time_words(name))
    named = names_only_time(name) or (timely and usual_step(numbers) in (1, 7) and _run_one_way(numbers))
    if not (named or mostly(spelled) or (timely and _run_one_way(numbers))):
        return None

    varies = len(column.distinct) > 1  # a date that is the same in every row tells when the file was made
    fineness = -UNITS.index(unit) if unit else -len(UNITS)
    found = time_words(name)
    bounds_week = says(name, "week") and bool(found & START_WORDS) - bool(found & END_WORDS)
    other_calendar = calendar_of(name) not in (None, hints.weeks or "iso")
    whole = len(found) == 1 if dated else says(name, "year")
    return dated and varies, named and varies, dated, named, fineness, not other_calendar, bounds_week, whole


def _run_one_way(numbers: list[float]) -> bool:
    """Whether the numbers mostly go one way, as times do."""
    steps = np.diff(numbers)
    up, down = (steps > 0).sum(), (steps < 0).sum()
    return bool(min(up, down) <= max(1, max(up, down) / 4))


def _check_widths(body: list[Row], names: list[str]) -> None:
    """A row that is too long has a separator inside a value, and every later cell in the wrong column."""
    allowed = max(len(names), min((len(row.cells) for row in body), default=0))
    named = max((position for position, name in enumerate(names, 1) if name), default=0)
    for row in body:
        if len(row.cells) > allowed or any(row.cells[len(names) :]):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but the header names {named} columns. "
                "Put quotation marks round a value that holds the separator, or name the right separator= or header=."
            )
