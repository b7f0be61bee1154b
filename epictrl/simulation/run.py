"""`Run`: the result of a simulation."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from epictrl.errors import unknown_name
from epictrl.loop.law import Array
from epictrl.model import Plant
from epictrl.model.regimes import REGIME
from epictrl.plotting.traces import Trace, banded, raster, shown_times

if TYPE_CHECKING:
    import pandas as pd


class Named(dict[str, Array]):
    """Arrays by name. A wrong name is answered with the nearest right one."""

    def __missing__(self, name: str) -> Array:
        raise KeyError(str(unknown_name(name, self)))


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What `simulate` returns.

    Attributes:
        time: The output times, (T,).
        states: Each state on the kept paths, (keep, T); also each total of stages, and the `regime`.
        inputs: Each input as commanded, within its bounds, (keep, T). At an update it is the new value.
        signals: What the controller logs, (keep, T).
        integrals: The running values of `cases` and of the integrals that were asked for, (keep, T).
        mean: The mean over all paths of each state, input, signal and integral, (T,).
        var: Their variance, with n - 1 in the denominator; 0 for one path.
        mean_infected: The mean of the total infected, (T,).
        var_infected: Its variance.
        metrics: A row for each path.
        draws: Each path's uncertain values, (paths,).
        dt: The base step or, for the adaptive method, the longest step allowed.
        continuous: Whether the law acts without updates. It then has no trigger times, and `updates` is 0.
        warnings: What the run warned of.
    """

    plant: Plant
    controller: Any
    time: Array
    states: Named
    inputs: Named
    signals: Named
    integrals: Named
    mean: Named
    var: Named
    mean_infected: Array
    var_infected: Array
    metrics: "pd.DataFrame"
    draws: Named
    dt: float
    method: str
    seed: int
    paths: int
    continuous: bool
    warnings: tuple[str, ...]
    _list_triggers: Callable[[], list[Array]] = field(default=list)

    @functools.cached_property
    def trigger_times(self) -> list[Array]:
        """For each kept path, the time of every update, the first at t = 0."""
        return self._list_triggers()

    def plot(self, ax: Any = None, *, states: Sequence[str] | None = None, log: bool = False) -> Any:
        """Draw the states with their bands, the inputs and the trigger times, on up to three axes."""
        from epictrl.plotting.run_plots import plot_run

        return plot_run(trace_of(self), ax=ax, states=states, log=log, controlled=self.controller is not None)

    def to_control(self) -> Any:
        """The kept paths as python-control's `TimeResponseData`."""
        from epictrl.model.python_control import paths_to_control

        return paths_to_control(self.time, self.states, self.inputs, self.plant.params)

    def __repr__(self) -> str:
        size = f"{self.paths:,} path{'s' * (self.paths != 1)}"
        return f"<Run of {', '.join(self.states)}: {size} to t = {self.time[-1]:g}, {self.method}, dt = {self.dt:g}>"


def trace_of(run: Run) -> Trace:
    """The little of a run that its figures need."""

    def series(paths: Mapping[str, Array]) -> dict[str, Array]:
        return {name: banded(run.mean[name], values) for name, values in paths.items()}

    infected = [run.states[name] for name in run.plant.infected]
    regime = {REGIME: run.states[REGIME]} if run.plant.regimes else {}
    return Trace(
        time=run.time[shown_times(len(run.time))],
        totals={"infected": banded(run.mean_infected, np.sum(infected, axis=0))} if infected else {},
        states=series({name: run.states[name] for name in run.plant.typed_states}),
        inputs=series(run.inputs),
        signals=series(regime | run.signals),
        updates=raster(run.trigger_times, run.time[-1]),
        kept=len(run.states[run.plant.states[0]]),
    )
