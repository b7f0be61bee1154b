"""A periodic loop, cut into phases, with bounds on its coefficients in each.

docs/seasons.md derives this under "The period" and "The phases".
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Annotated

import msgspec
import numpy as np
import sympy as sp

from epictrl.certificates.check.coverage import attracts
from epictrl.certificates.check.domain import Domain
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.setting import Ratio
from epictrl.certificates.check.theorems.comparison import Bounds
from epictrl.certificates.check.theorems.majorant import WeakerLaw
from epictrl.certificates.claims import Record
from epictrl.exact.box import Box
from epictrl.exact.intervals import NON_NEGATIVE, ZERO, Interval
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.exact.periodicity import NotPeriodic, Period, common_period, during, periods_in, steps_in
from epictrl.exact.polynomials import CONSTANT, Polynomial, combine, multiply
from epictrl.exact.rationals import Exact, rational, rationals, zeros
from epictrl.exact.stepping import Step
from epictrl.exact.tables import Table, hull, table_of
from epictrl.loop.timing import Clock, Continuous, Pipeline, Trigger
from epictrl.model import TIME, symbol
from epictrl.model.evaluation import symbols_in

MOST_PHASES = 5000
MOST_UPDATES = 20_000
MOST_ENTRIES = 20_000
"""Of A, over all phases."""


class Cuts(Record, frozen=True):
    """The times at which the phases end. The last is the period. With `in_pi`, each is that many times π."""

    times: Annotated[tuple[Ratio, ...], msgspec.Meta(min_length=1, max_length=MOST_PHASES)]
    in_pi: bool = False


def timed_expressions(domain: Domain) -> list[sp.Expr]:
    """Of all that the block's coefficients are made from, the expressions that read t."""
    commands = domain.commands
    flows = [flow for flow in domain.plant.flows if flow.source in domain.block or flow.target in domain.block]
    rates = [rate for flow in flows for rate in (flow.rate, *flow.noise.values())]
    changes = [] if commands.holds else [each.change for each in commands.memory.values()]
    read = set(symbols_in([*rates, *changes]))
    values = [command.value for name, command in commands.by_input.items() if symbol(name) in read]
    return [each for each in (*rates, *changes, *values) if TIME in symbols_in([each])]


class Season:
    """What is so of a periodic loop however it is cut. Raises `NotProved` unless the proofs cover its form.

    Attributes:
        periods, period: Of each wave and floor of t, and of them all.
        gap: The time between the law's updates, if it has a clock.
        bounds: Those for all time, or None with noise.
    """

    def __init__(self, enclosure: Enclosure) -> None:
        self.enclosure, domain, timing = enclosure, enclosure.domain, enclosure.timing
        if domain.loop.slack is not None:
            raise NotProved("A proof over the cycle is for the law's own period alone.")
        expressions = timed_expressions(domain)
        self.periods, self.period = _periods(domain, expressions)
        self.steps = steps_in(expressions)
        self.gap = rational(timing.period) if isinstance(timing, Clock | Pipeline) else None
        self.bounds = _bounds(enclosure)

    def is_in_step(self, period: Period) -> bool:
        """Whether the law updates at the same times in each cycle."""
        return self.gap is not None and Period(self.gap).divides(period)

    def box(self, period: Period, start: Fraction, end: Fraction) -> Box:
        """The enclosure's box while t mod the period lies strictly between these cuts."""
        enclosure, domain = self.enclosure, self.enclosure.domain
        first, last = rational(start * period.unit.low), rational(end * period.unit.high)
        if not (self._law_reads_time or self._sees_outside):
            return during(enclosure.box, self.steps, first, last)
        seen = domain.flows.box if self._sees_outside else enclosure.box
        if domain.commands.holds:
            seen = seen.changed({TIME: self._updated(period, first, last)})
        else:
            seen = during(seen, self.steps, first, last)
        commanded = domain.with_inputs(seen)
        if self._sees_outside:
            commanded = enclosure.box.changed({u: commanded.enclose(u) for u in map(symbol, domain.plant.inputs)})
        elif not domain.commands.holds:
            return commanded
        return during(enclosure.feedback.with_gains(commanded), self.steps, first, last)

    @functools.cached_property
    def _law_reads_time(self) -> bool:
        return TIME in symbols_in(each.value for each in self.enclosure.domain.commands.by_input.values())

    @functools.cached_property
    def _sees_outside(self) -> bool:
        """Whether the claim covers a later start at once, while the law may act on what it saw outside the set."""
        enclosure = self.enclosure
        return not isinstance(enclosure.timing, Continuous) and enclosure.domain.is_indifferent and attracts(enclosure)

    def _updated(self, period: Period, first: Fraction, last: Fraction) -> Interval:
        """The times of the updates whose commands are in force between these two."""
        if self.gap is None:
            return NON_NEGATIVE
        if not self.is_in_step(period):
            return Interval(first - self.gap, last)
        return Interval(math.floor(first / self.gap) * self.gap, (math.ceil(last / self.gap) - 1) * self.gap)


def _bounds(enclosure: Enclosure) -> Bounds | WeakerLaw | None:
    timing = enclosure.timing
    if enclosure.noisy:
        if enclosure.size > 1 or enclosure.holds or enclosure.pushes or not enclosure.domain.non_negative:
            raise NotProved("With noise, a proof over the cycle needs one infected state and no sampled removal.")
        return None
    if enclosure.holds and isinstance(timing, Trigger):
        if timing.dwell or enclosure.pushes:
            raise NotProved("Over a cycle, a trigger must watch the compartment that it drains, with no dwell time.")
        law = WeakerLaw(enclosure)
        law.require_non_negative(timing)
        return law
    bounds = Bounds(enclosure)
    if not bounds.allows(timing.period if enclosure.holds and isinstance(timing, Clock) else 0.0):
        raise NotProved("The period is too long for cases to stay non-negative unaided.")
    return bounds


def _periods(domain: Domain, expressions: list[sp.Expr]) -> tuple[dict[sp.Expr, Period], Period]:
    try:
        periods = periods_in(expressions, domain.parameters.changed(domain.commands.ranges))
        if not periods:
            raise NotProved("Nothing that moves the cases is periodic in t.")
        return periods, common_period(periods)
    except NotPeriodic as error:
        term = domain.commands.shown(error.term)
        if error.alone:
            raise NotProved(
                f"The period of {term} has no common multiple with the others. Write a wave as cos(2*pi*t/365)."
            ) from None
        raise NotProved(f"The term {term} is not shown to repeat in t with a fixed period.") from None


class Phases:
    """The season between given cuts."""

    def __init__(self, season: Season, cuts: Cuts) -> None:
        self.season, self.enclosure = season, season.enclosure
        times = [Fraction(0), *map(rational, cuts.times)]
        self.spans = list(itertools.pairwise(times))
        if any(start >= end for start, end in self.spans):
            raise NotProved("The cuts must increase from 0.")
        if len(self.spans) * self.enclosure.size**2 > MOST_ENTRIES:
            raise TooLarge(f"{len(self.spans)} phases of {self.enclosure.size} states each are past the limit")
        self.period = Period(times[-1], cuts.in_pi)
        if not season.period.divides(self.period):
            raise NotProved("The loop is not shown to repeat after the last cut.")
        if self.enclosure.holds and season.gap and not season.is_in_step(self.period):
            raise NotProved(
                f"The rates repeat every {float(season.period):.9g}, and no short multiple of that is a whole number "
                "of the law's periods. Write a wave as cos(2*pi*t/365), and take a period that divides a few cycles."
            )
        if self.enclosure.holds and season.gap and self.period.length > MOST_UPDATES * season.gap:
            raise NotProved(f"The law updates more than {MOST_UPDATES:,} times before the loop repeats.")
        self.boxes = [season.box(self.period, start, end) for start, end in self.spans]
        self._above = functools.cache(self._steps_above)

    def above(self, power: Fraction) -> list[Step]:
        """The steps of one cycle at the upper bounds. With noise, A is a + (power - 1) |g|²/2."""
        return self._above(power)

    def _steps_above(self, power: Fraction) -> list[Step]:
        if self.enclosure.noisy:
            return self._steps([(moment_above(self.enclosure, box, power), zeros(1, 1)) for box in self.boxes])
        highs = [(own[1], fed[1]) for own, fed in self._hulls]
        law, timing = self.season.bounds, self.enclosure.timing
        if isinstance(law, WeakerLaw) and isinstance(timing, Trigger):
            highs = [(law.triggered(own, fed, timing), 0 * fed) for own, fed in highs]
        return self._steps(highs)

    def below(self) -> list[Step]:
        """The steps of one cycle at the lower bounds. With noise, A is a - |g|²/2."""
        if self.enclosure.noisy:
            return self._steps(
                [(_range(_drift_of_logarithm(self.enclosure), box)[0], zeros(1, 1)) for box in self.boxes]
            )
        return self._steps([(own[0], fed[0]) for own, fed in self._hulls])

    @functools.cached_property
    def _hulls(self) -> list[tuple[list[Exact], list[Exact]]]:
        """In each phase, [A⁻, A⁺] and [F⁻, F⁺]."""
        enclosure, always = self.enclosure, self.season.bounds
        assert always is not None
        own_ends = self._within(enclosure.tables[0][:, : enclosure.size], always.a_low, always.a_high)
        fed_ends = self._within(enclosure.fed_back, always.f_low, always.f_high)
        return list(zip(own_ends, fed_ends, strict=True))

    def _within(self, table: Table, low: Exact, high: Exact) -> Iterator[list[Exact]]:
        """The table's bounds in each phase. An entry that reads only states and parameters keeps those for all time."""
        plant = self.enclosure.plant
        timeless = set(map(symbol, (*plant.states, *plant.params)))
        reads = [set(symbols_in(base for term in entry for base, _ in term)) for entry in table.flat]
        timed = np.reshape([not each <= timeless for each in reads], table.shape)
        for box in self.boxes:
            ends = [low.copy(), high.copy()]
            for end, narrower in zip(ends, hull(table[timed], box), strict=True):
                end[timed] = np.clip(narrower, low[timed], high[timed])
            yield ends

    def _steps(self, coefficients: Sequence[tuple[Exact, Exact]]) -> list[Step]:
        return [
            Step(own, fed, Interval.of(length) * self.period.unit, update)
            for (own, fed), span in zip(coefficients, self.spans, strict=True)
            for length, update in self._between_updates(*span)
        ]

    def _between_updates(self, start: Fraction, end: Fraction) -> Iterator[tuple[Fraction, bool]]:
        """The lengths of a phase's steps, and whether each begins with an update of what is held."""
        gap = self.season.gap if self.enclosure.holds else None
        if gap is None:
            yield end - start, False
            return
        updates = (k * gap for k in range(math.floor(start / gap) + 1, math.ceil(end / gap)))
        for first, last in itertools.pairwise([start, *updates, end]):
            yield last - first, first % gap == 0


def _drift_of_logarithm(enclosure: Enclosure) -> Polynomial:
    drift, *noises = (table[0, 0] for table in enclosure.tables)
    return combine([(1, drift), *((Fraction(-1, 2), multiply(g, g)) for g in noises)])


def moment_above(enclosure: Enclosure, box: Box, power: Fraction) -> Exact:
    """For one state, a bound on a + (power - 1) |g|²/2 over the box, as a 1 by 1 matrix."""
    drift, *noises = (table[0, 0] for table in enclosure.tables)
    ranges = [Interval(*(end.item() for end in _range(g, box))) for g in noises]
    squares = sum((g**2 for g in ranges), ZERO)
    plain = _range(drift, box)[1] + rationals([[(Interval.of((power - 1) / 2) * squares).high]])
    if power >= 1:
        return plain
    # Each -g²/2 lies below its tangent, which is taken where the noise is strongest.
    terms: list[tuple[Fraction | int, Polynomial]] = [(1, drift)]
    for g, ends in zip(noises, ranges, strict=True):
        tangent = rational(ends.high if ends.high > -ends.low else ends.low)
        terms += [((power - 1) * tangent, g), ((1 - power) * tangent**2 / 2, {CONSTANT: Fraction(1)})]
    return np.minimum(plain, _range(combine(terms), box)[1])


def _range(polynomial: Polynomial, box: Box) -> tuple[Exact, Exact]:
    return hull(table_of([[polynomial]], 1), box)


@functools.lru_cache(maxsize=1)
def phases_of(enclosure: Enclosure, cuts: Cuts) -> Phases:
    """A proof and its barrier share the work."""
    return Phases(Season(enclosure), cuts)
