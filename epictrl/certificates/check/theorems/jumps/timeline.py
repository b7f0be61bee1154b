"""`Timeline`: when the pulses come, and how low they keep the susceptibles (docs/jumps.md, "Pulses")."""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction

from epictrl.certificates.check.theorems.jumps.ceilings import Affine, Ceiling, Pulse, ceilings_of
from epictrl.certificates.check.theorems.jumps.generator import Levels
from epictrl.certificates.check.theorems.jumps.modes import Modes, fixed_times
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational, round_up
from epictrl.loop.timing import Clock
from epictrl.model.events import At

MOST_PULSES = 5000
# The simulator takes times this close for one, as it does 3 * (7 / 3) and 7.
_ROUNDING = 1 + Fraction(1, 10**12)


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
            if modes.loop.slack is not None:
                raise NotProved("For a sampled law that reads the regime, this proof is for one period alone.")
            self._for_ever.append((Fraction(0), rational(modes.timing.period), None))
        for place, event in enumerate(modes.plant.events):
            times = fixed_times(event, modes.domain) if event.is_timed else []
            if isinstance(event.trigger, At):
                self._once += [(time, place) for time in times]
            elif times and not times[0]:
                raise NotProved(f"The period of {event.name} is 0.")
            elif len(times) == 3:
                self._once += [(time, place) for time in _ticks(times[1], times[0], Fraction(-1), times[2] * _ROUNDING)]
            elif times:
                self._for_ever.append((times[1], times[0], place))
        self.last = max([Fraction(0), *(time for time, _ in self._once), *(first for first, _, _ in self._for_ever)])
        periods = [period for _, period, _ in self._for_ever]
        multiple, divisor = math.lcm(*(x.numerator for x in periods)), math.gcd(*(x.denominator for x in periods))
        self.period = Fraction(multiple, divisor) if periods else Fraction(0)
        self.ceilings = ceilings_of(modes, on_average=False)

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
        for time, pulses in self.instants(start, start + (self.period or 1)):
            result, now = result.then(ceiling.over(time - now)), time
            for pulse in pulses:
                result = result.then(ceiling.at_pulse[pulse])
        return result

    def named(self, levels: list[Fraction]) -> Levels:
        """Rounded up, so that like phases share their work."""
        pairs = zip(self.ceilings, levels, strict=True)
        return tuple((each.name, min(each.top, rational(round_up(level, 5)))) for each, level in pairs)

    def instants(self, after: Fraction, end: Fraction) -> list[tuple[Fraction, list[Pulse]]]:
        """The times in (after, end] at which something fires, and `end` itself. A sample comes before the events."""
        firing: dict[Fraction, list[Pulse]] = defaultdict(list, {end: []})
        beyond = end * _ROUNDING
        repeated = [(time, x) for first, period, x in self._for_ever for time in _ticks(first, period, after, beyond)]
        _require_apart({time for time, _ in (*self._once, *repeated)})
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
        for time, pulses in self.instants(after, end):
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


def _require_apart(times: set[Fraction]) -> None:
    for time, following in itertools.pairwise(sorted(times)):
        if following <= time * _ROUNDING:
            raise NotProved(
                f"Two pulses or samples near t = {float(time):.6g} differ only by rounding, so their order is unclear. "
                "Give such times as text, as in 'every': '7/3'."
            )


def _require_few(pulses: int) -> None:
    if pulses > MOST_PULSES:
        raise NotProved(
            f"The proof would follow more than {MOST_PULSES:,} pulses and samples before they repeat. Give them "
            "periods with a small common multiple."
        )
