"""How R0 responds to each parameter.

With right and left eigenvectors v and w of F V⁻¹, and z = V⁻¹ v, a change of F and V moves R0 by
w·(dF - R0 dV) z / w·v. The disease-free state moves too, by the implicit function theorem.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.analysis.dual import Array, differentiate, multilinear
from epictrl.analysis.invasion import Invasion, NewInfections
from epictrl.analysis.jumps import kind_of
from epictrl.analysis.system import Inputs
from epictrl.analysis.thresholds.reproduction import invade_at_rest, r0, split
from epictrl.errors import EpictrlWarning, InputError
from epictrl.model import Plant, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.plant import Start, check_plant

if TYPE_CHECKING:
    import pandas as pd

_STEP = 1e-4


def r0_sensitivities(
    plant: Plant,
    x0: Start | None = None,
    *,
    new_infections: NewInfections | None = None,
    inputs: Inputs | None = None,
    time: float | None = None,
) -> pd.DataFrame:
    """A row for each parameter p: its `value`, the `derivative` dR0/dp and the `elasticity` (p/R0) dR0/dp.

    An elasticity of -0.5 means that 1% more of p gives 0.5% less R0. Derivatives are exact, with the conserved
    totals held fixed. With events or regimes they are central differences, and NaN for a parameter that cannot move
    alone, such as a period that must fit another. The arguments are those of `r0`.
    """
    import pandas as pd

    options: dict[str, Any] = {"new_infections": new_infections, "inputs": inputs, "time": time}
    if needs_differences(plant):
        number, derivatives = differences_of(plant, x0, **options)
    else:
        number, derivatives = derivatives_of(invade_at_rest(plant, x0, **options))
    values = np.array(list(plant.params.values()))
    columns = {"value": values, "derivative": derivatives, "elasticity": derivatives * values / number + 0.0}
    return pd.DataFrame(columns, index=pd.Index(list(plant.params), name="parameter"))


def needs_differences(plant: Plant) -> bool:
    return bool(check_plant(plant).regimes) or any(kind_of(event) != "conditional" for event in plant.events)


def differences_of(plant: Plant, x0: Start | None, **options: Any) -> tuple[float, Array]:
    """R0, and its difference quotient by each parameter: one-sided where the parameter is 0 or at a limit."""
    number, derivatives = r0(plant, x0, **options), []
    if not 0 < number < math.inf:
        raise InputError(f"R0 has no sensitivities here: it is {number:g}. Change a parameter slightly.")
    for name, value in plant.params.items():
        quotients = []
        for step in (_STEP * value, -_STEP * value) if value else (_STEP**2,):
            with contextlib.suppress(InputError), warnings.catch_warnings():
                warnings.simplefilter("ignore", EpictrlWarning)
                change = r0(plant.with_params({name: value + step}), x0, **options) - number
                quotients.append(change / step if abs(change) > 1e-11 * number else 0.0)
        derivatives.append(sum(quotients) / len(quotients) if quotients else math.nan)
    return number, np.array(derivatives)


def derivatives_of(invasion: Invasion) -> tuple[float, Array]:
    """R0, and its derivative by each parameter."""
    from scipy.linalg import eig

    parts = split(invasion)
    spectrum, left, right = eig(parts.matrix, left=True)
    top = int(np.argmax(spectrum.real))
    if parts.r0 == 0 or (np.abs(spectrum - spectrum[top]) <= 1e-9 * parts.r0).sum() > 1:
        raise InputError(
            "R0 has no sensitivities here: it is 0, or two strains or patches tie for it. Change a parameter slightly."
        )
    w, v = left[:, top].real, right[:, top].real

    point = _Point(invasion)
    cases = np.zeros(len(invasion.x))
    cases[invasion.carriers] = np.linalg.solve(parts.V, v)
    moves = _state_derivatives(invasion, point)
    new, whole = (
        np.array([point.mixed_slopes(each, moves, cases) for each in rows])
        for rows in (invasion.incidence, invasion.drift)
    )
    derivatives = w @ (new - parts.r0 * (new - whole)) / (w @ v)
    values = point.values[point.states :]
    negligible = np.abs(derivatives * values) < 1e-13 * parts.r0
    return parts.r0, np.where(negligible & (values != 0), 0.0, derivatives)


class _Point:
    """The disease-free states, and then the parameters.

    Each rate is differentiated only by what it uses. With n groups that is n of the n² contact rates.
    """

    def __init__(self, invasion: Invasion) -> None:
        system, params = invasion.system, invasion.system.plant.params
        self.states, self.values = len(invasion.x), np.concatenate([invasion.x, list(params.values())])
        self._names = [*system.symbols, *map(symbol, params)]
        self._places = {name: k for k, name in enumerate(self._names)}
        self._fixed = {name: value for name, value in system.fixed.items() if name not in self._places}

    def slopes(self, rate: sp.Expr) -> Array:
        """The derivative by each state and parameter."""
        used, names = self._used_by(rate)
        result = np.zeros(len(self.values))
        result[used] = differentiate([rate], self._fixed, names, self.values[used])[1][0]
        return result

    def mixed_slopes(self, rate: sp.Expr, moves: Array, cases: Array) -> Array:
        """How the rate's slope along `cases` changes with each parameter, when the states follow by `moves`."""
        used, names = self._used_by(rate)
        states, own = used[used < self.states], used[used >= self.states] - self.states
        felt = np.union1d(own, np.flatnonzero(moves.any(axis=0)))
        by_parameter = np.vstack([moves[np.ix_(states, felt)], own[:, None] == felt])
        by_cases = np.append(cases[states], np.zeros(len(own)))
        result = np.zeros(moves.shape[1])
        result[felt] = multilinear([rate], self._fixed, names, self.values[used], by_parameter, by_cases)[0]
        return result

    def _used_by(self, rate: sp.Expr) -> tuple[NDArray[np.int64], list[sp.Symbol]]:
        used = sorted(self._places[name] for name in symbols_in([rate]) if name in self._places)
        return np.array(used, np.int64), [self._names[k] for k in used]


def _state_derivatives(invasion: Invasion, point: _Point) -> Array:
    """d(disease-free state)/d(parameter), holding fixed whatever the disease-free dynamics conserve."""
    from scipy.linalg import null_space

    system, size = invasion.system, point.states
    moving = system.live & ~invasion.carriers
    result = np.zeros((size, len(point.values) - size))
    if moving.any():
        slopes = np.array([point.slopes(system.drift[k]) for k in np.flatnonzero(moving)])
        matrix, forcing = slopes[:, :size][:, moving], slopes[:, size:]
        conserved = null_space(matrix.T, rcond=1e-12).T * (np.abs(matrix).max() or 1.0)
        wanted = np.vstack([-forcing, np.zeros((len(conserved), forcing.shape[1]))])
        result[moving] = np.linalg.lstsq(np.vstack([matrix, conserved]), wanted)[0]
    return result
