"""The second moments of the loop, frozen at each vertex. They steer the search for a proof, and prove nothing."""

import math
from dataclasses import dataclass

import numpy as np

from epictrl.certificates.check.theorems.set_point.polytope import Polytope
from epictrl.certificates.check.theorems.set_point.regulation import Regulation
from epictrl.exact.obstacles import NotProved
from epictrl.loop.law import Array


@dataclass(frozen=True)
class Moments:
    """Attributes:
    slowest, fastest: The loop's extreme rates.
    units: A size of each entry of ξ, from the set point alone.
    sizes, commands: The root mean squares of ξ and of the commands in the long run. Where nothing drives the loop, the
        sizes are the units.
    memories: The correlation time of each entry of ξ.
    """

    slowest: float
    fastest: float
    units: Array
    sizes: Array
    commands: Array
    memories: Array


def frozen_moments(regulation: Regulation, polytope: Polytope) -> Moments:
    x, s, y, one = (polytope.parts[name].astype(float) for name in ("x", "s", "y", "one"))
    n, size = len(x), len(x) + len(s)
    typical = _units(regulation)
    constant = one.sum(axis=0)
    slowest, fastest, squares, commands, memories = math.inf, 0.0, [], [], []
    for vertex in polytope.vertices:
        # ζ as a function of ξ / typical, with no switching term and no bound.
        lift = np.vstack([x + np.linalg.solve(-vertex.link.astype(float) @ y.T, np.eye(n)).T @ y, s]).T * typical
        drift, *noises = (each.astype(float) / typical[:, None] for each in (vertex.drift, *vertex.noises))
        A, identity = drift @ lift, np.eye(size)
        moments = np.kron(A, identity) + np.kron(identity, A) + sum(np.kron(N @ lift, N @ lift) for N in noises)
        slowest = min(slowest, -np.linalg.eigvals(moments).real.max() / 2)
        fastest = max(fastest, np.abs(np.linalg.eigvals(A)).max())
        if not slowest > 1e-9 * fastest:
            raise NotProved(
                "At a vertex of the region the loop is not stable in mean square, so no quadratic Lyapunov function "
                "covers it. Narrow the region or the uncertain ranges, or design for them."
            )
        offset = np.linalg.solve(A, drift @ constant)
        forcing = sum((np.outer(N @ constant, N @ constant) for N in noises), np.zeros_like(A))
        square = np.outer(offset, offset) - np.linalg.solve(moments, forcing.ravel()).reshape(size, size)
        command = vertex.command.astype(float) @ lift
        squares.append(np.diag(square))
        memories.append(np.abs(np.diag(np.linalg.solve(A, square))))
        commands.append(np.diag(command @ square @ command.T))
    sizes = np.sqrt(np.abs(np.max(squares, axis=0)))
    chatter = regulation.mode.rho / slowest / typical[-1] if regulation.mode and polytope.has_constant else 0.0
    level = sizes.max() or chatter or 1.0
    sizes = np.maximum(sizes, 1e-2 * level) if sizes.any() else np.full(size, level)
    spans = np.maximum(np.max(memories, axis=0) / sizes**2, 1 / fastest)
    largest_commands = np.sqrt(np.abs(np.max(commands, axis=0)))
    return Moments(float(slowest), float(fastest), typical, sizes * typical, largest_commands, spans)


def _units(regulation: Regulation) -> Array:
    """Each state's set point or, where that is 0, the largest one or the region's half-width; and G of those."""
    sizes = np.array([abs(float(regulation.centre[name])) for name in regulation.states])
    ranges = [ends for name, ends in regulation.region.items() if name in regulation.states and ends.is_bounded]
    largest = max([sizes.max(), *(float(ends.high - ends.low) / 2 for ends in ranges)])
    sizes = np.where(sizes > 1e-9 * sizes.max(), sizes, largest or 1.0)
    return np.append(sizes, np.abs(regulation.mode.G) @ sizes) if regulation.mode else sizes
