"""A plant with its inputs and the time fixed: the autonomous system that every analysis works on."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from epictrl.analysis.delays import Lags, without_past
from epictrl.analysis.dual import Array, differentiate
from epictrl.analysis.jumps import Jump, Kind, jump_of, read_by
from epictrl.errors import InputError, unknown_name
from epictrl.model import TIME, Plant, checks, evaluate, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.events import Event
from epictrl.model.features import Feature
from epictrl.model.functions import Maximum, Minimum
from epictrl.model.plant import check_plant
from epictrl.model.regimes import REGIME
from epictrl.model.totals import live_states

Inputs = Mapping[str, float | str]
Mask = NDArray[np.bool_]

REGIME_NUMBER = symbol(REGIME)
IN_THE_RATES = (Feature.SIGNED_STATES, Feature.STAGES, Feature.SERIES)
"""The features that the drift and the noise hold in full."""
EVENTS_AND_REGIMES = (Feature.TIMED_EVENTS, Feature.RANDOM_EVENTS, Feature.CONDITIONAL_EVENTS, Feature.REGIMES)


class DependsOnTimeError(InputError):
    """The plant is not autonomous, and no time was given at which to freeze it."""


class State(dict[str, float]):
    """Each state's value. A compartment that has stages can be looked up too, and gives their total."""

    stages: Mapping[str, Sequence[str]]

    def __missing__(self, name: str) -> float:
        return sum(self[stage] for stage in self.stages[name])


class System:
    """dx = f(x) dt + G(x) dW between the `jumps`. An input rests at 0, or at the bound nearest 0, unless `inputs`
    gives it a number or a continuous feedback law. The rates have no value until `under` has chosen a regime."""

    def __init__(self, plant: Plant, inputs: Inputs | None = None, time: float | None = None) -> None:
        self.plant, self.names = check_plant(plant), plant.states
        self.symbols = [symbol(name) for name in plant.states]
        self.infected = np.isin(plant.states, plant.infected)
        self.constants, self.laws = read_inputs(plant, inputs)
        self.fixed: dict[sp.Symbol, Any] = plant.param_values | self.constants
        if time is not None:
            self.fixed[TIME] = plant.calendar.time_of(time, "time")
            plant.check_horizon(self.fixed[TIME])
        walking = _random_walks(plant)
        self.drift = self.closed([sp.S.Zero if k in walking else rate for k, rate in enumerate(plant.drift)])
        self._jumps = [
            jump_of(plant, self._closed_event(each), plant.param_values | self.constants) for each in plant.events
        ]

    def under(self, *, time: ArrayLike | None = None, regime: ArrayLike | None = None) -> System:
        """The system at this time or in this regime. Arrays of them go with the leading axes of the points."""
        other = copy.copy(self)
        chosen = {TIME: time, REGIME_NUMBER: regime if self.plant.regimes else None}
        other.fixed = self.fixed | {
            name: np.asarray(value, float) for name, value in chosen.items() if value is not None
        }
        return other

    def with_drift(self, drift: list[sp.Expr]) -> System:
        other = copy.copy(self)
        other.live, other.drift = self.live, drift
        return other

    def jumps(self, *kinds: Kind) -> list[Jump]:
        """The events of these kinds, in the order listed."""
        return [jump for jump in self._jumps if jump.kind in kinds]

    def _closed_event(self, event: Event) -> Event:
        parts = [*event.timing, *event.sizes]
        return event.substituted(dict(zip(parts, self.closed(parts), strict=True)))

    def closed(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The expressions with the feedback laws put in, and with the past as it is at rest: like the present."""
        result = [each.xreplace(self.laws) for each in expressions] if self.laws else list(expressions)
        if self.is_delayed:
            result = list(map(without_past, result))
        if TIME not in self.fixed and TIME in _symbols(tuple(result)):
            raise DependsOnTimeError(
                "The plant's rates depend on t, so it has no fixed equilibria or thresholds. Give a time (time=0, or "
                "--time 0) to freeze the rates there. If they repeat, floquet gives the thresholds over their cycle."
            )
        return result

    @property
    def is_delayed(self) -> bool:
        return Feature.DELAYS in self.plant.features

    @functools.cached_property
    def delayed_drift(self) -> tuple[list[sp.Expr], dict[float, list[sp.Symbol]]]:
        """The drift, and the symbols that stand in it for the states of each delay ago."""
        symbols = {0.0: self.symbols}

        def earlier(state: sp.Symbol, delay: sp.Expr) -> sp.Symbol:
            length = float(evaluate([delay], self.fixed)[0])
            if length not in symbols:
                symbols[length] = [symbol(f"{name}:{len(symbols)}") for name in self.names]
            return symbols[length][self.symbols.index(state)]

        return [without_past(rate.xreplace(self.laws), self.symbols, earlier) for rate in self.plant.drift], symbols

    def lags(self, x: Array) -> Lags:
        """The Jacobian at a state of rest, split by delay."""
        drift, symbols = self.delayed_drift
        variables = [each for group in symbols.values() for each in group]
        slopes = differentiate(drift, self.fixed, variables, np.tile(x, len(symbols)))[1]
        return dict(zip(symbols, np.hsplit(slopes, len(symbols)), strict=True))

    def noise(self, *, demographic: bool = False) -> list[list[sp.Expr]]:
        """The columns of G. Demographic noise has no derivative where a flow stops, so it comes only on request."""
        columns = []
        for name in self.plant.noises:
            if demographic or not name.startswith("dB:"):
                terms: dict[str | None, list[sp.Expr]] = {state: [] for state in (*self.names, None)}
                for flow in self.plant.flows:
                    if name in flow.noise:
                        terms[flow.target].append(flow.noise[name])
                        terms[flow.source].append(-flow.noise[name])
                columns.append(self.closed([sp.Add(*terms[state]) for state in self.names]))
        return columns

    def values(self, x: Array, expressions: Sequence[sp.Expr] | None = None) -> Array:
        """The drift, or other expressions, at the points x (..., states)."""
        rows = self.drift if expressions is None else expressions
        result = np.empty((*x.shape[:-1], len(rows)))
        known = self.fixed | {name: x[..., k] for k, name in enumerate(self.symbols)}
        for k, value in enumerate(evaluate(rows, known)):
            result[..., k] = value
        return result

    def jacobian(self, x: Array, expressions: Sequence[sp.Expr] | None = None) -> tuple[Array, Array]:
        """As `values`, with the derivatives by the states."""
        return differentiate(self.drift if expressions is None else expressions, self.fixed, self.symbols, x)

    def state(self, x: Array) -> dict[str, float]:
        values = dict(zip(self.names, (x + 0.0).tolist(), strict=True))
        if not self.plant.stages:
            return values
        state = State(values)
        state.stages = self.plant.stages
        return state

    def named(self, mask: Mask) -> tuple[str, ...]:
        return tuple(name for name, chosen in zip(self.names, mask, strict=True) if chosen)

    def start(self, x0: Any) -> Array | None:
        return None if x0 is None and self.plant.x0 is None else self.plant.start(x0)

    def probes(self, count: int, low: float = -1, high: float = 0) -> Array:
        """Fixed points in general position, with each state between 10^low and 10^high."""
        return 10.0 ** np.random.default_rng(0).uniform(low, high, (count, len(self.names)))

    def scaled(self, x: Array, factor: float) -> Array:
        """x in a population that many times the size. A signed state, such as the b of exp(b), is no part of it."""
        return np.where(self.signed, x, factor * x)

    @functools.cached_property
    def signed(self) -> Mask:
        """The states of equations beside flows."""
        return ~np.isin(self.names, self.plant.compartments or self.names)

    @property
    def reads(self) -> Mask:
        """Entry (i, j) says whether the rate of state i mentions state j."""
        return _reads(tuple(self.drift), tuple(self.symbols))

    @functools.cached_property
    def live(self) -> Mask:
        """All but the tallies, such as deaths so far, which neither the drift nor an event reads."""
        read = set(live_states(self.plant, _symbols(tuple(self.drift))))
        if self.is_delayed:  # a term and its own past cancel at rest
            read |= set(live_states(self.plant, _symbols(tuple(self.plant.drift))))
        read = read.union(*(read_by(jump.event) for jump in self._jumps))
        if self.signed.any():  # one of them may set the size of a noise
            in_noises = _symbols(tuple(entry for column in self.noise() for entry in column))
            read |= {each.name for each in in_noises} & set(self.named(self.signed))
        return np.isin(self.names, list(read))

    @functools.cached_property
    def non_negative(self) -> Mask:
        """The states that are amounts. With equations, those of an epidemic model that do not fall through zero."""
        if self.plant.compartments or not self.infected.any():
            return np.isin(self.names, self.plant.compartments) | self.infected
        on_faces = self.probes(1, -7, -6) * (1 - np.eye(len(self.names)))
        return self.infected | ~(np.diag(self.values(on_faces)) < 0)


def read_inputs(
    plant: Plant, inputs: Inputs | None, *, clipped: bool = True
) -> tuple[dict[sp.Symbol, float], dict[sp.Symbol, sp.Expr]]:
    """The inputs that are constant, and those given as laws, by default `clipped` to their bounds."""
    given = checks.mapping(inputs, "inputs", "{'u': 0.3}")
    for name in given:
        if name not in plant.inputs:
            raise unknown_name(name, plant.inputs, "input")
    constants, laws = {}, {}
    for name, (low, high) in plant.bounds.items():
        value = given.get(name, min(max(0.0, low), high))
        if isinstance(value, str):
            law = plant.parse(value, f"the law for {name}")
            if any(each.name in plant.inputs for each in symbols_in([law])):
                raise InputError(f"The law for {name} uses an input. Write it in the states and parameters.")
            law = law if math.isinf(low) or not clipped else Maximum(law, sp.Rational(repr(low)))
            laws[symbol(name)] = law if math.isinf(high) or not clipped else Minimum(law, sp.Rational(repr(high)))
        elif low <= checks.finite(value, f"The input {name}") <= high:
            constants[symbol(name)] = float(value)
        else:
            raise InputError(f"The input {name} = {value:g} is outside its bounds ({low:g}, {high:g}).")
    return constants, laws


def reachable(links: Mask) -> Mask:
    """Entry (i, j) says whether a chain of links, perhaps empty, leads from i to j."""
    closure = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        closure = closure.astype(float) @ closure > 0
    return closure


@functools.lru_cache(maxsize=64)
def _symbols(expressions: tuple[sp.Expr, ...]) -> frozenset[sp.Symbol]:
    return frozenset(symbols_in(expressions))


@functools.lru_cache(maxsize=64)
def _reads(expressions: tuple[sp.Expr, ...], states: tuple[sp.Symbol, ...]) -> Mask:
    used = [set(symbols_in([each])) for each in expressions]
    return np.array([[state in row for state in states] for row in used])


def _random_walks(plant: Plant) -> list[int]:
    """The places of parameters that wander, as states. Such a state is a random walk in some coordinate, so its drift
    is only Itô's term g g'/2 and leads to no state of rest. It is held at its start, as a plain random walk is."""
    if plant.compartmental or not plant.infected:
        return []
    found, variables = [], set(map(symbol, (*plant.states, *plant.inputs)))
    for k, name in enumerate(plant.states):
        own, rate = symbol(name), plant.drift[k]
        if name in (*plant.compartments, *plant.infected) or variables.intersection(symbols_in([rate])) != {own}:
            continue
        ito_term = sum(g * sp.diff(g, own) for g in plant.diffusion[k, :] if g.is_polynomial(own)) / 2
        if rate.is_polynomial(own) and sp.expand(rate - ito_term) == 0:
            found.append(k)
    return found
