"""Constraints on a chance, such as "exceedance <= 0.05": how far a candidate is from one, and whether it holds."""

import bisect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from epictrl.assurance.bounds import Status, count_until_decided, lower_bound, upper_bound
from epictrl.studies.statistics import OVERFLOW, Capacity, Metrics, share_interval
from epictrl.studies.tuning.constraints import Constraint

SHARES = ("exceedance", "extinct")


class Decision(NamedTuple):
    """What fresh paths say of a constraint on a chance.

    Attributes:
        status: "passed", "failed", or "undecided" if the paths ran out first.
        share: The share of the paths, as the constraint names it.
        low: A lower bound on its true value.
        high: An upper bound. Each holds at the tuning's confidence, although the paths stopped as soon as they could.
        paths: How many were run.
    """

    status: Status
    share: float
    low: float
    high: float
    paths: int


@dataclass(frozen=True)
class Chance:
    """`constraint` asks that at most `risk` of the paths are broken: in the `share` or, if not `is_bad`, outside it."""

    constraint: Constraint
    share: str
    is_bad: bool
    risk: float

    @classmethod
    def of(cls, constraint: Constraint) -> "Chance | None":
        """None unless the constraint is linear in one share, or in an end of its interval, and in nothing else."""
        excess = constraint.lesser - constraint.greater
        if len(excess.free_symbols) != 1:
            return None
        [figure] = excess.free_symbols
        share, slope = figure.name.removesuffix("_low").removesuffix("_high"), excess.diff(figure)
        if share not in SHARES or not slope.is_number or slope == 0:
            return None
        limit = float(-excess.subs(figure, 0) / slope)
        return cls(constraint, share, bool(slope > 0), limit if slope > 0 else 1 - limit)

    def broken(self, figures: Mapping[str, float], paths: int) -> int:
        return round(paths * (figures[self.share] if self.is_bad else 1 - figures[self.share]))

    def decide(
        self, run: Callable[[int, int], Mapping[str, float]], confidence: float, first: int, most: int
    ) -> Decision:
        """`run(number, size)` gives the figures of a batch of fresh paths."""
        tally = count_until_decided(lambda k, size: self.broken(run(k, size), size), self.risk, confidence, first, most)
        ends = tally.broken / tally.paths, lower_bound(*tally, confidence), upper_bound(*tally, confidence)
        share, low, high = ends if self.is_bad else (1 - ends[0], 1 - ends[2], 1 - ends[1])
        return Decision(tally.status(self.risk, confidence), share, low, high, tally.paths)

    def most_broken(self, paths: int, margin: float, confidence: float) -> int:
        """The most of so many paths that may be broken, if the constraint is to hold by `margin` standard errors."""

        def is_too_many(broken: int) -> bool:
            in_share = np.arange(paths) < (broken if self.is_bad else paths - broken)
            names = (self.share, f"{self.share}_low", f"{self.share}_high")
            figures = dict(zip(names, share_interval(in_share, confidence), strict=True))
            room = margin * self.constraint.standard_error(figures, confidence)
            return self.constraint.violation(figures, room) is not None

        return max(bisect.bisect(range(paths), False, key=is_too_many) - 1, 0)

    def excess(self, figures: Mapping[str, float], metrics: Metrics, capacity: Capacity | None, allowed: int) -> float:
        """Positive if more than `allowed` paths are broken. It moves more smoothly than a share.

        For a limit on the total infected it is how far the worst path that must hold passes the limit.
        """
        peaks = metrics["peak"]
        is_exceedance = self.share == "exceedance" and self.is_bad
        if is_exceedance and isinstance(capacity, float):
            return float(np.sort(peaks)[-1 - allowed] / capacity - 1)
        paths, broken = len(peaks), self.broken(figures, len(peaks))
        excess = float(ndtri((broken + 0.5) / (paths + 1)) - ndtri((allowed + 1) / (paths + 1)))
        if is_exceedance and isinstance(capacity, Mapping):
            excess += math.asinh(np.sort(metrics[OVERFLOW])[-1 - allowed] / sum(capacity.values()))
        return excess
