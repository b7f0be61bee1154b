"""The second moments of the loop, frozen at each vertex. They steer the search for a proof, and prove nothing."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from epictrl.controllers.fuzzy.loop import Loop
from epictrl.controllers.fuzzy.program import Units
from epictrl.exact.obstacles import NotProved
from epictrl.loop.law import Array

if TYPE_CHECKING:
    from epictrl.controllers.fuzzy.controller import FuzzySlidingMode


@dataclass(frozen=True)
class Estimate:
    """From the loop frozen at each vertex: its extreme rates, and typical sizes of ξ and of the commands."""

    slowest: float
    fastest: float
    sizes: Array
    commands: Array
    memories: Array
    """The correlation time of each entry of ξ."""


def estimate_loop(controller: "FuzzySlidingMode", loop: Loop) -> Estimate:
    x, s, y, one = (loop.parts[name].astype(float) for name in ("x", "s", "y", "one"))
    n, size = len(x), len(x) + len(s)
    units = Units.of(controller.model)
    typical = np.append(units.states, np.abs(controller.model.G) @ units.states)
    constant = one.sum(axis=0)
    slowest, fastest, squares, commands, memories = math.inf, 0.0, [], [], []
    for vertex in loop.vertices:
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
    level = sizes.max() or (controller.rho / slowest / typical[-1] if loop.is_forced else 1.0)
    sizes = np.maximum(sizes, 1e-2 * level) if sizes.any() else np.full(size, level)
    spans = np.maximum(np.max(memories, axis=0) / sizes**2, 1 / fastest)
    return Estimate(float(slowest), float(fastest), sizes * typical, np.sqrt(np.abs(np.max(commands, axis=0))), spans)
