"""How many passed along each flow before today, from an outset's states on their grid.

Between two times, the rates give each flow's amount a, but for noise and the error of the quadrature. The states say
that the true amounts x obey B x = Δ, where B holds each flow's effect on each compartment. So x is taken as the nearest
to a that does, in the metric of the flows' variances W:

    x = a + W Bᵀ (B W Bᵀ)⁺ (Δ - B a).

Where the states determine an amount, as in any chain such as S -> E -> I -> R, this is exact, noise included. What an
event does is one more way between states, with a = 0 and a variance that dwarfs the others.
"""

import functools
from typing import NamedTuple

import numpy as np
import sympy as sp

from epictrl.loop.law import Array
from epictrl.model import Plant, symbol
from epictrl.model.counting import Tally
from epictrl.model.evaluation import symbols_in
from epictrl.model.events import Event, Move
from epictrl.model.names import is_noise
from epictrl.simulation.course import Course, gauss_points
from epictrl.simulation.outset import Outset

# As shares of the largest variance of a flow. Together they keep the solution's rounding errors near 1e-9.
_LEAST_VARIANCE, _VARIANCE_OF_AN_EVENT = 1e-10, 1e4
_WHOLE = 1e-6


class _Way(NamedTuple):
    source: str | None
    target: str | None
    is_counted: bool


@functools.lru_cache(maxsize=16)
def passed_by(outset: Outset, tally: Tally) -> Array:
    """What a tally of the outset's plant has counted by each of its times, for each draw."""
    plant, times = outset.plant, outset.times
    course = Course(outset, plant)
    ways = [_Way(flow.source, flow.target, k in tally.flows) for k, flow in enumerate(plant.flows)]
    ways += _ways_of_events(plant, tally)
    effects = np.array([[(way.target == name) - (way.source == name) for way in ways] for name in plant.compartments])
    effects = effects.reshape(-1, len(ways))
    counted = np.array([way.is_counted for way in ways], float)
    firing = np.array([_may_fire(event, outset) for event in plant.events for _ in event.actions], float)
    firing = firing.reshape(len(ways) - len(plant.flows), len(times) - 1)

    amounts = np.zeros((outset.size, len(times)))
    for k in range(1, len(times)):
        expected, variances = _by_the_rates(course, times[k - 1], times[k])
        spreads = np.sqrt(np.append(variances, firing[:, k - 1] * _VARIANCE_OF_AN_EVENT))
        weights = (counted * spreads) @ np.linalg.pinv(effects * spreads, rcond=1e-12)
        amounts[:, k] = expected @ (counted - weights @ effects)[: len(plant.flows)]
        for name, weight in zip(plant.compartments, weights, strict=True):
            amounts[:, k] += weight * (outset.paths[name][:, k] - outset.paths[name][:, k - 1])
    if outset.has_whole_people:
        amounts = np.where(np.abs(amounts - np.round(amounts)) < _WHOLE, np.round(amounts), amounts)
    return np.cumsum(amounts, axis=1)


def _by_the_rates(course: Course, start: float, end: float) -> tuple[Array, Array]:
    """Each flow's amount in each draw; and its variance, as a share of the largest, which a count's is added to."""
    flows, length = course.plant.flows, end - start
    squares = [sp.Add(*(part**2 for name, part in flow.noise.items() if is_noise(name))) for flow in flows]
    values = course.at([*(flow.rate for flow in flows), *squares], gauss_points(np.array([start, end])).ravel())
    integrals = np.nan_to_num(np.reshape(values, (-1, course.size, 2)).mean(axis=2) * length, posinf=0, neginf=0)
    amounts, white = integrals[: len(flows)], integrals[len(flows) :]
    sizes = np.abs(amounts).mean(axis=1)
    variances = white.mean(axis=1) + (sizes if course.plant.demographic_noise else (sizes / 100) ** 2)
    return amounts.T, variances / (variances.max(initial=0) or 1) + _LEAST_VARIANCE


def _ways_of_events(plant: Plant, tally: Tally) -> list[_Way]:
    """One for each action. To set a state is to move some amount into it."""
    return [
        _Way(action.source, action.target, (number, place) in tally.moves)
        if isinstance(action, Move)
        else _Way(None, action.state, False)
        for number, event in enumerate(plant.events)
        for place, action in enumerate(event.actions)
    ]


def _may_fire(event: Event, outset: Outset) -> Array:
    """After each of the outset's times, and up to the next."""
    if not event.is_timed or not set(map(symbol, outset.params)).isdisjoint(symbols_in(event.timing)):
        return np.ones(len(outset.times) - 1)
    firings = event.times(outset.plant.param_values, outset.time)
    return np.diff(np.searchsorted(firings, outset.times * (1 + 1e-11), side="right")).clip(max=1).astype(float)
