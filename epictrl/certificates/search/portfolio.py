"""Which provers there are for a loop, and in which settings. The choice follows the loop's form and nothing else."""

import bisect
import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from msgspec.structs import replace

from epictrl.certificates.check.domain import Domain
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.lyapunov import check_size
from epictrl.certificates.check.setting import Region, Setting
from epictrl.certificates.check.theorems.logistic import LocalExponent, Volterra
from epictrl.certificates.search.prover import DecayProver, Prover
from epictrl.certificates.search.provers.comparison import ComparisonProver, MajorantProver
from epictrl.certificates.search.provers.cycle import CycleProver
from epictrl.certificates.search.provers.logarithm import LogarithmProver
from epictrl.certificates.search.provers.logistic import LogisticProver
from epictrl.certificates.search.provers.quadratic import QuadraticProver
from epictrl.certificates.search.provers.seasonal import SeasonalProver, with_seasons
from epictrl.certificates.search.provers.settling import SettlingProver
from epictrl.certificates.search.provers.spending import SpendingProver
from epictrl.certificates.search.settings import Settings
from epictrl.exact.intervals import ZERO
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import expand, monomial, value_range
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.timing import Clock, Continuous, Irregular, Pipeline, Trigger
from epictrl.model import symbol

Kind = Callable[[Enclosure, str | None], DecayProver]
Family = list[Prover]
"""Provers in one setting. The first has the strongest claim, and the last reaches furthest."""

# The lowest floor that has a proof is the last to be crossed. A few higher ones may allow a higher ceiling or rate.
_FLOORS_HIGHER, _MOST_CEILINGS = (0, 2, 7, 15), 3


class Portfolio:
    """The provers for one loop. With `unaided`, a sampled law without noise must keep cases non-negative itself."""

    def __init__(self, loop: ClosedLoop, asked: Setting, solver: str | None, *, unaided: bool) -> None:
        self.loop, self.asked, self.solver = loop, asked, solver
        domain = Domain(loop, asked)
        held = isinstance(domain.timing, Clock) and bool(domain.moving_inputs)
        self.by_comparison = unaided and held and _is_quiet_epidemic(domain)
        if self.by_comparison and not loop.plant.compartmental:
            domain = Domain(loop, asked, unaided=True)
        if not self.by_comparison and (domain.moving_inputs or not _is_quiet_epidemic(domain)):
            check_size(
                len(domain.block), len(domain.moving_inputs) if held or isinstance(domain.timing, Trigger) else 0
            )
        self.domain, self.settings = domain, Settings(domain)

    def families(self) -> Iterator[Family]:
        """All that there are, the one with the widest claim first."""
        yield from self.logistic(Volterra())
        yield from self.logistic(LocalExponent())
        yield from self.on(self.settings.invariant())
        yield from self.on(self.settings.unsaturated())

    def last_resorts(self, *, limits: bool) -> Iterator["LastResort"]:
        """The widest first. Without `limits`, none is tried whose claim leans on emptying a compartment."""
        domain = self.domain
        if domain.moving_inputs and not isinstance(domain.timing, Continuous) and _is_quiet_epidemic(domain):
            domain = domain if domain.plant.compartmental else Domain(self.loop, self.asked, unaided=True)
        yield (widest := LastResort(self, domain, limits=limits, near=False))
        yield from widest.near_start()

    def design_settings(self) -> Iterator[Enclosure]:
        """A design is not fitted to the last digit of the start."""
        return self.settings.invariant(("population", "not immune", "limit"))

    def for_design(self, *, until_saturation: bool) -> list[DecayProver]:
        """The provers whose claims hold however often an input saturates or, if asked for, until one does."""
        enclosures = list(self.design_settings())
        if until_saturation:
            enclosures += self.settings.unsaturated()
        # A design goes by the strongest claim of each family, which is the one that `certify` makes.
        provers = [first for first, *_ in self.on(enclosures) if isinstance(first, DecayProver)]
        if not provers:
            raise self.settings.obstacles[0]
        return provers

    def narrowest(self) -> Enclosure:
        """The loop on the smallest set that a design uses, where no input saturates."""
        enclosures = [*self.design_settings(), *self.settings.unsaturated()]
        if not enclosures:
            raise self.settings.obstacles[0]
        return enclosures[-1]

    def logistic(self, theorem: Volterra | LocalExponent) -> Iterator[Family]:
        with contextlib.suppress(NotProved):
            family: Family = [LogisticProver(self.loop, self.asked, theorem)]
            yield family

    def on(self, enclosures: Iterable[Enclosure]) -> Iterator[Family]:
        for enclosure in enclosures:
            family: Family = []
            for kind in self._kinds(enclosure):
                try:
                    family.append(kind(enclosure, self.solver))
                except NotProved as obstacle:
                    self.settings.obstacles.append(obstacle)
            if family:
                yield family

    def _kinds(self, enclosure: Enclosure) -> list[Kind]:
        timing, domain = enclosure.timing, enclosure.domain
        one_state = enclosure.size == 1 and bool(enclosure.plant.infected) and domain.non_negative
        if self.by_comparison:
            return [ComparisonProver]
        if enclosure.holds and isinstance(timing, Irregular):
            self.settings.obstacles.append(NotProved(timing.why))
            return []
        if enclosure.holds and isinstance(timing, Pipeline):
            return [CycleProver]
        if enclosure.holds and (isinstance(timing, Clock) or (isinstance(timing, Trigger) and timing.dwell)):
            return [QuadraticProver]
        if enclosure.noisy:
            return [QuadraticProver, LogarithmProver] if one_state else [QuadraticProver]
        if enclosure.holds:
            return [LogarithmProver] if one_state else [QuadraticProver]
        return [ComparisonProver, QuadraticProver] if domain.non_negative else [QuadraticProver]

    def crossed_drain(self) -> str | None:
        """In words, where the law drains one compartment in proportion to another, as a plain gain on SEIR does."""
        enclosure = next(Settings(self.domain).invariant(), None) if self.by_comparison else None
        if enclosure is None or not enclosure.plant.compartmental:
            return None
        for (i, j), entry in np.ndenumerate(enclosure.fed_back):
            if i != j and value_range(entry, enclosure.box).low < 0:
                return f"{enclosure.block[i]} in proportion to {enclosure.block[j]}"
        return None


class LastResort(Portfolio):
    """The provers of weaker claims, on the totals of the start. In a region `near` it, the usual ones are tried too."""

    def __init__(self, usual: Portfolio, domain: Domain, *, limits: bool, near: bool) -> None:
        self.loop, self.asked, self.solver = usual.loop, domain.setting, usual.solver
        self.by_comparison, self.domain, self.limits, self.near = usual.by_comparison, domain, limits, near

    @functools.cached_property
    def settings(self) -> Settings:  # type: ignore[override]
        return Settings(self.domain, sized=not self.domain.moving_inputs)

    def families(self) -> Iterator[Family]:
        yield from self.on(self.settings.invariant(("own",) if self.near else ("population", "own", "limit")))
        if not self.near:  # a region bounds the commands by itself
            yield from self.on(self.settings.unsaturated())

    def _kinds(self, enclosure: Enclosure) -> list[Kind]:
        usual = super()._kinds(enclosure)
        # A region helps a solver's proof only through what the law makes of the cases.
        needs_no_solver = not enclosure.noisy and usual[:1] in ([ComparisonProver], [LogarithmProver])
        again = usual if self.near and self._narrows() else usual[:1] if self.near and needs_no_solver else []
        if not enclosure.holds:
            return [*again, SettlingProver, *([] if self.near else [SpendingProver])]
        if enclosure.noisy and self.limits and isinstance(enclosure.timing, Clock) and enclosure.size == 1:
            return [*again, LogarithmProver]
        if enclosure.noisy or (enclosure.pushes and not self.limits):
            return again
        if self.by_comparison:
            return [ComparisonProver, MajorantProver]
        by_solver = enclosure.plant.compartmental and enclosure.size > 1 and isinstance(enclosure.timing, Pipeline)
        return again if by_solver else [MajorantProver]

    def near_start(self) -> Iterator["LastResort"]:
        """In ever smaller regions. A proof holds in all that are smaller, so those with none are found by bisection."""
        rows = self.settings.near_start()
        if not rows or not self._has_proof_in(rows[-1][-1]):
            return
        first = 0
        if len(rows) > 1 and not self._has_proof_in(rows[0][-1]):
            first = bisect.bisect_left(rows, True, 1, len(rows) - 1, key=lambda row: self._has_proof_in(row[-1]))
        for row in (rows[first + k] for k in _FLOORS_HIGHER if first + k < len(rows)):
            regions = row[bisect.bisect_left(row, True, hi=len(row) - 1, key=self._has_proof_in) :]
            yield from map(self._in, regions[:: 1 if row is rows[0] else math.ceil(len(regions) / _MOST_CEILINGS)])

    def _in(self, region: Region) -> "LastResort":
        domain = self.domain.within(replace(self.asked, region=region, sharper_exits=True))
        return LastResort(self, domain, limits=self.limits, near=True)

    def _has_proof_in(self, region: Region) -> bool:
        with contextlib.suppress(NotProved):
            return self._in(region).has_proof()
        return False

    def has_proof(self) -> bool:
        """Whether any prover shows decay here, whatever becomes of the plant's own start."""
        for family in self.families():
            for prover in reversed(with_seasons(family)):
                with contextlib.suppress(NotProved):
                    if isinstance(prover, DecayProver) and prover.reaches(0):
                        return True
        return False

    def _narrows(self) -> bool:
        """Whether a direct input is anything but an unbounded linear form of the cases, taken over all states."""
        domain, timing = self.domain, self.domain.timing
        commands = [domain.commands.by_input[name] for name in domain.moving_inputs]
        cases = {monomial(symbol(name)) for name in domain.block}
        linear = all(expand(each.value, domain.flows.box).keys() <= cases for each in commands)
        bounded = any(each.bounds.high < math.inf for each in commands)
        return bounded or not linear or (isinstance(timing, Trigger) and timing.power > 1)


def _is_quiet_epidemic(domain: Domain) -> bool:
    """Whether the block is one of cases, and no noise reaches it."""
    plant = domain.plant
    flows = [flow for flow in plant.flows if {flow.source, flow.target} & set(domain.block)]
    quiet = all(domain.parameters.enclose(g) == ZERO for flow in flows for g in flow.noise.values())
    return quiet and bool(plant.compartmental or plant.infected)


def is_strong_enough(family: Family) -> bool:
    """Whether the law would do in this setting if it acted at once."""
    usual = [prover for prover in family if not isinstance(prover, SeasonalProver)]
    with contextlib.suppress(NotProved):
        return any(isinstance(prover, DecayProver) and prover.best_rate() > 0 for prover in usual)
    return False
