"""A problem's prediction as machine code, which works on the lanes of a block (see `compiled.job`).

A cell is *opened*, by its noise or by an event, and then *stepped* through. Between them the two kernels write its raw
rows: the integral over the cell of each kink's level, the rise and the fall of each priced input, and all that is
watched, at the start and then at the end. After the last cell a third kernel writes the cost, what each budget is
overrun by, and the terminal constraints.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from epictrl.controllers.optimal.jumps import Jump
from epictrl.controllers.optimal.mpc.compiled.job import DRAWS, LANES, LENGTH, START
from epictrl.model import TIME, evaluate
from epictrl.native.cache import address_of
from epictrl.native.compiler import kernel_code
from epictrl.native.replay import emit_compactly
from epictrl.native.values import Value
from epictrl.native.vectors import Emitter

_WIDTH = 8
_INSIDE = 1e-7
"""A rate or a limit may jump in time at either end of a step, so the ends are looked at from just inside."""
_RUNGE_KUTTA = ((_INSIDE, 1 / 6, 0.5), (0.5, 1 / 3, 0.5), (0.5, 1 / 3, 1.0), (1 - _INSIDE, 1 / 6, 0.0))
"""Each stage's place in the step, its weight, and how far the next stage follows its slope."""

Symbols = tuple[sp.Symbol, ...]
Terms = tuple[sp.Expr, ...]


class Equations(NamedTuple):
    """All that the kernels depend on."""

    states: Symbols
    varying: Symbols
    """The parameters that have a value in each lane."""
    inputs: Symbols
    params: Symbols
    compartments: Symbols
    drift: Terms
    noises: tuple[Terms, ...]
    """Each noise's intensity in each state."""
    integrands: Terms
    """The smooth part of the cost, then each budget."""
    kinks: Terms
    """The cost also has the positive part of each of these."""
    move_prices: tuple[tuple[int, sp.Symbol], ...]
    """The number of each input whose changes have a price, and that price."""
    watched: Terms
    terminal_cost: sp.Expr
    terminal_limits: Terms

    @property
    def first_watched(self) -> int:
        return len(self.kinks) + 2 * len(self.move_prices)

    @property
    def cell_rows(self) -> int:
        return self.first_watched + 2 * len(self.watched)


class _Lanes:
    """The memory that a kernel is given, by name."""

    def __init__(self, equations: Equations, ops: Emitter, block: Value, params: Value, clock: Value, out: Value):
        self.equations, self.ops, self._block, self._clock, self._out = equations, ops, block, clock, out
        self.start, self.length = ops.load_uniform(clock, START), ops.load_uniform(clock, LENGTH)
        names = (*equations.states, *equations.varying, *equations.inputs)
        self.values = {name: ops.load_uniform(params, k) for k, name in enumerate(equations.params)}
        self.values |= {name: self.load(row) for row, name in enumerate(names)}
        self.last_inputs, self.totals = len(names), len(names) + len(equations.inputs)

    def load(self, row: int) -> Value:
        return self.ops.load(self._block, row * LANES)

    def store(self, row: int, value: Value) -> None:
        self.ops.store(self._block, row * LANES, value)

    def read(self, row: int) -> Value:
        return self.ops.load(self._out, row * LANES)

    def write(self, first: int, values: Sequence[Value]) -> None:
        for row, value in enumerate(values, first):
            self.ops.store(self._out, row * LANES, value)

    def at(self, place: float, expressions: Sequence[sp.Expr], states: Mapping[sp.Symbol, Value] = {}) -> list[Value]:
        """The expressions at this share of the step, on the block's states or on others."""
        return evaluate(expressions, {**self.values, **states, TIME: self.start + self.length * place}, self.ops)

    def add_to_totals(self, amounts: Sequence[Value]) -> None:
        for row, amount in enumerate(amounts, self.totals):
            self.store(row, self.load(row) + amount)

    def begin_rows(self, watched: Sequence[sp.Expr]) -> None:
        """The rows that a cell has before its first step."""
        equations = self.equations
        changes = []
        for i, price in equations.move_prices:
            now = self.values[equations.inputs[i]]
            rise = self.values[price] * (now - self.load(self.last_inputs + i))
            changes += [rise, 0 - rise]
            self.store(self.last_inputs + i, now)
        self.write(0, [self.ops.constant(0)] * len(equations.kinks) + changes + self.at(_INSIDE, watched))


def _open_with_noise(lanes: _Lanes, draws: Value) -> None:
    """Add the whole cell's noise at once. It empties a compartment at most."""
    equations, ops = lanes.equations, lanes.ops
    lanes.begin_rows(equations.watched)
    terms = [(i, k, part) for k, noise in enumerate(equations.noises) for i, part in enumerate(noise) if part != 0]
    intensities = lanes.at(0.5, [part for *_, part in terms])
    kicks: dict[int, list[Value]] = {}
    for (i, k, _), intensity in zip(terms, intensities, strict=True):
        kicks.setdefault(i, []).append(intensity * ops.load(draws, DRAWS + k * LANES))
    for i, parts in kicks.items():
        before = lanes.values[equations.states[i]]
        after = ops.sum([before, *parts])
        is_compartment = equations.states[i] in equations.compartments
        lanes.store(i, ops.maximum(after, ops.minimum(before, 0)) if is_compartment else after)


def _open_with_jump(lanes: _Lanes, _: Value, after: Terms, charges: Terms, watched: Terms) -> None:
    lanes.begin_rows(watched)
    results = lanes.at(0, [*after, *charges])
    for i, value in enumerate(results[: len(after)]):
        lanes.store(i, value)
    lanes.add_to_totals(results[len(after) :])


def _step(lanes: _Lanes, _: Value) -> None:
    """One step of the classical Runge-Kutta scheme."""
    equations, n, length = lanes.equations, len(lanes.equations.states), lanes.length
    rates = [*equations.drift, *equations.integrands, *equations.kinks]
    stage: dict[sp.Symbol, Value] = {}
    weighted = []
    for place, weight, reach in _RUNGE_KUTTA:
        slopes = lanes.at(place, rates, stage)
        weighted.append([slope * (length * weight) for slope in slopes])
        stage = {
            x: lanes.values[x] + slope * (length * reach) for x, slope in zip(equations.states, slopes, strict=False)
        }
    changes = [lanes.ops.sum(parts) for parts in zip(*weighted, strict=True)]
    end = {x: lanes.values[x] + change for x, change in zip(equations.states, changes, strict=False)}
    for i, value in enumerate(end.values()):
        lanes.store(i, value)
    first_kink = n + len(equations.integrands)
    lanes.add_to_totals(changes[n:first_kink])
    lanes.write(0, [lanes.read(row) + change for row, change in enumerate(changes[first_kink:])])
    lanes.write(equations.first_watched + len(equations.watched), lanes.at(1 - _INSIDE, equations.watched, end))


def _finish(lanes: _Lanes, _: Value) -> None:
    """The clock is that of the last step."""
    equations = lanes.equations
    cost, *overruns = (lanes.load(lanes.totals + k) for k in range(len(equations.integrands)))
    terminal_cost, *excesses = lanes.at(1, [equations.terminal_cost, *equations.terminal_limits])
    lanes.write(0, [cost + terminal_cost, *overruns, *excesses])


def _address(write: Callable[..., None], equations: Equations, *further: Terms) -> int:
    def body(emitter: Emitter, _: Value, count: Value, block: Value, params: Value, clock: Value, out: Value) -> None:
        with emitter.loop(count, _WIDTH) as (lane, _leave):
            own_block, own_draws, own_out = (emitter.offset(each, lane) for each in (block, clock, out))

            def emit(ops: Emitter) -> None:
                write(_Lanes(equations, ops, own_block, params, clock, own_out), own_draws, *further)

            emit_compactly(emitter, emit)

    return address_of(__name__, (write.__name__, equations, further), lambda: kernel_code(body, _WIDTH))


class Kernels:
    """The addresses of the kernels."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self.noise, self.step, self.finish = (_address(each, equations) for each in (_open_with_noise, _step, _finish))

    def jump(self, jump: Jump) -> int:
        """What does not apply at the firing is written as 0, and never read."""
        watched = [sp.S.Zero if each is None else each for each in jump.watched]
        watched += [sp.S.Zero] * (len(self._equations.watched) - len(watched))
        return _address(_open_with_jump, self._equations, jump.after, jump.charges, tuple(watched))
