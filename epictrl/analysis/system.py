"""A plant with its inputs and the time fixed: the autonomous system that every analysis works on."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.analysis.dual import Array, differentiate
from epictrl.errors import InputError, unknown_name
from epictrl.model import TIME, Plant, checks, evaluate, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.functions import Maximum, Minimum
from epictrl.model.plant import check_plant
from epictrl.model.totals import live_states

Inputs = Mapping[str, float | str]
Mask = NDArray[np.bool_]


class DependsOnTimeError(InputError):
    """The plant is not autonomous, and no time was given at which to freeze it."""


class System:
    """dx = f(x) dt + G(x) dW. An input rests at 0, or at the bound nearest 0, unless `inputs` gives it a number or
    a continuous feedback law."""

    def __init__(self, plant: Plant, inputs: Inputs | None = None, time: float | None = None) -> None:
        self.plant, self.names = check_plant(plant), plant.states
        plant.check_features("The analysis")
        self.symbols = [symbol(name) for name in plant.states]
        self.infected = np.isin(plant.states, plant.infected)
        self.constants, self.laws = read_inputs(plant, inputs)
        self.fixed: dict[sp.Symbol, Any] = plant.param_values | self.constants
        if time is not None:
            self.fixed[TIME] = checks.finite(time, "time")
        self.drift = self.closed(plant.drift)

    def closed(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The expressions with the feedback laws put in."""
        result = [each.xreplace(self.laws) for each in expressions] if self.laws else list(expressions)
        if TIME not in self.fixed and TIME in _symbols(tuple(result)):
            raise DependsOnTimeError(
                "The plant's rates depend on t, so it has no fixed equilibria or thresholds. Give a time (time=0, or "
                "--time 0) to freeze the rates there. If they repeat, floquet gives the thresholds over their cycle."
            )
        return result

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
        return dict(zip(self.names, (x + 0.0).tolist(), strict=True))

    def named(self, mask: Mask) -> tuple[str, ...]:
        return tuple(name for name, chosen in zip(self.names, mask, strict=True) if chosen)

    def start(self, x0: Any) -> Array | None:
        return None if x0 is None and self.plant.x0 is None else self.plant.start(x0)

    def probes(self, count: int, low: float = -1, high: float = 0) -> Array:
        """Fixed points in general position, with each state between 10^low and 10^high."""
        return 10.0 ** np.random.default_rng(0).uniform(low, high, (count, len(self.names)))

    @functools.cached_property
    def reads(self) -> Mask:
        """Entry (i, j) says whether the rate of state i mentions state j."""
        return _reads(tuple(self.drift), tuple(self.symbols))

    @functools.cached_property
    def live(self) -> Mask:
        """All but the tallies, such as deaths so far, which the drift does not read."""
        return np.isin(self.names, live_states(self.plant, _symbols(tuple(self.drift))))

    @functools.cached_property
    def non_negative(self) -> Mask:
        """The states that are amounts. With equations, those of an epidemic model that do not fall through zero."""
        if self.plant.compartmental or not self.infected.any():
            return np.full(len(self.names), self.plant.compartmental)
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
