"""A kernel's view of the lanes that it is working on."""

import copy
import functools
from collections import ChainMap
from collections.abc import Iterator, Mapping

import sympy as sp

from epictrl.model import TIME
from epictrl.native.tape import Tape
from epictrl.native.values import Value
from epictrl.native.vectors import Emitter
from epictrl.simulation import layout
from epictrl.simulation.point import Point
from epictrl.simulation.storage import Loop
from epictrl.simulation.switches import MIDDLE_OF_STEP

_MOST_LOADED_AHEAD = 1024


class _Constants(Mapping[sp.Symbol, Value]):
    """Loaded ahead of the loop over lanes, unless there are so many that no register could hold them anyway."""

    def __init__(self, loop: Loop, emitter: Emitter, pointer: Value) -> None:
        self._places, self._emitter, self._pointer = loop.constant_places, emitter, pointer
        ahead = not isinstance(emitter, Tape) and len(self._places) <= _MOST_LOADED_AHEAD
        self._loaded = {name: emitter.load_uniform(pointer, k) for name, k in self._places.items()} if ahead else {}

    def __getitem__(self, name: sp.Symbol) -> Value:
        return self._loaded.get(name) or self._emitter.load_uniform(self._pointer, self._places[name])

    def __iter__(self) -> Iterator[sp.Symbol]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


class Frame:
    def __init__(
        self, loop: Loop, emitter: Emitter, rows: Value, constants: Value, clock: Value, scratch: Value
    ) -> None:
        """Loads what all lanes share, so it is built before the loop over them."""
        self.loop, self.emitter = loop, emitter
        self._rows, self._constants, self._clock, self._scratch = rows, constants, clock, scratch
        self._stride = 1 if emitter.width == 1 else layout.LANES
        self.constants = _Constants(loop, emitter, constants)
        self.start, self.end, self.noise_scale = map(self._column, (layout.START, layout.END, layout.NOISE_SCALE))
        self.middle = self._column(layout.MIDDLE)
        self._origins = {
            line.origin: self._column(layout.FIRST_LINE + layout.LINE_COLUMNS * k + layout.ORIGIN)
            for k, line in enumerate(loop.blueprint.lines)
        }
        self._tables = {
            name: (self._column(loop.first_table + 2 * k), self._column(loop.first_table + 2 * k + 1))
            for k, name in enumerate(loop.blueprint.tables)
        }

    def _column(self, column: int) -> Value:
        return self.emitter.load_uniform(self._clock, column)

    def move_to(self, lane: Value) -> None:
        self._rows, self._scratch = self.emitter.offset(self._rows, lane), self.emitter.offset(self._scratch, lane)

    def on(self, emitter: Emitter) -> "Frame":
        """The same lanes, for another emitter."""
        if emitter is self.emitter:
            return self
        return Frame(self.loop, emitter, self._rows, self._constants, self._clock, self._scratch)

    def between(self, start: Value, end: Value) -> "Frame":
        """The same lanes over a part of the step, which may differ from lane to lane. It reads their rows anew."""
        part = copy.copy(self)
        part.start, part.end = start, end
        vars(part).pop("here", None)
        return part

    def at(self, time: Value) -> "Frame":
        return self.between(time, time)

    def __getitem__(self, row: sp.Symbol | int) -> Value:
        return self.emitter.load(self._rows, self.loop.rows.get(row, row) * self._stride)

    def __setitem__(self, row: sp.Symbol | int, value: Value) -> None:
        # Without the fence, storing a choice between new and old becomes a masked store, which is slow on AMD.
        self.emitter.store(self._rows, self.loop.rows.get(row, row) * self._stride, self.emitter.fenced(value))

    def afresh(self) -> "Frame":
        """A frame that computes again what this one has computed, so that it need not be kept in registers."""
        pointers = self._rows, self._constants, self._clock, self._scratch
        return Frame(self.loop, self.emitter, *map(self.emitter.disguised, pointers))

    def read_scratch(self, row: int) -> Value:
        return self.emitter.load(self._scratch, row * self._stride)

    def write_scratch(self, row: int, value: Value) -> None:
        self.emitter.store(self._scratch, row * self._stride, value)

    @functools.cached_property
    def here(self) -> Point:
        """The loop at the stored values, at the start of the step."""
        return self.point(self.start, {})

    def point(self, time: Value, moved: Mapping[sp.Symbol, Value]) -> Point:
        """The loop at a stage. A stage may overshoot zero, where rates are taken at the empty compartment."""
        timed = {TIME: time, MIDDLE_OF_STEP: self.middle, **self._origins}
        timed |= {name: value + slope * (time - self.middle) for name, (value, slope) in self._tables.items()}

        def stored(name: sp.Symbol) -> Value:
            if name not in moved:
                return self[name]
            return self.emitter.maximum(moved[name], 0) if name in self.loop.compartments else moved[name]

        return Point(self.loop, self.emitter, stored, ChainMap(timed, self.constants))  # type: ignore[arg-type]
