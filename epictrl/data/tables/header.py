"""Finding the names of the columns among the titles, notes and units above a table."""

import re
from collections import Counter
from collections.abc import Callable

from epictrl.data.tables.dates import looks_like_date
from epictrl.data.tables.names import names_only_time, unit_of, words
from epictrl.delimited.numbers import MISSING, is_number
from epictrl.delimited.rows import Row
from epictrl.errors import InputError, shorten

IsTime = Callable[[str], bool]


def row_at(head: list[Row], line: int) -> int:
    for position, row in enumerate(head):
        if row.line == line:
            return position
    raise InputError(f"header={shorten(line)} is not the number of a line with text on it. The first line is 1.")


def holds_data(row: Row, is_time: IsTime) -> bool:
    filled = [cell for cell in row.cells if cell.casefold() not in MISSING]
    values = sum(is_number(cell) or is_time(cell) for cell in filled)
    if values >= 2 or values == len(filled) == 1 or any(map(looks_like_date, filled[:1])):
        return True
    # A time in a spelling of its own, such as 03-30 or 2020-Q4
    return len(filled) > 1 and re.fullmatch(r"\d+[-/]\w+", filled[0]) is not None and is_number(filled[-1])


def find_header(head: list[Row], time: str | None, is_time: IsTime) -> int:
    """Among the rows above the data, the one that names most of its columns."""
    first = _first_data(head, is_time)
    if first == 0:
        raise InputError("there is no header above the data. Add a first line that names the columns.")
    used = {column for row in head[first : first + 20] for column, cell in enumerate(row.cells) if cell}

    def merit(position: int) -> tuple[bool, int, bool, bool]:
        cells = head[position].cells
        named = sum(bool(cell) and column in used and not looks_like_date(cell) for column, cell in enumerate(cells))
        timed = any(words(cell) == words(time) if time else unit_of(cell) for cell in cells)
        distinct = len({cell for cell in cells if cell}) == sum(map(bool, cells))
        return timed and named > 1, named, distinct, not any(map(is_number, cells))

    best = max(reversed(range(first)), key=merit)
    if best > 0 and merit(best - 1) == merit(best) and head[best].line == head[best - 1].line + 1:
        texts = head[best - 1].cells
        if not texts[0].endswith(":") and not texts[0].startswith("#"):
            raise InputError(
                f"line {head[best - 1].line} and line {head[best].line} could each be the header. "
                f"Say which, as in header={head[best].line}."
            )
    # Names of groups, each over several columns, may share their row with the name of the times.
    has_names_below = best + 1 < first and merit(best + 1)[1] > merit(best)[1]
    return best + 1 if has_names_below else best


def column_names(head: list[Row], top: int) -> list[str]:
    names = [" ".join(title.split()) for title in head[top].cells]
    names[0] = names[0].lstrip("# ")
    if top > 0 and head[top - 1].line == head[top].line - 1:
        names = _with_groups(names, head[top - 1])
    return ["", *names] if _has_nameless_row_numbers(names, head[top + 1 :]) else names


def _with_groups(names: list[str], above: Row) -> list[str]:
    """Where names repeat, the row above tells them apart: "North" over "cases" and "deaths", then "South"."""
    counts = Counter(filter(None, names))
    names_the_times = any(names_only_time(above.cell(position)) for position, name in enumerate(names) if not name)
    if len(counts) == counts.total() and not names_the_times:
        return names
    completed, group = [], ""
    for position, name in enumerate(names):
        group = above.cell(position) or group
        completed.append(f"{group} {name}".strip() if counts[name] > 1 else name or above.cell(position))
    return completed


def _has_nameless_row_numbers(names: list[str], below: list[Row]) -> bool:
    """R's write.table begins each row with its number, and the header with the second column."""
    numbered = all(len(row.cells) == len(names) + 1 and row.cells[0] == str(n) for n, row in enumerate(below, 1))
    # Days 1, 2, 3 before a count such as 1,250 look the same, but there the second cell is a short number.
    return numbered and any(row.cells[-1] for row in below) and not re.fullmatch(r"-?\d{1,3}", below[0].cell(1))


def _first_data(head: list[Row], is_time: IsTime) -> int:
    """Titles and details of an export may hold a date or a number too: the data are the first rows shaped like most."""
    shapes = {
        position: [is_number(cell) or is_time(cell) for cell in row.cells]
        for position, row in enumerate(head)
        if holds_data(row, is_time)
    }
    several_cells = {position: shape for position, shape in shapes.items() if sum(map(bool, head[position].cells)) > 1}
    shapes = several_cells or shapes
    if not shapes:
        raise InputError(
            "no row holds both a time and a count. If the file has such rows, "
            "name its separator= and the spelling of its dates, as in date_format='%d.%m.%Y'."
        )

    def has_value(shape: list[bool], column: int) -> bool:
        return column < len(shape) and shape[column]

    columns = range(max(map(len, shapes.values())))
    steady = [each for each in columns if 2 * sum(has_value(shape, each) for shape in shapes.values()) > len(shapes)]
    return next(position for position, shape in shapes.items() if all(has_value(shape, each) for each in steady[:1]))
