"""Try to break a claim: simulate from the plant's own start and from adverse ones, and compare with its envelope."""

from __future__ import annotations

import dataclasses
import itertools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from epictrl.certificates.adverse import Start, adverse_starts, parameter_corners
from epictrl.certificates.check.decay import DecayTheorem
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.evidence import Evidence
from epictrl.certificates.check.exits import command_faces
from epictrl.certificates.check.theorems.jumps.coupled import Coupled
from epictrl.certificates.check.theorems.jumps.modes import between_jumps, mean_field
from epictrl.certificates.check.theorems.jumps.moments import Moments
from epictrl.certificates.claims import Claim, Decays
from epictrl.errors import EpictrlWarning, InputError
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.timing import Clock, Pipeline
from epictrl.model import checks
from epictrl.simulation import Run, simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Array = NDArray[np.float64]

_STEPS = 100
_STANDARD_ERRORS = 4
# What the time step may add to a ratio, with noise and without.
_STEP_ERROR = {True: 0.01, False: 1e-4}


@dataclass(frozen=True, eq=False)
class StressTest:
    """Attributes:
    time: The recorded times.
    envelope: The proved bound on sqrt(E|x(t)|^2) / |x(0)|, where x is what the certificate is about. For a claim
        in the mean, that on the mean of their sum.
    observed, error: That ratio in simulation and its standard error, cases by times. A path counts as 0 once the
        claim has ended on it.
    starts, params: Each case's start, and its values of the uncertain parameters.
    passed: Whether something was tested, no case exceeds the envelope by more than sampling error and the time step
        explain, and the claim does not end too often from the plant's own start.
    own_start: Whether the first case is the plant's own start, as it is if that has any cases.
    ended: The share of paths from the own start on which the claim ended.
    failure: Why it did not pass.
    """

    time: Array
    envelope: Array
    observed: Array
    error: Array
    starts: list[dict[str, float]]
    params: list[dict[str, float]]
    passed: bool
    own_start: bool = False
    ended: float = 0.0
    failure: str = ""

    @property
    def worst_ratio(self) -> float:
        """The largest observed value after the start, as a share of the envelope."""
        return float((self.observed[:, 1:] / self.envelope[1:]).max())

    def plot(self, ax: Axes | None = None) -> Axes:
        from epictrl.plotting.certificate_plots import plot_stress_test

        return plot_stress_test(self.time, self.envelope, self.observed, ax, own_start=self.own_start)

    def __repr__(self) -> str:
        if not self.passed:
            return f"<StressTest FAILED: {self.failure}>"
        excuse = ", which the simulation's error explains" if self.worst_ratio > 1 else ""
        return f"<StressTest passed: {len(self.starts)} cases reach {self.worst_ratio:.1%} of the envelope{excuse}>"


def has_envelope(claim: Claim | None) -> bool:
    return claim is not None and isinstance(claim.statement, Decays) and "overshoot" in claim.values


def stress_test(
    loop: ClosedLoop, claim: Claim | None, evidence: Mapping[str, Any], t_final: float | None, *, paths: int, seed: int
) -> StressTest:
    typed = msgspec.convert(evidence, Evidence) if has_envelope(claim) else None
    if claim is None or typed is None or not isinstance(typed.proof, DecayTheorem | Moments | Coupled):
        raise InputError(
            "This certificate has no envelope to test. A stress test needs a certified claim of convergence whose "
            "values hold a decay_rate and an overshoot."
        )
    plant, setting = loop.plant, typed.setting
    if isinstance(typed.proof, DecayTheorem):
        enclosure = Enclosure.of(loop, setting, unaided=typed.proof.unaided)
    else:
        enclosure = Enclosure(between_jumps(mean_field(loop), setting))
    time = _times(enclosure, claim, t_final)
    noisy = plant.is_noisy_unless(setting.uncertain) or loop.observation.noise > 0
    paths = checks.whole(paths, "paths", low=2) if noisy else 1
    cases = list(
        itertools.product(adverse_starts(enclosure, whole=plant.demographic_noise), parameter_corners(setting, seed))
    )
    own_start = plant.x0 is not None and any(plant.x0[name] for name in enclosure.block)
    if own_start:
        cases.insert(0, (plant.x0 or {}, {name: plant.params[name] for name in setting.uncertain}))
    if not cases:
        raise InputError("No start was found in the certificate's region. Widen it.")

    order = 1 if isinstance(claim.statement, Decays) and claim.statement.sense == "in the mean" else 2
    results = [_simulated(loop, enclosure, *case, time, paths, seed, order) for case in cases]
    observed, error, holding = (np.array(each) for each in zip(*results, strict=True))
    envelope = (claim.figure("overshoot") or 1.0) * np.exp(-(claim.figure("decay_rate") or 0.0) * time)
    ended = float(1 - holding[0, time <= (claim.coverage.t_final or math.inf)][-1]) if own_start else 0.0
    test = StressTest(
        time, envelope, observed, error, [c[0] for c in cases], [c[1] for c in cases], True, own_start, ended
    )

    allowed = (claim.figure("exit_risk") or 0.0) if claim.covers_start else setting.risk
    sampling_error = _STANDARD_ERRORS * math.sqrt(allowed * (1 - allowed) / paths) if noisy else 0.0
    failure = ""
    if (observed - _STANDARD_ERRORS * error > envelope * (1 + _STEP_ERROR[noisy]) + 1e-9).any():
        failure = f"{len(cases)} cases reach {test.worst_ratio:.1%} of the envelope"
    elif ended > allowed + sampling_error:
        failure = f"from the plant's own start the claim ends on {ended:.1%} of the paths"
    elif not holding[:, 1].any():
        failure = "the claim ended at once on every path, so nothing was tested"
    return dataclasses.replace(test, passed=not failure, failure=failure)


def _times(enclosure: Enclosure, claim: Claim, t_final: float | None) -> Array:
    period = enclosure.timing.period if isinstance(enclosure.timing, Clock | Pipeline) else math.inf
    if t_final is None:
        # Long enough for the envelope to fall twentyfold, unless that takes very many updates.
        t_final = min(3 / (claim.figure("decay_rate") or 1.0), 2000 * period, 1e4) + (claim.figure("entry_time") or 0)
        t_final = min([t_final, *(each.end for each in enclosure.plant.series.values())])
    return np.linspace(0, checks.positive(t_final, "t_final"), _STEPS + 1)


def _simulated(
    loop: ClosedLoop,
    enclosure: Enclosure,
    start: Start,
    params: Mapping[str, float],
    time: Array,
    paths: int,
    seed: int,
    order: int,
) -> tuple[Array, Array, Array]:
    """At each time: the root mean square (for order 1, the mean) relative to the start, its standard error, and the
    share of paths on which the claim still holds."""
    timing = enclosure.timing
    samples = np.empty(0)
    if isinstance(timing, Clock) and enclosure.domain.setting.passed:
        samples = timing.period * np.arange(min(time[-1] // timing.period, 2000) + 1)
        samples = samples[np.abs(samples[:, None] - time).min(axis=1) > 1e-6 * time[1]]
    recorded = np.union1d(time, samples[samples < time[-1]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpictrlWarning)  # adverse starts are meant to reach the limits
        plant, seen = loop.plant.with_params(params), loop.observation
        run = simulate(plant, loop.law, start, None, paths, seed, times=recorded, keep=paths, observation=seen)
    shown = np.isin(recorded, time)
    holding = np.logical_and.accumulate(_inside(enclosure, run), axis=1)[:, shown]
    size = sum(start[name] ** order for name in enclosure.block)
    powers = sum(run.states[name][:, shown] ** order for name in enclosure.block) * holding / size
    observed = powers.mean(axis=0) ** (1 / order)
    slope = np.maximum(order * observed ** (order - 1), 1e-300)
    return observed, powers.std(axis=0) / math.sqrt(paths) / slope, holding.mean(axis=0)


def _inside(enclosure: Enclosure, run: Run) -> NDArray[np.bool_]:
    """Paths by times: whether none of the claim's ends is met."""
    domain = enclosure.domain
    inside = np.ones_like(run.states[enclosure.block[0]], dtype=bool)
    ranges = [(total.states, total.range) for total in domain.totals if domain.region]
    ranges += [((name,), interval) for name, interval in domain.region.items()]
    for names, interval in ranges:
        value = np.sum([run.states[name] for name in names], axis=0)
        inside &= np.isclose(value, value.clip(float(interval.low), float(interval.high)), rtol=1e-9, atol=0)
    for name in enclosure.must_not_empty:
        inside &= run.states[name] > 0

    block = np.stack([run.states[name] for name in enclosure.block], axis=-1)
    is_update = np.ones(len(run.time), dtype=bool)
    if isinstance(enclosure.timing, Clock):
        periods = run.time / enclosure.timing.period
        is_update = np.isclose(periods, periods.round(), rtol=0, atol=1e-5)
    for name, face in command_faces(enclosure):
        bounds = domain.commands.by_input[name].bounds
        saturated = np.isin(run.inputs[name], [float(end) for end in (bounds.low, bounds.high) if end])
        if domain.setting.passed != 1:  # the input does not show how far past its bound the command is
            gain = (face.row @ enclosure.feedback.measure)[: len(enclosure.block)].astype(float)
            saturated &= is_update & (block @ gain > float(face.level))
        inside &= ~saturated
    return inside
