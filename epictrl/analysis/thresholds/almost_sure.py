"""The almost-sure (top Lyapunov) exponent of dz = A z dt + Σ G_k z dW_k.

Where noise keeps the uninfected states moving, A and G_k move with them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epictrl.analysis.dual import Array
from epictrl.analysis.invasion import Invasion
from epictrl.analysis.system import Mask, reachable
from epictrl.errors import SimulationError, warn

_SHORTEST_BURN_IN, _LONGEST_BURN_IN = 800, 8000
_AVERAGED_PER_BURN_IN = 4
_BLOCK_ENTRIES = 200_000


def fluctuating(invasion: Invasion) -> Mask:
    """The uninfected states that noise moves at the disease-free state, and that the linearisation feels."""
    system, x = invasion.system, invasion.x
    shaken = np.zeros(len(x), dtype=bool)
    for column in system.noise():
        shaken |= system.values(x, column) != 0
    if not shaken.any():
        return shaken
    healthy = ~invasion.carriers
    drives = reachable((system.jacobian(x)[1] != 0) & healthy & healthy[:, None])
    moving = drives[:, shaken].any(axis=1) & healthy & system.live
    nudged = x + np.diag(moving * 0.1 * np.where(x != 0, x, np.where(system.signed, 1.0, np.abs(x).max() or 1.0)))
    still = _coefficients(invasion, x)
    felt = (np.abs(_coefficients(invasion, nudged) - still) > 1e-12 * np.abs(still).max()).any(axis=(1, 2, 3))
    return moving & drives[felt].any(axis=0)


def almost_sure_exponent(invasion: Invasion, moving: Mask, paths: int, seed: int) -> tuple[float, float]:
    """The exponent and its standard error, which is 0 where a closed form applies."""
    if not moving.any() and (exact := _closed_form(invasion.A, invasion.G)) is not None:
        return exact, 0.0
    if len(invasion.names) == 1 and _averages_out(invasion, moving):
        return float(invasion.A[0, 0] - (invasion.G**2).sum() / 2), 0.0
    rates = _simulate(invasion, moving, paths, np.random.default_rng(seed))
    return float(rates.mean()), float(rates.std(ddof=1) / np.sqrt(paths))


def _coefficients(invasion: Invasion, points: Array) -> Array:
    """A and then each G_k, stacked, at each point."""
    rows = [*invasion.drift, *(entry for column in invasion.noise for entry in column)]
    return invasion.slopes(rows, points).reshape(*points.shape[:-1], -1, *invasion.A.shape)


def _closed_form(drift: Array, noise: Array) -> float | None:
    """The largest exponent of the blocks that feed one another, if on each the noise is a multiple of the identity."""
    linked = reachable((drift != 0) | (noise != 0).any(axis=0))
    exponents = []
    for block in np.unique(linked & linked.T, axis=0):
        part = noise[:, block][:, :, block]
        if not np.array_equal(part, part[:, :1, :1] * np.eye(block.sum())):
            return None
        exponents.append(np.linalg.eigvals(drift[np.ix_(block, block)]).real.max() - (part[:, 0, 0] ** 2).sum() / 2)
    return float(max(exponents))


def _averages_out(invasion: Invasion, moving: Mask) -> bool:
    """Whether A - Σ G_k²/2 and the drift of the moving states are affine in them, and those have a mean.

    The time average of the moving states is then the disease-free state, and the exponent is its value there.
    """
    system, x = invasion.system, invasion.x
    offsets = 0.5 * system.probes(4) * moving * np.where(x != 0, x, 1.0)
    points = np.stack([x + 0 * offsets, x + offsets, x + 2 * offsets])
    matrices = _coefficients(invasion, points)[..., 0, 0]
    exponent = matrices[..., :1] - (matrices[..., 1:] ** 2).sum(axis=-1, keepdims=True) / 2
    values = np.concatenate([exponent, system.values(points)[..., moving]], axis=-1)
    affine = np.abs(values[0] - 2 * values[1] + values[2]) <= 1e-10 * np.abs(values).max(axis=(0, 1))
    restoring = np.linalg.eigvals(system.jacobian(x)[1][np.ix_(moving, moving)]).real < -1e-12
    return bool(affine.all() and restoring.all())


def _simulate(invasion: Invasion, moving: Mask, paths: int, random: np.random.Generator) -> Array:
    """Each path's growth of ln |z| per unit time.

    A step is half a step of the drift A, solved exactly, the rest to second order in ΔW, and the other half. The
    martingale part of ln |z| has mean 0 and most of the variance, so it is subtracted.
    """
    from scipy.linalg import expm

    # Measuring each state against its share of the growing mode removes its units.
    unit = np.maximum(invasion.growing_mode, 1e-6)
    rescale = unit / unit[:, None]
    drift, noise = invasion.A * rescale, invasion.G * rescale
    step, burn_in = _plan(invasion, moving, drift, noise)
    half, constant = expm(drift * step / 2), _ConstantNoise(noise)
    steps = burn_in * _AVERAGED_PER_BURN_IN
    z, growth = np.full((len(unit), paths), len(unit) ** -0.5), np.zeros(paths)
    for count, (kicks, now) in zip(
        range(-burn_in, steps), _driving(invasion, moving, paths, step, random), strict=False
    ):
        z = half @ z
        if now is None:
            push = noisy = constant.kick(z, kicks)
            second = constant.kick(push, kicks) - step * constant.squares @ z
        else:
            now = now * rescale
            # The part of A's excursion that only scales z commutes with the rest, and is taken exactly.
            scaling = np.einsum("ip,pij,jp->p", z, now[:, 0] - drift, z) / (z * z).sum(axis=0)
            now[:, 0] -= drift + scaling[:, None, None] * np.eye(len(unit))
            growth += step * scaling * (count >= 0)
            weights = np.vstack([np.full(paths, step), kicks])[:, None]
            parts = np.einsum("pkij,jp->kip", now, z)
            noisy = (parts[1:] * weights[1:]).sum(axis=0)
            push = noisy + step * parts[0]
            parts[0] = 0.0
            second = np.einsum("pkij,kjp->ip", now, push * weights - step * parts)
        martingale = (z * noisy).sum(axis=0) / (z * z).sum(axis=0)
        z = half @ (z + push + second / 2)
        length = np.sqrt((z * z).sum(axis=0))
        z /= length
        growth += (np.log(length) - martingale) * (count >= 0)
    if not np.isfinite(growth).all():
        raise SimulationError("The estimate of the almost-sure growth rate blew up. Check the size of the noise.")
    return growth / (steps * step)


class _ConstantNoise:
    """The G_k by their rows that are not zero. With a noise for each group, that is one row in each."""

    def __init__(self, noise: Array) -> None:
        self._noise_of, state_of = np.nonzero(noise.any(axis=2))
        self._rows = noise[self._noise_of, state_of]
        self._to_states = np.eye(noise.shape[1])[:, state_of]
        self.squares: Array = (noise @ noise).sum(axis=0)

    def kick(self, z: Array, kicks: Array) -> Array:
        """Σ G_k z ΔW_k, for each path."""
        return self._to_states @ (self._rows @ z * kicks[self._noise_of])


def _plan(invasion: Invasion, moving: Mask, drift: Array, noise: Array) -> tuple[float, int]:
    """A step that resolves the noise and the drift, and how many of them it takes to forget the start."""
    system = invasion.system
    spectrum = np.linalg.eigvals(drift)
    gaps = spectrum.real.max() - spectrum.real
    intensity = float(np.linalg.norm((noise.transpose(0, 2, 1) @ noise).sum(axis=0), 2))
    fast = max(np.abs(spectrum).max() / 4, 2 * intensity)
    slow = gaps[gaps > 1e-9 * fast].min(initial=np.inf)
    if moving.any():
        block = np.ix_(moving, moving)
        rates = np.abs(np.linalg.eigvals(system.jacobian(invasion.x)[1][block]))
        shakes = [np.abs(np.diag(system.jacobian(invasion.x, column)[1][block])).max() for column in system.noise()]
        fast = max(fast, rates.max() / 2, 2 * sum(shake**2 for shake in shakes))
        slow = min(slow, rates[rates > 0].min(initial=np.inf))
    step = 0.05 / fast
    burn_in = 5 / (min(slow, fast) * step)
    if burn_in > 2 * _LONGEST_BURN_IN:
        warn("The plant's rates lie so far apart that the almost-sure growth rate may be off by more than its error.")
    return step, int(np.clip(burn_in, _SHORTEST_BURN_IN, _LONGEST_BURN_IN))


def _driving(
    invasion: Invasion, moving: Mask, paths: int, step: float, random: np.random.Generator
) -> Iterator[tuple[Array, Array | None]]:
    """Each step's ΔW (noises by paths) and, if any state is moving, each path's own coefficients."""
    system, shape = invasion.system, (len(invasion.G), paths)
    if not moving.any():
        while True:
            yield random.normal(scale=np.sqrt(step), size=shape), None
    x = np.tile(invasion.x, (paths, 1))
    floor = np.where(np.isin(system.named(moving), system.plant.compartments), 0.0, -np.inf)
    rows = [column[k] for column in (system.drift, *system.noise()) for k in np.flatnonzero(moving)]
    # Heun's correction of the drift, with the Jacobian at the disease-free state in place of a second evaluation.
    corrector = np.eye(moving.sum()) + step / 2 * system.jacobian(invasion.x)[1][np.ix_(moving, moving)].T
    block = max(1, _BLOCK_ENTRIES // (paths * (1 + len(invasion.G)) * invasion.A.size))
    while True:
        kicks, visited = random.normal(scale=np.sqrt(step), size=(block, *shape)), np.empty((block, *x.shape))
        for k in range(block):
            visited[k] = x
            terms = system.values(x, rows).reshape(paths, -1, moving.sum())
            move = step * terms[:, 0] + np.einsum("kp,pki->pi", kicks[k], terms[:, 1:])
            x[:, moving] = np.maximum(x[:, moving] + move @ corrector, floor)
        yield from zip(kicks, _coefficients(invasion, visited), strict=True)
