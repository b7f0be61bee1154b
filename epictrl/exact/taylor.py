"""Guaranteed steps of x' = f(t, x, θ): a Taylor polynomial, and a bound on how far any solution strays from it.

Proof: docs/capacity.md, "Lemma 3".
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import flint
import sympy as sp
from flint import arb, arb_mat, arb_poly, arb_series

from epictrl.exact.box import Box
from epictrl.exact.intervals import Interval, from_ball, to_ball
from epictrl.exact.obstacles import NotProved
from epictrl.model import TIME
from epictrl.model.evaluation import SMOOTH, subexpressions

MAX_ORDER = 40
_PRECISION = 160
_ATTEMPTS, _MOST_FACTORS = 4, 16
_LEAST_ROOM, _VAST = arb(2) ** -300, arb(2) ** 900


@dataclass(frozen=True)
class Spot:
    """The states lie within `radius` of `centre`. Both are exact."""

    centre: list[arb]
    radius: list[arb]

    @classmethod
    def of(cls, values: Sequence[Fraction]) -> "Spot":
        with _series_arithmetic():
            balls = list(map(to_ball, values))
            return cls([each.mid() for each in balls], [each.rad() for each in balls])

    def ranges(self) -> list[Interval]:
        with _series_arithmetic():
            return [from_ball(c + arb(0, r)) for c, r in zip(self.centre, self.radius, strict=True)]


@dataclass(frozen=True)
class Arc:
    """For `length`, the states lie within `width` of `curve`. Then they are at `end`."""

    curve: list[arb_poly]
    width: list[arb]
    length: Fraction
    end: Spot

    def ranges(self, part: int = 0, parts: int = 1) -> list[Interval]:
        """Over one of so many equal parts of the step."""
        with _series_arithmetic():
            times = _ball(Interval(self.length * part / parts, self.length * (part + 1) / parts))
            return [from_ball(_over(c, times) + arb(0, w)) for c, w in zip(self.curve, self.width, strict=True)]


class Field:
    """The right side f. Every part of it that holds neither a state nor the time is a part of θ."""

    def __init__(self, rates: Mapping[sp.Symbol, sp.Expr], order: int) -> None:
        self.order, moving = order, [*rates, TIME]
        inner = [node for node in subexpressions(rates.values()) if node.args and node.has(*moving)]
        read = [*rates.values(), *(arg for node in inner for arg in node.args)]
        self.given = list(dict.fromkeys(node for node in read if not node.has(*moving)))
        # The rates are evaluated thousands of times, so they are laid out once as a list of operations.
        place = {node: k for k, node in enumerate([*moving, *self.given, *inner])}
        self._program = [(_operation(node), [place[arg] for arg in node.args]) for node in inner]
        self._results = [place[rate] for rate in rates.values()]

    def step(self, start: Spot, time: Fraction, length: Fraction, box: Box) -> Arc:
        """While θ stays in the box."""
        with _series_arithmetic():
            given = [_ball(box.enclose(each)) for each in self.given]
            begin, h, span = to_ball(time), to_ball(length), _ball(Interval(Fraction(0), length))
            curve = self._curve(start.centre, begin, [each.mid() for each in given])
            defect, near = self._defect(curve, begin, span, given), [_over(c, span) for c in curve]
            width = [r + h * d for r, d in zip(start.radius, defect, strict=True)]
            for _ in range(_ATTEMPTS):
                # A little room costs nothing beside the curve's own range, and mostly saves a second attempt.
                room = [(2 * w + x.rad() / 64 + _LEAST_ROOM).upper() for w, x in zip(width, near, strict=True)]
                slopes = self._slopes([x + arb(0, r) for x, r in zip(near, room, strict=True)], begin + span, given)
                width = _grown([[m.max(arb(0)) for m in row] for row in slopes], defect, start.radius, h)
                if all(w < r and abs(x) + r < _VAST for w, r, x in zip(width, room, near, strict=True)):
                    ends, strayed = [c(h) for c in curve], _grown(slopes, defect, start.radius, h)
                    radius = [(r + x.rad()).upper() for r, x in zip(strayed, ends, strict=True)]
                    return Arc(curve, width, length, Spot([x.mid() for x in ends], radius))
        raise NotProved("The bounds on the trajectory grow without limit.")

    def _slopes(self, states: Sequence[arb], time: arb, given: Sequence[arb]) -> list[list[arb]]:
        """M."""
        places = range(len(states))
        columns = [self._series([[x, int(i == j)] for i, x in enumerate(states)], [time], given, 2) for j in places]
        return [[columns[j][i][1].upper() if i == j else columns[j][i][1].abs_upper() for j in places] for i in places]

    def _curve(self, centre: Sequence[arb], time: arb, given: Sequence[arb]) -> list[arb_poly]:
        """c. Each round gives one more coefficient."""
        curve = [[x] for x in centre]
        for k in range(1, self.order + 1):
            for coefficients, rate in zip(curve, self._series(curve, [time, 1], given, k), strict=True):
                coefficients.append((rate[k - 1] / k).mid())
        return list(map(arb_poly, curve))

    def _defect(self, curve: Sequence[arb_poly], time: arb, span: arb, given: Sequence[arb]) -> list[arb]:
        """δ."""
        n = self.order
        at_start = self._series([c.coeffs() for c in curve], [time, 1], given, n)
        anywhere = self._series([c(arb_poly([span, 1])).coeffs() for c in curve], [time + span, 1], given, n + 1)
        terms = [
            [*(first[k] - (k + 1) * c[k + 1] for k in range(n)), last[n]]
            for c, first, last in zip(curve, at_start, anywhere, strict=True)
        ]
        return [arb_poly([each.abs_upper() for each in row])(span.upper()).upper() for row in terms]

    def _series(
        self, states: Sequence[Sequence[arb | int]], time: Sequence[arb | int], given: Sequence[arb], terms: int
    ) -> list[arb_series]:
        """The first terms of f along a curve, which is given by its coefficients."""
        values = [*(arb_series(each, prec=terms) for each in (*states, time)), *given]
        try:
            for operation, places in self._program:
                values.append(operation(*[values[k] for k in places]))
        except (ValueError, ZeroDivisionError):
            raise NotProved("A rate may divide by 0 along the trajectory.") from None
        rates = [arb_series([], prec=terms) + values[k] for k in self._results]
        if not all(rate.prec == terms and all(map(arb.is_finite, rate.coeffs())) for rate in rates):
            raise NotProved("A rate is not shown to be smooth along the trajectory.")
        return rates


_HYPERBOLIC = {
    sp.sinh: lambda x: (x.exp() - (-x).exp()) / 2,
    sp.cosh: lambda x: (x.exp() + (-x).exp()) / 2,
    sp.tanh: lambda x: 1 - 2 * (1 + (2 * x).exp()).inv(),
}


def _operation(node: sp.Expr) -> Callable[..., arb_series]:
    if node.is_Add or node.is_Mul:
        join = operator.add if node.is_Add else operator.mul
        return lambda *parts: functools.reduce(join, parts)
    if node.is_Pow and node.exp.is_Integer and 0 < abs(power := int(node.exp)) <= _MOST_FACTORS:
        return lambda base, _: functools.reduce(operator.mul, [base if power > 0 else base.inv()] * abs(power))
    if node.is_Pow:
        return lambda base, exponent: (exponent * base.log()).exp()
    if node.func in SMOOTH:
        return _HYPERBOLIC.get(node.func) or getattr(arb_series, SMOOTH[node.func])
    raise NotProved("A rate has a jump or a kink, so the trajectory has no Taylor series.")


@contextlib.contextmanager
def _series_arithmetic() -> Iterator[None]:
    """Arb cuts every series at a length that is set for the whole process."""
    usual, flint.ctx.cap = flint.ctx.cap, MAX_ORDER + 1
    try:
        with flint.ctx.workprec(_PRECISION):
            yield
    finally:
        flint.ctx.cap = usual


def _ball(values: Interval) -> arb:
    if not values.is_bounded:
        raise NotProved("An input has no bound along the trajectory.")
    return to_ball(values.low).union(to_ball(values.high))


def _over(curve: arb_poly, times: arb) -> arb:
    """Expanded about the middle, its range is hardly overestimated."""
    return curve(arb_poly([times.mid(), 1]))(arb(0, times.rad()))


def _grown(slopes: list[list[arb]], defect: Sequence[arb], radius: Sequence[arb], length: arb) -> list[arb]:
    """r at the end of the step, where r' = M r + δ."""
    size = len(radius)
    generator = arb_mat([*([*row, d] for row, d in zip(slopes, defect, strict=True)), [0] * (size + 1)])
    grown = (generator * length).exp() * arb_mat(size + 1, 1, [*radius, 1])
    return [each.upper() for each in grown.entries()[:size]]
