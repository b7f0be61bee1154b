"""`fit`: a plant's parameters and start from a table of counts, by maximum likelihood."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from epictrl.data.fitting.doubts import doubts_about_counts, doubts_about_fit, doubts_about_law
from epictrl.data.fitting.exploration import explore
from epictrl.data.fitting.likelihoods import LIKELIHOODS
from epictrl.data.fitting.maximum import Search
from epictrl.data.fitting.prediction import Predictor
from epictrl.data.fitting.result import Fit
from epictrl.data.fitting.selection import select_counts
from epictrl.data.fitting.series import read_quantities
from epictrl.data.fitting.timeline import doubts_about_origin, ordered, origin_of
from epictrl.data.fitting.unknowns import check_all_used, read_unknowns, unused_starts
from epictrl.data.tables.cases import read_cases
from epictrl.errors import InputError, unknown_name, warn
from epictrl.loop.law import HasLaw
from epictrl.model import Feature, Plant, checks
from epictrl.model.plant import check_plant
from epictrl.model.rewriting import without_noise

MAX_STARTS = 1000
MAX_UNKNOWNS = 200
_HANDLED = (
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
    observe: Mapping[str, str],
    estimate: Mapping[str, float] | Sequence[str],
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
) -> Fit:
    """Fit the plant's drift to counts. Its noise plays no part: all scatter is put down to the counting.

    Args:
        table: Counts indexed by date or time, or the path of a file for `read_cases`. Blanks are left out.
        observe: For each expression, the column that counts it: "I" is a prevalence, "new(S -> I)" an incidence
            and "cumulative(S -> I)" a running total. The bracket holds an arrow, a compartment (all that enters it),
            a rate, or nothing (all new infections). All but a rate include what events move.
        estimate: A first guess for each parameter or starting state to estimate, or just their names. A new name,
            such as a reporting fraction, may be used in `observe` and `x0`.
        x0: The start, where it is not the plant's own. An entry may be an expression, as in {"S": "763 - I"}.
        t0: When the plant is at `x0`. Default: the first row used, or one interval before it if it has an incidence
            and names an instant. A row that names a week or a month counts its own days. But a plant with a
            `start_date` starts then, and one with series or timed events at 0 on a table of numbers.
        start: The first date or time to fit.
        end: The last one.
        likelihood: "negative_binomial", "poisson" or "least_squares".
        bounds: (low, high) for any estimate. By default a parameter with a positive guess stays positive.
        controller: The inputs that were applied, such as a `Schedule`.
        starts: The number of searches. The first is from the guesses.
        seed: Scatters the other starts.
        level: The intervals' coverage.
        time_unit: The plant's unit of time, for a table of dates: "hour", "day", "week", "month" or "year".
        interval: The time over which each incidence was counted. Default: the row's period, or else the usual
            gap between rows.
    """
    check_plant(plant).check_features("fit", *_HANDLED)
    if not isinstance(likelihood, str) or likelihood not in LIKELIHOODS:
        raise unknown_name(likelihood, LIKELIHOODS, "likelihood")
    if not 0 < checks.finite(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1, as 0.95 does, not {level:g}.")
    starts, seed = checks.whole(starts, "starts", 1, MAX_STARTS), checks.whole(seed, "seed", 0)
    table = ordered(read_cases(table) if isinstance(table, str | os.PathLike) else table)
    drift = without_noise(plant)
    unknowns = read_unknowns(drift, estimate, bounds, x0)
    checks.whole(len(unknowns.names), "The number of estimates", 1, MAX_UNKNOWNS)
    quantities = read_quantities(drift, observe, table, unknowns.names)
    check_all_used(unknowns, drift, [quantity.expression for quantity in quantities])
    origin = origin_of(plant, table, t0, time_unit)
    timeline, series, notes = select_counts(quantities, table, origin, start, end, time_unit, interval)
    notes += doubts_about_origin(plant, table, t0, timeline)
    if LIKELIHOODS[likelihood].counts_only:
        notes += doubts_about_counts(series, timeline, plant)
    if (count := sum(len(each.counts) for each in series)) <= len(unknowns.names):
        raise InputError(f"{count} count(s) cannot determine {len(unknowns.names)} value(s). Fit a longer range.")
    if not (last := max(each.ends[-1] for each in series)) > 0:
        raise InputError("Every count is at t = 0, so none shows how the plant moves. Fit a longer range.")
    plant.check_horizon(last)
    plant.start(unknowns.start_at(unknowns.coordinates(unknowns.guess)))

    predictor = Predictor(drift, controller, unknowns, series)
    summit = explore(Search(predictor, LIKELIHOODS[likelihood]), starts, seed, level)
    best = summit.best
    notes += unused_starts(unknowns, x0) + doubts_about_law(predictor) + doubts_about_fit(summit, timeline, likelihood)
    for note in notes:
        warn(note)
    values = zip(unknowns.names, unknowns.values(best.point), strict=True)
    params = {name: value for name, value in values if name in plant.params}
    fitted = plant.with_estimates(params, unknowns.start_at(best.point))
    return Fit(
        fitted,
        likelihood,
        level,
        tuple(notes),
        _given=plant,
        _predictor=predictor,
        _optimum=best,
        _spread=summit,
        _timeline=timeline,
    )
