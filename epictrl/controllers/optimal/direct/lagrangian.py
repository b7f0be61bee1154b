"""A problem on one grid, as the minimum of an augmented Lagrangian in the inputs alone.

L-BFGS-B keeps the bounds. Every other limit, excess <= 0, adds to the cost

    (max(0, multiplier + weight * excess)² - multiplier²) / (2 weight)

After each minimisation those maxima become the multipliers, and the weight rises if the excess has not fallen enough.
Each minimum is a lower bound on the costs nearby, so a plan that keeps the limits and costs no more is a solution.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from epictrl.controllers.optimal.direct.casadi_model import casadi
from epictrl.controllers.optimal.direct.marching import Grid, Marcher
from epictrl.controllers.optimal.direct.mesh import Solution
from epictrl.loop.law import Array

_MOST_ROUNDS = 16
_FIRST_WEIGHT, _WEIGHT_WITH_MULTIPLIERS, _WEIGHT_GROWTH = 100.0, 2500.0, 5.0
_MEMORY = 60
_UNDEFINED = 1e10


class Scales(NamedTuple):
    cost: float
    inputs: Array
    watched: Array
    finals: Array
    """Of the budgets, and then of the terminal constraints."""


class _Minimum(NamedTuple):
    point: Array
    value: float
    stationary: bool
    message: str


class Lagrangian:
    """Its unknowns are the scaled knots, and then the peak if one counts.

    Its limits are those that each step watches, and then the final ones. With no `cost_weight`, it breaks them least.
    """

    def __init__(self, marcher: Marcher, grid: Grid, scales: Scales, cost_weight: float) -> None:
        problem, mesh = marcher.problem, grid.mesh
        self.marcher, self.grid, self.scales, self._cost_weight = marcher, grid, scales, cost_weight
        # Scaled by the time that each knot acts for, the curvature is alike in long and in short cells.
        acting = np.bincount(mesh.ends.ravel(), np.diff(mesh.time).repeat(2) / (2 * problem.t_final))
        self._units = scales.inputs * np.sqrt(len(scales.inputs) / acting)[:, None]
        self._peaks = int(problem.expressions.peak is not None)
        self._lower = np.append(problem.lower / self._units, [-math.inf] * self._peaks)
        self._upper = np.append(problem.upper / self._units, [math.inf] * self._peaks)

        durations = np.diff(grid.time).repeat(len(marcher.rows)) / problem.t_final
        self._along, self._shares = len(durations), np.append(durations, np.ones(len(scales.finals)))
        self._multipliers, self._weight = np.zeros(len(self._shares)), _FIRST_WEIGHT
        self._history: list[tuple[float, float, int]] = []
        self._build()

    def _build(self) -> None:
        ca, problem, rows, scales = casadi(), self.marcher.problem, self.marcher.rows, self.scales
        steps = int(self.grid.steps.sum())
        unknowns, nudges = ca.MX.sym("unknowns", len(self._lower)), ca.MX.sym("nudges", len(problem.x0), steps + 1)
        knots = ca.reshape(unknowns[: self._units.size], *self._units.T.shape) * ca.DM(self._units.T)
        states, parts, watched = self.marcher.march(self.grid, knots, nudges[:, :-1])
        at_end, totals = self.marcher.end(problem.t_final, states[:, -1] + nudges[:, -1]), ca.sum2(parts)

        cost, along = totals[0] + at_end[0], _column(ca.vec(watched), np.tile(scales.watched[rows], steps))
        if self._peaks:
            self._heights = np.flatnonzero(np.tile(rows == len(scales.watched) - 1, steps))
            cost += unknowns[-1] * scales.watched[-1]
            along[self._heights.tolist()] -= unknowns[-1]
        overruns = [totals[1 + k] - cap for k, cap in enumerate(problem.caps.tolist())]
        excess = ca.vertcat(along, _column(ca.vertcat(*overruns, *ca.vertsplit(at_end)[1:]), scales.finals))

        multipliers, weights = (ca.MX.sym(name, excess.numel()) for name in ("multipliers", "weights"))
        penalty = ca.sum1((ca.fmax(0, multipliers + weights * excess) ** 2 - multipliers**2) / (2 * weights))
        merit = self._cost_weight * cost / scales.cost + penalty
        given = [unknowns, multipliers, weights, nudges]
        self._merit = ca.Function("merit", given, [merit, ca.densify(ca.gradient(merit, unknowns))])
        self._cost_and_excess = ca.Function("excess", [unknowns, nudges], [cost, excess])
        self._course = ca.Function("course", given, [states, parts, ca.gradient(merit, nudges)])

    def start_from(self, other: "Lagrangian") -> None:
        """Take over its multipliers. Those along the path are masses in time, shared out among this grid's steps."""
        masses = other._multipliers[: other._along].reshape(other.grid.steps.sum(), -1)
        moved = [np.diff(np.interp(self.grid.time, other.grid.time, np.append(0, row.cumsum()))) for row in masses.T]
        self._multipliers = np.append(np.transpose(moved), other._multipliers[other._along :])
        self._weight = _WEIGHT_WITH_MULTIPLIERS

    def solve(self, knots: Array, tolerance: float, max_iterations: int) -> Solution:
        point = np.append(knots / self._units, [0.0] * self._peaks)
        if self._peaks:
            point[-1] = self._measure(point)[1][self._heights].max()
        floor, error = -math.inf, math.inf
        for _ in range(_MOST_ROUNDS):
            least = self._minimise(point, tolerance, max_iterations)
            point, used, weights = least.point, self._multipliers, self._weight * self._shares
            floor = max(floor, least.value) if least.stationary else floor
            cost, excess = self._measure(point)
            # A limit is in error if it is broken, or if it has room to spare and yet a multiplier.
            before, error = error, np.abs(np.maximum(excess, -used / weights)).max(initial=0)
            self._multipliers = np.maximum(used + weights * excess, 0)
            kept = error <= tolerance / 2
            solved = kept and cost / self.scales.cost - floor <= tolerance if self._cost_weight else least.stationary
            if solved or not self._cost_weight or least.value == _UNDEFINED or (kept and before <= tolerance / 2):
                break
            self._weight *= _WEIGHT_GROWTH if error > before / 4 and not kept else 1

        problem, nodes = self.marcher.problem, self.grid.nodes
        states, parts, slopes = (each.full().T for each in self._course(point, used, weights, 0))
        prices = self._multipliers[self._along :] * self.scales.cost / self.scales.finals
        return Solution(
            mesh=self.grid.mesh,
            knots=(point[: self._units.size].reshape(knots.shape) * self._units).clip(problem.lower, problem.upper),
            states=np.vstack([problem.x0, states])[nodes],
            adjoints=slopes[nodes] * self.scales.cost,
            multipliers=prices[: len(problem.caps)],
            objective=cost,
            parts=np.add.reduceat(parts, nodes[:-1]),
            slack=float(excess.max(initial=0)),
            status=least.message,
            solved=bool(solved),
            history=np.reshape(self._history, (-1, 3)),
        )

    def _measure(self, point: Array) -> tuple[float, Array]:
        cost, excess = self._cost_and_excess(point, 0)
        return float(cost), excess.full().ravel()

    def _minimise(self, start: Array, tolerance: float, max_iterations: int) -> _Minimum:
        from scipy.optimize import Bounds, minimize

        options = {"maxiter": max_iterations, "maxcor": _MEMORY, "ftol": 1e-6 * tolerance, "gtol": 0, "maxls": 40}
        bounds = Bounds(self._lower, self._upper)
        result = minimize(self._value_and_slopes, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        # With curvatures of order one or more, the square of the slope is what is left to gain.
        stationary = result.fun < _UNDEFINED and self._steepness(result.x, result.jac) ** 2 <= tolerance
        return _Minimum(result.x, float(result.fun), bool(stationary), str(result.message))

    def _value_and_slopes(self, point: Array) -> tuple[float, Array]:
        value, slopes = self._merit(point, self._multipliers, self._weight * self._shares, 0)
        value, slopes = float(value), slopes.full().ravel()
        if not (math.isfinite(value) and np.isfinite(slopes).all()):
            return _UNDEFINED, np.zeros_like(point)
        self._history.append((value * self.scales.cost, self._steepness(point, slopes), len(self.grid.mesh.time)))
        return value, slopes

    def _steepness(self, point: Array, slopes: Array) -> float:
        """The length of the step against the slopes, as far as the bounds allow it."""
        return float(np.linalg.norm(point - (point - slopes).clip(self._lower, self._upper)))


def _column(values: Any, scales: Array) -> Any:
    """`values` in units of `scales`. CasADi's arithmetic is unsure of the shape of what is empty."""
    return values / casadi().DM(scales) if len(scales) else casadi().MX(0, 1)
