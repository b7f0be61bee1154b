"""What the user should hear about a fit by the filter: of its chains, its particles, and the counts it fails on."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from epictrl.data.fitting.doubts import doubts_about_residuals
from epictrl.data.fitting.filtered.priors import DISPERSION
from epictrl.data.fitting.problem import FitProblem
from epictrl.data.tables.times import show_time
from epictrl.estimation.particles.filter import Readings
from epictrl.estimation.sampler import Chains, diagnostics
from epictrl.loop.law import Array

_UNEXPLAINED = 1e-5
_MOST_R_HAT, _FEWEST_DRAWS = 1.1, 100
_FAR_IN_THE_PRIOR = 3.0
_HARMLESS = 0.5
"""A mean square of residuals. Below it the bands have room for streaks."""


def surprises(problem: FitProblem, predictions: Readings, dispersions: Array) -> list[Array]:
    """For each count, the chance of one as far out, given the counts before it and the kindest of means.

    That mean lies twice as far from the particles' median as any of them does, so a small chance does not come of
    having too few.
    """
    found = []
    for series, means, dispersion in zip(problem.series, predictions.means, np.median(dispersions, 0), strict=True):
        likelihood, counts = series.quantity.likelihood, series.counts
        low, middle, high = np.nanquantile(np.concatenate(means), [0, 0.5, 1], axis=0)
        # Twice as far in the logarithm, where that keeps a mean positive.
        lowest = np.where(low > 0, low * low / np.maximum(middle, 1e-300), 2 * low - middle)
        kindest = np.clip(counts, lowest, 2 * high - middle)
        law = likelihood.distribution(likelihood.possible_mean(kindest), dispersion)
        found.append(np.minimum(law.cdf(counts), law.sf(counts - likelihood.counts_only)))
    return found


def outliers(chances: Sequence[Array]) -> list[np.ndarray]:
    """The unexplained counts that are the worst of their neighbours, who may only suffer from them. A series with many
    has none: it is the plant that is wrong."""
    found = []
    for chance in chances:
        padded, unexplained = np.pad(chance, 1, constant_values=1), chance < _UNEXPLAINED
        worst = unexplained & (chance <= padded[:-2]) & (chance <= padded[2:])
        found.append(worst & (unexplained.sum() <= max(len(chance) / 10, min(2, len(chance) / 3))))
    return found


def doubts_about_predictions(problem: FitProblem, predictions: Readings, dispersions: Array) -> list[str]:
    """Each count is set against what the filter expected before it saw it."""
    notes, chances = [], surprises(problem, predictions, dispersions)
    mend = "Let a parameter that sets this column wander, or add what is missing."
    for number, (series, means) in enumerate(zip(problem.series, predictions.means, strict=True)):
        likelihood, counts = series.quantity.likelihood, series.counts
        if (unexplained := chances[number] < _UNEXPLAINED).any():
            notes.append(
                f"The plant cannot explain {problem.name_rows(series, unexplained)}, so the estimates may mean little. "
                f"Check that the start and the table are in the same units. {mend}"
            )
            continue
        law = likelihood.distribution(likelihood.possible_mean(means), dispersions[:, number, None, None])
        ranks = np.nanmean(law.cdf(counts) + law.cdf(counts - likelihood.counts_only), axis=(0, 1)) / 2
        residuals = special.ndtri(np.clip(ranks, 1e-4, 1 - 1e-4))
        if np.mean(residuals**2) > _HARMLESS:
            notes += doubts_about_residuals(series, residuals, problem.timeline, mend)
    return notes


def doubts_about_filter(problem: FitProblem, chains: Chains, times: Array, effective: Array) -> list[str]:
    if chains.power == 1:
        return []
    left = np.median(effective, axis=0)
    day = show_time(problem.timeline.labels(times[[left.argmin()]])[0])
    return [
        f"The filter collapses: of {chains.particles:,} particles, {left.min():.0f} agree with the counts of {day}, "
        f"and the log-likelihood is known only to ±{chains.noise:.2g}. So the counts were given {chains.power:.0%} of "
        "their weight, and the intervals are rough. Give more particles, allow the counts more error, or let a "
        "parameter wander if the plant is too rigid for them."
    ]


def doubts_about_chains(names: Sequence[str], chains: Chains) -> list[str]:
    notes, points = [], chains.walkers.points
    r_hat, effective = diagnostics(points)
    # Chains of a few draws are too short to show their own correlation.
    effective = np.minimum(effective, chains.walkers.seeds.size)
    if (apart := ~(r_hat <= _MOST_R_HAT) | ~(effective >= _FEWEST_DRAWS)).any():
        notes.append(
            f"The chains disagree on {', '.join(np.array(names)[apart])} (R-hat up to {r_hat.max():.2f}, as few as "
            f"{effective.min():.0f} effective draws), so the intervals are only a guide. Ask for more draws, or fix "
            "or give a prior to what the counts leave open."
        )
    # A dispersion that is large only says that the counts are as even as they can be.
    is_far = np.abs(np.median(chains.pooled.points, axis=0)) > _FAR_IN_THE_PRIOR
    if far := [name for name in np.array(names)[is_far] if not name.endswith(DISPERSION)]:
        notes.append(
            f"The counts push {', '.join(far)} to the edge of what the guess, prior or bounds allow, so those may be "
            "holding the estimate back. Move or widen them."
        )
    return notes
