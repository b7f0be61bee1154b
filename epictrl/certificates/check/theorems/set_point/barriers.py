"""The chance that the plant's own start meets an end, by barriers that stay below 1: inequalities (iii) and (iv)."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Annotated

import msgspec

from epictrl.certificates.check.theorem import Matrix, NonNegative
from epictrl.certificates.check.theorems.set_point.ends import Ends
from epictrl.certificates.check.theorems.set_point.forms import Multipliers, Slack, Unknown, generator
from epictrl.certificates.check.theorems.set_point.polytope import Polytope, product
from epictrl.certificates.claims import Record
from epictrl.exact.definiteness import is_positive_semidefinite
from epictrl.exact.intervals import Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, rational, rationals

CERTAIN = Fraction(1)


class Keeping(Record, frozen=True):
    """That V < 1 keeps the loop short of one face: its place in `Ends.faces`, μ, and M′."""

    face: Annotated[int, msgspec.Meta(ge=0)]
    weight: NonNegative
    multipliers: Multipliers


class Barrier(Record, frozen=True):
    """V = zᵀPz for z = (ξ, 1), with L V^p <= p V^(p-1) (c - 2aV). p is the `power`, and a the `rate`."""

    P: Matrix
    power: Annotated[float, msgspec.Meta(ge=1, le=1000)]
    rate: NonNegative
    multipliers: Multipliers
    keeps: Keeping | None = None

    def require(self, polytope: Polytope, gaps: Sequence[Exact] | None) -> Polytope:
        """Check the inequalities, with the `gaps` of its face. Return the polytope with the fact that V <= 1."""
        state, one = polytope.state, polytope.parts["one"]
        P, slack = rationals(self.P, (len(state),) * 2), self.multipliers.exact(polytope)
        forms = list(falling_forms(polytope, P, rational(self.rate), 2 * rational(self.power) - 1, slack))
        if self.keeps is not None:
            if gaps is None or self.keeps.multipliers.constant:
                raise NotProved("A barrier names a face that it cannot keep.")
            slack = self.keeps.multipliers.exact(polytope)
            forms += keeping_forms(polytope, P, gaps, rational(self.keeps.weight), slack)
        if not is_positive_semidefinite(P) or not all(is_positive_semidefinite(-form) for form in forms):
            raise NotProved("A matrix inequality of a barrier fails in exact arithmetic.")
        return polytope.knowing(one.T @ one - state.T @ P @ state)

    def chance(self, start: Exact, *, noisy: bool) -> tuple[Fraction, Fraction]:
        """(k, h): the chance that it is the first barrier to reach 1, by the time T, is at most k + h T."""
        first, p = start @ rationals(self.P) @ start, rational(self.power)
        c, a = rational(self.multipliers.constant), rational(self.rate)
        if first >= 1:
            return CERTAIN, Fraction(0)
        if not noisy and c <= 2 * a:
            return Fraction(0), Fraction(0)
        worst = min(Fraction(1), (p - 1) * c / (2 * a * p)) if a else Fraction(1)
        return _power_above(first, p), p * _power_above(worst, p - 1) * (c - 2 * a * worst)


def falling_forms(
    polytope: Polytope, P: Unknown, rate: Unknown, noise_weight: Unknown, slack: Slack
) -> Iterator[Unknown]:
    """The matrices of (iii), where `noise_weight` is 2p - 1."""
    state, one = polytope.state, polytope.parts["one"]
    decay = 2 * rate * (state.T @ P @ state)
    for vertex in polytope.vertices:
        yield slack.added_to(generator(vertex, state, P, noise_weight) + decay, vertex, one)


def keeping_forms(
    polytope: Polytope, P: Unknown, gaps: Sequence[Exact], weight: Unknown, slack: Slack
) -> Iterator[Unknown]:
    """The matrices of (iv), with q left out as 0."""
    state, one = polytope.state, polytope.parts["one"]
    without_q = ~polytope.parts["q"].astype(bool).any(axis=0)
    room = one.T @ one - state.T @ P @ state
    for vertex, gap in zip(polytope.vertices, gaps, strict=True):
        yield slack.added_to(room - weight * product(gap, one), vertex, one)[without_q][:, without_q]


def exit_risk(ends: Ends, polytope: Polytope, barriers: Sequence[Barrier]) -> tuple[Fraction, bool]:
    """A bound on the chance of an end from the own start, which is in the region; and whether it needs `t_final`."""
    faces, start, t_final = ends.faces(), ends.own_state(), ends.regulation.setting.t_final
    kept, for_ever, per_time = set(), Fraction(0), Fraction(0)
    for barrier in barriers:
        gaps = None
        if barrier.keeps is not None and barrier.keeps.face < len(faces):
            gaps = ends.gaps(faces[barrier.keeps.face], polytope)
            kept.add(barrier.keeps.face)
        polytope = barrier.require(polytope, gaps)
        first, growth = barrier.chance(start, noisy=polytope.is_noisy)
        for_ever, per_time = for_ever + first, per_time + growth
    if len(kept) < len(faces) or (per_time and t_final is None):
        return CERTAIN, False
    risk = for_ever + per_time * rational(t_final or 0)
    return min(risk, CERTAIN), bool(per_time) and risk < 1


def _power_above(base: Fraction, exponent: Fraction) -> Fraction:
    """At least base^exponent, for a base from 0 to 1."""
    high = (Interval.of(base) ** exponent).high
    return CERTAIN if high == math.inf else rational(high)
