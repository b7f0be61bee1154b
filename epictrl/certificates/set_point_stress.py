"""Try to break a claim about a set point, by simulating from the plant's own start."""

import dataclasses
import math
import warnings

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.certificates.check.setting import USUAL_RISK
from epictrl.certificates.claims import Claim, Range, Stays
from epictrl.certificates.stress import StressTest
from epictrl.errors import EpictrlWarning, InputError
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.commands import Commands
from epictrl.loop.law import Array
from epictrl.loop.sliding.law import SlidingLaw
from epictrl.model import checks
from epictrl.simulation import Run, simulate

_STEPS = 400
_STANDARD_ERRORS = 4
_STEP_ERROR = 0.01
_ROUNDING = 1e-7


def stress_set_point(
    loop: ClosedLoop, claim: Claim, stays: Stays, t_final: float | None, *, paths: int, seed: int
) -> StressTest:
    """Each state's spread, the whole bound and the chance of an end are tested. The result shows the whole bound."""
    start, coverage, spread = loop.plant.x0, claim.coverage, claim.values["spread"]
    if start is None or not isinstance(spread, dict):
        raise InputError("A claim about a set point is tested from the plant's own start. Give the plant an x0.")
    rate, overshoot = claim.figure("decay_rate") or 1.0, claim.figure("overshoot") or 1.0
    horizon = coverage.t_final or min(3 / rate, 1e4)
    time = np.linspace(0, horizon if t_final is None else checks.positive(t_final, "t_final"), _STEPS + 1)
    paths = checks.whole(paths, "paths", low=2) if stays.noisy else 1
    run = _simulated(loop, time, paths, seed)
    holding = _holding(run, claim, stays)

    size = math.hypot(*(start[name] - level for name, level in stays.set_point.items()))
    transient = overshoot * size**2 * np.exp(-2 * rate * time)
    squares = {name: (run.states[name] - level) ** 2 * holding for name, level in stays.set_point.items()}
    envelopes = {name: np.sqrt(spread[name] ** 2 + transient) for name in squares}
    whole = " and ".join(squares) + " together"
    squares[whole] = np.sum(list(squares.values()), axis=0)
    envelopes[whole] = np.sqrt((claim.figure("bound") or 0.0) + transient)

    failure, noise_floor = "", _ROUNDING * max(size, *map(abs, stays.set_point.values()))
    for name, envelope in envelopes.items():
        observed, error = _root_mean(squares[name])
        if (observed - _STANDARD_ERRORS * error > envelope * (1 + _STEP_ERROR) + noise_floor).any():
            failure = failure or f"the spread of {name} passes its bound"
    ended = float(1 - holding[:, time <= (coverage.t_final or math.inf)][:, -1].mean())
    allowed = (claim.figure("exit_risk") or 0.0) if claim.covers_start else coverage.risk or USUAL_RISK
    if ended > allowed + (_STANDARD_ERRORS * math.sqrt(allowed * (1 - allowed) / paths) if stays.noisy else 0.0):
        failure = failure or f"from the plant's own start the claim ends on {ended:.1%} of the paths"

    unit = size or 1.0
    observed, error = (each[None] / unit for each in _root_mean(squares[whole]))
    envelope = (envelopes[whole] + noise_floor) / unit
    return StressTest(time, envelope, observed, error, [dict(start)], [{}], not failure, True, ended, failure)


def _simulated(loop: ClosedLoop, time: Array, paths: int, seed: int) -> Run:
    """With each input's command, before its bounds, as a signal."""
    plant, law = loop.plant, loop.law
    commands = dict(law.output)
    if not isinstance(law, SlidingLaw):  # an affine law may hold limits of its own, which `Commands` takes off
        read = Commands(loop)
        numbers = {name: sp.Float(float(ends.low)) for name, ends in read.ranges.items() if ends.is_point}
        commands = {name: each.value.xreplace(numbers) for name, each in read.by_input.items()}
    logging = dataclasses.replace(law, signals={f"command_{name}": value for name, value in commands.items()})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpictrlWarning)  # a limit that is reached counts as an end
        return simulate(plant, logging, None, None, paths, seed, times=time, keep=paths)


def _holding(run: Run, claim: Claim, stays: Stays) -> NDArray[np.bool_]:
    """Paths by times: whether the claim has not ended yet."""
    coverage, first = claim.coverage, run.states[next(iter(stays.set_point))]
    inside = np.ones_like(first, dtype=bool)
    for each in coverage.region:
        inside &= _within(run.states[each.quantity], each)
    for each in coverage.commands:
        inside &= _within(run.signals[f"command_{each.quantity}"], each)
    for name in coverage.emptied:
        inside &= run.states[name] > 0
    if "stays empty" in claim.premises:
        inside |= first <= 0
    return np.logical_and.accumulate(inside, axis=1)


def _within(values: Array, limits: Range) -> NDArray[np.bool_]:
    low, high = -math.inf if limits.low is None else limits.low, math.inf if limits.high is None else limits.high
    return np.isclose(values, values.clip(low, high), rtol=_ROUNDING, atol=0)


def _root_mean(squares: Array) -> tuple[Array, Array]:
    """Over the paths, with its standard error."""
    root = np.sqrt(squares.mean(axis=0))
    return root, squares.std(axis=0) / math.sqrt(len(squares)) / np.maximum(2 * root, 1e-300)
