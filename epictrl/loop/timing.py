"""When a law computes its commands, read from its clock and its guard."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

import sympy as sp

from epictrl.exact.box import Box
from epictrl.exact.intervals import Interval
from epictrl.exact.polynomials import Polynomial, combine, constant_of, expand, factor_out, monomial, multiply
from epictrl.exact.rationals import rational, round_up
from epictrl.loop.commands import Commands, at_last_update
from epictrl.model import symbol
from epictrl.model.functions import Above, Absolute, AtLeast

_ABSOLUTE = (Absolute, sp.Abs)


@dataclass(frozen=True)
class Continuous:
    """At all times, from the state at that time."""


@dataclass(frozen=True)
class Clock:
    """Once a period, from the state at that time and nothing else."""

    period: float


@dataclass(frozen=True)
class Pipeline:
    """Once a period, from the state `delay` earlier, perhaps with a random error, and from the law's own memory."""

    period: float
    delay: float


@dataclass(frozen=True)
class Trigger:
    """From the state at that time, so often that |y - y(t_k)| <= threshold |y|^power once `dwell` has passed.

    Each entry of y is a weighted sum of states.
    """

    watched: tuple[Mapping[str, Fraction], ...]
    power: int
    threshold: float
    dwell: float


@dataclass(frozen=True)
class Irregular:
    """In a way that bounds neither the age nor the error of a command. `why` is a sentence that says so."""

    why: str


Timing = Continuous | Clock | Pipeline | Trigger | Irregular


def timing_of(commands: Commands) -> Timing:
    loop = commands.loop
    law, delay = loop.law, loop.observation.delay
    flawed = bool(delay or loop.observation.noise)
    if not commands.holds and flawed:
        return Irregular("The law acts continuously on late or noisy reports. Give it a period.")
    if not commands.holds:
        return Continuous()
    if law.ticks is not None:
        return Irregular("The law updates at a list of times, and never after the last. Give it a period.")
    if law.period is not None and law.guard is not None:
        return Irregular("The law looks at its condition only once a period. Give it a period or a condition alone.")
    if law.period is not None and delay:
        return Pipeline(float(law.period), loop.slack or delay)
    if law.period is not None:
        period = float(loop.slack or law.period)
        return Pipeline(period, 0.0) if flawed or commands.memory else Clock(period)
    if flawed or commands.memory:
        return Irregular("The law is triggered by events, and has late or noisy reports or a memory. Give it a period.")
    trigger = _read_trigger(commands.guard(), commands.numbers, loop.plant.states, float(law.dwell))
    if trigger is None:
        return Irregular(
            f"The law updates when {commands.shown(commands.guard())}. The proofs cover conditions of the form "
            "abs(y - held(y)) > threshold*abs(y), also with y^2 on the right or with Euclidean norms."
        )
    return trigger if loop.slack is None else replace(trigger, threshold=loop.slack)


def _read_trigger(guard: sp.Expr, numbers: Box, states: tuple[str, ...], dwell: float) -> Trigger | None:
    """Recognise |y - y(t_k)| > threshold |y|^power, or the same with both sides squared."""
    if not isinstance(guard, Above | AtLeast):
        return None
    then = [at_last_update(symbol(name)) for name in states]
    terms = sp.Add.make_args(guard.level)
    error = _read_norm([term for term in terms if term.has(*then)], numbers)
    if error is None:
        return None
    weight, entries, degree = error
    watched = [weights for entry in entries if (weights := _change_of_sum(entry, numbers, states))]
    if len(watched) < len(entries):
        return None
    vector = [{monomial(symbol(name)): value for name, value in weights.items()} for weights in watched]
    size = _as_power_of_norm(-sp.Add(*(term for term in terms if not term.has(*then))), vector, numbers)
    if size is None or size[1] not in (degree, 2 * degree) or not size[0].low > 0 or not size[0].is_bounded:
        return None
    threshold = rational(((size[0] * Interval.of(1 / weight)) ** Fraction(1, degree)).high)
    as_float = float(threshold) if rational(float(threshold)) == threshold else round_up(threshold, 12)
    watched.sort(key=lambda weights: states.index(next(iter(weights))))
    return Trigger(tuple(watched), int(size[1] / degree), as_float, dwell)


def _read_norm(terms: list[sp.Expr], numbers: Box) -> tuple[Fraction, list[sp.Expr], int] | None:
    """(c, e, k) with c > 0, where the terms sum to c |e|^k for k = 1 or 2."""
    parts = [_without_number(term, numbers) for term in terms]
    if len({weight for weight, _ in parts}) != 1 or parts[0][0] <= 0:
        return None
    weight, first = parts[0]
    if all(core.is_Pow and core.exp == 2 for _, core in parts):
        return weight, [core.base.args[0] if isinstance(core.base, _ABSOLUTE) else core.base for _, core in parts], 2
    if len(parts) == 1 and isinstance(first, _ABSOLUTE):
        return weight, [first.args[0]], 1
    if len(parts) == 1 and first.is_Pow and first.exp == sp.S.Half:
        squares = _read_norm(list(sp.Add.make_args(first.base)), numbers)
        if squares is not None and squares[0] == 1 and squares[2] == 2:
            return weight, squares[1], 1
    return None


def _without_number(term: sp.Expr, numbers: Box) -> tuple[Fraction, sp.Expr]:
    factors = sp.Mul.make_args(term)
    fixed = sp.Mul(*(each for each in factors if numbers.enclose(each).is_point))
    others = sp.Mul(*(each for each in factors if not numbers.enclose(each).is_point))
    return rational(numbers.enclose(fixed).low), others


def _change_of_sum(entry: sp.Expr, numbers: Box, states: tuple[str, ...]) -> dict[str, Fraction] | None:
    """The weights of y, the first of them positive, where the entry is ±(y - y(t_k))."""
    now = [symbol(name) for name in states]
    coefficients, rest = factor_out(expand(entry, numbers), [*now, *map(at_last_update, now)])
    weights = {}
    for state in now:
        weight, earlier = (constant_of(coefficients.get(each, {})) for each in (state, at_last_update(state)))
        if weight is None or earlier != -weight:
            return None
        if weight:
            weights[state.name] = weight
    if rest or not weights:
        return None
    sign = 1 if next(iter(weights.values())) > 0 else -1
    return {name: sign * weight for name, weight in weights.items()}


def _as_power_of_norm(expression: sp.Expr, y: list[Polynomial], numbers: Box) -> tuple[Interval, Fraction] | None:
    """(c, k), where the expression is c |y|^k. For one entry it may be c y, which is no more than c |y|."""
    polynomial = expand(expression, numbers)
    square = combine((1, multiply(entry, entry)) for entry in y)
    forms = [(square, 2), (multiply(square, square), 4), *([(y[0], 1)] if len(y) == 1 else [])]
    for form, exponent in forms:
        if ratio := _ratio(polynomial, form):
            return Interval.of(ratio), Fraction(exponent)
    if len(polynomial) != 1 or len(next(iter(polynomial))) != 1:
        return None
    [(term, weight)] = polynomial.items()
    [(base, power)] = term
    if isinstance(base, _ABSOLUTE) and len(y) == 1 and (ratio := _ratio(expand(base.args[0], numbers), y[0])):
        return Interval.of(weight) * Interval.of(abs(ratio)) ** power, power
    if (ratio := _ratio(expand(base, numbers), square)) and ratio > 0:
        return Interval.of(weight) * Interval.of(ratio) ** power, 2 * power
    return None


def _ratio(first: Polynomial, second: Polynomial) -> Fraction | None:
    """c, where first = c · second."""
    ratios = {first.get(term, Fraction(0)) / value for term, value in second.items()}
    return ratios.pop() if len(ratios) == 1 and first.keys() == second.keys() else None
