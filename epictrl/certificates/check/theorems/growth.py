"""A law that follows the state closely is refuted where even the most that it can remove lets small outbreaks grow.

What it holds is ρ C x, with ρ in a known range. If w'(A + ρ B C) >= θ w' at both ends, with w > 0 and θ > 0, then
w'x has a positive drift near the witness. For one infected state the noise is allowed for, so that ln I rises.

Proof: docs/proofs.md, "Refutations".
"""

from fractions import Fraction

from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorem import Positive, Theorem
from epictrl.certificates.check.witness import Linearised, Witness
from epictrl.certificates.claims import Claim, Grows
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, rational, rationals, round_down
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.timing import Trigger


def extreme_loops(linearised: Linearised) -> list[list[Exact]]:
    """[A, G_1, ...] of the closed loop, at each end of the range of ρ."""
    enclosure, matrices = linearised.enclosure, linearised.low
    n, timing, measure = enclosure.size, enclosure.timing, enclosure.feedback.measure
    keeps_sign = enclosure.plant.compartmental or (enclosure.domain.non_negative and not enclosure.domain.unaided)
    if not keeps_sign or not linearised.is_rational:
        raise NotProved("This refutation is for cases that cannot be negative, with rational rates.")
    if not enclosure.holds:
        return [[m[:, :n] for m in matrices]]
    if n == 1 and not enclosure.noisy:
        ratios = Fraction(0), Fraction(1)  # cases that only rise stay above every earlier report
    elif not isinstance(timing, Trigger) or len(measure) > 1:
        raise NotProved("This refutation is for a continuous law, or a trigger on one sum of compartments.")
    elif timing.dwell or timing.threshold == float("inf") or (measure < 0).any():
        raise NotProved("Nothing bounds the held value by a multiple of the present one.")
    else:
        spread = rational(timing.threshold) if timing.power == 1 else Fraction(0)
        ratios = max(1 - spread, Fraction(0)), 1 + spread
    return [[m[:, :n] + ratio * m[:, n:] @ measure for m in matrices] for ratio in ratios]


class Growth(Theorem, frozen=True, tag="growth"):
    """The weights w."""

    witness: Witness
    weights: list[Positive]

    def check(self, loop: ClosedLoop, setting: Setting) -> Claim:
        return self.at(Linearised(loop, setting, self.witness))

    def at(self, linearised: Linearised) -> Claim:
        enclosure, ends = linearised.enclosure, extreme_loops(linearised)
        weights = rationals(self.weights, (enclosure.size,))
        if any(weights @ push.direction < 0 for push in enclosure.pushes):
            raise NotProved("A limited flow may lower the weighted cases.")
        if len(weights) == 1:
            rate = min(drift.item() - sum(g.item() ** 2 for g in noises) / Fraction(2) for drift, *noises in ends)
        else:
            rate = min(min(weights @ drift / weights) for drift, *_ in ends)
        if rate <= 0:
            raise NotProved("Small outbreaks are not shown to grow.")
        shown = round_down(rate * Fraction(999, 1000), 3)
        return linearised.claim(Grows(linearised.rest, enclosure.noisy, rate=shown, logarithm=len(weights) == 1))
