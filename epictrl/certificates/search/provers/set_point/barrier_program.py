"""The semidefinite program for one barrier, which is stated once and solved for many powers and rates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epictrl.certificates.check.theorems.set_point.barriers import Barrier, Keeping, falling_forms, keeping_forms
from epictrl.certificates.check.theorems.set_point.forms import Slack
from epictrl.certificates.search.lmi import solve
from epictrl.certificates.search.provers.set_point.scaling import Scaled
from epictrl.exact.rationals import Exact
from epictrl.loop.law import Array


@dataclass(frozen=True)
class Aim:
    """Attributes:
    start: (x, s, 1) at t = 0.
    horizon: The time over which noise at the set point counts. None asks for a bound for all time.
    risk: The chance that a barrier which keeps no face may take.
    """

    start: Exact
    horizon: float | None
    risk: float


@dataclass(frozen=True)
class Candidate:
    """`cost` is the logarithm of the barrier's chance or, if it keeps no face, of its volume."""

    barrier: Barrier
    cost: float


class BarrierProgram:
    """With `gaps`, the least chance of reaching that `face`. Without, the smallest level set at the aim's risk.

    The chance is V(0)^p + T c ((p - 1) c / (2ap))^(p-1). Both terms are below `level`^p if V(0) and a multiple of c are
    below `level`, which is linear in the unknowns.
    """

    def __init__(self, scaled: Scaled, aim: Aim, face: int, gaps: Sequence[Exact] | None, solver: str | None) -> None:
        import cvxpy as cp

        self.scaled, self.aim, self.face, self.solver = scaled, aim, face, solver
        polytope, self.noisy = scaled.polytope, scaled.exact.is_noisy
        size, width = polytope.state.shape
        self.rate, self.noise_weight, self.price, self.margin = (cp.Parameter(nonneg=True) for _ in range(4))
        self.level = cp.Parameter() if gaps is None else cp.Variable()

        # With noise, a bound for all time needs V, and all else in (iii), to vanish at the set point.
        self.centred = self.noisy and aim.horizon is None
        self.free = cp.Variable((size - self.centred,) * 2, symmetric=True)
        padding = np.eye(size, size - self.centred)
        self.P, self.slack = padding @ self.free @ padding.T, scaled.unknown_slack()
        if self.centred:
            self.slack = self._vanishing(self.slack)
        start, kept = aim.start.astype(float) / scaled.sizes, width - self.centred
        negative = [
            form[:kept, :kept] for form in falling_forms(polytope, self.P, self.rate, self.noise_weight, self.slack)
        ]
        constraints = [start @ self.P @ start <= self.level, self.price * self.slack.constant <= self.level]
        slacks = [self.slack]

        if gaps is None:
            objective = -cp.log_det(self.P[:-1, :-1])
        else:
            rows = [gap.astype(float) @ scaled.lift for gap in gaps]
            self.gap_size = float(np.abs(rows).max()) or 1.0
            self.weight, self.face_slack = cp.Variable(nonneg=True), scaled.unknown_slack()
            self.face_slack = self._masked(self.face_slack, np.ones(width), [True] * len(polytope.vertices[0].facts))
            scaled_gaps = [row / self.gap_size for row in rows]
            negative += keeping_forms(polytope, self.P, scaled_gaps, self.weight, self.face_slack)
            objective, slacks = self.level, [self.slack, self.face_slack]
        constraints += [form << -self.margin * np.eye(form.shape[0]) for form in negative]
        constraints.append(self.free >> self.margin * np.eye(self.free.shape[0]))
        # Without a price the multipliers would grow without end.
        tidy = sum(cp.sum(cp.abs(each.link)) + cp.sum(each.facts) for each in slacks)
        self.keeps, self.problem = gaps is not None, cp.Problem(cp.Minimize(objective + 1e-6 * tidy), constraints)

    def _vanishing(self, slack: Slack) -> Slack:
        """Without the multipliers of whatever holds the constant."""
        first = self.scaled.polytope.vertices[0]
        rows = np.append(np.ones(first.link.shape[1] - 1), 0)
        return self._masked(slack, rows, [not fact[-1].any() for fact in first.facts])

    @staticmethod
    def _masked(slack: Slack, rows: Array, facts: list[bool]) -> Slack:
        """With only these rows of the link's multiplier and these facts, and with c = 0."""
        numbers = np.diag(np.append(facts, 0.0)) @ slack.facts
        return Slack(np.diag(rows) @ slack.link, numbers, numbers[-1])

    def solved(self, power: float, rate: float, margin: float) -> Candidate | None:
        scaled = self.scaled
        self.rate.value, self.noise_weight.value, self.margin.value = rate / scaled.speed, 2 * power - 1, margin
        self.price.value = scaled.speed * self._price_of_constant(power, rate)
        if not self.keeps:
            self.level.value = (self.aim.risk / 2) ** (1 / power)
        if not solve(self.problem, self.solver):
            return None
        barrier = Barrier(scaled.form(self.P.value), power, rate, scaled.multipliers(self.slack, scaled.speed))
        if not self.keeps:
            return Candidate(barrier, -np.linalg.slogdet(self.P.value[:-1, :-1])[1])
        weight = max(float(self.weight.value), 0.0) / self.gap_size
        keeping = Keeping(self.face, weight, scaled.multipliers(self.face_slack, 1.0))
        cost = power * math.log(max(float(self.level.value), 1e-300))
        return Candidate(Barrier(barrier.P, power, rate, barrier.multipliers, keeping), cost)

    def _price_of_constant(self, power: float, rate: float) -> float:
        if self.centred:
            return 0.0
        if not self.noisy or self.aim.horizon is None:
            return 1 / (2 * rate)
        return self.aim.horizon ** (1 / power) * ((power - 1) / (2 * rate * power)) ** (1 - 1 / power)
