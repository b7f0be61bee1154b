"""`Run`: the result of a simulation."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from epictrl.errors import unknown_name
from epictrl.loop.law import Array
from epictrl.model import Plant, checks, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.regimes import REGIME
from epictrl.plotting.naming import Naming
from epictrl.plotting.traces import Trace, banded, raster, regime_shares, shown_times

if TYPE_CHECKING:
    import pandas as pd

_MOST_PULSES_SHOWN = 150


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
        """Draw the states with their bands, the inputs, the trigger times and the regimes, on up to four axes."""
        from epictrl.plotting.run_plots import plot_run

        trace = trace_of(self, also=checks.texts(states, "states"))
        return plot_run(trace, ax=ax, states=states, log=log, controlled=self.controller is not None)

    def to_control(self) -> Any:
        """The kept paths as python-control's `TimeResponseData`."""
        from epictrl.model.python_control import paths_to_control

        return paths_to_control(self.time, self.states, self.inputs, self.plant.params)

    def __repr__(self) -> str:
        size = f"{self.paths:,} path{'s' * (self.paths != 1)}"
        return f"<Run of {', '.join(self.states)}: {size} to t = {self.time[-1]:g}, {self.method}, dt = {self.dt:g}>"


def trace_of(run: Run, also: Sequence[str] = ()) -> Trace:
    """The little of a run that its figures need. Stages are in it as their total, unless they are `also` named."""
    plant = run.plant
    names = dict.fromkeys([*plant.typed_states, *(name for name in also if name in run.states)])
    people = {*plant.compartments, *plant.stages} if plant.demographic_noise else set()
    whole = [name for name in names if name in people and np.array_equal(run.states[name], run.states[name].round())]
    totals = {}
    if plant.infected:
        infected = np.sum([run.states[name] for name in plant.infected], axis=0)
        whole += ["infected"] * (people.issuperset(plant.infected) and np.array_equal(infected, infected.round()))
        totals["infected"] = banded(run.mean_infected, infected, whole="infected" in whole)

    def series(paths: Mapping[str, Array]) -> dict[str, Array]:
        return {name: banded(run.mean[name], values, whole=name in whole) for name, values in paths.items()}

    return Trace(
        time=run.time[shown_times(len(run.time))],
        totals=totals,
        states=series({name: run.states[name] for name in names}),
        inputs=series(run.inputs),
        signals=series(run.signals),
        updates=raster(run.trigger_times, run.time[-1]),
        kept=len(run.states[plant.states[0]]),
        regimes=regime_shares(run.mean[REGIME], run.states[REGIME], len(plant.regimes)) if plant.regimes else (),
        whole=whole,
        pulses={name: _at_pulses(run, name) for name in _pulse_inputs(plant)},
        naming=Naming.of(plant.to_dict()),
    )


def _pulse_inputs(plant: Plant) -> list[str]:
    """Those that stand in the sizes of events and nowhere else."""
    if not plant.events:
        return []
    lasting = [part for flow in plant.flows for part in (flow.rate, *flow.noise.values())]
    lasting += [*plant.delays, *(part for event in plant.events for part in event.timing)]
    only_sizing = set(symbols_in(size for event in plant.events for size in event.sizes)) - set(symbols_in(lasting))
    return [name for name in plant.inputs if symbol(name) in only_sizing]


def _at_pulses(run: Run, name: str) -> Array | None:
    """The times of an input's pulses, above its rows there. None if paths differ in them, or they are too many."""
    events = [event for event in run.plant.events if symbol(name) in symbols_in(event.sizes)]
    timing = symbols_in(part for event in events for part in event.timing)
    if not all(event.is_timed for event in events) or any(each.name in run.draws for each in timing):
        return None
    times = np.unique(np.concatenate([event.times(run.plant.param_values, run.time[-1]) for event in events]))
    if len(times := times[times >= run.time[0]]) > _MOST_PULSES_SHOWN:
        return None
    # A held input is still in force at the next record. One that follows the state has jumped with the pulse.
    following = np.searchsorted(run.time, times * (1 - 1e-11))
    places = np.clip(following - run.continuous, 0, len(run.time) - 1)
    return np.vstack([times, banded(run.mean[name][places], run.inputs[name][:, places])]) if len(times) else None
