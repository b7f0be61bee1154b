"""Triggers on any plant that embeds (docs/proofs.md, "The relative trigger" and "One infected state")."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.optimize

from epictrl.certificates import mean_square
from epictrl.certificates.certificate import NotProved
from epictrl.certificates.coverage import loop_assumptions, qualified
from epictrl.certificates.exact import Exact, rational, rationals, round_down, round_up
from epictrl.certificates.loop import Loop
from epictrl.certificates.memo import remembered
from epictrl.certificates.search import largest
from epictrl.controllers.triggers.rule import WATCHED_ALWAYS, Finding, Method, Proof, Rule


def _finding(loop: Loop, claim: str, values: Mapping[str, float]) -> Finding:
    return Finding(qualified(loop, claim), loop.scope, loop_assumptions(loop, WATCHED_ALWAYS), values)


class Quadratic(Method):
    """Decay in mean square, by the S-procedure; with a dwell time, by a clock as well."""

    name = "mean square"

    def __init__(self, rule: Rule, loop: Loop, solver: str | None = None) -> None:
        self.rule, self.loop, self.setting, self.reach = rule, loop, loop.setting, rule.reach(loop)
        self.method = mean_square.MeanSquare(loop, *rule.factors(loop), solver)

    def _relative(self, threshold: float) -> float:
        return threshold if self.reach == 1 else round_up(rational(threshold) * self.reach)

    def guess(self, threshold: float) -> Proof | None:
        return self.method.fastest(self.method.well_posed(self.rule.dwell), self._relative(threshold))

    def loosest(self) -> tuple[float, Proof] | None:
        def attempt(threshold: float) -> Proof | None:
            return self.method.propose(self.method.well_posed(self.rule.dwell), self._relative(threshold))

        question = ("threshold_star", isinstance(self.rule.gain, float), self.rule.power, self.rule.dwell)
        return remembered(self.loop, (*question, self.method.solver), lambda: largest(attempt, 0.5 / float(self.reach)))

    def check(self, proof: Mapping[str, Any], threshold: float) -> Finding:
        values = self.method.check(proof, self.rule.dwell, rational(threshold) * self.reach)
        values |= mean_square.safe_radius(self.loop, values["overshoot"])
        claim = mean_square.claim(self.loop, values)
        return _finding(self.loop, claim, values)


class Logarithmic(Method):
    """One infected state and no dwell time: I(t_k)/I is within the threshold of 1, so ln I has a bounded drift.

    That drift is a - |g|^2/2 <= a - h.g + |h|^2/2 for any h, which is affine in the premises.
    """

    name = "almost sure"

    def __init__(self, rule: Rule, loop: Loop, solver: str | None = None) -> None:
        if rule.dwell or len(loop.block) > 1 or not loop.plant.infected:
            raise NotProved("This proof is for one infected state and no dwell time.")
        self.loop, self.setting, self.reach = loop, loop.setting, rule.reach(loop)
        self.vertices = [np.vstack(matrices) for matrices in loop.vertices]

    def _corners(self, threshold: float) -> Exact:
        """A row (a, g_1, g_2, ...) for each vertex and each end of the range of I(t_k)/I."""
        spread = rational(threshold) * self.reach
        ratios = max(1 - spread, Fraction(0)), 1 + spread
        return np.array(
            [m[:, 0] + ratio * (m[:, 1:] @ self.loop.gain[:, 0]) for m in self.vertices for ratio in ratios]
        )

    def guess(self, threshold: float) -> Proof | None:
        corners = self._corners(threshold).astype(float)
        unit = np.abs(corners[:, 0]).max() or 1.0
        a, g = corners[:, 0] / unit, corners[:, 1:] / np.sqrt(unit)
        best = scipy.optimize.minimize(
            lambda z: z[0] + z[1:] @ z[1:] / 2,
            np.append(a.max(), np.zeros(g.shape[1])),
            method="SLSQP",
            constraints=scipy.optimize.LinearConstraint(np.column_stack([np.ones(len(a)), g]), lb=a),
            options={"ftol": 1e-12},
        )
        return {"tangent": (np.nan_to_num(best.x[1:]) * np.sqrt(unit)).tolist()}

    def check(self, proof: Mapping[str, Any], threshold: float) -> Finding:
        corners, name = self._corners(threshold), self.loop.subject
        tangent = rationals(proof["tangent"], (corners.shape[1] - 1,))
        rate = round_down(-max(a + sum(h * (h / 2 - x) for h, x in zip(tangent, g, strict=True)) for a, *g in corners))
        if rate <= 0:
            raise NotProved("The logarithm of the cases is not shown to fall.")
        values = {"decay_rate": rate}
        if len(tangent):
            claim = f"{name} dies out exponentially, almost surely: limsup ln {name}(t) / t <= -{rate!r}"
        else:
            values |= {"overshoot": 1.0, **mean_square.safe_radius(self.loop, 1.0)}
            claim = mean_square.claim(self.loop, values)
        return _finding(self.loop, claim, values)
