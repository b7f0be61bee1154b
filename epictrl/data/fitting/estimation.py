"""`fit`: a plant's parameters and start from a table of counts, by maximum likelihood."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from epictrl.data.fitting.likelihoods import LIKELIHOODS, SMALLEST_MEAN
from epictrl.data.fitting.maximum import Optimum, Search
from epictrl.data.fitting.prediction import Predictor
from epictrl.data.fitting.result import Fit
from epictrl.data.fitting.selection import select_counts
from epictrl.data.fitting.series import Series, read_quantities
from epictrl.data.fitting.timeline import Timeline, ordered
from epictrl.data.fitting.uncertainty import Spread, spread_at
from epictrl.data.fitting.unknowns import check_all_used, read_unknowns
from epictrl.data.tables.cases import read_cases
from epictrl.data.tables.times import show_time
from epictrl.errors import InputError, unknown_name, warn
from epictrl.loop.law import HasLaw
from epictrl.model import Plant, checks
from epictrl.model.plant import check_plant
from epictrl.model.rewriting import without_noise

MAX_STARTS = 1000
MAX_UNKNOWNS = 200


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
            a rate, or nothing (all new infections).
        estimate: A first guess for each parameter or starting state to estimate, or just their names. A new name,
            such as a reporting fraction, may be used in `observe` and `x0`.
        x0: The start, where it is not the plant's own. An entry may be an expression, as in {"S": "763 - I"}.
        t0: When the plant is at `x0`. Default: the first row used, or one interval before it if it has an incidence
            and names an instant. A row that names a week or a month counts its own days.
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
    check_plant(plant)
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
    timeline, series, notes = select_counts(quantities, table, t0, start, end, time_unit, interval)
    if LIKELIHOODS[likelihood].counts_only:
        notes += _check_counts(series, timeline) + _running_totals(series, plant)
    if (count := sum(len(each.counts) for each in series)) <= len(unknowns.names):
        raise InputError(f"{count} count(s) cannot determine {len(unknowns.names)} value(s). Fit a longer range.")
    if not max(each.ends[-1] for each in series) > 0:
        raise InputError("Every count is at t = 0, so none shows how the plant moves. Fit a longer range.")
    plant.start(unknowns.start_at(unknowns.coordinates(unknowns.guess)))

    predictor = Predictor(drift, controller, unknowns, series)
    best, *others = Search(predictor, LIKELIHOODS[likelihood]).optima(starts, seed)
    spread = spread_at(best, unknowns, LIKELIHOODS[likelihood], level)
    notes += spread.doubts() + _rivals(best, others, spread) + _misfits(best, series, timeline, likelihood)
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
        _spread=spread,
        _timeline=timeline,
    )


def _check_counts(series: list[Series], timeline: Timeline) -> list[str]:
    notes = []
    for each in series:
        column = each.quantity.column
        if (negative := each.counts < 0).any():
            raise InputError(
                f"The column {column!r} is negative on {show_time(timeline.labels(each.rows[negative])[0])}. "
                "Make that value NaN, fit the cumulative count, or use likelihood='least_squares'."
            )
        if (each.counts != np.round(each.counts)).any():
            notes.append(
                f"The column {column!r} holds fractions, but this likelihood is for counts of people. "
                "For shares, rates or averages use likelihood='least_squares'."
            )
    return notes


def _running_totals(series: list[Series], plant: Plant) -> list[str]:
    """Columns such as deaths so far that are observed as if each row were a fresh count."""
    sinks = set(plant.states) - {flow.source for flow in plant.flows} if plant.compartmental else set()
    return [
        f"The column {each.quantity.column!r} never falls, and nothing leaves {state}. If it is a running total, "
        f"observe 'cumulative({state})': as it stands, the intervals are far too narrow."
        for each in series
        if (state := each.quantity.text.strip()) in sinks and len(each.counts) > 9 and np.diff(each.counts).min() >= 0
    ]


def _rivals(best: Optimum, others: list[Optimum], spread: Spread) -> list[str]:
    """A second maximum that is nearly as likely, and that the intervals would hide."""
    for other in others:
        apart = np.abs(other.point - best.point) > 3 * spread.deviations + 1e-3
        if best.log_likelihood - other.log_likelihood < 2 and apart.any():
            values = zip(spread.unknowns.names, spread.unknowns.values(other.point), strict=True)
            listed = ", ".join(f"{name} = {value:.4g}" for name, value in values)
            return [f"The counts cannot tell the estimate apart from another: {listed}. Rule one out with bounds=."]
    return []


def _misfits(best: Optimum, series: list[Series], timeline: Timeline, likelihood: str) -> list[str]:
    notes = [] if best.converged else ["The search had not settled when it stopped. Try other guesses, or bounds."]
    for each, mean in zip(series, best.means, strict=True):
        column, freedom = each.quantity.column, max(len(mean) - len(best.point), 1)
        impossible = (mean == SMALLEST_MEAN) & (each.counts > 0)
        if impossible.any():
            notes.append(
                f"The plant predicts no count in {column!r} on {show_time(timeline.labels(each.rows[impossible])[0])}, "
                "but the table has one. Move t0 back, or estimate the start."
            )
        elif (found := np.abs(each.counts).sum()) > 10 * (predicted := np.abs(mean).sum()) + 10:
            notes.append(
                f"The column {column!r} adds up to {found:.4g}, but the fitted plant predicts only {predicted:.4g}, "
                "so the estimates mean little. Check that the start and the table are in the same units."
            )
        elif likelihood == "poisson":
            scatter = float(np.sum((each.counts - mean) ** 2 / mean))
            if scatter > 1.5 * freedom and special.chdtrc(freedom, scatter) < 1e-3:
                notes.append(
                    f"The column {column!r} has {scatter / freedom:.3g} times the variance of Poisson counts, "
                    "so the intervals are too narrow. Use likelihood='negative_binomial'."
                )
    return notes
