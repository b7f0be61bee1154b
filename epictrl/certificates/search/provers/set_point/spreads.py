"""The semidefinite program that proposes a proof for one state, with the least bound."""

import contextlib
from fractions import Fraction

import numpy as np

from epictrl.certificates.check.theorems.set_point.spreads import StateBound, spread_forms
from epictrl.certificates.search.lmi import solve
from epictrl.certificates.search.provers.set_point.scaling import Scaled
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational

_MARGINS = (1e-6, 1e-4, 1e-2)
_LOOSE = 3
"""A bound this many times the estimated mean square is worth a second attempt."""


def least_bound(scaled: Scaled, j: int, rate: float, memory: float, solver: str | None) -> StateBound | None:
    """The evidence for the least bound on state j at this rate, if any passes the exact check.

    The product θQ is not linear, so each is fixed in turn: W = x_j² suits a state that the input drives, and θ as the
    state's own `memory` suits one that others drive.
    """
    found = _attempt(scaled, j, rate, None, solver)
    if found and scaled.exact.has_constant and found[0] > _LOOSE * scaled.sizes[j] ** 2:
        other = _attempt(scaled, j, rate, min(memory, 0.249 / rate), solver)
        found = other if other and other[0] < found[0] else found
    return found[1] if found else None


def _attempt(
    scaled: Scaled, j: int, rate: float, memory: float | None, solver: str | None
) -> tuple[Fraction, StateBound] | None:
    import cvxpy as cp

    (size, width), driven = scaled.polytope.state.shape, scaled.exact.has_constant
    a, square = rate / scaled.speed, np.diag(np.eye(size)[j])
    P, rest = (cp.Variable((size, size), symmetric=True) for _ in range(2))
    Q = cp.Constant(square) if memory is None else square + rest
    theta = cp.Variable(nonneg=True) if memory is None else cp.Constant(memory * scaled.speed)
    slacks = slow, fast = scaled.unknown_slack(), scaled.unknown_slack()
    negative = list(spread_forms(scaled.polytope, a, P, Q, theta, slacks))
    bound = fast.constant + slow.constant / (2 * a)
    # Without a price the link's multipliers, and the weights of states that do not matter, would grow without end.
    tidy = cp.trace(P) + 1e-2 * sum(cp.sum(cp.abs(each.link)) + cp.sum(each.facts) for each in slacks)
    objective = cp.Minimize(bound + 1e-4 * tidy if driven else bound + tidy)
    for margin in _MARGINS if driven else _MARGINS[1:]:
        constraints = [each << -margin * np.eye(width) for each in negative] + [P >> margin * np.eye(size)]
        constraints.append(4.01 * a * theta <= 1 if memory is None else rest >> margin * np.eye(size))
        if not solve(cp.Problem(objective, constraints), solver):
            return None
        # Form (ii) was divided by the square of x_j's size, and form (i) by that times the speed.
        unit = scaled.sizes[j]
        proof = StateBound(
            scaled.form(P.value, unit),
            scaled.form(Q.value, unit),
            max(float(theta.value), 0.0) / scaled.speed,
            (scaled.multipliers(slow, unit**2 * scaled.speed), scaled.multipliers(fast, unit**2)),
        )
        with contextlib.suppress(NotProved):
            return proof.proved(scaled.exact, j, rational(rate))[0], proof
    return None
