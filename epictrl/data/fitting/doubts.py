"""What the user should hear of a table's counts and of their residuals, by either method."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import sympy as sp

from epictrl.data.fitting.problem import FitProblem
from epictrl.data.fitting.series import Series
from epictrl.data.fitting.timeline import Timeline
from epictrl.loop.law import Array, Law
from epictrl.model import Plant
from epictrl.model.evaluation import symbols_in
from epictrl.model.events import Move

_LEAST_CORRELATION = 0.3
_CHANCE = 3.1  # standard errors, which independent residuals pass once in a thousand fits


def doubts_about_counts(problem: FitProblem) -> list[str]:
    """Of columns that are no fresh counts of people."""
    series = [each for each in problem.series if each.quantity.likelihood.counts_only]
    notes = [
        f"The column {each.quantity.column!r} holds fractions, but this likelihood is for counts of people. "
        "For shares, rates or averages use likelihood='least_squares'."
        for each in series
        if (each.counts != np.round(each.counts)).any()
    ]
    return notes + _running_totals(series, problem.plant)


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


def doubts_about_law(problem: FitProblem) -> list[str]:
    """A law sees a parameter's nominal value, so the search cannot move it there."""
    controller, plant = problem.controller, problem.plant
    if controller is None:
        return []
    law = controller if isinstance(controller, Law) else controller.law(plant)
    parts = [*law.output.values(), *law.definitions.values(), *law.held.values(), *law.update.values(), law.guard]
    parts += [part for pair in law.integrators.values() for part in pair]
    read = {each.name for each in symbols_in(part for part in parts if isinstance(part, sp.Expr))}
    return [
        f"The controller reads {name} as {plant.params[name]:g} throughout the fit, not as its estimate. To estimate "
        "its effect on the inputs, write the law into the plant's rates."
        for name in problem.unknowns.names
        if name in read and name in plant.params
    ]


def doubts_about_residuals(series: Series, found: Array, timeline: Timeline, mend: str) -> list[str]:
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
