"""`check`: from a closed loop and evidence to the claim that it proves. Every certificate is made and verified here."""

from typing import Annotated

import msgspec
from msgspec.structs import replace

from epictrl.certificates.check.features import require_covered
from epictrl.certificates.check.setting import Region, Setting, all_stated
from epictrl.certificates.check.theorem import Positive
from epictrl.certificates.check.theorems.capacity.theorem import Capacity
from epictrl.certificates.check.theorems.comparison import Comparison
from epictrl.certificates.check.theorems.cycle import Cycle
from epictrl.certificates.check.theorems.growth import Growth
from epictrl.certificates.check.theorems.jumps.averages import Averages
from epictrl.certificates.check.theorems.jumps.coupled import Coupled
from epictrl.certificates.check.theorems.jumps.moments import Moments
from epictrl.certificates.check.theorems.logarithm import Logarithm
from epictrl.certificates.check.theorems.logistic import LocalExponent, Volterra
from epictrl.certificates.check.theorems.majorant import Majorant
from epictrl.certificates.check.theorems.period_map import Instability, MeanGrowth, PeriodMap, require_unstable
from epictrl.certificates.check.theorems.quadratic import Quadratic
from epictrl.certificates.check.theorems.seasonal.theorem import Seasonal, SeasonalGrowth
from epictrl.certificates.check.theorems.set_point.theorem import SetPointBound
from epictrl.certificates.check.theorems.settling import Settling
from epictrl.certificates.check.theorems.spending import Spending
from epictrl.certificates.check.witness import Linearised, Witness
from epictrl.certificates.claims import FRACTION, Claim, Decays, Figures, Reachable, Record, Unsettled
from epictrl.exact.intervals import EVERYTHING, NON_NEGATIVE
from epictrl.exact.obstacles import NotProved
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.commands import Commands
from epictrl.loop.late_reports import require_plain
from epictrl.loop.timing import Clock, Pipeline, Timing, Trigger, timing_of

DecayProof = Comparison | Quadratic | Cycle | Logarithm | Majorant | Seasonal | Settling | Spending
JumpProof = Moments | Coupled | Averages
Proof = DecayProof | Volterra | LocalExponent | SetPointBound | JumpProof
Refutation = Growth | MeanGrowth | Instability | SeasonalGrowth


class Reach(Record, frozen=True):
    """A proof for the same loop with another period or threshold, and so every smaller one; or with another delay."""

    up_to: Annotated[float, msgspec.Meta(gt=0)]
    proof: Proof


class Limit(Record, frozen=True):
    """A period, or for a law with late reports a delay, at which the loop linearised at the witness is unstable."""

    at: Positive
    witness: Witness


class Evidence(Record, frozen=True):
    """A `proof` for the loop itself or a refutation, and what gives the figures that say how far its law could go.

    `asked` is the user's region, where the search has put another setting in its place.
    """

    setting: Setting
    proof: Proof | Refutation | Capacity | None = None
    reach: Reach | None = None
    limit: Limit | None = None
    asked: Region | None = None


def check(loop: ClosedLoop, evidence: Evidence) -> Claim:
    """Raises `NotProved` if any part of the evidence fails."""
    require_plain(loop)
    for proof in filter(None, [evidence.proof, evidence.reach.proof if evidence.reach else None]):
        require_covered(loop.plant, *proof.handles)
    if isinstance(evidence.proof, Capacity) and (evidence.reach or evidence.limit):
        raise NotProved("A capacity has no tau_star, tau_fail or threshold_star.")
    claim = None if evidence.proof is None else evidence.proof.check(loop, evidence.setting)
    if evidence.reach is not None:
        claim = _with_reach(loop, evidence.setting, evidence.reach, claim)
    if claim is None:
        raise NotProved("The evidence holds no proof.")
    if evidence.limit is not None:
        claim = replace(claim, values=claim.values | _failure(loop, evidence.setting, evidence.limit))
    ranged = any(each.quantity == FRACTION for each in claim.coverage.parameters)
    if evidence.setting.fractions is not None and claim.status == "certified" and not ranged:
        raise NotProved("The proof for this loop does not cover a range of reported fractions. Give one fraction.")
    if evidence.asked and claim.status != "refuted":
        claim = _with_asked(loop, evidence.setting, evidence.asked, claim)
    if loop.plant.series:
        claim = replace(claim, premises=(*claim.premises, "series in range"))
    return replace(claim, values=_limits_first(claim.values))


def slack_of(timing: Timing) -> tuple[Reachable, float] | None:
    """The figure that says how far a law with this timing could go, and the law's own value of it."""
    if isinstance(timing, Clock):
        return "tau_star", timing.period
    if isinstance(timing, Trigger):
        return "threshold_star", timing.threshold
    return ("delay_star", timing.delay) if isinstance(timing, Pipeline) and timing.delay else None


def _with_asked(loop: ClosedLoop, setting: Setting, region: Region, claim: Claim) -> Claim:
    asked, signs = Setting(region).states(loop.plant), NON_NEGATIVE if claim.coverage.non_negative else EVERYTHING
    if not setting.leaves_out_part_of(asked, loop.plant, signs):
        return claim
    return replace(claim, coverage=replace(claim.coverage, part_of=all_stated(asked)))


def _failure(loop: ClosedLoop, setting: Setting, limit: Limit) -> Figures:
    slack = slack_of(timing_of(Commands(loop)))
    if slack is None or slack[0] == "threshold_star":
        raise NotProved("Only a sampled law has a tau_fail or a delay_fail.")
    linearised = Linearised(loop.loosened(limit.at), setting, limit.witness)
    require_unstable(PeriodMap(linearised, linearised.timing, second_moment=linearised.enclosure.noisy))
    return {"tau_fail" if slack[0] == "tau_star" else "delay_fail": limit.at}


def _with_reach(loop: ClosedLoop, setting: Setting, reach: Reach, own: Claim | None) -> Claim:
    slack = slack_of(timing_of(Commands(loop)))
    if slack is None:
        raise NotProved("This law has no period, threshold or delay for a figure such as tau_star to speak of.")
    wider = reach.proof.check(loop.loosened(reach.up_to), setting)
    statement = Unsettled(*slack, wider.scope or "local")
    # The figure speaks of the setting's starts, and not of the chance that the claim ends from the plant's own.
    not_admitted = tuple(each for each in wider.coverage.omissions if each.why in ("parameter", "outside", "later"))
    coverage = replace(wider.coverage, omissions=not_admitted, risk=None, t_final=None)
    if own is None:
        values: Figures = {statement.figure: reach.up_to}
        return Claim("inconclusive", "convergence", statement, None, values, coverage, wider.premises)
    if own.status != "certified":
        return replace(own, values={statement.figure: reach.up_to}, coverage=coverage)
    if (own.scope, replace(own.coverage, omissions=not_admitted, risk=None, t_final=None)) != (wider.scope, coverage):
        raise NotProved("The two proofs do not cover the same starts.")
    if isinstance(own.statement, Decays) and own.statement.unaided and not isinstance(reach.proof, Comparison):
        raise NotProved("The proof of tau_star does not keep cases non-negative unaided, as the claim does.")
    if wider.limited and not own.limited:
        raise NotProved(f"The proof of {statement.figure} lets a removal empty a compartment, unlike the claim.")
    if _sense(own) != _sense(wider) and isinstance(reach.proof, JumpProof):
        raise NotProved("The two proofs do not show decay in the same sense.")
    weaker = _sense(own) == "in mean square" and _sense(wider) == "almost surely"
    furthest = max(reach.up_to, statement.own) if _extends(own, statement) else reach.up_to
    return replace(
        own,
        values=own.values | {statement.figure: furthest},
        premises=(*own.premises, "almost sure beyond") if weaker else own.premises,
    )


def _extends(own: Claim, figure: Unsettled) -> bool:
    """A proof over a cycle says nothing of shorter periods. One that leans on a limit may hold past `tau_fail`."""
    if not isinstance(own.statement, Decays):
        return True
    for_one_period = figure.figure == "tau_star" and own.statement.period is not None
    return not (for_one_period or own.limited)


def _sense(claim: Claim) -> str:
    return claim.statement.sense if isinstance(claim.statement, Decays) else "almost surely"


def _limits_first(values: Figures) -> Figures:
    first = {
        name: values[name]
        for name in ("tau_star", "tau_fail", "threshold_star", "delay_star", "delay_fail")
        if name in values
    }
    return first | values
