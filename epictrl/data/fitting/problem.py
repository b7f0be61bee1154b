"""`FitProblem`: a plant, the values to estimate and the counts, read and checked once for either method."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epictrl.data.fitting.selection import select_counts
from epictrl.data.fitting.series import Observed, Series, read_observe, read_quantity
from epictrl.data.fitting.timeline import Timeline, doubts_about_origin, ordered, origin_of
from epictrl.data.fitting.unknowns import Unknowns, check_all_used, read_guesses, read_unknowns, unused_starts
from epictrl.data.tables.cases import read_cases
from epictrl.data.tables.times import show_time
from epictrl.errors import InputError
from epictrl.estimation.likelihoods import Likelihood
from epictrl.loop.law import Array, HasLaw
from epictrl.model import Plant, checks

MAX_UNKNOWNS = 200
_MOST_NAMED = 5


@dataclass(frozen=True)
class TableChoice:
    """The arguments of `fit` that say which rows are fitted, and how."""

    observe: Any
    likelihood: Likelihood
    t0: Any
    start: Any
    end: Any
    time_unit: str
    interval: float | None


@dataclass(frozen=True)
class FitProblem:
    """Attributes:
    controller: Supplies the inputs that were applied while the counts were made.
    today: The plant's time when the last row was known.
    notes: What the user should hear of the table and the arguments.
    """

    plant: Plant
    controller: HasLaw | None
    unknowns: Unknowns
    series: Sequence[Series]
    timeline: Timeline
    today: float
    notes: tuple[str, ...]

    def factors(self, series: Series) -> Array:
        """What the weekday does to each count. One that spans several days has the mean of theirs."""
        if series.quantity.weekdays is None:
            return np.ones(len(series.rows))
        pattern = np.array(series.quantity.weekdays) / np.mean(series.quantity.weekdays)
        last_days = self.timeline.weekdays(series.rows, self.plant)
        spans = np.maximum(np.round((series.ends - series.begins) / series.interval), 1).astype(int)
        weeks, further = np.divmod(spans, 7)
        is_further = np.arange(7) < further[:, None]
        return (7 * weeks + np.sum(pattern[last_days[:, None] - np.arange(7)] * is_further, axis=1)) / spans

    def by_time(self, values: Sequence[Array]) -> pd.DataFrame:
        """A table of one value for each count."""
        columns = {
            series.quantity.column: pd.Series(each, index=self.timeline.labels(series.rows))
            for series, each in zip(self.series, values, strict=True)
        }
        return pd.DataFrame(columns).sort_index()

    def name_rows(self, series: Series, chosen: np.ndarray) -> str:
        """For a message, as in "'cases' on 2020-10-05 (-12)"."""
        labels, counts = self.timeline.labels(series.rows[chosen]), series.counts[chosen]
        named = [f"{show_time(label)} ({count:g})" for label, count in zip(labels, counts, strict=True)]
        more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
        return f"{series.quantity.column!r} on {', '.join(named[:_MOST_NAMED])}{more}"

    def without(self, chosen: Sequence[np.ndarray], reason: str) -> "FitProblem":
        """The problem less some counts of each series, which a note names."""
        kept, notes = [], list(self.notes)
        for series, mask in zip(self.series, chosen, strict=True):
            if mask.all():
                raise InputError(f"No count of {series.quantity.column!r} can be used, since {reason}. Leave it out.")
            if mask.any():
                notes.append(f"Left out, since {reason}: {self.name_rows(series, mask)}.")
            kept.append(series.part(~mask))
        return replace(self, series=kept, notes=tuple(notes))

    def without_impossible(self) -> "FitProblem":
        masks = [each.quantity.likelihood.impossible(each.counts) for each in self.series]
        return self.without(masks, "no report of this kind can have such a value, unless it corrects earlier ones")


def read_table(table: Any) -> pd.DataFrame:
    return ordered(read_cases(table) if isinstance(table, str | os.PathLike) else table)


def read_problem(
    plant: Plant,
    table: pd.DataFrame,
    choice: TableChoice,
    estimate: Any,
    bounds: Any,
    x0: Any,
    controller: HasLaw | None,
) -> FitProblem:
    observed = read_observe(choice.observe, plant, table)
    ranges = {each.unknown_fraction: each.stream for each in observed if each.unknown_fraction}
    guesses = {name: stream.usual_fraction for name, stream in ranges.items()} | read_guesses(plant, estimate, x0)
    bounds = {name: stream.fraction for name, stream in ranges.items()} | checks.mapping(
        bounds, "bounds", "{'beta': (0.1, 5)}"
    )
    unknowns = read_unknowns(plant, guesses, bounds, x0)
    checks.whole(len(unknowns.names), "The number of estimates", 0, MAX_UNKNOWNS)
    quantities = [read_quantity(each, k, plant, unknowns.names, choice.likelihood) for k, each in enumerate(observed)]
    check_all_used(unknowns, plant, [quantity.count.expression for quantity in quantities])

    origin = origin_of(plant, table, choice.t0, choice.time_unit)
    origin = 0.0 if origin is None and choice.start is None and _begins_as_a_run_does(table, observed) else origin
    timeline, series, today, notes = select_counts(
        quantities, table, origin, choice.start, choice.end, choice.time_unit, choice.interval
    )
    notes += doubts_about_origin(plant, table, choice.t0, timeline) + unused_starts(unknowns, x0)
    if not (last := max(each.ends[-1] for each in series)) > 0:
        raise InputError("Every count is at t = 0, so none shows how the plant moves. Fit a longer range.")
    plant.check_horizon(last)
    plant.start(unknowns.guessed_start)
    return FitProblem(plant, controller, unknowns, series, timeline, today, tuple(notes))


def _begins_as_a_run_does(table: pd.DataFrame, observed: Sequence[Observed]) -> bool:
    """Streams publish from t = 0, so their first rows describe a time before the plant began."""
    lead = max((each.stream.delay + each.stream.period for each in observed if not each.is_plain), default=-1)
    return not isinstance(table.index, pd.DatetimeIndex) and bool(0 <= table.index[0] <= lead)
