"""Extinction without noise, with cases that stay non-negative unaided, by comparison with linear systems.

Let A and F = B K lie between bounds, entry by entry. Between samples x_j stays above phi_j(s) x_j(t_k), where
phi' = A_jj phi + F_jj at the lower bounds. If also A_ij phi_j + F_ij >= 0, no compartment is drawn below zero. Then
(A + F) v <= -r v at the upper bounds keeps x below a multiple of exp(-r t) v. See docs/proofs.md, "Sampling without
noise". No solver is needed.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from epictrl.certificates.certificate import NotProved
from epictrl.certificates.exact import rational, rationals, round_down, round_up
from epictrl.certificates.intervals import ONE, End, Interval
from epictrl.certificates.loop import Loop

# Where the slowest mode leaves some compartments empty, the last digits of the rate cost a huge overshoot.
_SHARES_OF_BEST_RATE = (1 - 1e-10, 0.999, 0.99, 0.9, 0.5, 0.1, 0.01, 1e-4, 1e-6)


class Positive:
    def __init__(self, loop: Loop) -> None:
        n, drift = len(loop.block), loop.tables[0]
        if len(loop.tables) > 1:
            raise NotProved("Noise reaches the infected states, so they cannot be kept non-negative by comparison.")
        self.loop = loop
        self.a_low, self.a_high = loop.hull(drift[:, :n])
        self.f_low, self.f_high = loop.hull(loop.feedback)
        if loop.outer_limits:
            name = loop.outer_limits[0]
            raise NotProved(
                f"A flow into the infected can draw on {name} when that is empty, and its limit may leave too few "
                f"cases for the held input. Make its rate vanish with {name}, or pass unaided=False."
            )

    def longest_gap(self) -> End:
        """A lower bound on the gap up to which no compartment is drawn below zero."""
        return min(self._longest_gap_for(j) for j in range(len(self.a_low)))

    def _longest_gap_for(self, j: int) -> End:
        floor = Fraction(0)
        for i, (a, f) in enumerate(zip(self.a_low[:, j], self.f_low[:, j], strict=True)):
            if i != j and (a < 0 or (f < 0 and a + f <= 0)):
                source, drained = self.loop.block[j], self.loop.block[i]
                raise NotProved(
                    f"{drained} is drained in proportion to {source}, even when it is empty, so at no period do cases "
                    "stay non-negative unaided. Give a matrix gain whose rows read only what their inputs remove, or "
                    "pass unaided=False for a proof that lets the flow be limited."
                )
            if i != j and f < 0:
                floor = max(floor, -f / a)
        # phi' = a phi + f falls from 1 to `floor`, unless its slope vanishes on the way.
        a, f = self.a_low[j, j], self.f_low[j, j]
        if a + f >= 0 or a * floor + f >= 0:
            return math.inf
        if a == 0:
            return (floor - 1) / f
        return (Interval.of((a * floor + f) / (a + f)).log() * Interval.of(1 / a)).low

    def best_rate(self) -> float:
        """The decay rate of the upper bounds under continuous feedback, in floating point."""
        return -float(np.linalg.eigvals((self.a_high + self.f_high).astype(float)).real.max())

    def propose(self, period: float | None) -> dict[str, Any] | None:
        """Weights v and a rate r for gaps up to `period`; with None, for some rate at every period."""
        a, f = self.a_high.astype(float), self.f_high.astype(float)
        best, found = self.best_rate(), []
        for share in _SHARES_OF_BEST_RATE if best > 0 else ():
            rate = round_down(best * share, 9)
            held = np.maximum(f, f * math.exp(min(rate * (period or 0), 500)))
            with np.errstate(all="ignore"):
                weights = np.linalg.lstsq(-(a + held + rate * np.eye(len(a))), np.ones(len(a)), rcond=1e-300)[0]
                weights /= weights.max()
            if np.isfinite(weights).all():
                proof = {"method": "comparison", "rate": rate, "weights": weights.tolist()}
                try:
                    found.append((self.check(proof, period)["overshoot"], proof))
                except NotProved:
                    continue
            if len(found) >= 4 or (found and len(a) == 1):
                break
        return next((proof for overshoot, proof in found if overshoot <= 10 * min(x for x, _ in found)), None)

    def check(self, proof: Mapping[str, Any], period: float | None) -> dict[str, float]:
        """The decay rate and overshoot for gaps up to `period`. With None, only that there is some positive rate."""
        weights, rate = rationals(proof["weights"], (len(self.a_high),)), rational(proof["rate"])
        if rate <= 0 or min(weights) <= 0:
            raise NotProved("The proof shows no decay.")
        if period is not None and rational(period) > self.longest_gap():
            raise NotProved("The period is too long for cases to stay non-negative unaided.")
        own, fed = self.a_high @ weights + rate * weights, self.f_high @ weights
        stale = (ONE if period is None else Interval.of(rate * rational(period)).exp()).high
        if any(x + (y * stale if y > 0 else y) > 0 for x, y in zip(own, fed, strict=True)):
            raise NotProved("The weights do not decay at the stated rate.")
        size = (Interval.of(weights @ weights / min(weights) ** 2) ** Fraction(1, 2)).high
        return {"decay_rate": round_down(rate, 9), "overshoot": round_up(size, 4)}
