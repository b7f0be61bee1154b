"""Plants and runs as python-control objects. Importing this module imports python-control."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import control
import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.errors import InputError, unknown_name
from epictrl.model.calculus import gradient
from epictrl.model.evaluation import evaluate
from epictrl.model.names import TIME, symbol

Array = NDArray[np.float64]


class _Drift:
    """f(t, x, u; p) and its derivatives, called as python-control calls an update function."""

    def __init__(
        self, rates: Sequence[sp.Expr], states: Sequence[str], inputs: Sequence[str], params: Mapping[str, float]
    ) -> None:
        self.rates, self.states, self.inputs, self.params = rates, states, inputs, dict(params)
        self.variables = [symbol(name) for name in (*states, *inputs)]

    def __call__(self, t: float, x: Array, u: Array, params: Mapping[str, float]) -> Array:
        return np.array(evaluate(self.rates, self._values(t, x, u, params)), dtype=float)

    def jacobian(self, t: float, x: Array, u: Array, params: Mapping[str, float]) -> Array:
        """[df/dx, df/du]."""
        matrix = np.zeros((len(self.states), len(self.variables)))
        entries = evaluate(self._derivatives.values(), self._values(t, x, u, params))
        for place, entry in zip(self._derivatives, entries, strict=True):
            matrix[place] = entry
        return matrix

    @functools.cached_property
    def _derivatives(self) -> dict[tuple[int, int], sp.Expr]:
        return {
            (i, j): slope
            for i, rate in enumerate(self.rates)
            for j, slope in enumerate(gradient(rate, self.variables))
            if slope != 0
        }

    def _values(self, t: float, x: Array, u: Array, params: Mapping[str, float]) -> dict[sp.Symbol, Any]:
        # In an interconnection `params` holds those of the other systems too, and one may share a state's name.
        own = {symbol(name): np.float64(params.get(name, value)) for name, value in self.params.items()}
        point = np.concatenate([np.ravel(x), np.ravel(u)[: len(self.inputs)]]).astype(float)
        return {**own, **dict(zip(self.variables, point, strict=True)), TIME: np.float64(t)}


class PlantSystem(control.NonlinearIOSystem):
    """A plant's drift. Its outputs are its states, and `linearize` differentiates it exactly."""

    def linearize(
        self,
        x0: Any,
        u0: Any = None,
        t: float = 0,
        params: Mapping[str, float] | None = None,
        eps: float | None = None,
        copy_names: bool = True,
        **names: Any,
    ) -> control.StateSpace:
        """The linearisation at (x0, u0), which may also be mappings by name. There is no step, so `eps` is unused."""
        if isinstance(x0, control.OperatingPoint):
            x0, u0 = x0.states, x0.inputs if u0 is None else u0
        drift, size = self.updfcn, self.nstates
        x, u = _vector(x0, drift.states, "state"), _vector(u0, drift.inputs, "input")
        jacobian = drift.jacobian(t, x, u, {**self.params, **(params or {})})
        if not np.isfinite(jacobian).all():
            raise InputError("The drift has no finite derivative at this point. Linearise at another one.")
        if copy_names:
            labels = {"states": self.state_labels, "inputs": self.input_labels, "outputs": self.output_labels}
            names = {"name": f"{self.name}$linearized", **labels, **names}
        direct = np.zeros((size, self.ninputs))
        return control.StateSpace(
            jacobian[:, :size], jacobian[:, size:], np.eye(size), direct, 0, remove_useless_states=False, **names
        )


def _vector(value: Any, names: Sequence[str], kind: str) -> Array:
    if isinstance(value, Mapping):
        for name in value:
            if name not in names:
                raise unknown_name(name, names, kind)
        value = [value[name] for name in names if name in value]
    elif value is None or np.isscalar(value):
        return np.full(len(names), value or 0, dtype=float)
    vector = np.concatenate([np.zeros(0), *map(np.ravel, value)])
    if len(vector) != len(names):
        raise InputError(f"Give a value for each {kind} ({', '.join(names)}), not {len(vector)} values.")
    return vector


def drift_to_control(
    drift: Iterable[sp.Expr], states: Sequence[str], inputs: Sequence[str], params: Mapping[str, float]
) -> PlantSystem:
    """dx/dt = f(t, x, u), with a plant's names and parameters. Noise, bounds and flow limits are left out."""
    update = _Drift(tuple(drift), states, inputs, params)
    return PlantSystem(update, None, params, states=list(states), inputs=list(inputs), outputs=list(states), dt=0)


def paths_to_control(
    time: Array, states: Mapping[str, Array], inputs: Mapping[str, Array], params: Mapping[str, float]
) -> control.TimeResponseData:
    """A run's kept paths as traces: every array is (signal, path, time), whatever the sizes."""
    paths = np.array(list(states.values()))
    if not paths.shape[1]:
        raise InputError("This run kept no path. Simulate with keep=1 or more.")
    return control.TimeResponseData(
        np.array(time),
        paths,
        paths,
        np.array(list(inputs.values())) if inputs else None,
        issiso=False,
        output_labels=list(states),
        state_labels=list(states),
        input_labels=list(inputs) or None,
        trace_labels=[f"path {path}" for path in range(paths.shape[1])],
        trace_types=["input"] * paths.shape[1],  # optional by its documentation, but plotting inputs needs it
        title="Simulated paths",
        sysname="epictrl",
        params=params,
        squeeze=False,
    )
