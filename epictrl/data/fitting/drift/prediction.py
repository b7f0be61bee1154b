"""The counts that a plant predicts, for several values of the unknowns in one run."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from epictrl.data.fitting.drift.passages import Passage, passage_of, with_counters
from epictrl.data.fitting.problem import FitProblem
from epictrl.data.fitting.series import Series
from epictrl.data.fitting.unknowns import Unknowns
from epictrl.errors import EpictrlWarning, SimulationError
from epictrl.loop.law import Array
from epictrl.model import TIME, Plant, evaluate, symbol
from epictrl.simulation import Run, simulate

_WORTH_THREADS = 64
_INSTANT = 1e-8
"""A share of the run."""


@dataclass(frozen=True)
class Predictor:
    """The problem's plant has no noise."""

    problem: FitProblem

    @property
    def plant(self) -> Plant:
        return self.problem.plant

    @property
    def unknowns(self) -> Unknowns:
        return self.problem.unknowns

    @property
    def series(self) -> Sequence[Series]:
        return self.problem.series

    def can_start(self, points: Array) -> np.ndarray:
        """Whether each point gives the plant a start that it can have."""
        settings, sound = self.unknowns.settings(points), np.ones(len(points), bool)
        for state in self.unknowns.varying_states:
            sound &= np.isfinite(settings[state]) & ((settings[state] >= 0) | (state not in self.plant.compartments))
        return sound

    def run(self, points: Array) -> Run:
        """A path for each point, with its warnings kept in the run and not given: trial values may be wild."""
        if not self.can_start(points).all():
            raise SimulationError(f"The start of {' or '.join(self.unknowns.varying_states)} is negative or undefined.")
        plant, settings = self._counting_plant, self.unknowns.settings(points)
        times = np.unique(np.concatenate([[0.0], *(end for s in self.series for end in (s.begins, s.ends))]))
        if self._counters and any(series.periods for series in self.series):
            times = np.union1d(times, np.maximum(times - _INSTANT * times[-1], 0))
        varied = {name: values for name, values in settings.items() if name in plant.params or name in plant.states}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EpictrlWarning)
            return simulate(
                plant,
                self.problem.controller,
                x0=self.unknowns.start_at(points[0]) | dict.fromkeys(self._counters, 0.0),
                t_final=times[-1],
                times=times,
                paths=len(points),
                keep=len(points),
                integrals={tally.name: passage.rate for tally, passage in self._tallies.items()},
                uncertain=varied,
                threads=1 if len(points) < _WORTH_THREADS else None,
            )

    @functools.cached_property
    def _tallies(self) -> dict[sp.Symbol, Passage]:
        counts = [series.quantity.count for series in self.series]
        return {name: passage_of(tally, self.plant) for count in counts for name, tally in count.tallies.items()}

    @property
    def _counters(self) -> dict[str, Passage]:
        """The simulator integrates each tally's rate. What events add to it is a state of this name."""
        return {_counter(tally): passage for tally, passage in self._tallies.items() if passage.amounts}

    @functools.cached_property
    def _counting_plant(self) -> Plant:
        return with_counters(self.plant, self._counters)

    def __call__(self, points: Array) -> list[Array]:
        """Each series' means, (points, counts). Raises `SimulationError` if a point cannot be run."""
        run, settings = self.run(points), self.unknowns.settings(points)
        times = run.time
        constants = self.plant.param_values | {symbol(name): values[:, None] for name, values in settings.items()}
        paths = {symbol(name): path for name, path in {**run.states, **run.inputs}.items()}
        paths |= {tally: run.integrals[tally.name] for tally in self._tallies} | {TIME: times[None]}

        def values_at(moments: Array, series: Series) -> dict[sp.Symbol, Any]:
            records = np.searchsorted(times, moments)
            values = constants | {name: path[:, records] for name, path in paths.items()}
            for tally in (tally for tally in series.quantity.count.tallies if self._tallies[tally].amounts):
                moved = run.states[_counter(tally)]
                # A period's own events begin with those of its first instant, so the record before that is read.
                earlier = np.where(records > 0, moved[:, records - 1], 0)
                values[tally] = values[tally] + (earlier if series.periods else moved[:, records])
            return values

        def predict(series: Series) -> Array:
            before, after = values_at(series.begins, series), values_at(series.ends, series)
            quantity = series.quantity
            if quantity.kind == "new":
                after |= {tally: after[tally] - before[tally] for tally in quantity.count.tallies}
            [mean] = evaluate([quantity.count.expression], after)
            if quantity.kind == "cumulative":
                mean = mean - evaluate([quantity.count.expression], before)[0]
            if not np.isfinite(mean).all():
                raise SimulationError(f"{quantity.text!r} is not finite.")
            return np.broadcast_to(mean * self.problem.factors(series), (len(points), len(series.ends)))

        return [predict(series) for series in self.series]


def _counter(tally: sp.Symbol) -> str:
    return f"{tally.name}_moved"
