"""Draws from a posterior whose likelihood is only estimated, as a particle filter's is.

The coordinates are those in which the prior is standard normal. Evolution strategies climb to the posterior, since
they follow a narrow, curved ridge far faster than a chain does and do not mind the noise. Chains then start there.
Each keeps the estimate that it was accepted with, which makes its draws exact however few the particles are (Andrieu,
Doucet and Holenstein, 2010).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epictrl.errors import InputError
from epictrl.estimation.proposal import Proposal
from epictrl.loop.law import Array
from epictrl.simulation.layout import LANES, Integers

CHAINS = 8
FARTHEST = 7.0
"""In the prior's standard deviations. Beyond it a distribution function rounds to 0 or 1."""

_CLIMBS, _OFFSPRING, _MOST_GENERATIONS = 3, 16, 400
_PAIRS, _MOST_ATTEMPTS = 48, 3
_MOST_PARTICLES = 2**15
_BEST_NOISE, _MOST_NOISE = 1.3, 2.2
"""Standard deviations of the log-likelihood's estimate: where chains do most for their work, and where they stick."""
_WANTED_DRAWS, _WANTED_R_HAT = 400, 1.05
_WINDOW, _FEWEST_STEPS, _MOST_STEPS = 40, 1200, 6000
"""Of one chain: between two fits of the proposal, what the budget must buy, and the most that is taken."""

Estimator = Callable[[Array, Integers, int], Array]
"""From points in rows, a seed for each, and a number of particles, to their log-likelihoods."""


class Walkers(NamedTuple):
    """Points, each with the seed of its filter and the estimate that this gave."""

    points: Array
    seeds: Integers
    log_likelihoods: Array

    @classmethod
    def joined(cls, parts: "list[Walkers]") -> "Walkers":
        return cls._make(np.concatenate(arrays) for arrays in zip(*parts, strict=True))

    def part(self, chosen: slice | np.ndarray) -> "Walkers":
        return Walkers(self.points[chosen], self.seeds[chosen], self.log_likelihoods[chosen])

    def heights(self, power: float = 1.0) -> Array:
        """The logarithm of the posterior, but for a constant."""
        return power * self.log_likelihoods - 0.5 * np.sum(self.points**2, axis=-1)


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


class Sampler:
    """With `particles`, the number for the chains is not chosen. `tell` hears the share that is done."""

    def __init__(self, size: int, seed: int, particles: int | None, tell: Callable[[float], None]) -> None:
        self._size, self._tell, self._random = size, tell, np.random.default_rng(seed)
        self._asked = particles and _whole_blocks(particles)
        self._proposal = Proposal(size)
        self.particles, self._noise = LANES, 0.0

    def climb(self, estimator: Estimator) -> Walkers:
        """Points about the highest of the summits that several climbs reach."""
        trails = self._trails(estimator) if self._size else [[self._estimated(estimator, np.empty((_OFFSPRING, 0)))]]
        best = max(trails, key=lambda trail: np.median(trail[-1].heights()))
        visited, level = Walkers.joined(best), np.median(best[-1].heights())
        if not np.isfinite(level):
            raise InputError(
                "The plant cannot be run anywhere near the guesses: its start is negative, or it blows up. "
                "Change the guesses or their priors, and try the plant in simulate."
            )
        # A posterior's draws lie about half a unit below its summit for each coordinate.
        return visited.part(visited.heights() >= level - self._size - 1)

    def _trails(self, estimator: Estimator) -> list[list[Walkers]]:
        """Each climb's generations, until they have stopped rising. The climbs share each batch of filters."""
        from cmaes import CMA

        seeds = self._random.integers(2**31, size=_CLIMBS).tolist()
        climbs = [CMA(np.zeros(self._size), 0.8, population_size=_OFFSPRING, seed=seed) for seed in seeds]
        trails: list[list[Walkers]] = [[] for _ in climbs]
        for generation in range(_MOST_GENERATIONS):
            going = [
                k for k, trail in enumerate(trails) if not self._has_arrived(trail) and not climbs[k].should_stop()
            ]
            if not going:
                break
            tried = self._estimated(estimator, np.array([climbs[k].ask() for k in going for _ in range(_OFFSPRING)]))
            for place, k in enumerate(going):
                trails[k].append(own := tried.part(slice(place * _OFFSPRING, (place + 1) * _OFFSPRING)))
                # Where the plant cannot be run, nearer the guess is better.
                depths = np.where(np.isfinite(own.heights()), -own.heights(), 1e200 * np.sum(own.points**2, axis=1))
                climbs[k].tell(list(zip(own.points, depths, strict=True)))
            self._tell(0.2 * (1 - 0.98**generation))
        return trails

    def _has_arrived(self, trail: list[Walkers]) -> bool:
        span = min(2 + self._size, 15)
        if len(trail) < 2 * span:
            return False
        before, now = (Walkers.joined(part).heights() for part in (trail[-2 * span : -span], trail[-span:]))
        if not np.isfinite(now).any():
            return len(trail) > 4 * span
        # While the generations are still wide, the level can stall by chance.
        is_narrow = np.median(now) > np.quantile(now, 0.75, method="lower") - 15 or len(trail) > 12 * span
        return bool(is_narrow and np.median(now) < np.median(before) + 1.5)

    def sample(self, estimator: Estimator, budget: float, summit: Walkers, draws: int | None) -> Chains:
        """`draws` from each chain; by default as many as make the quantiles steady, if the `budget` allows. That is in
        runs of one particle."""
        if not self._size:
            return self._weighed(estimator, budget, summit)
        walkers, spent = self._settled(estimator, budget, summit, draws or _MOST_STEPS)
        self._choose_particles(estimator, walkers, budget)
        most = draws or int(np.clip((budget - spent) / (CHAINS * self.particles), _FEWEST_STEPS / 2, _MOST_STEPS))
        walkers = self._window(estimator, self._estimated(estimator, walkers.points))[-1]
        history: list[Walkers] = []
        while True:
            for _ in range(min(max(len(history) // 4, 3 * _WINDOW), most - len(history))):
                history.append(walkers := self._moved(estimator, walkers))
                self._tell(0.45 + 0.55 * len(history) / most)
            chains = Walkers(*(np.stack(parts, axis=1) for parts in zip(*history, strict=True)))
            if len(history) == most or (draws is None and _are_steady(chains.points)):
                return Chains(chains, self.particles, self._noise, self._power)
            self._proposal.refit(np.concatenate(chains.points))

    def _weighed(self, estimator: Estimator, budget: float, summit: Walkers) -> Chains:
        """With nothing to estimate, filters need only be drawn in proportion to their likelihoods."""
        self._choose_particles(estimator, summit, budget)
        tried = self._estimated(estimator, np.empty((CHAINS * _WINDOW, 0)))
        weights = np.exp((heights := tried.heights(self._power)) - heights.max())
        chosen = self._random.choice(len(weights), (CHAINS, _WINDOW), p=weights / weights.sum())
        return Chains(tried.part(chosen), self.particles, self._noise, self._power)

    def _settled(self, estimator: Estimator, budget: float, summit: Walkers, most: int) -> tuple[Walkers, float]:
        """The chains' starts, and the work that they took. They move, with fewer particles, until they have stopped
        both rising and spreading out."""
        self._proposal.refit(summit.points, afresh=True)
        walkers = summit.part(self._random.choice(len(summit.seeds), CHAINS))
        self._choose_particles(estimator, walkers, budget / 2)
        windows, spent = [summit.points], 0.0
        masses: list[float] = []  # about the logarithm of the posterior's mass where the chains are
        while len(masses) < 4 or (
            masses[-1] > masses[-4] + 1 and spent < 0.4 * budget and len(masses) * _WINDOW < most
        ):
            history = self._window(estimator, self._estimated(estimator, walkers.points))
            walkers, visited = history[-1], Walkers.joined(history)
            windows.append(visited.points)
            self._proposal.refit(np.concatenate(windows[len(windows) // 3 :]))
            masses.append(np.median(visited.heights(self._power)) + self._proposal.log_volume)
            spent += _WINDOW * CHAINS * self.particles
            self._tell(0.2 + 0.6 * min(spent / budget, 0.4))
        return walkers, spent

    @property
    def _power(self) -> float:
        return _MOST_NOISE / max(self._noise, _MOST_NOISE)

    def _choose_particles(self, estimator: Estimator, walkers: Walkers, budget: float) -> None:
        """The estimate's variance is about inversely as their number."""
        most = min(_whole_blocks(budget / (CHAINS * _FEWEST_STEPS)), _MOST_PARTICLES)
        suited, points = self._asked or min(self.particles, most), np.resize(walkers.points, (_PAIRS, self._size))
        for _ in range(_MOST_ATTEMPTS):
            self.particles = suited
            first, second = (self._estimated(estimator, points).log_likelihoods for _ in range(2))
            # The median keeps a few wild estimates from deciding.
            gaps = np.abs(np.maximum(first, -1e300) - np.maximum(second, -1e300))
            self._noise = min(float(np.median(gaps)) / (0.6745 * math.sqrt(2)), 1e6)
            suited = min(_whole_blocks(self.particles * (self._noise / _BEST_NOISE) ** 2), most)
            if self._asked or 0.7 < suited / self.particles < 1.3:
                return

    def _estimated(self, estimator: Estimator, points: Array) -> Walkers:
        seeds = self._random.integers(2**62, size=len(points))
        found, inside = np.full(len(points), -np.inf), (np.abs(points) < FARTHEST).all(axis=1)
        found[inside] = estimator(points[inside], seeds[inside], self.particles)
        return Walkers(points, seeds, found)

    def _window(self, estimator: Estimator, walkers: Walkers) -> list[Walkers]:
        return [walkers := self._moved(estimator, walkers) for _ in range(_WINDOW)]

    def _moved(self, estimator: Estimator, walkers: Walkers) -> Walkers:
        """One step of Metropolis and Hastings."""
        points, kinds = self._proposal.draw(walkers.points, self._random)
        proposed = self._estimated(estimator, points)
        there, here = (
            each.heights(self._power) - self._proposal.log_density(each.points) for each in (proposed, walkers)
        )
        accepted = there > here - self._random.exponential(size=len(points))
        self._proposal.note(kinds, accepted)
        return Walkers(*(np.where(accepted, new.T, old.T).T for new, old in zip(proposed, walkers, strict=True)))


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
