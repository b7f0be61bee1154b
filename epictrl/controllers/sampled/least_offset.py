"""The least offsets, on the inputs that multiply the cases, that are certified for a decay rate.

With several such inputs, each goes the same share of the way from its value at rest to its bound.
"""

import math

import numpy as np

from epictrl.controllers.sampled.candidates import Candidates
from epictrl.controllers.sampled.least_gain import is_proved
from epictrl.errors import DesignError
from epictrl.exact.rationals import round_up
from epictrl.loop.law import Array

_TOLERANCE = 2e-4
# For an input with no bound: the multiples of 1 at which to look for a value that is enough.
_SCALES = 4.0 ** np.arange(-12, 13, 2)


class Offsets:
    """The offsets rest + share · span, for a share from 0 to 1."""

    def __init__(self, candidates: Candidates, period: float, rate: float) -> None:
        self.candidates, self.period, self.rate = candidates, period, rate
        bounds = np.array(list(candidates.plant.bounds.values()))
        self.rest = np.zeros(len(bounds))
        self.rest[candidates.multiplying] = np.clip(0, *bounds[candidates.multiplying].T)
        self.span = np.zeros(len(bounds))
        for i in candidates.multiplying:
            self.span[i] = self._most_helpful(i, *bounds[i]) - self.rest[i]

    def at(self, share: float) -> Array:
        """Rounded away from the values at rest, but not past the bounds."""
        moved = [math.copysign(min(round_up(abs(share * span), 5), abs(span)), span) for span in self.span]
        return np.array([float(f"{value:.12g}") for value in self.rest + moved])

    def best_rate(self, offset: Array, multiple: float = 0.0) -> float:
        return max(each.best_rate() for each in self.candidates.provers(multiple, self.period, offset))

    def _most_helpful(self, i: int, low: float, high: float) -> float:
        """The end of the input's range at which the cases fall fastest. For an open end, a value that is enough."""

        def rate_at(value: float) -> float:
            return self.best_rate(np.where(np.arange(len(self.rest)) == i, value, self.rest))

        ends = []
        for end, side in ((high, 1), (low, -1)):
            if math.isinf(end):
                values = (self.rest[i] + side * _SCALES).tolist()
                end = next((value for value in values if rate_at(value) > 2 * self.rate), values[-1])
            ends.append(end)
        # Among equals the upper end wins, since an input may help only together with others.
        return max(ends, key=rate_at)

    def least(self, multiple: float = 0.0) -> Array | None:
        """The least offsets that are certified beside this multiple of the gain, or None if there are none."""

        def passes(share: float) -> bool:
            return any(
                each.reaches(self.rate) for each in self.candidates.provers(multiple, self.period, self.at(share))
            )

        if not passes(1.0):
            return None
        low, high = 0.0, 0.0 if passes(0.0) else 1.0
        while high - low > _TOLERANCE * high and high > 1e-12:
            middle = (low + high) / 2
            low, high = (low, middle) if passes(middle) else (middle, high)
        # A few slightly larger ones follow, since the exact check can refuse the very least.
        for offset in (self.at(min(high * 1.001**step, 1.0)) for step in range(6)):
            if is_proved(self.candidates.provers(multiple, self.period, offset), self.rate):
                return offset
        return None

    def too_weak(self) -> DesignError:
        plant, largest = self.candidates.plant, self.at(1.0)
        values = " and ".join(f"{plant.inputs[i]} = {largest[i]:g}" for i in self.candidates.multiplying)
        reached = self.best_rate(largest) + 0.0
        if reached > self.rate:
            cause = "the noise is too strong for a proof of that rate"
        else:
            cause = f"the worst case has a decay rate of {reached:.4g} at most, where more than {self.rate:g} is needed"
        return DesignError(
            f"No law is certified: even held at {values} for ever, {cause}. No gain helps, since the input only "
            "multiplies the cases. Widen its bounds, add a lever that removes cases, or keep the outbreak under a "
            "capacity with Tiers.design instead of ending it."
        )
