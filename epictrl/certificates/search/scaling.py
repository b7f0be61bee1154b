"""Coordinates in which the solver's problem is well conditioned. The exact check never sees them."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.lyapunov import Motion
from epictrl.certificates.search.lmi import Matrix
from epictrl.exact.obstacles import TooLarge
from epictrl.exact.rationals import round_up

# Pieces and degree of P(c), each with the most work (cones times the cube of their entries) at which it is used.
_GRIDS = (((4, 4), 4e5), ((2, 3), 2e6), ((1, 2), 3e7))


class Units:
    """Attributes:
    state: Units of x that balance the loop's matrices.
    speed: The loop's fastest rate.
    fastest_decay: No rate above this can be proved. It is that of the worst vertex under continuous feedback.
    """

    def __init__(self, enclosure: Enclosure) -> None:
        n = enclosure.size
        drifts = [drift.astype(float) for drift, *_ in enclosure.vertices]
        measure = enclosure.feedback.measure[:, :n].astype(float)
        parts = [(a[:, :n], a[:, n:] @ measure if enclosure.holds else 0 * a[:, :n]) for a in drifts]
        coupling = sum(np.abs(own) + np.abs(fed) for own, fed in parts)
        self.state = scipy.linalg.matrix_balance(coupling, permute=False, separate=True)[1][0]
        spectra = [(np.linalg.eigvals(own), np.linalg.eigvals(own + fed)) for own, fed in parts]
        self.speed = float(np.abs(spectra).max()) or 1.0
        self.fastest_decay = -float(max(closed.real.max() for _, closed in spectra))

    def of_rows(self, matrix: Matrix) -> Matrix:
        """Units for the entries of matrix · x."""
        sizes = np.linalg.norm(matrix.astype(float) * self.state, axis=1)
        return np.where(sizes > 0, sizes, 1.0)

    def motion(self, exact: Motion, to_scaled: Matrix) -> Motion:
        """The motion of `to_scaled` z, with time in units of 1/speed."""
        back = np.linalg.inv(to_scaled)
        vertices = [[to_scaled @ each.astype(float) @ back for each in vertex] for vertex in exact.vertices]
        walls = [[to_scaled @ each.astype(float) for each in wall] for wall in exact.walls]
        return Motion(
            [[a / self.speed, *(g / math.sqrt(self.speed) for g in noises)] for a, *noises in vertices],
            [(push / np.linalg.norm(push), edge / np.linalg.norm(edge)) for push, edge in walls],
        )


def finest_grid(size: int, vertices: int, stretches: int = 1) -> tuple[int, int]:
    """The (pieces, degree) for P(c) that this size of problem allows."""
    for (pieces, degree), most in _GRIDS:
        if stretches * (vertices + 2) * pieces * (degree + 1) * ((size * (size + 1) // 2) ** 3 + 300) <= most:
            return pieces, degree
    raise TooLarge(f"its inequalities have {size} states and held values at each of {vertices} vertices")


def as_lists(form: Matrix) -> list[list[float]]:
    """A form as evidence holds it, symmetric to the last digit."""
    return ((form + form.T) / 2).tolist()


def overshoot_of(at_start: Matrix, later: Sequence[Matrix]) -> tuple[float, float]:
    """(floor, overshoot), as `lyapunov.require_overshoot` takes them."""
    n = len(at_start)
    if n == 1 and all(len(form) == 1 for form in later):
        return float(at_start[0, 0]), 1.0

    def least_on_state(form: Matrix) -> float:
        # A form may be badly scaled, so its least eigenvalue is taken from its inverse, in which it is the largest.
        scale = np.outer(*[np.sqrt(np.diag(form))] * 2)
        return float(1 / np.linalg.eigvalsh((np.linalg.inv(form / scale) / scale)[:n, :n])[-1])

    floor = 0.9999 * min(map(least_on_state, later))
    return floor, max(round_up(1.0001 * math.sqrt(np.linalg.eigvalsh(at_start)[-1] / floor), 4), 1.0)
