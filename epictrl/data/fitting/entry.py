"""`fit` and `nowcast`: a plant's parameters, start and present state, from a table of counts."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from epictrl.data.fitting.drift.result import fit_drift
from epictrl.data.fitting.filtered.arguments import in_plain_terms
from epictrl.data.fitting.filtered.inference import Effort, fit_by_filter
from epictrl.data.fitting.outlook.nowcast import Nowcast
from epictrl.data.fitting.problem import TableChoice, read_problem, read_table
from epictrl.data.fitting.progress import Progress, telling
from epictrl.data.fitting.result import Fit
from epictrl.errors import InputError, unknown_name, warn
from epictrl.estimation.likelihoods import LIKELIHOODS
from epictrl.loop.law import HasLaw
from epictrl.loop.observation import Observation
from epictrl.model import Feature, Plant, checks
from epictrl.model.features import UnhandledFeatureError, unhandled
from epictrl.model.plant import check_plant
from epictrl.model.rewriting import without_noise

MAX_STARTS = 1000
MAX_PARTICLES = 10**6
MAX_DRAWS = 10**5
METHODS = ("drift", "filter")
_IN_THE_DRIFT = (
    Feature.SIGNED_STATES,
    Feature.STAGES,
    Feature.SERIES,
    Feature.TIMED_EVENTS,
    Feature.CONDITIONAL_EVENTS,
    Feature.DELAYS,
)


def fit(
    plant: Plant,
    table: pd.DataFrame | str | os.PathLike[str],
    observe: Mapping[Any, Any] | Observation,
    estimate: Mapping[str, Any] | Sequence[str],
    *,
    x0: Mapping[str, float | str] | Sequence[float] | None = None,
    t0: Any = None,
    start: Any = None,
    end: Any = None,
    likelihood: str = "negative_binomial",
    bounds: Mapping[str, Sequence[float | None]] | None = None,
    controller: HasLaw | None = None,
    starts: int = 4,
    seed: int = 0,
    level: float = 0.95,
    time_unit: str = "day",
    interval: float | None = None,
    method: str = "drift",
    priors: Mapping[str, Any] | None = None,
    wander: Sequence[str] | Mapping[str, Any] | None = None,
    particles: int | None = None,
    draws: int | None = None,
    dt: float | None = None,
    threads: int | None = None,
    progress: Progress | bool | None = None,
) -> Fit:
    """Fit a plant to counts.

    Args:
        table: Counts indexed by date or time, or the path of a file for `read_cases`. Blanks are left out.
        observe: For each expression, the column that counts it: "I" is a prevalence, "new(S -> I)" an incidence
            and "cumulative(S -> I)" a running total. The bracket holds an arrow, a compartment (all that enters it),
            a rate, or nothing (all new infections). All but a rate include what events move. Or, for each column, its
            `Stream`; or an `Observation` whose streams have the columns' names.
        estimate: A first guess for each parameter or starting state to estimate, or just their names. A new name,
            such as a reporting fraction, may be used in `observe` and `x0`. For the filter, a guess may be a prior.
        x0: The start, where it is not the plant's own. An entry may be an expression, as in {"S": "763 - I"}.
        t0: When the plant is at `x0`. Default: the first row used, or one interval before it if it has an incidence
            and names an instant. A row that names a week or a month counts its own days. But a plant with a
            `start_date` starts then, and one with series or timed events at 0 on a table of numbers.
        start: The first date or time to fit.
        end: The last one.
        likelihood: "negative_binomial", "poisson", "least_squares" or "log_normal", for the columns that have no
            error of their own. Its dispersion is estimated.
        bounds: (low, high) for any estimate. By default a parameter with a positive guess stays positive.
        controller: The inputs that were applied, such as a `Schedule`.
        starts: The number of searches of the drift. The first is from the guesses.
        seed: Fixes every random number.
        level: The intervals' coverage.
        time_unit: The plant's unit of time, for a table of dates: "hour", "day", "week", "month" or "year".
        interval: The time over which each incidence was counted. Default: the row's period, or else the usual
            gap between rows.
        method: "drift" maximises the likelihood of the plant without its noise, and puts all scatter down to the
            counting. "filter" draws from the posterior under the plant's noise, which it can estimate. The rest is
            for the filter alone.
        priors: SciPy distributions, by name. The default is even between two bounds, and else wide about the guess.
        wander: Parameters that change at random, such as ["beta"]. Each becomes a state, and `beta_wander`, its
            relative standard deviation per root of time, is estimated; {"beta": 0.05} gives that a guess or a prior.
        particles: By default, enough to give the log-likelihood to about ±1.
        draws: From each chain. By default, until the quantiles are steady or about a minute's work is done.
        dt: The particles' step.
        threads: By default, all cores. The result does not depend on it.
        progress: A function of the share that is done; or whether to draw a bar, as is done in a terminal.

    Returns:
        A `Fit`. Its doubts are given as warnings too.
    """
    check_plant(plant)
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name(method, METHODS, "method")
    if not isinstance(likelihood, str) or likelihood not in LIKELIHOODS:
        raise unknown_name(likelihood, LIKELIHOODS, "likelihood")
    if not 0 < checks.finite(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1, as 0.95 does, not {level:g}.")
    starts, seed = checks.whole(starts, "starts", 1, MAX_STARTS), checks.whole(seed, "seed", 0)
    choice = TableChoice(observe, LIKELIHOODS[likelihood], t0, start, end, time_unit, interval)
    found: Fit
    if method == "drift":
        _check_for_drift(plant, priors=priors, wander=wander, particles=particles, draws=draws, dt=dt, threads=threads)
        problem = read_problem(without_noise(plant), read_table(table), choice, estimate, bounds, x0, controller)
        found = fit_drift(problem, plant, likelihood, starts, seed, level)
    else:
        effort = Effort(
            particles=None if particles is None else checks.whole(particles, "particles", 1, MAX_PARTICLES),
            draws=None if draws is None else checks.whole(draws, "draws", 8, MAX_DRAWS),
            dt=None if dt is None else checks.positive(dt, "dt"),
            threads=threads,
            seed=seed,
        )
        plain = in_plain_terms(plant, estimate, bounds, x0, priors, wander)
        problem = read_problem(
            plain.plant, read_table(table), choice, plain.guesses, plain.bounds, plain.x0, controller
        )
        with telling(progress, "fitting") as tell:
            found = fit_by_filter(problem, plain.priors, effort, likelihood, level, tell)
    for note in found.warnings:
        warn(note)
    return found


def _check_for_drift(plant: Plant, **of_the_filter: object) -> None:
    for name, value in of_the_filter.items():
        if value is not None:
            raise InputError(f"{name} is an argument of the particle filter. Add method='filter', or leave it out.")
    if found := unhandled(plant.features, _IN_THE_DRIFT):
        raise UnhandledFeatureError(f"fit cannot handle a plant with {found} by its drift alone. Use method='filter'.")


def nowcast(
    fit: Fit | Plant,
    table: pd.DataFrame | str | os.PathLike[str] | None = None,
    observe: Mapping[Any, Any] | Observation | None = None,
    estimate: Mapping[str, Any] | Sequence[str] = (),
    **options: Any,
) -> Nowcast:
    """The joint law of the state and the parameters when the table's last row was known.

    Args:
        fit: A `Fit`; or a plant, which is then fitted by the filter.
        table: With a plant: the counts.
        observe: With a plant: what they count.
        estimate: With a plant: what to estimate too. By default its parameters and its start are taken as known.
        **options: Further arguments of `fit`.

    Returns:
        A `Nowcast`. Pass it to `simulate` as `uncertain=` to start from today.
    """
    if isinstance(fit, Fit):
        if table is not None or observe is not None or estimate or options:
            raise InputError("A fit has its own table. For another, call nowcast(fit.plant, table, observe).")
        return fit.nowcast()
    if not isinstance(fit, Plant) or table is None or observe is None:
        raise InputError("Call nowcast(fit), or nowcast(plant, table, observe).")
    return _fit(fit, table, observe, estimate, **{"method": "filter", **options}).nowcast()


_fit = fit
