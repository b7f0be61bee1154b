"""`Envelope`: a curve that the cases stay under for one episode, but for a small chance.

Proof: docs/capacity.md, "Lemma 1". The numbers in comments are its conditions.
"""

import functools
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated

import msgspec
import numpy as np

from epictrl.certificates.check.theorem import Positive
from epictrl.certificates.check.theorems.capacity.outbreak import Regime
from epictrl.certificates.check.theorems.capacity.rates import Cases, Rates, power_of
from epictrl.certificates.claims import Record
from epictrl.exact.intervals import End, to_ball
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, rational, rationals

MAX_STEPS = 2000


@dataclass(frozen=True)
class Episode:
    """Attributes:
    stretches: The regimes that it begins with, each with its length.
    then: The regime from then on.
    shortest: No other episode begins sooner after it.
    """

    stretches: list[tuple[Regime, Fraction]]
    then: Regime
    shortest: Fraction


class Step(Record, frozen=True):
    """The control points P1 and P2. P0 is the end of the step before."""

    length: Positive
    middle: list[Positive]
    end: list[Positive]


@dataclass(frozen=True)
class Course:
    """What a checked envelope shows.

    Attributes:
        points: The control points.
        late: Those that bound it from the episode's shortest length on.
        chance: Φ(0).
        endless: Whether it holds for all time, and not just up to t_final.
    """

    points: list[Exact]
    late: list[Exact]
    chance: End
    endless: bool


class Envelope(Record, frozen=True):
    """Attributes:
    stretches: The steps for each of the episode's stretches, whose lengths are scaled to fill it.
    then: The steps after those.
    """

    start: list[Positive]
    stretches: list[Annotated[list[Step], msgspec.Meta(min_length=1, max_length=MAX_STEPS)]]
    then: Annotated[list[Step], msgspec.Meta(max_length=MAX_STEPS)]

    def course(self, cases: Cases, episode: Episode, begins_under: Exact, power: Fraction) -> Course:
        shape = (len(cases.states),)
        v = rationals(self.start, shape)
        if (begins_under > v).any():  # (5)
            raise NotProved("An envelope starts below the cases that its episode can begin with.")
        chance = sum((power_of(begins_under[i] / v[i], power) for i in cases.random), Fraction(0))

        rates = functools.cache(lambda regime: cases.rates(regime).converted(_balls))
        time, points, late = Fraction(0), [v], []
        for regime, length, step in self._steps(episode):
            middle, end = rationals(step.middle, shape), rationals(step.end, shape)
            if not _rises_enough(rates(regime), length, (v, middle, end), power):
                raise NotProved("An envelope rises more slowly than the cases can.")
            time += length
            if time > episode.shortest:
                late += [v, middle]
            points += [middle, end]
            v = end

        endless = all(slope <= 0 for slope in rates(episode.then).growth(_balls(v), _balls(v), to_ball(power)))  # (2)
        t_final = cases.outbreak.t_final
        if not endless and (t_final is None or time < t_final):
            raise NotProved("An envelope ends while the cases may still be rising.")
        return Course(points, [*late, v], chance, endless)

    def _steps(self, episode: Episode) -> list[tuple[Regime, Fraction, Step]]:
        if len(self.stretches) != len(episode.stretches):
            raise NotProved("An envelope does not have the stretches of its episode.")
        timed = []
        for steps, (regime, length) in zip(self.stretches, episode.stretches, strict=True):
            scale = length / sum(rational(step.length) for step in steps)
            timed += [(regime, scale * rational(step.length), step) for step in steps]
        return timed + [(episode.then, rational(step.length), step) for step in self.then]


def _balls(values: Exact) -> Exact:
    """Exact sums of ratios grow long. Arb's balls hold the true values, and compare as true only if all of them do."""
    return np.array([to_ball(value) for value in values.flat], dtype=object).reshape(values.shape)


def _rises_enough(rates: Rates, length: Fraction, points: tuple[Exact, Exact, Exact], power: Fraction) -> bool:
    """(1)"""
    start, middle, end = map(_balls, points)
    whole, p = to_ball(length), to_ball(power)
    rises = [(start, middle / start, whole / 2), (middle, end / start, whole), (end, end / middle, whole / 2)]
    return all(
        factor.log() >= slope * time
        for point, factors, time in rises
        for factor, slope in zip(factors, rates.growth(point, start, p), strict=True)
    )
