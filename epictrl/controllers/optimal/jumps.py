"""Timed events as jumps of a problem's state: x+ = J(t, x-, u), for a charge l(t, x-, u)."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from epictrl.controllers.optimal.expressions import CASES, Expressions
from epictrl.errors import InputError
from epictrl.exact.box import Box
from epictrl.loop.law import Array
from epictrl.model import TIME, Plant, symbol
from epictrl.model.effects import effect_of
from epictrl.model.events import Event
from epictrl.model.functions import Maximum

MAX_FIRINGS = 2000


class Jump(NamedTuple):
    """All that the events of one instant do, as expressions of the state before the first."""

    after: tuple[sp.Expr, ...]
    charges: tuple[sp.Expr, ...]
    """To the cost, then to each budget."""
    watched: tuple[sp.Expr | None, ...]
    """The value of each of `Expressions.watched` that applies at this firing."""
    inputs: frozenset[sp.Symbol]
    """Those that set its size."""


class Firing(NamedTuple):
    time: float
    jump: Jump


Firings = Mapping[int, Firing]
"""For some cells of a grid, what fires at their start. A node holds the state before that."""


class Jumps:
    """A problem's events, at its parameters and within its bounds."""

    def __init__(
        self, plant: Plant, model: Expressions, params: Mapping[sp.Symbol, float], lower: Array, upper: Array
    ) -> None:
        self._model, self._params = model, params
        ranges = dict.fromkeys([TIME, *map(symbol, plant.compartments)], (0.0, np.inf))
        ranges |= dict(zip(model.inputs, zip(lower.tolist(), upper.tolist(), strict=True), strict=True))
        ranges |= {node: (min(node.series.table.values), max(node.series.table.values)) for node in model.series}
        box = Box({**params, **ranges})

        # A move needs no limit, and is then smooth, if it takes a share of its source or a constraint limits it.
        def never_negative(event: Event, expression: sp.Expr) -> bool:
            kept = [-limit.excess for limit in model.constraints if model.applies_at(limit.excess, event)]
            return expression in kept or bool(box.enclose(sp.factor_terms(expression)).low >= 0)

        self._effects = [
            effect_of(event, plant.compartments, functools.partial(never_negative, event)) for event in model.events
        ]
        self.of = functools.cache(self._compose)

    def _compose(self, *events: int) -> Jump:
        """The jump of the events with these numbers, which fire in this order."""
        model = self._model
        state: dict[sp.Symbol, sp.Expr] = {}
        charges: list[sp.Expr] = [sp.S.Zero] * (1 + len(model.budgets))
        watched: list[sp.Expr | None] = [None] * len(model.watched)
        for number in events:
            effect = self._effects[number]
            cases = {CASES: sp.Add(*(move.amount for move in effect.moves if move.new_infection))}
            for index, charge in enumerate(model.charges[number]):
                charges[index] += charge.xreplace(cases).xreplace(state)
            for index, each in enumerate(model.watched):
                if model.applies_at(each, model.events[number]):
                    value, earlier = each.xreplace(state), watched[index]
                    watched[index] = value if earlier in (None, value) else Maximum(earlier, value)
            state = state | {name: value.xreplace(state) for name, value in effect.after.items()}
        inputs = frozenset().union(*(model.event_inputs[number] for number in events))
        return Jump(tuple(state.get(each, each) for each in model.states), tuple(charges), tuple(watched), inputs)

    def between(self, start: float, stop: float, apart: float) -> list[Firing]:
        """The firings from `start` to `stop`, in order. Those within `apart` of one another are at one instant."""
        times = [event.times(self._params, stop + apart) for event in self._model.events]
        found = sorted((time, number) for number, own in enumerate(times) for time in own[own >= start - apart])
        if len(found) > MAX_FIRINGS:
            raise InputError(
                f"Events fire {len(found):,} times within the horizon, past the limit of {MAX_FIRINGS:,} for a plan. "
                "Shorten the horizon, or write a frequent event as a flow."
            )
        instants: list[tuple[float, list[int]]] = []
        for time, number in found:
            if not instants or time > instants[-1][0] + apart:
                instants.append((float(time), []))
            instants[-1][1].append(number)
        return [Firing(min(max(time, start), stop), self.of(*sorted(numbers))) for time, numbers in instants]


def distinct_jumps(firings: Firings) -> tuple[Jump, ...]:
    return tuple(dict.fromkeys(firing.jump for firing in firings.values()))


def setting_sizes(firings: Firings, inputs: Sequence[sp.Symbol], cells: int) -> np.ndarray:
    """For each cell and input, whether that input sets the size of a jump there."""
    sets = np.zeros((cells, len(inputs)), bool)
    for cell, firing in firings.items():
        sets[cell] = [each in firing.jump.inputs for each in inputs]
    return sets


def held_from(acting: np.ndarray, values: Array) -> Array:
    """Where an input has no effect, let it keep its last value that had one, or else take its first."""
    rows = np.arange(len(values))[:, None]
    latest = np.maximum.accumulate(np.where(acting, rows, acting.argmax(axis=0)), axis=0)
    return np.take_along_axis(values, latest, axis=0)
