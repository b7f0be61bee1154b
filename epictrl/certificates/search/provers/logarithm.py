"""The tangent for the theorem on one infected state, by a small quadratic programme."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np
import scipy.optimize

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.evidence import DecayProof, Reach
from epictrl.certificates.check.theorems.logarithm import Logarithm, corners
from epictrl.certificates.search.bisection import largest, loosest
from epictrl.certificates.search.prover import DecayProver
from epictrl.exact.obstacles import NotProved
from epictrl.loop.timing import Timing, Trigger


class LogarithmProver(DecayProver):
    def __init__(self, enclosure: Enclosure, solver: str | None = None) -> None:
        super().__init__(enclosure, solver)
        corners(enclosure, enclosure.timing)

    def best_rate(self) -> float:
        timing = self.enclosure.timing
        prompt = dataclasses.replace(timing, threshold=0.0) if isinstance(timing, Trigger) else timing
        rows = corners(self.enclosure, prompt).astype(float)
        return -float((rows[:, 0] - (rows[:, 1:] ** 2).sum(axis=1) / 2).max())

    def fastest(self, timing: Timing, power: float = 0.0) -> Logarithm | None:
        rows = corners(self.enclosure, timing).astype(float)
        unit = np.abs(rows[:, 0]).max() or 1.0
        # With a / (1 - p) for a, the tangent that is best for p is that which is best for 0.
        a, g = rows[:, 0] / unit / (1 - power if power < 1 else 1), rows[:, 1:] / np.sqrt(unit)
        best = scipy.optimize.minimize(
            lambda z: z[0] + z[1:] @ z[1:] / 2,
            np.append(a.max(), np.zeros(g.shape[1])),
            method="SLSQP",
            constraints=scipy.optimize.LinearConstraint(np.column_stack([np.ones(len(a)), g]), lb=a),
            options={"ftol": 1e-12},
        )
        proof = Logarithm((np.nan_to_num(best.x[1:]) * np.sqrt(unit)).tolist(), power)
        with contextlib.suppress(NotProved):
            proof.decay(self.enclosure, timing)
            return proof
        return None

    def barriers(self, proof: DecayProof) -> Iterator[Logarithm]:
        found = largest(lambda power: self.fastest(self.enclosure.timing, power), 1.0, ceiling=1000, tolerance=0.01)
        if found is not None:
            yield found[1]

    def furthest(self) -> Reach | None:
        timing = self.enclosure.timing
        if not isinstance(timing, Trigger):
            return None
        found = loosest(lambda threshold: self.fastest(dataclasses.replace(timing, threshold=threshold)))
        return None if found is None else Reach(*found)
