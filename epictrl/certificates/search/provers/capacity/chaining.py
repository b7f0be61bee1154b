"""The cells of a chain, within a budget of work, and the lowest level that it proves."""

import contextlib
import math
from collections.abc import Mapping

import numpy as np
import sympy as sp
from scipy.special import ndtri

from epictrl.certificates.check.theorems.capacity.chain import Chain, levels_under
from epictrl.certificates.check.theorems.capacity.decisions import Decisions
from epictrl.certificates.check.theorems.capacity.outbreak import Outbreak, Regime
from epictrl.certificates.check.theorems.capacity.rates import Cases
from epictrl.certificates.search.provers.capacity.reading import report_bands, watched_sums
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import sum_of_terms, value_range
from epictrl.exact.rationals import rational, round_down, round_up
from epictrl.model import symbol
from epictrl.model.evaluation import symbols_in

_WORK = 6.8e6
"""Nodes times periods, for one recursion: about a second."""

_WORK_OF_A_ROW, _WORK_OF_A_REGIME = 250, 50_000  # beyond a row's cells; and to bound the rates in a cell of the pool
_FINEST, _COARSEST = 0.005, 0.03  # widths of a cell of ln x
_POOL_DOUBT = 6  # how many cells of ln x the drift may be in doubt by over a period, for one cell of the pool
_WIDENING = 1.5
_MOST_CELLS, _MOST_POOL_CELLS = 2000, 40
_FIRST_GUESS, _WORTHWHILE, _CLOSE = 0.66, 0.95, 0.03
_MOST_TRIALS = 4
_TAILS = 0.03  # the share of the risk that goes to what lies beyond the depth


def find_chain(outbreak: Outbreak, limits: Mapping[str, float], risk: float, load: float) -> Chain | None:
    """One that takes less than `load` of the capacity, at this risk."""
    if outbreak.period is None or outbreak.t_final is None or load == math.inf:
        return None
    for watched in watched_sums(outbreak):
        if len(watched) == 1:
            with contextlib.suppress(NotProved):
                return _Chainer(outbreak, next(iter(watched)), limits, risk, load).best()
    return None


class _Chainer:
    """The constructor raises `NotProved` where a chain cannot help."""

    def __init__(self, outbreak: Outbreak, state: str, limits: Mapping[str, float], risk: float, load: float) -> None:
        self.outbreak, self.state, self.risk = outbreak, state, risk
        self.cases, self.start = Cases(outbreak, [state]), float(outbreak.start[state])
        self.period = float(outbreak.period or 1)
        self.periods = min(math.ceil(rational(outbreak.t_final or 1) / rational(self.period)), 10**9)
        self.unchecked = float(outbreak.delay) + self.period
        if self.cases.drifts[0][-1] or not self.start:
            raise NotProved("The cases have a source of their own.")
        # The levels of the state at which the capacity is just met, and at which episodes already do as well.
        at_start = levels_under(outbreak, state, self.start, limits)
        room = min(rational(limit) / at_start[text] if at_start[text] > 0 else 1e12 for text, limit in limits.items())
        self.asked = round_down(outbreak.start[state] * min(room, 1e12), 5)
        self.known = round_down(self.asked * load, 5)
        if not self.start < self.known < 1e12 * self.start:
            raise NotProved("A level of this state does not bound the quantities.")
        self.bands = report_bands(outbreak, state, self.start / 1e3, self.known * 1.5)
        if not self.bands:
            raise NotProved("The law has no threshold, and bands of a slope are too many or too coarse.")
        self.law = Decisions(outbreak, state, list(map(rational, self.bands)))
        self.regimes = list(dict.fromkeys(mode.queue[0] for mode in self.law.decided))
        self.pool = self._pool()
        noise = float((self.cases.rates(outbreak.any_command).noise ** 2).sum()) * self.unchecked
        self.spread = math.sqrt(noise + math.log1p(outbreak.loop.observation.noise**2) * self.law.noisy)
        if self.spread and not risk:
            raise NotProved("Nothing is certain.")

    def best(self) -> Chain | None:
        """That with the lowest level, or none."""
        tried = self._closing_in()
        lowest = min((level for level, risk in tried.items() if risk <= self.risk), default=self.known)
        if max((level for level in tried if level < lowest), default=0.9 * lowest) < self.asked < lowest:
            chain = self._chain(self.asked)
            if chain.risk(self.outbreak) <= rational(self.risk):
                return chain
        return self._chain(lowest) if lowest < self.known else None

    def _closing_in(self) -> dict[float, float]:
        """The levels that were tried, with their risks."""
        tried: dict[float, float] = {}
        good, bad, level = self.known, self.start, max(_FIRST_GUESS * self.known, math.sqrt(self.start * self.known))
        if self.known > self.outbreak.ceiling(self.state) / 2 and self.asked > self.start:
            level = min(level, self.asked)  # episodes gave no hint
        for _ in range(_MOST_TRIALS + (not self.spread)):
            level = round_up(level, 4)
            tried[level] = risk = float(self._chain(level).risk(self.outbreak))
            good, bad = (level, bad) if risk <= self.risk else (good, level)
            guess = self._guess(tried, level)
            close = good <= bad * (1 + _CLOSE) or (good == level and guess >= level * (1 - _CLOSE))
            hopeless = bad >= _WORTHWHILE * self.known or (len(tried) > 1 and min(tried.values()) > 0.99)
            if close or hopeless:
                break
            halfway = min(math.sqrt(good * bad), 2 * bad) if bad in tried else max(math.sqrt(good * bad), 0.6 * good)
            level = guess if bad < guess < good else halfway
        return tried

    def _guess(self, tried: Mapping[float, float], last: float) -> float:
        """The level with just under the risk, or NaN. Its logarithm is about linear in the risk's normal quantile."""
        telling = {level: risk for level, risk in tried.items() if 2 * _TAILS * self.risk < risk < 0.9}
        if last not in telling:
            return math.nan
        points = [(math.log(level), -ndtri(risk)) for level, risk in telling.items()][-2:]
        (x0, z0), (x1, z1) = points[0], points[-1]
        slope = (x1 - x0) / (z1 - z0) if (x1 - x0) * (z1 - z0) > 0 else 1.5 * self.spread
        return last * math.exp(np.clip(slope * (-ndtri(0.85 * self.risk) - z1), -0.5, 0.5))

    def _pool(self) -> tuple[str, ...]:
        """The state that the growth follows most, and the cases with it, so that the noise between them cancels."""
        plant, growth = self.outbreak.plant, sum_of_terms(self.cases.drifts[0][0])
        read = {each.name for each in symbols_in([growth])}
        sources = sorted(read.intersection(flow.source for flow in plant.flows if flow.target == self.state))
        return (max(sources, key=self.outbreak.start.__getitem__), self.state) if sources else ()

    def _chain(self, level: float) -> Chain:
        lowest_report = self.bands[0]
        floor = min(self.start, lowest_report * math.exp(-min(self._decay() * self.unchecked, 3) - 2 * self.spread))
        span = math.log(level / floor) + 0.1
        rows = (len(self.law.undecided) + len(self.law.decided)) * self.periods
        # Over a short time the cells' errors have less chance to add up.
        width, budget = _FINEST, _WORK * min(0.35 + self.periods / 80, 1)
        while True:
            cuts, cells = self._pool_cuts(level, width), math.ceil(span / width) + 1
            work = (len(cuts) + 1) * (rows * (cells + _WORK_OF_A_ROW) + len(self.regimes) * _WORK_OF_A_REGIME)
            if work <= budget and cells <= _MOST_CELLS:
                break
            if (width := round_up(1.1 * width, 2)) > _COARSEST:
                raise NotProved("A chain that is fine enough would take too long.")
        # Each move loses six normal tails.
        depth = float(np.clip(-ndtri(_TAILS * self.risk / (12 * self.periods)), 3, 10))
        return Chain(self.state, level, width, cells, round_up(depth, 3), self.bands, self.pool, cuts)

    def _decay(self) -> float:
        """The fastest at which the cases fall while the susceptibles are as many as at the start."""
        return max(0.0, *(-self._growth(regime, 1.0) for regime in self.regimes))

    def _growth(self, regime: Regime, share: float) -> float:
        """The most, with this share of the pool's start."""
        box = self.outbreak.under(regime)
        if self.pool:
            box = box.changed({symbol(self.pool[0]): self.outbreak.start[self.pool[0]] * rational(share)})
        return float(value_range(self.cases.drifts[0][0], box).high)

    def _pool_cuts(self, level: float, width: float) -> list[float]:
        """Even from the start down to where growth is too slow to reach the level, and ever wider outside that."""
        if not self.pool:
            return []
        whole = self.outbreak.box.enclose(sp.Add(*map(symbol, self.pool)))
        start = float(sum(self.outbreak.start[name] for name in self.pool))
        slope = (self._growth(self.outbreak.any_command, 1) - self._growth(self.outbreak.any_command, 0.9)) / 0.1
        if whole.is_point or slope <= 0:
            return []
        even = max(_POOL_DOUBT * width / (slope * self.period), 0.5 * level / start)
        harmless = 1 - 0.8 * math.log(self.known / level) / (slope * self.unchecked)
        cuts: list[float] = []
        share, stride = 1 - even, even
        while share > 0.1 and len(cuts) < _MOST_POOL_CELLS:
            cuts.append(share)
            stride *= _WIDENING if share < harmless or len(cuts) > _MOST_POOL_CELLS - 10 else 1
            share -= stride
        share, stride = 1.0, even
        while share * start < 0.9999 * whole.high and len(cuts) < _MOST_POOL_CELLS + 10:
            cuts.append(share)
            share, stride = share + stride, stride * _WIDENING
        return sorted({round_up(share * start, 6) for share in cuts})
