"""The exact linearisation of drift and noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epictrl.analysis.dual import INFINITE_SLOPE, Array, differentiate
from epictrl.analysis.equilibria.equilibrium import Equilibrium
from epictrl.analysis.system import IN_THE_RATES, Inputs, System
from epictrl.errors import InputError
from epictrl.model import Plant, symbol
from epictrl.model.plant import Start, check_plant


@dataclass(frozen=True, eq=False)
class Linearization:
    """dx = (drift + A x + B u) dt + Σ_k (noise[:, k] + noise_A[k] x + noise_B[k] u) dW_k.

    Here x and u are the offsets from `state` and `inputs`, and k runs over the plant's `noises`. A demographic noise
    has no derivative where its flow stops; its derivatives are given as 0 there.
    """

    state: dict[str, float]
    inputs: dict[str, float]
    drift: Array
    A: Array
    B: Array
    noise: Array
    noise_A: Array
    noise_B: Array


def linearize(
    plant: Plant, state: Start | Equilibrium | None = None, inputs: Inputs | None = None, *, time: float | None = None
) -> Linearization:
    """Linearise at a state (by default the plant's start), with no finite differences.

    An input given as a law, such as {"u": "2*I"}, is closed into A, and has no column in B.
    """
    check_plant(plant).check_features("linearize", *IN_THE_RATES)
    system = System(plant, inputs, time)
    x = read_state(system, state)
    held = [symbol(name) for name in plant.inputs if symbol(name) in system.constants]
    point = np.concatenate([x, [system.constants[name] for name in held]])
    rows = [*system.drift, *(entry for column in system.noise(demographic=True) for entry in column)]
    values, slopes = differentiate(rows, system.fixed, system.symbols + held, point)
    size = len(x)
    values, slopes = values.reshape(-1, size), slopes.reshape(-1, size, len(point))
    demographic = np.array([False] + [name.startswith("dB:") for name in plant.noises])
    slopes[demographic[:, None] & (values == 0)] = 0.0
    undefined = ~(np.isfinite(values) & (np.abs(slopes) < INFINITE_SLOPE).all(axis=2)).all(axis=0)
    if undefined.any():
        names = ", ".join(system.named(np.asarray(undefined)))
        raise InputError(
            f"The rate of {names} has no finite derivative at this state, as with a root "
            "of 0 or a division by 0. Linearise at another state."
        )
    return Linearization(
        state=system.state(x),
        inputs={name.name: system.constants[name] for name in held},
        drift=values[0],
        A=slopes[0, :, :size],
        B=slopes[0, :, size:],
        noise=values[1:].T,
        noise_A=slopes[1:, :, :size],
        noise_B=slopes[1:, :, size:],
    )


def read_state(system: System, state: Start | Equilibrium | None) -> Array:
    """A state as an array. No rate reads a tally, so one that has grown infinite is taken as 0."""
    if isinstance(state, Equilibrium):
        state = state.state
    if isinstance(state, Mapping):
        tallies = system.named(~system.live)
        state = {
            name: 0.0 if name in tallies and value in (np.inf, -np.inf) else value for name, value in state.items()
        }
    return system.plant.start(state)
