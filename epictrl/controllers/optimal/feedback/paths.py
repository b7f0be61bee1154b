"""Noisy paths under a rule, and the exact slope of each path's cost by each of its commands."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epictrl.controllers.optimal.feedback.dynamics import Dynamics
from epictrl.controllers.optimal.feedback.rows import DRIVERS
from epictrl.controllers.optimal.feedback.rule import Rule
from epictrl.controllers.optimal.feedback.stages import Stage
from epictrl.loop.law import Array
from epictrl.native.functions import bind_driver


class Outcome(NamedTuple):
    """Each path's cost and excess."""

    costs: Array
    excesses: Array

    def totals(self, price: float) -> Array:
        """Infinite for a path that blew up."""
        return np.nan_to_num(self.costs + price * self.excesses, nan=np.inf, posinf=np.inf, neginf=np.inf)


class Trace(NamedTuple):
    """Each path's total. The rest are by sample and path: ψ(y), the commands, and the total's slopes."""

    totals: Array
    features: Array
    commands: Array
    by_command: Array
    by_input: Array
    """As `by_command`, but as if no bound stopped the command."""


class _Job(NamedTuple):
    """The work of `drivers.through_stage`, which changes `y`, `u` and `sums` in place."""

    in_reverse: int
    rates: int
    params: Array
    steps: int
    paths: int
    size: int
    inputs: int
    width: int
    price: float
    lengths: Array
    floor: Array
    record: Array
    """By step and path: the row of `Dynamics.rates` at the start, then y at the middle and at the end."""
    y: Array
    u: Array
    sums: Array
    point: Array
    out: Array


class Paths:
    """One draw of the noise and of the uncertain values. The second half of the paths mirrors the first."""

    def __init__(self, dynamics: Dynamics, stages: list[Stage], pairs: int, rng: np.random.Generator) -> None:
        self._dynamics, self._stages = dynamics, stages
        count, size, inputs = 2 * pairs, dynamics.size, len(dynamics.units)
        self._start, drawn = _draw_uncertain(dynamics, pairs, rng)
        self._others_at_end = np.hstack([np.full((count, 1), dynamics.problem.t_final), drawn])
        self._y, self._u, self._sums = np.empty((count, size)), np.empty((count, inputs)), np.empty((count, 2))
        self._seen = np.empty((len(stages), count, size))
        self._features, self._commands = np.empty_like(self._seen), np.empty((len(stages), count, inputs))

        self._jobs = []
        width = dynamics.rates.forward.sizes[0]
        for stage in stages:
            middles, lengths = np.array(stage.steps).T.copy()
            record = np.zeros((len(lengths), count, width + 2 * size))
            others = record[:, :, size + inputs : width]
            increments = np.sqrt(lengths)[:, None, None] * rng.standard_normal((len(lengths), pairs, dynamics.noises))
            others[:, :, 0] = middles[:, None]
            others[:, :, 1 : 1 + dynamics.noises] = np.concatenate([increments, -increments], axis=1)
            others[:, :, 1 + dynamics.noises :] = drawn
            self._jobs.append(
                _Job(
                    in_reverse=0,
                    rates=dynamics.rates.forward.address,
                    params=dynamics.rates.params,
                    steps=len(lengths),
                    paths=count,
                    size=size,
                    inputs=inputs,
                    width=width,
                    price=0.0,
                    lengths=lengths,
                    floor=dynamics.floor,
                    record=record,
                    y=self._y,
                    u=self._u,
                    sums=self._sums,
                    point=np.empty(width + 2 * size + 2),
                    out=np.empty(2 * size + 2 + inputs),
                )
            )
        self._forwards = [bind_driver(DRIVERS, "through_stage", job) for job in self._jobs]
        self._in_reverse: dict[float, list[Callable[[], int]]] = {}

    def run(self, rule: Rule) -> Outcome:
        dynamics, problem = self._dynamics, self._dynamics.problem
        self._y[:], self._sums[:] = self._start, 0
        for k, advance in enumerate(self._forwards):
            self._seen[k], self._features[k] = self._y, rule.coordinates(self._y)
            self._commands[k] = rule.commands(k, self._features[k])
            self._u[:] = (
                dynamics.scaled(self._to_scale(k))
                if dynamics.scaled
                else self._commands[k].clip(problem.lower, problem.upper)
            )
            advance()
        costs, excesses = (self._sums + dynamics.end(np.hstack([self._y, self._others_at_end]))).T
        return Outcome(costs, excesses)

    def trace(self, rule: Rule, price: float) -> Trace:
        """Run, and then take the same steps in reverse. The next run writes over the features and commands."""
        dynamics, problem, size = self._dynamics, self._dynamics.problem, self._dynamics.size
        totals = self.run(rule).totals(price)
        is_free = (self._commands > problem.lower) & (self._commands < problem.upper)
        by_y, by_u, by_input = self._y, self._u, np.empty_like(self._commands)
        prices = np.tile([1.0, price], (len(totals), 1))
        by_y[:] = dynamics.end.pull_back(np.hstack([self._y, self._others_at_end]), prices)
        for k, go_back in reversed(list(enumerate(self._backwards(price)))):
            by_u[:] = 0
            go_back()
            if dynamics.scaled:
                through_limits = dynamics.scaled.pull_back(self._to_scale(k), by_u)
                by_y += through_limits[:, :size]
                by_u[:] = through_limits[:, size:]
            by_input[k] = by_u
            by_y += (by_u * is_free[k]) @ rule.gains[k] * rule.coordinates.slopes(self._seen[k])
        return Trace(totals, self._features, self._commands, by_input * is_free, by_input)

    def _backwards(self, price: float) -> list[Callable[[], int]]:
        if price not in self._in_reverse:
            changes = {"in_reverse": 1, "rates": self._dynamics.rates.reverse.address, "price": float(price)}
            jobs = [job._replace(**changes) for job in self._jobs]  # type: ignore[arg-type]
            self._in_reverse[price] = [bind_driver(DRIVERS, "through_stage", job) for job in jobs]
        return self._in_reverse[price]

    def _to_scale(self, sample: int) -> Array:
        """The rows of `Dynamics.scaled`."""
        problem, stage = self._dynamics.problem, self._stages[sample]
        wanted = self._commands[sample].clip(problem.lower, problem.upper)
        return np.hstack([self._seen[sample], wanted, np.broadcast_to([stage.start, stage.span], (len(wanted), 2))])


def _draw_uncertain(dynamics: Dynamics, pairs: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Each path's start, and its values of the parameters that are drawn."""
    draws = {}
    for name, (low, high) in dynamics.uncertain.items():
        shares = rng.random(pairs)
        draws[name] = low + (high - low) * np.append(shares, 1 - shares)
    drawn = np.reshape([draws.pop(name) for name in dynamics.drawn], (len(dynamics.drawn), 2 * pairs)).T
    starts = np.tile(dynamics.planned(np.zeros(1)), (2 * pairs, 1))
    for name, values in dynamics.problem.plant.in_stages(draws).items():
        if name in dynamics.names:
            starts[:, dynamics.names.index(name)] = values
    return starts, drawn
