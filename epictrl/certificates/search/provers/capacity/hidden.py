"""The least ratios of hidden states to what a rule watches."""

import math
from collections.abc import Callable

from epictrl.certificates.check.theorems.capacity.rates import Cases
from epictrl.certificates.check.theorems.capacity.ratios import Ratios, Sight, sight_of
from epictrl.certificates.search.provers.capacity.tracing import in_floats
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact

_ROOM = 1e-6
_MOST_SWEEPS = 200
_LARGEST_RATIO = 1e9


class Hidden:
    """The states that feed the watched ones, and are not watched."""

    def __init__(self, cases: Cases, weights: Exact) -> None:
        watched = {i for i, weight in enumerate(weights) if weight}
        self.cases, self.places = cases, [i for i in cases.feeding(watched) if i not in watched]
        if self.places:
            exact = sight_of(cases, weights, self.places)
            parts = (exact.weights, exact.least_drift, exact.noise)
            self.sight: Sight[float] = Sight(in_floats(exact.rates), *(part.astype(float) for part in parts))
        self.start, self.first_report = cases.start.astype(float), float(weights @ cases.start)
        self.t_final = float(cases.outbreak.t_final or math.inf)

    def ratios(self, level: float, risk: float) -> Ratios | None:
        """Those that bound the hidden states best at a report of `level`, and fail with a chance of at most `risk`."""
        if not self.places:
            return None
        # Only flows that need no cases make the offset matter to the ratios.
        constant = self.sight.rates.inflow[self.places].any() or self.sight.least_drift[-1] < 0
        found, obstacle = [], None
        for offset in [level * 3.0**k for k in range(-4, 4)] if constant else [level * _ROOM]:
            try:
                found.append(self._with_offset(offset, level, risk / len(self.places)))
            except NotProved as error:
                obstacle = error
        if not found:
            raise NotProved(str(obstacle))
        return min(found, key=lambda each: sum(outer for _, outer in each.layers.values()) * (level + each.offset))

    def _with_offset(self, offset: float, level: float, risk: float) -> Ratios:
        """A larger ratio of one state asks more of the others, so they are raised in turn until all hold."""
        inner = {i: max(self.start[i] / (self.first_report + level), 1 / _LARGEST_RATIO) for i in self.places}
        floor, outer = dict(inner), dict(inner)
        for _ in range(_MOST_SWEEPS):
            failing = [i for i in self.places if not self._holds(i, inner[i], outer, offset, risk)]
            if not failing:
                needed = max(self.start[i] / inner[i] for i in self.places) * (1 + _ROOM) - self.first_report
                layers = {self.cases.states[i]: (float(inner[i]), float(outer[i])) for i in self.places}
                return Ratios(layers, float(max(offset, needed)))
            for i in failing:
                inner[i], outer[i] = self._layer(i, floor[i], outer, offset, risk)
        raise self._outlasts(failing[0])

    def _layer(self, i: int, floor: float, outer: dict[int, float], offset: float, risk: float) -> tuple[float, float]:
        def turns_back(ratio: float) -> bool:
            return self._pull(i, ratio, outer | {i: ratio}, offset)[0] >= 0

        balance = self._least(i, turns_back, floor) * (1 + _ROOM)
        if not self._pull(i, balance, outer | {i: balance}, offset)[1]:
            return balance, balance

        # The pull grows with the distance from the balance, so the best layer is the outer half of that distance.
        def is_wide_enough(width: float) -> bool:
            return self._holds(i, balance + width, outer | {i: balance + 2 * width}, offset, risk)

        width = self._least(i, is_wide_enough, balance * _ROOM) * 1.01
        return balance + width, balance + 2 * width

    def _pull(self, i: int, inner: float, outer: dict[int, float], offset: float) -> tuple[float, float]:
        pull, variance = self.sight.pull_and_variance(i, inner, outer, offset)
        # States that leave at the same rate have a pull of exactly 0, which rounding must not spoil.
        return 0.0 if abs(pull) < 1e-14 * inner else pull, variance

    def _holds(self, i: int, inner: float, outer: dict[int, float], offset: float, risk: float) -> bool:
        pull, variance = self._pull(i, inner, outer, offset)
        if pull <= 0 or not variance:
            return pull >= 0 and not variance
        steepness = 2 * pull / variance
        depth = min(steepness * (outer[i] - inner), 500)
        return pull * steepness * self.t_final <= risk * (math.expm1(depth) - depth)

    def _least(self, i: int, is_enough: Callable[[float], bool], low: float) -> float:
        if (least := least_passing(is_enough, low, _LARGEST_RATIO)) is None:
            raise self._outlasts(i)
        return least

    def _outlasts(self, i: int) -> NotProved:
        name = self.cases.states[i]
        return NotProved(
            f"The rule does not see {name}, and {name} may outlast what it sees, so a low report does not bound it. "
            f"Let the rule watch a sum that holds {name}."
        )


def least_passing(is_enough: Callable[[float], bool], low: float, most: float) -> float | None:
    """By doubling from `low`, and then bisection. None if nothing up to `most` is enough."""
    high = low
    while not is_enough(high):
        low, high = high, 2 * high
        if high > most:
            return None
    while high > low * (1 + _ROOM):
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high
