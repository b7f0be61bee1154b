"""Where the linearised loop is known to fail: refutations, and the period `tau_fail` (docs/proofs.md, "Refutations").

Over one period z = (x, v) follows a linear system, so its mean, or its second moment, is mapped by an exponential.
Floating point finds the candidates, and `Ball` decides.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

from epictrl.certificates.balls import Ball
from epictrl.certificates.certificate import NotProved
from epictrl.certificates.exact import Exact, identity, rational, rationals, round_down, round_up, zeros
from epictrl.certificates.linearised import Linearised
from epictrl.certificates.loop import Loop

# The largest exponentials that are enclosed: for a refutation, and for the extra figure tau_fail.
_LARGEST_FOR_REFUTATION, _LARGEST_FOR_LIMIT = 50, 36


class PeriodMap:
    """x(t_k) -> x(t_k+1) for the linearised loop: of the mean or, with `second_moment`, of E[x x']."""

    def __init__(self, linearised: Linearised, *, second_moment: bool, largest: int = _LARGEST_FOR_REFUTATION) -> None:
        loop = linearised.loop
        n, size = linearised.low[0].shape
        if size ** (2 if second_moment else 1) > largest:
            raise NotProved("The linearised loop is too large to examine.")
        low, high = (
            [np.vstack([m, zeros(size - n, size)]) for m in ends] for ends in (linearised.low, linearised.high)
        )
        self.update, self.state = np.vstack([identity(n), loop.gain]), identity(size)[:n]
        self.low, self.high = low[0], high[0]
        if second_moment:
            if not all(map(np.array_equal, low, high)):
                raise NotProved("The linearised loop has irrational rates.")
            drift, *noises = low
            generator = np.kron(drift, identity(size)) + np.kron(identity(size), drift)
            self.low = self.high = sum((np.kron(g, g) for g in noises), generator)
            self.update, self.state = np.kron(self.update, self.update), np.kron(self.state, self.state)
        self._floats = [each.astype(float) for each in (self.state, self.low, self.update)]

    def estimate(self, period: float) -> np.ndarray:
        state, generator, update = self._floats
        with np.errstate(all="ignore"):
            return np.nan_to_num(state @ scipy.linalg.expm(generator * period) @ update, posinf=1e300, neginf=-1e300)

    def radius(self, period: float) -> float:
        return float(np.abs(np.linalg.eigvals(self.estimate(period))).max())

    def enclose(self, period: float) -> Ball:
        flow = Ball.between(self.low * rational(period), self.high * rational(period)).exp()
        return Ball.between(self.state, self.state) @ flow @ Ball.between(self.update, self.update)


def _moment_map(linearised: Linearised, largest: int = _LARGEST_FOR_REFUTATION) -> PeriodMap:
    return PeriodMap(linearised, second_moment=len(linearised.low) > 1, largest=largest)


def propose_refutation(linearised: Linearised, period: float, unaided: bool) -> dict[str, Any] | None:
    """Evidence that passes `check_refutation`, if any is found."""
    for growth in (True, False):
        try:
            period_map = PeriodMap(linearised, second_moment=False) if growth else _moment_map(linearised)
            if period_map.radius(period) <= 1:
                continue
            evidence = {"witness": linearised.witness, "weights": None}
            if growth:
                values, vectors = np.linalg.eig(period_map.estimate(period).T)
                weights = np.abs(vectors[:, values.real.argmax()])
                evidence["weights"] = np.where(weights > 1e-12, weights, 0).tolist()
            check_refutation(linearised, evidence, period, unaided)
        except NotProved:
            continue
        return evidence
    return None


def check_refutation(linearised: Linearised, evidence: Mapping[str, Any], period: float, unaided: bool) -> str:
    """The claim that the evidence proves."""
    loop, near = linearised.loop, f"near {linearised.place}"
    if evidence["weights"] is not None:
        factor = _growth_factor(linearised, rationals(evidence["weights"], (len(loop.block),)), period)
        mean, sense = ("the mean of ", " in mean square") if loop.noisy else ("", "")
        return (
            f"{loop.subject} does not die out at a uniform exponential rate{sense}: {near}, {mean}a small outbreak "
            f"grows by a factor of at least {factor!r} each period."
        )
    # Equations have no limits, but an input that is linear only while x >= 0 acts as one.
    limited = bool(loop.pushes) if loop.plant.compartmental else loop.non_negative
    if limited and (len(linearised.low) > 1 or not unaided):
        raise NotProved("A limited flow may end an outbreak that the linearised loop does not.")
    if not _moment_map(linearised).enclose(period).has_growing_mode():
        raise NotProved("The linearised loop is not shown to be unstable.")
    if limited:
        return (
            f"{loop.subject} does not die out at a uniform exponential rate with cases non-negative unaided: {near}, "
            "the linearised loop is unstable at this period, so small outbreaks grow or the held input empties a "
            "compartment."
        )
    sense = " in mean square" if len(linearised.low) > 1 else ""
    return (
        f"{loop.subject} does not tend to 0 at a uniform exponential rate{sense}: {near}, the loop is "
        f"unstable{sense} at this period."
    )


def _growth_factor(linearised: Linearised, weights: Exact, period: float) -> float:
    """The factor in w'M >= factor w', where limited flows can only add to w'x."""
    loop, n = linearised.loop, len(weights)
    cooperative = (linearised.low[0][:, :n][~np.eye(n, dtype=bool)] >= 0).all()
    if not (loop.plant.compartmental and cooperative) or any(min(push.direction) < 0 for push in loop.pushes):
        raise NotProved("A limited flow may take cases away.")
    if min(weights) < 0 or not weights.any():
        raise NotProved("The weights must be non-negative, and not all zero.")
    # Each column is enclosed on its own, so that one which the weights ignore needs only the right sign.
    grown = weights @ PeriodMap(linearised, second_moment=False).enclose(period).low
    factor = round_down(min(y / w for y, w in zip(grown, weights, strict=True) if w), 4)
    if factor <= 1 or min(grown) < 0:
        raise NotProved("The weighted cases are not shown to grow.")
    return factor


def has_limit(loop: Loop) -> bool:
    """Whether the loop is small enough for `tau_fail` to be worth its exact check."""
    return loop.tables[0].shape[1] ** min(len(loop.tables), 2) <= _LARGEST_FOR_LIMIT


def propose_limit(linearised: Linearised, stable_period: float) -> dict[str, Any] | None:
    """The first period found above `stable_period` at which the linearised loop is unstable, as evidence."""
    try:
        period_map = _moment_map(linearised, _LARGEST_FOR_LIMIT)
        low = stable_period
        if period_map.radius(low) >= 1:
            return None
        for high in stable_period * 1.05 ** np.arange(1, 150):
            if period_map.radius(high) > 1:
                root = scipy.optimize.brentq(lambda period: period_map.radius(period) - 1, low, high, xtol=1e-12 * low)
                evidence = {"witness": linearised.witness, "period": round_up(root * (1 + 1e-9))}
                check_limit(linearised, evidence)
                return evidence
            low = high
    except NotProved:
        pass
    return None


def check_limit(linearised: Linearised, evidence: Mapping[str, Any]) -> float:
    period = evidence["period"]
    if not (rational(period) > 0 and _moment_map(linearised, _LARGEST_FOR_LIMIT).enclose(period).has_growing_mode()):
        raise NotProved("The linearised loop is not shown to be unstable at tau_fail.")
    return float(period)
