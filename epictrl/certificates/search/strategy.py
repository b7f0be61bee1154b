"""`find_evidence`: the order in which provers and refuters are tried, and which of their results is kept."""

import contextlib
import math
from dataclasses import dataclass, replace

import msgspec

from epictrl.certificates.check.evidence import Evidence, Proof, Reach
from epictrl.certificates.check.features import require_covered
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.claims import Claim
from epictrl.certificates.search.lmi import searching
from epictrl.certificates.search.portfolio import Family, Portfolio, is_strong_enough
from epictrl.certificates.search.provers.jumps.portfolio import JumpPortfolio, has_jumps
from epictrl.certificates.search.provers.quadratic import QuadraticProver
from epictrl.certificates.search.provers.seasonal import with_seasons
from epictrl.certificates.search.provers.set_point.prover import SetPointProver, in_place_of_convergence
from epictrl.certificates.search.refutations import Refuter
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.sliding.law import SlidingLaw
from epictrl.loop.timing import Clock, Pipeline


@dataclass(frozen=True)
class Options:
    """Attributes:
    reach: Whether to search for `tau_star`, `tau_fail` and `threshold_star` too.
    unaided: Whether a sampled law without noise must keep cases non-negative with no flow limited. None prefers that.
    """

    solver: str | None = None
    reach: bool = True
    unaided: bool | None = None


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
    return NotProved(next(filter(is_strong_enough, tried), tried[0])[0].why_none(options.reach))
