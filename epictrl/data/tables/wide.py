"""Wide tables: the times run along the header, and each row is a place or a kind of count."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from epictrl.data.tables.codes import read_code
from epictrl.data.tables.dates import looks_like_date
from epictrl.data.tables.header import IsTime
from epictrl.data.tables.names import find_column, names_only_time, words
from epictrl.data.tables.numerals import SERIAL_DAYS, run_like_days, usual_step
from epictrl.delimited.numbers import MISSING, is_number
from epictrl.delimited.rows import SUMMARY, Column, Row, column_of
from epictrl.errors import InputError

_TITLE_ROWS = 30
_SAMPLE_COLUMNS = 10


class Along(NamedTuple):
    """Which row of the sheet's head holds the times, and in which of its cells."""

    top: int
    positions: list[int]


@dataclass(frozen=True)
class Wide:
    """A header with times at `positions`, and the rows below it."""

    header: Row
    names: list[str]
    positions: list[int]
    rows: list[Row]

    @property
    def time(self) -> Column:
        """The times, under the name in the corner of the table if that is one such as "week"."""
        cells = [self.header.cells[position] for position in self.positions]
        corner = next((name for name in self.names[: self.positions[0]] if names_only_time(name)), "")
        if not corner and re.fullmatch(r"\d{5}", cells[0]) and SERIAL_DAYS[0] <= int(cells[0]) < SERIAL_DAYS[1]:
            corner = "date"
        return Column(corner, cells, [self.header.line] * len(cells))

    def series(self, named_by: str | None, merged: bool, selected_by: Collection[str]) -> list[Column]:
        """A column of counts for each row. Rows that are to be merged get the same name."""
        body = [row for row in self.rows if any(is_number(row.cell(position)) for position in self.positions)]
        if named_by is not None:
            labels = [row.cell(find_column(named_by, self.names)) or "(blank)" for row in body]
        elif merged or len(body) == 1:
            labels = [self._common_label(body, selected_by)] * len(body)
        else:
            labels = self._own_labels(body)
        return [
            Column(label, [row.cell(position) for position in self.positions], [row.line] * len(self.positions))
            for label, row in zip(labels, body, strict=True)
        ]

    def label_columns(self, body: list[Row]) -> list[Column]:
        """The columns that are not times, with those of text before those of numbers such as a latitude."""
        times = set(self.positions)
        columns = [column_of(body, place, name) for place, name in enumerate(self.names) if place not in times]
        return sorted(columns, key=lambda column: all(map(is_number, column.distinct)))

    def _common_label(self, body: list[Row], selected_by: Collection[str]) -> str:
        """What the rows have in common: the last value of `where` that is text, or else their first label."""
        asked = [self.names[find_column(name, self.names)] for name in selected_by]
        common = [each for each in self.label_columns(body) if len(set(each.cells)) == 1 and each.cells[0]]
        texts = [column for column in common if not is_number(column.cells[0])]
        chosen = [column for name in reversed(asked) for column in texts if column.name == name] or texts
        return chosen[0].cells[0] if chosen else "total" if len(body) > 1 else "count"

    def _own_labels(self, body: list[Row]) -> list[str]:
        """The first column that tells the rows apart, or else the first few together."""
        varying = [column for column in self.label_columns(body) if len(set(column.cells)) > 1]
        texts = [column for column in varying if not all(map(is_number, column.distinct))] or varying[:1]
        for column in texts:
            if len(column.distinct) == len(body):
                return column.cells
        labels = [""] * len(body)
        for column in texts:
            labels = [", ".join(filter(None, pair)) for pair in zip(labels, column.cells, strict=True)]
            if len(set(labels) - {""}) == len(body):
                break
        return [label or "(blank)" for label in labels]


def find_wide(head: list[Row], top: int | None, time: str | None, is_time: IsTime) -> Along | None:
    """The row of times, if the table is wide. `top` is the header's position, if the user has named it."""
    for candidate in range(min(len(head), _TITLE_ROWS)) if top is None else [top]:
        row, below = head[candidate], head[candidate + 1 :]
        positions = _spelled_times(row, is_time) or _numbered_times(row, head[:candidate])
        if not positions or not _counts_below(below, positions) or _times_below(row, below, positions, is_time):
            continue
        if time is None or (names_only_time(time) and words(time) in map(words, row.cells)):
            return Along(candidate, positions)
        if looks_like_date(row.cells[positions[0]]):
            raise InputError(f"the dates run along line {row.line}, not down {time!r}. Leave time= out.")
    return None


def _spelled_times(row: Row, is_time: IsTime) -> list[int]:
    """The run of times in a row. It includes a misspelled one, so that this is refused and not lost."""
    found = [position for position, cell in enumerate(row.cells) if is_time(cell)]
    if len(found) < 2:
        return []
    near = range(max(found[0] - 1, 0), min(found[-1] + 2, len(row.cells)))
    run = [each for each in near if re.match(r"\d", row.cells[each]) or is_time(row.cells[each])]
    return run if 2 * len(found) > len(run) else []


def _numbered_times(row: Row, above: list[Row]) -> list[int]:
    """A row of days, weeks or years such as 1, 2, 3, with a label and no header above it."""
    found = [position for position, cell in enumerate(row.cells) if re.fullmatch(r"\d{1,8}(\.\d\d?)?", cell)]
    if len(found) < 3 or len(found) == sum(map(bool, row.cells)) == len(row.cells):
        return []
    if any(all(each.cell(position) for position in found) for each in above):
        return []
    cells = [row.cells[position] for position in found]
    labelled = any(map(names_only_time, row.cells))
    counts_on = usual_step([float(cell) for cell in cells]) in (1, 7)
    return found if labelled or counts_on or all(map(read_code, cells)) or run_like_days(cells) else []


def _counts_below(below: list[Row], positions: list[int]) -> bool:
    """Whether the cells under the times are numbers."""
    sample = positions[:: len(positions) // _SAMPLE_COLUMNS + 1]
    cells = [cell for row in below for position in sample if (cell := row.cell(position)).casefold() not in MISSING]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _times_below(row: Row, below: list[Row], positions: list[int], is_time: IsTime) -> bool:
    """Whether another column holds times, as in a table with a row for each week and a column for each year."""
    times = set(positions)
    for position in range(max(len(each.cells) for each in below)):
        column = column_of(below, position, row.cell(position))
        cells = [cell for cell in column.distinct if not SUMMARY.match(cell)]
        counted = position not in times and names_only_time(column.name)
        found = [cell for cell in cells[:_SAMPLE_COLUMNS] if is_time(cell) or (counted and is_number(cell))]
        if (len(found) > 1 or position in times) and 2 * len(found) > len(cells[:_SAMPLE_COLUMNS]):
            return True
    return False
