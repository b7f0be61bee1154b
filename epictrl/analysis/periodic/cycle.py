"""One period of a plant's rates and pulses, in short steps that never straddle a jump. A pulse is a step too."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import scipy.linalg
import sympy as sp

from epictrl.analysis.averaging import Chain
from epictrl.analysis.dual import Array
from epictrl.analysis.jumps import Jump
from epictrl.analysis.system import REGIME_NUMBER, System
from epictrl.errors import InputError
from epictrl.exact.box import Box
from epictrl.exact.periodicity import NotPeriodic, common_period, jump_times, periods_in, steps_in
from epictrl.model import TIME, evaluate
from epictrl.model.display import expression_text
from epictrl.model.evaluation import symbols_in
from epictrl.model.functions import Floor

_STEPS = 256
_STEPS_PER_WAVE = 32
_STEPS_PER_PULSE = 8
_MOST_STEPS = 20_000
_LOOKS_PER_STEP = 16
_TOO_OFTEN = "The rates or pulses change too often before they all repeat. Give them periods that fit together."


@dataclass(frozen=True, eq=False)
class Cycle:
    """The steps of one period. Each pulse is a step of length 0.

    Attributes:
        times: Where they meet, from 0 to the period.
        firings: Each pulse with its time, which is one of those, in the order in which they fire.
        seasonal: Whether time runs in the rates.
    """

    times: Array
    firings: tuple[tuple[float, Jump], ...] = ()
    seasonal: bool = False

    @classmethod
    def of(cls, system: System, *, frozen: bool = False, steps: int = _STEPS) -> Cycle:
        """At least so many `steps`; or just one, if nothing changes with time. `frozen` keeps the system's own time.

        Raises `InputError` unless the rates, with the inputs put in, are shown to repeat.
        """
        rates, pulses = [] if frozen else timed_rates(system), system.jumps("pulse")
        if not rates and not pulses:
            return cls(np.array([0.0, 1.0]))
        timings = [tuple(map(float, evaluate(jump.event.timing, system.fixed))) for jump in pulses]
        season = _season(system, rates, steps) if rates else np.array([0.0, timings[0][0]])
        if not pulses:
            return cls(season, seasonal=True)
        repeats = _repeats(season[-1], [every for every, _ in timings])
        period = repeats * season[-1]
        counts = [round(period / every) for every, _ in timings]
        steps = max(steps, _STEPS_PER_PULSE * sum(counts))
        if steps + repeats * len(season) > _MOST_STEPS:
            raise InputError(_TOO_OFTEN)
        firings = [
            (_rounded((first % every or every) + k * every), jump)
            for jump, (every, first), count in zip(pulses, timings, counts, strict=True)
            for k in range(count)
        ]
        seasons = (season + season[-1] * np.arange(repeats)[:, None]).ravel()
        times = [*map(_rounded, [*seasons, *np.linspace(0, period, steps + 1)]), *(time for time, _ in firings)]
        return cls(np.unique(times), tuple(sorted(firings, key=lambda firing: firing[0])), bool(rates))

    @property
    def repeats(self) -> bool:
        """False where nothing changes with time, so that the period means nothing."""
        return self.seasonal or bool(self.firings)

    @property
    def period(self) -> float:
        return float(self.times[-1])

    @functools.cached_property
    def edges(self) -> Array:
        return np.sort([*self.times, *(time for time, _ in self.firings)])

    @property
    def lengths(self) -> Array:
        return np.diff(self.edges)

    @property
    def middles(self) -> Array:
        return self.edges[:-1] + self.lengths / 2

    @functools.cached_property
    def pulses(self) -> dict[int, Jump]:
        """By the number of the step."""
        return {
            int(step): jump for step, (_, jump) in zip(np.flatnonzero(self.lengths == 0), self.firings, strict=True)
        }

    def halved(self) -> Cycle:
        return replace(self, times=np.union1d(self.times, self.middles))

    def throughout(self, system: System) -> System:
        """The system at the middle of every step at once, for states of the shape (..., steps, states)."""
        return system.under(time=self.middles) if self.seasonal else system

    def exponent(self, matrices: Array, kicks: Mapping[int, Array]) -> float:
        """The largest Floquet exponent of z' = A z, from A at the middle of each step and the matrix by which each
        pulse multiplies z. Infinite if it overflows."""
        if not self.repeats:
            return float(np.linalg.eigvals(matrices[0]).real.max())
        with np.errstate(all="ignore"):
            if matrices.shape[-1] == 1:
                gained = np.log([abs(kick[0, 0]) for kick in kicks.values()]).sum()
                return float(matrices[:, 0, 0] @ self.lengths + gained) / self.period
            maps, logarithm = scipy.linalg.expm(matrices * self.lengths[:, None, None]), 0.0
            for step, kick in kicks.items():
                maps[step] = kick
            # Neighbours are multiplied in pairs, and scaled so that a long cycle cannot overflow.
            while len(maps) > 1:
                sizes = np.abs(maps).max(axis=(1, 2), keepdims=True)
                if kicks and not sizes.all():
                    return -np.inf
                maps, logarithm, paired = maps / sizes, logarithm + np.log(sizes).sum(), len(maps) // 2 * 2
                maps = np.concatenate([maps[1:paired:2] @ maps[:paired:2], maps[paired:]])
            if not np.isfinite(maps).all():
                return np.inf
            return float(logarithm + np.log(np.abs(np.linalg.eigvals(maps[0])).max())) / self.period


def timed_rates(system: System) -> list[sp.Expr]:
    """What reads t among the flows and the events that recur, with the inputs' laws put in."""
    rates = system.closed([rate for flow in system.plant.flows for rate in (flow.rate, *flow.noise.values())])
    rates += [part for jump in system.jumps("random", "pulse") for part in (*jump.event.timing, *jump.event.sizes)]
    return [rate for rate in rates if TIME in symbols_in([rate])]


def _season(system: System, rates: Sequence[sp.Expr], count: int) -> Array:
    """The times that cut one period of the rates into `count` steps or more."""
    numbers = Box({name: value for name, value in system.fixed.items() if name not in (TIME, REGIME_NUMBER)})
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
    count, steps = max(count, _STEPS_PER_WAVE * int(waves)), steps_in(rates)
    exact = [] if period.in_pi else jump_times(numbers, steps, period.length, _MOST_STEPS)
    if count + len(exact) > _MOST_STEPS or not 1e-100 < period.length < 1e100:
        raise InputError(_TOO_OFTEN)
    even, others = np.linspace(0, float(period), count + 1), []
    for regime in Chain.of(system.plant).regimes:
        others += _other_jumps(system.under(regime=regime), steps, float(period), count)
    return np.unique([*even, *map(float, exact), *others])


def _repeats(period: float, others: Sequence[float]) -> int:
    """The fewest periods that hold a whole number of each of the others."""
    ratios = [Fraction(other / period).limit_denominator(_MOST_STEPS) for other in others]
    if not np.allclose(np.array(ratios, float) * period, others, rtol=1e-13, atol=0):
        raise InputError(_TOO_OFTEN)
    return math.lcm(*(ratio.numerator for ratio in ratios))


def _rounded(time: float) -> float:
    """So that pulses which fall together do so to the last digit."""
    return float(f"{time:.12g}")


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
