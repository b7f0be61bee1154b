"""The closed loop evaluated at one instant."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from epictrl.model import NumpyOps
from epictrl.model.evaluation import Evaluator
from epictrl.model.long_sums import LeanEvaluator
from epictrl.simulation.storage import Loop


class Point:
    """The loop at one instant, on any kind of number. `plant` evaluates in the true states and each path's own
    parameters, and `law` in the observed states and the nominal parameters."""

    def __init__(
        self, loop: Loop, ops: NumpyOps, stored: Callable[[sp.Symbol], Any], shared: Mapping[sp.Symbol, Any]
    ) -> None:
        """`stored` gives the value of one of `loop.rows`; `shared` has the constants, the tables and the times."""
        self.loop, self.ops = loop, ops

        def of_plant(name: sp.Symbol) -> Any:
            if name in loop.applied:
                return self.law(name)
            return stored(name) if name in loop.rows else shared[name]

        def of_law(name: sp.Symbol) -> Any:
            if name in loop.observed:
                return self.plant(loop.observed[name])
            if name in loop.held_inputs:
                return stored(loop.held_inputs[name])
            if name in loop.applied:
                return self.law(loop.applied[name])
            if name in loop.definitions:
                return self.law(loop.definitions[name])
            return shared[name] if name in shared else stored(name)

        evaluator = LeanEvaluator if type(ops) is NumpyOps else Evaluator
        self.plant, self.law = evaluator({}, ops, of_plant), evaluator({}, ops, of_law)

    def flow_rates(self) -> list[Any]:
        return [self.plant(flow.rate) for flow in self.loop.flows]

    def intensities(self, noise: int) -> dict[int, Any]:
        """The noise's intensity in each flow that it drives."""
        return {k: self.plant(part) for k, part in self.loop.intensities[noise].items()}

    def integrator_rates(self) -> list[Any]:
        return [self.law(rate) for rate in self.loop.integrators.values()]

    def total_rates(self) -> list[Any]:
        """The integrands of `integrated`. The tallies follow from the flows."""
        return [*map(self.plant, self.loop.integrals.values()), *map(self.law, self.loop.averages.values())]


def signed_amounts(loop: Loop, amounts: Mapping[int, Any]) -> dict[int, list[Any]]:
    """What each state gains from each of these flows, when they move these amounts."""
    gains: dict[int, list[Any]] = {}
    for sign, end in ((1, "target"), (-1, "source")):
        for k, amount in amounts.items():
            if (state := getattr(loop.flows[k], end)) is not None:
                gains.setdefault(state, []).append(amount if sign > 0 else -amount)
    return gains


def net_changes(loop: Loop, amounts: Mapping[int, Any]) -> dict[int, Any]:
    return {state: functools.reduce(operator.add, gains) for state, gains in signed_amounts(loop, amounts).items()}
