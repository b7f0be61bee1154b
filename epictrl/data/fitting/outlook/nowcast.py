"""`Nowcast`: what the counts say of today."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epictrl.data.fitting.posterior import Posterior
from epictrl.data.tables.times import show_time
from epictrl.errors import unknown_name
from epictrl.loop.law import Array
from epictrl.model import Plant, checks
from epictrl.simulation.outset import Outset

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes

_FEWEST_TIMES, _MOST_TIMES = 40, 400
_MOST_PANELS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Nowcast(Outset):
    """Draws of today's state and of the parameters, given all counts. As `uncertain=`, it starts a run today.

    Attributes:
        level: The coverage of the intervals.
        labels: The table's dates or numbers for `times`.
    """

    level: float
    labels: pd.Index

    @property
    def counts_days(self) -> bool:
        return super().counts_days and abs((self.labels[-1] - self.labels[0]) / pd.Timedelta(days=1) - self.time) < 1e-3

    @property
    def _courses(self) -> dict[str, Array]:
        totals = {name: np.sum([self.paths[each] for each in stages], 0) for name, stages in self.plant.stages.items()}
        return {name: self.paths[name] for name in self.plant.readable} | totals

    @property
    def draws(self) -> pd.DataFrame:
        """Equally likely rows, with a column for each state and each uncertain parameter."""
        return pd.DataFrame({name: course[:, -1] for name, course in self._courses.items()} | dict(self.params))

    @property
    def mean(self) -> dict[str, float]:
        return {str(name): float(value) for name, value in self.draws.mean().items()}

    @property
    def table(self) -> pd.DataFrame:
        """The mean, the median and the interval of each."""
        draws = self.draws
        shares = {"median": 0.5, "low": (1 - self.level) / 2, "high": (1 + self.level) / 2}
        return pd.DataFrame({"mean": draws.mean(), **{name: draws.quantile(share) for name, share in shares.items()}})

    def plot(
        self, ax: Axes | Sequence[Axes] | None = None, *, states: Sequence[str] | None = None, log: bool = False
    ) -> list[Axes]:
        """A panel for each state: its course up to today, in the light of all counts."""
        from epictrl.plotting.forecast_plots import Fan, plot_fans

        courses, labels = self._courses, self.plant.labels
        names = checks.texts(states, "states") or self.plant.typed_states[:_MOST_PANELS]
        if unknown := [name for name in names if name not in courses]:
            raise unknown_name(unknown[0], courses, "state", "states")
        fans = [Fan(labels.get(name, name), self.labels, courses[name]) for name in names]
        return plot_fans(fans, self.date, self.level, ax, columns=2 if len(fans) > 3 else 1, log=log)

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.5g}".format)
        return f"Nowcast for {show_time(self.date)}, with {self.level * 100:g}% intervals\n{table}"


def nowcast_of(posterior: Posterior, plant: Plant, level: float) -> Nowcast:
    """`plant` is the fitted one."""
    problem, times = posterior.problem, _times_of(posterior)
    running, found = posterior.courses(problem.series, times)
    paths = {name: found.paths[name][:, running.stops_of(times)] for name in (*plant.readable, *plant.inputs)}
    params = {name: found.paths[name] for name in posterior.params if name in plant.params}
    labels = problem.timeline.labels(times)
    return Nowcast(plant, times, paths, params, labels[-1], level, labels)


def _times_of(posterior: Posterior) -> Array:
    """About daily, up to today. They lie on the steps, so that the particles are those that the fit had."""
    today, dt = posterior.problem.today, posterior.stepping.dt
    spacing = np.clip(1, today / _MOST_TIMES, today / _FEWEST_TIMES)
    # The exact method makes the same jumps wherever it stops.
    if spacing > dt or posterior.stepping.method != "exact":
        spacing = dt * max(round(spacing / dt), 1)
    return np.append(np.arange(math.ceil(today / spacing - 1e-6)) * spacing, today)
