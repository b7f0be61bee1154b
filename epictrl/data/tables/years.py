"""Years that a file leaves out, or writes with two digits."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from epictrl.delimited.rows import Column
from epictrl.errors import InputError

CYCLES = {"week": 53, "month": 12}
_FIRST_SHORT_YEAR = 1969  # as strptime has it


def with_century(short_year: int, earliest: int | None) -> int:
    """The first year with these last two digits, from the table's earliest year on."""
    base = earliest or _FIRST_SHORT_YEAR
    return base + (short_year - base) % 100


def check_century(column: Column, cell: str, year: int, earliest: int | None) -> None:
    """Ask for the century where two digits were read as a year that is still far ahead."""
    horizon = date.today().year + 1
    if year > horizon >= (earliest or 0) and str(year) not in cell:
        raise column.fault(
            cell, f"could be in {year - 100} or {year}. Pass the earliest year of the table, as in year={year - 100}."
        )


def ask_for_year(column: Column) -> InputError:
    return column.fault(column.cells[0], "has no year. Pass the earliest year of the table, as in year=2020.")


def count_years(column: Column, shares: Sequence[float], earliest: int) -> list[int]:
    """Each row's year, from how far through its year it lies (0 to 1). The rows may run forwards or backwards."""
    steps = np.diff(shares)
    new_years = -np.round(steps).astype(int)
    steps += new_years
    if new_years.any() and (steps > 0).any() and (steps < 0).any():
        line = column.lines[np.flatnonzero(new_years)[0] + 1]
        raise InputError(
            f"line {line} may be in another year than the line before, since the rows are not in order. "
            "Keep one series with where=, or write the years into the file."
        )
    passed = np.concatenate([[0], np.cumsum(new_years)])
    return (earliest + passed - passed.min()).tolist()


def first_restart(values: Sequence[float], cycle: int) -> int | None:
    """The row at which a count in order goes from near `cycle` back to near 1, or the reverse, if it ever does."""
    steps = np.diff(values)
    if max(values) > cycle or (steps >= 0).all():
        return None
    for forwards in (steps, -steps):
        restarts = forwards <= -0.75 * cycle
        others = forwards[~restarts]
        if restarts.any() and (others > 0).sum() >= 5 * (others < 0).sum():
            return int(np.argmax(restarts)) + 1
    return None
