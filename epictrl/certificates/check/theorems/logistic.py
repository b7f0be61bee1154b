"""Theorems 4 and 5 of Cai, Wang, Wang, Tang and Zhou (2023), with the scope that they have.

On their logistic plant, with S0 = alpha1/delta1, the function V = S - S0 - S0 ln(S/S0) + I has

    LV = -delta1 (S - S0)² - q I² + a I - u,   a = beta S0 - alpha2,   q = delta2 - S0 rho² / 2.

So V falls wherever u >= a I - c I² for some c < q, and (S, I) tends to (S0, 0) almost surely.

Proof: docs/proofs.md, "The logistic plant".
"""

import math
from fractions import Fraction

from epictrl.certificates.check.domain import Domain
from epictrl.certificates.check.matching import logistic_si
from epictrl.certificates.check.setting import Setting, all_stated
from epictrl.certificates.check.theorem import Theorem
from epictrl.certificates.claims import Claim, Coverage, Figures, Omission, Premise, Settles
from epictrl.exact.intervals import Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import expand, monomial, value_range
from epictrl.exact.rationals import rational, round_down
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.timing import Continuous, Trigger
from epictrl.model import symbol


class LogisticLoop:
    """The paper's plant under u = k I(t_k), where |I(t_k) - I| <= threshold I^power. A continuous law has threshold 0.

    Attributes:
        excess, damping: a at its largest, and q at its least.
        exponent: The growth rate of ln I at the disease-free state without control, at its largest.
    """

    def __init__(self, loop: ClosedLoop, asked: Setting) -> None:
        self.plant, self.setting = loop.plant, Setting(uncertain=asked.uncertain)
        match = logistic_si(loop.plant, self.setting)
        if match is None:
            raise NotProved("The plant is not that of Cai et al. (2023).")
        domain = Domain(loop, self.setting, unaided=True)
        self.susceptible, self.infected = match.susceptible, match.infected
        self._read_law(domain)
        pair = {match.susceptible, match.infected}
        touching = [flow for flow in loop.plant.flows if pair & {flow.source, flow.target}]
        if any(end not in pair for flow in touching for end in domain.flows.limited_ends(flow)):
            raise NotProved("A flow of the logistic plant is limited by another compartment.")
        p = {name: value_range(value, match.box) for name, value in match.params.items()}
        signs = self.gain > 0 and self.most_input > 0 and min(p["alpha1"].low, p["delta1"].low) > 0
        if not signs or not all(each.is_bounded for each in p.values()):
            raise NotProved("The paper's proof needs a positive gain, growth rate and crowding of susceptibles.")
        self.capacity, half = p["alpha1"] * p["delta1"].reciprocal(), p["rho"] ** 2 * Interval.of(0.5)
        excess = p["beta"] * self.capacity + -p["alpha2"]
        self.excess, self.exponent = excess.high, (excess + -(half * self.capacity**2)).high
        self.damping = (p["delta2"] + -(half * self.capacity)).low

    def _read_law(self, domain: Domain) -> None:
        timing, (command,) = domain.timing, domain.commands.by_input.values()
        terms = expand(command.value, domain.commands.numbers)
        if terms.keys() != {monomial(symbol(self.infected))} or Fraction(0) not in command.bounds:
            raise NotProved("The law is not a constant gain on the infected.")
        (self.gain,), self.most_input, self.triggered = terms.values(), command.bounds.high, isinstance(timing, Trigger)
        self.power, self.threshold = 1, Fraction(0)
        if isinstance(timing, Continuous):
            return
        watches_cases = isinstance(timing, Trigger) and [list(y) for y in timing.watched] == [[self.infected]]
        if not (isinstance(timing, Trigger) and watches_cases) or timing.dwell or timing.threshold == math.inf:
            raise NotProved("The law is neither continuous, nor a trigger on the infected with no dwell time.")
        self.power = timing.power
        self.threshold = rational(timing.threshold) * timing.watched[0][self.infected] ** (timing.power - 1)

    @property
    def removal(self) -> Fraction:
        """The least rate of removal per case, as the cases tend to 0."""
        return self.gain * (max(1 - self.threshold, Fraction(0)) if self.power == 1 else 1)

    @property
    def rate(self) -> Figures:
        rate = round_down(self.removal - self.exponent)
        return {"decay_rate": rate} if rate > 0 else {}

    def claim(self, *, is_global: bool) -> Claim:
        start, parameters = self.plant.x0, self.setting.parameters(self.plant)
        omissions = [] if is_global or start is None else [Omission("near")]
        if is_global and start is not None and not (start[self.susceptible] > 0 and start[self.infected] >= 0):
            omissions = [Omission("outside")]
        omissions += self.setting.parameters_left_out(self.plant)
        premises: list[Premise] = ["watched always"] if self.triggered else []
        premises += ["constant parameters"] if parameters else []
        level = round_down(self.capacity.low, 12) if self.capacity.is_point else None
        return Claim(
            status="certified",
            kind="convergence",
            statement=Settles(self.susceptible, self.infected, level),
            scope="global" if is_global else "local",
            values=self.rate,
            coverage=Coverage(
                non_negative=True,
                positive=(self.susceptible,),
                parameters=all_stated(parameters),
                omissions=tuple(omissions),
            ),
            premises=(*premises, "continuous time"),
            covers_start=is_global and not omissions,
        )


class Volterra(Theorem, frozen=True, tag="Volterra function"):
    """Theorem 4, and the same function for the relative law: from every start. It needs no evidence."""

    def check(self, loop: ClosedLoop, setting: Setting) -> Claim:
        logistic = LogisticLoop(loop, setting)
        a, q = max(logistic.excess, Fraction(0)), logistic.damping
        curvature = a * logistic.threshold if logistic.power == 2 else 0
        unsaturated = logistic.most_input == math.inf or 4 * q * logistic.most_input > a * a
        if not (logistic.removal >= a and q > curvature and unsaturated):
            raise NotProved("The Volterra function is not shown to fall.")
        return logistic.claim(is_global=True)


class LocalExponent(Theorem, frozen=True, tag="local exponent"):
    """Theorem 5, which argues from the linearisation and so is local. It needs no evidence."""

    def check(self, loop: ClosedLoop, setting: Setting) -> Claim:
        logistic = LogisticLoop(loop, setting)
        if logistic.power != 1 or not logistic.rate:
            raise NotProved("The strict inequality (3.45) fails.")
        return logistic.claim(is_global=False)
