"""The problem near the plan's course: the drift and the noise to first order, and the Hamiltonian to second.

Derivatives are central differences over a twentieth of each value. They are exact for mass action and quadratic costs,
and give a kink that the plan rests on a curvature, much as noise does.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from epictrl.controllers.optimal.feedback.dynamics import Dynamics
from epictrl.loop.law import Array

_REACH, _LEAST_REACH = 0.05, 1e-7
# A budget that the plan uses up is given the curvature at which this share more of it would double its price.
_BUDGET_SLACK = 0.1


class Expansion(NamedTuple):
    """Each has a column for each entry of z = (y, u)."""

    drift: Array
    noise: Array
    """A row for each entry of G that `Dynamics.white` gives, and a last column for its value."""
    slope: Array
    """Of H = L + price * excess + λ·f."""
    curvature: Array


def expand(dynamics: Dynamics, times: Array, price: float) -> Iterator[Expansion]:
    """At each of these times. `price` is that of the excess."""
    course, size = dynamics.course, dynamics.size
    centres = np.hstack([dynamics.planned(times), course.inputs(times)])
    for time, centre, adjoint in zip(times, centres, course.adjoints(times, dynamics.names), strict=True):
        near = _Neighbours(centre, np.append(dynamics.sizes, dynamics.units))
        rows = dynamics.quiet_rows(near.points, time)
        weights = np.concatenate([adjoint, _multipliers(dynamics), [1.0, price], np.zeros(size)])
        slopes = dynamics.rates.pull_back(rows, np.tile(weights, (len(rows), 1)))
        noise = dynamics.white(rows[:, : len(centre) + 1]) if dynamics.white else rows[:, :0]
        curvature = near.derivative(slopes)
        yield Expansion(
            drift=near.derivative(dynamics.rates(rows)[:, :size]),
            noise=np.column_stack([near.derivative(noise), noise[-1]]),
            slope=slopes[-1],
            curvature=(curvature + curvature.T) / 2,
        )


def terminal_curvature(dynamics: Dynamics, price: float) -> Array:
    t_final, states = dynamics.problem.t_final, len(dynamics.names)
    near = _Neighbours(dynamics.planned(np.array([t_final]))[0], dynamics.sizes)
    count = len(near.points)
    rows = np.hstack([near.points, np.tile([t_final, *dynamics.nominal], (count, 1))])
    curvature = near.derivative(dynamics.end.pull_back(rows, np.tile([1.0, price], (count, 1))))
    curvature[states:, states:] += np.diag(_multipliers(dynamics) / (_BUDGET_SLACK * dynamics.sizes[states:]))
    return (curvature + curvature.T) / 2


def _multipliers(dynamics: Dynamics) -> Array:
    return np.array([dynamics.course.plan.multipliers[text] for text in dynamics.problem.budgets])


class _Neighbours:
    """`points` are the centre with each entry moved up, then with each moved down, and last the centre itself."""

    def __init__(self, centre: Array, sizes: Array) -> None:
        self._reach = np.maximum(_REACH * np.abs(centre), _LEAST_REACH * sizes)
        self.points = np.vstack([centre + np.diag(self._reach), centre - np.diag(self._reach), centre])

    def derivative(self, values: Array) -> Array:
        """Of a function with these values at the points; 0 where it is undefined, as a root is below 0."""
        above, below = np.split(values[:-1], 2)
        return np.nan_to_num((above - below).T / (2 * self._reach), posinf=0, neginf=0)
