"""What the user should hear about a fit of the drift: of values that the counts leave open, and of its residuals."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from epictrl.data.fitting.doubts import doubts_about_residuals
from epictrl.data.fitting.drift.exploration import Summit
from epictrl.data.fitting.drift.maximum import Optimum
from epictrl.data.fitting.drift.sampling import limits
from epictrl.data.fitting.series import Series
from epictrl.data.fitting.timeline import Timeline
from epictrl.data.tables.times import show_time
from epictrl.estimation.likelihoods import SMALLEST_MEAN


def doubts_about_fit(summit: Summit) -> list[str]:
    best, spread, predictor = summit.best, summit.normal, summit.landscape.search.predictor
    series, timeline = predictor.problem.series, predictor.problem.timeline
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
    notes += _rivals(summit) + _misfits(best, series, timeline)
    for each, mean, dispersion in zip(series, best.means, best.dispersions, strict=True):
        found = each.quantity.likelihood.residuals(each.counts, mean, dispersion)[0]
        # What is left of a near-perfect fit is smooth, and harmless.
        if np.mean(found**2) > 0.1 and np.abs(each.counts - mean).max() > 1e-4 * np.abs(mean).max():
            notes += doubts_about_residuals(each, found, timeline, mend)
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


def _misfits(best: Optimum, series: Sequence[Series], timeline: Timeline) -> list[str]:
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
        elif each.quantity.likelihood.name == "poisson":
            scatter = float(np.sum((each.counts - mean) ** 2 / mean))
            if scatter > 1.5 * freedom and special.chdtrc(freedom, scatter) < 1e-3:
                notes.append(
                    f"The column {column!r} has {scatter / freedom:.3g} times the variance of Poisson counts, "
                    "so the intervals are too narrow. Use likelihood='negative_binomial'."
                )
    return notes
