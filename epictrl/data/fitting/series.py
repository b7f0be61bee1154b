"""What each column of a table counts (see `model.counting`). An incidence is over the row's own period, or over the
interval that ends at its time.

A running total carries every earlier error with it, and fitting it as it stands gives intervals that are far too
narrow. So it is fitted by its increments.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import sympy as sp

from epictrl.data.fitting.passages import Passage, passage_of
from epictrl.data.tables.layout import find_column
from epictrl.errors import InputError
from epictrl.loop.law import Array
from epictrl.model import Plant, checks, symbol
from epictrl.model.counting import read_count


@dataclass(frozen=True)
class Quantity:
    """An observed expression. Each symbol in `tallies` stands for all that has passed so far."""

    text: str
    column: Any
    kind: str
    expression: sp.Expr
    tallies: Mapping[sp.Symbol, Passage]


@dataclass(frozen=True)
class Series:
    """A quantity's counts. Each is made at `ends`, or from `begins` to `ends`; `interval` is the usual length.

    `rows` holds the time by which the table names each count, which for a week or a month is its first day. An
    event at the instant between two rows counts in the earlier one, unless the rows are such `periods`.
    """

    quantity: Quantity
    begins: Array
    ends: Array
    counts: Array
    interval: float
    rows: Array
    periods: bool = False


def read_quantities(plant: Plant, observe: Any, table: pd.DataFrame, extra: Collection[str]) -> list[Quantity]:
    given = checks.mapping(observe, "observe", "{'I': 'in_bed', 'new(S -> I)': 'cases'}")
    if not given:
        raise InputError("observe is empty. Say what a column counts, as in {'I': 'in_bed'}.")
    quantities: list[Quantity] = []
    for text, name in given.items():
        if text in table.columns and name in plant.typed_states and name not in table.columns:
            raise InputError(f"observe maps an expression to its column. Turn it round: {{{name!r}: {text!r}}}.")
        column = table.columns[find_column(name, list(table.columns))]
        if not pd.api.types.is_numeric_dtype(table[column]):
            raise InputError(f"The column {column!r} holds text, not counts. Observe another one.")
        if any(column == earlier.column for earlier in quantities):
            raise InputError(f"The column {column!r} is observed twice. Keep one expression for it.")
        names = {name: symbol(name) for name in extra if name not in plant.stages}
        count = read_count(plant, text, f"what {column!r} counts", f"tally_{len(quantities)}_", names)
        passages = {name: passage_of(tally, plant) for name, tally in count.tallies.items()}
        quantities.append(Quantity(text, column, count.kind, count.expression, passages))
    return quantities
