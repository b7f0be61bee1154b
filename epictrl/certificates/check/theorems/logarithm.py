"""One infected state, whose law follows it closely: dI = a I dt + I g·dW, with bounded a and g.

The drift of I^p / p, relative to I^p, is a + (p - 1) |g|²/2, and for p = 0 it is that of ln I. If it is at most -r,
then limsup ln I(t) / t <= -r almost surely. Where p < 1 it is concave in g, and lies below its tangent at some η.
A sampled removal that may empty I does no worse, for p = 0, than its weakest gain applied continuously.

Proof: docs/proofs.md, "One infected state".
"""

import math
from fractions import Fraction
from typing import Annotated

import msgspec
import numpy as np

from epictrl.certificates.check.decay import DecayTheorem
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.exits import Decay
from epictrl.certificates.check.lyapunov import relative_threshold
from epictrl.certificates.check.theorem import Numbers
from epictrl.certificates.claims import Decays
from epictrl.exact.intervals import End
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, rational, rationals, round_down
from epictrl.exact.tables import hull
from epictrl.loop.timing import Clock, Timing, Trigger


def held_ratios(enclosure: Enclosure, timing: Timing) -> tuple[Fraction, Fraction]:
    """The range of I(t_k)/I."""
    if not enclosure.holds:
        return Fraction(1), Fraction(1)
    if not isinstance(timing, Trigger) or timing.dwell:
        raise NotProved("This proof is for a continuous law, or a trigger with no dwell time.")
    spread = relative_threshold(enclosure, timing.power, timing.threshold)
    return max(1 - spread, Fraction(0)), 1 + spread


def corners(enclosure: Enclosure, timing: Timing) -> Exact:
    """A row (a, g_1, g_2, ...) for each vertex and each end of the range of I(t_k)/I."""
    if enclosure.size > 1 or not enclosure.plant.infected or not enclosure.domain.non_negative:
        raise NotProved("This proof is for one infected state.")
    vertices = [np.vstack(matrices) for matrices in enclosure.vertices]
    rows = np.array([m[:, 0] for m in vertices])
    if not enclosure.holds:
        return rows
    if isinstance(timing, Clock):
        rows[:, 0] += _weakest_removal(enclosure, timing)
        return rows
    ratios, measure = held_ratios(enclosure, timing), enclosure.feedback.measure[:, 0]
    return np.array([m[:, 0] + ratio * (m[:, 1:] @ measure) for m in vertices for ratio in ratios])


def _weakest_removal(enclosure: Enclosure, timing: Clock) -> Fraction:
    """-k."""
    most = hull(enclosure.fed_back, enclosure.box)[1].item()
    held_noise = any(any(table[:, 1:].flat) for table in enclosure.tables[1:])
    if most > 0 or held_noise or timing.period == math.inf or not enclosure.plant.compartmental:
        raise NotProved(
            "For a sampled law, this proof needs a flow that only removes cases, and whose input has no noise."
        )
    return most


class Logarithm(DecayTheorem, frozen=True, tag="logarithm"):
    """η and p."""

    tangent: Numbers
    power: Annotated[float, msgspec.Meta(ge=0, le=1e6)] = 0.0
    barrier: "Logarithm | None" = None

    def decay(self, enclosure: Enclosure, timing: Timing) -> Decay:
        rows, power = corners(enclosure, timing), rational(self.power)
        tangent = rationals(self.tangent, (rows.shape[1] - 1,))
        gaps = timing.period if isinstance(timing, Clock) and enclosure.holds else None
        if gaps and (power or not enclosure.noisy):
            raise NotProved("For a sampled law, this proof is about the logarithm, and is for a plant with noise.")

        def drift(a: Fraction, g: Exact) -> Fraction:
            half_square = sum(g * g) / Fraction(2) if power >= 1 else sum(tangent * (g - tangent / 2))
            return a + (power - 1) * half_square

        rate = round_down(-max(drift(row[0], row[1:]) for row in rows))
        if not 0 < rate < math.inf:
            raise NotProved("The logarithm of the cases is not shown to fall.")

        def extent(row: Exact, start: Exact) -> End:
            return max(rational(row[0] * start[0]), Fraction(0))

        return Decay(
            Decays(enclosure.block, True, "almost surely" if enclosure.noisy else "surely", gaps, limited=bool(gaps)),
            rational(rate),
            overshoot=None if enclosure.noisy else 1.0,
            extent=extent,
            held_extent=lambda row, start: extent(row @ enclosure.feedback.measure, start),
            order=power if enclosure.noisy else math.inf,
            lag=math.inf if gaps else held_ratios(enclosure, timing)[1],
        )
