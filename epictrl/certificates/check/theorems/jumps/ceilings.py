"""`Ceiling`: a linear bound on a state outside the block, such as the susceptibles (docs/jumps.md, "Pulses")."""

import math
from dataclasses import dataclass
from fractions import Fraction

from epictrl.certificates.check.theorems.jumps.modes import Mode, Modes
from epictrl.exact.intervals import ZERO, End, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import Polynomial, combine, expand, monomial, multiply, value_range
from epictrl.exact.rationals import rational, round_down, round_up
from epictrl.model import Flow, symbol
from epictrl.model.evaluation import symbols_in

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
    """A state y outside the block with y <= `top` and y' <= gain - loss y, on every path or on average."""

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


def _up(value: End) -> Fraction:
    if (rounded := round_up(value, 14)) == math.inf:
        raise NotProved("The pulses raise a state past all bounds.")
    return max(rational(rounded), Fraction(1, 10**100)) if value else Fraction(0)


def ceilings_of(modes: Modes, *, on_average: bool) -> list[Ceiling]:
    """For the states that the cases' rates read, and that pulses or flows may keep lower than the box does.

    With `on_average`, bounded noise and events at random times may move them. Whole people have no such bound.
    """
    tables = [table for mode in modes.all for table in mode.enclosure.tables]
    read = symbols_in(base for table in tables for entry in table.flat for term in entry for base, _ in term)
    found = []
    for name in () if modes.whole_people else modes.domain.outside:
        extent = modes.domain.box.enclose(symbol(name))
        if symbol(name) in read and extent.is_bounded and extent.low >= 0 and not extent.is_point:
            found.append(_ceiling(modes, name, rational(extent.high), on_average))
    return [each for each in found if each is not None and _can_fall(each)]


def _can_fall(ceiling: Ceiling) -> bool:
    return ceiling.gain < ceiling.loss * ceiling.top or any(each.slope < 1 for each in ceiling.at_pulse.values())


def _ceiling(modes: Modes, name: str, top: Fraction, on_average: bool) -> Ceiling | None:
    drifts = [_drift_above(mode, name, on_average) for mode in modes.all]
    if None in drifts:
        return None

    def gain(loss: Fraction) -> End:
        """The most that y' + loss y can be."""
        balances = (combine([(1, drift or {}), (loss, {monomial(symbol(name)): Fraction(1)})]) for drift in drifts)
        return max(value_range(each, mode.box).high for each, mode in zip(balances, modes.all, strict=True))

    if math.inf in (gain(Fraction(0)), gain(Fraction(_STEEP))):
        return None
    # Any loss is sound. This one joins the most that y' can be at all to the most that it can be at the top.
    chord = _STEEP + rational(gain(Fraction(0)) - gain(Fraction(_STEEP))) / top
    loss = rational(round_down(max(chord, Fraction(0)), 12))
    at_pulse: dict[Pulse, Affine] = {None: Affine(Fraction(1), Fraction(0))}
    for place in [place for place, event in enumerate(modes.plant.events) if event.is_timed]:
        slope, offset = map(max, zip(*(mode.effects[place].change_above(name) for mode in modes.all), strict=True))
        if math.inf in (slope, offset):
            return None
        at_pulse[place] = Affine(rational(max(1 + slope, 0)), rational(max(offset, 0)))
    return Ceiling(name, top, rational(max(gain(loss), 0)), loss, at_pulse)


def _drift_above(mode: Mode, name: str, on_average: bool) -> Polynomial | None:
    """The state's drift without what the cases take from it. None if chance moves it in a way that is not allowed."""
    box, cases, terms = mode.box, set(map(symbol, mode.enclosure.block)), []
    for flow in [flow for flow in mode.enclosure.plant.flows if flow.effect(name)]:
        if any(box.enclose(g) != ZERO for g in flow.noise.values()) and not (on_average and _is_tame(mode, flow, name)):
            return None
        change = flow.effect(name) * flow.rate
        if box.enclose(change).high > 0 or flow.target is None or cases.isdisjoint(symbols_in([change])):
            terms.append(expand(change, box))
    for effect in [each for each in mode.effects if not each.event.is_timed and each.change(name)]:
        if on_average and box.enclose(effect.rate).is_bounded:
            terms.append(multiply(expand(effect.rate, box), effect.change(name)))
        elif max(effect.change_above(name)) > 0:
            return None
    return combine((1, each) for each in terms)


def _is_tame(mode: Mode, flow: Flow, name: str) -> bool:
    """Whether the flow's noise is bounded, and is never held back at this state's 0, which would add to it."""
    empty = mode.enclosure.domain.flows.when_empty(name)
    return all(mode.box.enclose(g).is_bounded and empty.enclose(g) == ZERO for g in flow.noise.values())
