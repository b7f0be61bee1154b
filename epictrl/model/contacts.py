"""Contact matrices: read from an array or a file, turned to one orientation, and checked for reciprocity.

C[i, j] is the number of contacts that one person of group i has with people of group j. Both sides count the same
meetings, so with group sizes N a true matrix has N[i] C[i, j] = N[j] C[j, i], and surveys come close to that.
"""

import itertools
import math
import numbers
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epictrl.delimited.numbers import check_decimal
from epictrl.delimited.opening import open_table
from epictrl.delimited.rows import Row, Stored, clean
from epictrl.errors import InputError, shorten, unknown_name, warn
from epictrl.model import checks
from epictrl.model.labels import Groups, are_positions, match
from epictrl.model.matrix_layout import Labelled, find_matrix

Array = NDArray[np.float64]

_ORIENTATIONS = ("participants", "contacts")
_OPTIONS = ("separator", "decimal", "encoding", "sheet")
_MAX_ROWS = 500


def contact_matrix(contacts: Any, groups: Groups, rows: str, read: Mapping[str, str | int] | None) -> Array:
    """The matrix with a row for each group of participants, in the groups' order."""
    if rows not in _ORIENTATIONS:
        raise InputError(
            f"rows must be 'participants' (row i holds the contacts that one person of group i has) or 'contacts' "
            f"(column i holds them), not {shorten(rows)}."
        )
    options = checks.mapping(read, "read", "{'decimal': ','}")
    for key in options:
        if key not in _OPTIONS:
            raise unknown_name(key, _OPTIONS, "option", "read")
    if isinstance(contacts, str | os.PathLike):
        contacts = _read_file(contacts, groups, **options)
    elif hasattr(contacts, "columns") and hasattr(contacts, "index"):
        contacts = _read_frame(contacts, groups)
    entries = np.array(contacts, dtype=object)
    if entries.shape != (len(groups), len(groups)):
        raise InputError(
            f"contacts must be a {len(groups)} by {len(groups)} matrix, one row and column a group, "
            f"but has the shape {entries.shape}."
        )
    matrix = np.zeros(entries.shape)
    for (i, j), entry in np.ndenumerate(entries):
        matrix[i, j] = checks.non_negative(entry, f"The entry [{i}, {j}] of contacts")
    return matrix if rows == "participants" else matrix.T


def check_reciprocity(matrix: Array, sizes: Array, rows: str) -> None:
    """Warn if the transpose counts the meetings between groups more consistently."""
    pairs = np.triu((matrix > 0) & (matrix.T > 0) & (np.outer(sizes, sizes) > 0), 1)
    if not pairs.any():
        return

    def imbalance(contacts: Array) -> float:
        meetings = sizes[:, None] * contacts
        return float(np.sqrt(np.mean(np.log(meetings[pairs] / meetings.T[pairs]) ** 2)))

    given, turned = imbalance(matrix), imbalance(matrix.T)
    if given > 0.02 and turned < 0.9 * given:
        other = _ORIENTATIONS[rows == "participants"]
        warn(
            "The contact matrix looks transposed. Two groups should count the same meetings with each other, but with "
            f"these group sizes their counts typically differ by a factor of {np.exp(given):.3g}, "
            f"and by only {np.exp(turned):.3g} with rows={other!r}. Check the matrix's source."
        )


def _read_file(path: str | os.PathLike[str], groups: Groups, decimal: str | None = None, **options: Any) -> Array:
    check_decimal(decimal)
    with open_table(path, **options) as sheet:
        rows = list(itertools.islice(sheet.rows(), _MAX_ROWS + 1))
        if not rows:
            raise InputError("the file is empty.")
        if len(rows) > _MAX_ROWS or max(len(row.cells) for row in rows) > _MAX_ROWS:
            raise InputError(f"it has over {_MAX_ROWS} rows or columns, too many for a matrix. Is it the right file?")
        return _in_order(find_matrix(rows, groups.labels, decimal), groups)


def _read_frame(frame: Any, groups: Groups) -> Array:
    """A DataFrame is read as its CSV file would be, so that its labels may also be in a column."""

    def cell(value: object) -> str:
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return "" if math.isnan(value) else Stored(repr(float(value)).removesuffix(".0"))
        return "" if value is None else clean(str(value))

    if max(frame.shape) > _MAX_ROWS:
        raise InputError(f"contacts has the shape {frame.shape}, but there are {len(groups)} groups.")
    side, top = ([clean(str(each)) for each in axis] for axis in (frame.index, frame.columns))
    row_numbers = frame.index.dtype.kind in "iu" and frame.index.is_monotonic_increasing
    if row_numbers and not (match(side, groups.labels) or match(side, top)):
        side = [f"V{position}" for position in range(len(side))]
    values = zip(side, frame.to_numpy(dtype=object), strict=True)
    rows = [Row(line, [label, *map(cell, cells)]) for line, (label, cells) in enumerate(values, 1)]
    try:
        found = find_matrix([Row(0, ["", *top]), *rows], groups.labels, ".", headed=True)
    except InputError as error:
        raise InputError(f"contacts: {error}") from None
    return _in_order(found, groups)


def _in_order(matrix: Labelled, groups: Groups) -> Array:
    """Rows and columns in the groups' order. An axis without labels is in the same order as the other."""

    def names_groups(labels: list[str] | None) -> bool:
        return labels is not None and (not are_positions(labels) or match(labels, groups.labels) is not None)

    side, top = (labels if names_groups(labels) else None for labels in (matrix.side, matrix.top))
    if side and top and groups.names is None and match(side, groups.labels) and not match(top, groups.labels):
        side = None  # row numbers
    rows = groups.order(side, "the rows of contacts") if side else None
    if side and top and rows and (like_rows := match(top, [side[row] for row in rows])):
        return matrix.entries[np.ix_(rows, like_rows)]
    columns = groups.order(top, "the columns of contacts") if top else None
    unchanged = list(range(len(groups)))
    return matrix.entries[np.ix_(rows or columns or unchanged, columns or rows or unchanged)]
