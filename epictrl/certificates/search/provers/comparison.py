"""Weights for the theorems of comparison, by linear algebra alone."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.evidence import DecayProof, Reach
from epictrl.certificates.check.exits import own_start
from epictrl.certificates.check.theorems.comparison import Bounds, Comparison
from epictrl.certificates.check.theorems.majorant import Majorant, WeakerLaw
from epictrl.certificates.search.bisection import largest
from epictrl.certificates.search.lmi import Matrix
from epictrl.certificates.search.prover import DecayProver
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational, round_down
from epictrl.loop.timing import Clock, Timing, Trigger

# Where the slowest mode leaves some compartments empty, the last digits of the rate cost a huge overshoot.
_SHARES_OF_BEST_RATE = (1 - 1e-10, 0.999, 0.99, 0.9, 0.5, 0.1, 0.01, 1e-4, 1e-6)


class WeightsProver(DecayProver):
    """For a theorem that asks for weights with K w + r w <= 0. A subclass writes `matrix` and `evidence`."""

    def matrix(self, timing: Timing, rate: float) -> Matrix:
        """K. Raises `NotProved` if the theorem does not cover this timing."""
        raise NotImplementedError

    def evidence(self, weights: list[float], rate: float) -> DecayProof:
        raise NotImplementedError

    def overshoot(self, proof: DecayProof, timing: Timing) -> float | None:
        """Raises `NotProved` unless the proof passes the check."""
        return proof.decay(self.enclosure, timing).overshoot

    def best_rate(self) -> float:
        return slowest_decay(self.matrix(self.enclosure.timing, 0.0))

    def fastest(self, timing: Timing) -> DecayProof | None:
        best, found = slowest_decay(self.matrix(timing, 0.0)), []
        for share in _SHARES_OF_BEST_RATE if best > 0 else ():
            if (proof := self.with_rate(timing, round_down(best * share, 9))) is not None:
                with contextlib.suppress(NotProved):
                    found.append((self.overshoot(proof, timing) or math.inf, proof))
            if len(found) >= 4 or (found and self.enclosure.size == 1):
                break
        return next((proof for overshoot, proof in found if overshoot <= 10 * min(x for x, _ in found)), None)

    def with_rate(self, timing: Timing, rate: float) -> DecayProof | None:
        """The weights that K + r takes to -1 each."""
        matrix = self.matrix(timing, rate) + rate * np.eye(self.enclosure.size)
        weights = np.linalg.lstsq(-matrix, np.ones(len(matrix)), rcond=1e-300)[0]
        weights /= weights.max()
        return self.evidence(weights.tolist(), rate) if np.isfinite(weights).all() and (weights > 0).all() else None

    def barriers(self, proof: DecayProof) -> Iterator[DecayProof]:
        """The least w above the start with K w <= 0. A state is raised only as far as that needs."""
        start, closed = own_start(self.enclosure).astype(float), self.matrix(self.enclosure.timing, 0.0)
        closed = closed + 1e-7 * self.best_rate() * np.eye(len(closed))
        floor = np.maximum(start, 1e-9 * start.max())
        weights, raised = floor.copy(), np.zeros(len(start), dtype=bool)
        while (rising := ~raised & (closed @ weights > 0)).any():
            raised |= rising
            inflow = closed[np.ix_(raised, ~raised)] @ floor[~raised]
            weights[raised] = np.linalg.solve(-closed[np.ix_(raised, raised)], inflow)
        if (weights > 0).all() and np.isfinite(weights).all():
            yield self.evidence(weights.tolist(), 0.0)


def slowest_decay(matrix: Matrix) -> float:
    return -float(np.linalg.eigvals(matrix).real.max())


class ComparisonProver(WeightsProver):
    def __init__(self, enclosure: Enclosure, solver: str | None = None) -> None:
        super().__init__(enclosure, solver)
        self.bounds = Bounds(enclosure)
        self.own, self.fed = self.bounds.a_high.astype(float), self.bounds.f_high.astype(float)

    def matrix(self, timing: Timing, rate: float) -> Matrix:
        stale = math.exp(min(rate * self._gap(timing), 500)) if rate else 1.0
        return self.own + np.maximum(self.fed, self.fed * stale)

    def evidence(self, weights: list[float], rate: float) -> Comparison:
        return Comparison(weights, rate)

    def overshoot(self, proof: DecayProof, timing: Timing) -> float | None:
        assert isinstance(proof, Comparison)
        return proof.under(self.bounds, self.enclosure, timing).overshoot

    def _gap(self, timing: Timing) -> float:
        return timing.period if isinstance(timing, Clock) and self.enclosure.holds else 0.0

    def longest_gap(self) -> float:
        return round_down(self.bounds.longest_gap(), 9)

    def fastest(self, timing: Timing) -> DecayProof | None:
        return super().fastest(timing) if self.bounds.allows(self._gap(timing)) else None

    def furthest(self) -> Reach | None:
        gap = self.longest_gap()
        proof = self.with_rate(self.enclosure.timing, 0.0) if self.best_rate() > 0 else None
        return None if proof is None or not gap > 0 else Reach(gap, proof)

    def why_none(self, searched_further: bool) -> str:
        timing = self.enclosure.timing
        if self.best_rate() > 0 and isinstance(timing, Clock) and timing.period > (gap := self.longest_gap()):
            return (
                f"Cases are shown to stay non-negative unaided only for periods up to {gap:.6g}. Shorten the period, "
                "lower the gain, or pass unaided=False for a solver's proof that lets the flow be limited."
            )
        return super().why_none(searched_further)


class MajorantProver(WeightsProver):
    def __init__(self, enclosure: Enclosure, solver: str | None = None) -> None:
        super().__init__(enclosure, solver)
        self.law = WeakerLaw(enclosure)
        self.matrix(enclosure.timing, 0.0)

    def matrix(self, timing: Timing, rate: float) -> Matrix:
        return self.law.matrix(timing, rational(rate)).astype(float)

    def evidence(self, weights: list[float], rate: float) -> Majorant:
        return Majorant(weights, rate)

    def overshoot(self, proof: DecayProof, timing: Timing) -> float | None:
        assert isinstance(proof, Majorant)
        return proof.under(self.law, self.enclosure, timing).overshoot

    def furthest(self) -> Reach | None:
        """A period or a delay has no figure here: `tau_star` stays that of the proof which does not lean on a limit."""
        timing = self.enclosure.timing
        if not isinstance(timing, Trigger):
            return None

        def attempt(threshold: float) -> DecayProof | None:
            with contextlib.suppress(NotProved):
                return self.fastest(dataclasses.replace(timing, threshold=threshold))
            return None

        if (proof := attempt(math.inf)) is not None:
            return Reach(math.inf, proof)
        found = largest(attempt, timing.threshold or 0.5)
        return None if found is None else Reach(*found)
