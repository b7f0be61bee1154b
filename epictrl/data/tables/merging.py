"""Rows that share a time: merged into one, or spread into a column for each series."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from epictrl.data.tables.times import show_time
from epictrl.delimited.rows import Column
from epictrl.errors import InputError, shorten, warn

MAX_SPREAD_CELLS = 20_000_000
_EVERYONE = re.compile(r"(.* \()?(grand )?(totale?|totaal|gesamt|insgesamt|overall|all( \w+)?|world|00\+)\)?", re.I)


def merge_rows(table: pd.DataFrame, how: str | None, lines: Sequence[int], labels: Sequence[Column]) -> pd.DataFrame:
    """One row for each entry of the index. `labels` are the columns that may tell the others apart."""
    repeated = table.index.duplicated()
    if not repeated.any():
        return table
    if how is None:
        raise _both_for_one_time(table.index, int(repeated.argmax()), lines, labels)
    if how != "sum":
        return table[~table.index.duplicated(keep=how)]
    counts, levels = table.select_dtypes("number"), list(range(table.index.nlevels))
    _warn_of_totals(labels)
    # A total with an unknown part is unknown.
    unknown = counts.isna().groupby(level=levels, sort=False).any()
    return counts.groupby(level=levels, sort=False).sum().mask(unknown)


def spread(table: pd.DataFrame, series: Column, how: str | None, labels: Sequence[Column]) -> pd.DataFrame:
    """From a long table, a column for each value of `series`; or one for each value and column of counts."""
    counts = table.select_dtypes("number")
    names = [cell or "(blank)" for cell in series.cells]
    if len(set(names)) * counts.shape[1] * counts.index.nunique() > MAX_SPREAD_CELLS:
        raise InputError(
            f"a column for each {series.name!r} would pass the limit of {MAX_SPREAD_CELLS:,} cells. "
            "Keep fewer with where= and columns=."
        )
    keyed = counts.set_axis(pd.MultiIndex.from_arrays([counts.index, names]))
    wide = merge_rows(keyed, how, series.lines, labels).unstack()
    pairs = [(count, name) for name in dict.fromkeys(names) for count in counts]
    return wide[pairs].set_axis([f"{name} {count}" if counts.shape[1] > 1 else name for count, name in pairs], axis=1)


def _both_for_one_time(index: pd.Index, second: int, lines: Sequence[int], labels: Sequence[Column]) -> InputError:
    keys, _ = index.factorize()
    first = int(np.argmax(keys == keys[second]))
    key = index[second][0] if index.nlevels > 1 else index[second]
    shown = shorten(key) if isinstance(key, str) else show_time(key)
    if lines[first] == lines[second]:
        return InputError(f"line {lines[first]} has {shown} twice. Correct it, or pass duplicates='first' or 'last'.")
    differing = next((column for column in labels if column.cells[first] != column.cells[second]), None)
    apart = ""
    if differing is not None:
        apart = f"where={{{differing.name!r}: {differing.cells[first]!r}}} to keep one series, "
        apart += "" if index.nlevels > 1 else f"series={differing.name!r} for a column each, "
    return InputError(
        f"lines {lines[first]} and {lines[second]} are both for {shown}. "
        f"Pass {apart}duplicates='sum' to add such rows, or duplicates='first' or 'last' to keep one."
    )


def _warn_of_totals(labels: Sequence[Column]) -> None:
    """Agencies list a total beside its parts, and the sum of them all counts everyone twice."""
    for column in labels:
        total = next(filter(_EVERYONE.fullmatch, column.distinct), None)
        if total is not None and len(set(column.cells)) > 1:
            warn(
                f"duplicates='sum' adds the rows whose {column.name!r} is {total!r} to the others, which may count "
                f"the same cases twice. Keep the total or its parts with where=, as in {{{column.name!r}: {total!r}}}."
            )
