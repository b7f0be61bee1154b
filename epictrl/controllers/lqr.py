"""The linear-quadratic regulator about a set point: u = u* + K (X - X*), continuous or sampled.

K minimises the integral of xᵀQx + uᵀRu, in deviations from the set point, on the exact linearisation of the drift.
With a period it minimises the same integral, between the samples too, over inputs that are held. With `noise` it
minimises the integral's mean, with the noise linearised too.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from epictrl.analysis import linearize
from epictrl.controllers.base import Controller
from epictrl.controllers.gains import check_gain, linear_output
from epictrl.controllers.riccati import optimal_gain, symmetric
from epictrl.controllers.set_point import SetPoint, chosen_states, find_set_point, in_stages, movable_states
from epictrl.controllers.steps import in_two_steps
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Array, Law, law_symbol
from epictrl.model import Plant, checks, symbol
from epictrl.model.names import is_noise
from epictrl.model.plant import Start
from epictrl.model.totals import eliminate, exact_totals

Weights = float | Mapping[str, float] | ArrayLike


@dataclass(frozen=True, eq=False, repr=False)
class LQR(Controller):
    """u = u* + K (X - X*), with no hidden minus. `LQR.design` finds K.

    Args:
        gain: K, inputs by states.
        set_point: X*. A state that is left out is 0.
        steady_input: u*. An input that is left out is 0.
        period: The time between samples, or None for a continuous law.
    """

    gain: float | Array
    set_point: Mapping[str, float] | None = None
    steady_input: Mapping[str, float] | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        for what in ("set_point", "steady_input"):
            given = checks.mapping(getattr(self, what), what, "{'I': 0.1}")
            self._set(**{what: {name: checks.finite(x, f"{name} in {what}") for name, x in given.items()} or None})
        period = None if self.period is None else checks.positive(self.period, "period")
        self._set(gain=check_gain(self.gain), period=period)

    @property
    def K(self) -> float | Array:
        return self.gain

    @classmethod
    @in_two_steps
    def design(
        cls,
        plant: Plant,
        Q: Weights = 1.0,
        R: Weights = 1.0,
        *,
        period: float | None = None,
        set_point: SetPoint = None,
        states: Sequence[str] | None = None,
        x0: Start | None = None,
        noise: bool = False,
    ) -> Callable[[], Self]:
        """The optimal gain, from python-control.

        Args:
            plant: The plant.
            Q: The states' weights: a number for all, a mapping such as {"I": 1}, a diagonal or a matrix.
            R: The inputs' weights, in the same forms.
            period: The time between samples, or None for a continuous law.
            set_point: "endemic" (the default), "disease_free", or values such as {"I": 0.1}.
            states: The states to regulate. By default all that can be, or the infected for "disease_free".
            x0: A start, which fixes conserved totals.
            noise: Allow for white noise that grows with the state or the input. The gain then makes the
                linearisation stable in mean square, or `DesignError` says that none does.
        """
        if not isinstance(noise, bool | np.bool_):
            raise InputError(f"noise must be true or false, not {shorten(noise)}. Its size is the plant's.")
        point, steady = find_set_point(plant, set_point, x0)
        state_weights = _state_weights(Q, plant)
        input_weights = _weights(R, plant.inputs, "R", "input", definite=True)
        period = None if period is None else checks.positive(period, "period")
        kept = chosen_states(plant, states, set_point) or movable_states(plant, point)
        rows = [plant.states.index(name) for name in kept]
        # No input changes a conserved total, so the gain is designed within the plane that the totals fix.
        formulas = eliminate(exact_totals(plant), point, [name for name in plant.states[::-1] if name not in kept])
        full = sp.Matrix([formulas.get(name, symbol(name)) for name in plant.states])
        basis = np.array(full.jacobian([symbol(name) for name in kept]), dtype=float)
        linear = linearize(plant, point, steady)
        # The variance of demographic noise is linear in the state, and so has no part in the gain.
        white = [k for k, name in enumerate(plant.noises) if noise and is_noise(name)]
        noises = [np.hstack([linear.noise_A[k, rows] @ basis, linear.noise_B[k, rows]]) for k in white]

        def full_gain() -> Array:
            gain = np.zeros((len(plant.inputs), len(plant.states)))
            gain[:, rows] = optimal_gain(
                linear.A[rows] @ basis, linear.B[rows], basis.T @ state_weights @ basis, input_weights, period, noises
            )
            return gain

        return lambda: cls(full_gain(), point, steady, period)

    def law(self, plant: Plant) -> Law:
        point, steady = self.set_point or {}, self.steady_input or {}
        for names, known, kind in ((point, plant.states, "state"), (steady, plant.inputs, "input")):
            for name in names.keys() - set(known):
                raise unknown_name(name, known, kind, "the regulator's set point")
        rest = {name: law_symbol(f"rest:{name}") for name in (*plant.states, *plant.inputs)}
        feedback, params = linear_output(self.gain, plant, {name: symbol(name) - rest[name] for name in plant.states})
        params |= {each: {**point, **steady}.get(name, 0.0) for name, each in rest.items()}
        commands = {name: rest[name] + value for name, value in feedback.items()}
        if self.period is None:
            return Law(output=commands, params=params)
        output = {name: law_symbol(f"command:{name}") for name in commands}
        update = {output[name]: command for name, command in commands.items()}
        return Law(
            output=output, params=params, held=dict.fromkeys(update, sp.S.Zero), update=update, period=self.period
        )


def _state_weights(value: Weights, plant: Plant) -> Array:
    """In a mapping, the weight of a compartment with stages falls on the square of their total."""
    if not isinstance(value, Mapping):
        return _weights(value, plant.states, "Q", "state", definite=False)
    names = [*plant.states, *plant.stages]
    members = np.array([np.isin(plant.states, in_stages(plant, [name])) for name in names], float)
    return members.T @ _weights(value, names, "Q", "state", definite=False) @ members


def _weights(value: Any, names: Sequence[str], what: str, kind: str, *, definite: bool) -> Array:
    if isinstance(value, Mapping):
        for name in value.keys() - set(names):
            raise unknown_name(name, names, kind, what)
        value = [value.get(name, 0.0) for name in names]
    given = check_gain(value, what)
    matrix = np.eye(len(names)) * given if np.shape(given) in ((), (1, len(names))) else np.asarray(given)
    if matrix.shape != (len(names), len(names)) or not np.allclose(matrix, matrix.T, rtol=1e-9, atol=0):
        raise InputError(
            f"{what} must be a number, a mapping, a diagonal or a symmetric matrix over {', '.join(names)}."
        )
    spectrum = np.linalg.eigvalsh(matrix)
    if spectrum[0] <= 0 if definite else spectrum[0] < -1e-12 * spectrum[-1]:
        wanted = f"positive definite: give every {kind} a positive weight" if definite else "positive semidefinite"
        raise InputError(f"{what} must be {wanted}, not {shorten(value)}.")
    return symmetric(matrix)
