"""The counts that a plant predicts, for several values of the unknowns in one run."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epictrl.data.fitting.series import Series
from epictrl.data.fitting.unknowns import Unknowns
from epictrl.errors import EpictrlWarning, SimulationError
from epictrl.loop.law import Array, HasLaw
from epictrl.model import TIME, Plant, evaluate, symbol
from epictrl.simulation import simulate


@dataclass(frozen=True)
class Predictor:
    """`plant` has no noise. `controller` supplies the inputs that were applied while the counts were made."""

    plant: Plant
    controller: HasLaw | None
    unknowns: Unknowns
    series: Sequence[Series]

    def __call__(self, points: Array) -> list[Array]:
        """Each series' means, (points, counts). Raises `SimulationError` if a point cannot be run."""
        plant, settings = self.plant, self.unknowns.settings(points)
        for state in self.unknowns.varying_states:
            if not np.isfinite(settings[state]).all() or (plant.compartmental and (settings[state] < 0).any()):
                raise SimulationError(f"The start of {state} is negative or undefined.")
        times = np.unique(np.concatenate([[0.0], *(end for s in self.series for end in (s.begins, s.ends))]))
        tallies = {tally: rate for series in self.series for tally, rate in series.quantity.tallies.items()}
        varied = {name: values for name, values in settings.items() if name in plant.params or name in plant.states}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EpictrlWarning)  # trial values may be wild
            run = simulate(
                plant,
                self.controller,
                x0=self.unknowns.start_at(points[0]),
                t_final=times[-1],
                times=times,
                paths=len(points),
                keep=len(points),
                integrals={tally.name: rate for tally, rate in tallies.items()},
                uncertain=varied,
                threads=1,
            )
        constants = plant.param_values | {symbol(name): values[:, None] for name, values in settings.items()}
        paths = {symbol(name): path for name, path in {**run.states, **run.inputs}.items()}
        paths |= {tally: run.integrals[tally.name] for tally in tallies} | {TIME: times[None]}

        def predict(series: Series) -> Array:
            before, after = (
                constants | {name: path[:, np.searchsorted(times, moments)] for name, path in paths.items()}
                for moments in (series.begins, series.ends)
            )
            quantity = series.quantity
            if quantity.kind == "new":
                after |= {tally: after[tally] - before[tally] for tally in quantity.tallies}
            [mean] = evaluate([quantity.expression], after)
            if quantity.kind == "cumulative":
                mean = mean - evaluate([quantity.expression], before)[0]
            if not np.isfinite(mean).all():
                raise SimulationError(f"{quantity.text!r} is not finite.")
            return np.broadcast_to(mean, (len(points), len(series.ends)))

        return [predict(series) for series in self.series]
