"""Envelopes for all the episodes of one ladder, at a given risk and power."""

import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from epictrl.certificates.check.theorems.capacity.envelope import Episode
from epictrl.certificates.check.theorems.capacity.episodes import Cover, Ladder
from epictrl.certificates.check.theorems.capacity.rates import Cases
from epictrl.certificates.check.theorems.capacity.ratios import Ratios
from epictrl.certificates.search.provers.capacity.hidden import Hidden
from epictrl.certificates.search.provers.capacity.tracing import Array, Runaway, Trace, Tracer, in_floats
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rationals

ROUGH, FINE = 3e-3, 3e-5
"""Tolerances of a step: to compare choices, and for the evidence."""

_ROOM = 1e-9
_SHARE_OF_RATIOS, _SHARE_OF_INFLOW = 0.15, 0.05
_MOST_ROUNDS = 15
_SLACK = 1 + 3 * ROUGH


@dataclass(frozen=True)
class Choice:
    """Attributes:
    first_share: The share of the risk that goes to the first episode. None is as much as to each other.
    """

    ladder: Ladder
    risk: float
    power: float
    first_share: float | None = None


@dataclass(frozen=True)
class Covered:
    """`loads` has the largest share of a capacity that each envelope takes."""

    choice: Choice
    cover: Cover
    loads: list[float]

    @property
    def load(self) -> float:
        return max(self.loads)


class Coverer:
    """For one choice of the watched states, and of the least factor on a noisy report."""

    def __init__(
        self, cases: Cases, watched: Mapping[str, float], limits: Mapping[str, float], least_error: float | None
    ) -> None:
        self.cases, self.outbreak, self.watched, self.least_error = cases, cases.outbreak, dict(watched), least_error
        weights = rationals([watched.get(name, 0) for name in cases.states])
        self.weights, self.start = weights.astype(float), cases.start.astype(float)
        self.hidden = Hidden(cases, weights)
        self.carried = [i for i, c in enumerate(weights) if watched and not c and i not in self.hidden.places]
        self.rates = functools.cache(lambda regime: in_floats(cases.rates(regime)))
        self.any_rates = self.rates(self.outbreak.any_command)
        self.t_final = float(self.outbreak.t_final or math.inf)
        rows = [cases.upper(cases.row(self.outbreak.quantity(text)), self.outbreak.box) for text in limits]
        self._loads = np.array(rows, dtype=float).clip(0) / np.array([*limits.values()])[:, None]
        self._size = max([*map(float, self.outbreak.start.values()), *limits.values()])
        self._ratios = functools.cache(self.hidden.ratios)
        # The next search for the carried states' bounds begins from the last.
        self._last_carried, self._last_leading = np.zeros(len(self.carried)), 1
        self._episodes: dict[str, list[Episode]] = {}

    def refined(self, rough: Covered) -> Covered:
        """With short steps for the envelopes that come near the highest."""
        near = [place for place, load in enumerate(rough.loads) if load > 0.9 * rough.load]
        fine = self.cover(rough.choice, near)
        return fine if fine and fine.load < rough.load else rough

    def cover(self, choice: Choice, fine: Collection[int] = ()) -> Covered | None:
        """None if an envelope runs away."""
        ladder, states = choice.ladder, self.cases.states
        inflow = self.any_rates.inflow[self.cases.random]
        risk = choice.risk * (1 - 1e-6)
        ratios = self._ratios(ladder.levels[-1], risk * _SHARE_OF_RATIOS) if ladder.levels else None
        noisy_ratios = ratios is not None and any(inner < outer for inner, outer in ratios.layers.values())
        left = risk * (1 - _SHARE_OF_RATIOS * noisy_ratios - _SHARE_OF_INFLOW * inflow.any())
        tolerances = [FINE if place in fine else ROUGH for place in range(len(ladder.levels) + 1)]
        tracers = [Tracer(self.rates, choice.power, each, self.t_final, 1e3 * self._size) for each in tolerances]
        try:
            traces, carried = self._settled(tracers, ladder, ratios, self._margins(choice, left))
        except Runaway:
            return None

        points = np.vstack([trace.points for trace in traces])
        if inflow.any():
            most = (2 * inflow / points[:, self.cases.random]).sum(axis=1).max()
            if 0.5**choice.power * most * self.t_final > risk * _SHARE_OF_INFLOW:
                return None
        loads = [float((trace.points @ self._loads[:, :-1].T + self._loads[:, -1]).max()) for trace in traces]
        bounds = {states[i]: float(most) for i, most in zip(self.carried, carried, strict=True)}
        envelopes = [trace.envelope for trace in traces]
        cover = Cover(states, ladder, envelopes, ratios, bounds, choice.power, self.least_error)
        return Covered(choice, cover, loads)

    def _margins(self, choice: Choice, risk: float) -> list[Array]:
        """For each episode, how far above the cases its envelope starts."""
        random, ladder = self.cases.random, choice.ladder
        margins = [np.full(len(self.start), 1 + _ROOM) for _ in range(len(ladder.levels) + 1)]
        if random:
            count = ladder.most_later_episodes(self.outbreak) or 0
            first = choice.first_share or 1 / (count + 1)
            for place, margin in enumerate(margins):
                share = first if place == 0 or not count else (1 - first) / count
                margin[random] = (len(random) / (risk * share)) ** (1 / choice.power)
        return margins

    def _settled(
        self, tracers: list[Tracer], ladder: Ladder, ratios: Ratios | None, margins: list[Array]
    ) -> tuple[list[Trace], Array]:
        """Raise the bounds of the carried states until every episode ends under them."""
        if repr(ladder) not in self._episodes:
            self._episodes[repr(ladder)] = ladder.episodes(self.outbreak)
        episodes, places = self._episodes[repr(ladder)], self.carried
        # An envelope is positive, and one that starts far below its neighbours needs many steps.
        floor = (0.002 if tracers[0].tolerance == FINE else 0.05) * (self.start.max() or 1e-6 * self._size)
        start = np.where(self.start > 0, self.start, floor)
        first = tracers[0].trace(episodes[0], start * margins[0])
        carried = np.maximum(start[places], self._last_carried / 2)

        def later(k: int, carried: Array) -> Trace:
            return tracers[k].trace(episodes[k], self._begins_under(ladder.levels[k - 1], ratios, carried) * margins[k])

        if places:  # one episode mostly sets the bounds, so that the others need be traced just once
            leading = later(min(self._last_leading, len(ladder.levels)), carried)
            carried = np.maximum(carried, _SLACK * self._lasting(leading, carried))
        for _ in range(_MOST_ROUNDS):
            traces = [first, *(later(k, carried) for k in range(1, len(episodes)))]
            ends = np.array([trace.points[trace.late][:, places].max(axis=0) for trace in traces])
            if (ends <= carried).all():
                if places:
                    self._last_carried, self._last_leading = carried, 1 + int(ends[1:, 0].argmax())
                return traces, carried
            lasting = [self._lasting(trace, carried) for trace in traces[1:]]
            carried = np.max([carried, *(_SLACK * np.array([*ends, *lasting]))], axis=0)
        name = self.cases.states[places[int(np.argmax((ends / carried).max(axis=0)))]]
        raise NotProved(f"{name} is not shown to drain between outbreaks, so no level is proved for it.")

    def _lasting(self, trace: Trace, carried: Array) -> Array:
        """The bounds that the episode would just end under, if each state kept its inflow."""
        points, times = trace.points[trace.late][:, self.carried], trace.times[trace.late]
        decay = np.exp(np.outer(times, np.diag(self.any_rates.drift)[self.carried]))
        kept = decay * trace.points[0, self.carried] / carried
        return np.where(kept < 1, (points - kept * carried) / (1 - kept), 0).max(axis=0)

    def _begins_under(self, level: float, ratios: Ratios | None, carried: Array) -> Array:
        most = level / np.where(self.weights > 0, self.weights, 1)
        most[self.carried] = carried
        if ratios:
            most[self.hidden.places] = [outer * (level + ratios.offset) for _, outer in ratios.layers.values()]
        return most
