"""How fast a few cases grow: in the mean, in mean square and along almost every path."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from epictrl.analysis.delays import positive_root
from epictrl.analysis.dual import Array
from epictrl.analysis.equilibria.near_zero import threshold_notes
from epictrl.analysis.hybrid.exponents import Exponents
from epictrl.analysis.hybrid.paths import almost_sure_exponents
from epictrl.analysis.hybrid.surroundings import WHOLE, Surroundings
from epictrl.analysis.invasion import Invasion, invade, is_hybrid, with_noise
from epictrl.analysis.system import Inputs, Mask, System
from epictrl.analysis.thresholds.almost_sure import almost_sure_exponent, fluctuating
from epictrl.errors import InputError
from epictrl.model import Plant, checks
from epictrl.model.plant import Start

_LARGEST_DENSE_MOMENT_MAP = 40
_DELAYS_AND_NOISE = "With delays and noise together, only the growth rate in the mean is computed."


@dataclass(frozen=True)
class GrowthRates:
    """Exponents of the infected states z, linearised at the disease-free state. A negative one means decay.

    Attributes:
        mean: |E z| grows like exp(mean * t).
        mean_square: E |z|² grows like exp(mean_square * t); without noise it is twice `mean`.
        almost_sure: |z| grows like exp(almost_sure * t) on almost every path.
        almost_sure_error: Its standard error, which is 0 where the value is exact.
        notes: What the values leave out, for this plant, and why one of them is NaN.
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

    Regimes switch A and G_k, and jumps and pulses multiply z by a matrix. The exponents keep their meaning, and under
    pulses they are those about the disease-free orbit.
    """
    paths, seed = checks.whole(paths, "paths", 8, 100_000), checks.whole(seed, "seed", 0)
    if is_hybrid(plant):
        return hybrid_rates(Exponents(Surroundings(plant, x0, at=at, inputs=inputs, time=time)), paths, seed)
    invasion = invade(plant, x0, at=at, inputs=inputs, time=time, fingerprint=with_noise)
    moving = fluctuating(invasion) & (at is None)
    mean, notes = mean_rate(invasion), threshold_notes(invasion.system)
    if moving.any():
        notes.append(_held_fixed(invasion.system, moving))
    if invasion.lags is None:
        almost_sure = almost_sure_exponent(invasion, moving, paths, seed)
        return GrowthRates(mean, mean_square_rate(invasion), *almost_sure, tuple(notes))
    if invasion.G.any() or moving.any():
        return GrowthRates(mean, math.nan, math.nan, notes=(*notes, _DELAYS_AND_NOISE))
    return GrowthRates(mean, 2 * mean, mean, notes=tuple(notes))


def hybrid_rates(exponents: Exponents, paths: int = 256, seed: int = 0) -> GrowthRates:
    surroundings, mean, mean_square = exponents.surroundings, math.nan, math.nan
    notes = [*exponents.notes, *threshold_notes(surroundings.system)]
    try:
        _require_moments(surroundings)
        if surroundings.stirred.any():
            notes.append(_held_fixed(surroundings.system, surroundings.stirred))
        mean = exponents.mean
        mean_square = exponents.mean_square
    except InputError as error:
        notes.append(str(error))
    (almost_sure,) = almost_sure_exponents(exponents, [WHOLE], paths, seed)
    return GrowthRates(mean, mean_square, *almost_sure, tuple(notes))


def moment_rate(order: Literal[1, 2], plant: Plant, x0: Start | None, **options: Any) -> float:
    """`mean` or `mean_square` alone, which needs no simulation."""
    if is_hybrid(plant):
        exponents = Exponents(Surroundings(plant, x0, **options))
        _require_moments(exponents.surroundings)
        return exponents.mean if order == 1 else exponents.mean_square
    if order == 1:
        return mean_rate(invade(plant, x0, **options))
    return mean_square_rate(invade(plant, x0, fingerprint=with_noise, **options))


def _require_moments(surroundings: Surroundings) -> None:
    """A moment is decided by rare runs of luck, which a sample of paths misses. Under exp(b) it is even infinite."""
    system = surroundings.system
    if surroundings.jolted.any() or (surroundings.stirred & system.signed).any():
        raise InputError(
            f"Chance keeps {', '.join(system.named(surroundings.moving))} moving when nobody is infected. The "
            "almost-sure growth rate follows that; those in the mean and in mean square are not computed."
        )


def _held_fixed(system: System, moving: Mask) -> str:
    return (
        f"Noise keeps {', '.join(system.named(moving))} moving when nobody is infected. The almost-sure "
        "rate allows for that; the other two hold the disease-free state fixed."
    )


def mean_rate(invasion: Invasion) -> float:
    if invasion.lags is not None:
        return positive_root(invasion.lags)
    return float(np.linalg.eigvals(invasion.A).real.max())


def mean_square_rate(invasion: Invasion) -> float:
    drift, noise = invasion.A, invasion.G[invasion.G.any(axis=(1, 2))]
    if not len(noise):
        return 2 * mean_rate(invasion)
    if invasion.lags is not None:
        raise InputError(_DELAYS_AND_NOISE)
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
