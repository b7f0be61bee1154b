"""The steps of a run: base steps, cut at every sample, switch, timed event and output time.

The timetable is made a window at a time, so memory does not grow with the number of steps.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from epictrl.loop.law import Array, Table
from epictrl.simulation import layout
from epictrl.simulation.history import History
from epictrl.simulation.layout import Integers
from epictrl.simulation.setup import Setup

_WINDOW_ROWS = 8192
_SHARP_KINK = 0.01


class Window(NamedTuple):
    rows: Array
    """Its `RECORD_AT` holds the index of the last output time that falls on the row."""
    ticks: Integers
    """On each row, the number of the clock's tick, or -1."""
    reports: Integers
    """On each row, the number of the new reporting error, or -1."""
    streams: Integers
    """By stream, for measuring and then for publishing, and by row: the number of the report, or -1."""


class Pulse(NamedTuple):
    """A spell that is cut into this many equal steps."""

    start: float
    end: float
    steps: int


def clock_ticks(setup: Setup) -> int:
    """How many times a regular clock ticks. A tick at the very end is left out, unless it sizes an event."""
    margin = 1e-12 if _input_acts_at_end(setup) else -1e-12
    return max(math.ceil(setup.t_final / (setup.law.period or math.inf) * (1 + margin)), 1)


def _input_acts_at_end(setup: Setup) -> bool:
    """Whether an event whose size an input sets fires at `t_final`."""
    plant, t_final = setup.plant, setup.t_final
    return any(
        event.is_timed and inputs and (event.times(plant.param_values, t_final) >= t_final * (1 - 1e-12)).any()
        for event, inputs in zip(plant.events, setup.loop.inputs_spent, strict=False)
    )


def listed_ticks(setup: Setup) -> Array:
    """The ticks of an irregular clock, beginning with t = 0."""
    times = np.union1d([0.0], [] if setup.law.ticks is None else setup.law.ticks)
    return times[(times >= 0) & (times < setup.t_final * (1 - 1e-12))]


def _table_cuts(table: Table, setup: Setup) -> Array:
    """Fixed steps are cut only at jumps and sharp kinks; across the other knots they follow the chord."""
    knots, values = np.asarray(table.times, float), np.asarray(table.values, float)
    if not table.linear:
        return knots[1:][np.diff(values) != 0]
    if setup.method in ("adaptive", "exact"):
        return knots
    with np.errstate(all="ignore"):
        bends = np.diff(np.concatenate([[0], np.diff(values) / np.diff(knots), [0]]))
    return knots[~(np.abs(bends) * setup.dt <= _SHARP_KINK * np.ptp(values))]


class Timetable:
    def __init__(self, setup: Setup, pulses: Sequence[Pulse] = ()) -> None:
        self._setup, self._listed = setup, listed_ticks(setup)
        cuts = [_table_cuts(table, setup) for table in setup.tables.values()]
        self._switches = np.concatenate([setup.loop.time.switch_times(setup.numbers, setup.t_final), *cuts])
        timed = [event for event in setup.plant.events if event.is_timed]
        firings = [event.times(setup.plant.param_values, setup.t_final) for event in timed]
        inner = [np.linspace(pulse.start, pulse.end, pulse.steps + 1) for pulse in pulses]
        self._cuts, self._pulses = np.unique(np.concatenate([self._switches, *inner, *firings])), pulses
        # Times this close are one: they differ only by rounding.
        self._slack = 1e-13 * setup.t_final

    def spells(self) -> Array:
        """The start, the switches and the end."""
        edges = np.union1d([0, self._setup.t_final], np.clip(self._switches, 0, self._setup.t_final))
        return edges[np.append(True, np.diff(edges) > self._slack)]

    def outside_pulses(self, times: Array) -> Array:
        bounds = np.sort([time - self._slack for pulse in self._pulses for time in (pulse.start, pulse.end)])
        return times[np.searchsorted(bounds, times) % 2 == 0]

    def telling_times(self, count: int) -> Array:
        """Times at which rates may be extreme: between switches (`count` at most), and at each table's extremes."""
        edges = np.union1d([0, self._setup.t_final], np.clip(self._switches, 0, self._setup.t_final))
        widths = np.where(np.diff(edges) > self._slack, np.diff(edges), math.inf)
        middles = ((edges[1:] + edges[:-1]) / 2)[np.argsort(widths)]
        times = self.outside_pulses(middles)[: count * bool(self._switches.size)]
        for table in self._setup.tables.values():
            times = np.append(times, np.asarray(table.times)[[np.argmin(table.values), np.argmax(table.values)]])
        return np.clip(times, 0, self._setup.t_final)

    def __iter__(self) -> Iterator[Window]:
        setup = self._setup
        if setup.adaptive:
            count = math.ceil(setup.t_final * setup.clock_rate / _WINDOW_ROWS) or 1
            edges = (setup.t_final * (k / count) for k in range(count + 1))
            start = next(edges)
            for end in edges:
                yield self._window(np.array([start]), 0, end)
                start = end
            return
        size = max(int(_WINDOW_ROWS / (1 + setup.dt * setup.clock_rate)), 1)
        for first in range(0, setup.base_steps, size):
            end = min(first + size, setup.base_steps)
            yield self._window(
                np.arange(first, end, dtype=float) * setup.dt,
                first,
                end * setup.dt if end < setup.base_steps else setup.t_final,
            )

    def _window(self, base: Array, first_step: int, end: float) -> Window:
        setup, law, form = self._setup, self._setup.law, self._setup.loop.blueprint
        low, high = base[0] - self._slack, end - self._slack
        last = end == setup.t_final
        if last and _input_acts_at_end(setup):
            high = end + self._slack

        def among(times: Array, stop: float = high) -> tuple[Array, Integers]:
            numbers = np.arange(*np.searchsorted(times, (low, stop)))
            return times[numbers], numbers

        def multiples(spacing: float, shift: float = 0.0, stop: float = high) -> tuple[Array, Integers]:
            numbers = np.arange(max(math.floor((low + shift) / spacing), 0), math.ceil((stop + shift) / spacing) + 1)
            times = numbers * spacing - shift
            inside = (times >= low) & (times < stop)
            return times[inside], numbers[inside]

        marks = {"cuts": among(self._cuts), "records": among(setup.times, math.inf if last else high)}
        marks["ticks"] = multiples(law.period) if law.period else among(self._listed)
        if law.period:
            times, numbers = marks["ticks"]
            marks["ticks"] = times[numbers < clock_ticks(setup)], numbers[numbers < clock_ticks(setup)]
        if form.erring:
            marks["reports"] = marks["ticks"] if law.clocked else multiples(setup.observation.period)
        streams, through = setup.observation.streams or {}, end + self._slack if last else high
        for name, stream in streams.items():
            marks[f"measure {name}"] = multiples(stream.period, stream.delay, through)
            marks[f"publish {name}"] = multiples(stream.period, 0.0, through)
        for k, jump in enumerate(law.jumps):
            marks[f"jump {k}"] = multiples(jump.period, -jump.first)
        if setup.forcing_step < setup.dt:
            marks["forcing"] = multiples(setup.forcing_step)
        for k, history in enumerate(setup.histories):
            # A line of one point stores each state just when it is one delay from being reported.
            lead = min(history.delay, history.t_final) if history.line.points == 1 else 0.0
            marks[f"loads {k}"], marks[f"stores {k}"] = multiples(history.width), multiples(history.spacing, lead)

        nodes = np.sort(np.concatenate([base, [end], *(times for times, _ in marks.values())]))
        nodes = nodes[np.append(True, np.diff(nodes) > self._slack)]
        nodes[0], nodes[-1] = base[0], end
        # To decimals, so that 3 * 0.1 is 0.3 where a law compares t with it.
        nodes = np.round(nodes, 14 - math.ceil(math.log10(setup.t_final)))
        nodes[-1] = end = end if last else nodes[-1]

        def rows_of(times: Array) -> Integers:
            return np.minimum(np.searchsorted(nodes, times + self._slack, side="right") - 1, len(nodes) - 2 + last)

        def column(name: str) -> Integers:
            numbers = np.full(len(nodes) - 1 + last, -1)
            if name in marks:
                numbers[rows_of(marks[name][0])] = marks[name][1]
            return numbers

        # The last window ends with a row of no length, on which the final values are recorded.
        starts, ends = (nodes, np.append(nodes[1:], end)) if last else (nodes[:-1], nodes[1:])
        rows = np.zeros((len(starts), setup.loop.columns))
        rows[:, layout.START], rows[:, layout.END] = starts, ends
        rows[:, layout.MIDDLE] = np.minimum((starts + ends) / 2, setup.t_final - self._slack)
        rows[:, layout.RECORD_AT], rows[:, layout.LIVE] = column("records"), 1
        ticks = column("ticks")
        self._fill_law(rows, ticks)
        for k, history in enumerate(setup.histories):
            self._fill_history(rows, k, history, column(f"stores {k}"), column(f"loads {k}"))

        base_rows = rows_of(base)
        step = np.searchsorted(base_rows, np.arange(len(rows)), side="right") - 1
        rows[:, layout.BASE_STEP], rows[:, layout.PART] = first_step + step, np.arange(len(rows)) - base_rows[step]
        rows[:, layout.REMAINING] = np.append(nodes[base_rows[1:]], end)[step] - starts
        whole = (rows[:, layout.PART] == 0) & (rows[:, layout.REMAINING] == ends - starts)
        rows[:, layout.NOISE_SCALE] = np.where(whole, np.sqrt(ends - starts), 1)
        due = [[column(f"measure {name}"), column(f"publish {name}")] for name in streams]
        return Window(rows, ticks, column("reports"), np.array(due, np.int64).reshape(-1, 2, len(rows)))

    def _fill_law(self, rows: Array, ticks: Integers) -> None:
        law, starts, ends, middles = self._setup.law, *rows[:, [layout.START, layout.END, layout.MIDDLE]].T
        if law.guard is None:
            rows[ticks >= 0, layout.TICK] = layout.UPDATE if law.update else layout.IDLE
        else:
            rows[ticks >= 0 if law.clocked or self._setup.adaptive else starts < ends, layout.TICK] = layout.LOOK
            rows[ticks == 0, layout.TICK] = layout.UPDATE
        for k, table in enumerate(self._setup.tables.values()):
            place = self._setup.loop.first_table + 2 * k
            rows[:, place] = table.at(middles)
            if table.linear:
                reach = np.maximum((ends - starts) * 0.499, self._slack / 2)
                before, after = table.at(middles - reach), table.at(middles + reach)
                rows[:, place], rows[:, place + 1] = (before + after) / 2, (after - before) / (2 * reach)

    def _fill_history(self, rows: Array, number: int, history: History, stores: Integers, loads: Integers) -> None:
        own = rows[:, layout.FIRST_LINE + layout.LINE_COLUMNS * number :]
        own[:, layout.STORE_SLOT], own[:, layout.LOAD_SLOT] = history.store_slots(stores), history.load_slots(loads)
        own[:, layout.ORIGIN] = np.floor(rows[:, layout.MIDDLE] / history.width) * history.width
        following = np.round(rows[:, layout.END] / history.width)
        closing = np.abs(rows[:, layout.END] - following * history.width) <= 2 * self._slack
        own[:, layout.CLOSE_SLOT] = history.close_slots(np.where(closing, following, -1).astype(np.int64))
