"""Exact bounds on a chance, which hold however the number of paths is chosen, and when to stop drawing paths.

Let k of n independent paths break the requirement, each with chance p. The likelihood ratio of another chance q to p
is a martingale in n with mean 1, and so is its mean over q in [0, p]:

    M(p) = 1/p ∫_0^p (q/p)^k ((1 - q)/(1 - p))^(n - k) dq.

By Ville's inequality M ever reaches 1/(1 - confidence) with a chance of at most 1 - confidence. M rises with p, so the
p at which it has that value is above the true one for all n at once. The lower bound is the same for 1 - p.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from scipy.special import betainc, betaln

Status = Literal["passed", "failed", "undecided"]

LARGEST_BATCH = 2**16
_HALVINGS = 60


def upper_bound(broken: int, paths: int, confidence: float) -> float:
    kept, level = paths - broken, -math.log1p(-confidence)
    low, high = broken / paths, 1.0
    for _ in range(_HALVINGS):
        p = (low + high) / 2
        if p in (low, high):
            break
        log_integral = math.log(betainc(broken + 1, kept + 1, p)) + betaln(broken + 1, kept + 1)
        log_ratio = log_integral - (broken + 1) * math.log(p) - kept * math.log1p(-p)
        low, high = (low, p) if log_ratio >= level else (p, high)
    return high


def lower_bound(broken: int, paths: int, confidence: float) -> float:
    return 1 - upper_bound(paths - broken, paths, confidence)


class Tally(NamedTuple):
    """Of so many `paths`, so many were `broken`: they passed a capacity or missed a requirement."""

    broken: int
    paths: int

    def status(self, risk: float, confidence: float) -> Status:
        if upper_bound(*self, confidence) <= risk:
            return "passed"
        return "failed" if lower_bound(*self, confidence) > risk else "undecided"


def fewest_paths(risk: float, confidence: float) -> int:
    """The fewest that can pass, if none is broken; 2^40 for a risk too small for that."""
    low, high = 0, 2**40
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if upper_bound(0, middle, confidence) <= risk else (middle, high)
    return high


def count_until_decided(
    count_broken: Callable[[int, int], int], risk: float, confidence: float, first: int, most: int
) -> Tally:
    """Draw growing batches until the bounds decide, or `most` paths are used.

    `count_broken(number, size)` runs a batch of fresh paths. The `first` is small, so a bad loop fails cheaply.
    """
    fewest = fewest_paths(risk, confidence)
    tally, number, wanted = Tally(0, 0), 0, first
    while True:
        size = min(wanted - tally.paths, most - tally.paths, LARGEST_BATCH)
        tally = Tally(tally.broken + count_broken(number, size), tally.paths + size)
        if tally.paths >= most or tally.status(risk, confidence) != "undecided":
            return tally
        number += 1
        wanted = min(fewest, 8 * tally.paths) if tally.paths < fewest else math.ceil(1.5 * tally.paths)
