"""Totals of compartments that the loop cannot push past a level (docs/proofs.md, "Invariant totals").

If no noise crosses the border of a set of compartments, their total N obeys N' <= b - d N along every path. So
N <= L is invariant for each L >= b/d, and for d > 0 every start reaches N <= L in finite time if L > b/d.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import sympy as sp
from scipy.sparse import csgraph

from epictrl.exact.box import Box, Total
from epictrl.exact.intervals import ZERO, End, Interval
from epictrl.exact.polynomials import (
    Monomial,
    Polynomial,
    as_expression,
    combine,
    expand,
    factor_out,
    monomial,
    times,
    value_range,
)
from epictrl.model import Flow, Plant, symbol
from epictrl.model.evaluation import subexpressions
from epictrl.model.functions import Above, AtLeast, Floor, IsZero, Sign, Where

_FINITE = Interval.of((-1e30, 1e30))
_JUST_BELOW = Interval.of((-1e-30, 0))
_SWITCHES = (Above, AtLeast, Floor, IsZero, Sign, sp.sign)


@dataclass(frozen=True)
class Balance:
    """For the total N of some states: least_gain - most_loss * N <= N' <= gain - loss * N."""

    gain: End
    loss: End
    least_gain: End
    most_loss: End

    @property
    def level(self) -> End:
        """The least upper bound on N that is invariant."""
        if self.loss < 0 or self.gain == math.inf:
            return math.inf
        return Fraction(0) if self.gain <= 0 else self.gain / self.loss if self.loss else math.inf

    @property
    def floor(self) -> End:
        """The greatest lower bound on N that is invariant."""
        if self.least_gain < 0 or self.most_loss == math.inf:
            return Fraction(0)
        return self.least_gain / self.most_loss if self.most_loss > 0 else math.inf

    def keeps(self, total: Total) -> bool:
        return total.range.high >= self.level and total.range.low <= self.floor

    def attracts(self, total: Total) -> bool:
        return self.loss > 0 and total.range.high > self.level and total.range.low == 0


_UNKNOWN = Balance(math.inf, Fraction(0), -math.inf, math.inf)


def net_change(plant: Plant, state: str, box: Box, noise: str | None = None) -> Polynomial:
    """The state's drift, or its coefficient of one noise, with no flow limited."""
    flows = [flow for flow in plant.flows if state in (flow.source, flow.target) and noise in (None, *flow.noise)]
    return combine(
        (flow.effect(state), expand(flow.rate if noise is None else flow.noise[noise], box)) for flow in flows
    )


def is_abrupt_at_zero(term: Monomial, x: sp.Symbol, box: Box, following: Sequence[sp.Symbol] = ()) -> bool:
    """Whether the term may carry x through 0 even if it is 0 there, as S/(S + R) does where R is 0, or sqrt(|S|).

    The symbols `following` may vanish with x.
    """
    nodes = [node for node in subexpressions([as_expression(term)]) if node.args and node.args[0].has(x, *following)]
    powers = [node for node in nodes if node.func is sp.log or (node.is_Pow and box.enclose(node.exp).low < 1)]
    switches = [node for node in nodes if isinstance(node, _SWITCHES)]
    switches += [node.args[0] for node in nodes if isinstance(node, Where)]
    if not (powers or switches):
        return False
    face, below = box.changed({x: 0}), box.changed({x: _JUST_BELOW})
    steep = [node for node in powers if Fraction(0) in face.enclose(node.args[0])]
    if not any(node.is_Pow and box.enclose(node.exp).low < 0 for node in steep):
        # A root or logarithm of x itself is undefined below 0, so no solution goes there.
        rough = any(below.enclose(node.args[0]).high > 0 for node in steep)
        rough |= any(not below.enclose(node).is_point for node in switches)
        if not rough or below.product(term) == ZERO:
            return False
    finite = box.changed({name: each.clipped(_FINITE) for name, each in box.ranges.items()})
    return not finite.product(times(term, monomial(x, -1))).is_bounded


class Flows:
    """A plant's flows over a box in which every state is non-negative. `when_empty` gives its face at one state's 0."""

    def __init__(self, plant: Plant, box: Box, when_empty: Callable[[str], Box]) -> None:
        self.plant, self.box = plant, box
        self.when_empty = functools.cache(when_empty)
        self.balance = functools.cache(self._balance)
        self.populations = functools.cache(self._populations)
        self.sets_around = functools.cache(self._sets_around)

    def limited_ends(self, flow: Flow) -> list[str]:
        """The ends that the flow may try to draw on while they are empty. Only there can the simulator limit it."""
        ends = []
        for end, outwards in ((flow.source, flow.rate), (flow.target, -flow.rate)):
            if end is not None and self.plant.compartmental:
                empty = self.when_empty(end)
                if empty.enclose(outwards).high > 0 or any(empty.enclose(g) != ZERO for g in flow.noise.values()):
                    ends.append(end)
        return ends

    def ceiling(self, state: str, start: Mapping[str, Fraction]) -> End:
        """A level that the state never passes from this start, by the totals around it."""
        return min(self.most(states, start) for states in self.sets_around(state))

    def most(self, states: tuple[str, ...], start: Mapping[str, Fraction]) -> End:
        """A level that the total of the states never passes from this start."""
        return max(self.balance(states).level, sum(start[name] for name in states))

    def stays_non_negative(self, state: str) -> bool:
        """For a plant of equations: whether the state cannot cross zero while all others are non-negative."""
        empty = self.when_empty(state)
        quiet = not any(net_change(self.plant, state, empty, noise) for noise in self.plant.noises)
        inwards = value_range(net_change(self.plant, state, empty), empty).low >= 0
        return quiet and inwards and not self._jumps_at_zero(state)

    def _jumps_at_zero(self, state: str) -> bool:
        """Whether a term that can lower the state may carry it through 0, whatever its value there."""
        inputs = [symbol(name) for name in self.plant.inputs]
        for noise in (None, *self.plant.noises):
            change = net_change(self.plant, state, self.box, noise)
            for term in (term for term in change if is_abrupt_at_zero(term, symbol(state), self.box, inputs)):
                # Multiplied out, (1 - u) S I/N has a term of either sign.
                alike = {other: x for other, x in change.items() if self._of_states(other) == self._of_states(term)}
                if noise is not None or value_range(alike, self.box).low < 0:
                    return True
        return False

    def _of_states(self, term: Monomial) -> Monomial:
        states = [symbol(name) for name in self.plant.states]
        return frozenset((base, power) for base, power in term if base.has(*states))

    def crossing(self, states: tuple[str, ...]) -> tuple[list[tuple[int, Flow]], Interval] | None:
        """The flows that pass whole into (1) or out of (-1) these states, and the range of what limited ones add.

        None if noise moves their total.
        """
        effects = [((flow.target in states) - (flow.source in states), flow) for flow in self.plant.flows]
        free, limited = [], ZERO
        for effect, flow in [(effect, flow) for effect, flow in effects if effect]:
            if not (ends := self.limited_ends(flow)):
                free.append((effect, flow))
            elif any(self.box.enclose(g) != ZERO for g in flow.noise.values()):
                return None
            else:
                # A term that is 0 whenever the flow is scaled passes whole; any share of the rest may pass.
                terms = sp.Add.make_args(flow.rate)
                whole = sp.Add(*(x for x in terms if all(self.when_empty(end).enclose(x) == ZERO for end in ends)))
                free.append((effect, replace(flow, rate=whole)))
                limited += self.box.enclose(effect * (flow.rate - whole)) | ZERO
        for noise in {name for _, flow in free for name in flow.noise}:
            if combine((effect, expand(flow.noise.get(noise, 0), self.box)) for effect, flow in free):
                return None
        return free, limited

    def _balance(self, states: tuple[str, ...]) -> Balance:
        if (crossing := self.crossing(states)) is None:
            return _UNKNOWN
        free, limited = crossing
        changes = [(effect, expand(flow.rate, self.box)) for effect, flow in free]
        balance = self._bound(combine(changes), states, limited)
        if balance.level < math.inf:
            return balance
        # Multiplied out, (1 + cos(t)/2) S I has a term of either sign. An outflow may be left out of an upper bound.
        kept = [
            change
            for change, (effect, flow) in zip(changes, free, strict=True)
            if not self.box.enclose(effect * flow.rate).high <= 0 < value_range(combine([change]), self.box).high
        ]
        above = self._bound(combine(kept), states, limited)
        return replace(balance, gain=above.gain, loss=above.loss) if above.level < math.inf else balance

    def _bound(self, net: Polynomial, states: Sequence[str], limited: Interval) -> Balance:
        coefficients, rest = factor_out(net, map(symbol, states))
        constant = value_range(rest, self.box) + limited
        losses, lowest, logistic = [], [], []
        for x in map(symbol, states):
            rate = value_range(coefficients.get(x, {}), self.box)
            quadratic, linear = factor_out(coefficients.get(x, {}), [x])
            crowding, growth = (value_range(part, self.box).high for part in (quadratic.get(x, {}), linear))
            if crowding < 0 < growth < math.inf:
                logistic.append((growth, -crowding))
                losses.append(growth)
            else:
                losses.append(-rate.high)
            lowest.append(rate.low)
        loss = min(losses)
        if loss < 0:
            return _UNKNOWN
        # c x - q x^2 <= (c + d)^2 / (4 q) - d x
        gain = constant.high + sum((growth + loss) ** 2 / (4 * crowding) for growth, crowding in logistic)
        return Balance(gain, loss, constant.low, -min(lowest))

    def _populations(self) -> list[tuple[str, ...]]:
        """The sets of states that flows connect."""
        if not self.plant.compartmental:
            return [self.plant.states]
        count, labels = csgraph.connected_components(self._links, directed=False)
        return [self._named(np.flatnonzero(labels == label)) for label in range(count)]

    def _sets_around(self, state: str) -> list[tuple[str, ...]]:
        """Sets with this state whose totals may be invariant: all that feeds it, and its whole population."""
        whole = next(each for each in self.populations() if state in each)
        if not self.plant.compartmental:
            return [(state,), tuple(each for each in whole if each == state or each in self.plant.infected), whole]
        feeding = csgraph.breadth_first_order(self._links.T.copy(), self.plant.states.index(state))[0]
        return [self._named(feeding), whole]

    def _named(self, places: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.plant.states[place] for place in sorted(places))

    @functools.cached_property
    def _links(self) -> np.ndarray:
        place = {name: i for i, name in enumerate(self.plant.states)}
        links = np.zeros((len(place), len(place)))
        for flow in self.plant.flows:
            if flow.source is not None and flow.target is not None:
                links[place[flow.source], place[flow.target]] = 1
                if any(self.box.enclose(g) != ZERO for g in flow.noise.values()):
                    links[place[flow.target], place[flow.source]] = 1
        return links
