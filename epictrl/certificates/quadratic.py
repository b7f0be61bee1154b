"""Quadratic Lyapunov functions for a loop that holds a measurement h = C x(t_k) and commands v = L h.

On z = (x, h) the loop is dz = A z dt + sum_j G_j z dW_j, with (A, G) in the hull of some vertices, and an update
sets z = J x. The conditions are written once: `lmi.find` runs them on floats, and the check on fractions.
docs/proofs.md proves them under "Sampling with noise" and "The relative trigger".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from epictrl.certificates.certificate import NotProved, TooLarge
from epictrl.certificates.exact import Exact, identity, is_positive_definite, zeros
from epictrl.certificates.lmi import Conditions, Matrix
from epictrl.certificates.loop import Loop

MAX_SIZE = 16
# Pieces and degree of P(c), each with the most work (cones times the cube of their entries) at which it is used.
_GRIDS = (((4, 4), 4e5), ((2, 3), 2e6), ((1, 2), 3e7))


@dataclass(frozen=True)
class HeldSystem:
    """Attributes:
    vertices: Each is [A, G_1, G_2, ...].
    update: J, with z = J x just after an update.
    state, error, watched: The maps from z to x, to h - C x, and to C x.
    walls: Pairs (d, g) of a push and an edge of the face on which it acts. V must not rise: d'P g <= 0.
    """

    vertices: list[list[Matrix]]
    update: Matrix
    state: Matrix
    error: Matrix
    watched: Matrix
    walls: list[tuple[Matrix, Matrix]]

    @classmethod
    def of(cls, loop: Loop, measure: Exact, command: Exact) -> "HeldSystem":
        """From C (`measure`) and L (`command`), whose product is the loop's gain."""
        held, n = measure.shape
        check_size(n, held)
        if not np.array_equal(command @ measure, loop.gain):
            raise ValueError("the gain is not the product of its factors")
        vertices = [
            [np.block([[m[:, :n], m[:, n:] @ command], [zeros(held, n + held)]]) for m in matrices]
            for matrices in loop.vertices
        ]
        unit = identity(n + held)
        held_edges = [
            sign * unit[:, [n + i]] for i, row in enumerate(measure) for sign in (1, -1) if any(sign * row > 0)
        ]
        walls = [
            (unit[:, :n] @ np.array([push.direction], dtype=object).T, edge)
            for push in loop.pushes
            for edge in [unit[:, [j]] for j in range(n) if j != push.face] + held_edges
        ]
        watched = measure @ unit[:n]
        return cls(vertices, np.vstack([identity(n), measure]), unit[:n], unit[n:] - watched, watched, walls)

    @property
    def grid(self) -> tuple[int, int]:
        """The finest (pieces, degree) for P(c) that this size of problem allows."""
        size = len(self.update)
        for (pieces, degree), most in _GRIDS:
            if (len(self.vertices) + 2) * pieces * (degree + 1) * ((size * (size + 1) // 2) ** 3 + 300) <= most:
                return pieces, degree
        raise TooLarge(f"its inequalities have {size} states and held values at each of {len(self.vertices)} vertices")

    def clock_sizes(self) -> list[int]:
        return [len(self.error)] + [len(self.update)] * math.prod(self.grid)

    def lifted(self, p: Matrix) -> Matrix:
        """x'P x as a form in z."""
        return self.state.T @ p @ self.state

    def falling(self, p: Matrix, rate: Any) -> list[Matrix]:
        """At each vertex, the form of -(LV + 2 rate V) for V = z'P z."""
        return [-sum((g.T @ p @ g for g in noises), a.T @ p + p @ a + 2 * rate * p) for a, *noises in self.vertices]

    def against_walls(self, p: Matrix) -> list[Matrix]:
        return [-(push.T @ p @ edge) for push, edge in self.walls]

    def clock(self, at_update: Matrix, unknowns: Sequence[Matrix], pieces: int, horizon: Any, rate: Any) -> Conditions:
        """For V = z'P(c) z, where c <= `horizon` is the time left, and P is piecewise a Bernstein polynomial."""
        of_error, *later = unknowns
        p = [self.lifted(at_update) + self.error.T @ of_error @ self.error, *later]
        degree, extra = divmod(len(later), pieces)
        if extra or degree < 1 or not horizon > 0:
            raise ValueError("the clock's coefficients do not fill its pieces")
        definite = p + [at_update - self.update.T @ each @ self.update for each in later]
        falling = [self.falling(each, rate) for each in p]
        for first in range(0, len(later), degree):
            for j in range(degree + 1):
                i = first + j
                before = j * (p[i] - p[i - 1]) if j else 0
                after = (degree - j) * (p[i + 1] - p[i]) if j < degree else 0
                slope = (before + after) * (pieces / horizon)
                definite += [form + slope for form in falling[i]]
        return Conditions(definite, [sign for each in p for sign in self.against_walls(each)])

    def trigger(self, at_update: Matrix, multipliers: Sequence[Matrix], threshold: Any, rate: Any) -> Conditions:
        """For V = x'P x while |h - C x| <= threshold |C x|, by the S-procedure with one multiplier a vertex."""
        p = self.lifted(at_update)
        slack = threshold**2 * self.watched.T @ self.watched - self.error.T @ self.error
        forms = [form - multiplier * slack for form, multiplier in zip(self.falling(p, rate), multipliers, strict=True)]
        return Conditions([at_update, *forms], [*multipliers, *self.against_walls(p)])


def check_size(states: int, held: int) -> None:
    if states + held > MAX_SIZE:
        raise TooLarge(
            f"its inequalities have {states} states and {held} held values, past the limit of {MAX_SIZE} in all"
        )


def require(conditions: Conditions) -> None:
    """The exact check."""
    if not all(map(is_positive_definite, conditions.definite)):
        raise NotProved("A matrix inequality of the proof fails in exact arithmetic.")
    if not all(isinstance(each.item(), Fraction) and each.item() >= 0 for each in conditions.signs):
        raise NotProved("A sign condition of the proof fails in exact arithmetic.")
