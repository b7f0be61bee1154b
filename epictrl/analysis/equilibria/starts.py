"""Where to start Newton's method, so that it finds every equilibrium."""

from __future__ import annotations

import numpy as np

from epictrl.analysis.dual import Array
from epictrl.analysis.equilibria.carriers import carriers_of
from epictrl.analysis.equilibria.newton import SteadyProblem
from epictrl.analysis.system import Mask, System, reachable

_MOST_NEIGHBOURHOODS = 8


def search(problem: SteadyProblem, start: Array | None, scale: float) -> list[Array]:
    """Roots from starts of many magnitudes about `scale`, which is 0 if nothing is known of it."""
    system = problem.system
    size, random = len(system.names), np.random.default_rng(0)
    count = int(np.clip(1200 // size, 24, 160))
    level = scale or 10.0 ** random.uniform(-2, 6 if system.non_negative.any() else 2, (count, 1))
    if system.signed.any():  # they are not of the population's size
        level = np.where(system.signed, 1.0 if start is None else np.maximum(np.abs(start), 1.0), level)
    starts = level * 10.0 ** random.uniform(-2, 0.3, (count, size)) * system.live
    starts *= np.where(system.non_negative, 1, random.choice([-1, 1], (count, size)))
    given = np.array([np.zeros(size)] + ([] if start is None else [start * system.live]))
    if not system.infected.any():
        return list(problem.roots(np.vstack([given, starts * 10.0 ** random.uniform(-1, 1, (count, 1))])))

    free = problem.roots(np.vstack([given, starts[: count // 4]]) * ~carriers_of(system))
    # The flow leads a heavy outbreak to the upper branch, wherever Newton's method would have gone.
    rest = problem.relax(_on_totals(problem, starts[0]), system.live)
    starts[:, system.infected] *= 10.0 ** random.uniform(-5, 0.5, (count, 1))
    starts[: count // 3] *= _strains(system, random, count // 3)
    endemic = _endemic(problem, np.vstack([starts, given, *([] if rest is None else [rest])]))
    # Branches come in pairs, and a root that is known shows the proportions, and the units, of its neighbours.
    factors = np.where(system.infected, np.geomspace(1e-4, 1e4, 2 * (count // 16) + 2)[:, None], 1.0)
    if endemic:
        endemic += _endemic(problem, np.vstack([x * factors for x in endemic[:_MOST_NEIGHBOURHOODS]]))
    return [*free, *endemic]


def distinct(roots: list[Array], live: Mask) -> list[Array]:
    """The first of each set of roots that agree in the `live` states."""
    kept: list[Array] = []
    for x in roots:
        floor = 1e-14 * np.abs(x[live]).max()
        if not any(np.allclose(x[live], other[live], rtol=1e-6, atol=floor) for other in kept):
            kept.append(x)
    return kept


def _endemic(problem: SteadyProblem, starts: Array) -> list[Array]:
    system = problem.system
    return distinct([x for x in problem.roots(starts, deflate=True) if x[system.infected].any()], system.live)


def _on_totals(problem: SteadyProblem, x: Array) -> Array:
    """x with the members of each total scaled to meet it, which is exact if the totals share no states."""
    for weights, level in zip(problem.totals, problem.levels, strict=True):
        if level * (weights @ x) > 0:
            x = np.where(weights != 0, x * level / (weights @ x), x)
    return x


def _strains(system: System, random: np.random.Generator, count: int) -> Array:
    """Patterns of ones and zeros in which only some strains, or unconnected patches, are infected."""
    infected = np.flatnonzero(system.infected)
    slopes = system.jacobian(system.probes(1)[0] * ~system.infected)[1]
    seeds = reachable(slopes[np.ix_(infected, infected)].T > 0)
    patterns = np.ones((count, len(system.names)))
    for row in patterns:
        row[infected] = seeds[random.integers(len(infected), size=random.integers(1, 4))].any(axis=0)
    return patterns
