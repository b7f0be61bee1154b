"""The values to estimate, and the coordinates in which they are searched for and given intervals.

A positive value is handled by its logarithm, so that a rate of 1e-9 and a start of 1e6 are alike to the search and no
interval crosses zero. Any other is divided by its scale.
"""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from epictrl.errors import InputError, unknown_name
from epictrl.loop.law import Array
from epictrl.model import Plant, checks, evaluate, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.structure import resolve_definitions

_POWERS = (-9, -8, -7, -6, -5, -4, -3, -2, 2)


@dataclass(frozen=True)
class Unknowns:
    """Names, guesses and bounds; and `start`, each state at t = 0 as an expression of them and of `fixed`."""

    names: tuple[str, ...]
    guess: Array
    low: Array
    high: Array
    start: Mapping[str, sp.Expr]
    fixed: Mapping[sp.Symbol, float]

    @property
    def logged(self) -> np.ndarray:
        return (self.low >= 0) & (self.guess > 0)

    @property
    def scale(self) -> Array:
        width = np.where(np.isfinite(self.high - self.low), self.high - self.low, 1.0)
        return np.where(self.guess != 0, np.abs(self.guess), width)

    @property
    def box(self) -> tuple[Array, Array]:
        """The bounds, in coordinates."""
        return self.coordinates(self.low), self.coordinates(self.high)

    def coordinates(self, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.logged, np.log(values / self.scale), values / self.scale)

    def values(self, coordinates: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.clip(self.scale * np.where(self.logged, np.exp(coordinates), coordinates), self.low, self.high)

    def settings(self, coordinates: Array) -> dict[str, Array]:
        """For points in rows: each unknown's values, and those of the starts that depend on one."""
        settings = dict(zip(self.names, self.values(coordinates).T, strict=True))
        known = {**self.fixed, **{symbol(name): values for name, values in settings.items()}}
        dependent = {state: self.start[state] for state in self.varying_states}
        return settings | dict(zip(dependent, evaluate(dependent.values(), known), strict=True))

    @functools.cached_property
    def guessed_start(self) -> dict[str, float]:
        return self.start_at(self.coordinates(self.guess))

    @functools.cached_property
    def varying_states(self) -> tuple[str, ...]:
        return tuple(
            state for state, start in self.start.items() if any(s.name in self.names for s in symbols_in([start]))
        )

    def listed(self, chosen: np.ndarray) -> str:
        """The names that the mask chooses, as words of a sentence."""
        *first, last = (name for name, wanted in zip(self.names, chosen, strict=True) if wanted)
        return f"{', '.join(first)} and {last}" if first else last

    def start_at(self, coordinates: Array) -> dict[str, float]:
        known = {**self.fixed, **dict(zip(map(symbol, self.names), self.values(coordinates), strict=True))}
        return dict(zip(self.start, map(float, evaluate(self.start.values(), known)), strict=True))


def read_unknowns(plant: Plant, estimate: Any, bounds: Any, x0: Any) -> Unknowns:
    given = _read_start(plant, x0)
    guesses = read_guesses(plant, estimate, x0)
    started = _started(plant, x0, guesses)
    ranges = checks.mapping(bounds, "bounds", "{'beta': (0.1, 5)}")
    for name in ranges:
        if name not in guesses:
            raise unknown_name(name, guesses, "estimated value", "bounds")
    ends = []
    for name, guess in guesses.items():
        compartment = name in (*plant.compartments, *plant.stages)
        positive = compartment or (guess > 0 and name not in plant.states)
        low, high = checks.interval(ranges.get(name, (0 if positive else None, None)), f"the bounds of {name}")
        low = max(low, 0.0) if compartment else low
        if low >= high or not low <= guess <= high:
            raise InputError(
                f"The guess {guess:g} for {name} must lie within its bounds ({low:g}, {high:g}), "
                "and they must differ. Change the guess or the bounds."
            )
        ends.append((low, high))

    if missing := [state for state in started if state not in given and state not in guesses]:
        raise InputError(f"x0 is missing the start of {', '.join(missing)}. Give each a value, or estimate it.")
    stated = {state: given[state] for state in started if state not in guesses}
    numbers = {state: value for state, value in stated.items() if not isinstance(value, str)}
    fixed = plant.param_values | {symbol(s): checks.finite(v, f"The start of {s} in x0") for s, v in numbers.items()}
    names = {name: symbol(name) for name in (*plant.params, *numbers, *guesses)}
    typed = {state: text for state, text in stated.items() if state not in names}
    typed |= {name: " + ".join(stages) for name, stages in plant.stages.items() if name not in started}
    names |= resolve_definitions(typed, names, noises=False)
    by_stage = plant.in_stages({state: names[state] for state in started})
    start = {state: sp.S(by_stage[state]) for state in plant.states}
    lows, highs = np.reshape(ends, (-1, 2)).T
    return Unknowns(tuple(guesses), np.array(list(guesses.values())), lows, highs, start, fixed)


def unused_starts(unknowns: Unknowns, x0: Any) -> list[str]:
    """Warnings of entries of `x0` that an estimate replaces. One that is the first guess is used as that."""
    stated = dict(x0.items()) if hasattr(x0, "items") else {}
    return [
        f"x0 gives {name} = {stated[name]}, but {name} is estimated, from the guess {guess:g}. "
        "Leave it out of x0, or out of estimate to keep it fixed."
        for name, guess in zip(unknowns.names, unknowns.guess, strict=True)
        if name in stated and stated[name] != guess
    ]


def _read_start(plant: Plant, x0: Any) -> dict[str, Any]:
    if x0 is not None and not hasattr(x0, "items"):
        return _with_totals(plant, dict(zip(plant.states, plant.start(x0), strict=True)))
    given = checks.mapping(x0, "x0", "{'S': '763 - I', 'R': 0}")
    for name in given:
        if name not in (*plant.states, *plant.stages):
            raise unknown_name(name, plant.typed_states, "state", "x0")
    return _with_totals(plant, plant.x0 or {}) | given


def _with_totals(plant: Plant, start: dict[str, float]) -> dict[str, float]:
    totals = {name: sum(start[each] for each in stages) for name, stages in plant.stages.items()} if start else {}
    return start | totals


def _started(plant: Plant, x0: Any, guesses: Collection[str]) -> list[str]:
    """The names that get a start: each chain's single stages, unless its total is named or nothing of it is known."""
    named = {*guesses, *(x0.keys() if hasattr(x0, "items") else ())}
    is_listed = plant.x0 is not None or not (x0 is None or hasattr(x0, "items"))
    started: list[str] = []
    for name in plant.typed_states:
        stages = plant.stages.get(name, ())
        if name in named and not named.isdisjoint(stages):
            raise InputError(f"x0 and estimate name both {name} and some of its stages. Name the total or the stages.")
        singly = stages and name not in named and (is_listed or not named.isdisjoint(stages))
        started += stages if singly else [name]
    return started


def read_guesses(plant: Plant, estimate: Any, x0: Any) -> dict[str, float]:
    if isinstance(estimate, str | Sequence):
        current = {**plant.params, **_read_start(plant, x0)}
        for name in checks.texts(estimate, "estimate"):
            if name not in current:
                raise unknown_name(name, current, "parameter or state with a value", "estimate")
        estimate = {name: current[name] for name in checks.texts(estimate, "estimate")}
    guesses = checks.mapping(estimate, "estimate", "{'beta': 1.0, 'gamma': 0.5}")
    for name in guesses:
        if isinstance(guesses[name], list | tuple):
            raise InputError(f"Give {name} one first guess in estimate, and its range in bounds=.")
        if hasattr(guesses[name], "ppf") or hasattr(guesses[name], "icdf"):
            raise InputError(f"A prior, such as that of {name}, needs method='filter'. Or give a first guess.")
        if name in (*plant.inputs, *plant.definitions, *plant.series, "t"):
            raise InputError(f"{name!r} is no parameter or state, so it cannot be estimated. Make it a parameter.")
    return {name: checks.finite(guess, f"The guess for {name}") for name, guess in guesses.items()}


def check_all_used(unknowns: Unknowns, plant: Plant, observed: Collection[sp.Expr]) -> None:
    events = [part for event in plant.events for part in (*event.timing, *event.sizes)]
    parts = [*plant.drift, *plant.diffusion, *events, *observed, *unknowns.start.values()]
    used = {each.name for each in symbols_in(parts)}
    delays = {each.name for each in symbols_in(node.delay for node in plant.delays)}
    for name in unknowns.names:
        if name in delays:
            raise InputError(
                f"{name} sets a delay, which fit cannot estimate. Fit with several values of it, and compare their "
                "aic; or write the wait as a compartment with stages, whose rate can be estimated."
            )
        if name in plant.params and name not in used:
            raise InputError(
                f"{name} is not in the plant's drift, so counts cannot estimate it. Leave it out; or, if it is the "
                "size of a noise, use method='filter'."
            )
        if name not in used:
            raise unknown_name(name, (*plant.params, *plant.states), "parameter or state", "estimate")


def first_points(unknowns: Unknowns, count: int, seed: int) -> Array:
    """The guess, then a Latin hypercube: across finite bounds, or else within a factor of ten of the guess.

    Last, each positive value alone is moved by powers of ten: a guess made for shares is far off for head counts.
    """
    centre, (low, high) = unknowns.coordinates(unknowns.guess), unknowns.box
    closed, reach = np.isfinite(high - low), math.log(10)
    low = np.where(closed, low, np.maximum(low, centre - reach))
    high = np.where(closed, high, np.minimum(high, centre + reach))
    generator = np.random.default_rng(seed)
    cells = generator.permuted(np.tile(np.arange(count), (len(centre), 1)), axis=1).T
    scatter = low + (high - low) * (cells + generator.random(cells.shape)) / max(count, 1)
    axes = np.eye(len(centre))[unknowns.logged & ~closed & (count > 0)]
    rescaled = [np.clip(centre + reach * power * axis, *unknowns.box) for axis in axes for power in _POWERS]
    return np.vstack([centre, scatter, *rescaled])
