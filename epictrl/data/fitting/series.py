"""What each column of a table counts, and the plant's prediction of it.

    "I + H"                 prevalence: the expression at the row's time
    "rho*new(E -> I)"       incidence: what passed in the row's own period, or in the interval that ends at its time
    "cumulative(I -> D)"    a running total

A running total carries every earlier error with it, and fitting it as it stands gives intervals that are far too
narrow. So it is fitted by its increments.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from epictrl.data.fitting.passages import Passage, read_passage
from epictrl.data.tables.layout import find_column
from epictrl.errors import InputError, shorten
from epictrl.loop.law import Array
from epictrl.model import Plant, checks, symbol
from epictrl.model.parser import names_in

_CALL = re.compile(r"\b(new|cumulative)\s*\(")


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
        rest, kinds, tallies = _take_calls(text, plant, f"tally_{len(quantities)}_")
        if len(kinds) > 1:
            raise InputError(f"{shorten(text)} mixes new() with cumulative(), but a column is one or the other.")
        if "incidence" in set(names_in(rest)) - {
            *plant.states,
            *plant.params,
            *plant.definitions,
            *plant.series,
            *extra,
        }:
            raise InputError("incidence is a rate at one instant. For the new infections of each row, observe 'new()'.")
        names = {name: symbol(name) for name in extra if name not in plant.stages} | {
            tally.name: tally for tally in tallies
        }
        expression = plant.parse(rest, f"what {column!r} counts", names=names)
        quantities.append(Quantity(text, column, kinds.pop() if kinds else "prevalence", expression, tallies))
    return quantities


def _take_calls(text: str, plant: Plant, prefix: str) -> tuple[str, set[str], dict[sp.Symbol, Passage]]:
    """Replace each new(...) and cumulative(...) by a name. Arrows are no expressions, so the parser cannot."""
    kinds: set[str] = set()
    tallies: dict[sp.Symbol, Passage] = {}
    while call := _CALL.search(text):
        depths = np.cumsum([(mark == "(") - (mark == ")") for mark in text[call.end() :]])
        if -1 not in depths:
            raise InputError(f"In observe, {shorten(text)} lacks a closing bracket.")
        close = call.end() + int(np.argmax(depths == -1))
        name = f"{prefix}{len(tallies)}"
        tallies[symbol(name)] = read_passage(text[call.end() : close].strip(), plant)
        kinds.add(call[1])
        text = f"{text[: call.start()]}{name}{text[close + 1 :]}"
    return text, kinds, tallies
