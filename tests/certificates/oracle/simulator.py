"""The closed loop on many paths at once: midpoint steps for the drift, and Euler's for the noise."""

import math
from dataclasses import dataclass, field

import numpy as np

from .designs import TICK
from .regulator import Regulator

STEP_ERROR = 2e-3
"""Allowed for the simulator's steps: this share of a size, and as much again for each factor e by which it moves."""
MEAN_STAY = 5.0


@dataclass(frozen=True)
class Outbreak:
    """A start and parameter values. The `gaps` between samples are the "period", "random" or the "shortest".

    The reported "fraction" counts as a parameter. One that has a range in `ranges` jumps to either of its ends, once in
    `MEAN_STAY` on average.
    """

    start: np.ndarray
    params: dict[str, float]
    gaps: str = "period"
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Paths:
    """The last two axes are the outbreak and its path.

    Attributes:
        norms, totals: The Euclidean norm and the sum of the infected states, at each of the `times`.
        first: For each event that was watched for, when it first happened. That is infinite if it never did.
        overdrawn: The most that was asked of the infected beyond what they held, as a share of the last sample.
    """

    times: np.ndarray
    norms: np.ndarray
    totals: np.ndarray
    first: dict[str, np.ndarray]
    overdrawn: np.ndarray


def limited(x, effects, moved):
    """The state after the flows, where those out of a compartment share what it holds and receives."""
    changes = effects[:, :, None] * moved
    asked = np.maximum(-changes, 0).sum(axis=1)
    share = np.ones_like(x)
    for _ in range(4 * len(x)):
        passed = np.where(changes < 0, share[:, None], 1).min(axis=0)
        available = x + np.maximum(changes * passed, 0).sum(axis=1)
        share, before = np.where(asked > available, available / asked, 1), share
        if (share >= before * (1 - 1e-9)).all():
            break
    return np.where(share < 1, 0, np.maximum(x + effects @ (moved * passed), 0))


class Loop:
    """The state `x` of each path of each outbreak, in columns. `refine` divides the step.

    If the last step asked more of a state than it held, `unlimited` is where it would have led with no limit.
    """

    def __init__(self, design, outbreaks, paths, refine):
        self.model, law, self.random = design.model, design.law, np.random.default_rng(refine)
        longest = TICK / 2 if law.trigger else TICK
        self.step = (law.period / math.ceil(law.period / longest) if law.period else longest) / refine

        def on_paths(values):
            return np.repeat(np.array(values), paths, axis=0).T.copy()

        self.x, self.unlimited = on_paths([each.start for each in outbreaks]), None
        values = [{"fraction": design.fraction} | each.params for each in outbreaks]
        self.params = {name: on_paths([each[name] for each in values]) for name in values[0]}
        self.ranges = {
            name: on_paths(
                [each.ranges.get(name, [own[name]] * 2) for each, own in zip(outbreaks, values, strict=True)]
            )
            for name in self.params
            if any(name in each.ranges for each in outbreaks)
        }
        gaps = on_paths([each.gaps for each in outbreaks])
        self.regulator = Regulator(design, self.step, self.x, gaps, self.random)
        self.noises = [(row, flow.noise.value) for row, flow in enumerate(self.model.flows) if flow.noise]
        self.inner = np.array([bool(flow.source and flow.target) for flow in self.model.flows])

    def steps(self, horizon):
        """Yield the count of steps so far, and the paths whose command is new. Then take the next step."""
        for count in range(math.ceil(horizon / self.step) + 1):
            self._wander()
            yield count, self.regulator.look(count, self.x, self.params["fraction"])
            self._take_step(count * self.step)

    def _wander(self):
        for name, (low, high) in self.ranges.items():
            chance = self.random.random(len(low)) * MEAN_STAY / self.step
            self.params[name] = np.where(chance < 0.5, low, np.where(chance < 1, high, self.params[name]))

    def _take_step(self, t):
        model, regulator, step = self.model, self.regulator, self.step
        # Both stages take the time of the step's middle, so that a switch at the step's edge falls on one side.
        view = model.view(self.x, self.params, t + step / 2, model.clip(regulator.command))
        middle, _ = self._advanced(model.rates(view) * (step / 2), step / 2)
        u = view.u if regulator.is_held else model.clip(regulator.within_step(middle))
        moved = step * model.rates(model.view(middle, self.params, view.t, u))
        if self.noises:
            shock = self.random.normal(0, math.sqrt(step), self.x.shape[1])
            for row, intensity in self.noises:
                moved[row] += intensity(view) * shock
        self.x, self.unlimited = self._advanced(moved, step)

    def _advanced(self, moved, span):
        """The state after these amounts have moved, and the new value of `unlimited`."""
        model, x, inner = self.model, self.x, self.inner
        unlimited = x + model.effects @ moved
        if not unlimited.min() < 0:
            return unlimited, None
        if model.as_equations:
            return unlimited, unlimited
        after, short = unlimited.copy(), (unlimited < 0).any(axis=0)
        after[:, short] = limited(x[:, short], model.effects[:, inner], moved[inner][:, short])
        if not inner.all():
            # Deaths vanish with their compartment, so no limit cuts them. They fall on people where they now are.
            turnover = model.effects[:, ~inner] @ model.rates(model.view(after, self.params))[~inner]
            after += span * turnover * short
        return after, unlimited


@np.errstate(all="ignore")
def simulate(design, outbreaks, horizon, paths, events=None, refine=1, until=None):
    """`events` maps a name to a test of the states and the command.

    `until` is a test of the infected states at the start and now, which may end the run early.
    """
    loop, cases, events = Loop(design, outbreaks, paths, refine), design.model.cases, events or {}
    first = {name: np.full(loop.x.shape[1], np.inf) for name in events}
    sampled, (debt, overdrawn) = loop.x[cases], np.zeros((2, loop.x.shape[1]))
    times, kept = [], []
    for count, updated in loop.steps(horizon):
        t, infected = count * loop.step, loop.x[cases]
        for name, happens in events.items():
            np.minimum(first[name], t, out=first[name], where=happens(loop.x, loop.regulator.command))
        if count % refine == 0:
            times.append(t)
            kept.append(infected)
            if until and len(kept) % 32 == 0 and until(kept[0], infected):
                break
        if loop.unlimited is not None:
            debt = np.maximum(-loop.unlimited[cases], 0).sum(axis=0) + (0 if design.model.as_equations else debt)
            overdrawn = np.fmax(overdrawn, debt / sampled.sum(axis=0))
        if updated is not False:
            sampled, debt = np.where(updated, infected, sampled), np.where(updated, 0, debt)

    def split(values):
        return values.reshape(*values.shape[:-1], len(outbreaks), paths)

    history = np.nan_to_num(np.array(kept), nan=np.inf, posinf=np.inf, neginf=np.inf)
    norms, totals = np.sqrt((history**2).sum(axis=1)), np.abs(history).sum(axis=1)
    first = {name: split(when) for name, when in first.items()}
    return Paths(np.array(times), split(norms), split(totals), first, split(overdrawn))


@np.errstate(all="ignore")
def peaks(design, outbreaks, horizon, paths, sums, refine=1):
    """The largest value of each of the `sums`, which are rows of weights on the states; by sum, outbreak and path."""
    loop = Loop(design, outbreaks, paths, refine)
    most = sums @ loop.x
    for _ in loop.steps(horizon):
        np.maximum(most, sums @ loop.x, out=most)
    return np.nan_to_num(most, nan=np.inf, posinf=np.inf).reshape(len(sums), len(outbreaks), paths)
