"""The semidefinite program that proposes a proof for one state, with the least bound."""

import contextlib
import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from epictrl.certificates.search.lmi import solve
from epictrl.controllers.fuzzy.estimate import Estimate
from epictrl.controllers.fuzzy.loop import Loop, Multipliers, Vertex, Witness, forms
from epictrl.controllers.fuzzy.proof import check_state
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational
from epictrl.loop.law import Array

if TYPE_CHECKING:
    from epictrl.controllers.fuzzy.controller import FuzzySlidingMode

_MARGINS = (1e-6, 1e-4, 1e-2)
_LOOSE = 3
"""A bound this many times the estimated mean square is worth a second attempt."""


class ScaledLoop:
    """The loop in floats, in units in which ζ and the rates are near 1."""

    def __init__(self, controller: "FuzzySlidingMode", loop: Loop, estimate: Estimate) -> None:
        self.loop, self.sizes, self.memories = loop, estimate.sizes, estimate.memories
        self.speed = math.sqrt(estimate.slowest * estimate.fastest)
        x, s, y, w, q, one = (part.astype(float) for part in loop.parts.values())
        n = len(x)
        switching = self.sizes[n:] * self.speed
        if loop.is_forced:
            switching = np.minimum(switching, controller.rho)
        # y is nearly Y⁻¹x for the mean Y, so its own coordinate is what remains.
        inverse = np.linalg.inv(controller.Y.mean(axis=0)) * self.sizes[:n]
        self.lift = x.T * self.sizes[:n] @ x + y.T @ inverse @ (x + y) + s.T * self.sizes[n:] @ s + one.T @ one
        self.lift += (w.T * switching[: len(w)]) @ w + q.T @ q * self.speed * self.sizes[n:].max()
        self.state, self.one = np.vstack([x, s]), one
        facts = [[self.lift.T @ each.astype(float) @ self.lift for each in vertex.facts] for vertex in loop.vertices]
        self.fact_sizes = np.array([np.abs(each).max() for each in facts[0]])

        def rows(matrix: Any) -> Array:
            return matrix.astype(float) @ self.lift / self.sizes[: len(matrix), None]

        self.vertices = [
            Vertex(
                drift=rows(vertex.drift) / self.speed,
                noises=[rows(each) / self.speed**0.5 for each in vertex.noises],
                link=rows(vertex.link),
                facts=[each / size for each, size in zip(own, self.fact_sizes, strict=True)],
                command=vertex.command,
            )
            for vertex, own in zip(loop.vertices, facts, strict=True)
        ]

    def prove(self, j: int, rate: float, solver: str | None) -> dict[str, Any] | None:
        """The evidence for the least bound on state j at this rate, if any passes the exact check.

        The product θQ is not linear, so each is fixed in turn: W = x_j² suits a state that the input drives, and θ as
        the state's own memory suits one that others drive.
        """
        found = self._attempt(j, rate, None, solver)
        if found and self.loop.is_forced and found[0] > _LOOSE * self.sizes[j] ** 2:
            other = self._attempt(j, rate, min(self.memories[j], 0.249 / rate), solver)
            found = other if other and other[0] < found[0] else found
        return found[1] if found else None

    def _attempt(self, j: int, rate: float, memory: float | None, solver: str | None) -> tuple[Fraction, Any] | None:
        import cvxpy as cp

        size, width = self.state.shape
        a, n, own = rate / self.speed, len(self.vertices[0].link), np.diag(np.eye(size)[j])
        P, rest = (cp.Variable((size, size), symmetric=True) for _ in range(2))
        Q, theta = (own, cp.Variable(nonneg=True)) if memory is None else (own + rest, memory * self.speed)
        # The last number of each vector is c.
        numbers = [cp.Variable(len(self.fact_sizes) + 1, nonneg=True) for _ in range(2)]
        witness = Witness(P, Q, theta, [Multipliers(cp.Variable((width, n)), each, each[-1]) for each in numbers])
        negative = [each for vertex in self.vertices for each in forms(vertex, self.state, self.one, a, witness)]
        bound = numbers[1][-1] + numbers[0][-1] / (2 * a)
        # Without a price the link's multipliers, and the weights of states that do not matter, would grow without end.
        tidy = cp.trace(P) + 1e-2 * sum(cp.sum(cp.abs(each.link)) + cp.sum(each.facts) for each in witness.multipliers)
        objective = cp.Minimize(bound + 1e-4 * tidy if self.loop.is_forced else bound + tidy)
        for margin in _MARGINS if self.loop.is_forced else _MARGINS[1:]:
            constraints = [each << -margin * np.eye(width) for each in negative] + [P >> margin * np.eye(size)]
            constraints.append(4.01 * a * theta <= 1 if memory is None else rest >> margin * np.eye(size))
            if not solve(cp.Problem(objective, constraints), solver):
                return None
            proof = self._unscaled(j, witness)
            with contextlib.suppress(NotProved):
                return check_state(self.loop, j, rational(rate), proof)[0], proof
        return None

    def _unscaled(self, j: int, witness: Witness) -> dict[str, Any]:
        """Form (ii) was divided by the square of x_j's size, and form (i) by that times the speed."""
        square, relative = self.sizes[j] ** 2, self.sizes[j] / self.sizes
        P, Q, theta = (getattr(each, "value", each) for each in (witness.P, witness.Q, witness.theta))

        def restore(each: Multipliers, weight: float) -> dict[str, Any]:
            numbers = weight * np.maximum(each.facts.value, 0)
            link = weight * np.linalg.solve(self.lift.T, each.link.value) / self.sizes[: each.link.shape[1]]
            facts = numbers[:-1] / self.fact_sizes
            return {"link": link.tolist(), "facts": facts.tolist(), "constant": float(numbers[-1])}

        return {
            "P": ((P + P.T) / 2 * np.outer(relative, relative)).tolist(),
            "Q": ((Q + Q.T) / 2 * np.outer(relative, relative)).tolist(),
            "theta": max(float(theta), 0.0) / self.speed,
            "multipliers": list(map(restore, witness.multipliers, (square * self.speed, square))),
        }
