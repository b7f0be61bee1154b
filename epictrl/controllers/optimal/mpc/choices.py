"""Which values an MPC's inputs may take, and what it costs to change them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from epictrl.controllers.optimal.problem import Problem
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model import checks

MAX_LEVELS = 100

Levels = Sequence[float] | Mapping[str, Sequence[float]]
Prices = float | Mapping[str, float]
_Setting = TypeVar("_Setting")


def read_levels(levels: object) -> Levels | None:
    if isinstance(levels, Mapping):
        named = checks.mapping(levels, "levels", "{'u': [0, 0.5]}")
        return {name: _sorted_levels(each, f"The levels of {name}") for name, each in named.items()} or None
    return None if levels is None else _sorted_levels(levels, "levels")


def _sorted_levels(levels: object, what: str) -> list[float]:
    if isinstance(levels, str | Mapping) or not isinstance(levels, Iterable) or getattr(levels, "ndim", 1) != 1:
        raise InputError(f"{what} must be a list of numbers, such as [0, 0.2, 0.55], not {shorten(levels)}.")
    values = sorted({checks.finite(each, "A level") for each in levels})
    if not 2 <= len(values) <= MAX_LEVELS:
        raise InputError(f"{what} must hold from 2 to {MAX_LEVELS} different values to choose from, not {len(values)}.")
    return values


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
            if own[0] < self.lower[i] or own[-1] > self.upper[i]:
                raise InputError(
                    f"The levels {shorten(list(own))} leave the bounds ({self.lower[i]:g}, {self.upper[i]:g}) of "
                    f"{name}. Change the one or the other; or name the inputs that take levels, as in "
                    "levels={'u': [0, 0.5]}."
                )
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
