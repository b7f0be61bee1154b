"""One period of a plant's rates, in short steps that never straddle a jump."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import sympy as sp

from epictrl.analysis.dual import Array
from epictrl.analysis.system import System
from epictrl.errors import InputError
from epictrl.exact.box import Box
from epictrl.exact.periodicity import NotPeriodic, common_period, jump_times, periods_in, steps_in
from epictrl.model import TIME, evaluate
from epictrl.model.display import expression_text
from epictrl.model.evaluation import symbols_in
from epictrl.model.functions import Floor

_STEPS = 256
_STEPS_PER_WAVE = 32
_MOST_STEPS = 20_000
_LOOKS_PER_STEP = 16


@dataclass(frozen=True, eq=False)
class Cycle:
    """The times from 0 to the period at which the steps meet."""

    edges: Array

    @classmethod
    def of(cls, system: System) -> Cycle:
        """Raises `InputError` unless the rates, with the inputs put in, are shown to repeat."""
        rates = timed_rates(system)
        if not rates:
            raise InputError("Neither the rates nor the inputs depend on t. Use r0 and growth_rates.")
        numbers = Box({name: value for name, value in system.fixed.items() if name != TIME})
        try:
            periods = periods_in(rates, numbers)
            period = common_period(periods)
        except NotPeriodic as error:
            term = expression_text(error.term, system.names)[:80]
            fault = "shares no period with the others" if error.alone else "is not shown to repeat in t"
            raise InputError(
                f"The term {term} {fault}, so the plant has no periodic thresholds. Write a wave as cos(2*pi*t/365) "
                "and a schedule with t % 7, or give a time to freeze the rates."
            ) from None
        waves = max((period.length / each.length for term, each in periods.items() if term.func != Floor), default=1)
        count, steps = max(_STEPS, _STEPS_PER_WAVE * int(waves)), steps_in(rates)
        exact = [] if period.in_pi else jump_times(numbers, steps, period.length, _MOST_STEPS)
        if count + len(exact) > _MOST_STEPS or not 1e-100 < period.length < 1e100:
            raise InputError("The rates change too often before they all repeat. Give them periods that fit together.")
        even = np.linspace(0, float(period), count + 1)
        return cls(np.unique([*even, *map(float, exact), *_other_jumps(system, steps, float(period), count)]))

    @property
    def period(self) -> float:
        return float(self.edges[-1])

    @property
    def lengths(self) -> Array:
        return np.diff(self.edges)

    @property
    def middles(self) -> Array:
        return self.edges[:-1] + self.lengths / 2

    def halved(self) -> Cycle:
        return Cycle(np.union1d(self.edges, self.middles))

    def throughout(self, system: System) -> System:
        """The system at the middle of every step at once, for states of the shape (steps, states)."""
        timed = copy.copy(system)
        timed.fixed = system.fixed | {TIME: self.middles}
        return timed

    def exponent(self, matrices: Array) -> float:
        """The largest Floquet exponent of z' = A z, from A at the middle of each step. Infinite if it overflows."""
        if matrices.shape[-1] == 1:
            return float(matrices[:, 0, 0] @ self.lengths) / self.period
        with np.errstate(all="ignore"):
            maps, logarithm = scipy.linalg.expm(matrices * self.lengths[:, None, None]), 0.0
            # Neighbours are multiplied in pairs, and scaled so that a long cycle cannot overflow.
            while len(maps) > 1:
                sizes = np.abs(maps).max(axis=(1, 2), keepdims=True)
                maps, logarithm, paired = maps / sizes, logarithm + np.log(sizes).sum(), len(maps) // 2 * 2
                maps = np.concatenate([maps[1:paired:2] @ maps[:paired:2], maps[paired:]])
            if not np.isfinite(maps).all():
                return np.inf
            return float(logarithm + np.log(np.abs(np.linalg.eigvals(maps[0])).max())) / self.period


def timed_rates(system: System) -> list[sp.Expr]:
    """The rates and noises of the flows that read t, with the inputs' laws put in."""
    rates = [rate for flow in system.plant.flows for rate in (flow.rate, *flow.noise.values())]
    return [rate for rate in system.closed(rates) if TIME in symbols_in([rate])]


def _other_jumps(system: System, steps: Sequence[sp.Expr], period: float, count: int) -> list[float]:
    """Where a step such as cos(t) > 0 jumps, by a fine scan and bisection."""
    looks, found = np.linspace(0, period, _LOOKS_PER_STEP * count + 1), []
    for step in steps:
        if set(symbols_in([step])) <= system.fixed.keys():
            values = evaluate([step], system.fixed | {TIME: looks})[0]
            changes = np.flatnonzero(np.diff(values))
            before, after = looks[changes], looks[changes + 1]
            for _ in range(50):
                middle = (before + after) / 2
                same = evaluate([step], system.fixed | {TIME: middle})[0] == values[changes]
                before, after = np.where(same, middle, before), np.where(same, after, middle)
            found += after.tolist()
    return found
