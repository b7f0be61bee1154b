"""Which rows of a table are fitted, and the stretch of the plant's time that each one counts.

A row that names a period, such as a week, counts that period's own days. A row that names an instant counts the
interval that ends there; or, for a stream, the one that ended its delay before.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epictrl.data.fitting.series import Quantity, Series
from epictrl.data.fitting.timeline import Timeline, moments, period_of, time_unit_of
from epictrl.data.tables.times import show_time
from epictrl.errors import InputError
from epictrl.loop.law import Array
from epictrl.model import checks

_EARLY = -1e-9
_ADJACENT = 1.2
"""Months differ in length, so a gap up to this many usual ones is one interval. A longer one is absent rows."""


@dataclass(frozen=True)
class _Rows:
    """Each row's own time; that of its prevalence; the stretch that it counts; and whether it is to be fitted."""

    times: Array
    instants: Array
    begins: Array
    ends: Array
    chosen: np.ndarray
    interval: float


def select_counts(
    quantities: Sequence[Quantity],
    table: pd.DataFrame,
    origin: Any,
    start: Any,
    end: Any,
    time_unit: str,
    interval: float | None,
) -> tuple[Timeline, list[Series], float, list[str]]:
    """The plant's time on the table, each quantity's counts, the time by which the last row is known, and what the
    user should hear of them."""
    chosen = _chosen_rows(table, origin, start, end)
    first_row = table.index[chosen][0]
    timeline = Timeline(first_row if origin is None else origin, time_unit_of(table.index, time_unit))
    interval = None if interval is None else checks.positive(interval, "interval")
    rows = _place_rows(table, timeline, chosen, interval)
    if origin is None:
        timeline = timeline.moved(min(_first_time(each, _own_rows(each, table, rows, [])) for each in quantities))
        rows = _place_rows(table, timeline, chosen, interval)
    notes = _doubts_about_dates(quantities, table, rows) if interval is None else []
    series = [_series(each, table, timeline, _own_rows(each, table, rows, notes), notes) for each in quantities]
    return timeline, series, max(rows.times[chosen][-1], rows.ends[chosen][-1]) + wait_for_period(series), notes


def wait_for_period(series: Sequence[Series]) -> float:
    """A row that names a period is known only when that is over, and the delay of each of its columns too."""
    return max(each.quantity.observed.stream.delay if each.periods else 0.0 for each in series)


def _first_time(quantity: Quantity, rows: _Rows) -> float:
    return float((rows.begins if quantity.kind == "new" else rows.instants)[rows.chosen][0])


def _own_rows(quantity: Quantity, table: pd.DataFrame, rows: _Rows, notes: list[str]) -> _Rows:
    """A stream's rows are dated when they were published. Rows that name periods say for themselves what they count."""
    stream, column = quantity.observed.stream, quantity.column
    if quantity.observed.is_plain:
        return rows
    if period_of(table) is not None:
        if stream.period != 1 and not 1 / _ADJACENT < stream.period / rows.interval < _ADJACENT:
            raise InputError(
                f"Each row of the table is a {table.attrs['period']}, but the stream {column!r} has the period "
                f"{stream.period:g}. Give it the period {rows.interval:g}."
            )
        return rows
    counts = table[column].to_numpy(dtype=float, na_value=np.nan)
    known = rows.chosen & ~np.isnan(counts)
    gap, chosen = _usual_gap(rows.times[known]), rows.chosen
    if known.sum() > 1 and gap < stream.period / _ADJACENT:
        chosen = chosen & _is_publication(rows.times, rows.times[known], counts[known], stream.period)
    elif known.sum() > 1 and gap > stream.period * _ADJACENT and quantity.kind == "new":
        notes.append(
            f"The counts of {column!r} are {gap:g} apart, but its stream has the period {stream.period:g}, so each is "
            f"taken to count only that long. If it counts all since the row before, give period={gap:g}."
        )
    ends = rows.times - stream.delay
    begins = ends - _lengths(rows.times, rows.chosen, stream.period)
    return replace(rows, begins=begins, ends=ends, instants=ends, chosen=chosen, interval=stream.period)


def _is_publication(times: Array, known_times: Array, counts: Array, period: float) -> np.ndarray:
    """Rows that are closer than the period repeat a report until the next, or are rolling sums. One in each period is
    kept: that on which most changes fall, whatever a blank or a correction does to a few; or else the last."""

    def in_step(some: Array, time: float) -> np.ndarray:
        turns = (some - time) / period
        return np.abs(turns - np.round(turns)) < 1e-6

    changes = known_times[1:][np.diff(counts) != 0]
    if not len(changes):
        return in_step(times, known_times[0])
    shares = np.array([in_step(changes, time).mean() for time in changes])
    return in_step(times, changes[shares.argmax() if shares.max() > 0.5 else -1])


def _chosen_rows(table: pd.DataFrame, origin: Any, start: Any, end: Any) -> np.ndarray:
    index = table.index
    first = moments(start, table, "start")[0] if start is not None else index[0] if origin is None else origin
    last = index[-1] if end is None else moments(end, table, "end")[1]
    whole_day = isinstance(last, pd.Timestamp) and last == last.normalize()
    chosen = np.asarray((index >= first) & ((index.normalize() if whole_day else index) <= last))
    if not chosen.any():
        raise InputError(
            f"No row lies between {show_time(first)} and {show_time(last)}: the table runs from {show_time(index[0])} "
            f"to {show_time(index[-1])}. Change start=, end= or t0=."
        )
    if origin is not None and origin > (first_row := index[chosen][0]):
        raise InputError(
            f"t0 comes after the first row to fit, {show_time(first_row)}: the plant starts at {show_time(origin)}. "
            "Move t0 (or the plant's start_date) back, or start on."
        )
    return chosen


def _place_rows(table: pd.DataFrame, timeline: Timeline, chosen: np.ndarray, interval: float | None) -> _Rows:
    times = timeline.times(table.index)
    if (period := period_of(table)) is not None:
        ends = timeline.times(table.index + period) if interval is None else times + interval
        return _Rows(times, times, times, ends, chosen, float(np.median((ends - times)[chosen])))
    interval = interval or _usual_gap(times[chosen])
    return _Rows(times, times, times - _lengths(times, chosen, interval), times, chosen, interval)


def _lengths(times: Array, chosen: np.ndarray, interval: float) -> Array:
    """How long each row counts."""
    usual, gaps = _usual_gap(times[chosen]), np.diff(times, prepend=-np.inf)
    adjacent = gaps < _ADJACENT * interval
    # A stated interval stands, unless it is the rough length of gaps that vary, as 30 days is of months.
    rough = interval < _ADJACENT * usual and not np.allclose(gaps[adjacent], usual)
    return np.where(adjacent & (rough or interval == usual), gaps, interval)


def _usual_gap(times: Array) -> float:
    """The reporting interval. The lower median is a gap that occurs, and a few absent rows do not move it."""
    return float(np.sort(np.diff(times))[(len(times) - 2) // 2]) if len(times) > 1 else 1.0


def _doubts_about_dates(quantities: Sequence[Quantity], table: pd.DataFrame, rows: _Rows) -> list[str]:
    index = table.index[rows.chosen]
    if len(index) < 3 or not isinstance(index, pd.DatetimeIndex) or all(each.kind != "new" for each in quantities):
        return []
    if period_of(table) is None and index.is_month_start.all():
        return [
            "Every row is dated the first of a month, so its count is taken for the time before that day. If the rows "
            "name their own months, read them with period='month', or index them by table.to_period('M'). If not, "
            "date each by the last day that it counts."
        ]
    if period_of(table) is not None and np.diff(rows.times[rows.chosen]).min() > _ADJACENT * rows.interval:
        period = table.attrs["period"]
        return [f"No two rows are adjacent, yet each is taken to count one {period}. Give interval= to say how long."]
    return []


def _series(quantity: Quantity, table: pd.DataFrame, timeline: Timeline, rows: _Rows, notes: list[str]) -> Series:
    counts = table[quantity.column].to_numpy(dtype=float, na_value=np.nan)
    if np.isinf(counts).any():
        raise InputError(f"The column {quantity.column!r} holds an infinite count. Correct it, or make it NaN.")
    times, known = rows.times, ~np.isnan(counts)
    begins, ends = (rows.instants, rows.instants) if quantity.kind == "prevalence" else (rows.begins, rows.ends)
    if quantity.kind == "cumulative":
        # The row before the first gives the first increment.
        first, last = times[rows.chosen][[0, -1]]
        totals = np.flatnonzero(
            known & (ends >= _EARLY) & (times >= first - _ADJACENT * rows.interval) & (times <= last)
        )
        if not quantity.observed.is_plain:  # but not one that only repeats a report
            earlier = totals[times[totals] <= first - rows.interval / _ADJACENT]
            nearest = earlier[np.argsort(np.abs(first - rows.interval - times[earlier]))[:1]]
            totals = np.append(nearest, totals[rows.chosen[totals]])
        sound = _never_undercut(counts[totals])
        if not sound.all():
            fall = show_time(timeline.labels(times[totals[1:]][np.diff(counts[totals]) < 0])[0])
            notes.append(
                f"The cumulative count {quantity.column!r} falls on {fall}. The {np.sum(~sound)} row(s) that a later "
                "one undercuts are left out, and the increment is taken across them."
            )
        before, used = totals[sound][:-1], totals[sound][1:]
        begins, counts = ends[before], counts[used] - counts[before]
    else:
        used = np.flatnonzero(known & rows.chosen & (begins >= _EARLY))
        begins, counts = begins[used], counts[used]
    if not len(used):
        raise InputError(f"The column {quantity.column!r} has no count in the chosen range. Widen start= and end=.")
    periods = period_of(table) is not None
    return Series(quantity, np.maximum(begins, 0), ends[used], counts, rows.interval, times[used], periods)


def _never_undercut(totals: Array) -> np.ndarray:
    """A fall corrects the totals before it, so those are the ones to doubt."""
    return totals <= np.minimum.accumulate(totals[::-1])[::-1]
