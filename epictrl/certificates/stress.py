"""Try to break a certificate: simulate from adverse starts, and set the result against its envelope."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from epictrl.certificates.certificate import Certificate
from epictrl.certificates.loop import block_of
from epictrl.certificates.setting import Setting
from epictrl.errors import EpictrlWarning, InputError
from epictrl.model import Plant, checks
from epictrl.simulation import Run, simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Array = NDArray[np.float64]

_TIMES = 101
_MOST_DIRECTIONS, _MOST_CORNERS = 4, 4
_SIZES_OF_OUTBREAK = (1e-3, 0.3, 1.0)
_STANDARD_ERRORS = 4
# What the time step may add to a ratio, with noise and without.
_STEP_ERROR = {True: 0.01, False: 1e-4}


@dataclass(frozen=True, eq=False)
class StressTest:
    """Attributes:
    time: The recorded times.
    envelope: The proved bound on sqrt(E|x(t)|^2) / |x(0)|, where x is what the certificate is about.
    observed, error: That ratio in simulation and its standard error, cases by times.
    starts, params: Each case's start, and its values of the uncertain parameters.
    passed: Whether no case exceeds the envelope by more than sampling error and the time step explain.
    """

    time: Array
    envelope: Array
    observed: Array
    error: Array
    starts: list[dict[str, float]]
    params: list[dict[str, float]]
    passed: bool

    @property
    def worst_ratio(self) -> float:
        """The largest observed value after the start, as a share of the envelope."""
        return float((self.observed[:, 1:] / self.envelope[1:]).max())

    def plot(self, ax: Axes | None = None) -> Axes:
        from epictrl.plotting.certificate_plots import plot_stress_test

        return plot_stress_test(self, ax)

    def __repr__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        excuse = ", which the simulation's error explains" if self.passed and self.worst_ratio > 1 else ""
        return f"<StressTest {verdict}: {len(self.starts)} cases reach {self.worst_ratio:.1%} of the envelope{excuse}>"


def has_envelope(certificate: Certificate) -> bool:
    return certificate.status == "certified" and "overshoot" in certificate.values and "setting" in certificate.evidence


def stress_test(certificate: Certificate, t_final: float | None, *, paths: int, seed: int) -> StressTest:
    if not has_envelope(certificate):
        raise InputError(
            "This certificate has no envelope to test. A stress test needs a certified sampled or event-triggered law "
            "whose values hold a decay_rate and an overshoot."
        )
    plant, rate = certificate.plant, certificate.values["decay_rate"]
    setting = Setting.from_dict(plant, certificate.evidence["setting"])
    # Long enough for the envelope to fall twentyfold, unless that takes very many updates.
    usual = min(3 / rate, 2000 * getattr(certificate.controller, "period", math.inf), 1e4)
    time = np.linspace(0, usual if t_final is None else checks.positive(t_final, "t_final"), _TIMES)
    noisy = plant.is_noisy_unless(dict(setting.uncertain))
    paths = checks.whole(paths, "paths", low=2) if noisy else 1
    block = list(block_of(plant))
    cases = list(itertools.product(_adverse_starts(plant, setting, block), _corners(setting, seed)))
    if not cases:
        raise InputError("No start was found in the certificate's region. Widen it.")
    observed, error = np.zeros((2, len(cases), _TIMES))
    for i, (start, params) in enumerate(cases):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EpictrlWarning)  # adverse starts are meant to reach the limits
            run = simulate(
                plant.with_params(params), certificate.controller, start, None, paths, seed, times=time, keep=paths
            )
        squares = (
            sum(run.states[name] ** 2 for name in block) * _covered(run, setting) / sum(start[x] ** 2 for x in block)
        )
        observed[i] = np.sqrt(squares.mean(axis=0))
        error[i] = squares.std(axis=0) / math.sqrt(paths) / np.maximum(2 * observed[i], 1e-300)
    envelope = certificate.values["overshoot"] * np.exp(-rate * time)
    passed = bool((observed - _STANDARD_ERRORS * error <= envelope * (1 + _STEP_ERROR[noisy]) + 1e-9).all())
    return StressTest(time, envelope, observed, error, [c[0] for c in cases], [c[1] for c in cases], passed)


def _covered(run: Run, setting: Setting) -> Array:
    """1 until a path is first seen outside the claim's region, and 0 from then on."""
    inside = np.ones_like(run.states[run.plant.states[0]], dtype=bool)
    totals = [(total.states, total.range) for total in setting.totals if setting.region]
    for names, interval in [((name,), interval) for name, interval in setting.region] + totals:
        value = np.sum([run.states[name] for name in names], axis=0)
        inside &= np.isclose(value, value.clip(float(interval.low), float(interval.high)), rtol=1e-9, atol=0)
    for name, ends in run.plant.bounds.items() if setting.unsaturated else ():
        inside &= ~np.isin(run.inputs[name], [end for end in ends if end])
    return np.logical_and.accumulate(inside, axis=1).astype(float)


def _corners(setting: Setting, seed: int) -> list[dict[str, float]]:
    """Corners of the parameters' ranges: all of them if they are few, and else some at random."""
    ends = {name: (float(r.low), float(r.high)) for name, r in setting.uncertain}
    if 2 ** len(ends) <= _MOST_CORNERS:
        return [dict(zip(ends, corner, strict=True)) for corner in itertools.product(*ends.values())]
    random = np.random.default_rng(seed)
    return [{name: pair[random.integers(2)] for name, pair in ends.items()} for _ in range(2 * _MOST_CORNERS)]


def _adverse_starts(plant: Plant, setting: Setting, block: list[str]) -> Iterator[dict[str, float]]:
    """Outbreaks from tiny to the largest, in one state or in all, among the most susceptibles or the fewest."""
    signed = not (plant.compartmental or plant.infected)
    ranges = {name: [0.0, math.inf] for name in plant.states} | {
        name: [float(r.low if signed else max(r.low, 0)), float(r.high)] for name, r in setting.region
    }
    usual = max(map(abs, plant.x0.values())) or 1.0 if plant.x0 else 1.0
    directions = [np.ones(len(block)), *np.eye(len(block))[: _MOST_DIRECTIONS - 1]]
    directions += [(-1.0) ** np.arange(len(block))] * signed
    others = [name for name in plant.states if name not in block]
    seen = []
    for direction, size, order in itertools.product(directions, _SIZES_OF_OUTBREAK, (others, others[::-1])):
        start = {name: min(max(0.0, low), high) for name, (low, high) in ranges.items()}
        shares = {name: share for name, share in zip(block, direction.tolist(), strict=True) if share}
        room = _room(start, shares, ranges, setting)
        start |= {name: share * size * (usual if room == math.inf else room) for name, share in shares.items()}
        for name in order if order is others else [x for x in order if _total_lacks(start, x, setting)]:
            room = _room(start, {name: 1.0}, ranges, setting)
            start[name] += usual if room == math.inf else room
        if start not in seen and any(start[name] for name in block):
            seen.append(start)
            yield start


def _room(start: dict[str, float], shares: dict[str, float], ranges: dict[str, list[float]], setting: Setting) -> float:
    """How far the start can move along `shares` and stay admissible."""
    limits = [
        ((ranges[x][1] if share > 0 else ranges[x][0] or -math.inf) - start[x]) / share for x, share in shares.items()
    ]
    for total in setting.totals:
        if speed := sum(shares.get(name, 0) for name in total.states):
            limits.append((float(total.range.high) - sum(start[name] for name in total.states)) / speed)
    return max(min(limits), 0.0)


def _total_lacks(start: dict[str, float], name: str, setting: Setting) -> bool:
    """Whether the state belongs to a total that is below its least value."""
    return any(name in t.states and sum(start[each] for each in t.states) < t.range.low for t in setting.totals)
