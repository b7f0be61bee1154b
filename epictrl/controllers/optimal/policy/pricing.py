"""A capacity as a penalty on the excess, made just strict enough that the simulated paths keep it as often as asked.

One number, the strictness s, sets the penalty. It begins a share s below the capacity, so that a little more s lowers
the paths' peaks by about as much. Far from 0, s moves the price too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from epictrl.controllers.optimal.policy.backward import Penalty, Solution
from epictrl.controllers.optimal.policy.table import PolicyTable
from epictrl.controllers.optimal.policy.trials import Trial

_MOST_TRIES = 10
_MILDEST, _STRICTEST, _MARGIN_ALONE = -0.8, 0.9, 0.04
_PRICE_BY_STRICTNESS = 12
_AIMED_LOAD = 0.9998


class Draft(NamedTuple):
    """A policy for one grid and one penalty, and how it did."""

    solution: Solution
    table: PolicyTable
    trial: Trial


class _Try(NamedTuple):
    strictness: float
    overshoot: float
    draft: Draft

    @property
    def cost(self) -> float:
        return self.draft.trial.cost


class Pricing:
    """What the search learns on one grid starts it off on the next."""

    def __init__(self, risk: float) -> None:
        self._risk = risk
        self.strictness = 0.0
        self.saved_by_lots = 0.0
        """What drawing lots between the last search's answer and a riskier draft would save, within the risk."""
        self._cost_of_overshoot: float | None = None

    def penalty(self, price: float) -> Penalty:
        beyond = self.strictness - float(np.clip(self.strictness, -_MARGIN_ALONE, _MARGIN_ALONE))
        return Penalty(price * math.exp(_PRICE_BY_STRICTNESS * beyond), max(self.strictness, -_MARGIN_ALONE))

    def overshoot(self, trial: Trial) -> float:
        """About how far the peaks must come down, as a share of the capacity. It is positive if they must."""
        paths, peaks = len(trial.costs), np.log(np.maximum(trial.peak_loads, 1e-9))
        if paths == 1:
            return max(float(peaks[0]), 0.0 if trial.risk else -math.inf) - math.log(_AIMED_LOAD)
        aim = self._aim(paths)
        share = min(max(trial.risk, 0.25 / paths), 1 - 0.25 / paths)
        # Were the highest peaks normal, this would be their standard deviation.
        spread = max(float(np.diff(np.quantile(peaks, [0.75, 0.95]))[0]), 1e-3)
        by_share = spread * float(ndtri(share) - ndtri(aim))
        by_peaks = float(np.quantile(peaks, 1 - aim))
        return min(by_share, by_peaks) if trial.risk == 0 else max(by_share, by_peaks) if trial.risk == 1 else by_share

    def _aim(self, paths: int) -> float:
        """Two standard errors under the risk, so that it holds on other paths too."""
        return max(self._risk - 2 * math.sqrt(self._risk * (1 - self._risk) / paths), self._risk / 2)

    def _by_lots(self, safe: Trial, other: Trial) -> float:
        aim = self._aim(len(safe.costs))
        if len(safe.costs) == 1 or not safe.risk <= aim < other.risk:
            return 0.0
        return (safe.cost - other.cost) * (aim - safe.risk) / (other.risk - safe.risk)

    def to_gain(self, trial: Trial) -> float:
        """About how much less a policy would cost that used up all the room that this one leaves."""
        return -self.overshoot(trial) * (self._cost_of_overshoot or 0.0)

    def cheapest(
        self, draft_for: Callable[[Penalty], Draft], price: float, tolerance: float, may_go_on: Callable[[], bool]
    ) -> Draft:
        """The cheapest draft found that keeps the capacity, or else the one that comes nearest."""
        tries: list[_Try] = []
        while True:
            draft = draft_for(self.penalty(price))
            tries.append(_Try(self.strictness, self.overshoot(draft.trial), draft))
            self._learn_from(tries)
            best = min(tries, key=lambda each: (max(each.overshoot, 0), each.cost))
            allowed = tolerance * best.draft.trial.scale
            is_close = self._cost_of_overshoot is not None and self.to_gain(best.draft.trial) <= allowed
            is_done = best.overshoot <= 0 and (is_close or not may_go_on())
            following = self._following(tries, allowed)
            if is_done or len(tries) == _MOST_TRIES or any(abs(following - x.strictness) < 1e-4 for x in tries):
                self.strictness = best.strictness
                self.saved_by_lots = max(self._by_lots(best.draft.trial, each.draft.trial) for each in tries)
                return best.draft
            self.strictness = following

    def _learn_from(self, tries: list[_Try]) -> None:
        """How the cost falls as the peaks rise, from the two tries that are nearest the aim and clearly differ."""
        nearest, *others = sorted(tries, key=lambda each: abs(each.overshoot))
        for other in others:
            if abs(rise := other.overshoot - nearest.overshoot) > 1e-3:
                self._cost_of_overshoot = max((nearest.cost - other.cost) / rise, 0.0) or self._cost_of_overshoot
                return

    def _following(self, tries: list[_Try], allowed: float) -> float:
        """By the secant between tries on both sides of the aim, or else by ever longer leaps."""
        room = min(allowed / 2 / (self._cost_of_overshoot or math.inf), 0.01) or 5e-4
        mild = max((each for each in tries if each.overshoot > 0), key=lambda x: x.strictness, default=None)
        safe = [each for each in tries if each.overshoot <= 0 and (not mild or each.strictness > mild.strictness)]
        strict = min(safe, key=lambda each: each.strictness, default=None)
        if mild and strict:
            share = (mild.overshoot + room) / (mild.overshoot - strict.overshoot)
            return mild.strictness + min(max(share, 0.15), 0.85) * (strict.strictness - mild.strictness)
        last = mild or strict or tries[-1]
        leap = (last.overshoot + room) * 1.1 * 2 ** (len(tries) - 1)
        return float(np.clip(last.strictness + leap, _MILDEST, _STRICTEST))
