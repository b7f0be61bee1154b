"""The loop at the stages of a step: where given amounts have moved along the flows."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

from epictrl.native.tape import Tape
from epictrl.native.values import Value
from epictrl.native.variation import Users, Variation, users_among
from epictrl.simulation.kernel.frame import Frame
from epictrl.simulation.point import Point, net_changes

Amounts = Mapping[int, Value]
"""By the number of the flow."""


class Increments(NamedTuple):
    flows: list[Value]
    integrators: list[Value]
    totals: list[Value]


def added(amounts: list[Value], *extras: Amounts) -> list[Value]:
    amounts = list(amounts)
    for extra in extras:
        for k, amount in extra.items():
            amounts[k] = amounts[k] + amount
    return amounts


def stage(frame: Frame, time: Value, flows: Amounts, integrators: list[Value] | None) -> Point:
    changes = {frame.loop.dynamic[k]: change for k, change in net_changes(frame.loop, flows).items()}
    changes |= dict(zip(frame.loop.integrators, integrators or (), strict=False))
    return frame.point(time, {name: frame[name] + change for name, change in changes.items()})


class NoiseStages:
    """The stages to which one noise pushes the loop: from the start of the step, or from its end after `drift`."""

    def __init__(self, frame: Frame, drift: Increments | None) -> None:
        self._frame, self._drift = frame, drift

    def intensities_after(self, push: Amounts) -> Callable[[int], dict[int, Value]]:
        """The function that gives each noise's intensities there."""
        if not isinstance(self._frame.emitter, Tape):
            return self._stage(push).intensities
        # With a noise for each of n groups, computing every stage afresh would cost n contact matrices a step.
        variation = self.variation(push)
        return lambda noise: {k: variation.value(each) for k, each in self._centre.intensities(noise).items()}

    def variation(self, push: Amounts) -> Variation:
        """On a tape: the stage, as a change of the one without a push."""
        # Plain code has two such stages for each side of a noise, which together repeat half of the graph.
        cast(Tape, self._frame.emitter).spared += len(self._users) // 4
        pushed, moved = self._stage(push), self._frame.loop.ends_of(push)
        return Variation(self._users, {self._centre.plant(name): pushed.plant(name) for name in moved})

    def _stage(self, push: Amounts) -> Point:
        frame, drift = self._frame, self._drift
        if drift is None:
            return stage(frame, frame.start, push, None)
        return stage(frame, frame.end, dict(enumerate(added(drift.flows, push))), drift.integrators)

    @functools.cached_property
    def _centre(self) -> Point:
        return self._stage({})

    @functools.cached_property
    def _users(self) -> Users:
        parts = (part for each in self._frame.loop.intensities for part in each.values())
        return users_among(map(self._centre.plant, parts))
