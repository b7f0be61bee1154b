"""Extinction where cases can grow only while a total falls, as S + I + R does under vaccination.

In each slice of one state's range, A⁺ w + θ Y' w <= -r w. So exp(θ Y) x falls at the rate r, and Y is bounded.

Proof: docs/proofs.md, "A total that is spent".
"""

import functools
import itertools
import math
from fractions import Fraction
from typing import Annotated

import msgspec

from epictrl.certificates.check.decay import DecayTheorem
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.exits import Decay
from epictrl.certificates.check.theorem import NonNegative, Positive
from epictrl.certificates.check.theorems.majorant import require_falling
from epictrl.certificates.check.theorems.seasonal.phases import MOST_ENTRIES
from epictrl.certificates.check.theorems.settling import QuietTotal, after_growth, bound_over, require_form
from epictrl.certificates.claims import Record
from epictrl.exact.intervals import Interval
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.exact.polynomials import value_range
from epictrl.exact.rationals import Exact, identity, rational, rationals
from epictrl.loop.timing import Timing
from epictrl.model import symbol


class Budget(Record, frozen=True):
    """The `states` of the total Y, and the one of them whose range is cut into so many `slices`."""

    states: tuple[str, ...]
    sliced: str
    slices: Annotated[int, msgspec.Meta(ge=1, le=1000)]


@functools.lru_cache(maxsize=1)
def slices_of(enclosure: Enclosure, budget: Budget, power: Fraction) -> tuple[list[tuple[Exact, Fraction]], Interval]:
    """A⁺ and c in each slice, and the range of Y. A proof and its barrier share the work."""
    total = QuietTotal(enclosure.domain, budget.states)
    whole = enclosure.box.enclose(state := symbol(budget.sliced))
    if budget.sliced not in budget.states or not whole.is_bounded:
        raise NotProved("The state that is sliced must be part of the total, and have a bound.")
    if budget.slices * enclosure.size**2 > MOST_ENTRIES:
        raise TooLarge(f"{budget.slices} slices of {enclosure.size} states each are past the limit")
    cuts = [whole.low + (whole.high - whole.low) * Fraction(j, budget.slices) for j in range(budget.slices + 1)]
    boxes = [enclosure.box.changed({state: ends}) for ends in itertools.pairwise(cuts)]
    changes = [value_range(total.change, box) + total.limited for box in boxes]
    if any(each.high == math.inf for each in changes):
        raise NotProved("What the total gains has no bound.")
    bounds = [(bound_over(enclosure, box, power), rational(c.high)) for box, c in zip(boxes, changes, strict=True)]
    return bounds, total.range


class Spending(DecayTheorem, frozen=True, tag="spending"):
    """The price θ, the weights w, the rate r and, for a loop with noise, the power q."""

    budget: Budget
    price: NonNegative
    weights: list[Positive]
    rate: NonNegative
    power: Annotated[float, msgspec.Meta(ge=0, le=1e6)] = 2.0
    barrier: "Spending | None" = None

    def decay(self, enclosure: Enclosure, timing: Timing) -> Decay:
        require_form(enclosure)
        weights, rate, power = rationals(self.weights, (enclosure.size,)), rational(self.rate), rational(self.power)
        (slices, total), price = slices_of(enclosure, self.budget, power), rational(self.price)
        for own, change in slices:
            require_falling(own + price * change * identity(enclosure.size), weights, rate)
        growth = Interval.of(price * (total.high - total.low)).exp()
        if not growth.is_bounded:
            raise NotProved("On the way the cases may grow by a factor that is too large to state.")
        return after_growth(enclosure, lambda start: growth.high * max(start / weights) * weights, rate, power)
