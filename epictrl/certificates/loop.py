"""The infected block of a closed loop, written exactly as a linear system with bounded coefficients.

With x the infected states (all states, if none is marked) and v = K x(t_k) the held command,

    dx = (A x + B v) dt + sum_j (G_j x + H_j v) dW_j + sum_i d_i dL_i.

A, B, G and H depend on whatever lies in the box. A clipped input is s v for a share s in a known range, which is part
of B and H. Each L_i is a flow that the simulator holds back: it grows only while one compartment is empty.
docs/proofs.md derives this under "The loop as a linear system".
"""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.certificates.box import Box, Total
from epictrl.certificates.certificate import NotProved, Scope, TooLarge
from epictrl.certificates.embedding import embed_expanded, unbounded
from epictrl.certificates.exact import Exact, rational, rationals
from epictrl.certificates.intervals import EVERYTHING, NON_NEGATIVE, ONE, ZERO, End, Interval
from epictrl.certificates.invariant import flows_over, net_change
from epictrl.certificates.polynomials import (
    Polynomial,
    as_expression,
    combine,
    expand,
    factor_out,
    monomial,
    multiply,
    premises_of,
    value_range,
)
from epictrl.certificates.setting import Setting, describe_totals
from epictrl.model import TIME, Flow, Plant, functions, symbol
from epictrl.model.evaluation import subexpressions, symbols_in

MAX_BLOCK = 64
_JUMPS = (functions.Above, functions.AtLeast, functions.IsZero, functions.Sign, functions.Floor, functions.Where)

Table = NDArray[Any]
"""An array of polynomials."""


@dataclass(frozen=True)
class Push:
    """Holding a flow back moves x along `direction`, and happens only while x[face] = 0."""

    direction: tuple[int, ...]
    face: int


class Loop:
    """Args:
    gain: K, inputs by all states.
    unaided: The caller's proof shows that x stays non-negative, which a plant of equations does not ensure.
    """

    def __init__(self, plant: Plant, gain: NDArray[np.float64], setting: Setting, *, unaided: bool = False) -> None:
        self.plant, self.setting, self.matrix = plant, setting, gain
        self.block = block_of(plant)
        if len(self.block) > MAX_BLOCK:
            raise TooLarge(f"it would be about {len(self.block)} states, past the limit of {MAX_BLOCK}")
        if others := [name for j, name in enumerate(plant.states) if gain[:, j].any() and name not in self.block]:
            raise NotProved(
                f"The gain reads {', '.join(others)}, so the input need not vanish with the infection. "
                "The proofs cover gains on infected states only."
            )
        self.gain = rationals(gain[:, [plant.states.index(name) for name in self.block]])
        self.noisy = plant.is_noisy_unless(dict(setting.uncertain))
        self.non_negative = plant.compartmental or unaided
        self.slopes: dict[sp.Symbol, sp.Expr] = {}
        """Coefficients that stand for a derivative at an unknown point."""

        fixed = setting.parameters(plant).ranges | {TIME: NON_NEGATIVE}
        everywhere = fixed | {symbol(name): NON_NEGATIVE if self.non_negative else EVERYTHING for name in plant.states}
        self.flows = flows_over(plant, self._with_inputs(Box(everywhere)))
        outside = [name for name in plant.states if name not in self.block]
        self.in_orthant = plant.compartmental or (unaided and all(map(self.flows.stays_non_negative, outside)))
        if not self.in_orthant:
            everywhere |= dict.fromkeys(map(symbol, outside), EVERYTHING)
        asked = {symbol(name): everywhere[symbol(name)] & interval for name, interval in setting.region}
        self.box = self._with_inputs(Box(everywhere | asked, setting.totals))
        self._check_setting()

    def _command(self, row: Exact, box: Box) -> Interval:
        return value_range({monomial(symbol(name)): k for name, k in zip(self.block, row, strict=True) if k}, box)

    def _with_inputs(self, box: Box) -> Box:
        """Add the range of each input, and of the share of its command that passes its bounds."""
        ranges = {}
        for (name, ends), row in zip(self.plant.bounds.items(), self.gain, strict=True):
            bounds, command = Interval.of(ends), self._command(row, box)
            if row.any() and Fraction(0) not in bounds:
                raise NotProved(f"The bounds of {name} exclude 0, so the input does not vanish with the state.")
            applied = Interval(*(min(max(end, bounds.low), bounds.high) for end in (command.low, command.high)))
            ranges[symbol(name)] = applied
            passing = min(_passing(applied.low, command.low), _passing(applied.high, command.high))
            ranges[share_of(name)] = ONE if self.setting.unsaturated else Interval(passing, Fraction(1))
        return box.changed(ranges)

    def _check_setting(self) -> None:
        for name in self.block:
            if Fraction(0) not in self.box.enclose(symbol(name)) or self.box.enclose(symbol(name)).is_point:
                raise NotProved(f"The region must hold {name} = 0, where the loop is to settle, and more than that.")
        sums = [sp.Add(*total.symbols) for total in self.setting.totals]
        if any(each.low > each.high for each in [*self.box.ranges.values(), *map(self.box.enclose, sums)]):
            raise NotProved("The region holds no admissible state.")
        if self.setting.totals and not self.in_orthant:
            raise NotProved("Totals bound nothing where states may be negative.")
        if not self.setting.region:
            for total, text in zip(self.setting.totals, describe_totals(self.setting.totals), strict=True):
                if not self.flows.balance(total.states).keeps(total):
                    raise NotProved(f"The set {text} is not shown to be invariant.")
        if self.setting.unsaturated and not self.linear_near_zero:
            raise NotProved("An input is clipped however small the state is. Check the signs of the gain.")

    @property
    def saturates(self) -> bool:
        return any(self.box.enclose(share_of(name)) != ONE for name in self.plant.inputs)

    @property
    def linear_near_zero(self) -> bool:
        """Whether every small enough state gives commands within the bounds, or the input never changes."""
        commands = (self._command(row, self.flows.box) for row in self.gain)
        return all(
            self.flows.box.enclose(symbol(name)).is_point
            or ((low < 0 or command.low == 0) and (high > 0 or command.high == 0))
            for (name, (low, high)), command in zip(self.plant.bounds.items(), commands, strict=True)
        )

    @functools.cached_property
    def tables(self) -> list[Table]:
        """[A B], and then [G_j H_j] for each noise that reaches the block."""
        if self.plant.demographic_noise:
            raise NotProved(
                "Demographic noise moves whole individuals, so it has no linear bound near zero, and the proofs do not "
                "cover it. Certify the plant with demographic_noise=False for the limit of large counts."
            )
        tables = [self._table(noise) for noise in (None, *self.plant.noises)]
        self.box = self.box.changed({stand_in: self._slope_range(slope) for stand_in, slope in self.slopes.items()})
        return tables[:1] + [table for table in tables[1:] if any(table.flat)]

    def _table(self, noise: str | None) -> Table:
        variables = [symbol(name) for name in (*self.block, *self.plant.inputs)]
        factors: list[Polynomial] = [{frozenset(): Fraction(1)}] * len(self.block)
        factors += [expand(share_of(name), self.box) for name in self.plant.inputs]
        table = np.empty((len(self.block), len(variables)), dtype=object)
        for i, name in enumerate(self.block):
            net = net_change(self.plant, name, self.box, noise)
            if not net:
                table[i] = [{} for _ in variables]
                continue
            coefficients, rest = factor_out(net, variables)
            slopes = self._mean_value(rest, variables, f"The {'drift' if noise is None else 'noise'} of {name}")
            for j, (variable, factor) in enumerate(zip(variables, factors, strict=True)):
                entry = coefficients.get(variable, {}) | slopes.get(variable, {})
                table[i, j] = multiply(entry, factor) if entry else {}
        return table

    def _mean_value(self, rest: Polynomial, variables: list[sp.Symbol], what: str) -> dict[sp.Symbol, Polynomial]:
        """A term such as 1 - exp(-I) has no factor I, but equals its gradient at some point times the variables."""
        if not rest:
            return {}
        term = sp.Add(*(sp.Rational(c.numerator, c.denominator) * as_expression(m) for m, c in rest.items()))
        typed, term = term, self._with_totals_frozen(term)
        moving = [each for each in symbols_in([term]) if each in variables and not self.box.enclose(each).is_point]
        jumps = any(isinstance(node, _JUMPS) and node.has(*moving) for node in subexpressions([term]))
        if jumps or expand(term, self.box.changed(dict.fromkeys(moving, 0))):
            others = sorted({each.name for each in symbols_in([typed])}.intersection(self.plant.states) - {*self.block})
            hint = "" if self.plant.infected else " Name the states that are to die out in infected=."
            hint += f" If {others[0]} holds infection too, add it to infected=." if others and not moving else ""
            raise NotProved(
                f"{what} has the term {str(typed)[:80]}, which does not vanish smoothly with {self.subject}.{hint}"
            )
        result = {}
        for variable in moving:
            stand_in = symbol(f"slope:{len(self.slopes)}")
            self.slopes[stand_in] = term.diff(variable)
            if not self._slope_range(self.slopes[stand_in]).is_bounded:
                raise unbounded(monomial(self.slopes[stand_in]), self.box)
            result[variable] = {monomial(stand_in): Fraction(1)}
        return result

    def _slope_range(self, slope: sp.Expr) -> Interval:
        """Between x and 0, where a total may be below its least value. Differentiating can bring such a sum about."""
        return Box(self.box.ranges, (Total(t.states, t.range | ZERO) for t in self.box.totals)).enclose(slope)

    def _with_totals_frozen(self, term: sp.Expr) -> sp.Expr:
        """On the way from x to 0 a total falls below its least value. So each sum that holds one becomes a factor."""
        floored = [total.symbols for total in self.setting.totals if total.range.low > 0]
        sums = [node for node in subexpressions([term]) if node.is_Add and any(x <= set(node.args) for x in floored)]
        frozen = {node: symbol(f"sum:{len(self.box.ranges) + k}") for k, node in enumerate(sums)}
        if frozen:
            self.box = self.box.changed({stand_in: self.box.enclose(node) for node, stand_in in frozen.items()})
        return term.xreplace(frozen)

    @functools.cached_property
    def vertices(self) -> tuple[tuple[Exact, ...], ...]:
        """Values of the `tables` in whose convex hull they always lie."""
        tables = self.tables  # this adds the slopes to the box
        return embed_expanded(tables, self.box, joint=self.setting.joint).vertices

    @functools.cached_property
    def feedback(self) -> Table:
        """F = B K."""
        n = len(self.block)
        table = np.empty((n, n), dtype=object)
        for i, j in np.ndindex(n, n):
            table[i, j] = combine((k, b) for k, b in zip(self.gain[:, j], self.tables[0][i, n:], strict=True) if b)
        return table

    @functools.cached_property
    def _limits(self) -> list[tuple[Flow, str]]:
        touching = [flow for flow in self.plant.flows if flow.source in self.block or flow.target in self.block]
        return [(flow, end) for flow in touching for end in self.flows.limited_ends(flow)]

    @functools.cached_property
    def pushes(self) -> list[Push]:
        """The limits that act while a state of the block is empty."""
        found = (
            Push(tuple(flow.effect(end) * flow.effect(name) for name in self.block), self.block.index(end))
            for flow, end in self._limits
            if end in self.block
        )
        return list(dict.fromkeys(found))

    @property
    def outer_limits(self) -> list[str]:
        """Other compartments that limit a flow into the block when they are empty. That only takes cases away."""
        return list(dict.fromkeys(end for _, end in self._limits if end not in self.block))

    @property
    def exits(self) -> list[str]:
        """The events at which the claim ends."""
        exits = ["the state leaves the region"] * bool(self.setting.region)
        exits += ["a command K x leaves its input's bounds"] * self.setting.unsaturated
        # With several infected states, taking cases from one can raise a quadratic Lyapunov function.
        return exits + [f"{name} is empty" for name in self.outer_limits if len(self.block) > 1]

    @property
    def scope(self) -> Scope:
        return "region" if self.exits else "global"

    def hull(self, table: Table, box: Box | None = None) -> tuple[Exact, Exact]:
        """Lower and upper bounds on each entry, over the loop's box or another."""
        box = box or self.box
        low, high = np.empty_like(table), np.empty_like(table)
        for place, entry in np.ndenumerate(table):
            interval = value_range(entry, box)
            if not interval.is_bounded:
                premises = (each for term in entry for each in premises_of(term, box))
                open_ended = (each for each in premises if not box.product(each).is_bounded)
                raise unbounded(next(open_ended, next(iter(entry))), box)
            low[place], high[place] = rational(interval.low), rational(interval.high)
        return low, high

    @property
    def subject(self) -> str:
        """The block, in a sentence."""
        if len(self.block) > 6:
            return f"the vector of {len(self.block)} {'infected ' if self.plant.infected else ''}states"
        return self.block[0] if len(self.block) == 1 else f"({', '.join(self.block)})"


def block_of(plant: Plant) -> tuple[str, ...]:
    """The states that a certificate is about."""
    return tuple(name for name in plant.states if name in plant.infected or not plant.infected)


def noise_reaches_block(plant: Plant, setting: Setting) -> bool:
    box = setting.parameters(plant)
    flows = [flow for flow in plant.flows if not plant.infected or {flow.source, flow.target} & set(plant.infected)]
    return any(box.enclose(g) != ZERO for flow in flows for g in flow.noise.values())


def share_of(input_name: str) -> sp.Symbol:
    return symbol(f"share:{input_name}")


def _passing(applied: End, command: End) -> Fraction:
    if applied == command or command == 0:
        return Fraction(1)
    return Fraction(0) if math.isinf(command) else rational(applied) / rational(command)
