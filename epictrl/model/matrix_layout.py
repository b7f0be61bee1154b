"""Finding a square matrix and its labels in a file or a DataFrame, among titles, remarks and totals."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epictrl.delimited.numbers import is_number, read_numbers
from epictrl.delimited.rows import SUMMARY, Column, Row, column_of
from epictrl.errors import InputError
from epictrl.model.labels import are_positions, match

_LABELS = re.compile(r"^$|\b(age|group|label|band|participant)", re.IGNORECASE)
_SIZES = re.compile(r"population|pop|sizes?|n|participants", re.IGNORECASE)


@dataclass(frozen=True)
class Labelled:
    """A matrix, with the labels of its rows and of its columns where it has them."""

    entries: NDArray[np.float64]
    side: list[str] | None
    top: list[str] | None


def find_matrix(rows: list[Row], names: Sequence[str], decimal: str | None, headed: bool = False) -> Labelled:
    """`names` are the groups' labels. `headed` says that the first row is known to hold the columns' labels."""
    size = len(names)
    body = rows[1:] if headed else _find_body(rows, names)
    above = rows[: rows.index(body[0])] if body else []
    width = max((len(row.cells) for row in body), default=0)
    columns = {place: column for place in range(width) if (column := column_of(body, place, "")).distinct}
    numeric = [place for place, each in columns.items() if 2 * sum(map(is_number, each.cells)) >= len(body)]
    header = _find_header(above, numeric[-size:], width, [*names, *(row.cells[0] for row in body)])

    labels = [place for place in columns if place not in numeric]
    if len(numeric) > size and _numbers_label_rows(columns[numeric[0]].cells, header, numeric[1:], names):
        labels.append(numeric.pop(0))
    side = _find_side({place: columns[place] for place in labels}, header, numeric, names)
    if header is not None and len(numeric) > size:
        numeric = [place for place in numeric if not _is_extra(header.cell(place), names)]
    if side is not None and len(body) > size:
        kept = [(row, label) for row, label in zip(body, side, strict=True) if not _is_extra(label, names)]
        body, side = [row for row, _ in kept], [label for _, label in kept]
    top = None if header is None else [header.cell(place) for place in numeric]

    if len(body) != size or len(numeric) != size:
        labelled = f" Its columns are {', '.join(top[:20])}." if top else ""
        raise InputError(
            f"{size} groups need a {size} by {size} matrix, with or without labels, but there are {len(body)} such "
            f"rows, of {len(numeric)} cells with numbers.{labelled} Correct groups, or remove what is no group."
        )
    return Labelled(_entries(body, numeric, decimal), side, top)


def _find_body(rows: list[Row], names: Sequence[str]) -> list[Row]:
    """The rows of numbers. One with a blank or a slip in it counts only if too few are whole."""
    size = len(names)
    body = [row for row in rows if sum(map(is_number, row.cells)) >= size]
    if len(body) < size:
        body = [row for row in rows if 2 * sum(map(is_number, row.cells)) >= size]
    if len(body) > size:
        numbers = [cell for cell in body[0].cells if is_number(cell)][-size:]
        side = [row.cells[0] for row in body[1 : size + 1]]
        if _counts_up(numbers) or match(numbers, names) or match(numbers, side):
            return body[1:]  # the columns are labelled by numbers
    return body


def _counts_up(cells: list[str]) -> bool:
    """Positions, or the ages at which groups begin: 0, 5, 18."""
    return all(map(str.isdecimal, cells)) and cells[0] in ("0", "1") and all(np.diff(list(map(float, cells))) > 0)


def _find_header(above: list[Row], numeric: list[int], width: int, known: list[str]) -> Row | None:
    """The row above the numbers that labels them, with its cells over their columns. A row of units is none."""
    best, best_merit = None, (0, False)
    for row in above:
        if len(row.cells) == width - 1 and not row.cell(max(numeric, default=0)):  # R leaves the corner out
            row = Row(row.line, ["", *row.cells])
        commented = row.cells[0].startswith("# ")
        if commented:  # as NumPy writes a header
            row = Row(row.line, [row.cells[0][2:], *row.cells[1:]])
        cells = [row.cell(place) for place in numeric]
        familiar = sum(any(match([cell], [name]) for name in known) for cell in cells if cell)
        merit = (familiar, all(cells) and len(set(cells)) == len(cells) and not commented)
        if any(merit) and merit >= best_merit:
            best, best_merit = row, merit
    return best


def _numbers_label_rows(cells: list[str], header: Row | None, others: list[int], names: Sequence[str]) -> bool:
    """Whether a first column of numbers holds labels, and not contacts."""
    if header is None:
        return match(cells, names) is not None and len(others) == len(names) and all(map(str.isdecimal, cells))
    return are_positions(cells) or bool(match(cells, names) or match(cells, [header.cell(each) for each in others]))


def _find_side(
    candidates: dict[int, Column], header: Row | None, numeric: list[int], names: Sequence[str]
) -> list[str] | None:
    """The labels of the rows: the column that has most of the groups' names, or else the last before the numbers."""
    known = [*names, *(header.cell(place) for place in numeric)] if header else list(names)

    def merit(place: int) -> tuple[int, bool, bool, int]:
        cells = candidates[place].cells
        familiar = sum(any(match([cell], [name]) for name in known) for cell in cells)
        return 0 if are_positions(cells) else familiar, not are_positions(cells), len(set(cells)) == len(cells), place

    def is_remark(place: int) -> bool:
        column = candidates[place]
        behind = bool(numeric) and place > numeric[0] and header is not None and not _LABELS.search(header.cell(place))
        return merit(place)[0] == 0 and (behind or "" in column.cells or len(column.distinct) < len(names))

    places = [place for place in candidates if not is_remark(place)]
    return candidates[max(places, key=merit)].cells if places else None


def _is_extra(label: str, names: Sequence[str]) -> bool:
    """A total, or the groups' sizes."""
    return bool(SUMMARY.match(label) or _SIZES.fullmatch(label)) and not any(match([label], [each]) for each in names)


def _entries(body: list[Row], numeric: list[int], decimal: str | None) -> NDArray[np.float64]:
    cells = Column("", [row.cell(place) for row in body for place in numeric], [r.line for r in body for _ in numeric])
    if "" in cells.cells:
        line = cells.lines[cells.cells.index("")]
        raise InputError(f"line {line} has a blank entry. Write 0 where groups do not meet.")
    return np.array(read_numbers(cells, decimal)).reshape(len(body), len(numeric))
