"""Contact matrices: read from an array or a CSV file, turned to one orientation, and checked for reciprocity.

C[i, j] is the number of contacts that one person of group i has with people of group j. Both sides count the same
meetings, so with group sizes N a true matrix has N[i] C[i, j] = N[j] C[j, i], and surveys come close to that.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epictrl.delimited.numbers import check_decimal, is_number, read_numbers
from epictrl.delimited.rows import Row, read_rows
from epictrl.errors import InputError, shorten, unknown_name, warn
from epictrl.model import checks

Array = NDArray[np.float64]

_ORIENTATIONS = ("participants", "contacts")
_OPTIONS = ("separator", "decimal", "encoding")


def contact_matrix(contacts: Any, labels: Sequence[str], rows: str, read: Mapping[str, str] | None) -> Array:
    """The matrix with a row for each group of participants, in the order of `labels`."""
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
        contacts = _read_file(contacts, labels, **options)
    elif hasattr(contacts, "iloc") and contacts.shape == (len(labels), len(labels)):
        order = _order(list(map(str, contacts.index)), list(map(str, contacts.columns)), labels)
        contacts = contacts.to_numpy()[order]
    entries = np.array(contacts, dtype=object)
    if entries.shape != (len(labels), len(labels)):
        raise InputError(
            f"contacts must be a {len(labels)} by {len(labels)} matrix, one row and column a group, "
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


def _read_file(
    path: str | os.PathLike[str],
    labels: Sequence[str],
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Array:
    check_decimal(decimal)
    rows, size = read_rows(path, separator, encoding), len(labels)
    try:
        header, body = _split_table(rows, size)
        cells = [cell for row in body for cell in row.cells[-size:]]
        lines = [row.line for row in body for _ in range(size)]
        matrix = np.array(read_numbers(cells, lines, "", decimal)).reshape(size, size)
        if "" in cells:
            raise InputError(f"line {lines[cells.index('')]} has a blank entry. Write 0 where groups do not meet.")
        side = [row.cells[0] for row in body] if len(body[0].cells) > size else None
        return matrix[_order(side or header or labels, header or side or labels, labels)]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _split_table(rows: list[Row], size: int) -> tuple[list[str] | None, list[Row]]:
    """The column labels, if there are any, and the rows of the matrix, each perhaps led by its label."""
    width = max(position for row in rows for position, cell in enumerate(row.cells, 1) if cell)
    rows = [Row(row.line, row.cells[:width]) for row in rows]
    body = [row for row in rows if 2 * sum(map(is_number, row.cells[-size:])) >= size]
    if len(body) == size + 1 and _counts_up(body[0].cells[-size:]):
        body = body[1:]  # the groups are labelled by numbers
    above = rows[: rows.index(body[0])] if body else []
    header = above[-1].cells[-size:] if above else []
    widths = {len(row.cells) for row in body}
    first = [row.cells[0] for row in body]
    labelled = widths == {size + 1} and (
        first == header or (any(header) and _counts_up(first)) or not all(map(is_number, first))
    )
    if len(body) != size or not (widths == {size} or labelled):
        raise InputError(
            f"{size} groups need {size} rows of {size} numbers, with or without labels, but the file has "
            f"{len(body)} such rows, of {' or '.join(map(str, sorted(widths or {width})))} cells. "
            "Correct groups, or remove totals from the file."
        )
    return header if len(header) == size and all(header) else None, body


def _counts_up(cells: list[str]) -> bool:
    return (
        all(map(str.isdecimal, cells)) and cells[0] in ("0", "1") and all(np.diff([float(cell) for cell in cells]) > 0)
    )


def _order(side: Sequence[str], top: Sequence[str], labels: Sequence[str]) -> tuple[Any, ...]:
    """The index that puts labelled rows and columns in the order of `labels`, or at least in the same order."""
    side, top, wanted = ([name.casefold() for name in names] for names in (side, top, labels))

    def positions(names: Sequence[str], target: Sequence[str]) -> list[int] | None:
        same = sorted(names) == sorted(target) and len(set(names)) == len(names)
        return [names.index(name) for name in target] if same else None

    unchanged = list(range(len(labels)))
    rows = positions(side, wanted) or unchanged
    return np.ix_(rows, positions(top, [side[i] for i in rows]) or positions(top, wanted) or unchanged)
