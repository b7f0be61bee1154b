"""What a law watches, at which reports it changes its inputs, and which states a proof must follow."""

import functools
import itertools
import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np
import sympy as sp

from epictrl.certificates.check.balance import net_change
from epictrl.certificates.check.theorems.capacity.outbreak import Outbreak
from epictrl.exact.polynomials import Monomial, constant_of, expand, factor_out
from epictrl.exact.rationals import rational, round_down, round_up
from epictrl.model import symbol
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.functions import Above, AtLeast

_GRID = 1.15
_SHARP, _NARROW = 1e-7, 1e-4


def watched_sums(outbreak: Outbreak) -> list[dict[str, float]]:
    """The sums of states in the commands, and then each state that they read."""
    commands, states = outbreak.domain.commands, [symbol(name) for name in outbreak.plant.states]
    sums = []
    for node in subexpressions(outbreak.commands):
        if node.is_Add:
            coefficients, _ = factor_out(expand(node, commands.numbers), states)
            weights = {x.name: constant_of(coefficients[x]) or Fraction(0) for x in states if x in coefficients}
            if len(weights) > 1 and (min(weights.values()) > 0 or max(weights.values()) < 0):
                unit = min(weights.values(), key=lambda weight: abs(weight))
                sums.append({name: float(weight / unit) for name, weight in weights.items()})
    read = set(symbols_in(outbreak.commands))
    sums += [{x.name: 1.0} for x in states if x in read]
    of_cases = [each for each in sums if not _susceptible(outbreak).intersection(each)]
    return [each for place, each in enumerate(of_cases) if each not in of_cases[:place]]


def _susceptible(outbreak: Outbreak) -> set[str | None]:
    return {flow.source for flow in outbreak.plant.flows if flow.new_infection}


def turning_levels(outbreak: Outbreak, watched: dict[str, float], low: float, high: float) -> list[float]:
    """Reports above which more is known of the inputs: just past each jump, and on a grid along a slope."""

    @functools.cache
    def inputs(level: float) -> np.ndarray:
        regime = outbreak.commands_at(watched, rational(level))
        return np.clip([float(end) for each in regime for end in (each.low, each.high)], -1e100, 1e100)

    def jump(left: float, right: float) -> float | None:
        below, above = inputs(left), inputs(right)
        whole = np.abs(above - below).sum()
        while right > left * (1 + _SHARP):
            middle = (left + right) / 2
            between = inputs(middle)
            if np.abs(between - below).sum() > np.abs(above - between).sum():
                right, above = middle, between
            else:
                left, below = middle, between
            if np.abs(above - below).sum() < whole / 3:
                return None
        return round_up(right, 8)

    def within(left: float, right: float) -> list[float]:
        if (inputs(left) == inputs(right)).all():
            return []
        if right > left * _GRID:
            middle = round_up(math.sqrt(left * right), 4)
            return within(left, middle) + within(middle, right)
        at = jump(left, right)
        return [right] if at is None or at >= right else [at, *within(at, right)]

    known_from_the_first = outbreak.commands_at(watched, rational(low)) != outbreak.any_command
    return [low] * known_from_the_first + within(low, high)


def report_bands(outbreak: Outbreak, state: str, low: float, high: float) -> list[float]:
    """Reports just under and just over each at which a condition of the law turns."""
    changes = [each.change for each in outbreak.domain.commands.memory.values()]
    exact = outbreak.box.changed(dict.fromkeys(outbreak.errors, 1))

    def turn(condition: sp.Expr, here: float, there: float) -> float:
        """How far from `here` the condition keeps its value."""
        kept = exact.changed({symbol(state): here}).enclose(condition)
        while abs(math.log(there / here)) > _NARROW:
            middle = math.sqrt(here * there)
            same = exact.changed({symbol(state): middle}).enclose(condition) == kept
            here, there = (middle, there) if same else (here, middle)
        return here

    cuts = set()
    at_low, at_high = (exact.changed({symbol(state): report}) for report in (low, high))
    for node in subexpressions([*outbreak.commands, *changes]):
        if isinstance(node, Above | AtLeast) and at_low.enclose(node) != at_high.enclose(node):
            cuts |= {round_down(turn(node, low, high), 7), round_up(turn(node, high, low), 7)}
    return sorted(cuts)


def followed_states(outbreak: Outbreak, quantities: Iterable[str], watched: Iterable[str]) -> tuple[str, ...]:
    """The watched states, and those that the quantities and the rates of followed states are proportional to."""
    plant, followed = outbreak.plant, set(watched)
    susceptible = _susceptible(outbreak)

    def follow(term: Monomial, *, even_susceptible: bool) -> None:
        factors = [base.name for base, power in term if power >= 1 and base.is_Symbol and base.name in plant.states]
        factors = [name for name in factors if even_susceptible or name not in susceptible]
        if factors and not followed.intersection(factors):
            followed.add(min(factors, key=lambda name: (name not in plant.infected, outbreak.start[name], name)))

    for text in quantities:
        for term in outbreak.quantity(text):
            follow(term, even_susceptible=True)
    done: set[str] = set()
    while new := sorted(followed - done):
        done.update(new)
        for name, noise in itertools.product(new, (None, *plant.noises)):
            for term in net_change(plant, name, outbreak.box, noise):
                follow(term, even_susceptible=False)
    return tuple(name for name in plant.states if name in followed)
