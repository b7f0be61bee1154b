"""The exact set point that a proof starts from.

A set point that is off by a rounding error leaves a constant drift, and so a bound near 1e-25 where the true one is 0.
"""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction

import numpy as np
import sympy as sp

from epictrl.analysis.equilibria.exact import exact_equilibrium
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorems.set_point.regulation import (
    ROUNDING,
    affine_commands,
    region_of,
    require_few,
    totals_in_force,
)
from epictrl.exact.intervals import EVERYTHING, NON_NEGATIVE, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.law import Array
from epictrl.loop.sliding.law import SlidingMode
from epictrl.model import TIME, Plant, evaluate, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.totals import eliminate, exact_params, exact_totals, live_states

_GUESSES = 16


def sliding_centre(plant: Plant, setting: Setting, mode: SlidingMode) -> dict[str, Fraction]:
    """Fractions for the states and inputs at which the drift is exactly 0; or nothing, if none are found or needed."""
    stored = {name: mode.set_point[name] for name in mode.states} | dict(mode.steady_input)
    # A number of few digits was typed, or is exact already.
    typed = {name: value for name, value in stored.items() if float(f"{value:.10g}") == value}
    solved = {name: value for name, value in stored.items() if name not in typed}
    if setting.uncertain or not solved or _noise_acts(plant, mode):
        return {}
    eliminated = totals_in_force(plant, mode, mode.states, _bounded(region_of(plant, setting, mode)), ())
    exact = exact_equilibrium(plant, solved, typed, rates=_rates(plant, mode.states, eliminated)) or {}
    near = all(abs(value - rational(stored[name])) <= ROUNDING * abs(value) for name, value in exact.items())
    return exact if near else {}


def affine_centre(loop: ClosedLoop, setting: Setting) -> dict[str, Fraction]:
    """The states to regulate, each at an equilibrium of the closed loop that the region holds. A stable one is best."""
    plant, (commands, bounds) = loop.plant, affine_commands(loop)
    region = region_of(plant, setting, None)
    states = _movable(plant, commands, region, setting)
    require_few(states)
    eliminated = totals_in_force(plant, None, states, _bounded(region), setting.uncertain)
    closed = {name: command.xreplace(_by_symbol(eliminated)) for name, command in commands.items()}
    rates = [rate.xreplace(exact_params(plant)) for rate in _rates(plant, states, eliminated | closed)]
    if TIME in symbols_in(rates):
        raise NotProved("The plant's rates depend on t, so the loop has no set point.")

    signs = dict.fromkeys(plant.states, NON_NEGATIVE if plant.compartmental else EVERYTHING)
    allowed = {name: ends & region.get(name, EVERYTHING) for name, ends in signs.items()} | bounds
    formulas = {name: symbol(name) for name in states} | eliminated | closed
    for root in _roots(plant, states, rates, allowed):
        near = dict(zip(states, map(float, root), strict=True))
        values = _values(list(formulas.values()), states, root)
        if all(_nearly_in(value, allowed[name]) for name, value in zip(formulas, values, strict=True)):
            return exact_equilibrium(plant, near, rates=rates) or {name: rational(x) for name, x in near.items()}
    raise NotProved(
        "No equilibrium of the closed loop was found in the region with every command within its input's bounds. "
        "Widen region= or the bounds, or change the law's offset."
    )


def _noise_acts(plant: Plant, mode: SlidingMode) -> bool:
    """Whether there is noise at the set point, beside which a rounding error is nothing."""
    point = dict.fromkeys([*plant.states, TIME.name], 0.0) | {**plant.params, **mode.set_point, **mode.steady_input}
    noises = [each for name in mode.states for each in plant.diffusion[plant.states.index(name), :]]
    return bool(noises) and bool(np.any(_values(noises, list(point), np.array(list(point.values())))))


def _movable(
    plant: Plant, commands: Mapping[str, sp.Expr], region: Mapping[str, Interval], setting: Setting
) -> list[str]:
    """The live states, less one for each conserved total. Those in the region, then the infected, go last."""
    live = live_states(plant, [*plant.drift, *plant.diffusion, *commands.values()])
    order = sorted(live, key=lambda name: (name in region, name in plant.infected, -live.index(name)))
    gone = eliminate(exact_totals(plant, setting.uncertain), dict.fromkeys(plant.states, 0.0), order)
    return [name for name in live if name not in gone]


def _roots(plant: Plant, states: list[str], rates: list[sp.Expr], allowed: Mapping[str, Interval]) -> list[Array]:
    """Equilibria in floats, the most stable first."""
    from scipy.optimize import approx_fprime, root

    def drift(point: Array) -> Array:
        return _values(rates, states, point)

    found: list[tuple[float, Array]] = []
    for guess in _guesses(plant, states, allowed):
        result = root(drift, guess, tol=1e-13)
        size = np.abs(result.x).max() + np.abs(guess).max()
        slopes = np.atleast_2d(approx_fprime(result.x, drift, 1e-7 * size or 1e-7))
        if np.isfinite(slopes).all() and np.abs(result.fun).max() <= 1e-11 * size * np.abs(slopes).max():
            found.append((np.linalg.eigvals(slopes).real.max(), np.where(np.abs(result.x) > 1e-12 * size, result.x, 0)))
    return [point for _, point in sorted(found, key=lambda each: each[0])]


def _guesses(plant: Plant, states: list[str], allowed: Mapping[str, Interval]) -> Iterator[Array]:
    """The own start, and then points spread over the region, or about the start where that has no bounds."""
    start = np.array([(plant.x0 or {}).get(name, 1.0) for name in states])
    yield start
    random = np.random.default_rng(0)
    for _ in range(_GUESSES):
        about = np.where(start, start, np.abs(start).max() or 1.0) * 10 ** random.uniform(-1, 1, len(states))
        ranges = [allowed[name] for name in states]
        inside = [random.uniform(float(each.low), float(each.high)) if each.is_bounded else np.nan for each in ranges]
        yield np.where(np.isnan(inside), about, inside)


def _nearly_in(value: float, allowed: Interval) -> bool:
    slack = 1e-9 * max(abs(value), 1.0)
    return allowed.low <= value + slack and value - slack <= allowed.high


def _values(expressions: list[sp.Expr], names: Sequence[str], point: Array) -> Array:
    return np.array(evaluate(expressions, dict(zip(map(symbol, names), point, strict=True))), dtype=float)


def _rates(plant: Plant, states: Sequence[str], known: Mapping[str, sp.Expr]) -> list[sp.Expr]:
    return [plant.drift[plant.states.index(name)].xreplace(_by_symbol(known)) for name in states]


def _by_symbol(formulas: Mapping[str, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    return {symbol(name): formula for name, formula in formulas.items()}


def _bounded(region: Mapping[str, Interval]) -> list[str]:
    return [name for name, ends in region.items() if ends.is_bounded]
