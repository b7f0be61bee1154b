"""`Posterior`: draws of a problem's unknowns, and the particle filter that finds the courses which go with them."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epictrl.data.fitting.problem import FitProblem
from epictrl.data.fitting.series import Series
from epictrl.errors import EpictrlWarning, InputError
from epictrl.estimation.particles.filter import FilterTrials, Gauge, ParticleFilter, Readings
from epictrl.loop.law import Array
from epictrl.model import Feature
from epictrl.model.rewriting import rebuilt, without_noise
from epictrl.simulation.layout import Integers
from epictrl.simulation.methods import read_method
from epictrl.simulation.setup import Setup, read_setup
from epictrl.simulation.step_size import choose_step

FILTERS = 256
"""The draws of the unknowns that are followed to today."""
_COURSES_OF_EACH = 8
_COARSER = 5
"""Than a simulation's step. The error that this makes is small beside what a plant's noise leaves open."""
_INSTANT = 1e-8
"""A share of the whole time."""


@dataclass(frozen=True)
class Stepping:
    """How the particles are simulated."""

    method: str
    dt: float
    threads: int | None


@dataclass(frozen=True)
class Posterior:
    """The trials are equally likely. A filter at each gives the same particles whenever it is run."""

    problem: FitProblem
    stepping: Stepping
    trials: FilterTrials
    particles: int

    def courses(self, series: Sequence[Series], times: Array) -> tuple[ParticleFilter, Readings]:
        """Through the counts of `series` and these further times. Its arrays have one axis for all draws."""
        running = filter_for(replace(self.problem, series=series), self.stepping, times)
        found = running.courses(self.trials, self.particles, _COURSES_OF_EACH)
        paths = {name: np.concatenate(values) for name, values in found.paths.items()}
        paths |= {name: np.repeat(values, _COURSES_OF_EACH) for name, values in self.params.items()}
        means = [np.concatenate(values) for values in found.means]
        finite = np.column_stack([np.isfinite(each) for each in (*paths.values(), *means)])
        sound = finite.all(axis=1)
        if sound.mean() < 0.9:
            raise InputError(
                f"The plant blows up, or a count is undefined, on {1 - sound.mean():.0%} of the courses that agree "
                "with the table. Look less far ahead, or guard the plant's divisions."
            )
        # Those that failed are replaced, so that each filter keeps its place among the draws.
        usable = np.flatnonzero(sound)
        taken = usable[np.minimum(np.searchsorted(usable, np.arange(len(finite))), len(usable) - 1)]
        paths = {name: values[taken] for name, values in paths.items()}
        return running, Readings(paths, [mean[taken] for mean in means], found.effective)

    @property
    def params(self) -> dict[str, Array]:
        return {name: values for name, values in self.trials.values.items() if name in self.problem.plant.params}

    def reports(self, series: Sequence[Series], means: Sequence[Array], copies: int = 1) -> list[Array]:
        """Counts that scatter about the means of `courses`, so many about each."""
        random, found = np.random.default_rng(self.trials.seeds), []
        dispersions = np.repeat(self.trials.dispersions, _COURSES_OF_EACH * copies, axis=0)
        for number, (each, mean) in enumerate(zip(series, means, strict=True)):
            likelihood, mean = each.quantity.likelihood, np.repeat(mean, copies, axis=0)
            law = likelihood.distribution(likelihood.possible_mean(mean), dispersions[:, number, None])
            found.append(np.reshape(law.rvs(mean.shape, random_state=random), mean.shape).astype(float))
        return found


def with_estimated_names(problem: FitProblem) -> FitProblem:
    """The problem on a plant whose parameters include the names that only `observe` and `x0` use."""
    plant, unknowns = problem.plant, problem.unknowns
    known = {*plant.params, *plant.states, *plant.stages}
    new = {
        name: guess for name, guess in zip(unknowns.names, unknowns.guess.tolist(), strict=True) if name not in known
    }
    if not new:
        return problem
    return replace(problem, plant=rebuilt(plant, params=plant.to_dict().get("params", {}) | new))


def trials_at(problem: FitProblem, values: Array, dispersions: Array, seeds: Integers) -> FilterTrials:
    """`values` has a row of the unknowns for each trial."""
    unknowns, plant = problem.unknowns, problem.plant
    settings = unknowns.settings(unknowns.coordinates(values))
    drawn = {name: np.full(len(seeds), value) for name, value in unknowns.guessed_start.items()}
    drawn |= {name: each for name, each in settings.items() if name in plant.params or name in plant.states}
    return FilterTrials(drawn, dispersions, seeds)


def can_start(problem: FitProblem, trials: FilterTrials) -> np.ndarray:
    sound = [np.isfinite(values) for values in trials.values.values()]
    return np.all([*sound, *(trials.values[name] >= 0 for name in problem.plant.compartments)], axis=0)


def is_random(problem: FitProblem) -> bool:
    """Whether a filter's particles can differ."""
    plant = problem.plant
    jumps = not plant.features.isdisjoint({Feature.REGIMES, Feature.RANDOM_EVENTS})
    return jumps or plant.diffuses_unless([name for name in problem.unknowns.names if name in plant.params])


def stepping_for(
    problem: FitProblem, values: Array, dt: float | None, threads: int | None, *, accurate: bool = False
) -> Stepping:
    """The method and the step that suit the plant at these values of the unknowns.

    Values that were not found with this step need it to be as `accurate` as a simulation's.
    """
    unknowns, plant = problem.unknowns, problem.plant
    drawn = [name for name in unknowns.names if name in plant.params]
    plant = plant.with_params(
        {name: value for name, value in zip(unknowns.names, values, strict=True) if name in drawn}
    )
    start = plant.start(unknowns.start_at(unknowns.coordinates(values)))
    whole = np.where(np.isin(plant.states, plant.compartments), np.round(start), start)
    exact = read_method(None, plant, whole, problem.today, drawn) == "exact"
    stepping = Stepping("exact" if exact else "heun", dt or min(each.interval for each in problem.series), threads)
    if dt is not None:
        return stepping
    # Left to its noise for long, a pilot would go where the counts rule it out. So it has that only at the start.
    drift = rebuilt(without_noise(plant), demographic_noise=plant.demographic_noise)
    pilots = ((drift, problem.today), (plant, stepping.dt))
    setups = (_setup(replace(problem, plant=each), stepping, np.array([end]), values) for each, end in pilots)
    coarser = _COARSER if is_random(problem) and not accurate else 1
    longest = min(choose_step(setup, coarser) for setup in setups)
    return replace(stepping, dt=stepping.dt / math.ceil(stepping.dt / longest - 1e-9))


def filter_for(problem: FitProblem, stepping: Stepping, times: Array) -> ParticleFilter:
    """It stops at these times too."""
    last = np.max([*times, *(series.ends[-1] for series in problem.series)])
    # A period's own events begin with those of its first instant, so it is counted from just before.
    early = _INSTANT * problem.today if problem.plant.events else 0.0
    gauges = []
    for series in problem.series:
        quantity = series.quantity
        shift = early if series.periods and quantity.kind != "prevalence" else 0.0
        begins, ends = series.begins - shift, series.ends - shift
        gauges.append(Gauge(quantity.count, quantity.likelihood, begins, ends, series.counts, problem.factors(series)))
    return ParticleFilter(_setup(problem, stepping, np.union1d(times, last), problem.unknowns.guess), gauges)


def _setup(problem: FitProblem, stepping: Stepping, times: Array, values: Array) -> Setup:
    plant = problem.plant
    drawn = trials_at(problem, values[None], np.empty((1, 0)), np.zeros(1, np.int64)).values
    start = {name: drawn[name][0] for name in plant.states}
    start |= {name: round(start[name]) for name in plant.compartments if stepping.method == "exact"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpictrlWarning)
        setup = read_setup(
            plant,
            problem.controller,
            start,
            times[-1],
            dt=stepping.dt,
            method=stepping.method,
            times=times,
            keep=0,
            uncertain={name: each for name, each in drawn.items() if name in plant.params},
            threads=stepping.threads,
        )
    if setup.law.callback:
        raise InputError("A filter cannot call Python for each particle. Give the applied inputs as a Schedule.")
    return setup
