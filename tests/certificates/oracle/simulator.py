"""The closed loop on many paths at once: midpoint steps for the drift, and Euler's for the noise."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from .designs import TICK


@dataclass(frozen=True)
class Outbreak:
    """A start and parameter values. The `gaps` between samples are the "period", "random" or the "shortest"."""

    start: np.ndarray
    params: dict[str, float]
    gaps: str = "period"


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


class Regulator:
    """The law's command on each path, before the input's bounds."""

    def __init__(self, design, step, x, gaps, random):
        self.design, self.law, self.step, self.gaps, self.random = design, design.law, step, gaps, random
        self.is_held = bool(self.law.period or self.law.trigger)
        self.reports = deque([x], maxlen=round(design.delay / step) + 1)
        self.command, self.watched = np.zeros(x.shape[1]), np.zeros(x.shape[1])
        self.ready_at = np.zeros(x.shape[1], int)

    def look(self, count, x):
        """Take in the state after `count` steps. Return the paths whose command is computed anew."""
        self.reports.append(x)
        report, trigger, due = self.reports[0], self.law.trigger, self.ready_at <= count
        if trigger:
            y = self.design.fraction * trigger.watched.value(self.design.model.view(report, {}))
            due &= (count == 0) | (np.abs(y - self.watched) > trigger.threshold * np.abs(y) ** trigger.power)
            self.watched = np.where(due, y, self.watched)
        if due.any():
            self.command = np.where(due, self.design.command(report), self.command)
            self.ready_at = np.where(due, count + self._wait(), self.ready_at)
        return due

    def _wait(self):
        if not self.law.period:
            return round(self.law.trigger.dwell / self.step) if self.law.trigger else 0
        longest = round(self.law.period / self.step)
        drawn = np.minimum(self.random.integers(1, 2 * longest + 1, len(self.gaps)), longest)
        return np.where(self.gaps == "period", longest, np.where(self.gaps == "random", drawn, 1))

    def within_step(self, x):
        return self.command if self.is_held or self.design.delay else self.design.command(x)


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


@np.errstate(all="ignore")
def simulate(design, outbreaks, horizon, paths, events=None, refine=1):
    """`events` maps a name to a test of the states and the command. `refine` divides the step."""
    model, law, random = design.model, design.law, np.random.default_rng(refine)
    effects, cases, events = model.effects, model.cases, events or {}
    longest = TICK / 2 if law.trigger else TICK
    step = (law.period / math.ceil(law.period / longest) if law.period else longest) / refine

    def on_paths(values):
        return np.repeat(np.array(values), paths, axis=0).T.copy()

    x = on_paths([each.start for each in outbreaks])
    params = {name: on_paths([each.params[name] for each in outbreaks]) for name in model.params}
    regulator = Regulator(design, step, x, on_paths([each.gaps for each in outbreaks]), random)
    noises = [(row, flow.noise.value) for row, flow in enumerate(model.flows) if flow.noise]

    def rates(view):
        return np.array([flow.rate.value(view) for flow in model.flows])

    def advanced(x, moved):
        """The state after these amounts have moved, and what it would be if no flow were limited."""
        unlimited = x + effects @ moved
        if model.as_equations or not unlimited.min() < 0:
            return unlimited, unlimited
        after, short = unlimited.copy(), (unlimited < 0).any(axis=0)
        after[:, short] = limited(x[:, short], effects, moved[:, short])
        return after, unlimited

    first = {name: np.full(x.shape[1], np.inf) for name in events}
    sampled, debt, overdrawn = np.zeros((3, x.shape[1]))
    times, kept = [], []
    for count in range(math.ceil(horizon / step) + 1):
        t, updated = count * step, regulator.look(count, x)
        for name, happens in events.items():
            np.minimum(first[name], t, out=first[name], where=happens(x, regulator.command))
        if count % refine == 0:
            times.append(t)
            kept.append(x[cases])

        # Both stages take the time of the step's middle, so that a switch at the step's edge falls on one side.
        view = model.view(x, params, t + step / 2, model.clip(regulator.command))
        middle, _ = advanced(x, rates(view) * (step / 2))
        moved = step * rates(model.view(middle, params, view.t, model.clip(regulator.within_step(middle))))
        if noises:
            shock = random.normal(0, math.sqrt(step), x.shape[1])
            for row, intensity in noises:
                moved[row] += intensity(view) * shock
        sampled, debt = np.where(updated, x[cases].sum(axis=0), sampled), np.where(updated, 0, debt)
        x, unlimited = advanced(x, moved)
        if unlimited.min() < 0:
            debt = np.maximum(-unlimited[cases], 0).sum(axis=0) + (0 if model.as_equations else debt)
            overdrawn = np.fmax(overdrawn, debt / sampled)

    def split(values):
        return values.reshape(*values.shape[:-1], len(outbreaks), paths)

    history = np.nan_to_num(np.array(kept), nan=np.inf, posinf=np.inf, neginf=np.inf)
    norms, totals = np.sqrt((history**2).sum(axis=1)), np.abs(history).sum(axis=1)
    first = {name: split(when) for name, when in first.items()}
    return Paths(np.array(times), split(norms), split(totals), first, split(overdrawn))
