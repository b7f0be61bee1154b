"""Guaranteed bounds on the solution of v' = A v + F v(t_k), where A and F are constant in each of many steps.

No A has a negative entry off its diagonal. docs/seasons.md has the formulas, under "Computing v".
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction

import flint
import numpy as np
from flint import arb, arb_mat

from epictrl.exact.exponential import MatrixBall
from epictrl.exact.intervals import Interval, to_ball
from epictrl.exact.rationals import Exact, rational

_PRECISION = 192


@dataclass(frozen=True, eq=False)
class Step:
    """A is `own` and F is `fed`, for a time that lies in `length`. With `update`, it begins at a new t_k."""

    own: Exact
    fed: Exact
    length: Interval
    update: bool


@dataclass(frozen=True)
class Course:
    """Bounds on exp(r t) v(t): from above at the `end` and at its `highest`; and from below at its `lowest`, which
    holds at the start of each step and, if F = 0, at all times."""

    end: Exact
    highest: Exact
    lowest: Exact


def course_above(steps: Iterable[Step], start: Exact, rate: Fraction) -> Course:
    """The course of v from `start`, rounded up after each step."""
    with flint.ctx.workprec(_PRECISION):
        v = held = highest = lowest = [to_ball(x) for x in start]
        scale = arb(1)
        for step, flow in _flows(steps):
            held = v if step.update else held
            slope = flow.slope(v, held)
            peak = flow.moved(v, [d.max(arb(0)) for d in slope])
            lowest = [low.min(scale * x * fall).lower() for low, x, fall in zip(lowest, v, flow.falls, strict=True)]
            scale *= (to_ball(rate) * flow.length).exp()
            highest = [high.max(scale * x).upper() for high, x in zip(highest, peak, strict=True)]
            v = [x.upper() for x in flow.moved(v, slope)]
        return Course(_above([scale * x for x in v]), _above(highest), _below(lowest))


def end_below(steps: Iterable[Step], start: Exact) -> Exact:
    """The last value of v from `start`, rounded down after each step, but not below 0."""
    with flint.ctx.workprec(_PRECISION):
        v = held = [to_ball(x) for x in start]
        for step, flow in _flows(steps):
            held = v if step.update else held
            v = [x.lower() if x > 0 else arb(0) for x in flow.moved(v, flow.slope(v, held))]
        return _below([x if x < _VAST else arb(_VAST) for x in v])


def time_non_negative(own: Exact, fed: Exact, known: Fraction) -> Fraction:
    """A time up to which Φ' = A Φ + F with Φ(0) = I keeps Φ >= 0, given that it does up to the time `known`."""
    with flint.ctx.workprec(_PRECISION):
        starts = [[arb(int(i == j)) for i in range(len(own))] for j in range(len(own))]

        def moved(flow: _Flow, columns: list[list[arb]]) -> list[list[arb]]:
            ends = (flow.moved(v, flow.slope(v, held)) for v, held in zip(columns, starts, strict=True))
            return [[x.lower() if x > 0 else arb(0) for x in end] for end in ends]

        def keeps_sign(flow: _Flow, columns: list[list[arb]]) -> bool:
            falls = ([min(d.lower(), arb(0)) for d in flow.slope(*pair)] for pair in zip(columns, starts, strict=True))
            return all(x >= 0 for v, fall in zip(columns, falls, strict=True) for x in flow.moved(v, fall))

        time, columns = known, moved(_Flow(Step(own, fed, Interval.of(known), False)), starts)
        for length in (known / parts for parts in _EVER_SHORTER):
            flow = _Flow(Step(own, fed, Interval.of(length), False))
            for _ in range(_MOST_STEPS):
                if not keeps_sign(flow, columns):
                    break
                time, columns = time + length, moved(flow, columns)
        return time


_VAST = 2**900
_EVER_SHORTER, _MOST_STEPS = (8, 64, 512, 4096), 64


class _Flow:
    """One step in balls. `integral` is Ψ, the upper right block of exp([A I; 0 0] h)."""

    def __init__(self, step: Step) -> None:
        n = len(step.own)
        self.length = to_ball(rational(step.length.low)).union(to_ball(rational(step.length.high)))
        self.own, self.fed = MatrixBall.of(step.own).entries, MatrixBall.of(step.fed).entries
        generator = arb_mat(2 * n, 2 * n)
        for i in range(n):
            generator[i, n + i] = 1
            for j in range(n):
                generator[i, j] = self.own[i, j]
        flow = (generator * self.length).exp()
        self.integral = arb_mat([[flow[i, n + j] for j in range(n)] for i in range(n)])
        self.falls = [(to_ball(min(step.own[i, i], Fraction(0))) * self.length).exp() for i in range(n)]

    def slope(self, v: list[arb], held: list[arb]) -> list[arb]:
        return (self.own * _column(v) + self.fed * _column(held)).entries()

    def moved(self, v: list[arb], slope: list[arb]) -> list[arb]:
        return (_column(v) + self.integral * _column(slope)).entries()


def _flows(steps: Iterable[Step]) -> Iterator[tuple[Step, _Flow]]:
    """A run of like steps shares one exponential."""
    last, flow = None, None
    for step in steps:
        alike = last is not None and last.own is step.own and last.fed is step.fed and last.length == step.length
        last, flow = step, flow if flow and alike else _Flow(step)
        yield step, flow


def _column(entries: list[arb]) -> arb_mat:
    return arb_mat(len(entries), 1, entries)


def _below(entries: list[arb]) -> Exact:
    return np.ravel(MatrixBall(_column(entries)).lower())


def _above(entries: list[arb]) -> Exact:
    return -_below([-x for x in entries])
