"""From a problem to its posterior: find it, leave out gross outliers, and draw from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from epictrl.data.fitting.doubts import doubts_about_counts, doubts_about_law
from epictrl.data.fitting.filtered import doubts
from epictrl.data.fitting.filtered.priors import Prior, Priors
from epictrl.data.fitting.filtered.result import FilterFit
from epictrl.data.fitting.filtered.weekdays import with_weekdays
from epictrl.data.fitting.posterior import (
    FILTERS,
    Posterior,
    Stepping,
    can_start,
    filter_for,
    stepping_for,
    trials_at,
    with_estimated_names,
)
from epictrl.data.fitting.problem import FitProblem
from epictrl.data.fitting.result import fitted_plant
from epictrl.data.fitting.series import Series
from epictrl.estimation.likelihoods import Exact
from epictrl.estimation.particles.filter import FilterTrials, Readings
from epictrl.estimation.sampler import Sampler, Walkers
from epictrl.loop.law import Array
from epictrl.model import Plant, symbol
from epictrl.simulation.layout import Integers

_BUDGET = 3e10
"""For the chains, in a filter's units of work. It takes a core about a minute."""
_ROUNDS_OF_OUTLIERS = 2
_CHECKED_FILTERS, _CHECKED_PARTICLES = 64, 16


@dataclass(frozen=True)
class Effort:
    """The arguments of `fit` that say how hard the filter works. None leaves the choice to it."""

    particles: int | None
    draws: int | None
    dt: float | None
    threads: int | None
    seed: int


class _Likelihood:
    """A problem's, in the coordinates of its priors."""

    def __init__(self, problem: FitProblem, priors: Priors, stepping: Stepping) -> None:
        self.problem, self.priors, self.stepping = problem, priors, stepping
        self.filter = filter_for(problem, stepping, np.empty(0))

    def trials(self, points: Array, seeds: Integers) -> FilterTrials:
        return trials_at(self.problem, *self.priors.at(points), seeds)

    def __call__(self, points: Array, seeds: Integers, particles: int) -> Array:
        trials, found = self.trials(points, seeds), np.full(len(seeds), -np.inf)
        if (sound := can_start(self.problem, trials)).any():
            found[sound] = self.filter.log_likelihoods(trials.part(sound), particles)
        return found

    def predictions(self, walkers: Walkers, particles: int) -> tuple[Readings, Array]:
        """At some of the walkers; and their dispersions."""
        some = _evenly(walkers, _CHECKED_FILTERS)
        trials = self.trials(some.points, some.seeds)
        return self.filter.predictions(trials, particles, _CHECKED_PARTICLES), trials.dispersions


def fit_by_filter(
    problem: FitProblem,
    stated: Mapping[str, Prior],
    effort: Effort,
    likelihood: str,
    level: float,
    tell: Callable[[float], None],
) -> FilterFit:
    problem = with_estimated_names(problem)
    stepping = stepping_for(problem, problem.unknowns.guess, effort.dt, effort.threads)
    problem = replace(problem, series=[_prepared(series, problem.plant, stepping) for series in problem.series])
    problem = with_weekdays(problem.without_impossible())
    is_exact = stepping.method == "exact"
    priors = Priors(problem, stated, whole_people=is_exact)
    target = _Likelihood(problem, priors, stepping)
    sampler = Sampler(len(priors.names), effort.seed, effort.particles, tell)

    summit = sampler.climb(target)
    for _ in range(_ROUNDS_OF_OUTLIERS):
        masks = doubts.outliers(doubts.surprises(problem, *target.predictions(summit, sampler.particles)))
        if not any(mask.any() for mask in masks):
            break
        problem = problem.without(masks, "the plant cannot explain them")
        target = _Likelihood(problem, priors, stepping)
        summit = sampler.climb(target)

    # The rates may have turned out faster than was guessed, or slower.
    values = priors.at(np.median(summit.points, axis=0)[None])[0][0]
    suited = stepping_for(problem, values, effort.dt, effort.threads)
    target = _Likelihood(problem, priors, suited if suited.method == stepping.method else stepping)
    chains = sampler.sample(target, _BUDGET / target.filter.work, summit, effort.draws)

    walkers = chains.pooled
    predictions, dispersions = target.predictions(walkers, chains.particles)
    notes = [
        *problem.notes,
        *doubts_about_counts(problem),
        *doubts_about_law(problem),
        *doubts.doubts_about_filter(problem, chains, target.filter.times, predictions.effective),
        *doubts.doubts_about_chains(priors.names, chains),
        *doubts.doubts_about_predictions(problem, predictions, dispersions),
    ]
    thinned = _evenly(walkers, FILTERS)
    medians = np.median(priors.at(walkers.points)[0], axis=0)
    plant = fitted_plant(problem.plant, problem.unknowns, problem.unknowns.coordinates(medians), whole_people=is_exact)
    return FilterFit(
        plant,
        likelihood,
        level,
        tuple(notes),
        _problem=problem,
        _given=problem.plant,
        _chains=chains,
        _priors=priors,
        _thinned=Posterior(problem, target.stepping, target.trials(thinned.points, thinned.seeds), chains.particles),
        _log_likelihood=_at_median(target, walkers.points, chains.particles, effort.seed),
    )


def _prepared(series: Series, plant: Plant, stepping: Stepping) -> Series:
    """A stream with no error is exact where it can be: among whole people, all of whom it counts."""
    observed, count = series.quantity.observed, series.quantity.count
    is_whole = stepping.method == "exact" and (series.counts == np.round(series.counts)).all()
    people = {*map(symbol, plant.compartments), *(name for name, each in count.tallies.items() if each.rate is None)}
    is_sum = people.issuperset(count.expression.as_ordered_terms())
    if is_whole and is_sum and not (observed.is_plain or observed.stream.is_random or observed.stream.weekdays):
        series = replace(series, quantity=replace(series.quantity, likelihood=Exact()))
    return series.apart()


def _evenly(walkers: Walkers, count: int) -> Walkers:
    sound = np.flatnonzero(np.isfinite(walkers.log_likelihoods))
    return walkers.part(sound[np.linspace(0, len(sound) - 1, count).astype(int)])


def _at_median(target: _Likelihood, points: Array, particles: int, seed: int) -> float:
    """The logarithm of the mean of many estimates."""
    seeds = np.random.default_rng([seed, 1]).integers(2**62, size=FILTERS)
    estimates = target(np.tile(np.median(points, axis=0), (FILTERS, 1)), seeds, particles)
    return float(special.logsumexp(estimates) - np.log(FILTERS))
