"""The integral sliding surface (5.3) and the law (5.25) of Zhang and Wu (2023), as a `Law`.

    s = G x - z,    z(0) = G x(0),    dz/dt = G A(λ) x + (u - u*) - v,
    u = u* + K(λ) Y(λ)⁻¹ x + v,       v = -k s - ϱ s / (|s| + δ).

While u is within its bounds, dz/dt = G (A(λ) + B K(λ) Y(λ)⁻¹) x, as in (5.3). It is written with the applied input so
that ds = v dt + noise + disturbance even when a bound cuts the command: the integral has nothing to wind up on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import sympy as sp

from epictrl.loop.law import Array, Law, law_symbol
from epictrl.loop.sliding.memberships import Memberships
from epictrl.loop.sliding.worksheet import Vector, Worksheet, equivalent_control
from epictrl.model import symbol
from epictrl.model.functions import Absolute, Sign, Where


@dataclass(frozen=True, eq=False, kw_only=True)
class SlidingMode:
    """The numbers of the law.

    Attributes:
        states, inputs: The names of x and of u.
        set_point, steady_input: X*, for `states` and perhaps others; and u*.
        G: Inputs by states.
        GA, K, Y: For each rule G A_i and K_i, inputs by states; and Y_i, states by states.
        rho, smoothing, reaching_gain: ϱ, δ and k.
    """

    states: Sequence[str]
    inputs: Sequence[str]
    set_point: Mapping[str, float]
    steady_input: Mapping[str, float]
    memberships: Memberships
    G: Array
    GA: Array
    K: Array
    Y: Array
    rho: float
    smoothing: float
    reaching_gain: float


@dataclass(frozen=True, eq=False, kw_only=True)
class SlidingLaw(Law):
    """A law that says which `mode` its expressions were written from.

    Attributes:
        decay_rate: The rate that it was designed for, which a search for a proof tries among others.
        published: What the paper says of it. No claim rests on that.
    """

    mode: SlidingMode
    decay_rate: float = 0.0
    published: Mapping[str, object] = field(default_factory=dict)

    def is_as_written(self) -> bool:
        """Whether it does what `mode` says and nothing else. It may log what it likes, with further numbers."""
        written = Expressions(self.mode)
        same = (
            list(self.definitions.items()) == list(written.sheet.definitions.items())
            and self.output == written.output
            and self.integrators == written.integrators
            and written.sheet.params.items() <= self.params.items()
            and all(map(Worksheet.is_number, self.params))
        )
        return same and self.continuous and not (self.held or self.tables or self.commands)


class Expressions:
    """The `output` and `integrators` of a `Law`, and the sliding variable `s`, in the names of `sheet`."""

    def __init__(self, mode: SlidingMode) -> None:
        self.sheet = sheet = Worksheet()
        x = [sheet.define(symbol(name) - sheet.number(mode.set_point[name])) for name in mode.states]
        weights = [sheet.define(sheet.lift(formula)) for formula in mode.memberships.formulas()[:-1]]
        equivalent = equivalent_control(sheet, mode.K, mode.Y, weights, x)
        drift = sheet.blend(mode.GA, weights, dense=False)

        projected = [sheet.define(sheet.dot(row, x)) for row in mode.G]
        integrals = [law_symbol(f"integral:{name}") for name in mode.inputs]
        self.s = [sheet.define(a - z) for a, z in zip(projected, integrals, strict=True)]
        reaching = _reaching(sheet, mode, self.s)

        self.output: dict[str, sp.Expr] = {}
        self.integrators: dict[sp.Symbol, tuple[sp.Expr, sp.Expr]] = {}
        for j, name in enumerate(mode.inputs):
            offset = sheet.define(sheet.number(mode.steady_input[name]) + reaching[j])
            self.output[name] = sheet.define(offset + equivalent[j])
            modelled = sp.Add(*(a * each for a, each in zip(drift[j], x, strict=True)))
            self.integrators[integrals[j]] = (projected[j], modelled + symbol(name) - offset)


def _reaching(sheet: Worksheet, mode: SlidingMode, s: Vector) -> Vector:
    """v = -k s - ϱ s / (|s| + δ)."""
    gain, rho = sheet.number(mode.reaching_gain), sheet.number(mode.rho)
    if len(s) == 1 and not mode.smoothing:
        return [-gain * s[0] - rho * Sign(s[0])]
    size = sheet.define(Absolute(s[0]) if len(s) == 1 else sp.sqrt(sp.Add(*(each**2 for each in s))))
    switching = rho / (size + sheet.number(mode.smoothing)) if mode.smoothing else Where(size, rho / size, 0)
    slope = sheet.define(gain + switching)
    return [-slope * each for each in s]
