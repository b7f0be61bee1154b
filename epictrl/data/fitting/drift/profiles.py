"""Profile likelihoods: for each value of one unknown, the least deviance that the others can give.

The interval at z standard deviations holds the values whose profile has √D <= z. All profiles grow together, a round
of new nodes at a time, since one run of the plant serves them all.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from epictrl.data.fitting.drift.landscape import Landscape, Places
from epictrl.data.fitting.drift.uncertainty import Spread
from epictrl.loop.law import Array

BEYOND = 1.5  # a profile is followed this many deviations past its interval, for the draws
_RISE = 0.6  # of √D, from one node to the next
_FARTHEST = math.log(100)
_COARSE_SCAN = 40
_LONGEST_FIRST_STEP = 0.3
_ROUNDS, _RETRIES = 40, 2
_MOST_NODES = 150


@dataclass(frozen=True)
class Profile:
    """The nodes of the coordinate `index`, in its order."""

    index: int
    nodes: Places

    @property
    def places(self) -> Array:
        return self.nodes.points[:, self.index]

    @property
    def heights(self) -> Array:
        """√D."""
        return np.sqrt(np.clip(self.nodes.deviances, 0, 1e12))

    def interval(self, z: float) -> tuple[float, float]:
        """The outermost coordinates with √D <= z. An end is infinite if the last node is that low."""
        places, heights = self.places, self.heights
        inside = np.flatnonzero(heights <= max(z, heights.min()))
        first, last = inside[0], inside[-1]
        low = np.interp(z, heights[[first, first - 1]], places[[first, first - 1]]) if first > 0 else -np.inf
        high = np.interp(z, heights[last : last + 2], places[last : last + 2]) if last < len(places) - 1 else np.inf
        return float(low), float(high)

    def dips(self) -> np.ndarray:
        """The nodes that are lower than their neighbours, lowest first."""
        around = np.pad(self.nodes.deviances, 1, constant_values=np.inf)
        found = np.flatnonzero((around[1:-1] < around[:-2]) & (around[1:-1] <= around[2:]))
        return found[np.argsort(self.nodes.deviances[found])]

    def other_valleys(self, z: float) -> list[Array]:
        """The dips within the interval that unlikely values part from the lowest."""
        heights, (lowest, *others) = self.heights, self.dips()
        return [
            self.nodes.points[dip]
            for dip in others
            if heights[dip] <= z and heights[min(dip, lowest) : max(dip, lowest)].max() > z + 0.5
        ]

    def joined(self, more: Places) -> "Profile":
        """With further nodes. Of two at one place, the lower is kept."""
        nodes = self.nodes.joined(more)
        order = np.argsort(nodes.deviances, kind="stable")
        _, firsts = np.unique(nodes.points[order, self.index], return_index=True)
        return Profile(self.index, nodes[order[firsts]])

    def start_for(self, place: float) -> Array:
        """A guess at the node for `place`: on the line through the nodes beside it, or the last two."""
        places, points = self.places, self.nodes.points
        after = int(np.clip(np.searchsorted(places, place), 1, len(places) - 1))
        share = (place - places[after - 1]) / (places[after] - places[after - 1])
        point = points[after - 1] + share * (points[after] - points[after - 1])
        point[self.index] = place
        return point


class Tracer:
    """Traces profiles about the maximum. `scans` gives the places at which a time of change must be tried."""

    def __init__(self, landscape: Landscape, spread: Spread, z: float, scans: Mapping[int, Array]) -> None:
        self.landscape, self.spread, self.z, self.scans = landscape, spread, z, scans
        self.centre, unknowns = spread.centre, spread.unknowns
        self._guess = unknowns.coordinates(unknowns.guess)
        span = np.where(unknowns.logged, _FARTHEST, math.exp(_FARTHEST) * spread.sizes)
        low, high = unknowns.box
        closed = np.isfinite(high - low)
        self._low = np.maximum(landscape.low, np.where(closed, low, np.minimum(self.centre, self._guess) - span))
        self._high = np.minimum(landscape.high, np.where(closed, high, np.maximum(self.centre, self._guess) + span))

    def scan(self) -> list[Profile]:
        """A first look at each time of change across the counts, from the estimates and from the guesses."""
        wanted = {}
        for index, places in self.scans.items():
            coarse = places[:: math.ceil(len(places) / _COARSE_SCAN)]
            wanted[index] = [_moved(start, index, place) for start in (self.centre, self._guess) for place in coarse]
        return self._begun(wanted)

    def start(self, indices: list[int]) -> list[Profile]:
        """The first nodes of other profiles, on the ridge that the normal law predicts."""
        wanted, spread = {}, self.spread
        for index in indices:
            step = _RISE * spread.deviations[index] * spread.ridge(index)
            step /= max(1.0, np.abs(step / spread.sizes).max() / _LONGEST_FIRST_STEP)
            wanted[index] = [self.centre + count * step for count in (-2, -1, 1, 2)]
        return self._begun(wanted)

    def finish(self, profiles: list[Profile]) -> list[Profile]:
        """Add nodes until each profile is smooth where it is low, and has risen or reached its limit on both sides."""
        retries = _RETRIES
        for _ in range(_ROUNDS):
            if any(each.nodes.deviances.min() < -1 for each in profiles):
                break  # a better maximum makes the rest of the work useless
            wanted = [[each.start_for(place) for place in self._lacking(each)] for each in profiles]
            if not any(wanted) and retries:
                wanted = [self._borrowed(each, profiles) + self._past_spikes(each) for each in profiles]
                retries -= 1
            if not any(wanted):
                break
            profiles = self._grown(profiles, wanted)
        return profiles

    def _begun(self, starts: Mapping[int, list[Array]]) -> list[Profile]:
        none = self.landscape.at(np.empty((0, len(self.centre))))
        return self._grown([Profile(k, none) for k in starts], [[self.centre, *some] for some in starts.values()])

    def _past_spikes(self, profile: Profile) -> list[Array]:
        """Starts from a low neighbour for each node that stands far above it: its descent may have stuck on a kink."""
        heights, starts = profile.heights, []
        for low in np.flatnonzero(heights <= self.z):
            for beside in (k for k in (low - 1, low + 1) if 0 <= k < len(heights)):
                if heights[beside] > heights[low] + _RISE:
                    starts.append(_moved(profile.nodes.points[low], profile.index, profile.places[beside]))
        return starts if self.scans else []

    def _borrowed(self, profile: Profile, profiles: list[Profile]) -> list[Array]:
        """Starts from other profiles, where these show this one to be too high.

        A descent cannot raise a value that has run to 0 or lower one that has run off, but that value's profile does.
        """
        starts = []
        for other in (each for each in profiles if each is not profile):
            low = other.nodes[other.heights < self.z + BEYOND]
            lender = Profile(profile.index, low[:0]).joined(low)
            own = np.interp(lender.places, profile.places, profile.heights)
            starts += list(lender.nodes.points[own > lender.heights + _RISE])
            if len(lender.places) > 1:
                lent = np.interp(profile.places, lender.places, lender.heights, left=np.inf, right=np.inf)
                starts += [lender.start_for(place) for place in profile.places[profile.heights > lent + _RISE]]
        return starts

    def _grown(self, profiles: list[Profile], starts: list[list[Array]]) -> list[Profile]:
        if not any(starts):
            return profiles
        held = np.repeat([each.index for each in profiles], list(map(len, starts)))
        found = self.landscape.descend(np.array([start for some in starts for start in some]), held)
        return [each.joined(found[held == each.index]) for each in profiles]

    def _lacking(self, profile: Profile) -> list[float]:
        if not 1 < len(profile.places) < _MOST_NODES:
            return []
        return [*self._between(profile), *self._outward(profile)]

    def _between(self, profile: Profile) -> Iterator[float]:
        """A place in each low gap that rises too steeply, or that may hide a dip."""
        places, heights, top = profile.places, profile.heights, self.z + BEYOND
        lower, rises = np.minimum(heights[:-1], heights[1:]), np.abs(np.diff(heights))
        crossing = (lower <= self.z) & (lower + rises > self.z)
        steep = (lower < top) & (rises > np.where(crossing, _RISE, 2 * _RISE))
        # A jump would be halved for ever.
        breadth = np.ptp(places[heights <= max(top, heights.min())]) or np.inf
        steep &= np.diff(places) > 0.01 * min(breadth, self.spread.deviations[profile.index], 1)
        yield from (places[:-1] + places[1:])[steep] / 2

        scan = self.scans.get(profile.index, np.empty(0))
        beside_dips = np.isin(np.arange(len(lower)), np.add.outer(profile.dips()[:3], [-1, 0]))
        for gap in np.flatnonzero(((lower < top) | beside_dips) & ~steep):
            if len(untried := scan[(scan > places[gap]) & (scan < places[gap + 1])]):
                yield untried[len(untried) // 2]

    def _outward(self, profile: Profile) -> Iterator[float]:
        """A place beyond each end that is still low, farther where the profile is flatter."""
        places, heights = profile.places, profile.heights
        low, high = self._low[profile.index], self._high[profile.index]
        for end, inner, limit in ((0, 1, low), (-1, -2, high)):
            last_step = places[end] - places[inner]
            if heights[end] < self.z + BEYOND and (limit - places[end]) * last_step > 0:
                growth = np.clip(_RISE / max(heights[end] - heights[inner], 1e-9), 0.5, 3)
                yield float(np.clip(places[end] + growth * last_step, low, high))


def _moved(point: Array, index: int, place: float) -> Array:
    moved = point.copy()
    moved[index] = place
    return moved
