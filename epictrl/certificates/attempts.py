"""Which settings to try for a proof, the one with the widest claim first. Nothing here is trusted: `Loop` checks it."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.certificates.box import Total
from epictrl.certificates.certificate import NotProved
from epictrl.certificates.coverage import attracts, start_total
from epictrl.certificates.exact import rational, round_up
from epictrl.certificates.intervals import Interval
from epictrl.certificates.loop import Loop, share_of
from epictrl.certificates.setting import Setting
from epictrl.model import Plant
from epictrl.model.evaluation import subexpressions, symbols_in

# A total reaches its limit only asymptotically, but a level just above it in finite time.
_JUST_ABOVE = Fraction(1001, 1000)


def loops_to_try(
    plant: Plant, gain: NDArray[np.float64], asked: Setting, *, unaided: bool = False, sized: bool = False
) -> Iterator[Loop]:
    """The loop on totals that cover the plant's start, then on tighter ones that every start reaches, and then each
    of these again for as long as no input saturates. With `sized`, the proof needs a bound on the block itself."""
    bare = Loop(plant, gain, asked, unaided=unaided)
    bare_hull = None if sized else _hull(bare)
    loops = []
    for tight in (False, True):
        totals = _totals(bare, tight=tight, sized=sized)
        if tight and (asked.region or not _starts_outside(plant, totals)):
            break
        loop = Loop(plant, gain, replace(asked, totals=totals), unaided=unaided) if totals else bare
        if tight and not attracts(loop):
            break
        loops.append(bare if bare_hull is not None and _hull(loop) == bare_hull else loop)
        yield loops[-1]
    for loop in loops:
        if loop.saturates and loop.linear_near_zero:
            yield Loop(plant, gain, replace(loop.setting, unsaturated=True), unaided=unaided)


def _hull(loop: Loop) -> list[list[list[Fraction]]] | None:
    try:
        return [bound.tolist() for table in loop.tables for bound in loop.hull(table)]
    except NotProved:
        return None


def _starts_outside(plant: Plant, totals: tuple[Total, ...]) -> bool:
    return any((start_total(plant, total.states) or 0) > total.range.high for total in totals)


def _totals(bare: Loop, *, tight: bool, sized: bool) -> tuple[Total, ...]:
    """The best invariant total for each state that needs a bound, and each population that divides a rate."""
    if not bare.in_orthant:
        return ()
    plant = bare.plant
    flows = [flow for flow in plant.flows if flow.source in bare.block or flow.target in bare.block]
    rates = [rate for flow in flows for rate in (flow.rate, *flow.noise.values())]
    needed = _needed(bare, rates).union(bare.block if sized else ())
    chosen: dict[tuple[str, ...], Total] = {}
    for state in plant.states:
        if state in needed:
            options = [total for states in bare.flows.sets_around(state) if (total := _total(bare, states, tight))]
            if options:
                best = min(options, key=lambda total: total.range.high)
                chosen[best.states] = best
    for whole in () if bare.setting.region else bare.flows.populations():
        # Classes that do not feed each other, as two of susceptibles, still cannot both hold everyone.
        joined = tuple(name for name in whole if any(name in states for states in chosen))
        implied = sum(total.range.high for states, total in chosen.items() if states[0] in whole)
        if joined and joined not in chosen and (total := _total(bare, joined, tight)) and total.range.high < implied:
            chosen[joined] = total
    divisors = [set(node.base.args) for node in subexpressions(rates) if node.is_Pow and node.exp.is_negative]
    for states in bare.flows.populations():
        total, start = _total(bare, states, tight), start_total(plant, states)
        if total and any(total.symbols <= divisor for divisor in divisors):
            low = min(bare.flows.balance(states).floor, total.range.high if start is None else start)
            chosen[states] = Total(states, Interval(Fraction(0) if tight else low, total.range.high))
    return tuple(
        total
        for total in chosen.values()
        if total.range.low > 0
        or not any(total.symbols < other.symbols and other.range.high <= total.range.high for other in chosen.values())
    )


def _needed(bare: Loop, rates: list[sp.Expr]) -> set[str]:
    """The states that the coefficients depend on, directly or through an input."""
    try:
        factors = [base for table in bare.tables for entry in table.flat for term in entry for base, _ in term]
        names = {each.name for each in symbols_in([*factors, *bare.slopes.values()])}
    except NotProved:
        names = {each.name for each in symbols_in(rates)}
    for name, row in zip(bare.plant.inputs, bare.gain, strict=True):
        if {name, share_of(name).name} & names:
            names.update(state for state, k in zip(bare.block, row, strict=True) if k)
    return names


def _total(bare: Loop, states: tuple[str, ...], tight: bool) -> Total | None:
    level = bare.flows.balance(states).level
    if not isinstance(level, Fraction):
        return None
    # With no births a total bounds nothing by itself: the size of the population is that of the start.
    counted = states if level else next(each for each in bare.flows.populations() if states[0] in each)
    wanted = [interval.high for name, interval in bare.setting.region if name in counted]
    if tight and level:
        high = rational(round_up(level * _JUST_ABOVE, 4))
    else:
        sizes = (level, start_total(bare.plant, counted), *wanted)
        high = max(size for size in sizes if isinstance(size, Fraction))
    return Total(states, Interval(Fraction(0), high)) if high else None
