"""Coordinates in which the solver's problem is well conditioned. The exact check never sees them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from epictrl.certificates.exact import round_up
from epictrl.certificates.lmi import Matrix
from epictrl.certificates.quadratic import HeldSystem


class Scaled:
    """The system in floats, in balanced coordinates (x, h - C x), with its fastest rate near 1."""

    def __init__(self, exact: HeldSystem) -> None:
        update, state, error = (each.astype(float) for each in (exact.update, exact.state, exact.error))
        vertices = [[each.astype(float) for each in vertex] for vertex in exact.vertices]
        coupling = sum(np.abs(state @ a @ state.T) + np.abs(state @ a @ (update - state.T)) for a, *_ in vertices)
        self.x_unit = scipy.linalg.matrix_balance(coupling, permute=False, separate=True)[1][0]
        self.error_unit = np.linalg.norm(update[len(state) :] * self.x_unit, axis=1)
        self.error_unit[self.error_unit == 0] = 1
        self.to_scaled = to = np.vstack([state / self.x_unit[:, None], error / self.error_unit[:, None]])
        back = np.linalg.inv(to)
        vertices = [[to @ each @ back for each in vertex] for vertex in vertices]
        self.speed = float(max(np.abs(np.linalg.eigvals(a)).max() for a, *_ in vertices))
        closed = [(a @ to @ update * self.x_unit)[: len(state)] for a, *_ in vertices]
        self.speed = float(max(self.speed, *(np.abs(np.linalg.eigvals(a)).max() for a in closed))) or 1.0
        self.fastest_decay = -float(max(np.linalg.eigvals(a).real.max() for a in closed))
        """No rate above this can be proved: it is that of the worst vertex under continuous feedback."""
        self.watched_unit = float(self.error_unit.max(initial=0)) or 1.0
        self.system = HeldSystem(
            [[a / self.speed, *(g / math.sqrt(self.speed) for g in noises)] for a, *noises in vertices],
            to @ update * self.x_unit,
            state @ back / self.x_unit[:, None],
            error @ back / self.watched_unit,
            exact.watched.astype(float) @ back / self.watched_unit,
            [(_unit(to @ push.astype(float)), _unit(to @ edge.astype(float))) for push, edge in exact.walls],
        )

    def state_form(self, p: Matrix) -> Matrix:
        return _symmetric(p / np.outer(self.x_unit, self.x_unit))

    def clock_forms(self, unknowns: Sequence[Matrix]) -> list[Any]:
        forms = [unknowns[0] / self.watched_unit**2] + [self.to_scaled.T @ p @ self.to_scaled for p in unknowns[1:]]
        return [_symmetric(form).tolist() for form in forms]

    def multipliers(self, unknowns: Sequence[Matrix]) -> list[float]:
        return [each.item() * self.speed / self.watched_unit**2 for each in unknowns]


def _unit(vector: Matrix) -> Matrix:
    return vector / np.linalg.norm(vector)


def _symmetric(matrix: Matrix) -> Matrix:
    return (matrix + matrix.T) / 2


def overshoot_of(p: Matrix) -> dict[str, float]:
    """Numbers with floor I <= P <= floor overshoot^2 I."""
    if len(p) == 1:
        return {"floor": float(p[0, 0]), "overshoot": 1.0}
    # P may be badly scaled, so its least eigenvalue is taken from its inverse, in which it is the largest.
    scale = np.outer(*[np.sqrt(np.diag(p))] * 2)
    floor = 0.9999 / np.linalg.eigvalsh(np.linalg.inv(p / scale) / scale)[-1]
    return {"floor": float(floor), "overshoot": round_up(1.0001 * math.sqrt(np.linalg.eigvalsh(p)[-1] / floor), 4)}
