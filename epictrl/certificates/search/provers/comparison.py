"""Weights for the comparison theorem, by linear algebra alone."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.evidence import DecayProof, Reach
from epictrl.certificates.check.exits import own_start
from epictrl.certificates.check.theorems.comparison import Bounds, Comparison
from epictrl.certificates.search.prover import DecayProver
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import round_down
from epictrl.loop.timing import Clock, Timing

# Where the slowest mode leaves some compartments empty, the last digits of the rate cost a huge overshoot.
_SHARES_OF_BEST_RATE = (1 - 1e-10, 0.999, 0.99, 0.9, 0.5, 0.1, 0.01, 1e-4, 1e-6)


class ComparisonProver(DecayProver):
    def __init__(self, enclosure: Enclosure, solver: str | None = None) -> None:
        super().__init__(enclosure, solver)
        self.bounds = Bounds(enclosure)
        self.own, self.fed = self.bounds.a_high.astype(float), self.bounds.f_high.astype(float)

    def best_rate(self) -> float:
        return -float(np.linalg.eigvals(self.own + self.fed).real.max())

    def longest_gap(self) -> float:
        return round_down(self.bounds.longest_gap(), 9)

    def fastest(self, timing: Timing) -> Comparison | None:
        gap = timing.period if isinstance(timing, Clock) and self.enclosure.holds else 0.0
        if gap > self.bounds.longest_gap():
            return None
        best, found = self.best_rate(), []
        for share in _SHARES_OF_BEST_RATE if best > 0 else ():
            rate = round_down(best * share, 9)
            stale = np.maximum(self.fed, self.fed * math.exp(min(rate * gap, 500)))
            if (proof := self._solving(self.own + stale + rate * np.eye(len(stale)), rate)) is not None:
                with contextlib.suppress(NotProved):
                    found.append((proof.under(self.bounds, self.enclosure, timing).overshoot or math.inf, proof))
            if len(found) >= 4 or (found and len(self.own) == 1):
                break
        return next((proof for overshoot, proof in found if overshoot <= 10 * min(x for x, _ in found)), None)

    def furthest(self) -> Reach | None:
        gap = self.longest_gap()
        proof = self._solving(self.own + self.fed, 0.0) if self.best_rate() > 0 else None
        return None if proof is None or not gap > 0 else Reach(gap, proof)

    def barriers(self, proof: DecayProof) -> Iterator[Comparison]:
        """The least w above the start with (A + F) w <= 0. A state is raised only as far as that needs."""
        start, closed = own_start(self.enclosure).astype(float), self.own + self.fed
        closed = closed + 1e-7 * self.best_rate() * np.eye(len(closed))
        floor = np.maximum(start, 1e-9 * start.max())
        weights, raised = floor.copy(), np.zeros(len(start), dtype=bool)
        while (rising := ~raised & (closed @ weights > 0)).any():
            raised |= rising
            inflow = closed[np.ix_(raised, ~raised)] @ floor[~raised]
            weights[raised] = np.linalg.solve(-closed[np.ix_(raised, raised)], inflow)
        if (weights > 0).all() and np.isfinite(weights).all():
            yield Comparison(weights.tolist(), 0.0)

    def why_none(self, searched_further: bool) -> str:
        timing = self.enclosure.timing
        if self.best_rate() > 0 and isinstance(timing, Clock) and timing.period > (gap := self.longest_gap()):
            return (
                f"Cases are shown to stay non-negative unaided only for periods up to {gap:.6g}. Shorten the period, "
                "lower the gain, or pass unaided=False for a proof that lets the flow be limited."
            )
        return super().why_none(searched_further)

    @staticmethod
    def _solving(matrix: NDArray[np.float64], rate: float) -> Comparison | None:
        """The weights that the matrix takes to -1 each."""
        weights = np.linalg.lstsq(-matrix, np.ones(len(matrix)), rcond=1e-300)[0]
        weights /= weights.max()
        return Comparison(weights.tolist(), rate) if np.isfinite(weights).all() and (weights > 0).all() else None
