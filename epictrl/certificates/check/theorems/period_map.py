"""Refutations by the map of the linearised loop over one period, Φ, which is a matrix exponential.

If w'Φ >= θ w' with w >= 0 and θ > 1, and limited flows can only add cases, small outbreaks grow by θ each period. If Φ
has an eigenvalue outside the unit circle the loop is unstable, unless a limited flow steps in.

Proof: docs/proofs.md, "Refutations".
"""

import math

import numpy as np

from epictrl.certificates.check.schedule import Schedule
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorem import NonNegative, Positive, Theorem
from epictrl.certificates.check.witness import Linearised, Witness
from epictrl.certificates.claims import Claim, Grows, Unstable
from epictrl.exact.exponential import MatrixBall
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, identity, rational, rationals, round_down, zeros
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.timing import Clock, Pipeline, Timing

LARGEST_MAP = 100


class PeriodMap:
    """The linearised loop over one period: the map of its mean or, with `second_moment`, of E[z z'].

    It is `leave` · Π (jump · exp(generator · length)) · `enter` over the `stretches`, where the generator lies between
    `low` and `high`. For a law that holds nothing, or only its last sample, it is a map of x.
    """

    def __init__(self, linearised: Linearised, timing: Timing, *, second_moment: bool) -> None:
        enclosure, n = linearised.enclosure, linearised.enclosure.size
        if isinstance(timing, Pipeline) and enclosure.holds:
            schedule = Schedule.of(enclosure, timing)
            self.stretches = [(length, jump) for length, (jump, *_) in schedule.stretches]
            self.enter = self.leave = identity(schedule.size)
        elif isinstance(timing, Clock) and timing.period < math.inf:
            self.enter = np.vstack([identity(n), enclosure.feedback.measure if enclosure.holds else zeros(0, n)])
            self.leave = identity(len(self.enter))[:n]
            self.stretches = [(rational(timing.period), identity(len(self.enter)))]
        else:
            raise NotProved("Only a law with a period has such a map.")
        size = len(self.enter)
        if size ** (2 if second_moment else 1) > LARGEST_MAP:
            raise NotProved("The linearised loop is too large to examine.")
        low, high = ([_padded(matrix, size) for matrix in ends] for ends in (linearised.low, linearised.high))
        self.low, self.high = low[0], high[0]
        if second_moment:
            if not linearised.is_rational:
                raise NotProved("The linearised loop has irrational rates.")
            drift, *noises = low
            generator = np.kron(drift, identity(size)) + np.kron(identity(size), drift)
            self.low = self.high = sum((np.kron(g, g) for g in noises), generator)
            self.enter, self.leave = np.kron(self.enter, self.enter), np.kron(self.leave, self.leave)
            self.stretches = [(length, np.kron(jump, jump)) for length, jump in self.stretches]

    def enclose(self) -> MatrixBall:
        whole = MatrixBall.of(self.enter)
        for length, jump in self.stretches:
            whole = MatrixBall.of(jump) @ MatrixBall.between(self.low * length, self.high * length).exp() @ whole
        return MatrixBall.of(self.leave) @ whole


def _padded(matrix: Exact, size: int) -> Exact:
    """[A B] as the square matrix on z."""
    square = zeros(size, size)
    square[: len(matrix), : matrix.shape[1]] = matrix[:, :size]
    return square


def clock_of(linearised: Linearised, otherwise: float) -> Clock:
    """The law's clock. A loop in which nothing held matters may be looked at over any time."""
    if isinstance(linearised.timing, Clock):
        return linearised.timing
    if linearised.enclosure.holds:
        raise NotProved("This refutation is for a continuous law, or a sampled one on prompt reports.")
    return Clock(otherwise)


class MeanGrowth(Theorem, frozen=True, tag="mean growth"):
    """The weights w, and for a law with no period the `time` over which they grow."""

    witness: Witness
    weights: list[NonNegative]
    time: Positive = 1.0

    def check(self, loop: ClosedLoop, setting: Setting) -> Claim:
        return self.at(Linearised(loop, setting, self.witness))

    def at(self, linearised: Linearised) -> Claim:
        enclosure, clock = linearised.enclosure, clock_of(linearised, self.time)
        weights = rationals(self.weights, (enclosure.size,))
        least = PeriodMap(linearised, clock, second_moment=False).enclose().lower()
        if not weights.any() or not _stays_above_linear(linearised, least):
            raise NotProved("A limited flow, or a clipped input, may take cases away.")
        grown = weights @ least
        factor = round_down(min(y / w for y, w in zip(grown, weights, strict=True) if w), 4)
        if factor <= 1 or min(grown) < 0:
            raise NotProved("The weighted cases are not shown to grow.")
        return linearised.claim(Grows(linearised.rest, enclosure.noisy, factor=factor, period=clock.period))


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
        require_unstable(PeriodMap(linearised, clock_of(linearised, self.time), second_moment=enclosure.noisy))
        status = "refuted" if self.refutes_unaided or not limited else "inconclusive"
        return linearised.claim(Unstable(linearised.rest, enclosure.noisy, emptying=limited), status)  # type: ignore


def require_unstable(period_map: PeriodMap) -> None:
    if not period_map.enclose().has_growing_mode():
        raise NotProved("The linearised loop is not shown to be unstable.")
