"""Linear bounds on the rates of some states, and the growth that they ask of an envelope.

Proof: docs/capacity.md, "The rates" and "Lemma 1".
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from flint import arb

from epictrl.certificates.check.balance import net_change
from epictrl.certificates.check.theorems.capacity.outbreak import Outbreak, Regime
from epictrl.exact.box import Box
from epictrl.exact.intervals import End, Interval
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.exact.polynomials import Polynomial, factor_out, sum_of_terms, value_range
from epictrl.exact.rationals import Exact, rational, rationals
from epictrl.model import symbol
from epictrl.model.display import expression_text

MAX_STATES = 32

Row = list[Polynomial]
"""The coefficient of each state, and last the rest."""


@dataclass(frozen=True)
class Rates:
    """The drift is at most `drift` x + `inflow` - `removal`, and noise k at most `noise[k]` x in size.

    They are fractions, until they are `converted` to balls for the check or to floats for a search.

    Attributes:
        random: The places of the random states.
    """

    drift: Exact
    inflow: Exact
    removal: Exact
    noise: Exact
    random: list[int]

    def converted(self, convert: Callable[[Exact], Exact]) -> "Rates":
        return Rates(convert(self.drift), convert(self.inflow), convert(self.removal), convert(self.noise), self.random)

    def growth(self, v: Exact, anchor: Exact, power: arb | float) -> Exact:
        """F(v): the least slope of ln v. The removal's share is taken by its tangent at `anchor`."""
        ratios = v[None, :] / v[:, None]
        flows = self.drift * ratios
        slope = flows.sum(axis=1) + self.inflow / v - self.removal * (2 - v / anchor) / anchor
        if random := self.random:
            among = flows.take(random, axis=0).take(random, axis=1)
            noises = (self.noise * ratios).take(random, axis=1).take(random, axis=2)
            variances = (noises * noises.sum(axis=2, keepdims=True)).sum(axis=0)
            passed_on = (among.sum(axis=0) - among.sum(axis=1)) * (1 / power)
            spread = (variances.sum(axis=1) * (power - 2) + 2 * variances.sum(axis=0)) * ((power - 1) / (2 * power))
            slope[random] += passed_on + spread + (self.inflow / v)[random]
        return slope


class Cases:
    """The states that an envelope bounds, with their rates as linear forms in them.

    Attributes:
        drifts: A row for each state.
        noises: The same for each of the plant's noises.
        random: The places of the states with noise, and of all that appear in the rates of a random state.
    """

    def __init__(self, outbreak: Outbreak, states: Sequence[str]) -> None:
        plant = outbreak.plant
        if not states or len(set(states).intersection(plant.states)) != len(states):
            raise NotProved("The evidence must name distinct states of the plant.")
        if len(states) > MAX_STATES:
            raise TooLarge(f"it would be about {len(states)} states, past the limit of {MAX_STATES}")
        self.outbreak, self.states = outbreak, tuple(states)
        self.start = rationals([outbreak.start[name] for name in states])
        self.drifts, *self.noises = (
            [self.row(net_change(plant, name, outbreak.box, noise), name) for name in states]
            for noise in (None, *plant.noises)
        )
        for rows in self.noises:
            for name, row in zip(states, rows, strict=True):
                if row[-1]:
                    raise NotProved(f"The noise of {name} has the term {self._shown(row[-1])}, which needs no cases.")
        noisy = {i for rows in self.noises for i, row in enumerate(rows) if any(row)}
        self.random = self.feeding(noisy)
        self.rates = functools.cache(self._rates)

    def row(self, polynomial: Polynomial, own: str | None = None) -> Row:
        """A term with several states goes to `own`, so that a loss stays on the diagonal."""
        coefficients, rest = factor_out(polynomial, map(symbol, sorted(self.states, key=lambda name: name != own)))
        return [*(coefficients.get(symbol(name), {}) for name in self.states), rest]

    def feeding(self, places: set[int]) -> list[int]:
        """These states, and all that appear in their rates, directly or through others."""
        tables, found = [self.drifts, *self.noises], set(places)
        while new := {j for rows in tables for i in found for j, entry in enumerate(rows[i][:-1]) if entry} - found:
            found |= new
        return sorted(found)

    def upper(self, row: Row, box: Box) -> Exact:
        return rationals([self._finite(value_range(entry, box).high, entry) for entry in row])

    def lower(self, row: Row, box: Box) -> Exact:
        return rationals([self._finite(value_range(entry, box).low, entry) for entry in row])

    def sizes(self, rows: Sequence[Row], box: Box) -> Exact:
        """Bounds on the size of each coefficient, in rows that have no rest."""
        ends = [self._finite(abs(value_range(entry, box)).high, entry) for row in rows for entry in row[:-1]]
        return rationals(ends).reshape(len(rows), len(self.states))

    def _rates(self, regime: Regime) -> Rates:
        box, size = self.outbreak.under(regime), len(self.states)
        upper = np.array([self.upper(row, box) for row in self.drifts])
        drift, rest = upper[:, :-1], upper[:, -1]
        return Rates(
            drift=np.where(np.eye(size, dtype=bool), drift, positive_part(drift)),
            inflow=positive_part(rest),
            removal=positive_part(-rest),
            noise=self.sizes([row for rows in self.noises for row in rows], box).reshape(-1, size, size),
            random=self.random,
        )

    def _finite(self, end: End, entry: Polynomial) -> Fraction:
        if abs(end) == math.inf:
            raise NotProved(
                f"A rate has the factor {self._shown(entry)}, for which no bound is found. Bound the inputs and the "
                "population."
            )
        return rational(end)

    def _shown(self, polynomial: Polynomial) -> str:
        return expression_text(sum_of_terms(polynomial), self.outbreak.plant.states)[:80]


def positive_part(values: Exact) -> Exact:
    return np.where(values > 0, values, 0 * values)


def power_of(base: Fraction, exponent: Fraction) -> End:
    """An upper bound, for a base of 0 or more."""
    return (Interval.of(base).log() * Interval.of(exponent)).exp().high if base else Fraction(0)
