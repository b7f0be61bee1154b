"""How far a plan is from meeting Pontryagin's conditions. The sweep stops on this, and `verify` recomputes it.

With H = L + nu . g + mu . c + lambda . f, the state and adjoint equations are integrated afresh under the plan's inputs
and prices mu, at a third of its steps. Costs are measured in the scale: the integral of |L|, plus |phi|.

    state           the largest difference from the plan's states, each over its largest magnitude
    adjoint         the same for the adjoints
    transversality  the same for lambda(T), which must be phi_x
    cost            the change in the cost, and in each budget's integral over its cap
    minimum         the integral of H(u) - min H over each input's range, summed over the inputs
    pulses          over all firings, what moving each pulse would gain by the slope and curvature of its jump
    budget          the largest overrun of a budget, over its cap
    supply          the integral of a supply's excess c where that is positive, over the integral of the supply
    slackness       the sum of nu_k |cap_k - integral of g_k|, and the integral of mu . |c|
"""

import math

import numpy as np
from numpy.typing import NDArray

from epictrl.controllers.optimal.compiled.job import ADJOINTS, EXCESS, MINIMISERS, ROOM
from epictrl.controllers.optimal.grid import pieces_for
from epictrl.controllers.optimal.problem import SLIVER
from epictrl.controllers.optimal.system import TINY, System, Trajectory, largest
from epictrl.loop.law import Array


def budget_sizes(system: System, path: Trajectory) -> Array:
    """What each budget's overrun is measured in: its cap or, for a cap of 0, the integral of |g| but at least 1."""
    caps = system.problem.caps
    return np.where(caps != 0, np.abs(caps), np.maximum(np.abs(path.parts[:, 1:]).sum(axis=0), 1.0))


def _worst(ratios: Array) -> float:
    """The largest, or NaN if any is. On short vectors this is quicker than `max`."""
    return ratios.item(ratios.argmax())


def _gain_from_pulses(system: System, path: Trajectory) -> float:
    """At a jump a pulse need only be stationary: unlike H, the jump's Hamiltonian may be lower far away."""
    problem, pulses = system.problem, system.problem.expressions.is_pulse
    nodes, lower, upper = list(path.firings), problem.lower[pulses], problem.upper[pulses]
    values, slopes, curvatures = (each[nodes][:, pulses] for each in (path.inputs, path.slopes, path.curvatures))
    curvatures, sizes = np.maximum(curvatures, 0), np.abs(values).max(axis=0, initial=0)
    # Towards an open side, a straight line is followed for as far as the largest pulse.
    reach = np.where(np.isfinite(upper - lower) | (curvatures > 0), math.inf, np.where(sizes > 0, sizes, 1.0))
    moves = (-slopes / (curvatures + TINY)).clip(-reach, reach).clip(lower - values, upper - values)
    return float(np.sum(-moves * (slopes + curvatures * moves / 2)))


class Assessment:
    """The residuals of a path with adjoints at the system's present multipliers, and of any `claimed` curves."""

    def __init__(self, system: System, path: Trajectory, claimed: tuple[Array, Array] | None = None) -> None:
        self.system, self.path, self.multipliers = system, path, system.multipliers.copy()
        self.fine = fine = system.thirds(path, MINIMISERS)
        self.scale = scale = max(fine.cost_size, system.least_scale)
        # An adjoint that is zero but for rounding is measured against a thousandth of the cost per unit of its state.
        slight, sizes = max(1e-3 * scale, 100 * system.least_scale), fine.sizes
        self.adjoint_sizes = np.maximum(fine.adjoint_sizes, slight / sizes) + TINY
        (gap, state_error, adjoint_error), final = fine.comparison, fine.adjoints[-1]
        final_error = np.abs(path.adjoints[-1] - final)
        if claimed is not None:
            # The steps must be short enough whatever is claimed, or the finer integration would prove nothing.
            state_error = np.maximum(state_error, largest(claimed[0] - fine.states[::3]))
            adjoint_error = np.maximum(adjoint_error, largest(claimed[1] - fine.adjoints[::3]))
            final_error = np.maximum(final_error, np.abs(claimed[1][-1] - final))
        self.total_sizes = np.array([scale])
        if len(self.multipliers):
            self.total_sizes = np.append(scale, budget_sizes(system, fine))
        self.residuals = {
            "state": _worst(state_error / sizes),
            "adjoint": _worst(adjoint_error / self.adjoint_sizes),
            "transversality": _worst(final_error / self.adjoint_sizes),
            "cost": _worst(np.abs(path.totals - fine.totals) / self.total_sizes),
            "minimum": gap / scale,
        }
        if system.problem.expressions.pulses:
            self.residuals["pulses"] = _gain_from_pulses(system, fine) / scale
        if len(self.multipliers):
            self.overruns = (fine.totals[1:] - system.problem.caps) / self.total_sizes[1:]
            self.residuals["budget"] = float(np.maximum(self.overruns, 0).max())
            self.residuals["slackness"] = float(self.multipliers @ np.abs(self.overruns * self.total_sizes[1:]) / scale)
        if system.problem.expressions.supplies:
            self._assess_supplies()
        self.residuals = {name: math.inf if math.isnan(value) else value for name, value in self.residuals.items()}

    def _assess_supplies(self) -> None:
        fine, excess = self.fine, self.fine.sharing(EXCESS)
        sizes = self._by_cell(np.abs(fine.sharing(ROOM))).sum(axis=0) + TINY
        self.overdrawn = self._by_cell(np.maximum(excess, 0)) / sizes
        self.wasted = self._by_cell(fine.prices * np.abs(excess)).sum(axis=1) / self.scale
        self.residuals["supply"] = _worst(self.overdrawn.sum(axis=0))
        self.residuals["slackness"] = self.residuals.get("slackness", 0.0) + float(self.wasted.sum())

    def _by_cell(self, values: Array) -> Array:
        """Each cell's integral of these columns on the finer grid."""
        weighted = values[:-1:3] + 3 * (values[1::3] + values[2::3]) + values[3::3]
        return weighted * (np.diff(self.path.time) / 8)[:, None]

    @property
    def worst(self) -> str:
        """The name of the largest residual."""
        return max(self.residuals, key=self.residuals.__getitem__)

    @property
    def residual(self) -> float:
        return self.residuals[self.worst]

    @property
    def step_error(self) -> float:
        """The part that shorter steps alone mend."""
        return max(self.residuals["state"], self.residuals["adjoint"], self.residuals["cost"])

    def pieces(self, step_target: float, gap_target: float) -> NDArray[np.int64]:
        """Into how many pieces to split each cell, so that the step's error and the gap fall to these targets."""
        time, supplied = self.path.time, bool(self.system.problem.expressions.supplies)
        steps = time[1:] - time[:-1]
        pieces = np.ones(len(steps), dtype=np.int64)
        if self.residuals["minimum"] > gap_target and math.isfinite(self.residuals["minimum"]):
            gaps = self._by_cell(self.fine.falls[:, None])[:, 0] / self.scale
            pieces = pieces_for(
                gaps, self.residuals["minimum"] / gap_target, most=8 if supplied else 32, order=2 if supplied else 4
            )
        if supplied:
            for errors in (self.overdrawn.max(axis=1), self.wasted):
                if step_target < errors.sum() < math.inf:
                    pieces = np.maximum(pieces, pieces_for(errors, errors.sum() / step_target, order=2))
        if self.step_error > step_target:
            for errors, names in zip(self._local_errors(), (("state", "cost"), ("adjoint",)), strict=True):
                reduction = max(self.residuals[name] for name in names) / step_target
                if reduction > 1:
                    pieces = np.maximum(pieces, pieces_for(errors, reduction))
        if self.residuals.get("pulses", 0) > gap_target:  # a pulse's slope carries the error of every later step
            pieces = np.maximum(pieces, 2)
        pieces[steps < 32 * SLIVER * time[-1]] = 1
        return pieces

    def _local_errors(self) -> tuple[Array, Array]:
        """What each cell adds to the errors of the states and the cost, and to those of the adjoints."""
        fine, states, adjoints = self.fine, self.fine.states[::3], self.fine.adjoints[::3]
        local = self.system.integrate(self.path.time, self.path.inputs, ADJOINTS, anchors=fine, prices=self.path.prices)
        # An outbreak that starts from one case in millions carries its early relative errors along.
        tenth = 0.1 * fine.sizes
        floor = np.where(states[0], np.minimum(np.abs(states[0]), tenth), tenth)
        weights = np.maximum(1 / np.maximum(np.abs(states[1:]), floor), np.abs(adjoints[1:]) / self.scale)
        parts = fine.parts[:-1].reshape(len(states) - 1, 3, -1).sum(axis=1)
        forward = (np.abs(local.states - states)[1:] * weights).max(axis=1)
        forward += (np.abs(local.parts[:-1] - parts) / self.total_sizes).max(axis=1)
        return forward, (np.abs(local.adjoints - adjoints)[:-1] / self.adjoint_sizes).max(axis=1)
