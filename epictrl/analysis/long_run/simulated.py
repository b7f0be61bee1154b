"""Long-run behaviour by simulation: the stationary distribution, time averages and extinction.

Values along one path are correlated, but paths are independent. So each figure is worked out path by path, and its
standard error is that of a mean over paths. It leaves out the error of the time step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from epictrl import simulation
from epictrl.analysis.dual import Array
from epictrl.errors import InputError, warn
from epictrl.loop.law import HasLaw
from epictrl.model import TIME, Plant, checks, evaluate, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.plant import Start

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epictrl.simulation import Run

_DRIFT_IN_ERRORS, _DRIFT_IN_SPREADS = 4.0, 0.02


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo figure and its standard error."""

    value: float
    error: float

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return f"{self.value:.6g} ± {self.error:.2g}"


@dataclass(frozen=True, eq=False)
class Density:
    """A histogram that integrates to 1, with each bin's standard error."""

    edges: Array
    values: Array
    errors: Array


@dataclass(frozen=True, eq=False, repr=False)
class Stationary:
    """Samples of a plant after its burn-in. A `quantity` is any expression in the states, inputs and parameters."""

    run: Run
    burn_in: float

    def samples(self, quantity: str) -> Array:
        """The quantity's values, paths by sample times."""
        run, late = self.run, self.run.time >= self.burn_in
        expression = run.plant.parse(quantity, "the quantity")
        known: dict[Any, Any] = {TIME: run.time[late], **run.plant.param_values}
        known |= {symbol(name): draws[:, None] for name, draws in run.draws.items()}
        used = {each.name for each in symbols_in([expression])}
        known |= {symbol(name): each[:, late] for name, each in {**run.states, **run.inputs}.items() if name in used}
        values = np.broadcast_to(evaluate([expression], known)[0], (run.paths, late.sum()))
        if not np.isfinite(values).all():
            raise InputError(f"{quantity} is undefined or infinite on some samples, as with log(0). Bound it first.")
        return values

    @property
    def mean(self) -> dict[str, Estimate]:
        return {name: self.moment(name) for name in _shown(self.run.plant)}

    @property
    def var(self) -> dict[str, Estimate]:
        return {name: self.moment(name, 2, central=True) for name in _shown(self.run.plant)}

    def moment(self, quantity: str, order: int = 1, *, central: bool = False) -> Estimate:
        """E[q^order], or E[(q - E q)^order]. A condition such as "I > 10" gives its probability."""
        values, order = self.samples(quantity), checks.whole(order, "order", 1, 64)
        if not central:
            return _estimate((values**order).mean(axis=1))
        values = values - values.mean()
        # The second term has mean 0, and carries the error of the estimated mean (the delta method).
        return _estimate((values**order - order * (values ** (order - 1)).mean() * values).mean(axis=1))

    def density(self, quantity: str, bins: int = 50) -> Density:
        values, bins = self.samples(quantity), checks.whole(bins, "bins", 1, 1000)
        low, high = values.min(), values.max()
        margin = 0.0 if high - low > 1e-9 * abs(high) else 1e-3 * (abs(high) or 1.0)
        edges = np.linspace(low - margin, high + margin, bins + 1)
        places = np.clip(np.searchsorted(edges, values, side="right") - 1, 0, bins - 1)
        counts = np.bincount((places + bins * np.arange(len(values))[:, None]).ravel(), minlength=len(values) * bins)
        shares = counts.reshape(-1, bins) / (values.shape[1] * np.diff(edges))
        return Density(edges, shares.mean(axis=0), shares.std(axis=0, ddof=1) / math.sqrt(len(values)))

    @property
    def drifting(self) -> tuple[str, ...]:
        """The states whose mean or spread differs between the two halves of the samples by more than chance."""

        def drifts(values: Array) -> bool:
            spread = values.std()
            if spread <= 1e-6 * np.abs(values).max():
                return False
            for figure in (values, np.abs(values - values.mean())):
                early, late = np.array_split(figure, 2, axis=1)
                change = _estimate(late.mean(axis=1) - early.mean(axis=1))
                if abs(change.value) > max(_DRIFT_IN_ERRORS * change.error, _DRIFT_IN_SPREADS * spread):
                    return True
            return False

        return tuple(name for name in self.run.plant.typed_states if drifts(self.samples(name)))

    def plot(self, quantity: str | None = None, ax: Axes | None = None, *, bins: int = 50) -> Axes:
        """Draw a quantity's density with its error band; by default that of the total infected."""
        from epictrl.plotting.analysis_plots import plot_density

        plant = self.run.plant
        owners = {stage: name for name, stages in plant.stages.items() for stage in stages}
        infected = dict.fromkeys(owners.get(name, name) for name in plant.infected)
        quantity = quantity or " + ".join(infected) or plant.typed_states[0]
        density = self.density(quantity, bins)
        return plot_density(density.edges, density.values, density.errors, quantity, ax)

    def __repr__(self) -> str:
        spread, typed = self.var, self.run.plant.typed_states
        lines = [f"  {name}: mean {mean}, variance {spread[name]}" for name, mean in self.mean.items() if name in typed]
        return "\n".join([f"Over {self.run.paths} paths, from t = {self.burn_in:g} to {self.run.time[-1]:g}:", *lines])


@dataclass(frozen=True, eq=False)
class Extinction:
    """How often, and how soon, the infection ends by `t_final`.

    Attributes:
        probability: The share of paths on which it ends. When none or all do, its error is 1/paths, not 0.
        time: The mean time of the end, among those paths; NaN if there are none.
        times: Each path's time; infinite where the infection goes on.
    """

    probability: Estimate
    time: Estimate
    times: Array = field(repr=False)
    t_final: float

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the probability that the infection has ended, against time."""
        from epictrl.plotting.analysis_plots import plot_extinction

        return plot_extinction(self.times, self.t_final, ax)


def stationary(
    plant: Plant,
    controller: HasLaw | None = None,
    x0: Start | None = None,
    *,
    t_final: float,
    burn_in: float | None = None,
    paths: int = 1000,
    samples: int = 200,
    **options: Any,
) -> Stationary:
    """Sample each path at `samples` times from `burn_in` (by default half of `t_final`) on.

    It warns if the samples still drift. The `options`, such as `seed` and `dt`, are those of `simulate`.
    """
    start, paths = _burn_in(burn_in, t_final), checks.whole(paths, "paths", 2)
    times = np.linspace(start, t_final, checks.whole(samples, "samples", 2, 100_000))
    run = simulation.simulate(plant, controller, x0, t_final, paths=paths, keep=paths, times=times, **options)
    result = Stationary(run, start)
    if drifting := result.drifting:
        warn(
            f"The distribution of {', '.join(drifting)} still changes after t = {start:g}, so it is not stationary. "
            "Raise t_final and burn_in; if that does not help, there may be no stationary distribution."
        )
    return result


def time_averages(
    plant: Plant,
    controller: HasLaw | None = None,
    x0: Start | None = None,
    *,
    t_final: float,
    of: Sequence[str] | None = None,
    burn_in: float = 0.0,
    paths: int = 1000,
    **options: Any,
) -> dict[str, Estimate]:
    """The mean of ∫ q dt / (t_final - burn_in), from `burn_in` on, for each expression q (by default each state).

    The integrals are taken at every step. The `options` are those of `simulate`.
    """
    start, paths = _burn_in(burn_in, t_final), checks.whole(paths, "paths", 2)
    integrals = {f"average_{k}": text for k, text in enumerate(checks.texts(of, "of") or _shown(plant))}
    run = simulation.simulate(
        plant, controller, x0, t_final, paths=paths, keep=paths, times=[start, t_final], integrals=integrals, **options
    )
    return {text: _estimate(np.diff(run.integrals[name])[:, 0] / (t_final - start)) for name, text in integrals.items()}


def extinction(
    plant: Plant,
    controller: HasLaw | None = None,
    x0: Start | None = None,
    *,
    t_final: float,
    paths: int = 1000,
    **options: Any,
) -> Extinction:
    """The probability that the infection ends by `t_final`, and when it does.

    The `options` are those of `simulate`, whose `extinct_below` says how few infected count as none.
    """
    if isinstance(plant, Plant) and not plant.infected:
        raise InputError("The plant has no infected compartments, so nothing can die out. Name them with infected=.")
    paths = checks.whole(paths, "paths", 2)
    run = simulation.simulate(plant, controller, x0, t_final, paths=paths, keep=0, **options)
    times = np.nan_to_num(run.metrics["extinction_time"].to_numpy(), nan=np.inf, posinf=np.inf)
    share = _estimate(1.0 * np.isfinite(times))
    floor = 1 / paths if plant.is_noisy or run.draws else 0.0
    probability = Estimate(share.value, max(share.error, floor))
    return Extinction(probability, _estimate(times[np.isfinite(times)]), times, float(t_final))


def _shown(plant: Plant) -> list[str]:
    """The states as they were typed, and then the single stages."""
    return list(dict.fromkeys([*plant.typed_states, *plant.states]))


def _burn_in(burn_in: float | None, t_final: float) -> float:
    end = checks.positive(t_final, "t_final")
    start = end / 2 if burn_in is None else checks.non_negative(burn_in, "burn_in")
    if start >= end:
        raise InputError(f"burn_in = {start:g} leaves no time before t_final = {end:g}. Lower it, or raise t_final.")
    return start


def _estimate(by_path: Array) -> Estimate:
    if len(by_path) < 2:
        return Estimate(float(by_path[0]) if len(by_path) else math.nan, math.nan)
    return Estimate(float(by_path.mean()), float((by_path - by_path[0]).std(ddof=1) / math.sqrt(len(by_path))))
