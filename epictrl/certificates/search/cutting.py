"""Where to cut a season into phases, and what the cuts would prove, in floating point."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy.linalg

from epictrl.certificates.check.theorems.seasonal.phases import (
    MOST_ENTRIES,
    MOST_UPDATES,
    Cuts,
    Phases,
    Season,
    phases_of,
)
from epictrl.certificates.search.lmi import Matrix
from epictrl.exact.obstacles import NotProved
from epictrl.exact.periodicity import Period, jump_times
from epictrl.exact.stepping import Step
from epictrl.model.functions import Floor

_MOST_JUMPS = 1500
_MOST_EVEN_CUTS = 1100
_FINER = 4
# Past so many phases, or so many terms in all of them, a round takes seconds, and only a large gain is worth another.
_MANY, _MANY_TERMS = 200, 800
# For a law that holds no removal, more cycles than this are not worth being in step with its updates.
_MOST_CYCLES = 8


@dataclass(frozen=True)
class Estimate:
    """Over one cycle between the `cuts`, v is multiplied by exp(`exponent` · `period`) `map`."""

    cuts: Cuts
    period: float
    exponent: float
    map: Matrix


def sharpest(season: Season, steps: Callable[[Phases], list[Step]], sign: int) -> Estimate:
    """Cut ever finer, for an exponent of this sign, until more cuts would gain little or could not give that sign."""
    drift, *noises = (sum(map(len, table.flat)) for table in season.enclosure.tables)
    last, terms = None, drift + sum(count**2 for count in noises)
    for cuts in _ever_finer(season):
        phases = phases_of(season.enclosure, cuts)
        cycle = steps(phases)
        found = estimate(cuts, float(phases.period), cycle)
        margin, count = sign * found.exponent, len(cuts.times)
        many = count > _MANY or count * terms > _MANY_TERMS
        if last is None and ((count > _MANY and margin > 0) or margin + _swing(cycle) / 2 < 0):
            return found
        if last is not None:
            # The loss is in proportion to the phases' length, so about a third of the last gain is still to be had.
            to_gain = abs(found.exponent - last.exponent) / (_FINER - 1)
            if margin + 2 * to_gain <= 0 or to_gain <= margin * (0.25 if many else 0.02):
                return found
        last = found
    assert last is not None
    return last


def _swing(steps: Sequence[Step]) -> float:
    """How far the growth rate varies over the cycle. Finer cuts gain only a part of that."""
    frozen = np.array([step.own.astype(float) + step.fed.astype(float) for step in steps])
    return float(np.ptp(np.linalg.eigvals(frozen).real.max(axis=1)))


def estimate(cuts: Cuts, period: float, steps: Sequence[Step]) -> Estimate:
    n = len(steps[0].own)
    generators = np.zeros((len(steps), 2 * n, 2 * n))
    generators[:, :n] = [np.hstack([step.own, step.fed]).astype(float) * float(step.length.low) for step in steps]
    product, logarithm = np.vstack([np.eye(n)] * 2), 0.0
    with np.errstate(all="ignore"):
        for step, flow in zip(steps, scipy.linalg.expm(generators), strict=True):
            if step.update or not steps[0].update:  # with no updates F is 0, and the copy only keeps the scale
                product[n:] = product[:n]
            product = flow @ product
            size = np.abs(product[:n]).max()
            product, logarithm = product / size, logarithm + np.log(size)
    if not np.isfinite(product).all() or not (radius := np.abs(np.linalg.eigvals(product[:n])).max()) > 0:
        raise NotProved("Within a cycle the cases may swing by a factor that is too large to follow.")
    return Estimate(cuts, period, (logarithm + math.log(radius)) / period, product[:n] / radius)


def _ever_finer(season: Season) -> Iterator[Cuts]:
    """The jumps, together with more and more even cuts."""
    period = _cycle(season)
    jumps = _jumps(season, period)
    waves = [each.length for term, each in season.periods.items() if not isinstance(term, Floor)]
    most = max(min(_MOST_EVEN_CUTS, MOST_ENTRIES // season.enclosure.size**2 - len(jumps)), 1)
    count = min(max(16, 4 * int(period.length / min(waves, default=period.length))), most)
    while count <= most:
        times = jumps | {period.length * k / count for k in range(1, count + 1)}
        yield Cuts(tuple(map(str, sorted(times))), period.in_pi)
        count *= _FINER


def _cycle(season: Season) -> Period:
    """The season's period or, where it matters and is short enough, its least multiple in step with the updates."""
    period, gap = season.period, season.gap
    if not 1e-100 < period.length < 1e100 or len(str(period.length)) > 200:
        raise NotProved("The periods of the rates have no common multiple that is short enough to follow.")
    if gap is None or period.in_pi:
        return period
    longer = period.with_multiple(gap)
    if season.enclosure.holds:
        return longer if longer.length <= MOST_UPDATES * gap else period
    reads_time = any(each.value.has(*season.periods) for each in season.enclosure.domain.commands.by_input.values())
    return longer if reads_time and longer.length <= _MOST_CYCLES * period.length else period


def _jumps(season: Season, period: Period) -> set[Fraction]:
    """The times in (0, T] at which a rate jumps, or a held command does."""
    if period.in_pi:
        return set()
    times = set(jump_times(season.enclosure.box, season.steps, period.length, _MOST_JUMPS))
    if len(times) > _MOST_JUMPS:
        raise NotProved(f"The rates jump more than {_MOST_JUMPS:,} times before they repeat, at {float(period):.9g}.")
    if (gap := season.gap) and season.is_in_step(period):
        # A command follows a jump at the first update that is not before it, or at the first after it.
        times |= {k * gap for time in times for k in (math.ceil(time / gap), math.floor(time / gap) + 1)}
    return {time for time in times if 0 < time <= period.length}
