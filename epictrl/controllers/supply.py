"""A supply that inputs share at every time, such as the doses of a day: sum of a_i(t, x) u_i <= s(t, x)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from epictrl.errors import InputError, shorten
from epictrl.model import Plant, symbol
from epictrl.model.calculus import degree, gradient
from epictrl.model.evaluation import symbols_in
from epictrl.model.functions import Above, AtLeast, Maximum, Minimum

LEAST_DIVISOR = sp.Rational(1, 10**100)
"""Stands in for a divisor of 0, such as the weight of an empty group."""


class Limit(NamedTuple):
    """`excess <= 0`, with the text that asked for it."""

    text: str
    excess: sp.Expr


def limits_of(text: str, condition: sp.Expr) -> list[Limit]:
    """One for each inequality that the parsed `text` joins by "and"."""
    if isinstance(condition, Minimum):
        return [limit for part in condition.args for limit in limits_of(text, part)]
    if not isinstance(condition, Above | AtLeast):
        raise InputError(f"The constraint {shorten(text)} must be an inequality in the states, such as 'I <= 0.1'.")
    return [Limit(text, -condition.level)]


class Supply(NamedTuple):
    """A limit that is linear in the inputs. `weights` are what one unit of each takes of the supply."""

    text: str
    excess: sp.Expr
    weights: Mapping[sp.Symbol, sp.Expr]

    def room(self, least: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        """What is left of the supply when each input is at its `least`."""
        return -self.excess.xreplace(least)

    def use(self, amounts: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        """What these amounts of some of the inputs take."""
        return sp.Add(*(self.weights[each] * amount for each, amount in amounts.items()))

    def rationed(
        self, asked: Mapping[sp.Symbol, sp.Expr], least: Mapping[sp.Symbol, sp.Expr]
    ) -> dict[sp.Symbol, sp.Expr]:
        """The inputs as `asked`, or if that overdraws the supply, all cut back alike towards their `least`."""
        above = {each: Maximum(asked[each] - least[each], 0) for each in self.weights}
        cut = 1 - share_served(self.room(least), self.use(above))
        return {each: asked[each] - cut * amount for each, amount in above.items()}


def exactly(value: float) -> sp.Expr:
    return sp.Rational(repr(float(value)))


def share_served(room: sp.Expr, wanted: sp.Expr) -> sp.Expr:
    return Minimum(Maximum(room, 0) / Maximum(wanted, LEAST_DIVISOR), 1)


def read_supplies(plant: Plant, texts: Sequence[str], names: Mapping[str, sp.Expr], mend: str) -> list[Supply]:
    """Those that the `texts` state, with these further `names`. If one is no supply, the error ends with `mend`."""
    inputs, supplies = [symbol(name) for name in plant.inputs], []
    for text in texts:
        limits = limits_of(text, plant.parse(text, "a constraint", names=names))
        for number, limit in enumerate(limits, 1):
            name = text if len(limits) == 1 else f"{text} (part {number})"
            supplies.append(_as_supply(Limit(name, limit.excess), inputs, mend))
    return supplies


def _as_supply(limit: Limit, inputs: Sequence[sp.Symbol], mend: str) -> Supply:
    held = set(symbols_in([limit.excess]))
    sharing = [each for each in inputs if each in held]
    if not sharing:
        raise InputError(f"{shorten(limit.text)} holds no input, so it is no supply. {mend}")
    weights = gradient(limit.excess, sharing)
    if not set(sharing).isdisjoint(symbols_in(weights)) or any(degree([limit.excess], u) > 1 for u in sharing):
        raise InputError(f"{shorten(limit.text)} is not linear in the inputs, as 'sum(v*S) <= 5000' is. {mend}")
    return Supply(limit.text, limit.excess, dict(zip(sharing, weights, strict=True)))
