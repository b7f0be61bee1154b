"""The two compiled passes over a grid: where each node goes in a step, and the mean value that it finds there.

Both work through blocks, one for each regime and combination of inputs. Within a block, nodes lie in SIMD lanes.
"""

import ctypes
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from epictrl.controllers.optimal.policy.axes import KNOTS_IN_A_CELL
from epictrl.loop.law import Array
from epictrl.model import evaluate
from epictrl.native.cache import address_of
from epictrl.native.compiler import kernel_code
from epictrl.native.values import Value
from epictrl.native.vectors import Emitter

WIDTH = 8

Pass = Callable[[int, int, Array, Array, Array, Array], None]
"""Works on the blocks from the first number up to the second."""

_PASS = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)


class Motion(NamedTuple):
    """The form of a plant, without its numbers."""

    states: tuple[sp.Symbol, ...]
    coordinates: tuple[int, ...]
    compartments: tuple[int, ...]
    flows: tuple[tuple[int | None, int | None, sp.Expr], ...]
    """Each one's source, target and rate."""
    noises: tuple[tuple[sp.Expr, ...], ...]
    charges: tuple[sp.Expr, ...]
    """What is integrated along the way: the cost, and the excess over the capacity."""
    params: tuple[sp.Symbol, ...]
    held: tuple[sp.Symbol, ...]
    """What differs from block to block."""
    forcings: tuple[sp.Symbol, ...]
    """What depends on time alone."""


def shocks(noises: int) -> list[tuple[float, list[float]]]:
    """Weights and points that have the first three moments of so many normals; up to three, each one's fifth too."""
    if not noises:
        return [(1.0, [])]
    size = math.sqrt(max(noises, 3))
    outer = [[sign * size * (j == k) for j in range(noises)] for k in range(noises) for sign in (-1, 1)]
    centre = [(1 - noises / 3, [0.0] * noises)] * (noises < 3)
    return centre + [(1 / (2 * size**2), point) for point in outer]


def moving_pass(motion: Motion) -> Pass:
    """`f(first, end, starts, numbers, held, moves)`.

    `starts` has a row for each state, and `held` one for each block. `numbers` are the count of nodes, the length of
    the step, the Runge-Kutta steps in each half of it, each axis's `Column` of knots, the parameters, and the forcings
    at the start, middle and end of each Runge-Kutta step. A block of `moves` has a row for each charge, and then for
    each shock the places that are reached.
    """
    return _compiled(("move", motion), functools.partial(_emit_moves, motion))


def averaging_pass(dimensions: int, points: int) -> Pass:
    """`f(first, end, moves, numbers, values, result)`: the charges, plus the weighted values at the places reached.

    `numbers` are the count of nodes, the factors of the two charges, each axis's count of nodes, each point's weight,
    and for each block where its values begin.
    """
    return _compiled(("average", dimensions, points), functools.partial(_emit_averages, dimensions, points))


def _compiled(key: Hashable, body: Callable[..., None]) -> Pass:
    function = _PASS(address_of(__name__, key, lambda: kernel_code(body, WIDTH)))
    return lambda first, end, *arrays: function(first, end, *(each.ctypes.data for each in arrays))


def _emit_moves(
    motion: Motion, emitter: Emitter, first: Value, end: Value, starts: Value, numbers: Value, held: Value, out: Value
) -> None:
    """Strang's splitting: half the drift, the noise, and the other half. Its error in the mean is of second order."""
    read = (emitter.load_uniform(numbers, k) for k in itertools.count())
    count, length, steps = emitter.whole(next(read)), next(read), next(read)
    knots = [next(read) for _ in motion.coordinates]
    params = {name: next(read) for name in motion.params}
    forcings = emitter.offset(numbers, 3 + len(knots) + len(params))
    points = shocks(len(motion.noises))
    rows = len(motion.charges) + len(points) * len(knots)

    with emitter.loop(end - first) as (number, _):
        block = first + number
        own = {name: emitter.load_uniform(held, block * len(motion.held) + k) for k, name in enumerate(motion.held)}
        mover = _Mover(motion, emitter, params | own, forcings, length, steps)
        with emitter.loop(count, WIDTH) as (node, _):
            middle, charges = mover.drift(
                [emitter.load(starts, count * k + node) for k in range(len(motion.states))], 0
            )
            places = []
            for (weight, _), shaken in zip(points, mover.shake(middle, [point for _, point in points]), strict=True):
                reached, more = mover.drift(shaken, 1)
                charges = [so_far + each * weight for so_far, each in zip(charges, more, strict=True)]
                for k, column in zip(motion.coordinates, knots, strict=True):
                    places.append(emitter.place(column, reached[k]) * (1 / KNOTS_IN_A_CELL))
            for row, value in enumerate([*charges, *places]):
                emitter.store(out, (block * rows + row) * count + node, value)


class _Mover:
    def __init__(
        self,
        motion: Motion,
        emitter: Emitter,
        shared: Mapping[sp.Symbol, Value],
        forcings: Value,
        length: Value,
        steps: Value,
    ) -> None:
        self.motion, self.emitter, self.shared, self.forcings = motion, emitter, shared, forcings
        self.length, self.steps, self.dt = length, emitter.whole(steps), length / (2 * steps)

    def at(self, expressions: Sequence[sp.Expr], x: Sequence[Value], moment: Value) -> list[Value]:
        """`moment` counts halves of Runge-Kutta steps. What is undefined, as 0/0 where nobody is left, is 0."""
        motion, emitter = self.motion, self.emitter
        first = moment * len(motion.forcings)
        values = {name: emitter.load_uniform(self.forcings, first + k) for k, name in enumerate(motion.forcings)}
        values |= dict(zip(motion.states, self.floored(x), strict=True))
        found = evaluate(expressions, {**self.shared, **values}, emitter)
        return [emitter.select(each.equals(each), each, 0) for each in found]

    def floored(self, x: Sequence[Value]) -> list[Value]:
        return [self.emitter.maximum(each, 0) if k in self.motion.compartments else each for k, each in enumerate(x)]

    def drift(self, start: Sequence[Value], half: int) -> tuple[list[Value], list[Value]]:
        """The state after half a step of the drift, and the charges on the way."""
        motion, emitter, dt = self.motion, self.emitter, self.dt
        rates = [*(rate for _, _, rate in motion.flows), *motion.charges]
        states = [emitter.variable(each) for each in start]
        totals = [emitter.variable(emitter.constant(0)) for _ in motion.charges]
        with emitter.loop(self.steps) as (step, _):
            x, moment = [emitter.load(each, 0) for each in states], (self.steps * half + step) * 2
            k1 = self.at(rates, x, moment)
            k2 = self.at(rates, self.moved(x, [each * dt * 0.5 for each in k1]), moment + 1)
            k3 = self.at(rates, self.moved(x, [each * dt * 0.5 for each in k2]), moment + 1)
            k4 = self.at(rates, self.moved(x, [each * dt for each in k3]), moment + 2)
            amounts = [(a + (b + c) * 2 + d) * dt * (1 / 6) for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
            for place, value in zip(states, self.floored(self.moved(x, self.limited(x, amounts))), strict=True):
                emitter.store(place, 0, value)
            for place, amount in zip(totals, amounts[len(motion.flows) :], strict=True):
                emitter.store(place, 0, emitter.load(place, 0) + amount)
        return [emitter.load(each, 0) for each in states], [emitter.load(each, 0) for each in totals]

    def through(self, amounts: Sequence[Value], state: int, end: int) -> Value:
        """The total of the flows that have this state as their source (`end` 0) or as their target (1)."""
        return self.emitter.sum(
            [each for flow, each in zip(self.motion.flows, amounts, strict=False) if flow[end] == state]
        )

    def moved(self, x: Sequence[Value], amounts: Sequence[Value]) -> list[Value]:
        return [each + self.through(amounts, k, 1) - self.through(amounts, k, 0) for k, each in enumerate(x)]

    def limited(self, x: Sequence[Value], amounts: Sequence[Value]) -> list[Value]:
        """No more leaves a compartment than it holds and gains."""
        limited = list(amounts[: len(self.motion.flows)])
        for k in self.motion.compartments:
            there, leaving = self.emitter.maximum(x[k] + self.through(limited, k, 1), 0), self.through(limited, k, 0)
            share = self.emitter.select(leaving > there, there / leaving, 1)
            limited = [
                each * share if flow[0] == k else each for flow, each in zip(self.motion.flows, limited, strict=True)
            ]
        return limited

    def shake(self, x: Sequence[Value], points: Sequence[Sequence[float]]) -> list[list[Value]]:
        """The state after each shock z, by Platen's scheme: each noise adds a z + b (z² - 1), whose mean is 0."""
        root, middle = self.emitter.sqrt(self.length), self.steps * 2
        results = [list(x) for _ in points]
        for j, noise in enumerate(self.motion.noises):
            here = self.at(noise, x, middle)
            up, down = (
                self.at(noise, [each + size * root * sign for each, size in zip(x, here, strict=True)], middle)
                for sign in (1, -1)
            )
            for k in range(len(x)):
                a, b = (up[k] + down[k] + here[k] * 2) * root * 0.25, (up[k] - down[k]) * root * 0.25
                for result, point in zip(results, points, strict=True):
                    result[k] = result[k] + a * point[j] + b * (point[j] ** 2 - 1)
        return [self.floored(result) for result in results]


def _emit_averages(
    dimensions: int,
    points: int,
    emitter: Emitter,
    first: Value,
    end: Value,
    moves: Value,
    numbers: Value,
    values: Value,
    result: Value,
) -> None:
    read = (emitter.load_uniform(numbers, k) for k in itertools.count())
    count, factors = emitter.whole(next(read)), [next(read), next(read)]
    sizes = [next(read) for _ in range(dimensions)]
    weights = emitter.offset(numbers, 3 + dimensions)
    with emitter.loop(end - first) as (number, _):
        block = first + number
        table = emitter.offset(values, emitter.whole(emitter.load_uniform(weights, block + points)))
        rows = emitter.offset(moves, block * (2 + points * dimensions) * count)
        with emitter.loop(count, WIDTH) as (node, _):
            charges = [emitter.load(rows, count * k + node) * factor for k, factor in enumerate(factors)]
            total = emitter.variable(emitter.sum(charges))
            with emitter.loop(points) as (point, _):
                places = [emitter.load(rows, (point * dimensions + 2 + k) * count + node) for k in range(dimensions)]
                found = _interpolated(emitter, table, sizes, places) * emitter.load_uniform(weights, point)
                emitter.store(total, 0, emitter.load(total, 0) + found)
            emitter.store(result, block * count + node, emitter.load(total, 0))


def _interpolated(emitter: Emitter, table: Value, sizes: Sequence[Value], places: Sequence[Value]) -> Value:
    """Linear along each axis, less the error of that: θ(1 - θ)/2 times the second difference.

    Linear interpolation alone would blur the value at each step, as more noise would. The second difference is read
    along the nearest line of nodes, and is limited so that a kink makes no ripples.
    """
    strides = [emitter.product([emitter.constant(1), *sizes[k + 1 :]]) for k in range(len(sizes))]
    cells = [emitter.within(emitter.floor(place), size - 2) for place, size in zip(places, sizes, strict=True)]
    shares = [place - cell for place, cell in zip(places, cells, strict=True)]
    origin = emitter.sum([cell * stride for cell, stride in zip(cells, strides, strict=True)])

    offsets = itertools.product(*([emitter.constant(0), stride] for stride in strides))
    corners = [emitter.gather(table, origin + emitter.sum(offset)) for offset in offsets]
    least = functools.reduce(emitter.minimum, corners)
    for share in reversed(shares):
        corners = [low + (high - low) * share for low, high in zip(corners[::2], corners[1::2], strict=True)]
    [value] = corners

    nearer = [emitter.select(share > 0.5, stride, 0) for share, stride in zip(shares, strides, strict=True)]
    for k, (cell, share, stride, size) in enumerate(zip(cells, shares, strides, sizes, strict=True)):
        # At an end of the axis, the four nodes are those of the next cell.
        shift = emitter.within(cell - 1, size - 4) - cell
        start = origin + emitter.sum([*nearer[:k], *nearer[k + 1 :]]) + shift * stride
        line = [emitter.gather(table, start + stride * step) for step in range(4)]
        a, b = (line[step] - line[step + 1] * 2 + line[step + 2] for step in range(2))
        most = emitter.minimum(emitter.absolute(a), emitter.absolute(b)) * 2
        bend = emitter.select(a * b > 0, emitter.minimum(emitter.maximum((a + b) * 0.5, -most), most), 0)
        value = value - bend * share * (1 - share) * 0.5
    return emitter.maximum(value, least)
