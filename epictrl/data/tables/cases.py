"""`read_cases`: from a file to a table of counts."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from epictrl.data.tables.counts import CellReader, holds_counts
from epictrl.data.tables.hints import Hints
from epictrl.data.tables.layout import Upright, find_layout
from epictrl.data.tables.merging import merge_rows, spread
from epictrl.data.tables.names import find_column, words
from epictrl.data.tables.selection import listed
from epictrl.data.tables.times import read_times
from epictrl.data.tables.totals import report_falls
from epictrl.data.tables.wide import Wide
from epictrl.delimited.numbers import check_decimal
from epictrl.delimited.opening import open_table
from epictrl.delimited.rows import Column
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model import checks

_DUPLICATES = ("sum", "first", "last")


def read_cases(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    series: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    period: str | None = None,
    weeks: str | None = None,
    year: int | None = None,
    dates: bool = True,
    duplicates: str | None = None,
    missing: Sequence[object] = (),
    cumulative: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read counts from a CSV or TSV file or a workbook into a DataFrame, indexed by date or time and sorted.

    The file may be compressed, and its times may run down a column or along the header. Counts are floats and a blank
    is NaN, never zero. Whatever the file itself settles needs no option; where it can be read in two ways, the
    `InputError` names the line and the option that decides.

    Args:
        time: The column of dates or times, or the columns [year, week], [year, month] or [year, month, day].
        columns: The columns to read. Default: all.
        where: Keeps the rows with these values, as in `{"region": "North"}`. A list stands for any of its values.
        series: A column of labels, each of which becomes a column of the result.
        sheet: The name or number, from 1, of a workbook's sheet; or the name of a file in a zip archive.
        header: The number of the line that names the columns, counted from 1.
        separator: The character between cells.
        decimal: "." or ",".
        encoding: The code page of a file that is not Unicode, such as "cp1250".
        dayfirst: Whether 01/02/2024 is in February.
        date_format: The dates' spelling, in the codes of `strptime`.
        period: "day", "week" or "month": what a row counts.
        weeks: "iso" for weeks from Monday, or "us" for MMWR weeks from Sunday.
        year: The earliest year, for times that have none or only its last two digits.
        dates: False reads the times as plain numbers, whatever they look like.
        duplicates: "sum", "first" or "last": what to do with rows that share a time.
        missing: Further cell values that mean "not known", such as "<5" or -999.
        cumulative: The columns that should never fall. Default: those that look cumulative.

    Returns:
        The table. Where its rows are periods, the index holds their first days, `attrs["period"]` is "day", "week" or
        "month", and `attrs["weeks"]` is "iso" or "us". `attrs["falls"]` lists where cumulative columns fall.
    """
    check_decimal(decimal)
    if duplicates is not None and duplicates not in _DUPLICATES:
        raise unknown_name(duplicates, _DUPLICATES, "choice", "duplicates")
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must map columns to values, as in {{'region': 'North'}}, not {shorten(where)}.")
    hints = Hints(dayfirst, date_format, period, weeks, year, dates)
    line = None if header is None else checks.whole(header, "header, a line's number,", 1, 10**6)
    wanted = None if columns is None else listed(columns)

    with open_table(path, sheet, separator, encoding) as opened:
        layout = find_layout(opened, checks.texts(time, "time"), line, where or {}, hints)
        if isinstance(layout, Wide):
            times = read_times(layout.time, [], hints, decimal)
            rows = layout.series(series, duplicates is not None, where or ())
            reader = CellReader.of([*rows, *layout.label_columns(layout.rows)], decimal, listed(missing))
            table = _turn(layout, rows, times.index, wanted, reader, duplicates)
        else:
            times = read_times(layout.time, layout.beside, hints, decimal)
            reader = CellReader.of(layout.columns.values(), decimal, listed(missing))
            table = _gather(layout, times.index, wanted, series, reader, duplicates)
        table = table.sort_index()
        table.attrs["falls"] = report_falls(table, None if cumulative is None else listed(cumulative), path)
    table.attrs.update(times.attrs)
    return table


def _gather(
    layout: Upright,
    index: pd.Index,
    wanted: list[object] | None,
    series: str | None,
    reader: CellReader,
    duplicates: str | None,
) -> pd.DataFrame:
    """The wanted columns of a table that has a row for each time, or for each time and series."""
    split_by = None if series is None else find_column(series, layout.names)
    if series is not None and split_by not in layout.columns:
        raise InputError(f"series={series!r} is the column of times. Name a column of labels.")
    others = {position: column for position, column in layout.columns.items() if position != split_by}
    positions = others if wanted is None else [find_column(name, layout.names) for name in wanted]
    table = pd.DataFrame(reader.table({each: others[each] for each in positions if each in others}), index=index)
    if table.select_dtypes("number").empty:
        raise InputError(f"no column of counts stands beside the times in {layout.time.name!r}.")

    labels = [column for column in others.values() if _holds_labels(column)] if index.has_duplicates else []
    if split_by is None:
        return merge_rows(table, duplicates, layout.time.lines, labels)
    return spread(table, layout.columns[split_by], duplicates, labels)


def _holds_labels(column: Column) -> bool:
    """Text, or the numbers of places or ages."""
    return not holds_counts(column) or not {"id", "code", "fips", "codice", "age"}.isdisjoint(words(column.name))


def _turn(
    layout: Wide,
    rows: list[Column],
    index: pd.Index,
    wanted: list[object] | None,
    reader: CellReader,
    duplicates: str | None,
) -> pd.DataFrame:
    """The wanted rows of a wide table, as columns."""
    if not rows:
        raise InputError(f"there are no counts below the times on line {layout.header.line}.")
    if wanted is not None:
        names = list(dict.fromkeys(row.name for row in rows))
        chosen = dict.fromkeys(names[find_column(name, names)] for name in wanted)
        rows = [row for name in chosen for row in rows if row.name == name]
    lines = [row.lines[0] for row in rows]
    row_on = {row.line: row for row in layout.rows}
    labels = [column for column in layout.label_columns([row_on[line] for line in lines]) if _holds_labels(column)]
    table = pd.DataFrame(np.array([reader.counts(row) for row in rows]), index=[row.name for row in rows])
    turned = merge_rows(table, duplicates, lines, labels).T.set_axis(index)
    return merge_rows(turned, duplicates, layout.time.lines, [])
