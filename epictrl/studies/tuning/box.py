"""What `tune` may change: from `over` to a unit cube, and from a point of that to a scenario."""

import fnmatch
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epictrl.controllers.base import plain
from epictrl.errors import InputError, shorten
from epictrl.model import checks
from epictrl.studies.spec.arguments import located
from epictrl.studies.spec.scenario import Scenario, with_entry

NAME = "tuned"
"""Of the scenario's one strategy."""
MAX_ARGUMENTS = 200


class Box:
    """`ranges` has each tuned value's (low, high), with every * of `over` written out."""

    def __init__(self, scenario: Scenario, over: object) -> None:
        given = checks.mapping(over, "over", '{"gain": (1, 4)}')
        if not given:
            raise InputError('over is empty. Name an argument to tune and its range, as in {"gain": (1, 4)}.')
        self._scenario = scenario
        named = []
        for key, ends in given.items():
            low, high = checks.interval(ends, f"the range of {key}")
            checks.positive(high - low, f"The width of the range of {key}")
            with located("over"):
                named += [(name, (low, high)) for name in self._matching(key)]
        checks.whole(len(named), "The number of values to tune", 1, MAX_ARGUMENTS)
        with located("over"):
            places = [(name, scenario.place(f"{NAME}.{name}")[1:]) for name, _ in named]
            for (one, first), (other, second) in itertools.permutations(places, 2):
                if first[: len(second)] == second:
                    raise InputError(f"{one!r} and {other!r} set the same value. Keep one of the two.")
        self.ranges: dict[str, tuple[float, float]] = dict(named)
        self._places = dict(places)

    def __len__(self) -> int:
        return len(self.ranges)

    def values(self, point: Sequence[float] | np.ndarray) -> dict[str, float]:
        values = {}
        for (name, (low, high)), share in zip(self.ranges.items(), point, strict=True):
            value = low * (high / low) ** share if _is_logarithmic(low, high) else low + (high - low) * share
            values[name] = float(min(max(value, low), high))
        return values

    def point(self, values: Mapping[str, Any]) -> np.ndarray:
        """The nearest point of the cube. Where a value is no number, its centre."""
        shares = []
        for name, (low, high) in self.ranges.items():
            if not isinstance(values[name], int | float):
                shares.append(0.5)
                continue
            value = min(max(values[name], low), high)
            logarithmic = _is_logarithmic(low, high)
            shares.append(math.log(value / low, high / low) if logarithmic else (value - low) / (high - low))
        return np.array(shares)

    def as_given(self) -> np.ndarray:
        """The point of the controller's own values."""
        return self.point({name: self._scenario.value(f"{NAME}.{name}") for name in self.ranges})

    def corners(self) -> list[dict[str, float]]:
        """The centre of the box and its corners; of very many, two."""
        size = len(self)
        corners = itertools.product((0, 1), repeat=size) if size <= 4 else [[0] * size, [1] * size]
        return [self.values(point) for point in ([0.5] * size, *corners)]

    def at(self, values: Mapping[str, float]) -> Scenario:
        """Each argument is set once, however many of its entries change."""
        arguments: dict[str, Any] = {}
        with located("over"):
            for name, value in values.items():
                argument, *inner = self._places[name]
                key = f"{NAME}.{argument}"
                before = arguments[key] if key in arguments else self._scenario.value(key)
                arguments[key] = with_entry(before, inner, value)
            return self._scenario.at(arguments)

    def _matching(self, key: str) -> list[str]:
        """A * stands for any text within one part of a key: "gain.0.*", "inputs.u.*.1", or the parameters "k*"."""
        if "*" not in key:
            return [key]
        first, *later = key.split(".")
        if "*" in first:
            names = self._matches(self._scenario.strategies[NAME].to_dict().get("params"), first)  # type: ignore[union-attr]
        else:
            names = [first]
        for part in later:
            names = [
                f"{name}.{entry}"
                for name in names
                for entry in (self._matches(self._scenario.value(f"{NAME}.{name}"), part) if "*" in part else [part])
            ]
        if not names:
            raise InputError(
                f"{shorten(key)} matches nothing. A * stands for the entries of a list or a table that the controller "
                'was given, as in "gain.0.*", or for parameters, as in "k*".'
            )
        return names

    @staticmethod
    def _matches(container: object, pattern: str) -> list[str]:
        container = plain(container)
        entries = (
            range(len(container)) if isinstance(container, list) else container if isinstance(container, dict) else ()
        )
        # Brackets are part of a group's names, and no set of characters.
        return [str(each) for each in entries if fnmatch.fnmatchcase(str(each), pattern.replace("[", "[[]"))]


def _is_logarithmic(low: float, high: float) -> bool:
    return 0 < 10 * low <= high
