"""Finding the table inside a file: its header, its column of times, and the rows that hold data."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from epictrl.data.tables.dates import looks_like_date, read_formatted
from epictrl.delimited.numbers import MISSING, is_number
from epictrl.delimited.rows import Row
from epictrl.errors import InputError, shorten, unknown_name

_HEAD_ROWS = 200
DATE_WORDS = {"date", "datum", "data", "fecha", "dato", "datetime", "timestamp", "日期", "日付", "дата"}
_TIME_WORDS = (
    DATE_WORDS,
    {"day", "days", "time", "t", "tag", "jour", "giorno", "dia", "día", "hour", "hours"},
    {"week", "weeks", "epiweek", "woche", "kw", "semaine", "settimana", "semana"},
    {"month", "months"},
    {"year", "years"},
)
_SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|somme|gesamt|insgesamt|mean|average|all)\b", re.IGNORECASE
)


@dataclass(frozen=True)
class Layout:
    """Column names, the position of the time column, and the data rows."""

    names: list[str]
    time: int
    dated: bool
    body: list[Row]

    def column(self, position: int) -> list[str]:
        return [row.cell(position) for row in self.body]


def words(name: str) -> list[str]:
    """A column's name as lower-case words: "dateRep" and "Date_rep" are the same."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def find_column(name: object, names: Sequence[object]) -> int:
    """The position of a column, whatever its letter case and whether spaces or underscores join its words."""
    if name in names:
        return names.index(name)
    alike = [position for position, each in enumerate(names) if words(str(each)) == words(str(name))]
    if len(alike) != 1:
        raise unknown_name(name, map(str, names), "column")
    return alike[0]


def find_layout(rows: list[Row], time: str | None, header: int | None, date_format: str | None) -> Layout:
    def is_date(cell: str) -> bool:
        return looks_like_date(cell) if date_format is None else read_formatted(cell, date_format) is not None

    _check_upright(rows)
    top = _find_header(rows, time, is_date) if header is None else _row_at(rows, header)
    titles, below = rows[top].cells, rows[top + 1 :]
    below = [row for row in below if row.cells != titles]
    sample = [row for row in below[:_HEAD_ROWS] if _holds_data(row, is_date)]
    if not sample:
        raise InputError(f"there are no rows of data below the header on line {rows[top].line}.")
    position, dated = _find_time(titles, sample, time, is_date)

    body = []
    for row in below:
        cell = row.cell(position)
        if _SUMMARY.match(cell) or (not cell and any(map(_SUMMARY.match, row.cells))):
            continue
        if row.cells[0].startswith("#") and row.cells[0].casefold() not in MISSING and not is_date(cell):
            continue
        if (dated and is_date(cell)) or any(map(is_number, row.cells)):
            body.append(row)
    _check_widths(body, titles)
    names = [" ".join(title.split()) for title in titles]
    names[0] = names[0].lstrip("# ")
    return Layout(names, position, dated, body)


def _check_upright(rows: list[Row]) -> None:
    dated = [row for row in rows[:20] if any(map(looks_like_date, row.cells))]
    if len(dated) == 1 and sum(map(looks_like_date, dated[0].cells)) > max(2, len(dated[0].cells) / 2):
        raise InputError(f"the dates run along line {dated[0].line}. Transpose the table, to one row for each date.")


def _row_at(rows: list[Row], line: int) -> int:
    for position, row in enumerate(rows):
        if row.line == line:
            return position
    raise InputError(f"header={shorten(line)} is not the number of a line with text on it. The first line is 1.")


def _holds_data(row: Row, is_date: Callable[[str], bool]) -> bool:
    filled = [cell for cell in row.cells if cell.casefold() not in MISSING]
    values = sum(is_number(cell) or is_date(cell) for cell in filled)
    return values >= 2 or values == len(filled) == 1 or any(map(looks_like_date, filled[:1]))


def _time_rank(title: str) -> int:
    """0 for a name that does not speak of time; the highest for "date"."""
    found = words(title)
    ranks = [2 * rank + (len(found) == 1) for rank, kind in enumerate(_TIME_WORDS[::-1], 1) if kind & set(found)]
    return max(ranks, default=0)


def _find_header(rows: list[Row], time: str | None, is_date: Callable[[str], bool]) -> int:
    """Among the rows above the data, the one that names most of its columns."""
    data = [_holds_data(row, is_date) for row in rows[:_HEAD_ROWS]]
    if not any(data):
        raise InputError(
            "no row holds both a time and a count. If the file has such rows, "
            "name its separator= and the spelling of its dates, as in date_format='%d.%m.%Y'."
        )
    # Details of an export may hold a date and a number too, so the data are the first rows shaped like the most.
    shapes = [tuple(is_number(cell) or is_date(cell) for cell in row.cells) for row in rows[:_HEAD_ROWS]]
    typical = [shape for shape, holds in zip(shapes, data, strict=True) if holds]
    steady = [
        column
        for column in range(max(map(len, typical)))
        if sum(column < len(shape) and shape[column] for shape in typical) > len(typical) / 2
    ][:1]
    first = next(n for n, shape in enumerate(shapes) if data[n] and all(shape[c : c + 1] == (True,) for c in steady))
    used = {column for row in rows[first : first + 20] for column, cell in enumerate(row.cells) if cell}

    def merit(position: int) -> tuple[bool, int, bool]:
        cells = rows[position].cells
        named = sum(bool(cell) and column in used and not is_date(cell) for column, cell in enumerate(cells))
        timed = any(words(cell) == words(time) if time else _time_rank(cell) for cell in cells)
        distinct = len({cell for cell in cells if cell}) == sum(map(bool, cells))
        return timed and named > 1, named, distinct

    if first == 0:
        raise InputError("there is no header above the data. Add a first line that names the columns.")
    best = max(reversed(range(first)), key=merit)
    if best > 0 and merit(best - 1) == merit(best) and rows[best].line == rows[best - 1].line + 1:
        texts = rows[best - 1].cells
        if not texts[0].endswith(":") and not texts[0].startswith("#"):
            raise InputError(
                f"line {rows[best - 1].line} and line {rows[best].line} could each be the header. "
                f"Say which, as in header={rows[best].line}."
            )
    return best


def _find_time(
    titles: list[str], sample: list[Row], time: str | None, is_date: Callable[[str], bool]
) -> tuple[int, bool]:
    """The time column's position, and whether it is spelled as dates."""

    def mostly(test: Callable[[str], bool], column: int) -> bool:
        return sum(test(row.cell(column)) for row in sample) >= len(sample) / 2

    if time is not None:
        position = find_column(time, titles)
        return position, not mostly(is_number, position) or mostly(is_date, position)
    columns = range(len(titles))
    dated = [column for column in columns if mostly(is_date, column)]
    # A date that is the same in every row tells when the file was made.
    varying = [column for column in dated if len({row.cell(column) for row in sample}) > 1] or dated
    named = [column for column in columns if _time_rank(titles[column])]
    candidates = varying or named
    if not candidates:
        raise InputError(f"no column holds dates. Name the column of times with time=, one of {shorten(titles, 200)}.")
    best = max(_time_rank(titles[column]) for column in candidates)
    position, *rivals = (column for column in candidates if _time_rank(titles[column]) == best)
    for rival in rivals:
        if any(row.cell(rival) != row.cell(position) for row in sample):
            raise InputError(
                f"both {titles[position]!r} and {titles[rival]!r} could be the column of times. "
                f"Say which, as in time={titles[position]!r}."
            )
    return position, bool(varying) or not mostly(is_number, position)


def _check_widths(body: list[Row], titles: list[str]) -> None:
    """A row that is too long has a separator inside a value, and every later cell in the wrong column."""
    lengths = sorted(len(row.cells) for row in body)
    allowed = max(len(titles), lengths[0]) if lengths else 0
    named = max(position for position, title in enumerate(titles, 1) if title)
    for row in body:
        if len(row.cells) > allowed or any(row.cells[len(titles) :]):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but the header names {named} columns. "
                "Put quotation marks round a value that holds the separator, or name the right separator= or header=."
            )
