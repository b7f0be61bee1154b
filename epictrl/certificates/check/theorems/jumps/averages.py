"""One infected state dies out almost surely where pulses keep the susceptibles low on average, though noise moves them.

The drift of ln I is at most a₀ + Σ k_y y. Over a long time each y is on average at most its periodic ceiling.

Proof: docs/jumps.md, "Averages".
"""

from fractions import Fraction
from typing import ClassVar

from epictrl.certificates.check.features import JUMPS
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorem import NonNegative, Numbers, Theorem
from epictrl.certificates.check.theorems.jumps.ceilings import Ceiling, ceilings_of
from epictrl.certificates.check.theorems.jumps.generator import Generator
from epictrl.certificates.check.theorems.jumps.modes import Mode, Modes
from epictrl.certificates.check.theorems.jumps.timeline import Timeline
from epictrl.certificates.claims import Claim
from epictrl.exact.intervals import ONE, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import CONSTANT, Polynomial, combine, monomial
from epictrl.exact.rationals import rational, rationals, round_down
from epictrl.exact.tables import hull, table_of
from epictrl.loop.closed import ClosedLoop
from epictrl.model import Feature, symbol


class LongRun:
    """Attributes:
    means: For some states outside the block, a bound on their mean over a long time.
    of_pulses: What the pulses add to ln I in a unit of time.
    """

    def __init__(self, modes: Modes) -> None:
        if len(modes.block) > 1 or not modes.domain.non_negative or modes.holds or modes.whole_people:
            raise NotProved("This proof is for one infected state that is no count, with no held removal.")
        self.modes, self._generator, timeline = modes, Generator(modes, Fraction(1)), Timeline(modes)
        means = {each.name: _mean(each, timeline) for each in ceilings_of(modes, on_average=True)}
        self.means = {name: mean for name, mean in means.items() if mean is not None}
        cycle = timeline.instants(timeline.last, timeline.last + timeline.period)
        factors = [self._generator.pulses[pulse].max() for _, pulses in cycle for pulse in pulses]
        self.of_pulses = sum((_log_above(each) / timeline.period for each in factors), Fraction(0))

    def growth(self, mode: Mode, tangent: Numbers) -> Polynomial:
        """A bound on the drift of ln I in this mode, with the events at random times."""
        drift, *noises = (table[0, 0] for table in mode.enclosure.tables)
        hull(table_of([noises], len(noises)), mode.box)
        eta = rationals(tangent, (len(noises),))
        constant = sum(eta * eta, Fraction(0)) / 2
        for effect in [each for each in mode.effects if each.moves_cases and not each.event.is_timed]:
            if not (rate := effect.box.enclose(effect.rate)).is_bounded:
                raise NotProved(f"The rate of {effect.event.name} has no bound that follows from the plant.")
            constant += rational((rate * Interval.of(_log_above(self._generator.factor(effect).item()))).high)
        return combine([(1, drift), *zip(-eta, noises, strict=True), (constant, {CONSTANT: Fraction(1)})])

    def exponent(self, slopes: dict[str, float], tangent: Numbers) -> Fraction:
        if not slopes.keys() <= self.means.keys():
            raise NotProved("The evidence has a slope for a state whose mean has no bound.")
        line = {monomial(symbol(name)): rational(slope) for name, slope in slopes.items()}
        excess = [
            hull(table_of([[combine([(1, self.growth(mode, tangent)), (-1, line)])]], 1), mode.box)[1].item()
            for mode in self.modes.all
        ]
        return max(excess) + sum(rational(slope) * self.means[name] for name, slope in slopes.items()) + self.of_pulses


def _log_above(factor: Fraction) -> Fraction:
    return rational(Interval.of(factor).log().high)


def _mean(ceiling: Ceiling, timeline: Timeline) -> Fraction | None:
    """A bound on the mean of the ceiling's periodic solution, if all others tend to that."""
    cycle, length = timeline.cycle_map(ceiling, timeline.last), timeline.period or Fraction(1)
    if cycle.slope >= 1:
        return None
    level, now, area = cycle.offset / (1 - cycle.slope), timeline.last, Fraction(0)
    for time, pulses in timeline.instants(now, now + length):
        area += _area(ceiling, level, time - now)
        level, now = ceiling.over(time - now)(level), time
        for pulse in pulses:
            level = ceiling.at_pulse[pulse](level)
    return area / length


def _area(ceiling: Ceiling, start: Fraction, time: Fraction) -> Fraction:
    """A bound on the integral of y, where y' = gain - loss y."""
    if not ceiling.loss:
        return start * time + ceiling.gain * time**2 / 2
    limit, passed = ceiling.gain / ceiling.loss, ONE + -Interval.of(-ceiling.loss * time).exp()
    return limit * time + rational((Interval.of((start - limit) / ceiling.loss) * passed).high)


class Averages(Theorem, frozen=True, tag="averages"):
    """The slopes k, and η."""

    slopes: dict[str, NonNegative]
    tangent: Numbers

    handles: ClassVar = (*JUMPS, Feature.SERIES)

    def check(self, loop: ClosedLoop, setting: Setting) -> Claim:
        return self.claim(LongRun(Modes(loop, setting, on_time=loop.slack is None)))

    def claim(self, long_run: LongRun) -> Claim:
        rate = round_down(-long_run.exponent(self.slopes, self.tangent), 9)
        if not 0 < rate < 1e300:
            raise NotProved("The logarithm of the cases is not shown to fall.")
        return long_run.modes.claim("almost surely", rate, None)
