"""The memberships λ_i(X) that blend the rules of a Takagi-Sugeno model. They saturate outside the sector."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from epictrl.model import parse, symbol
from epictrl.model.functions import clip
from epictrl.model.totals import decimal


@dataclass(frozen=True, eq=False)
class Memberships:
    """Attributes:
    states: The states that they may read.
    sector: The range of each premise variable.
    premises: Triples (expression, low, high). There is a rule for each corner of that box, the high end first.
    given: One expression for each rule, in place of `premises`.
    """

    states: Sequence[str]
    sector: Mapping[str, tuple[float, float]]
    premises: Sequence[tuple[str, float, float]]
    given: Sequence[str]

    def parse(self, text: str) -> sp.Expr:
        return parse(text, {name: symbol(name) for name in self.states}, "a membership")

    def premise_weights(self) -> list[sp.Expr]:
        """Each premise's place in its range, from 0 at the low end to 1 at the high end, before it is clipped."""
        return [(self.parse(text) - decimal(low)) / (decimal(high) - decimal(low)) for text, low, high in self.premises]

    def formulas(self) -> list[sp.Expr]:
        if self.given:
            held = {symbol(name): clip(symbol(name), *map(decimal, ends)) for name, ends in self.sector.items()}
            return [self.parse(text).xreplace(held) for text in self.given]
        weights = [clip(weight, sp.S.Zero, sp.S.One) for weight in self.premise_weights()]
        return [sp.Mul(*corner) for corner in itertools.product(*((weight, 1 - weight) for weight in weights))]
