"""The first gains: one backward pass of differential dynamic programming along the plan, with the noise's terms.

Let z be the deviation of (y, u) from the plan, with a last entry 1. The cost to go is the plan's own, to first order,
plus ½ zᵀ M z. While u is held,

    -M' = H_zz + Fᵀ M + M F + Σ_w G_wᵀ M G_w,

where F z is the change of the drift, and G_w z is noise w. At a sample, u minimises that quadratic within its bounds.
Holding u gives M_uu a curvature even where H_uu = 0, as in a bang-bang plan.
"""

import numpy as np

from epictrl.controllers.optimal.feedback.dynamics import Dynamics
from epictrl.controllers.optimal.feedback.expansion import Expansion, expand, terminal_curvature
from epictrl.controllers.optimal.feedback.stages import Stage
from epictrl.loop.law import Array

# The least curvature in an input's unit, as a share of the cost that falls within the stage on average.
_LEAST_CURVATURE = 1e-3
_ON_A_BOUND = 1e-3


def held_inputs(dynamics: Dynamics, stages: list[Stage]) -> Array:
    """The plan's mean inputs over each stage."""
    shares = (np.arange(32) + 0.5) / 32
    return np.array([dynamics.course.inputs(stage.start + shares * stage.span).mean(axis=0) for stage in stages])


def backward_pass(dynamics: Dynamics, stages: list[Stage], cost_size: float, price: float) -> tuple[Array, Array]:
    """For each stage, the command on the plan's course, and its slope by y.

    Where the plan presses an input against a bound, the command lies beyond it, by as far as the state must move before
    the input should. So the switches of a bang-bang plan move with the state.
    """
    problem, size = dynamics.problem, dynamics.size
    commands = held_inputs(dynamics, stages)
    gains = np.zeros((*commands.shape, size))
    middles = np.array([step.middle for stage in stages for step in stage.steps])
    expansions = expand(dynamics, middles[::-1], price)
    inputs = np.arange(size, size + len(dynamics.units))
    known = np.append(np.arange(size), -1)  # y, and the entry 1
    curvature = np.pad(terminal_curvature(dynamics, price), (0, len(inputs) + 1))
    for k, stage in reversed(list(enumerate(stages))):
        push = np.zeros(len(inputs))
        for step, local in zip(reversed(stage.steps), expansions, strict=False):
            curvature = _step_back(dynamics, curvature, local, step.length)
            push += step.length * local.slope[size:]
        if not np.isfinite(curvature).all():  # no held input tames this stretch; the earlier ones start anew
            curvature = np.zeros_like(curvature)
            continue
        least = _LEAST_CURVATURE * cost_size * stage.span / problem.t_final
        in_inputs = _convex(curvature[np.ix_(inputs, inputs)], dynamics.units, least)
        mixed = curvature[np.ix_(inputs, known)]
        near = _ON_A_BOUND * dynamics.units
        pressed = np.where(push > 0, commands[k] <= problem.lower + near, commands[k] >= problem.upper - near)
        free = ~pressed

        response = np.zeros_like(mixed)
        response[free] = -np.linalg.solve(in_inputs[np.ix_(free, free)], mixed[free])
        to_go = curvature[np.ix_(known, known)] + mixed.T @ response
        curvature = np.zeros_like(curvature)
        curvature[np.ix_(known, known)] = (to_go + to_go.T) / 2
        # Each pressed input alone, given what the free ones do.
        mixed[:, -1] += push
        response[pressed] = -((mixed + in_inputs @ response) / in_inputs.diagonal()[:, None])[pressed]
        gains[k], commands[k] = response[:, :-1], commands[k] + response[:, -1]
    return commands, gains


def _step_back(dynamics: Dynamics, curvature: Array, local: Expansion, length: float) -> Array:
    """By the classical Runge-Kutta scheme, with the coefficients of the step's middle."""
    rows = dynamics.white_rows
    same_noise = dynamics.white_noises[:, None] == dynamics.white_noises
    drift, source = np.pad(local.drift, ((0, 0), (0, 1))), np.pad(local.curvature, (0, 1))

    def rate(matrix: Array) -> Array:
        carried = matrix[:, : dynamics.size] @ drift
        spread = local.noise.T @ (matrix[np.ix_(rows, rows)] * same_noise) @ local.noise
        return source + carried + carried.T + spread

    first = rate(curvature)
    second = rate(curvature + length / 2 * first)
    third = rate(curvature + length / 2 * second)
    fourth = rate(curvature + length * third)
    return curvature + length / 6 * (first + 2 * second + 2 * third + fourth)


def _convex(matrix: Array, units: Array, least: float) -> Array:
    """With each eigenvalue, in the inputs' units, made positive and at least `least`."""
    scale = np.outer(units, units)
    values, vectors = np.linalg.eigh(matrix * scale)
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T / scale
