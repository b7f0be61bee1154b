"""Draws from a posterior whose likelihood is only estimated, as a particle filter's is.

The coordinates are those in which the prior is standard normal. A population is led from the prior to the posterior by
raising the likelihood to a growing power. Chains then start from its members. Each keeps the estimate that it was
accepted with, which makes its draws exact however few the particles are (Andrieu, Doucet and Holenstein, 2010).

All moves are Crank-Nicolson steps about a Student's t that is fitted to the draws so far. They range from small
steps to fresh draws from it, and are chosen by how far they have carried.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from epictrl.errors import InputError
from epictrl.loop.law import Array
from epictrl.simulation.layout import LANES, Integers

CHAINS = 16
FARTHEST = 7.0
"""In the prior's standard deviations. Beyond it a distribution function rounds to 0 or 1."""

_FREEDOM = 10
_STEP_SIZES = np.array([1.0, 0.6, 0.3, 0.12, 0.04])
_MOVES_IN_A_STAGE, _MOST_STAGES = 5, 200
_PAIRS, _MOST_ATTEMPTS = 48, 3
_WINDOW = 40
_MOST_PARTICLES = 2**15
_BEST_NOISE, _MOST_NOISE = 1.3, 2.2
"""Standard deviations of the log-likelihood's estimate: where chains do most for their work, and where they stick."""
_WANTED_DRAWS, _WANTED_R_HAT = 400, 1.05
_FEWEST_STEPS, _MOST_STEPS = 600, 4000
"""Of one chain: what the budget must buy, and the most that is taken."""

Estimator = Callable[[Array, Integers, int], Array]
"""From points in rows, a seed for each, and a number of particles, to their log-likelihoods."""


class Walkers(NamedTuple):
    """Points, each with the seed of its filter and the estimate that this gave."""

    points: Array
    seeds: Integers
    log_likelihoods: Array

    def part(self, chosen: slice | np.ndarray) -> "Walkers":
        return Walkers(self.points[chosen], self.seeds[chosen], self.log_likelihoods[chosen])


@dataclass(frozen=True)
class Chains:
    """Attributes:
    walkers: Its arrays are by chain and draw.
    noise: The standard deviation of the log-likelihood's estimate.
    power: That of the likelihood. It is below 1 where the noise is so large that the chains would stick.
    """

    walkers: Walkers
    particles: int
    noise: float
    power: float

    @property
    def pooled(self) -> Walkers:
        """One chain after another."""
        points, seeds, log_likelihoods = self.walkers
        return Walkers(np.concatenate(points), seeds.ravel(), log_likelihoods.ravel())


@dataclass
class _Proposal:
    centre: Array
    root: Array
    carried: Array = field(default_factory=lambda: np.full(len(_STEP_SIZES), 0.1) * _STEP_SIZES**2)
    tried: Array = field(default_factory=lambda: np.ones(len(_STEP_SIZES)))

    def refit(self, points: Array) -> None:
        """Correlations are shrunk a little, so that a direction which few points span is not lost."""
        size = points.shape[1]
        covariance = np.cov(points, rowvar=False).reshape(size, size) if size else np.empty((0, 0))
        covariance += 1e-3 * np.diag(np.diag(covariance)) + 1e-2 * self.root @ self.root.T
        self.centre, self.root = points.mean(axis=0), linalg.cholesky(covariance + 1e-24 * np.eye(size), lower=True)
        self.carried, self.tried = self.carried / 2, self.tried / 2

    def distances(self, points: Array) -> Array:
        """Squared, from the centre, in standard deviations."""
        return np.sum(np.linalg.solve(self.root, (points - self.centre).T) ** 2, axis=0)

    def log_density(self, points: Array) -> Array:
        return -(_FREEDOM + len(self.centre)) / 2 * np.log1p(self.distances(points) / _FREEDOM)

    def draw(self, points: Array, random: np.random.Generator) -> tuple[Array, Integers]:
        """A step from each point that leaves the Student's t as it is, and the number of its size."""
        worth = self.carried / self.tried + 1e-12
        kinds = random.choice(len(worth), len(points), p=0.85 * worth / worth.sum() + 0.15 / len(worth))
        spread = np.sqrt(
            (_FREEDOM + self.distances(points)) / random.chisquare(_FREEDOM + len(self.centre), len(kinds))
        )
        size, fresh = _STEP_SIZES[kinds, None], spread[:, None] * random.standard_normal(points.shape) @ self.root.T
        return self.centre + np.sqrt(1 - size**2) * (points - self.centre) + size * fresh, kinds

    def note(self, kinds: Integers, accepted: np.ndarray) -> None:
        np.add.at(self.tried, kinds, 1)
        np.add.at(self.carried, kinds, accepted * _STEP_SIZES[kinds] ** 2)


class Sampler:
    """A `budget` is that of the chains, in runs of one particle. With `particles`, their number is not chosen."""

    def __init__(self, size: int, seed: int, particles: int | None, tell: Callable[[float], None]) -> None:
        self._size, self._tell = size, tell
        self._random = np.random.default_rng(seed)
        self._asked = particles and _whole_blocks(particles)
        self.particles = LANES
        self._proposal = _Proposal(np.zeros(size), np.eye(size))

    def temper(self, estimator: Estimator, budget: float) -> Walkers:
        """A population that lies about where the posterior does."""
        count, power, self.particles = min(64 + 4 * self._size, 512), 0.0, LANES
        self._proposal = _Proposal(np.zeros(self._size), np.eye(self._size))
        walkers = self._estimated(estimator, self._random.standard_normal((count, self._size)))
        for stage in range(_MOST_STAGES):
            if not np.isfinite(walkers.log_likelihoods).any():
                raise InputError(
                    "The plant cannot be run anywhere near the guesses: its start is negative, or it blows up. "
                    "Change the guesses or their priors, and try the plant in simulate."
                )
            rise = _affordable_rise(walkers.log_likelihoods, 1 - power)
            weights = special.softmax(rise * walkers.log_likelihoods)
            self._proposal.refit(walkers.points[chosen := self._resampled(weights)])
            # Fresh estimates, or the luckiest would take the population over.
            walkers, power = self._estimated(estimator, walkers.points[chosen]), power + rise
            noise = self._noise(estimator, walkers)
            for _ in range(_MOVES_IN_A_STAGE):
                walkers = self._moved(estimator, walkers, power)
            self._tell(0.3 * (1 - 0.95**stage))
            if power > 1 - 1e-9:
                break
            if power * noise > _MOST_NOISE:
                if 4 * self.particles <= self._most_particles(budget):
                    self.particles *= 2
                elif power * noise > 2 * _MOST_NOISE:
                    break
        return walkers.part(np.isfinite(walkers.log_likelihoods))

    def sample(self, estimator: Estimator, budget: float, population: Walkers, draws: int | None) -> Chains:
        """`draws` from each chain; by default as many as make the quantiles steady, if the budget allows."""
        walkers, spent = self._settled(estimator, budget, population)
        noise = self._choose_particles(estimator, walkers, self._most_particles(budget))
        power = min(1.0, _MOST_NOISE / noise) if noise else 1.0
        most = draws or int(np.clip((budget - spent) / (CHAINS * self.particles), _FEWEST_STEPS / 2, _MOST_STEPS))
        walkers = self._estimated(estimator, walkers.points)
        for _ in range(_WINDOW):  # fresh estimates are not yet those of the chains' own law
            walkers = self._moved(estimator, walkers, power)
        history: list[Walkers] = []
        while True:
            for _ in range(min(max(len(history) // 4, 2 * _WINDOW), most - len(history))):
                history.append(walkers := self._moved(estimator, walkers, power))
                self._tell(0.45 + 0.55 * len(history) / most)
            chains = Walkers(*(np.stack(parts, axis=1) for parts in zip(*history, strict=True)))
            if len(history) == most or (draws is None and _are_steady(chains.points)):
                return Chains(chains, self.particles, noise, power)
            if len(history) > 4 * _WINDOW:
                self._proposal.refit(np.concatenate(chains.points))

    def _settled(self, estimator: Estimator, budget: float, population: Walkers) -> tuple[Walkers, float]:
        """The chains' starts, and the work that they took. A population can lag behind a posterior that narrows fast,
        so they move until their likelihood has stopped rising."""
        self._proposal.refit(population.points)
        noise = self._choose_particles(estimator, population, self._most_particles(budget / 2))
        power = min(1.0, _MOST_NOISE / noise) if noise else 1.0
        walkers = population.part(
            self._random.permutation(len(population.seeds))[np.arange(CHAINS) % len(population.seeds)]
        )
        windows, heights, spent = [population.points], [float(np.median(population.log_likelihoods))], 0.0
        while len(heights) < 3 or (heights[-1] > heights[-3] + 1 and spent < budget / 2):
            walkers, history = self._estimated(estimator, walkers.points), []
            for _ in range(_WINDOW):
                history.append(walkers := self._moved(estimator, walkers, power))
            windows.append(np.concatenate([each.points for each in history]))
            heights.append(float(np.median([each.log_likelihoods for each in history])))
            self._proposal.refit(np.concatenate(windows[len(windows) // 3 :]))
            spent += _WINDOW * CHAINS * self.particles
            self._tell(0.3 + 0.3 * min(spent / budget, 0.5))
        return walkers, spent

    def _most_particles(self, budget: float) -> int:
        return self._asked or min(_whole_blocks(budget / (CHAINS * _FEWEST_STEPS)), _MOST_PARTICLES)

    def _choose_particles(self, estimator: Estimator, walkers: Walkers, most: int) -> float:
        """The estimate's variance is about inversely as their number. Gives the noise that is left."""
        self.particles = self._asked or min(self.particles, most)
        points = np.resize(walkers.points, (_PAIRS, self._size))
        for attempt in range(_MOST_ATTEMPTS):
            noise = self._noise(estimator, self._estimated(estimator, points))
            suited = min(_whole_blocks(self.particles * (noise / _BEST_NOISE) ** 2), most)
            if self._asked or 0.7 < suited / self.particles < 1.3 or attempt == _MOST_ATTEMPTS - 1:
                break
            self.particles = suited
        return noise

    def _estimated(self, estimator: Estimator, points: Array) -> Walkers:
        seeds = self._random.integers(2**62, size=len(points))
        found, inside = np.full(len(points), -np.inf), (np.abs(points) < FARTHEST).all(axis=1)
        found[inside] = estimator(points[inside], seeds[inside], self.particles)
        return Walkers(points, seeds, found)

    def _noise(self, estimator: Estimator, walkers: Walkers) -> float:
        """By a second estimate at some of the points. The median keeps a few wild ones from deciding."""
        some = walkers.part(slice(None, None, max(len(walkers.seeds) // _PAIRS, 1)))
        with np.errstate(invalid="ignore"):
            gaps = np.abs(self._estimated(estimator, some.points).log_likelihoods - some.log_likelihoods)
        return min(float(np.median(np.nan_to_num(gaps, nan=0.0))) / (0.6745 * math.sqrt(2)), 1e6)

    def _moved(self, estimator: Estimator, walkers: Walkers, power: float) -> Walkers:
        """One step of Metropolis and Hastings."""

        def height(each: Walkers) -> Array:
            prior = -0.5 * np.sum(each.points**2, axis=1)
            return power * each.log_likelihoods + prior - self._proposal.log_density(each.points)  # type: ignore[no-any-return]

        points, kinds = self._proposal.draw(walkers.points, self._random)
        proposed = self._estimated(estimator, points)
        accepted = height(proposed) > height(walkers) - self._random.exponential(size=len(points))
        self._proposal.note(kinds, accepted)
        return Walkers(*(np.where(accepted, new.T, old.T).T for new, old in zip(proposed, walkers, strict=True)))

    def _resampled(self, weights: Array) -> Integers:
        places = (np.arange(len(weights)) + self._random.random()) / len(weights)
        return np.minimum(np.searchsorted(np.cumsum(weights), places), len(weights) - 1)


def diagnostics(points: Array) -> tuple[Array, Array]:
    """The rank-normalised split R-hat and the effective number of draws, for points by chain and draw."""
    from arviz_stats.base import array_stats

    by_coordinate = np.moveaxis(points, -1, 0)
    if not len(by_coordinate):
        return np.empty(0), np.empty(0)
    with np.errstate(all="ignore"):
        return array_stats.rhat(by_coordinate), array_stats.ess(by_coordinate)


def _are_steady(points: Array) -> bool:
    r_hat, effective = diagnostics(points)
    return bool((r_hat < _WANTED_R_HAT).all() and (effective > _WANTED_DRAWS).all())


def _whole_blocks(particles: float) -> int:
    return max(math.ceil(particles / LANES), 1) * LANES


def _affordable_rise(log_likelihoods: Array, most: float) -> float:
    """The rise in power that leaves the weights worth half of the points that can be run."""
    finite = log_likelihoods[np.isfinite(log_likelihoods)]

    def surplus(log_rise: float) -> float:
        return float(1 / np.sum(special.softmax(math.exp(log_rise) * finite) ** 2) - len(finite) / 2)

    if surplus(math.log(most)) >= 0:
        return most
    return math.exp(optimize.brentq(surplus, -700, math.log(most), xtol=0.01))
