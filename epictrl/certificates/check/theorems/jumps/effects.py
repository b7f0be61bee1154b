"""`Effect`: what one event does to the states, with its moves limited (docs/jumps.md, "Events")."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

import sympy as sp

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.exact.box import Box, Total
from epictrl.exact.intervals import ONE, UNIT, ZERO, End, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import Polynomial, combine, expand, factor_out, multiply, value_range
from epictrl.exact.slopes import NoSlope
from epictrl.exact.tables import Table, table_of
from epictrl.model import symbol
from epictrl.model.events import Event, Move, Poisson


class Effect:
    """Each move carries a share of its amount, which is 1 unless its source may run short.

    Args:
        commands: What the inputs are at this event, where that is known better than by their ranges.
    """

    def __init__(
        self, event: Event, enclosure: Enclosure, commands: Mapping[sp.Expr, sp.Expr], *, rounded: bool
    ) -> None:
        self.event, self.enclosure, self.rounded = event, enclosure, rounded
        self._factoring = enclosure.feedback.factoring
        self.moves = _as_moves(event.substituted(commands))
        self.amounts = [self._range(move.amount) for move in self.moves]
        shares = {symbol(f"moved:{event.name},{k}"): self._share(k) for k in range(len(self.moves))}
        self._factoring.box = self.box.changed(shares)
        self._carried = [expand(share * move.amount, self.box) for share, move in zip(shares, self.moves, strict=True)]
        self._require_signs()

    @property
    def box(self) -> Box:
        return self._factoring.box

    def _range(self, expression: sp.Expr) -> Interval:
        return self.box.enclose(expression) & value_range(expand(expression, self.box), self.box)

    def _drawn_on(self, k: int) -> list[str]:
        """The compartments that this move may take from."""
        move, amount = self.moves[k], self.amounts[k]
        ends = [move.source] * (amount.high > 0) + [move.target] * (amount.low < 0)
        return [end for end in ends if end in self.enclosure.plant.compartments]

    def _share(self, k: int) -> Interval:
        if not (ends := self._drawn_on(k)):
            return ONE
        takers = [j for j in range(len(self.moves)) if ends[0] in self._drawn_on(j)]
        # Two amounts that are rounded up may together be more than there is.
        if any(self.amounts[j].low < 0 < self.amounts[j].high for j in takers) or (self.rounded and len(takers) > 1):
            return UNIT
        signed = ((1 if self.amounts[j].high > 0 else -1, expand(self.moves[j].amount, self.box)) for j in takers)
        per_head, rest = self._affine_above(combine(signed), ends[0])
        if rest <= 0 and per_head <= 1:
            return ONE
        return Interval(1 / per_head, Fraction(1)) if rest <= 0 and len(takers) == 1 and per_head < math.inf else UNIT

    def _affine_above(self, polynomial: Polynomial, state: str) -> tuple[End, End]:
        """(a, b) with polynomial <= a state + b, where the state is not negative."""
        coefficients, rest = factor_out(polynomial, [symbol(state)])
        return value_range(coefficients.get(symbol(state), {}), self.box).high, value_range(rest, self.box).high

    def _require_signs(self) -> None:
        """Nothing limits a move out of a state that is no compartment."""
        plant, possible = self.enclosure.plant, self.enclosure.domain.flows.box
        for name in plant.states:
            if name not in plant.compartments and possible.enclose(symbol(name)).low >= 0:
                per_head, rest = self._affine_above(combine([(-1, self.change(name))]), name)
                if per_head > 1 or rest > 0:
                    raise NotProved(f"{self.name} may take {name} below 0. Write the plant with flows=.")

    @property
    def name(self) -> str:
        return self.event.name.capitalize()

    def change(self, state: str) -> Polynomial:
        """What the state gains. With whole people, the mean of that."""
        signs = ((move.target == state) - (move.source == state) for move in self.moves)
        return combine(zip(signs, self._carried, strict=True))

    def change_above(self, state: str) -> tuple[End, End]:
        """(a, b) such that a non-negative state gains at most a times itself, plus b."""
        return self._affine_above(self.change(state), state)

    @property
    def moves_cases(self) -> bool:
        return any(map(self.change, self.enclosure.block))

    def require_kept(self, total: Total) -> None:
        for move, amount in zip(self.moves, self.amounts, strict=True):
            inwards = Interval.of((move.target in total.states) - (move.source in total.states)) * amount
            if inwards.high > 0 or (inwards != ZERO and total.range.low > 0):
                raise NotProved(f"{self.name} may take {' + '.join(total.states)} out of its range.")

    @property
    def rate(self) -> sp.Expr:
        """Of an event at random times."""
        assert isinstance(self.event.trigger, Poisson)
        if self._range(self.event.trigger.rate).low < 0:
            raise NotProved(f"The rate of {self.event.name} is not shown to stay at 0 or more.")
        return self.event.trigger.rate

    def linear(self, weight: sp.Expr = sp.S.One, *, exactly: bool = False) -> Table:
        """D, such that `weight` times the change of the block x is at most D x, or with `exactly` equal to it."""
        domain, rows = self.enclosure.domain, []
        for name in domain.block:
            row, rest = self._split(multiply(expand(weight, self.box), self.change(name)))
            if rest and (not domain.non_negative or value_range(rest, self.box).high > 0):
                raise NotProved(
                    f"{self.name} changes {name} by an amount that does not vanish with {domain.subject}. Where cases "
                    "are imported they do not die out, and assure can bound how many there are."
                )
            if rest and exactly:
                raise NotProved(f"{self.name} takes from {name} an amount that is not in proportion to the cases.")
            rows.append(row)
        return table_of(rows, len(domain.block))

    def _split(self, polynomial: Polynomial) -> tuple[list[Polynomial], Polynomial]:
        """The coefficients of the block, and a rest. That holds the inputs' terms, and any that has no slope."""
        domain = self.enclosure.domain
        try:
            row, rest = self._factoring.split(polynomial)
        except NoSlope:
            coefficients, rest = factor_out(polynomial, map(symbol, domain.block))
            return [coefficients.get(symbol(name), {}) for name in domain.block], rest
        of_inputs = zip(row[len(domain.block) :], domain.moving_inputs, strict=True)
        terms = [rest, *(multiply(each, expand(symbol(name), self.box)) for each, name in of_inputs)]
        return row[: len(domain.block)], combine((1, each) for each in terms)


def _as_moves(event: Event) -> Sequence[Move]:
    """To set a state is to move the difference into it, if nothing else in the event touches that state."""
    moves = [x if isinstance(x, Move) else Move(None, x.state, x.value - symbol(x.state)) for x in event.actions]
    ends = [end for move in moves for end in (move.source, move.target)]
    for action in event.actions:
        if not isinstance(action, Move) and ends.count(action.state) > 1:
            raise NotProved(f"{event.name.capitalize()} sets {action.state} and also changes it. Make that one step.")
    return moves
