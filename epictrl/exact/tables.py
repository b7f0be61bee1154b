"""Matrices of polynomials, and the factoring of an expression into a row of one."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.exact.box import Box
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import (
    CONSTANT,
    Monomial,
    Polynomial,
    as_expression,
    combine,
    constant_of,
    expand,
    factor_out,
    multiply,
    premises_of,
    sum_of_terms,
    value_range,
)
from epictrl.exact.rationals import Exact, rational
from epictrl.exact.slopes import NoSlope, Slopes, is_undefined
from epictrl.model import symbol
from epictrl.model.evaluation import subexpressions, symbols_in

Table = NDArray[Any]
"""An array of polynomials."""


def table_of(rows: Sequence[Sequence[Polynomial]], width: int) -> Table:
    table = np.empty((len(rows), width), dtype=object)
    for i, row in enumerate(rows):
        table[i] = row
    return table


def constant_table(matrix: Exact) -> Table:
    return table_of([[{CONSTANT: rational(x)} if x else {} for x in row] for row in matrix], matrix.shape[1])


def constant_matrix(table: Table) -> Exact | None:
    """The table's values, if no entry varies."""
    values = [constant_of(entry) for entry in table.flat]
    return None if None in values else np.array(values, dtype=object).reshape(table.shape)


def table_product(left: Table, right: Table) -> Table:
    rows = [
        [combine((1, multiply(a, b)) for a, b in zip(row, column, strict=True) if a and b) for column in right.T]
        for row in left
    ]
    return table_of(rows, right.shape[1])


def table_sum(first: Table, second: Table) -> Table:
    rows = [[combine([(1, a), (1, b)]) for a, b in zip(x, y, strict=True)] for x, y in zip(first, second, strict=True)]
    return table_of(rows, first.shape[1])


def hull(table: Table, box: Box) -> tuple[Exact, Exact]:
    """Lower and upper bounds on each entry. Raises `NotProved` where there is none."""
    low, high = np.empty_like(table), np.empty_like(table)
    for place, entry in np.ndenumerate(table):
        interval = value_range(entry, box)
        if not interval.is_bounded:
            premises = (each for term in entry for each in premises_of(term, box))
            open_ended = (each for each in premises if not box.product(each).is_bounded)
            raise unbounded(next(open_ended, next(iter(entry))), box)
        low[place], high[place] = rational(interval.low), rational(interval.high)
    return low, high


def unbounded(premise: Monomial, box: Box) -> NotProved:
    """The reason to give when a factor of a rate has no finite range."""
    factor = as_expression(premise)
    names = sorted(each.name for each in symbols_in([factor]) if not box.enclose(each).is_point)
    mend = "for a closed population, give the plant an x0 that fixes its size"
    if any(box.enclose(each).low == -math.inf for each in symbols_in([factor])):
        mend = "if the states are compartments, write the plant with flows=, which keeps them from going negative"
    return NotProved(
        f"The factor {str(factor)[:80]} of a rate has no bound that follows from the plant. Give region= a range for "
        f"{', '.join(names[:6])} or, {mend}."
    )


class Factoring:
    """Writes polynomials as Σ coefficient · variable + rest, where the rest is what is left with the variables at 0.

    A term with a variable as a factor is divided by it. Any other, such as 1 - exp(-I), gets its slopes, and these may
    hold new symbols. `box` has the ranges of those too.
    """

    def __init__(self, variables: Sequence[sp.Symbol], box: Box) -> None:
        self.variables, self.box = list(variables), box
        self._slopes = Slopes({each: sp.S.Zero for each in variables if not box.enclose(each).is_point})
        self._frozen: dict[sp.Expr, sp.Symbol] = {}

    def split(self, polynomial: Polynomial) -> tuple[list[Polynomial], Polynomial]:
        """The coefficients and the rest. Raises `NoSlope` for a term that jumps, or has no bounded slope."""
        coefficients, others = factor_out(polynomial, self.variables)
        row = [coefficients.get(each, {}) for each in self.variables]
        if not others:
            return row, {}
        typed = sum_of_terms(others)
        term = self._with_totals_frozen(typed)
        try:
            slopes = self._slopes.of(term)
        except NoSlope:
            raise NoSlope(typed, ()) from None
        rest = self._slopes.at_centre(term)
        if any(map(is_undefined, [rest, *slopes.values()])):
            raise NoSlope(typed, ())
        self.box = self._slopes.with_secants(self.box)
        if not all(self.box.enclose(each).is_bounded for each in symbols_in(slopes.values()) if each in self.secants):
            raise NoSlope(typed, ())
        for place, variable in enumerate(self.variables):
            if variable in slopes:
                row[place] = combine([(1, row[place]), (1, expand(slopes[variable], self.box))])
        return row, expand(rest, self.box)

    @property
    def secants(self) -> list[sp.Symbol]:
        return list(self._slopes.secants)

    @property
    def hidden(self) -> list[sp.Expr]:
        """The expressions that the new symbols depend on."""
        return [*self._frozen, *(each.derivative for each in self._slopes.secants.values())]

    def narrowed(self, box: Box) -> Box:
        """A smaller box, with the new symbols' ranges over it."""
        return self._slopes.with_secants(box.changed({name: box.enclose(x) for x, name in self._frozen.items()}))

    def _with_totals_frozen(self, term: sp.Expr) -> sp.Expr:
        """With the variables at 0 a total would be below its least value. So each sum that holds one is a factor."""
        floored = [total.symbols for total in self.box.totals if total.range.low > Fraction(0)]
        for node in subexpressions([term]):
            if node.is_Add and node not in self._frozen and any(each <= set(node.args) for each in floored):
                self._frozen[node] = symbol(f"sum:{len(self._frozen)}")
                self.box = self.box.changed({self._frozen[node]: self.box.enclose(node)})
        return term.xreplace(self._frozen)
