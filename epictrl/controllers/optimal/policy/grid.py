"""The plant as a Markov chain on a grid: each node is followed for a step under a few shocks, and the value is
interpolated where it arrives. Regimes and random events act between the steps."""

import functools
import itertools
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import sympy as sp
from scipy.linalg import expm

from epictrl.controllers.optimal.policy import kernels
from epictrl.controllers.optimal.policy.axes import Axis
from epictrl.controllers.optimal.policy.backward import Firing, Penalty, Step
from epictrl.controllers.optimal.policy.menu import Menu
from epictrl.controllers.optimal.policy.reduction import Reduced
from epictrl.loop.law import Array, law_symbol
from epictrl.model import TIME, evaluate, symbol
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.events import Event
from epictrl.model.functions import Maximum
from epictrl.model.regimes import REGIME
from epictrl.model.tabulated import Column
from epictrl.simulation.setup import default_threads

_MARGIN = law_symbol("margin")
_MOST_INNER_STEPS = 32
_ROWS_FOR_A_THREAD = 50_000
_WORK_OF_MOVING = 3
"""To follow a node through a step takes about as long as this many look-ups."""


class Grid:
    """A `Chain`. No Runge-Kutta step is longer than `inner_step`."""

    def __init__(self, model: Reduced, axes: Sequence[Axis], menu: Menu, discount: float, inner_step: float) -> None:
        self.model, self.axes, self.menu = model, axes, menu
        self._discount, self._inner_step = discount, inner_step
        self._shape = tuple(len(axis.nodes) for axis in axes)
        self._count = -(-math.prod(self._shape) // kernels.WIDTH) * kernels.WIDTH
        self._blocks = (model.regimes, len(menu.inputs))
        self._weights = [weight for weight, _ in kernels.shocks(len(model.noises))]
        self._kept_moves: dict[bytes, Array] = {}
        self._jumps: dict[Event, tuple[Array, Array]] = {}

    @functools.cached_property
    def _states(self) -> dict[sp.Symbol, Array]:
        """At each node. The last nodes repeat the first, to fill the lanes."""
        mesh = np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij")
        return self.model.at_nodes(np.resize(each.ravel(), self._count) for each in mesh)

    @property
    def memory(self) -> int:
        """The bytes that the moves take."""
        return 16 * math.prod(self._blocks) * self._count * (4 + len(self._weights) * len(self.axes))

    def work(self, steps: Sequence[Step]) -> float:
        moving = _WORK_OF_MOVING * (len(steps) if self.model.reads_time else len({round(x.length, 9) for x in steps}))
        points = len(self._weights) + 2 * len(self.model.random_events)
        return math.prod(self._blocks) * self._count * points * (len(steps) + moving) * 1.5 ** (len(self.axes) - 2)

    def terminal(self, time: float) -> Array:
        [cost] = evaluate([self.model.terminal], self.model.with_setting(self._states, self.menu.inputs[:1], time))
        return finite(np.broadcast_to(cost, (self.model.regimes, 1, self._count)))

    def back(self, ahead: Array, step: Step, penalty: Penalty) -> Array:
        moves = self._moves(step, penalty.margin)
        fading = self._discount * step.length
        mean_weight = -math.expm1(-fading) / fading if fading else 1.0
        # A breach counts the same whenever it comes, so its price outgrows the discount.
        price = penalty.price and penalty.price * math.exp(self._discount * step.start)
        weights = [math.exp(-fading) * each for each in self._weights]
        ahead = self._between_steps(ahead, step)
        return self._between_steps(self._average(moves, [mean_weight, price], weights, ahead), step)

    def fire(self, ahead: Array, firing: Firing) -> Array:
        setting = self.model.with_setting(self._states, self.menu.inputs[:1], firing.time)
        return self._at(self.model.after(firing.event.actions, setting), ahead)

    def on_axes(self, values: np.ndarray) -> np.ndarray:
        return values[:, : math.prod(self._shape)].reshape(-1, *self._shape)

    def at_start(self, value: Array) -> float:
        regimes = self.model.plant.regimes
        start = [np.array(self.model.start[name]) for name in self.model.coordinates]
        return float(self._at(start, value)[regimes.start if regimes else 0, 0, 0])

    def _between_steps(self, ahead: Array, step: Step) -> Array:
        """Half a step's worth of switches of regime and of random events."""
        if self.model.regimes > 1:
            ahead = np.tensordot(expm(self.model.switching * step.length / 2), ahead, 1)
        for event in self.model.random_events:
            if event not in self._jumps or self.model.reads_time:
                setting = self.model.with_setting(self._states, self.menu.inputs, step.start + step.length / 2)
                places = self._moves_to(self.model.after(event.actions, setting), self._blocks)
                self._jumps[event] = finite(np.asarray(evaluate(event.timing, setting)[0])), places
            rate, places = self._jumps[event]
            ahead = ahead + np.clip(rate * step.length / 2, 0, 1) * (self._average(places, [0, 0], [1], ahead) - ahead)
        return ahead

    def _at(self, coordinates: Sequence[Array], values: Array) -> Array:
        return self._average(self._moves_to(coordinates, values.shape[:2]), [0, 0], [1], values)

    def _moves_to(self, coordinates: Sequence[Array], blocks: tuple[int, ...]) -> Array:
        """Moves that cost nothing, and lead to these coordinates."""
        moves = np.zeros((*blocks, 2 + len(self.axes), self._count))
        for k, (axis, values) in enumerate(zip(self.axes, coordinates, strict=True)):
            moves[:, :, 2 + k] = np.nan_to_num(axis.place(values))
        return moves

    def _average(self, moves: Array, factors: Sequence[float], weights: Sequence[float], values: Array) -> Array:
        blocks, values = moves.shape[:2], np.ascontiguousarray(values, float)
        tables = np.arange(values.shape[0] * values.shape[1]).reshape(values.shape[:2]) * self._count
        numbers = np.array(
            [self._count, *factors, *self._shape, *weights, *np.broadcast_to(tables, blocks).flat], float
        )
        result = np.empty((*blocks, self._count))
        self._run(
            kernels.averaging_pass(len(self.axes), len(weights)), math.prod(blocks), moves, numbers, values, result
        )
        return result

    def _moves(self, step: Step, margin: float) -> Array:
        """Follow every node through the step, unless one of the last two was just like it."""
        motion, forcings = self._motion
        halves = min(math.ceil(step.length / (2 * self._inner_step)), _MOST_INNER_STEPS)
        # Steps end where a rate jumps, so their ends are read from just inside.
        times = step.start + step.length * np.linspace(0, 1, 4 * halves + 1).clip(1e-7, 1 - 1e-7)
        params = self.model.plant.param_values
        forced = np.array([each + 0 * times for each in evaluate(forcings, {**params, TIME: times})]).T
        values = [margin if name == _MARGIN else params[name] for name in motion.params]
        length = float(f"{step.length:.12g}")
        numbers = np.array([self._count, length, halves, *map(float, self._knots), *values, *forced.flat], float)
        key, kept = numbers.tobytes(), self._kept_moves
        if (moves := kept.pop(key, None)) is None:
            rows = 2 + len(self._weights) * len(self.axes)
            moves = kept.pop(next(iter(kept))) if len(kept) == 2 else np.empty((*self._blocks, rows, self._count))
            self._run(self._moving_pass, math.prod(self._blocks), self._starts, numbers, self._held, moves)
            moves[:, :, :2] = finite(moves[:, :, :2])
        kept[key] = moves
        return moves

    def _run(self, one_pass: kernels.Pass, blocks: int, *arrays: Array) -> None:
        threads = min(default_threads(), blocks, blocks * self._count // _ROWS_FOR_A_THREAD)
        if threads < 2:
            return one_pass(0, blocks, *arrays)
        edges = [blocks * k // threads for k in range(threads + 1)]
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda first, end: one_pass(first, end, *arrays), edges[:-1], edges[1:]))
        return None

    @functools.cached_property
    def _knots(self) -> list[Column]:
        return [Column(axis.knots) for axis in self.axes]

    @functools.cached_property
    def _starts(self) -> Array:
        return np.array([self._states[symbol(name)] for name in self.model.states], float)

    @functools.cached_property
    def _held(self) -> Array:
        return np.array(
            [[regime, *inputs] for regime in range(self.model.regimes) for inputs in self.menu.inputs], float
        )

    @functools.cached_property
    def _motion(self) -> tuple[kernels.Motion, list[sp.Expr]]:
        return _motion_of(self.model)

    @functools.cached_property
    def _moving_pass(self) -> kernels.Pass:
        return kernels.moving_pass(self._motion[0])


def excess(model: Reduced, margin: sp.Expr) -> sp.Expr:
    """What a `Penalty` puts its price on."""
    return sp.Add(*(Maximum(load - 1 + margin, 0) for load in model.loads))


def finite(costs: Array) -> Array:
    """An infinite cost, as at an end of an input's range, becomes a large one: the value is interpolated."""
    if np.isfinite(costs).all():
        return costs
    large = 1e3 * np.abs(costs[np.isfinite(costs)]).max(initial=1.0)
    return np.nan_to_num(costs, posinf=large, neginf=-large)


def _motion_of(model: Reduced) -> tuple[kernels.Motion, list[sp.Expr]]:
    """The plant's form, and what its forcings stand for."""
    plant, index = model.plant, {name: k for k, name in enumerate(model.states)}
    charges = [model.running, excess(model, _MARGIN)]
    everything = [*(flow.rate for flow in model.flows), *itertools.chain(*model.noises.values()), *charges]
    timed = [
        node
        for node in subexpressions(everything)
        if TIME in (read := set(symbols_in([node]))) and read <= {TIME, *plant.param_values}
    ]
    names = {node: law_symbol(f"forcing:{k}") for k, node in enumerate(timed)}
    used = symbols_in(each.xreplace(names) for each in everything)
    forcings = {name: node for node, name in names.items() if name in used}
    motion = kernels.Motion(
        states=tuple(map(symbol, model.states)),
        coordinates=tuple(index[name] for name in model.coordinates),
        compartments=tuple(k for name, k in index.items() if name in plant.compartments),
        flows=tuple(
            (index.get(x.source or ""), index.get(x.target or ""), x.rate.xreplace(names)) for x in model.flows
        ),
        noises=tuple(tuple(each.xreplace(names) for each in column) for column in model.noises.values()),
        charges=tuple(each.xreplace(names) for each in charges),
        params=tuple(name for name in (*plant.param_values, _MARGIN) if name in used),
        held=tuple(map(symbol, (REGIME, *plant.inputs))),
        forcings=tuple(forcings),
    )
    return motion, list(forcings.values())
