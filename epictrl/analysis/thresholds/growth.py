"""How fast a few cases grow: in the mean, in mean square and along almost every path."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epictrl.analysis.dual import Array
from epictrl.analysis.system import Inputs
from epictrl.analysis.thresholds.almost_sure import almost_sure_exponent, fluctuating
from epictrl.analysis.thresholds.invasion import Invasion, invade
from epictrl.analysis.thresholds.reproduction import with_noise
from epictrl.model import Plant, checks
from epictrl.model.plant import Start

_LARGEST_DENSE_MOMENT_MAP = 40


@dataclass(frozen=True)
class GrowthRates:
    """Exponents of the infected states z, linearised at the disease-free state. A negative one means decay.

    Attributes:
        mean: |E z| grows like exp(mean * t).
        mean_square: E |z|² grows like exp(mean_square * t); without noise it is twice `mean`.
        almost_sure: |z| grows like exp(almost_sure * t) on almost every path.
        almost_sure_error: Its standard error, which is 0 where the value is exact.
        notes: What the values leave out, for this plant.
    """

    mean: float
    mean_square: float
    almost_sure: float
    almost_sure_error: float = 0.0
    notes: tuple[str, ...] = ()


def growth_rates(
    plant: Plant,
    x0: Start | None = None,
    *,
    inputs: Inputs | None = None,
    at: Start | None = None,
    time: float | None = None,
    paths: int = 256,
    seed: int = 0,
) -> GrowthRates:
    """The exponents of dz = A z dt + Σ G_k z dW_k, the infected states linearised at the disease-free state.

    The first two are the largest real eigenvalue parts of A and of P ↦ A P + P Aᵀ + Σ G_k P G_kᵀ. The third is
    A - Σ G_k²/2 for one infected state; otherwise it is estimated from `paths` paths. The other arguments are
    those of `r0`.
    """
    paths, seed = checks.whole(paths, "paths", 8, 100_000), checks.whole(seed, "seed", 0)
    invasion = invade(plant, x0, at=at, inputs=inputs, time=time, fingerprint=with_noise)
    notes = []
    if plant.demographic_noise:
        notes.append("Demographic noise has no linearisation and is left out; it can end an outbreak at any rate.")
    moving = fluctuating(invasion) & (at is None)
    if moving.any():
        notes.append(
            f"Noise keeps {', '.join(invasion.system.named(moving))} moving when nobody is infected. The almost-sure "
            "rate allows for that; the other two hold the disease-free state fixed."
        )
    return GrowthRates(
        mean_rate(invasion),
        mean_square_rate(invasion),
        *almost_sure_exponent(invasion, moving, paths, seed),
        tuple(notes),
    )


def mean_rate(invasion: Invasion) -> float:
    return float(np.linalg.eigvals(invasion.A).real.max())


def mean_square_rate(invasion: Invasion) -> float:
    drift, noise = invasion.A, invasion.G[invasion.G.any(axis=(1, 2))]
    if not len(noise):
        return 2 * mean_rate(invasion)
    size = len(drift)
    rows, columns = np.triu_indices(size)

    def moment_map(upper: Array) -> Array:
        moments = np.zeros((size, size))
        moments[rows, columns] = moments[columns, rows] = upper.ravel()
        change = drift @ moments + moments @ drift.T + (noise @ moments @ noise.transpose(0, 2, 1)).sum(axis=0)
        return change[rows, columns]

    if size <= _LARGEST_DENSE_MOMENT_MAP:
        return float(np.linalg.eigvals([moment_map(unit) for unit in np.eye(len(rows))]).real.max())
    from scipy.sparse.linalg import LinearOperator, eigs

    operator = LinearOperator((len(rows),) * 2, moment_map, dtype=float)
    return float(eigs(operator, 1, which="LR", v0=np.ones(len(rows)), ncv=60, return_eigenvectors=False)[0].real)
