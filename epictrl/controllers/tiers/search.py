"""The cheapest thresholds that keep a capacity in simulation. Nothing is claimed from these runs.

Cost and safety both jump as a threshold passes a report, so the search uses no slopes. For each of a few spacings it
finds the highest thresholds that are safe, and then moves the best of them by ever smaller factors.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from epictrl.assurance.question import Question
from epictrl.assurance.trial import Trial
from epictrl.controllers.base import Controller
from epictrl.errors import SimulationError

Thresholds = tuple[float, ...]

COST = "cost of the tiers"

_SPACINGS = (1, 3, 10, 100)
_LOWER = (2, 8, 64)
_STRIDES = (2, 1.4, 1.15, 1.05)
_MOST_MOVES = 80
_MOST_WIDENINGS = 12


class Score(NamedTuple):
    risk: float
    cost: float


def scaled(thresholds: Iterable[float], factor: float = 1.0) -> Thresholds:
    """In order, and to three digits, as a rule would be published. Only such thresholds are ever tried."""
    return tuple(sorted(float(f"{each * factor:.3g}") for each in thresholds))


def spaced(count: int, spacing: float) -> Thresholds:
    """Thresholds that rise to 1, where the lowest is `spacing` times below."""
    return tuple(spacing ** (-k / max(count - 1, 1)) for k in reversed(range(count)))


def edge(holds: Callable[[float], bool], good: float, bad: float, within: float = 1.02) -> float:
    """A value that `holds`, within a factor of one that does not; from two such positive values."""
    while max(good / bad, bad / good) > within:
        middle = math.sqrt(good * bad)
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good


class Search:
    """Scores rules on one set of paths, `question.paths` of them, and counts as safe a share up to `question.risk`."""

    def __init__(self, rule: Controller, count: int, question: Question) -> None:
        self.rule, self.count, self.question = rule, count, question
        self._scores: dict[Thresholds, Score] = {}

    def measure(self, rule: Controller, room: float = 1.0) -> Score:
        """With `room` times the capacity."""
        capacity = {text: room * limit for text, limit in self.question.capacity.items()}
        trial = Trial(dataclasses.replace(self.question, controller=rule, capacity=capacity))
        try:
            broken, run = trial.run(self.question.seed, self.question.paths)
        except SimulationError:
            return Score(1.0, math.inf)
        return Score(float(broken.mean()), float(run.metrics[COST].to_numpy().mean()))

    def score(self, thresholds: Thresholds) -> Score:
        if thresholds not in self._scores:
            self._scores[thresholds] = self.measure(self.rule.replace(thresholds=thresholds))
        return self._scores[thresholds]

    def is_safe(self, thresholds: Thresholds) -> bool:
        return self.score(thresholds).risk <= self.question.risk

    def cheapest(self, candidates: Iterable[Thresholds]) -> Thresholds | None:
        """Of equal costs, the lowest thresholds, which leave the most room."""
        return min(candidates, key=lambda each: (self.score(each).cost, each), default=None)

    def best(self) -> Thresholds | None:
        """None if nothing that was tried is safe."""
        strictest, top = (0.0,) * self.count, min(self.question.capacity.values())
        self.score(strictest)
        for spacing in _SPACINGS[: 1 if self.count == 1 else None]:
            shape = spaced(self.count, spacing)
            if (found := self._highest_safe(shape, top)) is None:
                break
            top = found
            # A cost that counts the ill, or a chance to end the outbreak, may favour acting earlier than is needed.
            for factor in _LOWER:
                self.score(scaled(shape, top / factor))
        best = self.cheapest(filter(self.is_safe, list(self._scores)))
        return best and self._refined(best)

    def _highest_safe(self, shape: Thresholds, top: float) -> float | None:
        def is_safe(value: float) -> bool:
            return self.is_safe(scaled(shape, value))

        began_safe = is_safe(top)
        for _ in range(_MOST_WIDENINGS):
            other = top * 4 if began_safe else top / 4
            if is_safe(other) != began_safe:
                return edge(is_safe, min(top, other), max(top, other))
            if began_safe and self.score(scaled(shape, other)) == self.score(scaled(shape, top)):
                break  # no report reaches them
            top = other
        return top if began_safe else None

    def _refined(self, best: Thresholds) -> Thresholds:
        budget = len(self._scores) + _MOST_MOVES
        for stride in _STRIDES:
            while len(self._scores) < budget:
                safe = filter(self.is_safe, itertools.islice(_neighbours(best, stride), _MOST_MOVES))
                better = next((each for each in safe if self.score(each).cost < self.score(best).cost), None)
                if better is None:
                    break
                best = better
        return best


def _neighbours(thresholds: Thresholds, stride: float) -> Iterator[Thresholds]:
    """Move one threshold; or, to follow the edge of what is safe, one up and the next one down."""
    for k, factor in itertools.product(range(len(thresholds)), (stride, 1 / stride)):
        moved = list(thresholds)
        moved[k] *= factor
        yield scaled(moved)
        if k + 1 < len(moved):
            moved[k + 1] /= factor
            yield scaled(moved)
