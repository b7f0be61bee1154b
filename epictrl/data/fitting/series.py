"""What each column of a table counts (see `model.counting`). An incidence is over the row's own period, or over the
interval that ends at its time.

A running total carries every earlier error with it, and fitting it as it stands gives intervals that are far too
narrow. So it is fitted by its increments.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epictrl.data.tables.layout import find_column
from epictrl.errors import InputError, shorten
from epictrl.estimation.likelihoods import Likelihood, stated_likelihood
from epictrl.loop.law import Array
from epictrl.loop.observation import Observation
from epictrl.loop.streams import Stream, read_stream
from epictrl.model import Plant, symbol
from epictrl.model.counting import Count, read_count
from epictrl.model.names import KEYWORDS, NAME, is_noise

_LONGEST_NAME = 60


class Observed(NamedTuple):
    """An entry of `observe`. Plain text is a stream too, but one that says nothing of its timing or error."""

    column: Any
    stream: Stream
    is_plain: bool
    name: str
    """The column's, as an expression could read it."""

    @property
    def unknown_fraction(self) -> str | None:
        """The name under which a fraction that is a range is estimated."""
        return suffixed(self.name, "_fraction") if isinstance(self.stream.fraction, tuple) else None


def suffixed(name: str, suffix: str) -> str:
    """An index stays last, as in beta_wander[0]."""
    stem, bracket, index = name.partition("[")
    return f"{stem}{suffix}{bracket}{index}"


@dataclass(frozen=True)
class Quantity:
    """`count` is the mean of a column's counts, but for the weekday."""

    observed: Observed
    count: Count
    likelihood: Likelihood
    weekdays: tuple[float, ...] | None

    @property
    def column(self) -> Any:
        return self.observed.column

    @property
    def text(self) -> str:
        return self.observed.stream.counts

    @property
    def kind(self) -> str:
        return self.count.kind

    @property
    def heading(self) -> str:
        return f"{self.column}{', increments' if self.kind == 'cumulative' else ''}"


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

    @property
    def comparable_counts(self) -> Array:
        """A running total's increments span any blanks, so they are scaled to the usual interval."""
        is_total = self.quantity.kind == "cumulative"
        return self.counts * self.interval / (self.ends - self.begins) if is_total else self.counts

    def part(self, chosen: np.ndarray) -> "Series":
        arrays = {name: getattr(self, name)[chosen] for name in ("begins", "ends", "counts", "rows")}
        return replace(self, **arrays)

    def apart(self) -> "Series":
        """Without the counts that overlap a later one, as rolling sums do."""
        kept, free_until = np.zeros(len(self.rows), bool), np.inf
        for k in reversed(range(len(kept))):
            if self.ends[k] <= free_until + 1e-9 * self.interval:
                kept[k], free_until = True, self.begins[k]
        return self.part(kept)


def read_observe(observe: Any, plant: Plant, table: pd.DataFrame) -> list[Observed]:
    """From {expression: column}, {column: Stream}, or an `Observation` whose streams are named as the columns are."""
    given = (observe.streams or {}) if isinstance(observe, Observation) else observe
    if not hasattr(given, "items") or not all(
        isinstance(key, str | Stream) or isinstance(value, Stream) for key, value in given.items()
    ):
        raise InputError(
            "observe must map names to values, as in {'I': 'in_bed', 'new(S -> I)': 'cases'} or "
            f"{{'cases': Stream('new(S -> I)', delay=3)}}, not {shorten(observe)}."
        )
    found: list[Observed] = []
    for key, value in given.items():
        if isinstance(value, Stream | Mapping):
            name, stream, is_plain = key, read_stream(key, value), False
        elif isinstance(key, Stream):
            name, stream, is_plain = value, key, False
        elif key in table.columns and value in plant.typed_states and value not in table.columns:
            raise InputError(f"observe maps an expression to its column. Turn it round: {{{value!r}: {key!r}}}.")
        else:
            name, stream, is_plain = value, Stream(key), True
        column = table.columns[find_column(name, list(table.columns))]
        if not pd.api.types.is_numeric_dtype(table[column]):
            raise InputError(f"The column {column!r} holds text, not counts. Observe another one.")
        if any(column == earlier.column for earlier in found):
            raise InputError(f"The column {column!r} is observed twice. Keep one expression for it.")
        taken = {*plant.params, *plant.inputs, *(earlier.name for earlier in found)}
        found.append(Observed(column, stream, is_plain, _free_name(column, taken)))
    if not found:
        raise InputError("observe is empty. Say what a column counts, as in {'I': 'in_bed'}.")
    return found


def _free_name(column: Any, taken: Collection[str]) -> str:
    name = str(column)[:_LONGEST_NAME]
    if not re.fullmatch(NAME, name):
        name = re.sub(r"\W+|^(?=\d|$)", "_", name)
    while name in (*taken, *KEYWORDS, "t") or is_noise(name):
        name = suffixed(name, "_count")
    return name


def read_quantity(observed: Observed, number: int, plant: Plant, extra: Collection[str], usual: Likelihood) -> Quantity:
    """`extra` are the names that are estimated. A stream without an error of its own gets the `usual` one."""
    stream, where = observed.stream, f"what {observed.column!r} counts"
    names = {name: symbol(name) for name in extra if name not in plant.stages}
    count = read_count(plant, stream.counts, where, f"tally_{number}_", names)
    share = observed.unknown_fraction or stream.fraction
    expression = count.expression * plant.parse(share, f"the fraction of {observed.column!r}", names=names)  # type: ignore[arg-type]
    count = replace(count, expression=expression * (stream.samples or 1))
    weekdays = None if stream.weekdays is None else tuple(stream.weekdays)
    return Quantity(observed, count, stated_likelihood(stream) or usual, weekdays)
