"""The almost-sure exponent of the linear system, by simulation.

The surroundings do not depend on z, so they are simulated first, a block of moves at a time, and the matrices of the
whole block are then found at once. Each path has its own clock: a move ends at the end of a step of the cycle or, if
that comes first, at the path's next switch or jump. Paths come in pairs with opposite white noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epictrl.analysis.dual import Array
from epictrl.analysis.hybrid.exponents import Exponents
from epictrl.analysis.hybrid.surroundings import Linear, Part, Surroundings
from epictrl.analysis.periodic.cycle import Cycle
from epictrl.analysis.system import Mask, System
from epictrl.errors import InputError, SimulationError, warn

Indices = NDArray[np.int64]

# In moves of one path.
_SHORTEST_BURN_IN, _LONGEST_BURN_IN, _MOST_MOVES = 400, 3000, 200_000
_AVERAGED_PER_BURN_IN = 4
_BLOCK_ENTRIES = 200_000
_TAYLOR_TERMS = 7


class _Move(NamedTuple):
    """One for each path. The jump, whose number is -1 if there is none, comes at its end."""

    length: Array
    middle: Array
    regime: Indices
    first: Array
    last: Array
    kicks: Array
    jump: Indices
    counts: Mask


def almost_sure_exponents(
    exponents: Exponents, parts: Sequence[Part], paths: int, seed: int
) -> list[tuple[float, float]]:
    """Each part's exponent with its standard error: in closed form, or else all from the same paths."""
    if not exponents.surroundings.moving.any() and not np.isnan(exact := list(map(exponents.almost_sure, parts))).any():
        return [(each, 0.0) for each in exact]
    return _simulate(exponents.surroundings, parts, paths, seed)


def _simulate(surroundings: Surroundings, parts: Sequence[Part], paths: int, seed: int) -> list[tuple[float, float]]:
    cycle, burn_in = _plan(surroundings)
    walk = _Walk(surroundings, cycle, burn_in, paths // 2, np.random.default_rng(seed))
    size, paths = len(surroundings.invasion.names), paths // 2 * 2
    z, growth = np.ones((len(parts), paths, size)), np.zeros((len(parts), paths))
    block = int(np.clip(_BLOCK_ENTRIES // (paths * size**2 * (1 + len(surroundings.invasion.noise))), 1, 200))
    for _ in range(_MOST_MOVES // block):
        moves = _Move(*map(np.array, zip(*(walk.move() for _ in range(block)), strict=True)))
        for k, part in enumerate(parts):
            z[k], gained = _carry(z[k], *_maps(surroundings, walk.system(moves.middle, moves.regime), moves, part))
            growth[k] += np.where(moves.counts, gained, 0.0).sum(axis=0)
        if walk.is_over:
            break
    if not (walk.is_over and (growth < np.inf).all()):
        raise SimulationError("The estimate of the almost-sure growth rate blew up. Check the noise and the jumps.")
    rates = growth.reshape(len(parts), 2, -1).mean(axis=1) / (_AVERAGED_PER_BURN_IN * burn_in * cycle.period)
    return [
        (-math.inf, 0.0)
        if np.isinf(each).any()
        else (float(each.mean()), float(each.std(ddof=1) / math.sqrt(len(each))))
        for each in rates
    ]


def _plan(surroundings: Surroundings) -> tuple[Cycle, int]:
    """A cycle whose steps resolve the rates, and how many of them it takes to forget the start."""
    invasion, linear, moving = surroundings.invasion, surroundings.along(surroundings.cycle), surroundings.moving
    followed = surroundings.healthy if surroundings.is_orbit else moving
    slopes = invasion.system.jacobian(invasion.x)[1]
    if (loose := moving & invasion.system.signed).any() and _spectrum(slopes, loose).real.max() > -1e-12:
        raise InputError(
            f"Nothing pulls {', '.join(invasion.system.named(loose))} back at a steady rate, so there may be no growth "
            "rate in the long run. Add a term such as -0.5*b to its equation."
        )
    shakes = [np.diagonal(linear.system.jacobian(linear.x, column)[1], 0, -2, -1) for column in linear.system.noise()]
    fast = max(
        np.abs(np.linalg.eigvals(np.abs(linear.A))).max() / 4,
        2 * sum(np.abs(np.linalg.eigvals(np.abs(g))).max() ** 2 for g in linear.G),
        2 * sum(np.abs(shake[..., moving]).max(initial=0) ** 2 for shake in shakes),
        np.abs(_spectrum(linear.system.jacobian(linear.x)[1], followed)).max(initial=0),
    )
    switching = np.abs(np.linalg.eigvals(surroundings.chain.generator))
    jumping = switching.max() + sum(linear.rate(jump).max() for jump in surroundings.system.jumps("random"))
    step = 0.1 / (fast or jumping or 1.0)
    cycle = Cycle(np.array([0.0, step]))
    if surroundings.cycle.repeats:
        count = math.ceil(surroundings.cycle.period / step)
        cycle = Cycle.of(surroundings.system, frozen=not surroundings.cycle.seasonal, steps=count)

    growths = np.linalg.eigvals(invasion.A).real
    relaxing = np.concatenate([growths.max() - growths, switching, np.abs(_spectrum(slopes, moving).real)])
    slow = relaxing[relaxing > 1e-9 * max(fast, jumping)].min(initial=np.inf)
    moves = len(cycle.lengths) + jumping * cycle.period
    if (1 + _AVERAGED_PER_BURN_IN) * moves > _MOST_MOVES / 2:
        raise InputError("The plant's rates and jumps lie too far apart to simulate its almost-sure growth rate.")
    needed = 5 / (slow * cycle.period)
    if needed * moves > 2 * _LONGEST_BURN_IN and needed > 1:
        warn("The plant's rates lie so far apart that the almost-sure growth rate may be off by more than its error.")
    return cycle, math.ceil(np.clip(needed, _SHORTEST_BURN_IN / moves, _LONGEST_BURN_IN / moves))


def _spectrum(slopes: Array, states: Mask) -> NDArray[np.complex128]:
    return np.linalg.eigvals(slopes[..., states, :][..., states]).astype(complex)


class _Walk:
    """The regime and the uninfected states of each path, for `burn_in` cycles and then for those that count."""

    def __init__(
        self, surroundings: Surroundings, cycle: Cycle, burn_in: int, pairs: int, random: np.random.Generator
    ) -> None:
        self._surroundings, self._cycle, self._random = surroundings, cycle, random
        system, chain, jumps = surroundings.system, surroundings.chain, surroundings.jumps
        self._lengths = cycle.lengths
        self._first, self._end = (len(self._lengths) * burn_in * k for k in (1, 1 + _AVERAGED_PER_BURN_IN))
        self._pulse_at = np.full(len(self._lengths), -1)
        self._pulse_at[list(cycle.pulses)] = [jumps.index(jump) for jump in cycle.pulses.values()]
        self._poisson = [k for k, jump in enumerate(jumps) if jump.kind == "random"]
        self._switching = chain.generator - np.diag(np.diag(chain.generator))
        self._followed = np.flatnonzero(surroundings.healthy if surroundings.is_orbit else surroundings.moving)
        self._columns = [[column[k] for k in self._followed] for column in (system.drift, *system.noise())]
        self._floor = np.where(system.non_negative, 0.0, -np.inf)[self._followed]

        self._step, self._elapsed = np.zeros(2 * pairs, np.int64), np.zeros(2 * pairs)
        self._place = random.choice(len(chain.shares), 2 * pairs, p=chain.shares)
        self._x = np.tile(surroundings.invasion.x, (2 * pairs, 1))

    @property
    def is_over(self) -> bool:
        return bool((self._step >= self._end).all())

    def system(self, time: Array, regime: Indices) -> System:
        return self._surroundings.system.under(time=time if self._cycle.seasonal else None, regime=regime)

    def move(self) -> _Move:
        phase, regime = self._step % len(self._lengths), self._surroundings.chain.regimes[self._place]
        now, left = self._cycle.edges[phase] + self._elapsed, np.maximum(self._lengths[phase] - self._elapsed, 0.0)
        wait, chosen = self._next_chance(self.system(now + left / 2, regime))
        is_cut, length = wait < left, np.minimum(wait, left)
        half = self._random.normal(size=(len(self._columns) - 1, len(length) // 2))
        kicks, system = np.hstack([half, -half]) * np.sqrt(length), self.system(now + length / 2, regime)
        first, last = self._x, self._flow(system, length, kicks)

        regimes = len(self._switching)
        jump = np.where(is_cut, np.array([-1] * regimes + self._poisson)[chosen], self._pulse_at[phase])
        counts = (self._first <= self._step) & (self._step < self._end)
        self._x = self._jump(system, last, jump)
        self._place = np.where(is_cut & (chosen < regimes), chosen, self._place)
        self._step, self._elapsed = self._step + ~is_cut, np.where(is_cut, self._elapsed + length, 0.0)
        return _Move(length, now + length / 2, regime, first, last, kicks, jump, counts)

    def _next_chance(self, system: System) -> tuple[Array, Indices]:
        """The wait for the next switch or jump at the present rates, and its number: regimes first, then jumps."""
        linear = Linear(self._surroundings.invasion, system, self._x)
        jumping = [linear.rate(self._surroundings.jumps[k]) for k in self._poisson]
        total = np.vstack([*self._switching[self._place].T, *jumping]).cumsum(axis=0)
        with np.errstate(divide="ignore"):
            wait = self._random.exponential(size=total.shape[1]) / total[-1]
        return wait, np.argmax(total > total[-1] * self._random.random(total.shape[1]), axis=0)

    def _flow(self, system: System, length: Array, kicks: Array) -> Array:
        """A step of Heun's method in the drift."""
        if not len(self._followed):
            return self._x
        x, start = self._x.copy(), self._x[:, self._followed]
        drift, *noises = (system.values(x, column) for column in self._columns)
        predicted = (
            start + length[:, None] * drift + sum(g * kick[:, None] for g, kick in zip(noises, kicks, strict=True))
        )
        x[:, self._followed] = np.maximum(predicted, self._floor)
        correction = length[:, None] / 2 * (system.values(x, self._columns[0]) - drift)
        x[:, self._followed] = np.maximum(predicted + correction, self._floor)
        return x

    def _jump(self, system: System, before: Array, jump: Indices) -> Array:
        x = before.copy()
        for number in np.unique(jump[jump >= 0]) if len(self._followed) else ():
            after = system.values(before, [self._surroundings.jumps[number].after[k] for k in self._followed])
            x[np.ix_(jump == number, self._followed)] = after[jump == number]
        return x


def _maps(surroundings: Surroundings, system: System, moves: _Move, part: Part) -> tuple[Array, Array]:
    """Each move multiplies z by M exp(Ω), where Ω = (A - Σ G_k²/2) h + Σ G_k ΔW_k. These are Ω and M."""
    first = last = Linear(surroundings.invasion, system, moves.first)
    if not np.array_equal(moves.first, moves.last):
        last = Linear(surroundings.invasion, system, moves.last)
    length = moves.length[..., None, None]
    exponent = (first.drift(part) + last.drift(part)) / 2 * length
    for k, noise in enumerate(first.noises(part)):
        exponent += noise * moves.kicks[:, k, :, None, None] - noise @ noise * length / 2
    factor = np.broadcast_to(np.eye(exponent.shape[-1]), exponent.shape)
    for number, jump in enumerate(surroundings.jumps):
        factor = np.where((moves.jump == number)[..., None, None], last.factor(jump, part), factor)
    return exponent, factor


def _carry(z: Array, exponents: Array, factors: Array) -> tuple[Array, Array]:
    """The direction of z after the moves, and the gain of ln |z| in each."""
    size = z.shape[-1]
    gains = np.trace(exponents, axis1=-2, axis2=-1) / size
    exponents = exponents - gains[..., None, None] * np.eye(size)
    for gain, exponent, factor in zip(gains, exponents, factors, strict=True):
        term = z
        for order in range(1, _TAYLOR_TERMS if size > 1 else 1):
            term = np.einsum("pij,pj->pi", exponent, term) / order
            z = z + term
        z = np.einsum("pij,pj->pi", factor, z)
        lengths = np.abs(z).sum(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            gain += np.log(lengths[:, 0])
            z = np.where(lengths > 0, z / lengths, 1 / size)
    return z, gains
