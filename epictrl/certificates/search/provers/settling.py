"""Totals, times and weights for the theorem on totals that settle."""

import contextlib
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import TypeVar

from msgspec.structs import replace

from epictrl.certificates.check.domain import Domain
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.evidence import DecayProof
from epictrl.certificates.check.theorems.settling import Approach, Narrowing, Pull, Settling, bound_from, require_form
from epictrl.certificates.check.theorems.spending import Spending
from epictrl.certificates.search.lmi import Matrix
from epictrl.certificates.search.provers.comparison import WeightsProver, slowest_decay
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import combine, expand, factor_out, value_range
from epictrl.exact.rationals import rational, round_down, round_up
from epictrl.loop.timing import Timing
from epictrl.model import symbol
from epictrl.model.evaluation import symbols_in

# Times, in units of 1/d. The steps are short while a total still has far to go.
_TIMES = [0.1 * k * (1 + k / 12) for k in range(1, 23)]
_SHARES_OF_BEST_RATE = (0.99, 0.7, 0.4, 0.15)
_BARRIER_POWERS = (8.0, 32.0, 4.0, 2.0, 1.0, 0.5)
# Proofs are compared by the time within which they promise a fall by this factor.
FALL = 100

Waiting = TypeVar("Waiting", Settling, Spending)


class SettlingProver(WeightsProver):
    def __init__(self, enclosure: Enclosure, solver: str | None = None) -> None:
        super().__init__(enclosure, solver)
        require_form(enclosure)
        totals = dict(_narrowing_totals(enclosure))
        if not totals:
            raise NotProved("No total settles.")
        losses = [pull.loss for pull in totals]
        times = sorted({round_up(time / loss, 3) for loss in (min(losses), max(losses)) for time in _TIMES})
        self.approach = Approach(tuple(totals), tuple(times))
        settled = [each.after(rational(times[-1])) for each in totals.values()]
        for self.power in (2.0, 0.0) if enclosure.noisy else (2.0,):
            self._matrix = bound_from(enclosure, settled, Fraction(self.power)).astype(float)
            if slowest_decay(self._matrix) > 0:
                break

    def matrix(self, timing: Timing, rate: float) -> Matrix:
        return self._matrix

    def evidence(self, weights: list[float], rate: float) -> Settling:
        return Settling(self.approach, weights, rate, self.power)

    def fastest(self, timing: Timing) -> DecayProof | None:
        """A higher rate is reached later, and so costs a larger overshoot."""
        best, found = self.best_rate(), {}
        for share in _SHARES_OF_BEST_RATE if best > 0 else ():
            if (proof := self.with_rate(timing, round_down(best * share, 4))) is not None:
                with contextlib.suppress(NotProved):
                    found[math.log(FALL * (self.overshoot(proof, timing) or 1)) / share] = proof
        return found[min(found)] if found else None

    def barriers(self, proof: DecayProof) -> Iterator[Settling]:
        assert isinstance(proof, Settling)
        return without_rate(proof, self.enclosure)


def without_rate(proof: Waiting, enclosure: Enclosure) -> Iterator[Waiting]:
    """The same evidence as a barrier, and with noise for other powers too."""
    yield replace(proof, rate=0.0)
    for power in _BARRIER_POWERS if enclosure.noisy else ():
        yield replace(proof, rate=0.0, power=power)


def states_in_coefficients(enclosure: Enclosure) -> list[str]:
    """Other than the cases."""
    factors = [base for table in enclosure.tables for entry in table.flat for term in entry for base, _ in term]
    read = symbols_in([*factors, *enclosure.feedback.factoring.hidden])
    return [name for name in enclosure.domain.outside if symbol(name) in read]


def _narrowing_totals(enclosure: Enclosure) -> Iterator[tuple[Pull, Narrowing]]:
    """Each state in the coefficients, alone and with the cases; and each total with a floor."""
    domain, singles = enclosure.domain, [(name,) for name in states_in_coefficients(enclosure)]
    candidates = [*singles, *((*each, *domain.block) for each in singles)]
    candidates += [total.states for total in domain.totals if total.range.low > 0]
    for states in dict.fromkeys(candidates):
        with contextlib.suppress(NotProved):
            pull = Pull(states, _loss(domain, states))
            if (total := Narrowing(domain, pull)).end != total.first:
                yield pull, total


def _loss(domain: Domain, states: tuple[str, ...]) -> float:
    """The least rate at which those of the states that are not cases leave the total."""
    flows, _ = domain.flows.crossing(states) or ([], None)
    change = combine((effect, expand(flow.rate, domain.box)) for effect, flow in flows)
    others = [symbol(name) for name in states if name in domain.outside]
    coefficients, _ = factor_out(change, others)
    loss = min((-value_range(coefficients.get(each, {}), domain.box).high for each in others), default=0)
    if not 1e-100 < loss < 1e100:
        raise NotProved("The total does not settle.")
    return round_down(loss, 9)
