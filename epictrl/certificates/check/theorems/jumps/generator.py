"""How the cases' moments grow: the generator of V = w·m(x), and what a pulse does to it (docs/jumps.md, "Moments").

m(x) is x, or for the power 2 the products x_a x_b, or for one state any power of |x|. The weights w have an entry for
each of these in each mode.
"""

import functools
import itertools
import math
from fractions import Fraction

import numpy as np
import sympy as sp

from epictrl.certificates.check.theorems.comparison import unaided_gap
from epictrl.certificates.check.theorems.jumps.effects import Effect
from epictrl.certificates.check.theorems.jumps.modes import Mode, Modes
from epictrl.certificates.check.theorems.seasonal.phases import moment_above
from epictrl.exact.box import Box
from epictrl.exact.intervals import ZERO, End, Interval
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.exact.polynomials import (
    CONSTANT,
    Polynomial,
    combine,
    expand,
    factor_out,
    multiply,
    sum_of_terms,
    value_range,
)
from epictrl.exact.rationals import Exact, identity, rational, round_up, zeros
from epictrl.exact.tables import Table, constant_table, table_of
from epictrl.model import Plant, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.functions import Above, Where

MOST_WEIGHTS = 200
# A pulse counts as leaving this share at least. With none left, the weights before it would be 0 and bound nothing.
_LEAST_LEFT = Fraction(1, 10**6)

Levels = tuple[tuple[str, Fraction], ...]
"""Bounds from above on some states outside the block."""


class UnboundedRate(NotProved):
    """Another set of starts might have given a bound."""


def stage_portions(plant: Plant) -> dict[str, tuple[sp.Expr, tuple[str, ...]]]:
    """For each infected stage, its part of what is removed from its chain; and that chain."""
    portions = {}
    for chain in plant.stages.values():
        total = sp.Add(*map(symbol, chain))
        for name in chain if chain[0] in plant.infected else ():
            portions[name] = Where(Above(total), symbol(name) / total, int(name == chain[0])), chain
    return portions


def shares_out_removal(plant: Plant) -> bool:
    """Whether a flow takes from the infected stages an amount that is no rate per head."""
    portions = [portion for portion, _ in stage_portions(plant).values()]
    return bool(portions) and any(flow.rate.has(*portions) for flow in plant.flows)


class Generator:
    """Attributes:
    width: The length of m(x).
    pulses: From the weights after each timed event, or with None after a sample, to those before it.
    lag: A bound on the total cases, as a multiple of the total at the last sample.
    """

    def __init__(self, modes: Modes, power: Fraction) -> None:
        self.modes, self.power, self.n = modes, power, len(modes.block)
        if self.n > 1 and power not in (1, 2):
            raise NotProved("With several infected states, the proof is for the mean or the mean square.")
        if not modes.domain.non_negative and (self.n > 1 or modes.holds):
            raise NotProved("The states may be negative, so they cannot be compared. Write the plant with flows=.")
        self.width = self.n**2 if power == 2 else self.n
        self.size = self.width * len(modes.all)
        if self.size > MOST_WEIGHTS:
            raise TooLarge(f"it would have {self.size} weights, past the limit of {MOST_WEIGHTS}")
        for mode in modes.all if self.n > 1 else ():
            _require_quiet_at_zero(mode)
        self._switching = np.kron(modes.switching, identity(self.width))
        self._portions = stage_portions(modes.plant)
        timed = [place for place, event in enumerate(modes.plant.events) if event.is_timed]
        self.pulses = {each: self._pulse(each) for each in (None, *timed)}
        self._jumps = [self._random_jumps(mode) for mode in modes.all]
        self._boxes = [mode.box for mode in modes.all]
        self.lag = self._lag() if modes.holds else Fraction(1)
        self.at = functools.cache(self._at)

    def _at(self, levels: Levels) -> Exact:
        """L, such that V has a drift of at most (L w)·m(x) while the states are under these levels."""
        blocks, narrower = [], {symbol(name): (0, level) for name, level in levels}
        for mode, box, jumps in zip(self.modes.all, self._boxes, self._jumps, strict=True):
            blocks.append(_without_negative_links(self._flows(mode, box.changed(narrower)) + jumps).T)
        return _block_diagonal(blocks) + self._switching

    def _pulse(self, event: int | None) -> Exact:
        modes = self.modes
        if event is None:
            return np.kron(identity(len(modes.all))[list(map(modes.after_sample, modes.all))], identity(self.width))
        return _block_diagonal([self._lifted(self.factor(mode.effects[event])).T for mode in modes.all])

    def _flows(self, mode: Mode, box: Box) -> Exact:
        noises = mode.enclosure.tables[1:]
        if self.n == 1 and noises:
            return self.power * moment_above(mode.enclosure, box, self.power)
        above = self._drift_above(mode, box)
        if self.width == self.n:
            return self.power * above
        unit, pairs = identity(self.n), list(itertools.product(range(self.n), repeat=2))
        products = [[combine((1, multiply(g[a, c], g[b, d])) for g in noises) for c, d in pairs] for a, b in pairs]
        return np.kron(above, unit) + np.kron(unit, above) + _above(table_of(products, self.width), box)

    def _drift_above(self, mode: Mode, box: Box) -> Exact:
        """A, with no negative entry off its diagonal, such that the drift of the cases is at most A x."""
        plain, portioned = self._split(mode.enclosure.tables[0][:, : self.n], box)
        if mode.enclosure.holds:
            held_plain, held_portioned = self._least_removal(mode, box)
            plain, portioned = plain + held_plain[:, None] / self.lag, portioned + held_portioned[:, None] / self.lag
        return self._shared_out(plain, portioned)

    def _split(self, table: Table, box: Box) -> tuple[Exact, Exact]:
        """Bounds from above on B and C, where row a of the table is that of B, plus that of C times a's portion."""
        plain, portioned = table.copy(), constant_table(zeros(self.n, self.n))
        for (a, b), entry in np.ndenumerate(table):
            if self.modes.block[a] in self._portions:
                portion = self._portions[self.modes.block[a]][0]
                coefficients, plain[a, b] = factor_out(entry, [portion])
                portioned[a, b] = coefficients.get(portion, {})
        return _above(plain, box), _above(portioned, box)

    def _shared_out(self, plain: Exact, portioned: Exact) -> Exact:
        """A stage's portion of the sum over its chain is that stage itself."""
        result, block = plain.copy(), self.modes.block
        for a, name in enumerate(block):
            if name in self._portions:
                in_chain = np.isin(block, self._portions[name][1])
                result[a, a] += max(portioned[a, in_chain])
                result[a, ~in_chain] += np.maximum(portioned[a, ~in_chain], 0)
        return _without_negative_links(result)

    def _least_removal(self, mode: Mode, box: Box) -> tuple[Exact, Exact]:
        """The most that the held inputs add to each state, plain and portioned, for each case at the last sample."""
        plain, portioned = (bound.max(axis=1) for bound in self._split(mode.enclosure.fed_back, box))
        if max(*plain, *portioned) > 0:
            raise NotProved("A held input adds cases to an infected state, which this proof does not cover.")
        return plain, portioned

    def _lag(self) -> Fraction:
        """From N' <= c N - k N(t_k) for the total cases N."""
        modes = self.modes
        gap, growth, removal = modes.require_clock().period, [], []
        for mode, box in zip(modes.all, self._boxes, strict=True):
            raises = any(max(self.factor(effect, Fraction(0)).sum(axis=0)) > 1 for effect in mode.effects)
            if mode.enclosure.noisy or raises:
                raise NotProved("Noise or an event can raise the cases by any factor over what a held removal saw.")
            growth.append(max(self._shared_out(*self._split(mode.enclosure.tables[0][:, : self.n], box)).sum(axis=0)))
            removal.append(self._sure_removal(*self._least_removal(mode, box)))
        c, k = max(growth), min(removal)
        if c <= k:
            return Fraction(1)
        if (grown := (Interval.of(c) * Interval.of((0, gap))).exp().high) == math.inf:
            raise NotProved("The period is too long for a held removal to count.")
        return rational(round_up(1 + (c - k) * (rational(grown) - 1) / c, 12))

    def _sure_removal(self, plain: Exact, portioned: Exact) -> Fraction:
        """k, where the removal is never limited while there are cases; and else 0."""
        if self.n == 1:
            return -plain.item()
        return -max(portioned) if self._is_one_chain else Fraction(0)

    @property
    def _is_one_chain(self) -> bool:
        return self._portions.get(self.modes.block[0], (None, ()))[1] == self.modes.block

    @functools.cached_property
    def longest_gap(self) -> End:
        """Up to this gap the flows leave some cases, from N' >= -a N - k N(t_k). 0 where that says nothing."""
        if self.n > 1 and not self._is_one_chain:
            return Fraction(0)
        pairs = list(zip(self.modes.all, self._boxes, strict=True))
        try:
            own = max(self._most_taken(mode.enclosure.tables[0][:, : self.n], box) for mode, box in pairs)
            held = max(self._most_taken(mode.enclosure.fed_back, box) for mode, box in pairs)
        except UnboundedRate:
            return Fraction(0)
        return unaided_gap(np.array([[-own]]), np.array([[-held]]), ["N"])

    def _most_taken(self, table: Table, box: Box) -> Fraction:
        """From the total, for each case. The portions of a chain add up to 1."""
        negated = table_of([[combine([(-1, entry)]) for entry in row] for row in table], self.n)
        plain, portioned = self._split(negated, box)
        return rational(max(plain.sum(axis=0) + portioned.max(axis=0)))

    @property
    def may_empty(self) -> bool:
        """Whether a held removal may find nothing left, so that the claim leans on the flow's limit."""
        if not self.modes.holds:
            return False
        moved = any(effect.moves_cases for mode in self.modes.all for effect in mode.effects)
        return moved or self.modes.require_clock().period > self.longest_gap

    def factor(self, effect: Effect, least: Fraction = _LEAST_LEFT) -> Exact:
        """J >= 0, such that the event leaves at most J x."""
        change = effect.linear()
        if not self.modes.domain.non_negative:
            factor = abs(value_range(combine([(1, change.item()), (1, {CONSTANT: Fraction(1)})]), effect.box))
            return np.array([[max(_finite(factor.high, change.item()), least)]])
        return np.maximum(identity(self.n) + _above(change, effect.box), least * identity(self.n))

    def _lifted(self, factor: Exact) -> Exact:
        """What a factor on x is on m(x)."""
        if self.n > 1:
            return np.kron(factor, factor) if self.power == 2 else factor
        return np.array([[_finite((Interval.of(factor.item()) ** self.power).high, {})]])

    def _random_jumps(self, mode: Mode) -> Exact:
        """What the events at random times add to the growth of m(x)."""
        total = zeros(self.width, self.width)
        for effect in mode.effects:
            if effect.event.is_timed or not effect.moves_cases:
                continue
            if self.power == 1 and self.modes.domain.non_negative:
                change = effect.linear(effect.rate)
                total += _above(change, effect.box)
                continue
            gain, rate = self._lifted(self.factor(effect)) - identity(self.width), effect.box.enclose(effect.rate)
            most = _finite(rate.high, expand(effect.rate, effect.box))
            total += np.maximum(max(rate.low, Fraction(0)) * gain, most * gain)
        return total


def _require_quiet_at_zero(mode: Mode) -> None:
    flows = mode.enclosure.domain.flows
    for flow, name in itertools.product(flows.plant.flows, mode.enclosure.block):
        if flow.effect(name) and any(flows.when_empty(name).enclose(g) != ZERO for g in flow.noise.values()):
            raise NotProved(f"The noise on {flow.arrow} acts while {name} is empty, and its limit then adds cases.")


def _above(table: Table, box: Box) -> Exact:
    bounds = [_finite(value_range(entry, box).high, entry) if entry else Fraction(0) for entry in table.flat]
    return np.array(bounds, dtype=object).reshape(table.shape)


def _finite(bound: Fraction | float, of: Polynomial) -> Fraction:
    if abs(bound) == math.inf:
        names = ", ".join(sorted({each.name for each in symbols_in([sum_of_terms(of)]) if ":" not in each.name})[:6])
        raise UnboundedRate(
            f"A rate or a jump of the cases grows with {names or 'the state'}, and no bound on it follows from the "
            "plant. Give a closed population an x0, or write the incidence with a share, as beta*S*I/N."
        )
    return rational(bound)


def _without_negative_links(matrix: Exact) -> Exact:
    return np.where(np.eye(len(matrix), dtype=bool), matrix, np.maximum(matrix, 0 * matrix))


def _block_diagonal(blocks: list[Exact]) -> Exact:
    width = len(blocks[0])
    result = zeros(width * len(blocks), width * len(blocks))
    for i, block in enumerate(blocks):
        result[i * width : (i + 1) * width, i * width : (i + 1) * width] = block
    return result
