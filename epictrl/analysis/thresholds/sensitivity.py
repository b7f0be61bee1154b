"""How R0 responds to each parameter.

With right and left eigenvectors v and w of F V⁻¹, and z = V⁻¹ v, a change of F and V moves R0 by
w·(dF - R0 dV) z / w·v. The disease-free state moves too, by the implicit function theorem.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epictrl.analysis.dual import Array, differentiate, multilinear
from epictrl.analysis.system import Inputs
from epictrl.analysis.thresholds.invasion import Invasion, NewInfections, invade
from epictrl.analysis.thresholds.reproduction import split
from epictrl.errors import InputError
from epictrl.model import Plant, symbol
from epictrl.model.plant import Start

if TYPE_CHECKING:
    import pandas as pd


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
    totals held fixed. The arguments are those of `r0`.
    """
    import pandas as pd

    invasion = invade(plant, x0, inputs=inputs, time=time, new_infections=new_infections)
    values = np.array(list(plant.params.values()))
    number, derivatives = derivatives_of(invasion)
    columns = {"value": values, "derivative": derivatives, "elasticity": derivatives * values / number + 0.0}
    return pd.DataFrame(columns, index=pd.Index(list(plant.params), name="parameter"))


def derivatives_of(invasion: Invasion) -> tuple[float, Array]:
    """R0, and its derivative by each parameter."""
    from scipy.linalg import eig

    system, parts = invasion.system, split(invasion)
    spectrum, left, right = eig(parts.matrix, left=True)
    top = int(np.argmax(spectrum.real))
    if parts.r0 == 0 or (np.abs(spectrum - spectrum[top]) <= 1e-9 * parts.r0).sum() > 1:
        raise InputError(
            "R0 has no sensitivities here: it is 0, or two strains or patches tie for it. Change a parameter slightly."
        )
    w, v = left[:, top].real, right[:, top].real

    params = system.plant.params
    variables = [*system.symbols, *map(symbol, params)]
    point, size = np.concatenate([invasion.x, list(params.values())]), len(invasion.x)
    cases = np.zeros(len(point))
    cases[:size][invasion.carriers] = np.linalg.solve(parts.V, v)
    moves = np.vstack([_state_derivatives(invasion, variables, point), np.eye(len(params))])
    changes = multilinear([*invasion.incidence, *invasion.drift], system.fixed, variables, point, moves, cases)
    new, whole = np.split(changes, 2)
    derivatives = w @ (new - parts.r0 * (new - whole)) / (w @ v)
    negligible = np.abs(derivatives * point[size:]) < 1e-13 * parts.r0
    return parts.r0, np.where(negligible & (point[size:] != 0), 0.0, derivatives)


def _state_derivatives(invasion: Invasion, variables: list[object], point: Array) -> Array:
    """d(disease-free state)/d(parameter), holding fixed whatever the disease-free dynamics conserve."""
    from scipy.linalg import null_space

    system, size = invasion.system, len(invasion.x)
    moving = system.live & ~invasion.carriers
    result = np.zeros((size, len(point) - size))
    if moving.any():
        slopes = differentiate(system.drift, system.fixed, variables, point)[1][moving]
        matrix, forcing = slopes[:, :size][:, moving], slopes[:, size:]
        conserved = null_space(matrix.T, rcond=1e-12).T * (np.abs(matrix).max() or 1.0)
        wanted = np.vstack([-forcing, np.zeros((len(conserved), forcing.shape[1]))])
        result[moving] = np.linalg.lstsq(np.vstack([matrix, conserved]), wanted)[0]
    return result
