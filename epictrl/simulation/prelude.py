"""`Prelude`: what a run that starts from an outset reads of the times before 0."""

import functools
import math

import numpy as np
import sympy as sp

from epictrl.errors import InputError
from epictrl.loop.law import Array
from epictrl.loop.observation import Observation
from epictrl.loop.streams import Stream
from epictrl.model import Plant, evaluate, symbol
from epictrl.simulation.course import Course
from epictrl.simulation.passages import passed_by
from epictrl.simulation.randomness import OutsetDraws

MAX_EARLY_VALUES = 10**8


class Prelude(Course):
    """The course in the time of a plant that begins today. It is the `KnownPast` of a filter too.

    What has happened stays as it was drawn, whatever has been changed in the plant since.
    """

    def __init__(self, draws: OutsetDraws, plant: Plant) -> None:
        super().__init__(draws.outset, plant, 0.0)
        self.draws = draws

    @functools.cached_property
    def drawn(self) -> dict[str, Array]:
        found = {name: self.outset.present[name] for name in self.draws.uncertain_names}
        chains = {name: stages for name, stages in self.plant.stages.items() if found.keys() >= set(stages)}
        return found | {name: np.sum([found[each] for each in stages], axis=0) for name, stages in chains.items()}

    def early_reports(self, name: str, stream: Stream) -> Array:
        count = stream.count(name, self.plant)
        if _number_early(stream) * self.size > MAX_EARLY_VALUES:
            raise InputError(f"Too many reports of the stream {name} are on their way. Lengthen its period.")
        times = np.arange(_number_early(stream)) * stream.period - stream.delay
        # These reports are yet to be published, so they have the run's parameters, such as a reported share.
        given: dict[sp.Symbol, Array | float] = {
            symbol(each): self.drawn[each][:, None] if each in self.drawn else value
            for each, value in self.plant.params.items()
        }
        for tally, totals in self._totals(name, stream).items():
            earlier = self.joined(totals, times - stream.period) if count.kind == "new" else 0
            given[tally] = self.joined(totals, times) - earlier
        return self.at([count.expression], times, given)[0]

    def carried(self, name: str, stream: Stream) -> dict[sp.Symbol, Array]:
        is_new = stream.count(name, self.plant).kind == "new"
        began = (_number_early(stream) - 1) * stream.period - stream.delay if is_new else -math.inf
        return {
            tally: totals[:, -1] - self.joined(totals, np.array([began]))[:, 0]
            for tally, totals in self._totals(name, stream).items()
        }

    def _totals(self, name: str, stream: Stream) -> dict[sp.Symbol, Array]:
        """What each of the stream's tallies has counted by each of `times`."""
        totals = {}
        for row, tally in stream.count(name, self.plant).tallies.items():
            if tally.rate is not None:
                totals[row] = self.integral(tally.rate)
            elif (earlier := tally.in_plant(self.outset.plant)) is not None:
                totals[row] = passed_by(self.outset, earlier)
            else:
                totals[row] = np.zeros((self.size, len(self.times)))
        return totals


def _number_early(stream: Stream) -> int:
    """How many reports describe a time before 0."""
    return math.ceil(stream.delay / stream.period - 1e-9)


def reach_of(plant: Plant, observation: Observation) -> float:
    """How far back a run can read. A running total goes back to the beginning."""
    reaches = [observation.delay]
    for name, stream in (observation.streams or {}).items():
        kind = stream.count(name, plant).kind
        reaches.append(math.inf if kind == "cumulative" else stream.delay + stream.period * (kind == "new"))
    return max(reaches) + max(evaluate([node.delay for node in plant.delays], plant.param_values), default=0.0)
