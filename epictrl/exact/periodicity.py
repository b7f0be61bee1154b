"""The periods of expressions in t, found exactly, and their ranges over a part of the cycle.

docs/seasons.md has the rules, under "The period" and "The phases".
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import sympy as sp

from epictrl.exact.box import Box
from epictrl.exact.intervals import ONE, PI, Interval
from epictrl.exact.polynomials import CONSTANT, Polynomial, combine, expand, monomial, multiply
from epictrl.model import TIME, functions
from epictrl.model.evaluation import subexpressions

_STEPS = (functions.Floor, functions.Above, functions.AtLeast, functions.IsZero, functions.Sign)


class NotPeriodic(Exception):
    """`term` is not shown to repeat or, with `alone`, repeats with a period that no multiple of the others' is."""

    def __init__(self, term: sp.Expr, *, alone: bool = False) -> None:
        self.term, self.alone = term, alone


@dataclass(frozen=True)
class Period:
    """The time `length`, or with `in_pi` that many times π."""

    length: Fraction
    in_pi: bool = False

    @property
    def unit(self) -> Interval:
        return PI if self.in_pi else ONE

    def __float__(self) -> float:
        return float(self.length) * (math.pi if self.in_pi else 1.0)

    def divides(self, other: "Period") -> bool:
        return self.in_pi == other.in_pi and other.length % self.length == 0

    def with_multiple(self, length: Fraction) -> "Period":
        """The least common multiple with another length in the same unit."""
        return Period(self.length * (self.length / length).denominator, self.in_pi)


_TURNS = {
    functions.Floor: Period(Fraction(1)),
    sp.sin: Period(Fraction(2), in_pi=True),
    sp.cos: Period(Fraction(2), in_pi=True),
    sp.tan: Period(Fraction(1), in_pi=True),
}


def periods_in(expressions: Sequence[sp.Expr], numbers: Box) -> dict[sp.Expr, Period]:
    """Each wave and floor of t, with its period. The expressions repeat after any common multiple of these, whatever
    values the symbols have that `numbers` does not fix. Raises `NotPeriodic` if that does not follow."""
    advance: dict[sp.Expr, Polynomial] = {}
    periods = {}
    for node in subexpressions(expressions):
        moving = [arg for arg in node.args if advance[arg]]
        if not moving:
            advance[node] = {CONSTANT: Fraction(1)} if node == TIME else {}
        elif node.is_Add:
            advance[node] = combine((1, advance[arg]) for arg in moving)
        elif node.is_Mul and len(moving) == 1:
            factor = expand(sp.Mul(*(arg for arg in node.args if not advance[arg])), numbers)
            if any(base is not sp.pi for term in factor for base, _ in term):
                raise NotPeriodic(node)
            advance[node] = multiply(factor, advance[moving[0]])
        elif node.func in _TURNS:
            periods[node] = _period(node, advance[moving[0]])
            advance[node] = advance[moving[0]] if isinstance(node, functions.Floor) else {}
        else:
            raise NotPeriodic(node)
    for each in expressions:
        if advance[each]:
            raise NotPeriodic(each)
    return periods


def _period(node: sp.Expr, speed: Polynomial) -> Period:
    """The time in which an argument that advances at this speed makes one turn."""
    turn = _TURNS[node.func]
    (term, size), *others = speed.items()
    power_of_pi = turn.in_pi - dict(term).get(sp.pi, 0)
    if others or power_of_pi not in (0, 1):
        raise NotPeriodic(node)
    return Period(turn.length / abs(size), in_pi=power_of_pi == 1)


def common_period(periods: dict[sp.Expr, Period]) -> Period:
    """The least common multiple of one or more."""
    common = next(iter(periods.values()))
    for term, period in periods.items():
        if period.in_pi != common.in_pi:
            raise NotPeriodic(term, alone=True)
        common = common.with_multiple(period.length)
    return common


def steps_in(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """The floors and comparisons that read t, each after those inside it."""
    return [node for node in subexpressions(list(expressions)) if isinstance(node, _STEPS) and node.has(TIME)]


def during(box: Box, steps: Sequence[sp.Expr], start: Fraction, end: Fraction) -> Box:
    """The box for start < t < end. A step that jumps only at the ends has one value in it."""
    box = box.changed({TIME: (start, end)})
    for step in steps:
        if _jumps(step, box, start, end, most=1) == []:
            box = box.changed({step: box.changed({TIME: (start + end) / 2}).enclose(step)})
    return box


def jump_times(box: Box, steps: Sequence[sp.Expr], end: Fraction, most: int) -> list[Fraction]:
    """0, `end`, and the times between at which a step of a + b t jumps. It stops once it has more than `most`."""
    times = [Fraction(0), end]
    for place, step in enumerate(steps):
        for first, last in list(itertools.pairwise(times)):
            if len(times) <= most:
                times += _jumps(step, during(box, steps[:place], first, last), first, last, most) or []
        times.sort()
    return times


def _jumps(step: sp.Expr, box: Box, start: Fraction, end: Fraction, most: int) -> list[Fraction] | None:
    """Up to `most` of its jumps strictly between the times, or None unless its argument is a + b t with b ≠ 0."""
    line = dict(expand(step.args[0], box))
    offset, slope = line.pop(CONSTANT, Fraction(0)), line.pop(monomial(TIME), None)
    if line or slope is None:
        return None
    low, high = sorted(offset + slope * time for time in (start, end))
    if isinstance(step, functions.Floor):
        levels = range(math.floor(low) + 1, math.ceil(high))[:most]
    else:
        levels = range(1 if low < 0 < high else 0)
    return [(level - offset) / slope for level in levels]
