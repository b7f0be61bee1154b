"""`check`: from a closed loop and evidence to the claim that it proves. Every certificate is made and verified here."""

from typing import Annotated

import msgspec
from msgspec.structs import replace

from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorem import Positive
from epictrl.certificates.check.theorems.comparison import Comparison
from epictrl.certificates.check.theorems.cycle import Cycle
from epictrl.certificates.check.theorems.growth import Growth
from epictrl.certificates.check.theorems.logarithm import Logarithm
from epictrl.certificates.check.theorems.logistic import LocalExponent, Volterra
from epictrl.certificates.check.theorems.period_map import Instability, MeanGrowth, require_unstable
from epictrl.certificates.check.theorems.quadratic import Quadratic
from epictrl.certificates.check.witness import Linearised, Witness
from epictrl.certificates.claims import Claim, Decays, Figures, Record, Unsettled
from epictrl.exact.obstacles import NotProved
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.commands import Commands
from epictrl.loop.timing import Clock, Trigger, timing_of

DecayProof = Comparison | Quadratic | Cycle | Logarithm
Proof = DecayProof | Volterra | LocalExponent
Refutation = Growth | MeanGrowth | Instability


class Reach(Record, frozen=True):
    """A proof for the same loop with another period, or another threshold. It covers every smaller one too."""

    up_to: Annotated[float, msgspec.Meta(gt=0)]
    proof: Proof


class Limit(Record, frozen=True):
    """A period at which the loop, linearised at the witness, is unstable."""

    period: Positive
    witness: Witness


class Evidence(Record, frozen=True):
    """A `proof` for the loop itself or a refutation, and what gives `tau_star` or `threshold_star`, and `tau_fail`."""

    setting: Setting
    proof: Proof | Refutation | None = None
    reach: Reach | None = None
    limit: Limit | None = None


def check(loop: ClosedLoop, evidence: Evidence) -> Claim:
    """Raises `NotProved` if any part of the evidence fails."""
    claim = None if evidence.proof is None else evidence.proof.check(loop, evidence.setting)
    if evidence.reach is not None:
        claim = _with_reach(loop, evidence.setting, evidence.reach, claim)
    if claim is None:
        raise NotProved("The evidence holds no proof.")
    if evidence.limit is not None:
        if not isinstance(timing_of(Commands(loop)), Clock):
            raise NotProved("Only a sampled law has a tau_fail.")
        require_unstable(Linearised(loop, evidence.setting, evidence.limit.witness), evidence.limit.period)
        claim = replace(claim, values=claim.values | {"tau_fail": evidence.limit.period})
    return replace(claim, values=_limits_first(claim.values))


def _with_reach(loop: ClosedLoop, setting: Setting, reach: Reach, own: Claim | None) -> Claim:
    timing = timing_of(Commands(loop))
    if not isinstance(timing, Clock | Trigger):
        raise NotProved("Only a sampled or triggered law, with no delay or memory, has a tau_star or a threshold_star.")
    wider = reach.proof.check(loop.loosened(reach.up_to), setting)
    if isinstance(timing, Clock):
        statement = Unsettled("tau_star", timing.period, wider.scope or "local")
    else:
        statement = Unsettled("threshold_star", timing.threshold, wider.scope or "local")
    # The figure speaks of the setting's starts, not of the chance that the plant's own leaves them.
    coverage = replace(wider.coverage, omissions=(), risk=None, t_final=None)
    if own is None:
        values: Figures = {statement.figure: reach.up_to}
        return Claim("inconclusive", "convergence", statement, None, values, coverage, wider.premises)
    if own.status != "certified":
        return replace(own, values={statement.figure: reach.up_to}, coverage=coverage)
    if (own.scope, replace(own.coverage, omissions=(), risk=None, t_final=None)) != (wider.scope, coverage):
        raise NotProved("The two proofs do not cover the same starts.")
    weaker = _sense(own) == "in mean square" and _sense(wider) == "almost surely"
    return replace(
        own,
        values=own.values | {statement.figure: max(reach.up_to, statement.own)},
        premises=(*own.premises, "almost sure beyond") if weaker else own.premises,
    )


def _sense(claim: Claim) -> str:
    return claim.statement.sense if isinstance(claim.statement, Decays) else "almost surely"


def _limits_first(values: Figures) -> Figures:
    first = {name: values[name] for name in ("tau_star", "tau_fail", "threshold_star") if name in values}
    return first | values
