"""The search for a witness against a loop, and for the period `tau_fail`. Floating point finds the candidates."""

import contextlib
import copy
import functools
import itertools
import warnings
from collections.abc import Iterator, Mapping
from fractions import Fraction

import numpy as np
import scipy.linalg
import scipy.optimize

from epictrl.analysis.equilibria.disease_free import disease_free_state
from epictrl.analysis.equilibria.exact import exact_equilibrium
from epictrl.certificates.check.domain import Domain
from epictrl.certificates.check.evidence import Limit, Refutation
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorems.growth import Growth, extreme_loops
from epictrl.certificates.check.theorems.period_map import (
    Instability,
    MeanGrowth,
    PeriodMap,
    clock_of,
    require_unstable,
)
from epictrl.certificates.check.theorems.seasonal.phases import timed_expressions
from epictrl.certificates.check.witness import Linearised, Witness
from epictrl.certificates.claims import Claim
from epictrl.certificates.search.lmi import Matrix
from epictrl.certificates.search.provers.seasonal import seasonal_growth
from epictrl.errors import EpictrlError
from epictrl.exact.intervals import EVERYTHING, NON_NEGATIVE, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational, round_down, round_up
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.timing import Clock, Pipeline, Trigger
from epictrl.model import symbol

_MOST_CORNERS = 16
# The largest map for which the extra figure tau_fail is worth its exact check.
_LARGEST_FOR_LIMIT = 36


class Refuter:
    """Looks at the loop's equilibrium without infection, at each corner of the uncertain parameters' ranges."""

    def __init__(self, loop: ClosedLoop, asked: Setting) -> None:
        self.loop, self.asked = loop, asked

    @functools.cached_property
    def linearisations(self) -> list[Linearised]:
        return list(self._linearised(timed=False))

    def _linearised(self, *, timed: bool) -> Iterator[Linearised]:
        corners = itertools.product(*(dict.fromkeys(ends[::-1]) for ends in self.asked.uncertain.values()))
        for corner in itertools.islice(corners, _MOST_CORNERS):
            params = dict(zip(self.asked.uncertain, corner, strict=True))
            with contextlib.suppress(NotProved, EpictrlError):
                state = {name: str(value) for name, value in self._resting_state(params).items()}
                if all(len(text) < 300 for text in state.values()):
                    yield Linearised(self.loop, self.asked, Witness(state, params), timed=timed)

    def propose(self, period: float | None = None) -> tuple[Refutation, Claim] | None:
        """A refutation or, failing that, evidence that the loop may empty a compartment. A `period` is tried for
        the law's own."""
        found = []
        for linearised in self.linearisations:
            if period is not None:
                linearised = copy.copy(linearised)
                linearised.timing = Clock(period)
            for candidate in (_growth, _mean_growth, _instability):
                with contextlib.suppress(NotProved):
                    refutation = candidate(linearised)
                    found.append((refutation, refutation.at(linearised)))
                    if found[-1][1].status == "refuted":
                        return found[-1]
        if not self.linearisations and period is None:
            return self._over_a_cycle()
        return found[0] if found else None

    def _over_a_cycle(self) -> tuple[Refutation, Claim] | None:
        """A refutation of a loop that is periodic in time."""
        timed = bool(timed_expressions(Domain(self.loop, self.asked)))
        for linearised in self._linearised(timed=True) if timed else ():
            with contextlib.suppress(NotProved):
                refutation = seasonal_growth(linearised)
                return refutation, refutation.at(linearised)
        return None

    def limit(self, stable: float) -> Limit | None:
        """The first period, or delay, found above the `stable` one at which a linearised loop is unstable."""
        limits = []
        for linearised in self.linearisations:
            with contextlib.suppress(NotProved):
                limits.append(_limit(linearised, stable))
        return min(limits, key=lambda limit: limit.at, default=None)

    def _resting_state(self, params: dict[str, float]) -> dict[str, Fraction]:
        """The states outside the block where there is no infection, under the inputs that the law then gives."""
        plant, region = self.loop.plant.with_params(params), self.asked.states(self.loop.plant)
        domain = Domain(self.loop, Setting(uncertain={name: (x, x) for name, x in params.items()}))
        if not domain.outside:
            return {}
        at_zero = domain.with_inputs(domain.box.changed(dict.fromkeys(map(symbol, domain.block), 0)))
        ranges = {name: at_zero.enclose(symbol(name)) for name in plant.inputs}
        inputs = {name: rational(min(max(Fraction(0), each.low), each.high)) for name, each in ranges.items()}
        # A closed population rests at any size, so the region's largest will do where there is no start.
        largest = {x: float(region[x].high) if x in region and region[x].is_bounded else 0.0 for x in plant.states}
        start = largest if plant.x0 is None and any(largest.values()) else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rest = disease_free_state(plant, start, inputs={name: float(u) for name, u in inputs.items()}, time=0.0)
        closed = plant.compartmental and all(flow.source and flow.target for flow in plant.flows)
        near = _moved_into(region, {name: rest[name] for name in domain.outside}, closed=closed)
        exact = exact_equilibrium(plant, near, {**inputs, **dict.fromkeys(domain.block, 0.0)})
        if exact is None:
            raise NotProved("No exact equilibrium was found.")
        return exact


def _moved_into(region: Mapping[str, Interval], state: dict[str, float], *, closed: bool) -> dict[str, float]:
    """The nearest state in the region. In a `closed` population, the rest goes to the last states with room."""

    def clipped(name: str, value: float) -> float:
        ends = region.get(name, NON_NEGATIVE if closed else EVERYTHING)
        return float(min(max(value, ends.low), ends.high))

    moved = {name: clipped(name, value) for name, value in state.items()}
    for name in reversed(state) if closed and moved != state else ():
        moved[name] = clipped(name, max(moved[name] + sum(state.values()) - sum(moved.values()), 0))
    return moved


def _left_perron_vector(matrix: Matrix) -> Matrix:
    values, vectors = np.linalg.eig(matrix.T)
    return np.abs(vectors[:, values.real.argmax()])


def _growth(linearised: Linearised) -> Growth:
    enclosure = linearised.enclosure
    if (
        isinstance(linearised.timing, Clock)
        and enclosure.plant.compartmental
        and (enclosure.size > 1 or not enclosure.noisy)
    ):
        raise NotProved("The growth in each period says more.")
    lowest = np.min([drift.astype(float) for drift, *_ in extreme_loops(linearised)], axis=0)
    return Growth(linearised.witness, np.maximum(_left_perron_vector(lowest), 1e-9).tolist())


def _mean_growth(linearised: Linearised) -> MeanGrowth:
    enclosure = linearised.enclosure
    if enclosure.size == 1 and enclosure.noisy and not (enclosure.holds and isinstance(enclosure.timing, Clock)):
        raise NotProved("The mean may grow while almost every path dies out.")
    time = _time_scale(linearised)
    weights = _left_perron_vector(_estimate(PeriodMap(linearised, clock_of(linearised, time), second_moment=False)))
    return MeanGrowth(linearised.witness, np.where(weights > 1e-12, weights, 0).tolist(), time)


def _instability(linearised: Linearised) -> Instability:
    enclosure = linearised.enclosure
    if enclosure.plant.infected and (not enclosure.holds or isinstance(enclosure.timing, Trigger)):
        raise NotProved("Cases that nothing held can empty are refuted by their growth, or not at all.")
    time = _time_scale(linearised)
    if _radius(PeriodMap(linearised, clock_of(linearised, time), second_moment=enclosure.noisy)) <= 1:
        raise NotProved("The linearised loop is stable.")
    return Instability(linearised.witness, time)


def _limit(linearised: Linearised, stable: float) -> Limit:
    own = linearised.timing

    def map_at(value: float) -> PeriodMap:
        timing = Pipeline(own.period, value) if isinstance(own, Pipeline) else Clock(value)
        return PeriodMap(linearised, timing, second_moment=linearised.enclosure.noisy)

    def excess(value: float) -> float:
        return _radius(map_at(value)) - 1

    if (isinstance(own, Pipeline) or len(map_at(stable).low) <= _LARGEST_FOR_LIMIT) and excess(stable) < 0:
        for low, high in itertools.pairwise((stable * 1.1 ** np.arange(75)).tolist()):
            if excess(high) > 0:
                root = scipy.optimize.brentq(excess, low, high, xtol=1e-11 * low)
                require_unstable(map_at(value := round_up(root * (1 + 1e-9))))
                return Limit(value, linearised.witness)
    raise NotProved("No unstable period was found.")


def _time_scale(linearised: Linearised) -> float:
    """A round time over which the fastest-growing mode grows about e-fold."""
    growth = np.linalg.eigvals(linearised.low[0][:, : linearised.enclosure.size].astype(float)).real.max()
    return round_down(1 / growth, 1) if growth > 1e-100 else 1.0


def _estimate(period_map: PeriodMap) -> Matrix:
    whole, generator = period_map.enter.astype(float), period_map.low.astype(float)
    for length, jump in period_map.stretches:
        whole = jump.astype(float) @ scipy.linalg.expm(generator * float(length)) @ whole
    return np.nan_to_num(period_map.leave.astype(float) @ whole, posinf=1e300, neginf=-1e300)


def _radius(period_map: PeriodMap) -> float:
    return float(np.abs(np.linalg.eigvals(_estimate(period_map))).max())
