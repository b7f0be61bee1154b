"""`Timeline`: when the pulses come, and how low they keep the susceptibles (docs/jumps.md, "Pulses")."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

from epictrl.certificates.check.theorems.jumps.generator import Levels
from epictrl.certificates.check.theorems.jumps.modes import Mode, Modes, fixed_time
from epictrl.exact.intervals import ZERO, End, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import Polynomial, combine, expand, monomial, value_range
from epictrl.exact.rationals import rational, round_down, round_up
from epictrl.loop.timing import Clock
from epictrl.model import symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.events import At

MOST_PULSES = 5000
_STEEP = 10**6

Pulse = int | None
"""The place of an event among the plant's, or None for a sample."""


@dataclass(frozen=True)
class Affine:
    """y -> slope y + offset, as a bound from above for y >= 0. Neither is negative."""

    slope: Fraction
    offset: Fraction

    def __call__(self, level: Fraction) -> Fraction:
        return _up(self.slope * level + self.offset)

    def then(self, other: "Affine") -> "Affine":
        return Affine(_up(other.slope * self.slope), other(self.offset))


@dataclass(frozen=True)
class Ceiling:
    """A state y outside the block with y <= `top` and y' <= gain - loss y, which no random event raises."""

    name: str
    top: Fraction
    gain: Fraction
    loss: Fraction
    at_pulse: dict[Pulse, Affine]

    def over(self, time: Fraction) -> Affine:
        if not self.loss:
            return Affine(Fraction(1), self.gain * time)
        left = Interval.of(-self.loss * time).exp()
        return Affine(_up(left.high), _up(self.gain * (1 - left.low) / self.loss))

    def invariant(self, level: Fraction, cycle: Affine) -> Fraction:
        """A bound of at least `level` that holds after each further cycle."""
        if cycle.slope < 1:
            return min(self.top, max(level, _up(cycle.offset / (1 - cycle.slope))))
        return level if cycle == Affine(Fraction(1), Fraction(0)) else self.top


@dataclass(frozen=True)
class Stretch:
    """Phases of one length, each with its levels, and then some pulses in order."""

    length: Fraction
    phases: list[Levels]
    pulses: list[Pulse]


class Timeline:
    """Attributes:
    period: That of the pulses which go on for ever, or 0 if there are none.
    last: From this time on they are the only ones, and all have begun.
    ceilings: For the states that pulses or flows may keep lower than the box does.
    """

    def __init__(self, modes: Modes) -> None:
        self._once: list[tuple[Fraction, Pulse]] = []
        self._for_ever: list[tuple[Fraction, Fraction, Pulse]] = []
        if modes.resets and isinstance(modes.timing, Clock):
            self._for_ever.append((Fraction(0), rational(modes.timing.period), None))
        for place, event in enumerate(modes.plant.events):
            times = [fixed_time(each, modes.domain, event) for each in event.timing] if event.is_timed else []
            if isinstance(event.trigger, At):
                self._once += [(time, place) for time in times]
            elif times and not times[0]:
                raise NotProved(f"The period of {event.name} is 0.")
            elif len(times) == 3:
                self._once += [(time, place) for time in _ticks(times[1], times[0], Fraction(-1), times[2])]
            elif times:
                self._for_ever.append((times[1], times[0], place))
        self.last = max([Fraction(0), *(time for time, _ in self._once), *(first for first, _, _ in self._for_ever)])
        periods = [period for _, period, _ in self._for_ever]
        multiple, divisor = math.lcm(*(x.numerator for x in periods)), math.gcd(*(x.denominator for x in periods))
        self.period = Fraction(multiple, divisor) if periods else Fraction(0)
        self.ceilings = list(_ceilings(modes))

    def lead_in(self, wait: Fraction, phases: int) -> tuple[list[Stretch], list[Fraction]]:
        """The stretches up to `wait` after `last`, in about so many phases; and the levels that hold from then on, at
        the start of each cycle or, if there is none, at all times."""
        end = self.last + wait
        stretches, levels = self._walk(Fraction(-1), end, [each.top for each in self.ceilings], phases)
        lasting = zip(self.ceilings, levels, strict=True)
        return stretches, [each.invariant(level, self.cycle_map(each, end)) for each, level in lasting]

    def cycle(self, wait: Fraction, levels: list[Fraction], phases: int) -> list[Stretch]:
        return self._walk(self.last + wait, self.last + wait + self.period, levels, phases)[0]

    def cycle_map(self, ceiling: Ceiling, start: Fraction) -> Affine:
        """Over one cycle. With none, over a unit of time."""
        result, now = Affine(Fraction(1), Fraction(0)), start
        for time, pulses in self._instants(start, start + (self.period or 1)):
            result, now = result.then(ceiling.over(time - now)), time
            for pulse in pulses:
                result = result.then(ceiling.at_pulse[pulse])
        return result

    def named(self, levels: list[Fraction]) -> Levels:
        """Rounded up, so that like phases share their work."""
        pairs = zip(self.ceilings, levels, strict=True)
        return tuple((each.name, min(each.top, rational(round_up(level, 5)))) for each, level in pairs)

    def _instants(self, after: Fraction, end: Fraction) -> list[tuple[Fraction, list[Pulse]]]:
        """The times in (after, end] at which something fires, and `end` itself. A sample comes before the events."""
        firing: dict[Fraction, list[Pulse]] = defaultdict(list, {end: []})
        repeated = [(time, x) for first, period, x in self._for_ever for time in _ticks(first, period, after, end)]
        for time, pulse in sorted([*self._once, *repeated], key=lambda pair: -1 if pair[1] is None else pair[1]):
            if after < time <= end:
                firing[time].append(pulse)
        _require_few(len(firing))
        return sorted(firing.items())

    def _walk(
        self, after: Fraction, end: Fraction, levels: list[Fraction], phases: int
    ) -> tuple[list[Stretch], list[Fraction]]:
        stretches, start = [], max(after, Fraction(0))
        now = start
        for time, pulses in self._instants(after, end):
            count = math.ceil(phases * (time - now) / (end - start)) if time > now else 0
            length, highest = (time - now) / max(count, 1), []
            steps = [each.over(length) for each in self.ceilings]
            for _ in range(count):
                before, levels = levels, self._moved(steps, levels)
                highest.append(self.named(list(map(max, before, levels))))
            for pulse in pulses:
                levels = self._moved([each.at_pulse[pulse] for each in self.ceilings], levels)
            stretches.append(Stretch(length, highest, pulses))
            now = time
        return stretches, levels

    def _moved(self, maps: list[Affine], levels: list[Fraction]) -> list[Fraction]:
        return [min(each.top, step(level)) for each, step, level in zip(self.ceilings, maps, levels, strict=True)]


def _ticks(first: Fraction, period: Fraction, after: Fraction, end: Fraction) -> list[Fraction]:
    lowest, highest = max(math.floor((after - first) / period) + 1, 0), math.floor((end - first) / period)
    _require_few(highest - lowest)
    return [first + k * period for k in range(lowest, highest + 1)]


def _require_few(pulses: int) -> None:
    if pulses > MOST_PULSES:
        raise NotProved(
            f"The proof would follow more than {MOST_PULSES:,} pulses and samples before they repeat. Give them "
            "periods with a small common multiple."
        )


def _up(value: End) -> Fraction:
    if (rounded := round_up(value, 14)) == math.inf:
        raise NotProved("The pulses raise a state past all bounds.")
    return max(rational(rounded), Fraction(1, 10**100)) if value else Fraction(0)


def _ceilings(modes: Modes) -> Iterator[Ceiling]:
    """Whole people come and go at random, so no such bound holds for them."""
    tables = [table for mode in modes.all for table in mode.enclosure.tables]
    read = symbols_in(base for table in tables for entry in table.flat for term in entry for base, _ in term)
    for name in () if modes.whole_people else modes.domain.outside:
        extent = modes.domain.box.enclose(symbol(name))
        if symbol(name) in read and extent.is_bounded and extent.low >= 0 and not extent.is_point:
            ceiling = _ceiling(modes, name, rational(extent.high))
            if ceiling is not None and _can_fall(ceiling):
                yield ceiling


def _can_fall(ceiling: Ceiling) -> bool:
    return ceiling.gain < ceiling.loss * ceiling.top or any(each.slope < 1 for each in ceiling.at_pulse.values())


def _ceiling(modes: Modes, name: str, top: Fraction) -> Ceiling | None:
    drifts = [_drift_above(mode, name) for mode in modes.all]
    if None in drifts:
        return None

    def gain(loss: Fraction) -> End:
        """The most that y' + loss y can be."""
        balances = (combine([(1, drift or {}), (loss, {monomial(symbol(name)): Fraction(1)})]) for drift in drifts)
        return max(value_range(each, mode.box).high for each, mode in zip(balances, modes.all, strict=True))

    if gain(Fraction(0)) == math.inf:
        return None
    # Any loss is sound. This one joins the most that y' can be at all to the most that it can be at the top.
    chord = _STEEP + rational(gain(Fraction(0)) - gain(Fraction(_STEEP))) / top
    loss = rational(round_down(max(chord, Fraction(0)), 12))
    at_pulse: dict[Pulse, Affine] = {None: Affine(Fraction(1), Fraction(0))}
    for place, event in enumerate(modes.plant.events):
        slope, offset = map(max, zip(*(mode.effects[place].change_above(name) for mode in modes.all), strict=True))
        if math.inf in (slope, offset) or (not event.is_timed and max(slope, offset) > 0):
            return None
        if event.is_timed:
            at_pulse[place] = Affine(rational(max(1 + slope, 0)), rational(max(offset, 0)))
    return Ceiling(name, top, rational(max(gain(loss), 0)), loss, at_pulse)


def _drift_above(mode: Mode, name: str) -> Polynomial | None:
    """The state's drift without what the cases take from it. None if noise moves it."""
    box, cases, terms = mode.box, set(map(symbol, mode.enclosure.block)), []
    for flow in mode.enclosure.plant.flows:
        if not flow.effect(name):
            continue
        if any(box.enclose(g) != ZERO for g in flow.noise.values()):
            return None
        change = flow.effect(name) * flow.rate
        if box.enclose(change).high > 0 or flow.target is None or cases.isdisjoint(symbols_in([change])):
            terms.append((1, expand(change, box)))
    return combine(terms)
