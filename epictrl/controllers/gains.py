"""Gains: a matrix K (inputs by states) with u = K x, or a number that multiplies the total infected."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from epictrl.errors import InputError, shorten
from epictrl.loop.law import Array, law_symbol
from epictrl.model import Plant, checks
from epictrl.model.plant import check_plant

Gain = float | ArrayLike


def check_gain(gain: Any, what: str = "gain") -> float | Array:
    """A float, or a two-dimensional array. A flat list is one row."""
    if isinstance(gain, Mapping):
        raise InputError(f"{what} must be a number or a matrix (inputs by states). For a law by names, use Feedback.")
    if not isinstance(gain, Sequence | np.ndarray) or isinstance(gain, str) or getattr(gain, "ndim", 1) == 0:
        return checks.finite(gain, what)
    entries = np.array(gain, dtype=object, ndmin=2)
    if entries.ndim != 2 or not entries.size or any(isinstance(entry, list | tuple) for entry in entries.flat):
        raise InputError(f"{what} must be a number or a matrix (inputs by states), not {shorten(gain)}.")
    return np.array([[checks.finite(entry, f"An entry of {what}") for entry in row] for row in entries])


def check_offset(offset: Any) -> float | Array:
    """A float, or an array with one for each input."""
    values = check_gain(offset, "offset")
    if np.ndim(values) and len(values) > 1:  # type: ignore[arg-type]
        raise InputError(f"offset must be one number, or a list with one for each input, not {shorten(offset)}.")
    return np.ravel(values) if np.ndim(values) else values


def gain_matrix(gain: float | Array, plant: Plant, what: str = "gain") -> Array:
    """K, inputs by states. One column for a chain of stages acts on their total."""
    shape = (len(check_plant(plant).inputs), len(plant.states))
    wanted = f"a {shape[0]} by {shape[1]} matrix (rows {', '.join(plant.inputs)}; columns {', '.join(plant.states)})"
    if not plant.inputs:
        raise InputError("The plant has no input to control. Add one with inputs= and use it in a rate.")
    if isinstance(gain, np.ndarray):
        if plant.stages and gain.shape == (len(plant.inputs), len(plant.typed_states)):
            return gain.repeat([len(plant.stages.get(name, [name])) for name in plant.typed_states], axis=1)
        if gain.shape != shape:
            raise InputError(f"{what} has the shape {gain.shape[0]} by {gain.shape[1]}, but the plant needs {wanted}.")
        return gain
    if len(plant.inputs) > 1 or not plant.infected:
        raise InputError(
            f"A plain number as {what} means that number times the total infected, so it needs a plant with one "
            f"input and with infected= set. Give {wanted}."
        )
    return np.array([[gain if state in plant.infected else 0.0 for state in plant.states]])


def linear_output(
    gain: float | Array, plant: Plant, vector: Mapping[str, sp.Expr], offset: float | Array = 0.0
) -> tuple[dict[str, sp.Expr], dict[sp.Symbol, float]]:
    """The `output` and the `params` of a law u = offset + K v, where `vector` gives v's entry for each state."""
    matrix = gain_matrix(gain, plant)
    used = matrix != 0 if isinstance(gain, np.ndarray) else gain_matrix(1.0, plant) != 0
    output = dict.fromkeys(plant.inputs, sp.S.Zero)
    params = {}
    if np.size(offset) not in (1, len(plant.inputs)):
        raise InputError(f"offset must be one number, or one for each of the inputs {', '.join(plant.inputs)}.")
    for name, value in zip(plant.inputs, np.broadcast_to(offset, len(plant.inputs)).tolist(), strict=True):
        if value:
            output[name] = law_symbol(f"offset:{name}")
            params[output[name]] = value
    for i, j in np.argwhere(used):
        entry = law_symbol(f"K[{i},{j}]")
        output[plant.inputs[i]] += entry * vector[plant.states[j]]
        params[entry] = float(matrix[i, j])
    return output, params
