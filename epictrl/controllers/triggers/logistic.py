"""Theorems 4 and 5 of Cai, Wang, Wang, Tang and Zhou (2023), with the scope that they have.

With S0 = alpha1/delta1, the function V = S - S0 - S0 ln(S/S0) + I has

    LV = -delta1 (S - S0)^2 - q I^2 + a I - u,   a = beta S0 - alpha2,   q = delta2 - S0 rho^2 / 2.

So V falls wherever u >= a I - c I^2 for some c < q. See docs/proofs.md, "The logistic plant".
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from epictrl.certificates.certificate import NotProved
from epictrl.certificates.coverage import common_assumptions
from epictrl.certificates.exact import rational, round_down
from epictrl.certificates.intervals import Interval
from epictrl.certificates.loop import Loop
from epictrl.certificates.polynomials import value_range
from epictrl.certificates.published import logistic_si
from epictrl.certificates.setting import Setting
from epictrl.controllers.triggers.rule import WATCHED_ALWAYS, Finding, Method, Rule
from epictrl.errors import InputError
from epictrl.plants import logistic


class _Logistic(Method):
    def __init__(self, rule: Rule, asked: Setting) -> None:
        self.plant, self.setting = rule.plant, Setting(uncertain=asked.uncertain)
        match = logistic_si(rule.plant, self.setting)
        if match is None or rule.dwell:
            raise NotProved("The loop is not that of Cai et al. (2023).")
        loop = Loop(rule.plant, rule.matrix, self.setting, unaided=True)
        pair = {match.susceptible, match.infected}
        touching = [flow for flow in rule.plant.flows if pair & {flow.source, flow.target}]
        p = {name: value_range(value, match.box) for name, value in match.params.items()}
        self.gain, self.power = loop.gain.item(), rule.power
        self.most_input = Interval.of(rule.plant.bounds[rule.plant.inputs[0]]).high
        signs = self.gain > 0 and self.most_input > 0 and min(p["alpha1"].low, p["delta1"].low) > 0
        if not signs or not all(each.is_bounded for each in p.values()):
            raise NotProved("The paper's proof needs a positive gain, growth rate and crowding of susceptibles.")
        if any(end not in pair for flow in touching for end in loop.flows.limited_ends(flow)):
            raise NotProved("A flow of the logistic plant is limited by another compartment.")
        capacity, half = p["alpha1"] * p["delta1"].reciprocal(), p["rho"] ** 2 * Interval.of(0.5)
        excess = p["beta"] * capacity + -p["alpha2"]
        self.excess, self.exponent = excess.high, (excess + -(half * capacity**2)).high
        self.damping = (p["delta2"] + -(half * capacity)).low
        self.s, self.i = match.susceptible, match.infected
        level = f" ({float(capacity.low):.7g}, 0)" if capacity.is_point else ""
        self.convergence = f"({self.s}, {self.i}) tends to the disease-free state{level}"

    def _removal(self, threshold: float) -> Fraction:
        """The least rate of removal per case, as the cases tend to 0."""
        return self.gain * (max(1 - rational(threshold), Fraction(0)) if self.power == 1 else 1)

    def _assumptions(self, starts: str) -> tuple[str, ...]:
        constant = ["The parameters are constant in time."] if self.setting.uncertain else []
        return (starts, WATCHED_ALWAYS, *constant, *common_assumptions(self.plant, self.setting))

    def _rate(self, threshold: float) -> tuple[str, dict[str, float]]:
        rate = round_down(self._removal(threshold) - self.exponent)
        return (f", and limsup ln {self.i}(t) / t <= -{rate!r}", {"decay_rate": rate}) if rate > 0 else ("", {})


class Volterra(_Logistic):
    """Theorem 4, and the same function for the relative law: every start, almost surely."""

    name = "Volterra function"

    def check(self, proof: Mapping[str, Any], threshold: float) -> Finding:
        a, q = max(self.excess, Fraction(0)), self.damping
        curvature = a * rational(threshold) if self.power == 2 else 0
        unsaturated = self.most_input == math.inf or 4 * q * self.most_input > a * a
        if not (self._removal(threshold) >= a and q > curvature and unsaturated):
            raise NotProved("The Volterra function is not shown to fall.")
        words, values = self._rate(threshold)
        starts = f"Every start with {self.s} > 0 and {self.i} >= 0 is covered."
        return Finding(f"{self.convergence} almost surely{words}.", "global", self._assumptions(starts), values)


class Linearisation(_Logistic):
    """Theorem 5, which argues from the linearisation and so is local."""

    name = "linearisation"

    def check(self, proof: Mapping[str, Any], threshold: float) -> Finding:
        words, values = self._rate(threshold)
        if self.power != 1 or not values:
            raise NotProved("The strict inequality (3.45) fails.")
        claim = f"With a probability that tends to 1 as the start nears it, {self.convergence}{words}."
        starts = "The start is non-negative and near the disease-free state. How near is not computed."
        return Finding(claim, "local", self._assumptions(starts), values)


def published_conditions(rule: Rule, threshold: float) -> dict[str, Any]:
    """The paper's own theorem for this law, where the plant has the paper's form."""
    match = logistic_si(rule.plant, Setting())
    if match is None or np.count_nonzero(rule.matrix) > 1:
        return {}
    gain = rule.matrix[0, rule.plant.states.index(match.infected)]
    theorem, number = (logistic.theorem5, 5) if rule.power == 1 else (logistic.theorem4, 4)
    try:
        conditions = theorem(match.floats(), float(gain), threshold)
    except (InputError, ArithmeticError):  # signs or sizes for which the paper's formulas mean nothing
        return {}
    note = {"note": "The theorem is for no dwell time, so it does not cover this loop."} if rule.dwell else {}
    return {"source": f"Cai, Wang, Wang, Tang and Zhou (2023), Theorem {number}", **conditions, **note}
