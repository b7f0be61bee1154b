"""A plant with its regimes, jumps and pulses spread out evenly in time.

No threshold is taken from such an average. It shows the plant's structure, and where the uninfected states settle if
chance does not move them; `shaken` says whether it does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.analysis.dual import Array
from epictrl.analysis.jumps import Kind, has_recurring
from epictrl.analysis.system import REGIME_NUMBER, Mask, System, reachable
from epictrl.errors import InputError
from epictrl.model import Plant
from epictrl.model.evaluation import symbols_in

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Chain:
    """The regimes that the start leads to. A plant without any has one.

    Attributes:
        regimes: Their numbers.
        generator: The rate from each to each other, in rows that add up to 0.
        shares: The share of time that is spent in each, in the long run.
    """

    regimes: NDArray[np.int64]
    generator: Array
    shares: Array

    @classmethod
    def of(cls, plant: Plant) -> Chain:
        if plant.regimes is None:
            return cls(np.zeros(1, np.int64), np.zeros((1, 1)), np.ones(1))
        rates = np.array(plant.regimes.rates)
        regimes = np.flatnonzero(reachable(rates > 0)[plant.regimes.start])
        rates = rates[np.ix_(regimes, regimes)]
        lasting = reachable(rates > 0).all(axis=0)
        if not lasting.any():
            raise InputError(
                "The regimes can end up in separate groups that never lead to one another, so the long run is left to "
                "chance. Start them within one group."
            )
        generator = rates - np.diag(rates.sum(axis=1))
        balance = generator[np.ix_(lasting, lasting)].T.copy()
        balance[0] = 1.0
        shares = np.zeros(len(regimes))
        shares[lasting] = np.linalg.solve(balance, np.eye(len(balance))[0])
        return cls(regimes, generator, shares)

    def mean(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        """Each expression's mean over the regimes."""
        weights = [
            (sp.Integer(regime), sp.Rational(share)) for regime, share in zip(self.regimes, self.shares, strict=True)
        ]

        def mean(each: sp.Expr) -> sp.Expr:
            return sp.Add(*(share * each.xreplace({REGIME_NUMBER: regime}) for regime, share in weights if share))

        return [mean(each) if REGIME_NUMBER in symbols_in([each]) else each for each in expressions]


def averaged(system: System, kinds: Sequence[Kind] = ("random", "pulse")) -> System:
    """The mean over the regimes, with the events of these kinds as steady flows."""
    if not has_recurring(system.plant):
        return system
    drift = system.drift
    for jump in system.jumps(*kinds):
        frequency = jump.event.timing[0] if jump.kind == "random" else 1 / jump.event.timing[0]
        changes = (after - before for after, before in zip(jump.after, system.symbols, strict=True))
        drift = [rate + frequency * change for rate, change in zip(drift, changes, strict=True)]
    chain = Chain.of(system.plant)
    return system.with_drift(chain.mean(drift)).under(regime=chain.regimes[np.argmax(chain.shares)])


def shaken(system: System, x: Array, *, by_pulses: bool = False) -> Mask:
    """The states that the regimes or the random jumps move at any of the points x (points, states).

    With `by_pulses`, also those that pulses move.
    """
    regimes = Chain.of(system.plant).regimes
    each = system.under(regime=regimes[:, None])
    x = np.broadcast_to(x, (len(regimes), *x.shape))
    rates, slopes = each.jacobian(x)
    turnover = np.einsum("...ij,...j->...i", np.abs(slopes), np.abs(x)) + np.abs(rates)
    moved = np.abs(rates - rates[0]) > _ROUNDING * turnover.max(axis=0)
    for jump in system.jumps("random", "pulse"):
        after = each.values(x, jump.after)
        expected = after[0] if jump.kind == "pulse" and not by_pulses else x
        fires = each.values(x, jump.event.timing[:1]) != 0
        moved |= fires & ~np.isclose(after, expected, rtol=_ROUNDING, atol=0)
    return np.asarray(moved.any(axis=(0, 1)))
