"""From a first maximum to the best one, with profiles wherever the likelihood is far from quadratic."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from epictrl.data.fitting.drift.changes import Changes
from epictrl.data.fitting.drift.landscape import Landscape
from epictrl.data.fitting.drift.maximum import Optimum, Search
from epictrl.data.fitting.drift.profiles import Profile, Tracer
from epictrl.data.fitting.drift.uncertainty import Spread, spread_at
from epictrl.loop.law import Array

_SUSPECT = 0.15
"""A profile is traced where √D, at an end of the normal interval, is off by this share."""
_FAR = 0.3
"""A profile's interval replaces the normal one where an end is off by this share of the half-width."""
_EXACT = 1e-6  # with deviations this small, the likelihood's shape is the integrator's error
_MOST_CLIMBS = 8
_MOST_WORK = 1000  # profiles times unknowns


@dataclass(frozen=True)
class Summit:
    """The best maximum and what lies about it.

    Attributes:
        others: Lesser maxima.
        profiles: Those that were traced.
        unchecked: The coordinates that needed a profile, but were too many.
    """

    best: Optimum
    others: list[Optimum]
    tracer: Tracer
    profiles: list[Profile]
    unchecked: list[int]

    @property
    def normal(self) -> Spread:
        """The normal law that the curvature at the maximum gives."""
        return self.tracer.spread

    @property
    def landscape(self) -> Landscape:
        return self.tracer.landscape

    @property
    def z(self) -> float:
        """The intervals' half-width, in standard deviations."""
        return self.tracer.z

    @property
    def exact(self) -> bool:
        """Whether the plant meets the counts so closely that the likelihood has no shape to follow."""
        return _is_exact(self.normal)

    @property
    def profiled(self) -> dict[int, tuple[float, float]]:
        """The profile's interval of each time of change, and of each coordinate whose normal interval is far off."""
        box, found = np.array(self.normal.unknowns.box), {}
        for profile in self.profiles:
            k, ends = profile.index, profile.interval(self.z)
            own, normal = np.clip([ends, self._normal_ends[:, k]], *box[:, k])
            tolerance = _FAR * self.z * min(self.normal.deviations[k], 1)
            if k in self.tracer.scans or not np.allclose(own, normal, rtol=0, atol=tolerance):
                found[k] = ends
        return found

    @property
    def ends(self) -> Array:
        """The low and the high end of each coordinate's interval, infinite where the counts set no limit."""
        ends = self._normal_ends
        for k, interval in self.profiled.items():
            ends[:, k] = interval
        return ends

    @property
    def _normal_ends(self) -> Array:
        reach = np.where(self.normal.undetermined, np.inf, self.z * self.normal.deviations)
        return np.array([self.best.point - reach, self.best.point + reach])

    def fully_traced(self) -> "Summit":
        """With a profile of every coordinate; of very many, those that are least determined."""
        traced = [profile.index for profile in self.profiles]
        widest = np.argsort(-self.normal.deviations / self.normal.sizes).tolist()
        wanted = [k for k in widest if k not in traced][: max(_most_profiles(self.normal) - len(traced), 0)]
        return replace(self, profiles=self.tracer.finish(self.profiles + self.tracer.start(wanted)))


def explore(search: Search, starts: int, seed: int, level: float) -> Summit:
    """Climb from the starts, and again from any place on a profile that proves better."""
    changes = Changes(search.predictor)
    summit = _survey(search, search.optima(starts, seed), changes, level)
    for _ in range(_MOST_CLIMBS):
        optima = search.improved([summit.best, *summit.others], _better_points(summit.profiles))
        if optima[0].log_likelihood <= summit.best.log_likelihood:
            break
        summit = _survey(search, optima, changes, level)
    return summit


def _survey(search: Search, optima: list[Optimum], changes: Changes, level: float) -> Summit:
    """The profiles about the first optimum, left unfinished if they show a better one."""
    best, *others = optima
    spread, z = spread_at(best, search.predictor.unknowns, search.likelihoods, level), special.ndtri((1 + level) / 2)
    tracer = Tracer(Landscape(search, best, spread.widening), spread, float(z), changes.scans(best.point))
    if _is_exact(spread):
        return Summit(best, others, tracer, [], [])
    profiles = tracer.finish(tracer.scan())
    if _better_points(profiles):
        return Summit(best, others, tracer, profiles, [])
    suspects, most = _suspects(tracer), _most_profiles(spread)
    return Summit(best, others, tracer, tracer.finish(profiles + tracer.start(suspects[:most])), suspects[most:])


def _most_profiles(spread: Spread) -> int:
    return max(_MOST_WORK // len(spread.centre), 1)


def _is_exact(spread: Spread) -> bool:
    return bool(np.median(spread.alone / spread.sizes) < _EXACT)


def _better_points(profiles: list[Profile]) -> list[Array]:
    dips = [profile.nodes[profile.dips()[:3]] for profile in profiles]
    better = [pair for some in dips for pair in zip(some.deviances, some.points, strict=True) if pair[0] < -0.02]
    return [point for _, point in sorted(better, key=lambda pair: pair[0])[:3]]


def _suspects(tracer: Tracer) -> list[int]:
    """The coordinates at the ends of whose normal intervals the profile is far from z; worst first."""
    landscape, spread, z = tracer.landscape, tracer.spread, tracer.z
    indices = [k for k in range(len(spread.centre)) if k not in tracer.scans]
    held = np.array(indices * 2, dtype=int)
    reaches = np.array([z * spread.deviations[k] * spread.ridge(k) for k in indices]).reshape(-1, len(spread.centre))
    ends = spread.centre + np.vstack([-reaches, reaches])
    within = ((ends >= landscape.low) & (ends <= landscape.high)).all(axis=1) & ~spread.undetermined[held]
    deviances = np.full(len(held), np.inf)
    deviances[within] = landscape.deviances(ends[within])
    # The ridge may only have curved away from the straight line, so look for it before judging.
    strayed = within & (deviances > (z * (1 + _SUSPECT)) ** 2)
    deviances[strayed] = landscape.descend(ends[strayed], held[strayed]).deviances
    errors = np.abs(np.sqrt(np.maximum(deviances, 0)) / z - 1).reshape(2, len(indices)).max(axis=0)
    return [indices[k] for k in np.argsort(-errors, kind="stable") if errors[k] > _SUSPECT]
