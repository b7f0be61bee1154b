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

from epictrl.data.tables.layout import find_column
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Array
from epictrl.model import Plant, checks, symbol
from epictrl.model.flows import split_arrow, split_flow
from epictrl.model.parser import names_in
from epictrl.model.rewriting import as_text

_CALL = re.compile(r"\b(new|cumulative)\s*\(")


@dataclass(frozen=True)
class Quantity:
    """An observed expression. Each symbol in `tallies` stands for the integral of a rate."""

    text: str
    column: Any
    kind: str
    expression: sp.Expr
    tallies: Mapping[sp.Symbol, str]


@dataclass(frozen=True)
class Series:
    """A quantity's counts. Each is made at `ends`, or from `begins` to `ends`; `interval` is the usual length.

    `rows` holds the time by which the table names each count, which for a week or a month is its first day.
    """

    quantity: Quantity
    begins: Array
    ends: Array
    counts: Array
    interval: float
    rows: Array


def read_quantities(plant: Plant, observe: Any, table: pd.DataFrame, extra: Collection[str]) -> list[Quantity]:
    given = checks.mapping(observe, "observe", "{'I': 'in_bed', 'new(S -> I)': 'cases'}")
    if not given:
        raise InputError("observe is empty. Say what a column counts, as in {'I': 'in_bed'}.")
    quantities: list[Quantity] = []
    for text, name in given.items():
        if text in table.columns and name in plant.states and name not in table.columns:
            raise InputError(f"observe maps an expression to its column. Turn it round: {{{name!r}: {text!r}}}.")
        column = table.columns[find_column(name, list(table.columns))]
        if not pd.api.types.is_numeric_dtype(table[column]):
            raise InputError(f"The column {column!r} holds text, not counts. Observe another one.")
        if any(column == earlier.column for earlier in quantities):
            raise InputError(f"The column {column!r} is observed twice. Keep one expression for it.")
        rest, kinds, tallies = _take_calls(text, plant, f"tally_{len(quantities)}_")
        if len(kinds) > 1:
            raise InputError(f"{shorten(text)} mixes new() with cumulative(), but a column is one or the other.")
        if "incidence" in set(names_in(rest)) - {*plant.states, *plant.params, *plant.definitions, *extra}:
            raise InputError("incidence is a rate at one instant. For the new infections of each row, observe 'new()'.")
        names = {name: symbol(name) for name in extra} | {tally.name: tally for tally in tallies}
        expression = plant.parse(rest, f"what {column!r} counts", names=names)
        quantities.append(Quantity(text, column, kinds.pop() if kinds else "prevalence", expression, tallies))
    return quantities


def _take_calls(text: str, plant: Plant, prefix: str) -> tuple[str, set[str], dict[sp.Symbol, str]]:
    """Replace each new(...) and cumulative(...) by a name. Arrows are no expressions, so the parser cannot."""
    kinds: set[str] = set()
    tallies: dict[sp.Symbol, str] = {}
    while call := _CALL.search(text):
        depths = np.cumsum([(mark == "(") - (mark == ")") for mark in text[call.end() :]])
        if -1 not in depths:
            raise InputError(f"In observe, {shorten(text)} lacks a closing bracket.")
        close = call.end() + int(np.argmax(depths == -1))
        name = f"{prefix}{len(tallies)}"
        tallies[symbol(name)] = _rate(text[call.end() : close].strip(), plant)
        kinds.add(call[1])
        text = f"{text[: call.start()]}{name}{text[close + 1 :]}"
    return text, kinds, tallies


def _rate(what: str, plant: Plant) -> str:
    """The rate to integrate: of new infections, of an arrow, of all that enters a compartment, or as typed."""
    if what and "->" not in what and "→" not in what and what not in plant.states:
        plant.parse(what, "a rate in observe")
        return what
    if not what:
        chosen = [flow.new_infection for flow in plant.flows]
        if not any(chosen):
            raise InputError("new() counts new infections, but the plant has none. Set infected=, or name a flow.")
    elif not plant.compartmental:
        raise InputError(f"A plant of equations has no flow {what!r} to count. Give the rate, as in new(beta*S*I).")
    elif what in plant.states:
        chosen = [flow.target == what for flow in plant.flows]
    else:
        chosen = [(flow.source, flow.target) == split_arrow(what) for flow in plant.flows]
    if not any(chosen):
        raise unknown_name(what if "->" in what else f"-> {what}", [f.arrow for f in plant.flows], "flow", "observe")
    texts = [split_flow(text)[2] for text in plant.to_dict().get("flows", ())] or [as_text(f.rate) for f in plant.flows]
    return " + ".join(f"({text})" for text, wanted in zip(texts, chosen, strict=True) if wanted)
