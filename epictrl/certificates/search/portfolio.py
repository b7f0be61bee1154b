"""Which provers to try on a loop, and in what order. The choice follows the loop's form and nothing else."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from epictrl.certificates.check.domain import Domain
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.evidence import Evidence, Proof, Reach
from epictrl.certificates.check.features import require_covered
from epictrl.certificates.check.lyapunov import check_size
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorems.logistic import LocalExponent, Volterra
from epictrl.certificates.claims import Claim
from epictrl.certificates.search.lmi import searching
from epictrl.certificates.search.prover import DecayProver, Prover
from epictrl.certificates.search.provers.comparison import ComparisonProver, MajorantProver
from epictrl.certificates.search.provers.cycle import CycleProver
from epictrl.certificates.search.provers.jumps.portfolio import JumpPortfolio, has_jumps
from epictrl.certificates.search.provers.logarithm import LogarithmProver
from epictrl.certificates.search.provers.logistic import LogisticProver
from epictrl.certificates.search.provers.quadratic import QuadraticProver
from epictrl.certificates.search.provers.seasonal import SeasonalProver, with_seasons
from epictrl.certificates.search.provers.set_point.prover import SetPointProver, in_place_of_convergence
from epictrl.certificates.search.provers.settling import SettlingProver
from epictrl.certificates.search.refutations import Refuter
from epictrl.certificates.search.settings import Settings
from epictrl.exact.intervals import ZERO
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.exact.polynomials import expand, monomial, value_range
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.sliding.law import SlidingLaw
from epictrl.loop.timing import Clock, Continuous, Irregular, Pipeline, Trigger
from epictrl.model import symbol

Kind = Callable[[Enclosure, str | None], DecayProver]
Family = list[Prover]
"""Provers in one setting. The first has the strongest claim, and the last reaches furthest."""


@dataclass(frozen=True)
class Options:
    """Attributes:
    reach: Whether to search for `tau_star`, `tau_fail` and `threshold_star` too.
    unaided: Whether a sampled law without noise must keep cases non-negative with no flow limited. None prefers that.
    """

    solver: str | None = None
    reach: bool = True
    unaided: bool | None = None


class Portfolio:
    """The provers for one loop. `unaided` is as in `Options`."""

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
        near = [LastResort(self, each, limits=limits, near=True) for each in widest.settings.near_start()]
        if near and near[-1].has_hope():
            yield from near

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
        # A region helps the usual provers only through what the law makes of the cases.
        again = usual if self.near and self._narrows() else []
        if not enclosure.holds:
            return [*again, SettlingProver]
        if enclosure.noisy or (enclosure.pushes and not self.limits):
            return again
        if self.by_comparison:
            return [ComparisonProver, MajorantProver]
        by_solver = enclosure.plant.compartmental and enclosure.size > 1 and isinstance(enclosure.timing, Pipeline)
        return again if by_solver else [MajorantProver]

    def has_hope(self) -> bool:
        """Whether any prover has a rate in reach, at the worst time of a season or over its cycle."""
        families = list(self.families())
        if any(map(_is_strong_enough, families)):
            return True
        seasonal = (prover for prover, *_ in map(with_seasons, families) if isinstance(prover, SeasonalProver))
        return any(prover.fastest(self.domain.timing) for prover in seasonal)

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


@searching()
def find_evidence(loop: ClosedLoop, asked: Setting, options: Options) -> Evidence:
    """Raises `NotProved`, with the reason, where there is nothing to report."""
    if isinstance(loop.law, SlidingLaw):
        require_covered(loop.plant)
        return SetPointProver(loop, asked, options.solver).evidence()
    if has_jumps(loop.plant):
        portfolio = JumpPortfolio(loop, asked, options.solver, options.unaided)
        return _noting(asked, portfolio.evidence(reach=options.reach))
    try:
        return _noting(asked, _of_convergence(loop, asked, options))
    except NotProved as obstacle:
        return in_place_of_convergence(loop, asked, options.solver, obstacle)


def _noting(asked: Setting, evidence: Evidence) -> Evidence:
    """With the user's region, where the proof has other bounds, so that the claim can say if it covers less."""
    same = evidence.setting.region == asked.region and not evidence.setting.totals
    return evidence if same or not asked.region else msgspec.structs.replace(evidence, asked=asked.region)


def _of_convergence(loop: ClosedLoop, asked: Setting, options: Options) -> Evidence:
    portfolio = Portfolio(loop, asked, options.solver, unaided=options.unaided is not False)
    drain = portfolio.crossed_drain() if options.unaided is None else None
    if drain is None:
        return _search(portfolio, options)[0]
    strict = None
    with contextlib.suppress(NotProved):
        strict, certified = _search(portfolio, replace(options, unaided=True))
        if certified:
            return strict
    # Such a law leans on the flow's limit by design, so that is no fault of the period.
    try:
        return _of_convergence(loop, asked, replace(options, unaided=False))
    except NotProved as obstacle:
        if strict and (strict.reach or isinstance(obstacle, TooLarge)):
            return strict
        raise NotProved(
            f"The gain drains {drain}, so the proof must let that flow be limited. {obstacle} Or give a matrix "
            "gain whose rows read only what their inputs remove."
        ) from None


@dataclass(frozen=True)
class _Found:
    family: Family
    proof: Proof
    claim: Claim


def _search(portfolio: Portfolio, options: Options) -> tuple[Evidence, bool]:
    """The evidence, and whether it certifies the loop."""
    tried: list[Family] = []
    found = _best_proof(portfolio, tried)
    refuter = Refuter(portfolio.loop, portfolio.asked)
    against = None if found else refuter.propose()
    if not (_covers(found) or _starts_outside(found)) and (against is None or against[1].empties):
        found = _last_resort(portfolio, options) or found
    if against and against[1].empties and (found or not portfolio.by_comparison):  # a limited flow is then no fault
        against = None
    sampled = isinstance(portfolio.domain.timing, Clock | Pipeline)
    setting, reach = found.family[0].setting if found else portfolio.asked, None
    if options.reach and (sampled or not against):
        for family in _families_for_reach(found, tried):
            if (reach := _furthest(portfolio, family)) is not None:
                setting = family[0].setting
                found = found or _covered_by(reach, family, portfolio)
                break
    if not (found or against or reach):
        raise _obstacle(portfolio, tried, options)
    limit = refuter.limit(reach.up_to) if sampled and reach and reach.up_to < math.inf else None
    proof = found.proof if found else against[0] if against else None
    return Evidence(setting, proof, reach, limit), found is not None


def _best_proof(portfolio: Portfolio, tried: list[Family], *, only_covering: bool = False) -> _Found | None:
    """The first proof that covers the plant's own start or, failing that, the first."""
    first = None
    for family in map(with_seasons, portfolio.families()):
        tried.append(family)
        found = _proof_by(portfolio, family, only_covering=only_covering or first is not None)
        if _covers(found):
            return found
        first = first or found
        if _starts_outside(first):
            return first
    if first and first.claim.coverage.commands:
        for family in map(with_seasons, portfolio.on(portfolio.settings.partly_saturated())):
            found = _proof_by(portfolio, family, only_covering=True)
            if _covers(found):
                return found
    return first


def _is_strong_enough(family: Family) -> bool:
    """Whether the law would do in this setting if it acted at once."""
    usual = [prover for prover in family if not isinstance(prover, SeasonalProver)]
    with contextlib.suppress(NotProved):
        return any(isinstance(prover, DecayProver) and prover.best_rate() > 0 for prover in usual)
    return False


def _last_resort(portfolio: Portfolio, options: Options) -> _Found | None:
    """A proof that covers the start with a weaker claim: one that leans on a limit, or that waits for S to settle; and
    then any for a region near the start, since a law that is too weak for a large outbreak may end the plant's own."""
    # Leaning on a limit would certify a sampled law at any period, which is no answer to how rarely one may look.
    sampled = isinstance(portfolio.domain.timing, Clock | Pipeline)
    for weaker in portfolio.last_resorts(limits=not sampled if options.unaided is None else not options.unaided):
        found = _best_proof(weaker, [], only_covering=True)
        if _covers(found):
            return found
    return None


def _covers(found: _Found | None) -> bool:
    return found is not None and "start" not in found.claim.omits


def _starts_outside(found: _Found | None) -> bool:
    """Whether the own start is not in the region, which no other proof can mend."""
    coverage = found.claim.coverage if found else None
    return bool(coverage and coverage.region and any(each.why == "outside" for each in coverage.omissions))


def _proof_by(portfolio: Portfolio, family: Family, *, only_covering: bool) -> _Found | None:
    """The family's first proof that covers the start or, failing that, its first."""
    first = None
    for prover in family:
        try:
            proposal = prover.propose() if not only_covering or prover.may_cover_start() else None
        except NotProved as obstacle:
            portfolio.settings.obstacles.insert(0, _Failed(str(obstacle)))
            continue
        if proposal and "start" not in proposal[1].omits:
            return _Found(family, *proposal)
        first = first or (proposal and _Found(family, *proposal))
    return first


class _Failed(NotProved):
    """A prover accepted the loop, and then met this. It says more than that prover's usual reason."""


def _families_for_reach(found: _Found | None, tried: list[Family]) -> list[Family]:
    """A last resort may have no such figure of its own, where the usual provers have one for the same starts."""
    if found is None:
        return tried
    alike = [each for each in tried if each[0].setting == found.family[0].setting]
    return [found.family, *alike] if found.family not in tried else [found.family]


def _furthest(portfolio: Portfolio, family: Family) -> Reach | None:
    for prover in reversed(family):
        try:
            if (reach := prover.reach()) is not None:
                return reach
        except NotProved as obstacle:
            portfolio.settings.obstacles.insert(0, _Failed(str(obstacle)))
    return None


def _covered_by(reach: Reach, family: Family, portfolio: Portfolio) -> _Found | None:
    """The solver may miss a period and yet find a longer one, which covers it."""
    timing, prover = portfolio.domain.timing, family[-1]
    if isinstance(timing, Clock) and isinstance(prover, QuadraticProver) and timing.period <= reach.up_to < math.inf:
        proof = prover.fastest(Clock(reach.up_to))
        return None if proof is None else _Found(family, *prover.with_barrier(proof))
    return None


def _obstacle(portfolio: Portfolio, tried: list[Family], options: Options) -> NotProved:
    obstacles = portfolio.settings.obstacles
    if obstacles and (not tried or isinstance(obstacles[0], _Failed)):
        return obstacles[0]
    return NotProved(next(filter(_is_strong_enough, tried), tried[0])[0].why_none(options.reach))
