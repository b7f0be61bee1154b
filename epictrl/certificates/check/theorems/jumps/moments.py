"""Extinction with regimes, events, stages and whole people, by weights on the moments of the cases.

V = w(t)·m(x) has weights for each mode. They solve -w' = L(t) w + p r w backwards in time, and pass backwards through
each pulse. If one cycle brings them back no higher than they began, exp(p r t) V is a supermartingale.

Proof: docs/jumps.md, "Moments".
"""

import math
from fractions import Fraction
from typing import Annotated, ClassVar

import msgspec
import numpy as np

from epictrl.certificates.check.features import JUMPS
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorem import Positive, Theorem
from epictrl.certificates.check.theorems.jumps.generator import Generator
from epictrl.certificates.check.theorems.jumps.modes import Modes
from epictrl.certificates.check.theorems.jumps.timeline import Stretch, Timeline
from epictrl.certificates.claims import Claim, Sense
from epictrl.exact.intervals import Interval
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.exact.rationals import Exact, rational, rationals, round_up, zeros
from epictrl.exact.stepping import Step, course_above
from epictrl.loop.closed import ClosedLoop
from epictrl.model import Feature

Phases = Annotated[int, msgspec.Meta(ge=1, le=4096)]

MOST_WORK = 2_000_000
"""Different phases times the cube of the number of weights."""


class Moments(Theorem, frozen=True, tag="moments"):
    """Attributes:
    weights: At the end of each cycle, mode by mode.
    power: p.
    wait: The time from the last pulse that does not repeat until the first cycle.
    phases: About how many the time before that is cut into, and how many a cycle is.
    """

    weights: list[Positive]
    rate: Positive
    power: Annotated[float, msgspec.Meta(ge=1e-6, le=2)]
    wait: Annotated[float, msgspec.Meta(ge=0, le=1e12)] = 0.0
    phases: tuple[Phases, Phases] = (1, 1)

    handles: ClassVar = (*JUMPS, Feature.SERIES)

    def check(self, loop: ClosedLoop, setting: Setting) -> Claim:
        modes = Modes(loop, setting, on_time=loop.slack is None)
        return self.claim(Generator(modes, rational(self.power)), Timeline(modes))

    def claim(self, generator: Generator, timeline: Timeline) -> Claim:
        modes, sense = generator.modes, sense_of(generator)
        weights, pace = rationals(self.weights, (generator.size,)), generator.power * rational(self.rate)
        lead_in, levels = timeline.lead_in(rational(self.wait), self.phases[0])
        if timeline.period:
            cycle = timeline.cycle(rational(self.wait), levels, self.phases[1])
            before, lowest = _backwards(generator, cycle, weights, pace)
        else:
            before, lowest = weights + generator.at(timeline.named(levels)) @ weights + pace * weights, weights
        if (before > weights).any():
            raise NotProved("The weights do not fall at the stated rate.")
        first, lowest_before = _backwards(generator, lead_in, weights, pace)
        overshoot = _overshoot(generator, first, np.minimum(lowest, lowest_before), sense)
        return modes.claim(sense, self.rate, overshoot, limited=generator.may_empty)


def sense_of(generator: Generator) -> Sense:
    modes, power = generator.modes, generator.power
    if (modes.whole_people or not modes.is_random) and power != 1:
        raise NotProved("For whole people, and where no chance acts on the cases, the proof is for the power 1.")
    if not modes.is_random:
        return "surely"
    if power == 1 and modes.domain.non_negative:
        return "in the mean"
    return "in mean square" if power == 2 else "almost surely"


def _backwards(generator: Generator, stretches: list[Stretch], weights: Exact, pace: Fraction) -> tuple[Exact, Exact]:
    """From the weights after the stretches to those before them; and the least that each is on the way."""
    work = sum(len(set(each.phases)) for each in stretches) * generator.size**3
    if work > MOST_WORK:
        raise TooLarge(f"it would follow {generator.size} weights through too many pulses and phases")
    lowest, unfed = weights, zeros(generator.size, generator.size)
    for stretch in reversed(stretches):
        for pulse in reversed(stretch.pulses):
            weights = generator.pulses[pulse] @ weights
        steps = [Step(generator.at(x), unfed, Interval.of(stretch.length), False) for x in reversed(stretch.phases)]
        course = course_above(steps, weights, pace)
        weights, lowest = course.end, np.minimum(lowest, course.lowest)
    return weights, lowest


def _overshoot(generator: Generator, first: Exact, lowest: Exact, sense: Sense) -> float | None:
    """From V(0) <= most |x(0)|^p and V >= least |x|^p. In the mean, |x| is the sum of the cases."""
    n = generator.n
    first, lowest = first.reshape(-1, generator.width), lowest.reshape(-1, generator.width)
    least = (lowest[:, :: n + 1] if generator.power == 2 else lowest).min()
    if least <= 0:
        raise NotProved("The weights fall too far on the way to bound the cases. Shorten the time between pulses.")
    if sense == "almost surely":
        return None
    if sense == "in the mean":
        ratio = Interval.of(first.max() / least)
    elif sense == "surely":
        ratio = Interval.of(max(each @ each for each in first) / least**2).sqrt()
    else:
        forms = (each.reshape(n, n) for each in first)
        ratio = Interval.of(max((form + form.T).sum(axis=1).max() for form in forms) / 2 / least).sqrt()
    if (overshoot := max(round_up(ratio.high, 4), 1.0)) == math.inf:
        raise NotProved("The cases may first grow past all bounds.")
    return overshoot
