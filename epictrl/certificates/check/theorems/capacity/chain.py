"""`Chain`: the chance that one state of cases reaches a level, by a backward recursion over the reports.

Proof: docs/capacity.md, "The proof by a chain".
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
import sympy as sp

from epictrl.certificates.check.balance import Flows, net_change
from epictrl.certificates.check.theorem import Positive
from epictrl.certificates.check.theorems.capacity.decisions import Decisions, Mode, Reports, between, taken_effect
from epictrl.certificates.check.theorems.capacity.outbreak import Bound, Outbreak, Regime
from epictrl.certificates.check.theorems.capacity.rates import Cases
from epictrl.certificates.check.theorems.capacity.walk import MAX_CELLS, Chances, Walk, rounded_up
from epictrl.certificates.claims import Record
from epictrl.exact.box import Box
from epictrl.exact.intervals import ZERO, End, Interval
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.exact.polynomials import Polynomial, combine, expand, sum_of_terms, value_range
from epictrl.exact.rationals import rational
from epictrl.model import symbol

MAX_NODES, MAX_PERIODS, MAX_PRODUCTS = 10**6, 5000, 2 * 10**10
_LEAST_SLICES = 200  # what a node costs even without noise

Cuts = Annotated[list[Positive], msgspec.Meta(max_length=64)]


class Chain(Record, frozen=True):
    """Attributes:
    state, level: x and L.
    width, cells: w, and the number of cells of ln x.
    depth: Z.
    bands: The reports, rising, at which one band ends and the next begins.
    pool, pool_cuts: The states of z, and likewise its cells.
    """

    state: str
    level: Positive
    width: Annotated[float, msgspec.Meta(ge=1e-4, le=1)]
    cells: Annotated[int, msgspec.Meta(ge=2, le=MAX_CELLS)]
    depth: Annotated[float, msgspec.Meta(ge=1, le=10)]
    bands: Cuts
    pool: tuple[str, ...] = ()
    pool_cuts: Cuts = msgspec.field(default_factory=list)

    def bound(self, outbreak: Outbreak, quantities: Iterable[str]) -> Bound:
        return Bound(levels_under(outbreak, self.state, self.level, quantities), self.risk(outbreak), endless=False)

    def risk(self, outbreak: Outbreak) -> Fraction:
        """V has three axes: the pool's cell, the law's mode, and the cell of ln x."""
        period, t_final = outbreak.period, outbreak.t_final
        if period is None or t_final is None:
            raise NotProved("A chain needs a law with a period, and t_final.")
        moves, law = _Moves(self, outbreak), Decisions(outbreak, self.state, _rising(self.bands))
        periods, nodes = math.ceil(t_final / period), len(moves.pool_cells) * len(law.decided) * self.cells
        if periods > MAX_PERIODS or nodes > MAX_NODES:
            raise TooLarge("the chain would have too many nodes")
        reports = Reports(law, rational(self.level), rational(self.width), self.cells, rational(self.depth))

        until_report = outbreak.samples_of_start() * period - outbreak.delay
        first_move, second_move = moves.of(law.undecided, until_report), moves.of(law.decided, period - until_report)
        walks = [each.walk for each in first_move + second_move]
        row = max((self.cells + each.below) * max(len(each.slices.chances), _LEAST_SLICES) for each in walks)
        if nodes // self.cells * row * periods > MAX_PRODUCTS:
            raise TooLarge("the chain would have too many slices")
        options = reports.options(law.undecided, law.decided)
        at_sample = [law.undecided.index(taken_effect(mode)) for mode in law.decided]
        values = np.zeros((len(moves.pool_cells), len(law.undecided), self.cells))
        for _ in range(periods):
            values = _before(second_move, values[:, at_sample])
            values = _before(first_move, reports.before(values, options))
        for before, after in reversed(list(itertools.pairwise([*law.opening, law.undecided]))):
            values = reports.before(values, reports.options(before, after))
        pool_cells, cells = moves.at_start()
        return Fraction(values[pool_cells, :, cells].max())


class _Move(NamedTuple):
    """From one cell of the pool, and from the modes that have one regime in force."""

    pool_cell: int
    modes: list[int]
    walk: Walk
    pool_cells_after: slice


def _before(moves: list[_Move], after: Chances) -> Chances:
    """V before a move from V after it. A move of no length has no parts."""
    values = after.copy()
    for each in moves:
        values[each.pool_cell, each.modes] = each.walk.before(after[each.pool_cells_after, each.modes].max(axis=0))
    return rounded_up(values)


class _Moves:
    """The ranges of the rates in each cell of the pool, until x reaches L."""

    def __init__(self, chain: Chain, outbreak: Outbreak) -> None:
        plant, self.chain, self.outbreak = outbreak.plant, chain, outbreak
        cases = Cases(outbreak, [chain.state])
        (self.growth, rest), self.noises = cases.drifts[0], [rows[0][0] for rows in cases.noises]
        if rest or not 0 < cases.start[0] < rational(chain.level):
            raise NotProved(f"A chain needs {chain.state} to start between 0 and its level, and to move in proportion.")
        if len(set(chain.pool).intersection(plant.states)) != len(chain.pool):
            raise NotProved("The pool must name distinct states of the plant.")
        touching = [flow for flow in plant.flows if {flow.source, flow.target} & {chain.state, *chain.pool}]
        self.limiting = [end for flow in touching for end in outbreak.domain.flows.limited_ends(flow)]

        def pooled(noise: str | None) -> Polynomial:
            return combine((1, net_change(plant, name, outbreak.box, noise)) for name in chain.pool)

        if any(map(pooled, plant.noises)):
            raise NotProved("The pool must have no noise.")
        self.pool_rate = pooled(None)
        self.box = _box_under(outbreak, chain.state, chain.level)
        self.pool_range = self.box.enclose(sp.Add(*map(symbol, chain.pool)))
        self.pool_cells = between(_rising(chain.pool_cuts))

    def at_start(self) -> tuple[slice, slice]:
        chain, start = self.chain, self.outbreak.start
        under = Interval.of(rational(chain.level) / start[chain.state]).log() * Interval.of(1 / rational(chain.width))
        lowest, highest = (max(chain.cells - 1 - math.floor(end), 0) for end in (under.high, max(under.low, 0)))
        return self._cells_of(Interval.of(sum(start[name] for name in chain.pool))), slice(lowest, highest + 1)

    def of(self, modes: list[Mode], length: Fraction) -> list[_Move]:
        """All the parts of a move of this length."""
        moves = []
        for regime in dict.fromkeys(mode.queue[0] for mode in modes) if length else ():
            places = [place for place, mode in enumerate(modes) if mode.queue[0] == regime]
            moves += [_Move(cell, places, *each) for cell, each in enumerate(self._under(regime, length))]
        return moves

    def _under(self, regime: Regime, length: Fraction) -> Iterator[tuple[Walk, slice]]:
        """For each cell of the pool: how ln x moves, and the pool's cells at the end."""
        box = self.box.changed(dict(zip(map(symbol, self.outbreak.plant.inputs), regime, strict=True)))
        # With the inputs that the regime fixes folded in, they are quicker to enclose.
        pool_rate, *rates = (expand(sum_of_terms(each), box) for each in (self.pool_rate, self.growth, *self.noises))
        time, width = Interval.of(length), rational(self.chain.width)
        any_change = time * value_range(pool_rate, box) | ZERO
        for cell in (each.clipped(self.pool_range) for each in self.pool_cells):
            during = self._with_pool(box, (cell + any_change).clipped(self.pool_range))
            if empty := [name for name in self.limiting if during.enclose(symbol(name)).low <= 0]:
                raise NotProved(f"{empty[0]} may be empty and limit a flow, which a chain does not cover.")
            growth, *noises = (value_range(each, during) for each in rates)
            if not all(each.is_bounded for each in (growth, *noises)):
                raise NotProved(f"The rates of {self.chain.state} have no bound.")
            drift = sum((g**2 * Interval.of(-0.5) for g in noises), growth) * Interval.of(length / width)
            variance = rational(sum((g.high + g.low) ** 2 for g in noises)) / 4 * length / width**2
            doubt = rational(sum((g.high - g.low) ** 2 for g in noises)) / 4 * length / width**2
            end = (cell + time * value_range(pool_rate, during)).clipped(self.pool_range)
            yield Walk(self.chain.cells, drift, variance, doubt, rational(self.chain.depth)), self._cells_of(end)

    def _with_pool(self, box: Box, total: Interval) -> Box:
        ranges = {name: box.enclose(name) for name in map(symbol, self.chain.pool)}
        narrowed = {}
        for name, own in ranges.items():
            others = sum((each for other, each in ranges.items() if other != name), ZERO)
            narrowed[name] = (total + -others).clipped(own)
        return box.changed(narrowed)

    def _cells_of(self, values: Interval) -> slice:
        """Cells that together hold these values. Each has both of its ends."""
        first = sum(cell.high < values.low for cell in self.pool_cells)
        last = sum(cell.high < values.high for cell in self.pool_cells)
        first += first < last and self.pool_cells[first].high == values.low
        return slice(first, last + 1)


def levels_under(outbreak: Outbreak, state: str, level: float, quantities: Iterable[str]) -> dict[str, End]:
    """Those that hold for as long as the state stays under this level."""
    box = _box_under(outbreak, state, level)
    return {text: value_range(outbreak.quantity(text), box).high for text in quantities}


def _box_under(outbreak: Outbreak, state: str, level: float) -> Box:
    """Each state that drains is bounded by its inflow, which may in turn bound the next."""

    def under(box: Box, name: str, most: End) -> Box:
        return box.changed({symbol(name): box.enclose(symbol(name)).clipped(Interval(-math.inf, most))})

    def invariant(box: Box, name: str) -> End:
        return Flows(outbreak.plant, box, lambda empty: box.changed({symbol(empty): 0})).most((name,), outbreak.start)

    box = under(outbreak.box, state, rational(level))
    for name in [name for name in outbreak.plant.states if name != state] * 2:
        box = under(box, name, invariant(box, name))
    return box


def _rising(cuts: list[float]) -> list[Fraction]:
    if cuts != sorted(set(cuts)):
        raise NotProved("The cuts of a chain must rise.")
    return list(map(rational, cuts))
