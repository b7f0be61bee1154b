"""Bellman's recursion: V(t, x) = min over u of E[the cost until the next decision + V there], from the end back."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from epictrl.controllers.optimal.policy.axes import Axis
from epictrl.controllers.optimal.policy.menu import Codes, Menu
from epictrl.controllers.optimal.policy.question import Question
from epictrl.controllers.optimal.policy.reduction import Reduced
from epictrl.loop.law import Array
from epictrl.model.events import Event
from epictrl.simulation.switches import TimeDependence

MOST_ENTRIES = 20_000_000
"""Of a policy's table."""

_USUAL_ENTRIES, _MOST_SLICES, _KEPT_VALUES = 8_000_000, 400, 48
_SAME_TIME, _GLANCE = 1e-9, 0.25


class Step(NamedTuple):
    start: float
    length: float


class Firing(NamedTuple):
    time: float
    event: Event


class Stage(NamedTuple):
    """From one decision to the next. The decision comes after the firings `before` it."""

    start: float
    before: list[Firing]
    course: list[Step | Firing]

    @property
    def steps(self) -> list[Step]:
        return [each for each in self.course if isinstance(each, Step)]


class Penalty(NamedTuple):
    """What stands in for a capacity: `price` per unit of time, times how far a load is above 1 - `margin`."""

    price: float = 0.0
    margin: float = 0.0


class Chain(Protocol):
    """A Markov chain on the nodes. Its arrays go by regime, combination of inputs and node, and where the inputs make
    no difference there is only one combination."""

    axes: Sequence[Axis]
    menu: Menu

    def terminal(self, time: float) -> Array: ...

    def back(self, ahead: Array, step: Step, penalty: Penalty) -> Array:
        """The mean cost from the start of a step on, under each combination, given that from its end on."""

    def fire(self, ahead: Array, firing: Firing) -> Array: ...

    def on_axes(self, values: np.ndarray) -> np.ndarray:
        """From values by regime and node, to an array with a dimension for the regime and for each axis."""

    def at_start(self, value: Array) -> float: ...

    def work(self, steps: Sequence[Step]) -> float:
        """About how many look-ups of a value these steps take."""


class Timeline:
    """The decisions, and the steps between them. Steps end on events, and where a rate jumps in time."""

    def __init__(self, question: Question, model: Reduced, longest_step: float) -> None:
        self.t_final = t_final = question.t_final
        self.is_endless, self.period = question.is_endless, question.period
        if self.period is None and question.levels and not model.noises:
            # Without noise a continuous choice between levels would switch without end, so it is made once a step.
            self.period = longest_step
        # A continuous law need not hold its input for a whole step, so it is chosen for a glance ahead. On a coarse
        # grid with no noise to smooth the value, a glance would see mostly the error of the interpolation.
        self.glances = self.period is None and (bool(model.noises) or len(model.coordinates) < 3)
        params, near = model.plant.param_values, _SAME_TIME * t_final
        timed = [event for event in model.events if event.is_timed]
        firings = sorted(
            (Firing(t, event) for event in timed for t in event.times(params, t_final)), key=lambda x: x.time
        )
        switches = TimeDependence(model.expressions, set(params)).switch_times(params, t_final)
        ticks = np.arange(0, t_final - near, self.period or t_final)
        cuts = np.unique(np.concatenate([ticks, switches, [each.time for each in firings], [t_final]]))
        cuts = cuts[np.append(True, np.diff(cuts) > near)]

        self.stages: list[Stage] = []
        due, waiting = iter([*ticks, math.inf]), firings[::-1]
        next_tick = next(due)
        for start, end in itertools.pairwise(cuts.tolist()):
            now = [waiting.pop() for _ in range(sum(each.time <= start + near for each in waiting))]
            count = math.ceil((end - start) / longest_step - 1e-6) or 1
            steps = [Step(start + k * (end - start) / count, (end - start) / count) for k in range(count)]
            if self.period is None:
                self.stages += [Stage(step.start, now * (k == 0), [step]) for k, step in enumerate(steps)]
                continue
            if start >= next_tick - near:
                # A sample is taken before the events of its instant.
                self.stages.append(Stage(next_tick, [], []))
                next_tick = next(due)
            self.stages[-1].course.extend([*now, *steps])
        self.at_end = waiting[::-1]

    @property
    def steps(self) -> list[Step]:
        return [step for stage in self.stages for step in stage.steps]

    def slices(self, nodes: int) -> dict[int, float]:
        """The stages whose choices are kept, each with the time from which they apply. A continuous policy changes
        slowly with time, so one stage can speak for its neighbours, though not across an event."""
        if self.is_endless:
            return {0: 0.0}
        count = len(self.stages)
        spacing = 1 if self.period else math.ceil(count / np.clip(_USUAL_ENTRIES // nodes, 1, _MOST_SLICES))
        edges = sorted({*range(0, count, spacing), *(k for k, each in enumerate(self.stages) if each.before), count})
        return {(first + end) // 2: self.stages[first].start for first, end in itertools.pairwise(edges)}


@dataclass(frozen=True, eq=False)
class Solution:
    """Attributes:
    times: From when each slice of the choices applies.
    codes: For each input, its choice by slice, regime and axis.
    values: The value at some times, by regime and axis.
    predicted: The value at the plant's start, with any penalty.
    """

    times: Array
    codes: list[Codes]
    values: dict[float, Array]
    predicted: float


def solve(chain: Chain, timeline: Timeline, penalty: Penalty) -> Solution:
    value = chain.terminal(timeline.t_final)
    for firing in reversed(timeline.at_end):
        value = chain.fire(value, firing)
    slices = timeline.slices(chain.on_axes(value[:, 0]).size)
    watched = [0] if timeline.is_endless else np.linspace(0, len(timeline.stages) - 1, _KEPT_VALUES).round().tolist()
    choices, values = [], {}
    for number, stage in reversed(list(enumerate(timeline.stages))):
        costs = value
        for each in reversed(stage.course):
            costs = chain.back(costs, each, penalty) if isinstance(each, Step) else chain.fire(costs, each)
        value = costs.min(axis=1, keepdims=True)
        if number in slices:
            if timeline.glances:
                costs = chain.back(value, Step(stage.start, _GLANCE * stage.steps[0].length), penalty)
            choices.append([chain.on_axes(codes) for codes in chain.menu.choose(costs)])
        if number in watched:
            values[stage.start] = chain.on_axes(value[:, 0])
        for firing in reversed(stage.before):
            value = chain.fire(value, firing)
    by_input = [np.stack(each[::-1]) for each in zip(*choices, strict=True)]
    return Solution(np.array(list(slices.values())), by_input, dict(sorted(values.items())), chain.at_start(value))
