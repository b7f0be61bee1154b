"""A plant of a few whole people as the Markov chain that it is, with a node for each state that it can be in."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import gammaln, pdtrc

from epictrl.controllers.optimal.policy.axes import Axis
from epictrl.controllers.optimal.policy.backward import Firing, Penalty, Step
from epictrl.controllers.optimal.policy.grid import excess, finite
from epictrl.controllers.optimal.policy.menu import Menu
from epictrl.controllers.optimal.policy.reduction import Reduced
from epictrl.loop.law import Array
from epictrl.model import evaluate, symbol
from epictrl.model.events import Move

_LEFT_OUT = 1e-13
_JUMPS_IN_A_LOOKUP = 8
"""A jump of the chain is this many times as quick to follow as a value on a grid is to look up."""


class Lattice:
    """A `Chain`. With a `continuous` law the inputs are chosen anew all through each step."""

    def __init__(self, model: Reduced, axes: Sequence[Axis], menu: Menu, discount: float, continuous: bool) -> None:
        self.model, self.axes, self.menu = model, axes, menu
        self._discount, self._continuous = discount, continuous
        self._shape = tuple(len(axis.nodes) for axis in axes)
        mesh = [each.ravel() for each in np.meshgrid(*(axis.nodes for axis in axes), indexing="ij")]
        states = model.at_nodes(mesh)
        possible = np.sum(list(states.values()), axis=0) <= (math.inf if model.population is None else model.population)
        self._states = {name: values[possible] for name, values in states.items()}
        # A state that cannot be is given the node of the last one before it that can.
        self._node_of = np.maximum(np.cumsum(possible) - 1, 0).reshape(self._shape)
        self._rows = (model.regimes, len(menu.inputs), int(possible.sum()))
        self._built: tuple[float, float] | None = None

    @property
    def moves_whole_people(self) -> bool:
        """Whether every event leads from a node to a node."""
        setting = self.model.with_setting(self._states, self.menu.inputs[:1], 0.0)
        reached = [each for event in self.model.events for each in self.model.after(event.actions, setting)]
        return all(np.array_equal(each, np.round(each)) for each in reached)

    @property
    def memory(self) -> int:
        return 32 * math.prod(self._rows) * self._ways

    @property
    def _ways(self) -> int:
        return len(self.model.flows) + len(self.model.random_events) + self.model.regimes

    def work(self, steps: Sequence[Step]) -> float:
        self._build(0.0, 0.0)
        jumps = np.array([step.length for step in steps]) * self._pace
        products = 6 * np.ceil(jumps) if self._continuous else jumps + 7 * np.sqrt(jumps) + 8
        building = 30 * len(steps) * self.model.reads_time
        return math.prod(self._rows) * self._ways * (float(products.sum()) + building) / _JUMPS_IN_A_LOOKUP

    def terminal(self, time: float) -> Array:
        [cost] = evaluate([self.model.terminal], self.model.with_setting(self._states, self.menu.inputs[:1], time))
        return finite(np.broadcast_to(cost, (self._rows[0], 1, self._rows[2])))

    def back(self, ahead: Array, step: Step, penalty: Penalty) -> Array:
        self._build(step.start + step.length / 2 if self.model.reads_time else 0.0, penalty.margin)
        price = penalty.price and penalty.price * math.exp(self._discount * step.start)
        cost = (self._cost + price * self._excess).ravel()
        if self._continuous:
            return self._choosing_all_along(ahead, step.length, cost)

        # Uniformisation: a clock ticks at one pace in all states, and at each tick the chain jumps or stays.
        value, total = np.broadcast_to(ahead, self._rows).ravel(), np.zeros(len(cost))
        cost_of_a_tick = cost / self._pace
        for chance in _poisson_chances(self._pace * step.length):
            total += chance * value
            value = self._tick @ value + cost_of_a_tick
        return total.reshape(self._rows)

    def _choosing_all_along(self, value: Array, length: float, cost: Array) -> Array:
        """Runge-Kutta steps of -V' = min over u of (cost + generator V). Each combination is then charged what it would
        lose in the middle of the step, so that the best one shows."""

        def slopes(value: Array) -> Array:
            flat = np.broadcast_to(value, self._rows).ravel()
            return (cost + self._pace * (self._tick @ flat - flat)).reshape(self._rows)

        def least(value: Array) -> Array:
            return slopes(value).min(axis=1, keepdims=True)

        at_end, count = value, math.ceil(self._pace * length)
        h = length / count
        for _ in range(count):
            k1 = least(value)
            k2 = least(value + h / 2 * k1)
            k3 = least(value + h / 2 * k2)
            value = value + h / 6 * (k1 + 2 * k2 + 2 * k3 + least(value + h * k3))
        middle = slopes((value + at_end) / 2)
        return value + length * (middle - middle.min(axis=1, keepdims=True))

    def fire(self, ahead: Array, firing: Firing) -> Array:
        setting = self.model.with_setting(self._states, self.menu.inputs[:1], firing.time)
        nodes = self._nodes_at(self.model.after(firing.event.actions, setting))
        return np.take_along_axis(ahead, np.broadcast_to(nodes, ahead.shape), axis=2)

    def on_axes(self, values: np.ndarray) -> np.ndarray:
        return values[:, self._node_of]

    def at_start(self, value: Array) -> float:
        regimes = self.model.plant.regimes
        node = self._nodes_at([np.array(self.model.start[name]) for name in self.model.coordinates])
        return float(value[regimes.start if regimes else 0, 0, node])

    def _nodes_at(self, coordinates: Sequence[Array]) -> NDArray[np.intp]:
        places = [
            np.clip(np.rint(each), 0, size - 1).astype(int) for each, size in zip(coordinates, self._shape, strict=True)
        ]
        return self._node_of[tuple(places)]

    def _build(self, time: float, margin: float) -> None:
        """The costs, the clock's pace, and the chances of where a tick leads. What they lack of 1 is the discount."""
        if self._built == (time, margin):
            return
        model = self.model
        setting = model.with_setting(self._states, self.menu.inputs, time)
        charges = evaluate([model.running, excess(model, sp.Float(margin))], setting)
        self._cost, self._excess = (finite(np.broadcast_to(each, self._rows)) for each in charges)

        own_row = np.arange(math.prod(self._rows)).reshape(self._rows)
        rates, targets = [], []
        for rate, reached in self._jumps(setting):
            rates.append(rate)
            targets.append(own_row[:, :, :1] + self._nodes_at(reached))
        for regime in range(model.regimes if model.regimes > 1 else 0):
            rates.append(model.switching[:, regime, None, None].clip(0))
            targets.append(own_row[regime])
        leaving = functools.reduce(np.add, rates, np.full(self._rows, self._discount))
        self._pace = float(leaving.max()) or 1.0
        chances, columns = (
            np.stack([np.broadcast_to(each, self._rows) for each in parts], axis=-1)
            for parts in ([self._pace - leaving, *rates], [own_row, *targets])
        )
        first_of_row = np.arange(own_row.size + 1) * chances.shape[-1]
        self._tick = sparse.csr_array((chances.ravel() / self._pace, columns.ravel(), first_of_row))
        self._built = time, margin

    def _jumps(self, setting: dict[sp.Symbol, Array]) -> list[tuple[Array, list[Array]]]:
        """Each way to jump: its rate, and where it leads. A flow runs backwards at a negative rate."""
        model, found = self.model, []
        for flow, rate in zip(model.flows, evaluate([flow.rate for flow in model.flows], setting), strict=True):
            for sign, source in ((1, flow.source), (-1, flow.target)):
                one_way = np.nan_to_num(sign * rate).clip(0) * (setting.get(symbol(source or ""), 1) > 0)
                if one_way.any():
                    found.append((one_way, model.after([Move(flow.source, flow.target, sp.Integer(sign))], setting)))
        for event in model.random_events:
            found.append(
                (np.nan_to_num(evaluate(event.timing, setting)[0]).clip(0), model.after(event.actions, setting))
            )
        return found


def _poisson_chances(mean: float) -> Array:
    """Of 0, 1, 2, ..., until next to nothing is left."""
    counts = np.arange(mean + 10 * math.sqrt(mean) + 30)
    counts = counts[: np.count_nonzero(pdtrc(counts, mean) > _LEFT_OUT) + 1]
    return np.exp(counts * math.log(mean) - mean - gammaln(counts + 1))
