"""A capacity as a price: the lowest one on the excess at which the simulated paths keep the capacity often enough."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy.special import ndtri

from epictrl.controllers.optimal.policy.backward import Penalty, Solution
from epictrl.controllers.optimal.policy.table import PolicyTable
from epictrl.controllers.optimal.policy.trials import Trial

MOST_TRIES = 12
_WIDEST_LEAP = 2.5
_AIMED_LOAD = 0.9995


class Draft(NamedTuple):
    """A policy for one grid and one penalty, and how it did."""

    penalty: Penalty
    solution: Solution
    table: PolicyTable
    trial: Trial


def aimed_risk(risk: float, paths: int) -> float:
    """Two standard errors under the risk, so that the risk holds on other paths too."""
    return max(risk - 2 * math.sqrt(risk * (1 - risk) / paths), risk / 2)


def overshoot(trial: Trial, risk: float) -> float:
    """Positive if the capacity is passed too often, and nearly linear in the logarithm of the price."""
    paths = len(trial.costs)
    if paths == 1:
        return 30 * math.log(max(trial.peak_load, 1 + 1e-9 if trial.risk else 1e-9) / _AIMED_LOAD)
    share = min(max(trial.risk, 0.25 / paths), 1 - 0.25 / paths)
    return float(ndtri(share) - ndtri(aimed_risk(risk, paths)))


def cheapest_within(draft_for: Callable[[Penalty], Draft], first: Penalty, risk: float, tolerance: float) -> Draft:
    """The cheapest draft found that keeps the capacity, or else the one that comes nearest.

    The search leaps until it has prices on both sides, and then closes in, until their costs are within the tolerance.
    """
    safe: tuple[float, float, Draft] | None = None
    unsafe: tuple[float, float, Draft] | None = None
    level, leap = math.log(first.price), 0.25
    for _ in range(MOST_TRIES):
        draft = draft_for(first._replace(price=math.exp(level)))
        over = overshoot(draft.trial, risk)
        previous = unsafe if over > 0 else safe
        if over > 0:
            unsafe = level, over, draft
        elif safe is None or unsafe is None or draft.trial.cost <= safe[2].trial.cost:
            safe = level, over, draft
        else:
            safe = level, *safe[1:]
        if safe and unsafe:
            share = unsafe[1] / (unsafe[1] - safe[1])
            to_gain = (1 - share) * (safe[2].trial.cost - unsafe[2].trial.cost)
            if to_gain <= tolerance * safe[2].trial.scale:
                break
            level = unsafe[0] + min(max(share + 0.05, 0.2), 0.9) * (safe[0] - unsafe[0])
            continue
        if safe and previous and leap == _WIDEST_LEAP:
            if abs(previous[2].trial.cost - draft.trial.cost) <= tolerance * draft.trial.scale / 10:
                break  # the capacity does not bind
        leap = min(max(2 * leap, 2 * abs(over)), _WIDEST_LEAP)
        level += math.copysign(leap, over) if over else -leap
    found = safe or unsafe
    assert found is not None
    return found[2]
