"""What the user should hear about a fit: of its counts, of values that they leave open, and of its residuals."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import sympy as sp
from scipy import special

from epictrl.data.fitting.exploration import Summit
from epictrl.data.fitting.likelihoods import LIKELIHOODS, SMALLEST_MEAN, residuals
from epictrl.data.fitting.maximum import Optimum
from epictrl.data.fitting.prediction import Predictor
from epictrl.data.fitting.sampling import limits
from epictrl.data.fitting.series import Series
from epictrl.data.fitting.timeline import Timeline
from epictrl.data.tables.times import show_time
from epictrl.errors import InputError
from epictrl.loop.law import Array, Law
from epictrl.model import Plant
from epictrl.model.evaluation import symbols_in
from epictrl.model.events import Move

_LEAST_CORRELATION = 0.3
_CHANCE = 3.1  # standard errors, which independent residuals pass once in a thousand fits


def doubts_about_counts(series: Sequence[Series], timeline: Timeline, plant: Plant) -> list[str]:
    """Refuse or doubt columns that are no fresh counts of people."""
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
    return notes + _running_totals(series, plant)


def _running_totals(series: Sequence[Series], plant: Plant) -> list[str]:
    """Columns such as deaths so far that are observed as if each row were a fresh count."""
    actions = [action for event in plant.events for action in event.actions]
    left = {action.source if isinstance(action, Move) else action.state for action in actions}
    sinks = set(plant.compartments) - {flow.source for flow in plant.flows} - left
    return [
        f"The column {each.quantity.column!r} never falls, and nothing leaves {state}. If it is a running total, "
        f"observe 'cumulative({state})': as it stands, the intervals are far too narrow."
        for each in series
        if (state := each.quantity.text.strip()) in sinks and len(each.counts) > 9 and np.diff(each.counts).min() >= 0
    ]


def doubts_about_law(predictor: Predictor) -> list[str]:
    """A law sees a parameter's nominal value, so the search cannot move it there."""
    controller, plant = predictor.controller, predictor.plant
    if controller is None:
        return []
    law = controller if isinstance(controller, Law) else controller.law(plant)
    parts = [*law.output.values(), *law.definitions.values(), *law.held.values(), *law.update.values(), law.guard]
    parts += [part for pair in law.integrators.values() for part in pair]
    read = {each.name for each in symbols_in(part for part in parts if isinstance(part, sp.Expr))}
    return [
        f"The controller reads {name} as {plant.params[name]:g} throughout the fit, not as its estimate. To estimate "
        "its effect on the inputs, write the law into the plant's rates."
        for name in predictor.unknowns.names
        if name in read and name in plant.params
    ]


def doubts_about_fit(summit: Summit, timeline: Timeline, likelihood: str) -> list[str]:
    best, spread, predictor = summit.best, summit.normal, summit.landscape.search.predictor
    listed, (low, high) = spread.unknowns.listed, spread.unknowns.box
    notes, mend = _open_values(summit), "Let a rate change with time, add what is missing, or fit a shorter range."
    pressed = np.minimum(spread.centre - low, high - spread.centre) < 1e-3 * np.minimum(spread.deviations, 1)
    if pressed.any():
        notes.append(f"The estimate of {listed(pressed)} lies on its bound, so its interval is only a guide.")
        mend = f"As {listed(pressed)} lies on its bound, widen that first."
    if summit.unchecked:
        notes.append(
            "The likelihood is far from quadratic in too many values to follow each, so the intervals of "
            f"{listed(np.isin(range(len(low)), summit.unchecked))} are only a guide. Estimate fewer."
        )
    notes += _rivals(summit) + _misfits(best, predictor.series, timeline, likelihood)
    for series, mean, dispersion in zip(predictor.series, best.means, best.dispersions, strict=True):
        found = residuals(LIKELIHOODS[likelihood], series.counts, mean, dispersion)[0]
        # What is left of a near-perfect fit is smooth, and harmless.
        if np.mean(found**2) > 0.1 and np.abs(series.counts - mean).max() > 1e-4 * np.abs(mean).max():
            notes += _correlations(series, found, timeline, mend)
    return notes + [f"At the estimates: {text}" for text in predictor.run(best.point[None]).warnings]


def _open_values(summit: Summit) -> list[str]:
    spread, listed, notes = summit.normal, summit.normal.unknowns.listed, []
    widths = np.diff(summit.ends, axis=0)[0] / (2 * summit.z) / spread.sizes
    tied = (widths > 0.35) & (spread.deviations > 7 * spread.alone) & (spread.alone < spread.sizes)
    # A value that is open only through another is named with that one, however narrow its own interval.
    tied |= (np.abs(spread.correlation[tied]) > 0.98).any(axis=0)
    tied &= tied.sum() > 1
    if tied.any():
        notes.append(
            f"The counts cannot tell {listed(tied)} apart: a change in one is made up by the rest. "
            f"Fix one of them, observe another series, or fit a longer range.{_open_ends(summit, tied)}"
        )
    within_bounds = np.diff(np.clip(summit.ends, *spread.unknowns.box), axis=0)[0] / (2 * summit.z) / spread.sizes
    vague = (np.maximum(within_bounds, np.minimum(widths, spread.deviations / spread.sizes)) > 1.2) & ~tied
    if vague.any():
        notes.append(
            f"The counts say little about {listed(vague)}. Fix or bound it, or observe more.{_open_ends(summit, vague)}"
        )
    return notes


def _open_ends(summit: Summit, chosen: np.ndarray) -> str:
    """Where the draws stop, for each of the chosen values that the counts limit on one side only."""
    unknowns, open_ends = summit.normal.unknowns, np.isinf(summit.ends)
    stops = unknowns.values(limits(summit))
    return "".join(
        f" The counts set no {('lower', 'upper')[side]} limit on {unknowns.names[k]}, "
        f"so its draws stop at {stops[side, k]:.3g}."
        for side, k in np.argwhere(chosen & open_ends & ~open_ends.all(axis=0) & np.isinf(unknowns.box))
    )


def _rivals(summit: Summit) -> list[str]:
    """A second maximum that is nearly as likely, and that the estimate would hide."""
    best, spread = summit.best, summit.normal
    low, high = summit.ends
    rivals = [
        other.point
        for other in summit.others
        if best.log_likelihood - other.log_likelihood < 2
        and (np.abs(other.point - best.point) > 3 * spread.deviations + 1e-3).any()
        and ((other.point < low) | (other.point > high)).any()
    ]
    rivals += [point for profile in summit.profiles for point in profile.other_valleys(summit.z)]
    if not rivals:
        return []
    values = zip(spread.unknowns.names, spread.unknowns.values(rivals[0]), strict=True)
    listed = ", ".join(f"{name} = {value:.4g}" for name, value in values)
    return [f"The counts cannot tell the estimate apart from another: {listed}. Rule one out with bounds=."]


def _misfits(best: Optimum, series: Sequence[Series], timeline: Timeline, likelihood: str) -> list[str]:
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


def _correlations(series: Series, found: Array, timeline: Timeline, mend: str) -> list[str]:
    """The likelihood takes the counts as independent, so residuals that follow each other make it overconfident."""
    notes, column, labels = [], series.quantity.column, timeline.labels(series.rows)
    if (streaks := _correlation(found[:-1], found[1:])) > 0:
        factor = math.sqrt((1 + streaks) / max(1 - streaks, 1 / len(found)))
        notes.append(
            f"The residuals of {column!r} run in streaks (lag-one autocorrelation {streaks:.2f}), so the plant misses "
            f"something in the counts. The intervals may be {factor:.2g} times too narrow, and forecasts further off "
            f"than they suggest. {mend}"
        )
    if isinstance(labels, pd.DatetimeIndex) and series.interval * timeline.unit == pd.Timedelta(days=1):
        week_on = labels.get_indexer(labels + pd.Timedelta(days=7))
        weekly = _correlation(found[week_on >= 0], found[week_on[week_on >= 0]])
        if weekly > streaks:
            notes.append(
                f"The residuals of {column!r} repeat from week to week (autocorrelation {weekly:.2f} at seven days), "
                "as when reports depend on the weekday. Fit weekly sums, or put the pattern into observe."
            )
    return notes


def _correlation(earlier: Array, later: Array) -> float:
    """Of pairs of residuals; 0 unless it is positive, large and more than chance gives."""
    size = math.sqrt(np.sum(earlier**2) * np.sum(later**2))
    found = float(earlier @ later) / size if size else 0.0
    return found if found > _LEAST_CORRELATION and found * math.sqrt(len(later)) > _CHANCE else 0.0
