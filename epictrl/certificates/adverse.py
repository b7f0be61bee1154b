"""Starts and parameters at the edges of what a claim admits."""

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.exits import command_faces
from epictrl.certificates.check.setting import Setting

Start = dict[str, float]

_MOST_DIRECTIONS, _MOST_CORNERS = 4, 4
_SIZES_OF_OUTBREAK = (1e-3, 0.3, 1.0)
# A start on the very edge of saturation would end the claim at once.
_SHORT_OF_SATURATION = 0.98


def parameter_corners(setting: Setting, seed: int) -> list[dict[str, float]]:
    """Corners of the parameters' ranges: all of them if they are few, and else some at random."""
    ends = setting.uncertain
    if 2 ** len(ends) <= _MOST_CORNERS:
        return [dict(zip(ends, corner, strict=True)) for corner in itertools.product(*ends.values())]
    random = np.random.default_rng(seed)
    return [{name: pair[random.integers(2)] for name, pair in ends.items()} for _ in range(2 * _MOST_CORNERS)]


def adverse_starts(enclosure: Enclosure, *, whole: bool = False) -> Iterator[Start]:
    """Outbreaks from tiny to the largest, in one state or in all, among the most susceptibles or the fewest."""
    block, room = enclosure.block, _Room(enclosure)
    directions = [np.ones(len(block)), *np.eye(len(block))[: _MOST_DIRECTIONS - 1]]
    if not enclosure.domain.non_negative:
        directions.append((-1.0) ** np.arange(len(block)))
    seen = []
    for direction, size, crowded in itertools.product(directions, _SIZES_OF_OUTBREAK, (True, False)):
        start = {name: min(max(0.0, low), high) for name, (low, high) in room.ranges.items()}
        shares = {name: share for name, share in zip(block, direction.tolist(), strict=True) if share}
        largest = room.along(start, shares)
        start |= {name: share * size * largest for name, share in shares.items()}
        for name in enclosure.domain.outside if crowded else enclosure.domain.outside[::-1]:
            if crowded or room.is_lacking(start, name):
                start[name] += room.along(start, {name: 1.0})
        start = room.in_whole_people(start) if whole else start
        if start not in seen and any(start[name] for name in block):
            seen.append(start)
            yield start


class _Room:
    """The admissible starts."""

    def __init__(self, enclosure: Enclosure) -> None:
        domain, own = enclosure.domain, enclosure.plant.x0 or {}
        self.block, self.totals = enclosure.block, domain.totals
        self.ranges = dict.fromkeys(enclosure.plant.states, (0.0, math.inf))
        for name, interval in domain.region.items():
            self.ranges[name] = (
                float(max(interval.low, 0) if domain.non_negative else interval.low),
                float(interval.high),
            )
        self.usual = max(map(abs, own.values()), default=0.0) or 1.0
        self.commands = [
            ((face.row @ enclosure.feedback.measure)[: len(self.block)].astype(float), float(face.level))
            for _, face in command_faces(enclosure)
        ]

    def along(self, start: Start, shares: Mapping[str, float]) -> float:
        """How far the start can move along `shares`. With no limit, as far as the plant's usual size."""
        limits = []
        for name, share in shares.items():
            low, high = self.ranges[name]
            limits.append(((high if share > 0 else low or -math.inf) - start[name]) / share)
        for total in self.totals:
            if speed := sum(shares.get(name, 0) for name in total.states):
                limits.append((float(total.range.high) - sum(start[name] for name in total.states)) / speed)
        for gain, level in self.commands:
            if (speed := float(gain @ [shares.get(name, 0) for name in self.block])) > 0:
                limits.append(_SHORT_OF_SATURATION * level / speed)
        return self.usual if min(limits) == math.inf else max(min(limits), 0.0)

    def in_whole_people(self, start: Start) -> Start:
        """Rounded down. What a total then lacks goes to its largest state."""
        rounded = {name: float(math.floor(value)) for name, value in start.items()}
        for total in self.totals:
            lacking = math.ceil(total.range.low) - sum(rounded[name] for name in total.states)
            rounded[max(total.states, key=rounded.__getitem__)] += max(lacking, 0)
        return rounded

    def is_lacking(self, start: Start, name: str) -> bool:
        """Whether the state belongs to a total that is below its least value."""
        return any(name in t.states and sum(start[each] for each in t.states) < t.range.low for t in self.totals)
