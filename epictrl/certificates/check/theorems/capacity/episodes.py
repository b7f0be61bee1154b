"""`Cover`: a bound on the cases for every timing of the reports, and from any number of returns.

Time is cut into episodes, each of which begins with a low report. The cases are few then, since the hidden states keep
their ratios to the watched ones. The cases then stay under an envelope, which grows until the rule has acted.

Proof: docs/capacity.md, "Theorem: episodes". The numbers in comments are its conditions.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Annotated

import msgspec

from epictrl.certificates.check.theorem import Positive
from epictrl.certificates.check.theorems.capacity.envelope import Course, Envelope, Episode
from epictrl.certificates.check.theorems.capacity.outbreak import Bound, Outbreak
from epictrl.certificates.check.theorems.capacity.rates import Cases, positive_part, power_of
from epictrl.certificates.check.theorems.capacity.ratios import Ratios
from epictrl.certificates.check.theorems.capacity.reports import chance_of_error_below
from epictrl.certificates.claims import Record
from epictrl.exact.intervals import End
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, rational, rationals

MAX_LEVELS = 32


class Ladder(Record, frozen=True):
    """How time is cut into episodes. With no levels there is just one.

    Attributes:
        watched: The weights c of the sum y that the rule is taken to watch.
        levels: ℓ, rising. A report above the last is high.
        spacing: T, for a continuous law.
    """

    watched: dict[str, Positive] = msgspec.field(default_factory=dict)
    levels: Annotated[list[Positive], msgspec.Meta(max_length=MAX_LEVELS)] = msgspec.field(default_factory=list)
    spacing: Positive | None = None

    def episodes(self, outbreak: Outbreak) -> list[Episode]:
        """The first, and then one for each level."""
        if not self.levels:
            return [Episode([], outbreak.any_command, Fraction(0))]
        levels = [Fraction(0), *map(rational, self.levels)]
        if not self.watched or levels != sorted(set(levels)):
            raise NotProved("The levels must rise, and be those of some watched states.")
        delay, gap, lead = outbreak.delay, self._gap(outbreak), _lead(outbreak)
        anything, high = outbreak.any_command, outbreak.commands_at(self.watched, levels[-1])
        plans = [([(outbreak.commands_at_start, lead)], lead - delay)]
        for low, level in itertools.pairwise(levels):
            answer = outbreak.commands_at(self.watched, low, level) if outbreak.period else anything
            plans.append(([(anything, delay), (answer, gap)], gap))
        return [Episode([each for each in stretches if each[1]], high, least) for stretches, least in plans]

    def most_later_episodes(self, outbreak: Outbreak) -> int | None:
        """N. None is no end of them."""
        if not self.levels:
            return 0
        if outbreak.t_final is None:
            return None
        earliest = _lead(outbreak) - outbreak.delay
        return max(math.floor((outbreak.t_final - earliest) / self._gap(outbreak)) + 1, 0)

    def _gap(self, outbreak: Outbreak) -> Fraction:
        if outbreak.period:
            return outbreak.period
        if self.spacing is None or not outbreak.loop.law.continuous:
            raise NotProved("The proof of a capacity needs a law that is continuous, or has a period and no condition.")
        return rational(self.spacing)


def _lead(outbreak: Outbreak) -> Fraction:
    """For how long the law acts on its report of the start."""
    return outbreak.samples_of_start() * outbreak.period if outbreak.period else outbreak.delay


class Cover(Record, frozen=True):
    """Envelopes that cover all episodes.

    Attributes:
        states: x.
        envelopes: One for each of the ladder's episodes.
        ratios: For the hidden states.
        carried: C, for the states that are neither watched nor hidden.
        power: p.
        least_error: κ, for noisy reports.
    """

    states: tuple[str, ...]
    ladder: Ladder
    envelopes: list[Envelope]
    ratios: Ratios | None = None
    carried: dict[str, Positive] = msgspec.field(default_factory=dict)
    power: Annotated[float, msgspec.Meta(ge=2, le=1e6)] = 2.0
    least_error: Positive | None = None

    def bound(self, outbreak: Outbreak, quantities: Iterable[str]) -> Bound:
        if self.least_error:
            outbreak = outbreak.with_errors_above(self.least_error)
        cases = Cases(outbreak, self.states)
        courses = self._courses(cases)
        points = [point for course in courses for point in course.points]
        risk = self._risk(cases, courses, points)
        levels = {}
        for text in quantities:
            upper = cases.upper(cases.row(outbreak.quantity(text)), outbreak.box)
            weights, rest = positive_part(upper[:-1]), upper[-1]
            levels[text] = min(max(weights @ point for point in points) + rest, outbreak.ceiling(text))
        endless = all(course.endless for course in courses) and (risk == 0 or outbreak.t_final is None)
        return Bound(levels, risk, endless)

    def _courses(self, cases: Cases) -> list[Course]:
        roles = [*self.ladder.watched, *(self.ratios.layers if self.ratios else ()), *self.carried]
        if sorted(roles) != (sorted(self.states) if self.ladder.levels else []):
            raise NotProved("Each state of the evidence must be one of watched, hidden and carried.")
        episodes = self.ladder.episodes(cases.outbreak)
        if len(self.envelopes) != len(episodes):
            raise NotProved("The evidence must have one envelope for each kind of episode.")
        starts = [cases.start, *(self._begins_under(rational(level)) for level in self.ladder.levels)]
        courses = [
            envelope.course(cases, episode, start, rational(self.power))
            for envelope, episode, start in zip(self.envelopes, episodes, starts, strict=True)
        ]
        for name, most in self.carried.items():
            place = self.states.index(name)
            if any(point[place] > rational(most) for course in courses for point in course.late):  # (6)
                raise NotProved(f"An episode can end with more of {name} than the next may begin with.")
        return courses

    def _begins_under(self, level: Fraction) -> Exact:
        """X."""
        most = {name: level / rational(weight) for name, weight in self.ladder.watched.items()}
        most |= {name: rational(value) for name, value in self.carried.items()}
        if self.ratios:
            seen = level + rational(self.ratios.offset)
            most |= {name: rational(outer) * seen for name, (_, outer) in self.ratios.layers.items()}
        return rationals([most[name] for name in self.states])

    def _risk(self, cases: Cases, courses: Sequence[Course], points: Sequence[Exact]) -> End:
        outbreak, (first, *later) = cases.outbreak, courses
        risk = first.chance
        if each_later := max((course.chance for course in later), default=0):
            count = self.ladder.most_later_episodes(outbreak)
            risk += 1 if count is None else count * each_later

        # 2^-p q t_final, with the inflow of whichever regime has the most.
        episodes = self.ladder.episodes(outbreak)
        regimes = {regime for each in episodes for regime in (each.then, *dict(each.stretches))}
        inflows = {i: max(cases.rates(regime).inflow[i] for regime in regimes) for i in cases.random}
        if any(inflows.values()):
            most = max(sum(2 * inflow / point[i] for i, inflow in inflows.items()) for point in points)
            share = power_of(Fraction(1, 2), rational(self.power))
            risk += 1 if outbreak.t_final is None else share * most * outbreak.t_final

        if self.ratios and self.ratios.layers:
            risk += self.ratios.chance(cases, rationals([self.ladder.watched.get(name, 0) for name in self.states]))
        if self.least_error:
            risk += chance_of_error_below(outbreak, self.least_error)
        return min(risk, Fraction(1))
