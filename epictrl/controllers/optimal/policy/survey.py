"""A first look at the plant, under constant inputs: how far its states range, and how fast it moves."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from epictrl.controllers.optimal.policy.axes import Span
from epictrl.controllers.optimal.policy.menu import Lever, Menu
from epictrl.controllers.optimal.policy.question import Question
from epictrl.controllers.optimal.policy.reduction import Reduced
from epictrl.controllers.optimal.policy.table import PolicyTable
from epictrl.controllers.optimal.policy.trials import Trials
from epictrl.errors import SimulationError
from epictrl.loop.law import Array
from epictrl.model import TIME, evaluate, symbol
from epictrl.model.calculus import gradient
from epictrl.simulation.run import Run
from epictrl.simulation.switches import TimeDependence

_PATHS, _POINTS = 64, 1000
_SHORTENINGS = 6
_DEEPEST = 1e-12
"""A state is resolved down to this share of its start, if it ever gets there."""

_FARTHEST = 30
"""The first grid reaches at most this many times the size of the start, however far an unstable plant goes."""


class Survey:
    """Attributes:
    method, dt: How the plant is simulated.
    runs: With the inputs at rest, and then part of the way and all the way to their ends.
    rate: How fast the plant usually moves at its fastest, per unit of time.
    jump_rate: The same of its switches of regime and its random events alone.
    spans, menu: The first ranges of the coordinates and of the inputs.
    """

    def __init__(self, question: Question, model: Reduced, trials: Trials) -> None:
        self._question, self._model, self._trials = question, model, trials
        bounds, levels = question.bounds, question.levels
        rest = [Lever(name, *bounds[name], levels.get(name)).rest for name in bounds]
        self.method = trials.method(self._constant(rest))
        self.runs = [self._run(rest)]
        self.rate = self._rate(self.runs[0])
        self._size = self._size_of_plant()
        sizes = [self._size_of(name) for name in bounds]
        self.menu = Menu([Lever.of(x, bounds[x], levels.get(x), size) for x, size in zip(bounds, sizes, strict=True)])
        self.runs += [self._run(inputs) for inputs in _other_inputs(self.menu, sizes)]
        self.rate = max(map(self._rate, self.runs))
        self.dt = min(run.dt for run in self.runs)
        self.jump_rate = max(map(self._jump_rate, self.runs))
        self.spans = [self._span(name) for name in model.coordinates]

    def visited(self, name: str) -> Array:
        return np.concatenate([run.states[name].ravel() for run in self.runs])

    def _constant(self, inputs: Sequence[float]) -> PolicyTable:
        """As a table, so that it needs no kernel of its own."""
        model = self._model
        axes = dict.fromkeys(model.coordinates, np.array([0.0, 1.0]))
        codes = np.zeros((1, model.regimes, *[2] * len(axes)), np.uint16)
        choices = {name: np.array([value]) for name, value in zip(model.plant.inputs, inputs, strict=True)}
        stepped = tuple(self._question.levels)
        return PolicyTable(np.zeros(1), self._question.period, axes, choices, dict.fromkeys(choices, codes), stepped)

    def _run(self, inputs: Sequence[float]) -> Run:
        """A plant that blows up is followed for as long as it lasts."""
        table = self._constant(inputs)
        dt, t_final = self._trials.default_step(table), self._question.t_final
        for _ in range(_SHORTENINGS):
            try:
                return self._trials.simulate(table, "survey", _PATHS, min(dt, t_final / 100), t_final)
            except SimulationError:
                t_final /= 4
        return self._trials.simulate(table, "survey", _PATHS, min(dt, t_final / 100), t_final)

    def _points(self, run: Run) -> dict[sp.Symbol, Any]:
        """Some of the points along a run's paths, and its start."""
        curves = {**run.states, **run.inputs, "t": np.broadcast_to(run.time, next(iter(run.states.values())).shape)}
        picked = np.unique(np.linspace(0, curves["t"].size - 1, _POINTS).astype(int))
        return self._model.plant.param_values | {symbol(name): each.ravel()[picked] for name, each in curves.items()}

    def _slopes(self, expressions: Sequence[sp.Expr], by: Sequence[str], points: dict[sp.Symbol, Any]) -> Array:
        """The Jacobian at each point."""
        parts = [part for each in expressions for part in gradient(each, [symbol(name) for name in by])]
        values = np.array([each + 0 * points[TIME] for each in evaluate(parts, points)])
        return np.nan_to_num(values.T, posinf=0, neginf=0).reshape(-1, len(expressions), len(by))

    def _rate(self, run: Run) -> float:
        model, points, t_final = self._model, self._points(run), self._question.t_final
        drift = self._slopes(model.drift, model.states, points)
        rates = np.maximum(np.abs(np.linalg.eigvals(drift)), np.abs(np.einsum("kii->ki", drift))).max(axis=1)
        # The noise of whole people is a root, whose slope at 0 says nothing.
        for column in (column for name, column in model.noises.items() if not name.startswith("dB:")):
            rates += np.abs(np.linalg.eigvals(self._slopes(column, model.states, points))).max(axis=1) ** 2
        params = model.plant.param_values
        forcing = TimeDependence(model.expressions, set(params)).fastest_forcing(params, t_final)
        others = [forcing, self._jump_rate(run), self._question.objective.discount, 1 / t_final]
        return float(max(np.quantile(rates, 0.95), rates[0], *others))

    def _jump_rate(self, run: Run) -> float:
        rates = evaluate([rate for event in self._model.random_events for rate in event.timing], self._points(run))
        return float(np.quantile(np.nan_to_num(sum(rates)), 0.95) - self._model.switching.min())

    def _early(self, name: str, run: Run) -> float:
        """How large a state gets before the plant has had time to run away."""
        return float(np.abs(run.states[name][:, run.time <= max(1 / self.rate, run.time[1])]).max())

    def _size_of_plant(self) -> float:
        return max(self._early(name, self.runs[0]) for name in self._model.states) or 1.0

    def _size_of(self, name: str) -> float:
        """How much of an input moves some state as fast as the plant moves by itself."""
        model, points = self._model, self._points(self.runs[0])
        sizes = np.array([np.abs(points[symbol(each)]) for each in model.states]).T.clip(max=self._size)
        floors = np.where(sizes[0] > 0, sizes[0], sizes.max(axis=0) / 10)
        sizes = np.maximum(sizes, np.where(floors > 0, floors, self._size))
        effects = (np.abs(self._slopes(model.drift, [name], points)[..., 0]) / sizes).max(axis=1)
        return self.rate / float(np.quantile(effects[effects > 0], 0.75)) if effects.any() else 1.0

    def _span(self, name: str) -> Span:
        model, visited, start = self._model, self.visited(name), self._model.start[name]
        starts = np.abs([model.start[each] for each in model.states])
        early = float(np.median([self._early(name, run) for run in self.runs]))
        size = max(self._size, early)
        is_people = name in model.plant.compartments
        high = min(2 * visited.max(), _FARTHEST * size) if visited.max() > 0 else size / _FARTHEST
        if is_people and model.population:
            high = model.population
        elif is_people and model.plant.demographic_noise:
            high = 1.5 * visited.max() + 10

        if visited.min() >= 0:
            deepest = _DEEPEST * (start or starts[starts > 0].min(initial=size))
            unit = max(visited[visited > 0].min(initial=high), deepest, 1.0 * model.plant.demographic_noise * is_people)
            return Span(0.0, high, unit, start, (is_people, is_people and bool(model.population)))
        # A state that crosses 0 by itself has no small scale there. One that is only steered across may have.
        alone = self.runs[0].states[name]
        crosses = alone.min() <= 0 <= alone.max()
        low = max(2 * visited.min(), -_FARTHEST * size)
        unit = max(abs(start), early) or high - low
        return Span(low, max(high, -low / 10), unit / (2 if crosses else 30), start, (False, False))


def _other_inputs(menu: Menu, sizes: Sequence[float]) -> list[list[float]]:
    """Every combination of the ends, and half way to the farthest. An open range is tried as far as its `size`."""
    rest = [lever.rest for lever in menu.levers]
    ends = [
        sorted({*(lever.ends if math.isinf(lever.unit) else np.clip(lever.ends, at - size, at + size).tolist())})
        for lever, at, size in zip(menu.levers, rest, sizes, strict=True)
    ]
    halfway = [(at + max(own, key=lambda end: abs(end - at))) / 2 for at, own in zip(rest, ends, strict=True)]
    return [each for each in (halfway, *map(list, itertools.product(*ends))) if each != rest]
