"""Refutations by the map of the linearised loop over one period, Φ, which is a matrix exponential.

If w'Φ >= θ w' with w >= 0 and θ > 1, and limited flows can only add cases, small outbreaks grow by θ each period. If Φ
has an eigenvalue outside the unit circle the loop is unstable, unless a limited flow steps in.

Proof: docs/proofs.md, "Refutations".
"""

import math

import numpy as np

from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorem import NonNegative, Positive, Theorem
from epictrl.certificates.check.witness import Linearised, Witness
from epictrl.certificates.claims import Claim, Grows, Unstable
from epictrl.exact.exponential import MatrixBall
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, identity, rational, rationals, round_down, zeros
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.timing import Clock

LARGEST_MAP = 50


class PeriodMap:
    """x(t_k) -> x(t_k+1) for the linearised loop: of the mean or, with `second_moment`, of E[x x'].

    It is state · exp(generator · period) · update, where the generator lies between `low` and `high`.
    """

    def __init__(self, linearised: Linearised, *, second_moment: bool) -> None:
        enclosure = linearised.enclosure
        if enclosure.holds and not isinstance(enclosure.timing, Clock):
            raise NotProved("Only a continuous law, or a sampled one on prompt reports, has such a map.")
        n = enclosure.size
        measure = enclosure.feedback.measure if enclosure.holds else zeros(0, n)
        size = n + len(measure)
        if size ** (2 if second_moment else 1) > LARGEST_MAP:
            raise NotProved("The linearised loop is too large to examine.")
        low, high = (
            [np.vstack([m[:, :size], zeros(size - n, size)]) for m in ends]
            for ends in (linearised.low, linearised.high)
        )
        self.update, self.state = np.vstack([identity(n), measure]), identity(size)[:n]
        self.low, self.high = low[0], high[0]
        if second_moment:
            if not linearised.is_rational:
                raise NotProved("The linearised loop has irrational rates.")
            drift, *noises = low
            generator = np.kron(drift, identity(size)) + np.kron(identity(size), drift)
            self.low = self.high = sum((np.kron(g, g) for g in noises), generator)
            self.update, self.state = np.kron(self.update, self.update), np.kron(self.state, self.state)

    def enclose(self, period: float) -> MatrixBall:
        flow = MatrixBall.between(self.low * rational(period), self.high * rational(period)).exp()
        return MatrixBall.of(self.state) @ flow @ MatrixBall.of(self.update)


def period_of(linearised: Linearised, otherwise: float) -> float:
    """The law's period, where it matters. Any other loop is looked at over the time that the evidence names."""
    timing = linearised.timing
    if isinstance(timing, Clock) and timing.period == math.inf:
        raise NotProved("A map needs a finite period.")
    return timing.period if isinstance(timing, Clock) else otherwise


class MeanGrowth(Theorem, frozen=True, tag="mean growth"):
    """The weights w, and for a law with no period the `time` over which they grow."""

    witness: Witness
    weights: list[NonNegative]
    time: Positive = 1.0

    def check(self, loop: ClosedLoop, setting: Setting) -> Claim:
        return self.at(Linearised(loop, setting, self.witness))

    def at(self, linearised: Linearised) -> Claim:
        enclosure, period = linearised.enclosure, period_of(linearised, self.time)
        weights = rationals(self.weights, (enclosure.size,))
        least = PeriodMap(linearised, second_moment=False).enclose(period).lower()
        if not weights.any() or not _stays_above_linear(linearised, least):
            raise NotProved("A limited flow, or a clipped input, may take cases away.")
        grown = weights @ least
        factor = round_down(min(y / w for y, w in zip(grown, weights, strict=True) if w), 4)
        if factor <= 1 or min(grown) < 0:
            raise NotProved("The weighted cases are not shown to grow.")
        return linearised.claim(Grows(linearised.rest, enclosure.noisy, factor=factor, period=period))


def _stays_above_linear(linearised: Linearised, least_map: Exact) -> bool:
    """Whether the loop's mean, from a non-negative start, is non-negative and at least the linear loop's."""
    enclosure, n = linearised.enclosure, linearised.enclosure.size
    if not enclosure.plant.compartmental:  # nothing is limited, and no command is clipped if each sample is >= 0
        return bool(enclosure.plant.infected) and not enclosure.noisy and bool((least_map >= 0).all())
    cooperative = (linearised.low[0][:, :n][~np.eye(n, dtype=bool)] >= 0).all()
    return bool(cooperative) and all(min(push.direction) >= 0 for push in enclosure.pushes)


class Instability(Theorem, frozen=True, tag="instability"):
    """Attributes:
    time: For a law with no period, the time over which the map is taken.
    refutes_unaided: Count it as a refutation even where a limited flow may end the outbreak, as format 1 did.
    """

    witness: Witness
    time: Positive = 1.0
    refutes_unaided: bool = False

    def check(self, loop: ClosedLoop, setting: Setting) -> Claim:
        return self.at(Linearised(loop, setting, self.witness))

    def at(self, linearised: Linearised) -> Claim:
        enclosure = linearised.enclosure
        # Equations have no limits, but an input that is linear only while x >= 0 acts as one.
        limited = bool(enclosure.pushes) if enclosure.plant.compartmental else enclosure.domain.non_negative
        if limited and enclosure.noisy:
            raise NotProved("A limited flow may end an outbreak that the linearised loop does not.")
        require_unstable(linearised, period_of(linearised, self.time))
        status = "refuted" if self.refutes_unaided or not limited else "inconclusive"
        return linearised.claim(Unstable(linearised.rest, enclosure.noisy, emptying=limited), status)  # type: ignore


def require_unstable(linearised: Linearised, period: float) -> None:
    """That the linear loop, without limits, is unstable at this period: with noise, in mean square."""
    if not PeriodMap(linearised, second_moment=linearised.enclosure.noisy).enclose(period).has_growing_mode():
        raise NotProved(f"The linearised loop is not shown to be unstable at the period {period:g}.")
