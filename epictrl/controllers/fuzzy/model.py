"""The Takagi-Sugeno model. With x = X - X* and memberships λ_i(X) that are non-negative and sum to 1,

dx = [Σ λ_i A_i x + B (u - u*)] dt + Σ_k (Σ λ_i C_ik x + d_k) dW_k.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from epictrl.controllers.base import frozen, plain
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Array
from epictrl.loop.sliding.memberships import Memberships
from epictrl.model import checks, evaluate, symbol

MAX_RULES = 32


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TakagiSugeno:
    """Linear models about one set point, blended by memberships. `takagi_sugeno(plant, ...)` derives one.

    Attributes:
        states: The names of x.
        inputs: The names of u.
        A: The vertices: rules by states by states.
        B: The input matrix: states by inputs.
        C: The noises' slopes: rules by noises by states by states. By default there is no noise.
        d: The noises at the set point: noises by states.
        set_point: X*, for `states` and for any other state of the plant.
        steady_input: u*, by default 0.
        sector: The range (low, high) of each premise variable.
        premises: Triples (expression, low, high). There is one rule for each corner of that box, the high end first and
            the last premise changing fastest, and its membership is a product of linear weights.
        memberships: One expression for each rule, in place of `premises`.
    """

    states: Sequence[str]
    inputs: Sequence[str]
    A: Array
    B: Array
    C: Array = dataclasses.field(default_factory=lambda: np.zeros(0))
    d: Array = dataclasses.field(default_factory=lambda: np.zeros(0))
    set_point: Mapping[str, float]
    steady_input: Mapping[str, float] = dataclasses.field(default_factory=dict)
    sector: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    premises: Sequence[tuple[str, float, float]] = ()
    memberships: Sequence[str] = ()

    def __post_init__(self) -> None:
        states, inputs = checks.texts(self.states, "states"), checks.texts(self.inputs, "inputs")
        point = _numbers(self.set_point, "set_point")
        if missing := [name for name in states if name not in point]:
            raise InputError(f"The model's set_point is missing {', '.join(missing)}. Give each state a value.")
        steady = _numbers(self.steady_input, "steady_input")
        for name in steady.keys() - set(inputs):
            raise unknown_name(name, inputs, "input", "steady_input")
        premises = tuple((str(text), *_range(ends, f"the premise {text}")) for text, *ends in self.premises)
        memberships = checks.texts(self.memberships, "memberships")
        if premises and memberships:
            raise InputError("Give a Takagi-Sugeno model either premises or memberships, not both.")
        rules, n = len(memberships) or 2 ** len(premises), len(states)
        if rules > MAX_RULES:
            raise InputError(f"The model has {rules} rules, past the limit of {MAX_RULES}. Use fewer premises.")
        noises = len(self.d)
        values = {
            "states": states,
            "inputs": inputs,
            "A": matrices(self.A, (rules, n, n), "The vertices A", "rules, states, states"),
            "B": matrices(self.B, (n, len(inputs)), "B", "states, inputs"),
            "C": matrices(self.C, (rules, noises, n, n), "C", "rules, noises, states, states"),
            "d": matrices(self.d, (noises, n), "d", "noises, states"),
            "set_point": point,
            "steady_input": {name: steady.get(name, 0.0) for name in inputs},
            "sector": read_sector(self.sector, point),
            "premises": premises,
            "memberships": memberships,
        }
        for name, value in values.items():
            object.__setattr__(self, name, frozen(value))
        self._check_inputs_act()
        self._check_memberships()

    @property
    def rules(self) -> int:
        return len(self.A)

    @property
    def centre(self) -> Array:
        """X*, in the order of `states`."""
        return np.array([self.set_point[name] for name in self.states])

    @property
    def G(self) -> Array:
        """(BᵀB)⁻¹Bᵀ, which projects the state on the sliding variable."""
        return np.linalg.solve(self.B.T @ self.B, self.B.T).astype(float)

    def weights(self, state: Mapping[str, ArrayLike]) -> Array:
        """The memberships, rules first, which saturate outside the sector. A state left out is at the set point."""
        for name in state.keys() - self.set_point.keys():
            raise unknown_name(name, self.set_point, "state")
        values = {symbol(name): np.asarray(value, float) for name, value in {**self.set_point, **state}.items()}
        shape = np.broadcast_shapes(*(value.shape for value in values.values()))
        return np.array([np.broadcast_to(each, shape) for each in evaluate(self.membership_formulas(), values)])

    def blend(self, state: Mapping[str, ArrayLike]) -> Array:
        """A(λ) at this state."""
        return np.tensordot(self.weights(state), self.A, axes=(0, 0))

    @property
    def schedule(self) -> Memberships:
        return Memberships(tuple(self.set_point), self.sector, self.premises, self.memberships)

    def parse(self, text: str) -> sp.Expr:
        return self.schedule.parse(text)

    def premise_weights(self) -> list[sp.Expr]:
        return self.schedule.premise_weights()

    def membership_formulas(self) -> list[sp.Expr]:
        return self.schedule.formulas()

    def to_dict(self) -> dict[str, Any]:
        """The arguments that rebuild the model, in types that JSON holds."""
        arguments = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: plain(value) for name, value in arguments.items() if getattr(value, "size", len(value))}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TakagiSugeno) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((tuple(self.states), self.rules))

    def __repr__(self) -> str:
        return f"TakagiSugeno({', '.join(f'{name}={value!r}' for name, value in self.to_dict().items())})"

    def _check_inputs_act(self) -> None:
        if not self.inputs:
            raise InputError("The plant has no input to control. Add one with inputs= and use it in a rate.")
        sizes = np.abs(self.B).max(axis=0)
        if not sizes.all() or np.linalg.matrix_rank(self.B / sizes) < len(self.inputs):
            raise InputError(
                f"The inputs {', '.join(self.inputs)} must move {', '.join(self.states)} in independent directions, "
                f"but B = {self.B.tolist()}. Remove an input that does nothing, or that repeats another."
            )

    def _check_memberships(self) -> None:
        random = np.random.default_rng(0)
        points = {name: np.append(random.uniform(*ends, 500), ends) for name, ends in self.sector.items()}
        weights = self.weights(points if self.memberships else {})
        if not (weights.min() >= -1e-6 and np.abs(weights.sum(axis=0) - 1).max() <= 1e-6):
            raise InputError(
                "The memberships must be non-negative and sum to 1 throughout the sector. Divide each by their sum, "
                "or narrow the sector."
            )


def matrices(value: Any, shape: tuple[int, ...], what: str, axes: str) -> Array:
    """`value` as a finite array of this shape. Axes of length 1 may be left out."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be an array of numbers ({axes}), not {shorten(value)}.") from None
    fits = array.squeeze().shape == tuple(size for size in shape if size != 1) or array.size == 0 == np.prod(shape)
    if not fits:
        raise InputError(f"{what} must have the shape {shape} ({axes}), not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{what} must hold finite numbers only.")
    return array.reshape(shape)


def read_sector(sector: Any, set_point: Mapping[str, float], what: str = "sector") -> dict[str, tuple[float, float]]:
    """Half-widths about the set point, or pairs (low, high), as pairs."""
    ranges = {}
    for name, size in checks.mapping(sector, what, "{'S': 400}").items():
        if name not in set_point:
            raise unknown_name(name, set_point, "state", f"the {what}")
        centre = set_point[name]
        if isinstance(size, str) or np.ndim(size) == 0:
            half_width = checks.positive(size, f"The {what}'s half-width for {name}")
            size = (centre - half_width, centre + half_width)
        ranges[name] = _range(size, f"the {what} of {name}")
    return ranges


def _range(ends: Any, what: str) -> tuple[float, float]:
    low, high = checks.interval(ends, what)
    if not (np.isfinite([low, high]).all() and low < high):
        raise InputError(f"The range of {what} must be finite and wider than a point, not ({low:g}, {high:g}).")
    return low, high


def _numbers(values: Any, what: str) -> dict[str, float]:
    given = checks.mapping(values, what, "{'I': 0.1}")
    return {name: checks.finite(value, f"{name} in {what}") for name, value in given.items()}
