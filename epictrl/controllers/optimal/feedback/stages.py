"""The samples of a feedback, and the steps of its design between them."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from epictrl.controllers.optimal.feedback.dynamics import Dynamics
from epictrl.controllers.optimal.feedback.expansion import expand
from epictrl.controllers.optimal.grid import first_cells, grid_through, switch_times
from epictrl.errors import InputError

MAX_SAMPLES, _MAX_STEPS = 5000, 20_000
_FEWEST_STEPS, _TIMES_EXAMINED = 60, 16
# A path can pass a constraint and be back within a step.
_FEWEST_STEPS_AT_RISK = 300
# The step times the drift's fastest rate, and times the noise's relative variance.
_DRIFT_IN_A_STEP, _VARIANCE_IN_A_STEP = 0.3, 0.05


class Step(NamedTuple):
    middle: float
    length: float


class Stage(NamedTuple):
    """From one sample to the next."""

    start: float
    span: float
    steps: list[Step]


def count_samples(t_final: float, period: float) -> int:
    count = math.ceil(min(t_final / period, 2 * MAX_SAMPLES) * (1 - 1e-9))
    if count > MAX_SAMPLES:
        raise InputError(
            f"A period of {period:g} makes more than the limit of {MAX_SAMPLES:,} samples within the plan's horizon "
            f"of {t_final:g}. Lengthen the period."
        )
    return count


def make_stages(dynamics: Dynamics, period: float) -> list[Stage]:
    """With steps that follow the plant's fastest rate, and are cut where its rates switch."""
    problem, t_final = dynamics.problem, dynamics.problem.t_final
    samples = np.append(np.arange(count_samples(t_final, period)) * period, t_final)
    fewest = _FEWEST_STEPS_AT_RISK if dynamics.is_risky else _FEWEST_STEPS
    cells = max(first_cells(problem, fewest), t_final * _steps_in_unit_time(dynamics))
    if cells > _MAX_STEPS:
        raise InputError(
            f"The plant's fastest rate calls for {cells:.2g} steps within the plan's horizon, past the limit of "
            f"{_MAX_STEPS:,} for its feedback. Shorten the horizon, or replace the fastest stage by its steady value."
        )
    nodes = grid_through(np.union1d(samples, switch_times(problem)), t_final, math.ceil(cells))
    steps = list(map(Step, ((nodes[1:] + nodes[:-1]) / 2).tolist(), np.diff(nodes).tolist()))
    firsts = np.searchsorted([step.middle for step in steps], samples)
    return [
        Stage(start, end - start, steps[first:last])
        for (start, first), (end, last) in itertools.pairwise(zip(samples.tolist(), firsts, strict=True))
    ]


def _steps_in_unit_time(dynamics: Dynamics) -> float:
    times = (np.arange(_TIMES_EXAMINED) + 0.5) / _TIMES_EXAMINED * dynamics.problem.t_final
    needs = []
    for local in expand(dynamics, np.append(0.0, times), price=0.0):
        rate = np.abs(np.linalg.eigvals(local.drift[:, : dynamics.size])).max(initial=0)
        on_own_state = local.noise[np.arange(len(local.noise)), dynamics.white_rows]
        variance = np.bincount(dynamics.white_rows, on_own_state**2).max(initial=0)
        needs += [rate / _DRIFT_IN_A_STEP, variance / _VARIANCE_IN_A_STEP]
    return float(max(needs))
