"""Quadratic Lyapunov functions V = z'P z, where z is x followed by what stays constant between the law's updates.

There, dz = A z dt + Σ_j G_j z dW_j with (A, G) in the hull of some vertices. The conditions are written once: a search
runs them on floats, and the check on fractions.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.claims import Sense
from epictrl.exact.definiteness import is_positive_definite, is_positive_semidefinite
from epictrl.exact.intervals import End, Interval
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.exact.polynomials import monomial, value_range
from epictrl.exact.rationals import Exact, identity, inverse, rational, round_up, zeros
from epictrl.model import symbol

MAX_SIZE = 16
MOST_COEFFICIENTS = 65

Form = NDArray[Any]
"""A matrix of fractions or of floats, or a stack of them."""
Number = Any
"""A fraction or a float, to match."""


@dataclass(frozen=True)
class Conditions:
    """Symmetric matrices that must be positive definite, and 1 by 1 matrices that must not be negative."""

    definite: list[Form]
    signs: list[Form]

    def __add__(self, other: "Conditions") -> "Conditions":
        return Conditions(self.definite + other.definite, self.signs + other.signs)

    def require(self) -> None:
        """The exact check."""
        if not all(map(is_positive_definite, self.definite)):
            raise NotProved("A matrix inequality of the proof fails in exact arithmetic.")
        if not all(isinstance(each.item(), Fraction | int) and each.item() >= 0 for each in self.signs):
            raise NotProved("A sign condition of the proof fails in exact arithmetic.")


@dataclass(frozen=True)
class Motion:
    """Attributes:
    vertices: Each is [A, G_1, G_2, ...].
    walls: Pairs (d, g) of a push and an edge of the face on which it acts. V must not rise: d'P g <= 0.
    """

    vertices: list[list[Form]]
    walls: list[tuple[Form, Form]]

    @classmethod
    def of(cls, enclosure: Enclosure, signs: Sequence[set[int]]) -> "Motion":
        """For z = (x, h, ...). `signs` has those that each entry after x can take. With none, h is left out."""
        n, extra = enclosure.size, len(signs)
        check_size(n, extra)
        vertices = []
        for matrices in enclosure.vertices:
            vertices.append([zeros(n + extra, n + extra) for _ in matrices])
            for lifted, matrix in zip(vertices[-1], matrices, strict=True):
                lifted[:n, : matrix.shape[1] if extra else n] = matrix if extra else matrix[:, :n]
        unit, all_signs = identity(n + extra), [*signs_of_state(enclosure)[:n], *signs]
        walls = [
            (unit[:, :n] @ np.array([push.direction], dtype=object).T, sign * unit[:, [j]])
            for push in enclosure.pushes
            for j, possible in enumerate(all_signs)
            for sign in sorted(possible, reverse=True)
            if j != push.face
        ]
        return cls(vertices, walls)

    def falling(self, p: Form, rate: Number, power: Number) -> list[Form]:
        """At each vertex, a form that is positive only if V^power exp(2 rate power t) has a negative drift."""
        weight = 2 * power - 1
        return [
            -sum((weight * (g.T @ p @ g) for g in noises), a.T @ p + p @ a + 2 * rate * p)
            for a, *noises in self.vertices
        ]

    def against_walls(self, p: Form) -> list[Form]:
        return [-(push.T @ p @ edge) for push, edge in self.walls]

    def stretch(
        self, p: Sequence[Form], pieces: int, length: Number, rate: Number, power: Number, added: Sequence[Form] = ()
    ) -> Conditions:
        """For V = z'P(c) z while the time left, c, runs down from `length`.

        P is a Bernstein polynomial on each of some equal pieces, and `p` holds the coefficients from c = 0 on. Each
        condition is linear in P and dP/dc, so it holds for all c if it holds for the coefficients. `added` has
        those of a further term in the drift of V.
        """
        degree, left_over = divmod(len(p) - 1, pieces)
        if left_over or degree < 1:
            raise NotProved("The coefficients of the Lyapunov function do not fill its pieces.")
        definite, falling = list(p), [self.falling(each, rate, power) for each in p]
        for i, term in enumerate(added):
            falling[i] = [form - term for form in falling[i]]
        for first in range(0, len(p) - 1, degree):
            for j in range(degree + 1):
                i = first + j
                before = j * (p[i] - p[i - 1]) if j else 0
                after = (degree - j) * (p[i + 1] - p[i]) if j < degree else 0
                slope = (before + after) * (pieces / length)
                definite += [form + slope for form in falling[i]]
        return Conditions(definite, [sign for each in p for sign in self.against_walls(each)])


def signs_of_state(enclosure: Enclosure) -> list[set[int]]:
    """The signs that each state of the block, and then of the law, can take."""
    ranges = [enclosure.domain.flows.box.enclose(each) for each in enclosure.feedback.variables]
    return [{1} if each.low >= 0 else {1, -1} for each in ranges]


def signs_of(matrix: Exact, signs: Sequence[set[int]]) -> list[set[int]]:
    """The signs that each entry of matrix · w can take, from those of w."""
    return [{s if x > 0 else -s for x, each in zip(row, signs, strict=True) if x for s in each} for row in matrix]


def sense_of(enclosure: Enclosure) -> Sense:
    return "in mean square" if enclosure.domain.is_random else "surely"


def check_size(states: int, held: int) -> None:
    if states + held > MAX_SIZE:
        raise TooLarge(
            f"its inequalities have {states} states and {held} held values, past the limit of {MAX_SIZE} in all"
        )


def extent(row: Exact, forms: Sequence[Exact], level: Fraction) -> End:
    """The most that row·z can be where z'P z <= level, for any P in the hull of the positive definite `forms`."""
    return Interval.of(level * max(row @ inverse(form) @ row for form in forms)).sqrt().high


def require_overshoot(at_start: Exact, later: Sequence[Exact], floor: Fraction, overshoot: Fraction) -> None:
    """That V(0) <= floor overshoot² |x(0)|², and that each of the `later` forms is at least floor |x|²."""
    n = len(at_start)
    margins = [floor * overshoot**2 * identity(n) - at_start]
    for form in later:
        margins.append(form.copy())
        margins[-1][:n, :n] -= floor * identity(n)
    if overshoot < 1 or not all(map(is_positive_semidefinite, margins)):
        raise NotProved("The overshoot does not follow from the Lyapunov function.")


def relative_threshold(enclosure: Enclosure, power: int, threshold: float) -> Fraction:
    """λ with |h - C x| <= λ |C x|, for a trigger that keeps that below threshold |C x|^power."""
    from_size = Fraction(1) if power == 1 else watched_size(enclosure)
    if threshold == math.inf:
        raise NotProved("The proof is for a smaller threshold.")
    return rational(threshold) * from_size


def watched_size(enclosure: Enclosure) -> Fraction:
    """A bound on |C x|."""
    states = [monomial(symbol(name)) for name in enclosure.block]
    sums = [{x: c for x, c in zip(states, row, strict=True) if c} for row in enclosure.feedback.measure]
    size = sum((abs(value_range(each, enclosure.box)) ** 2 for each in sums), Interval.of(0)).sqrt()
    if not size.is_bounded:
        raise NotProved(
            f"The quadratic trigger is loose where {enclosure.domain.subject} is large, and the plant does not bound "
            "it. Give region= a range for it."
        )
    return rational(round_up(size.high))
