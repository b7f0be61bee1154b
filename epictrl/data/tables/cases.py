"""`read_cases`: from a CSV or TSV file to a table of counts."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from epictrl.data.tables.layout import Layout, find_column, find_layout, words
from epictrl.data.tables.times import named_period, read_index, show_time
from epictrl.delimited.numbers import MISSING, check_decimal, decimal_marks, is_number, read_numbers
from epictrl.delimited.rows import read_rows
from epictrl.errors import InputError, shorten, unknown_name, warn

_DUPLICATES = ("sum", "first", "last")


def read_cases(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    columns: Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    duplicates: str | None = None,
    missing: Sequence[object] = (),
    cumulative: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read counts from a CSV or TSV file into a DataFrame, indexed by date or time and sorted.

    Counts are floats and a blank is NaN, never zero. Whatever the file itself settles needs no option;
    where it can be read in two ways, the `InputError` names the line and the option that decides.

    Args:
        time: The column of dates or times.
        columns: The columns to read. Default: all.
        where: Keeps the rows with these values, as in `{"region": "North"}`.
        header: The number of the line that names the columns, counted from 1.
        separator: The character between cells.
        decimal: "." or ",".
        encoding: The code page of a file that is not Unicode, such as "cp1252".
        dayfirst: Whether 01/02/2024 is in February.
        date_format: The dates' spelling, in the codes of `strptime`.
        duplicates: "sum", "first" or "last": what to do with rows that share a time.
        missing: Further cell values that mean "not known", such as "<5" or -999.
        cumulative: The columns that should never fall. Default: those that look cumulative.
            Each fall is warned of, and listed in `table.attrs["falls"]`.
    """
    check_decimal(decimal)
    if duplicates is not None and duplicates not in _DUPLICATES:
        raise unknown_name(duplicates, _DUPLICATES, "choice", "duplicates")
    if dayfirst not in (None, True, False):
        raise InputError(f"dayfirst must be True or False, not {shorten(dayfirst)}.")
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must map columns to values, as in {{'region': 'North'}}, not {shorten(where)}.")
    rows = read_rows(path, separator, encoding)
    try:
        layout = _select(find_layout(rows, time, header, date_format), where or {})
        index = read_index(layout, dayfirst, date_format, decimal)
        blanks = MISSING | {str(each).casefold() for each in _listed(missing)}
        table = pd.DataFrame(_read_columns(layout, columns, decimal, blanks), index=index)
        table = _merge_duplicates(table, [row.line for row in layout.body], duplicates).sort_index()
        table.attrs["falls"] = _report_falls(table, cumulative, path)
        table.attrs.update(named_period(layout, index))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return table


def _listed(value: object) -> list[object]:
    return list(value) if isinstance(value, list | tuple | set | frozenset | pd.Index) else [value]


def _select(layout: Layout, where: Mapping[str, object]) -> Layout:
    for name, wanted in where.items():
        cells = layout.column(find_column(name, layout.names))
        body = [row for row, cell in zip(layout.body, cells, strict=True) if cell.casefold() == str(wanted).casefold()]
        if not body:
            raise unknown_name(wanted, dict.fromkeys(cells), "value", f"column {name!r}")
        layout = replace(layout, body=body)
    return layout


def _read_columns(
    layout: Layout, wanted: Sequence[str] | None, decimal: str | None, blanks: frozenset[str]
) -> dict[str, object]:
    lines = [row.line for row in layout.body]
    everything = {
        position: ["" if cell.casefold() in blanks else cell for cell in layout.column(position)]
        for position in range(len(layout.names))
        if position != layout.time
    }
    numeric = {
        position
        for position, cells in everything.items()
        if 2 * sum(map(is_number, set(cells))) >= len(set(cells) - {""})
    }
    marks = decimal_marks({cell for position in numeric for cell in everything[position]})
    chosen = everything if wanted is None else dict.fromkeys(find_column(n, layout.names) for n in _listed(wanted))
    columns: dict[str, object] = {}
    for position in chosen:
        name, cells = layout.names[position], everything.get(position)
        if cells is None or not (name or any(cells)) or (not name and _counts_rows(cells)):
            continue
        name = name or f"column {position + 1}"
        if name in columns:
            raise InputError(f"two columns are named {name!r}. Rename one, or choose the others with columns=.")
        if position not in numeric:
            columns[name] = [cell or None for cell in cells]
            continue
        for line, cell in zip(lines, cells, strict=True):
            if cell and not cell.isdecimal() and not is_number(cell):
                raise InputError(
                    f"line {line}, column {name!r}: {shorten(cell, 40)} is not a finite number. Correct it, "
                    f"pass missing=[{shorten(cell, 40)}] to read it as blank, or leave the column out with columns=."
                )
        columns[name] = read_numbers(cells, lines, f", column {name!r}", decimal, marks)
    if not numeric.intersection(chosen):
        raise InputError(f"no column of counts stands beside the times in {layout.names[layout.time]!r}.")
    return columns


def _counts_rows(cells: list[str]) -> bool:
    """Whether this is the unnamed column of row numbers that pandas and R write."""
    return any(cells == [str(number + first) for number in range(len(cells))] for first in (0, 1))


def _merge_duplicates(table: pd.DataFrame, lines: list[int], how: str | None) -> pd.DataFrame:
    repeated = table.index.duplicated()
    if not repeated.any():
        return table
    if how == "sum":
        counts = table.select_dtypes("number")
        # A total with an unknown part is unknown.
        return counts.groupby(level=0).sum().mask(counts.isna().groupby(level=0).any())
    if how is not None:
        return table[~table.index.duplicated(keep=how)]
    time = table.index[repeated][0]
    first, second = np.flatnonzero(table.index == time)[:2]
    labels = table.select_dtypes(exclude="number").iloc[[first, second]].dropna(axis=1)
    differing = [name for name in labels if labels[name].nunique() > 1]
    subset = f"where={{{differing[0]!r}: {labels[differing[0]].iloc[0]!r}}} to keep one series, " if differing else ""
    raise InputError(
        f"lines {lines[first]} and {lines[second]} are both for {show_time(time)}. "
        f"Pass {subset}duplicates='sum' to add such rows, or duplicates='first' or 'last' to keep one."
    )


def _report_falls(table: pd.DataFrame, declared: Sequence[str] | None, path: object) -> dict[str, list[str]]:
    counts = table.select_dtypes("number")
    if declared is None:
        names = [name for name in counts if _looks_cumulative(name, counts[name].dropna().to_numpy())]
    else:
        names = [counts.columns[find_column(name, list(counts))] for name in _listed(declared)]
    falls, notes = {}, []
    for name in names:
        steps = counts[name].dropna().diff()
        if len(drops := steps[steps < 0]):
            falls[name] = [show_time(time) for time in drops.index]
            more = f" (the first of {len(drops)} falls)" if len(drops) > 1 else ""
            notes.append(f"{name!r} falls by {-drops.iloc[0]:.10g} on {falls[name][0]}{more}")
    if notes:
        mend = " If these are not running totals, list those that are in cumulative=." if declared is None else ""
        warn(f"{path}: a cumulative count should not fall, but {'; '.join(notes)}. The values are kept.{mend}")
    return falls


def _looks_cumulative(name: str, values: np.ndarray) -> bool:
    found, steps = words(name), np.diff(values)
    if any(word.startswith(("cum", "kum", "acum")) for word in found):
        return True
    if len(steps) < 3 or {"new", "daily", "weekly", "incidence"} & set(found) or values[-1] < 0.9 * values.max():
        return False
    if any(word.startswith("tot") for word in found):
        return bool((steps < 0).sum() <= max(1, len(steps) / 10))
    return len(steps) >= 8 and steps[-1] >= 0 and bool((steps < 0).sum() <= max(1, len(steps) / 50))
