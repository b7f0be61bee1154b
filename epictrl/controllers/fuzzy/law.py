"""The integral sliding surface (5.3) and the law (5.25) of Zhang and Wu (2023), as a `Law`.

    s = G x - z,    z(0) = G x(0),    dz/dt = G A(λ) x + (u - u*) - v,
    u = u* + K(λ) Y(λ)⁻¹ x + v,       v = -k s - ϱ s / (|s| + δ).

While u is within its bounds, dz/dt = G (A(λ) + B K(λ) Y(λ)⁻¹) x, as in (5.3). It is written with the applied input so
that ds = v dt + noise + disturbance even when a bound cuts the command: the integral has nothing to wind up on.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import sympy as sp

from epictrl.controllers.fuzzy.arithmetic import Vector, Worksheet, equivalent_control
from epictrl.controllers.fuzzy.shares import shares_of_time
from epictrl.loop.law import Law, law_symbol
from epictrl.model import Plant, symbol
from epictrl.model.functions import Absolute, Sign, Where

if TYPE_CHECKING:
    from epictrl.controllers.fuzzy.controller import FuzzySlidingMode


def sliding_law(controller: FuzzySlidingMode, plant: Plant) -> Law:
    model, sheet = controller.model, Worksheet()
    x = [sheet.define(symbol(name) - sheet.number(model.set_point[name])) for name in model.states]
    weights = [sheet.define(sheet.lift(formula)) for formula in model.membership_formulas()[:-1]]
    equivalent = equivalent_control(sheet, controller.K, controller.Y, weights, x)
    drift = sheet.blend(model.G @ model.A, weights, dense=False)

    projected = [sheet.define(sheet.dot(row, x)) for row in model.G]
    integrals = [law_symbol(f"integral:{name}") for name in model.inputs]
    s = [sheet.define(a - z) for a, z in zip(projected, integrals, strict=True)]
    reaching = _reaching(sheet, controller, s)

    output, integrators = {}, {}
    for j, name in enumerate(model.inputs):
        offset = sheet.define(sheet.number(model.steady_input[name]) + reaching[j])
        output[name] = sheet.define(offset + equivalent[j])
        modelled = sp.Add(*(a * each for a, each in zip(drift[j], x, strict=True)))
        integrators[integrals[j]] = (projected[j], modelled + symbol(name) - offset)

    averages = shares_of_time(sheet, model, plant, controller.smoothing, s, output)
    signals = {"s": s[0]} if len(s) == 1 else {f"s_{name}": each for name, each in zip(model.inputs, s, strict=True)}
    return Law(
        output=output,
        params=sheet.params,
        definitions=sheet.definitions,
        integrators=integrators,
        signals=signals,
        averages=averages,
    )


def _reaching(sheet: Worksheet, controller: FuzzySlidingMode, s: Vector) -> Vector:
    """v = -k s - ϱ s / (|s| + δ)."""
    gain, rho = sheet.number(controller.reaching_gain), sheet.number(controller.rho)
    if len(s) == 1 and not controller.smoothing:
        return [-gain * s[0] - rho * Sign(s[0])]
    size = sheet.define(Absolute(s[0]) if len(s) == 1 else sp.sqrt(sp.Add(*(each**2 for each in s))))
    switching = (
        rho / (size + sheet.number(controller.smoothing)) if controller.smoothing else Where(size, rho / size, 0)
    )
    slope = sheet.define(gain + switching)
    return [-slope * each for each in s]
