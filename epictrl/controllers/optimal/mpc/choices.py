"""Which values an MPC's inputs may take, and what it costs to change them."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from epictrl.controllers.optimal.levels import Levels, check_within
from epictrl.controllers.optimal.problem import Problem
from epictrl.errors import unknown_name
from epictrl.model import checks

MAX_LEVELS = 100

Prices = float | Mapping[str, float]
_Setting = TypeVar("_Setting")


def read_prices(move_cost: object) -> Prices | None:
    if isinstance(move_cost, Mapping):
        named = checks.mapping(move_cost, "move_cost", "{'u': 0.1}")
        return {name: checks.non_negative(each, f"The move_cost of {name}") for name, each in named.items()} or None
    return None if move_cost is None else checks.non_negative(move_cost, "move_cost")


class Choices:
    """The settings on one problem.

    Attributes:
        levels: For each input; none if it is continuous.
        prices: Of a unit of change in each input.
        lower, upper: The bounds, narrowed to the levels.
        half: Half control within them.
    """

    def __init__(self, problem: Problem, levels: Levels | None, move_cost: Prices | None) -> None:
        inputs = problem.plant.inputs
        self.levels: list[Sequence[float]] = _by_input(levels, inputs, (), "levels")
        self.prices = np.array(_by_input(move_cost, inputs, 0.0, "move_cost"))
        self.lower, self.upper, self.half = problem.lower.copy(), problem.upper.copy(), problem.part_way(0.5)
        for i, (name, own) in enumerate(zip(inputs, self.levels, strict=True)):
            if not own:
                continue
            check_within(name, own, self.lower[i], self.upper[i])
            self.lower[i], self.upper[i], self.half[i] = own[0], own[-1], (own[0] + own[-1]) / 2

    @property
    def are_plain(self) -> bool:
        return not any(self.levels) and not self.prices.any()


def _by_input(
    given: _Setting | Mapping[str, _Setting] | None, inputs: Sequence[str], default: _Setting, what: str
) -> list[_Setting]:
    if not isinstance(given, Mapping):
        return [default if given is None else given] * len(inputs)
    for name in given:
        if name not in inputs:
            raise unknown_name(name, inputs, "input", what)
    return [given.get(name, default) for name in inputs]
