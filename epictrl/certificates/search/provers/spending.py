"""A total, its price and weights for the theorem on a total that is spent."""

import contextlib
import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.evidence import DecayProof
from epictrl.certificates.check.theorems.seasonal.phases import MOST_ENTRIES
from epictrl.certificates.check.theorems.settling import QuietTotal, require_form
from epictrl.certificates.check.theorems.spending import Budget, Spending, slices_of
from epictrl.certificates.search.lmi import Matrix
from epictrl.certificates.search.prover import DecayProver
from epictrl.certificates.search.provers.settling import FALL, states_in_coefficients, without_rate
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import factor_out, value_range
from epictrl.exact.rationals import round_down
from epictrl.loop.timing import Timing
from epictrl.model import symbol

_MOST_SLICES, _WEIGHTS_TRIED = 100, 10
# The logarithms of the growth on the way that are tried.
_GROWTHS = np.geomspace(0.05, 300, 400)


class SpendingProver(DecayProver):
    def __init__(self, enclosure: Enclosure, solver: str | None = None) -> None:
        super().__init__(enclosure, solver)
        require_form(enclosure)
        self.budget = _budget(enclosure)

    def best_rate(self) -> float:
        proof = self.fastest(self.enclosure.timing)
        return proof.rate if proof else 0.0

    def fastest(self, timing: Timing) -> Spending | None:
        return next(filter(None, map(self._with_power, (2.0, 0.0) if self.enclosure.noisy else (2.0,))), None)

    def _with_power(self, power: float) -> Spending | None:
        """A higher price buys a higher rate with a larger overshoot."""
        slices, total = slices_of(self.enclosure, self.budget, Fraction(power))
        own, changes = (np.array(each).astype(float) for each in zip(*slices, strict=True))
        prices, found = _GROWTHS / float(total.high - total.low), {}
        for weights in map(_slowest_mode, own[:: math.ceil(len(own) / _WEIGHTS_TRIED)]):
            growth = (own @ weights / weights).max(axis=1)
            rates = -(growth + np.outer(prices, changes)).max(axis=1)
            speeds = rates / (_GROWTHS + math.log(FALL / weights.min()))
            if speeds[best := speeds.argmax()] > 0:
                rate = round_down(0.9999 * rates[best], 4)
                found[speeds[best]] = Spending(self.budget, float(prices[best]), weights.tolist(), rate, power)
        return found[max(found)] if found else None

    def barriers(self, proof: DecayProof) -> Iterator[Spending]:
        assert isinstance(proof, Spending)
        return without_rate(proof, self.enclosure)


def _slowest_mode(matrix: Matrix) -> Matrix:
    values, vectors = np.linalg.eig(matrix)
    return np.maximum(np.abs(vectors[:, values.real.argmax()]), 1e-6)


def _budget(enclosure: Enclosure) -> Budget:
    """A state in the coefficients, with the first total around it that it drains."""
    domain, box = enclosure.domain, enclosure.box
    slices = max(min(_MOST_SLICES, MOST_ENTRIES // (10 * enclosure.size**2)), 1)
    for name in states_in_coefficients(enclosure):
        for states in domain.flows.sets_around(name):
            with contextlib.suppress(NotProved):
                total = QuietTotal(domain, states)
                drain = factor_out(total.change, [symbol(name)])[0].get(symbol(name), {})
                if value_range(drain, box).high < 0 and not total.range.is_point:
                    return Budget(states, name, slices)
    raise NotProved("No total is spent.")
