"""`Ratios`: hidden states stay under multiples of what the rule watches, but for a small chance.

Proof: docs/capacity.md, "Lemma 2". The numbers in comments are its conditions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Generic, TypeVar

import numpy as np

from epictrl.certificates.check.theorem import Positive
from epictrl.certificates.check.theorems.capacity.rates import Cases, Rates, Row
from epictrl.certificates.claims import Record
from epictrl.exact.intervals import End, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import combine
from epictrl.exact.rationals import Exact, rational, rationals

Number = TypeVar("Number", Fraction, float)


@dataclass(frozen=True)
class Sight(Generic[Number]):
    """The rates of the cases and of y = `weights` x, under any command. A search may put floats in them.

    Attributes:
        least_drift: B, and last β.
        noise: H, a row for each noise.
    """

    rates: Rates
    weights: Exact
    least_drift: Exact
    noise: Exact

    def pull_and_variance(
        self, i: int, inner: Number, outer: Mapping[int, Number], offset: Number
    ) -> tuple[Number, Number]:
        """m and s², for hidden state i in its layer from `inner` to `outer[i]`."""
        watched = np.flatnonzero(self.weights)
        most = 0 * self.weights
        most[watched], most[list(outer)] = 1 / self.weights[watched], list(outer.values())
        own_noise, seen_noise = self.rates.noise[:, i] @ most, self.noise @ most
        noise = own_noise + outer[i] * seen_noise
        gains, seen = self.rates.drift[i], self.least_drift[:-1]

        def drift(ratio: Number) -> Number:
            net = gains - ratio * seen
            square = inner * (2 * ratio - inner) if seen[i] >= 0 else ratio * ratio
            from_hidden = sum(max(net[j], 0) * outer[j] for j in outer if j != i)
            from_outside = (self.rates.inflow[i] - ratio * self.least_drift[-1]) / offset
            from_watched = max(from_outside, *(net[watched] / self.weights[watched]))
            return gains[i] * ratio - seen[i] * square + from_hidden + from_watched

        return -max(drift(inner), drift(outer[i])) - (noise * seen_noise).sum(), (noise * noise).sum()


def sight_of(cases: Cases, weights: Exact, hidden: Sequence[int]) -> Sight[Fraction]:
    """Raises `NotProved` unless the loop has the form that (3) asks for."""
    outbreak = cases.outbreak

    def watched_sum(rows: list[Row]) -> Row:
        return [combine(zip(weights, column, strict=True)) for column in zip(*rows, strict=True)]

    rates = cases.rates(outbreak.any_command)
    least_drift = cases.lower(watched_sum(cases.drifts), outbreak.box)
    noise = cases.sizes([watched_sum(rows) for rows in cases.noises], outbreak.box)
    for j, name in enumerate(cases.states):
        feeds = rates.drift[hidden, j].any() or rates.noise[:, hidden, j].any() or noise[:, j].any()
        if j not in hidden and not weights[j] and (feeds or least_drift[j] < 0):
            raise NotProved(f"{name} acts on the hidden or watched states, and has no ratio to the watched ones.")
    _require_no_limit_lowers(cases, weights)
    return Sight(rates, weights, least_drift, noise)


def _require_no_limit_lowers(cases: Cases, weights: Exact) -> None:
    weight: dict[str | None, Fraction] = dict(zip(cases.states, weights, strict=True))
    for flow in cases.outbreak.plant.flows:
        for empty in cases.outbreak.domain.flows.limited_ends(flow):
            other = flow.target if empty == flow.source else flow.source
            if weight.get(other, 0) > weight.get(empty, 0):
                raise NotProved(
                    f"The flow {flow.arrow} can draw on {empty} when that is empty, so the reports of {other} do not "
                    f"bound the hidden states. Make the flow vanish with {empty}, or leave {empty} out of its arrow."
                )


class Ratios(Record, frozen=True):
    """Attributes:
    layers: α and ρ for each hidden state.
    offset: ε.
    """

    layers: dict[str, tuple[Positive, Positive]]
    offset: Positive

    def chance(self, cases: Cases, weights: Exact) -> End:
        """That of a ratio passing its ρ by t_final."""
        layers = {cases.states.index(name): rationals(layer) for name, layer in self.layers.items()}
        outer, offset = {i: layer[1] for i, layer in layers.items()}, rational(self.offset)
        sight = sight_of(cases, weights, list(layers))
        total: End = Fraction(0)
        for i, (inner, _) in layers.items():
            if inner > outer[i] or cases.start[i] > inner * (weights @ cases.start + offset):  # (3)
                raise NotProved(f"The ratio of {cases.states[i]} does not start below its layer.")
            pull, variance = sight.pull_and_variance(i, inner, outer, offset)
            if pull < 0 or (variance and not pull):  # (4)
                raise NotProved(f"The ratio of {cases.states[i]} to the watched states is not shown to hold.")
            if variance:
                total += _crossing(pull, variance, outer[i] - inner, cases.outbreak.t_final)
        return total


def _crossing(pull: Fraction, variance: Fraction, width: Fraction, t_final: Fraction | None) -> End:
    steepness = 2 * pull / variance
    depth = min(steepness * width, Fraction(500))  # ψ rises, so a smaller argument is safe
    barrier = Interval.of(depth).exp().low - 1 - depth
    if t_final is None or barrier <= 0:
        return Fraction(1)
    return min(pull * steepness * t_final / barrier, Fraction(1))
