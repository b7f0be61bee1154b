"""Bisection for the largest value at which a proof is found."""

import math
from collections.abc import Callable
from typing import TypeVar

from epictrl.exact.rationals import round_down, round_up

Proof = TypeVar("Proof")

_MOST_RESCALINGS = 10


def largest(
    attempt: Callable[[float], Proof | None], guess: float, *, ceiling: float = math.inf, tolerance: float = 1e-3
) -> tuple[float, Proof] | None:
    """The largest value below `ceiling` found to have a proof, to a relative `tolerance`, with that proof.

    The values tried are short decimals. None if every value from `guess` down to a millionth of it fails.
    """
    best: tuple[float, Proof] | None = None
    digits, value, rescalings = 2 - math.floor(math.log10(tolerance)), guess, 0
    while rescalings <= _MOST_RESCALINGS:
        value = round_down(value, digits)
        if (proof := attempt(value)) is None:
            ceiling = value
        else:
            best = value, proof
        if best is None or ceiling == math.inf:
            value, rescalings = value / 4 if best is None else value * 4, rescalings + 1
        elif ceiling - best[0] > tolerance * best[0]:
            value = (best[0] + ceiling) / 2
        else:
            break
    return best


def loosest(attempt: Callable[[float], Proof | None]) -> tuple[float, Proof] | None:
    """`largest`, for a threshold whose proof is cheap."""
    found = largest(attempt, 0.5, tolerance=1e-6)
    # A limit such as 0.825 may itself be covered.
    if found and (proof := attempt(neat := round_up(found[0], 5))) is not None:
        return neat, proof
    return found
