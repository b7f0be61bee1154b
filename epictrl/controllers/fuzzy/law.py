"""The integral sliding surface (5.3) and the law (5.25) of Zhang and Wu (2023), as a `Law`.

    s = G x - z,    z(0) = G x(0),    dz/dt = G A(λ) x + (u - u*) - v,
    u = u* + K(λ) Y(λ)⁻¹ x + v,       v = -k s - ϱ s / (|s| + δ).

While u is within its bounds, dz/dt = G (A(λ) + B K(λ) Y(λ)⁻¹) x, as in (5.3). It is written with the applied input so
that ds = v dt + noise + disturbance even when a bound cuts the command: there is nothing for the integral to wind up on.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from epictrl.controllers.fuzzy.model import TakagiSugeno
from epictrl.model import Plant, symbol
from epictrl.model.functions import Above, Absolute, AtLeast, Maximum, Sign, Where
from epictrl.simulation.law import Array, Law, law_symbol

if TYPE_CHECKING:
    from epictrl.controllers.fuzzy.controller import FuzzySlidingMode


class _Program:
    """The numbers and intermediate values of a law, as they are named."""

    def __init__(self) -> None:
        self.params: dict[sp.Symbol, float] = {}
        self.definitions: dict[sp.Symbol, sp.Expr] = {}

    def number(self, value: float) -> sp.Expr:
        name = law_symbol(f"number:{len(self.params)}")
        self.params[name] = float(value)
        return name

    def define(self, expression: sp.Expr) -> sp.Expr:
        if expression.is_Atom:
            return expression
        name = law_symbol(f"value:{len(self.definitions)}")
        self.definitions[name] = expression
        return name

    def lift(self, node: sp.Expr) -> sp.Expr:
        """`node` with its literals as run-time numbers, but for exponents, 0 and ±1."""
        if node.is_number:
            return node if node in (0, 1, -1) else self.number(float(node))
        if node.is_Pow:
            return sp.Pow(self.lift(node.base), node.exp if node.exp.is_number else self.lift(node.exp))
        return node.func(*map(self.lift, node.args)) if node.args else node

    def dot(self, row: Array, vector: Sequence[sp.Expr]) -> sp.Expr:
        return sp.Add(*((1 if a == 1 else self.number(a)) * x for a, x in zip(row, vector, strict=True) if a))

    def blend(self, vertices: Array, weights: Sequence[sp.Expr], *, dense: bool = True) -> list[list[sp.Expr]]:
        """Σ λ_i M_i, as M_r + Σ λ_i (M_i - M_r). Unless `dense`, terms that are zero are left out."""

        def entry(values: Array) -> sp.Expr:
            terms = zip([values[-1], *(values[:-1] - values[-1])], [1, *weights], strict=True)
            return self.define(sp.Add(*(self.number(a) * weight for a, weight in terms if dense or a)))

        return [[entry(values) for values in row] for row in np.moveaxis(vertices, 0, -1)]


def sliding_law(controller: FuzzySlidingMode, plant: Plant) -> Law:
    model, program = controller.model, _Program()
    x = [program.define(symbol(name) - program.number(model.set_point[name])) for name in model.states]
    weights = [program.define(program.lift(formula)) for formula in model.membership_formulas()[:-1]]
    equivalent = _solve(program, program.blend(controller.K, weights), program.blend(controller.Y, weights), x)
    drift = program.blend(model.G @ model.A, weights, dense=False)

    projected = [program.define(program.dot(row, x)) for row in model.G]
    integrals = [law_symbol(f"integral:{name}") for name in model.inputs]
    s = [program.define(a - z) for a, z in zip(projected, integrals, strict=True)]
    reaching = _reaching(program, controller, s)

    output, integrators = {}, {}
    for j, name in enumerate(model.inputs):
        offset = program.define(program.number(model.steady_input[name]) + reaching[j])
        output[name] = program.define(offset + equivalent[j])
        modelled = sp.Add(*(a * each for a, each in zip(drift[j], x, strict=True)))
        integrators[integrals[j]] = (projected[j], modelled + symbol(name) - offset)

    averages = {"in_band": _in_band(program, controller, s)} | _shares(program, model, plant, output)
    signals = {"s": s[0]} if len(s) == 1 else {f"s_{name}": each for name, each in zip(model.inputs, s, strict=True)}
    return Law(
        output=output,
        params=program.params,
        definitions=program.definitions,
        integrators=integrators,
        signals=signals,
        averages=averages,
    )


def _solve(program: _Program, K: list[list[sp.Expr]], Y: list[list[sp.Expr]], x: list[sp.Expr]) -> list[sp.Expr]:
    """K Y⁻¹ x, by eliminating Y from [[Y, x], [K, 0]]. No pivot can vanish, because Y + Yᵀ is positive definite."""
    rows = [[*row, each] for row, each in zip(Y, x, strict=True)] + [[*row, sp.S.Zero] for row in K]
    for _ in x:
        (pivot, *top), *rest = rows
        inverse = program.define(1 / pivot)
        top = [program.define(each * inverse) for each in top]
        rows = [[program.define(a - first * b) for a, b in zip(row, top, strict=True)] for first, *row in rest]
    return [-row[0] for row in rows]


def _reaching(program: _Program, controller: FuzzySlidingMode, s: list[sp.Expr]) -> list[sp.Expr]:
    """v = -k s - ϱ s / (|s| + δ)."""
    gain, rho = program.number(controller.reaching_gain), program.number(controller.rho)
    if len(s) == 1 and not controller.smoothing:
        return [-gain * s[0] - rho * Sign(s[0])]
    size = program.define(Absolute(s[0]) if len(s) == 1 else sp.sqrt(sp.Add(*(each**2 for each in s))))
    switching = (
        rho / (size + program.number(controller.smoothing)) if controller.smoothing else Where(size, rho / size, 0)
    )
    slope = program.define(gain + switching)
    return [-slope * each for each in s]


def band(model: TakagiSugeno, smoothing: float) -> tuple[float, float]:
    """(λ_m, b) of the band |s|² <= λ_m |X|² + b, outside which Theorem 5.5 has |s| falling on average.

    The paper's noise is C X, and its b is 0. Noise that does not vanish with X adds b. With no noise in s, the band is
    the smoothing's own layer.
    """
    slopes = (model.G @ model.C).reshape(model.rules, -1, len(model.states))
    at_set_point = (model.d @ model.G.T).ravel()
    slope = max(np.linalg.norm(each, 2) ** 2 / 2 for each in slopes) if slopes.size else 0.0
    floor = float(np.sum((at_set_point - slopes @ model.centre) ** 2, axis=1).max()) / 2
    if floor <= 1e-20 * float(at_set_point @ at_set_point):
        return (float(slope), 0.0) if slope else (0.0, smoothing**2)
    return (2 * float(slope), 2 * floor) if slope else (0.0, floor)


def _in_band(program: _Program, controller: FuzzySlidingMode, s: list[sp.Expr]) -> sp.Expr:
    slope, floor = map(program.number, band(controller.model, controller.smoothing))
    size = sp.Add(*(symbol(name) ** 2 for name in controller.model.states))
    return AtLeast(slope * size + floor - sp.Add(*(each**2 for each in s)))


def _shares(program: _Program, model: TakagiSugeno, plant: Plant, output: dict[str, sp.Expr]) -> dict[str, sp.Expr]:
    """Conditions whose time averages are the shares of time outside the sector, adding cases and at a bound."""

    def outside(ranges: list[tuple[sp.Expr, tuple[float, float]]]) -> sp.Expr:
        gaps = [
            side * (value - program.number(end))
            for value, ends in ranges
            for side, end in zip((-1, 1), ends, strict=True)
            if math.isfinite(end)
        ]
        while len(gaps) > 1:
            gaps.append(Maximum(gaps.pop(0), gaps.pop(0)))
        return Above(gaps[0]) if gaps else sp.S.Zero

    growth = sp.Add(*(plant.drift[plant.states.index(name)] for name in plant.infected))
    shares = {
        "outside_sector": outside([(symbol(name), ends) for name, ends in model.sector.items()]),
        "adds_cases": Above(sp.Add(*(growth.diff(u) * u for u in map(symbol, model.inputs)))),
    }
    saturated = outside([(command, plant.bounds[name]) for name, command in output.items()])
    return shares | ({"saturated": saturated} if saturated != 0 else {})
