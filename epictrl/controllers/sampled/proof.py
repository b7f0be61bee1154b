"""The certificate of sampled feedback: the search for evidence, and what a given piece of evidence supports.

The evidence holds the "setting", and either a "refutation" or some of: a proof for the controller's own "period", one
for the "longest" gap that is found, and the "limit" at which the linearised loop is unstable.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from epictrl.certificates import mean_square
from epictrl.certificates.certificate import Certificate, NotProved
from epictrl.certificates.linearised import Linearised, linearisations
from epictrl.certificates.loop import common_assumptions
from epictrl.certificates.setting import Setting, number
from epictrl.controllers.gains import gain_matrix
from epictrl.controllers.sampled import failure
from epictrl.controllers.sampled.provers import Prover, prover_for, provers_to_try
from epictrl.model import Plant

if TYPE_CHECKING:
    from epictrl.controllers.sampled.controller import SampledFeedback


def find_evidence(
    controller: SampledFeedback, plant: Plant, asked: Setting, *, unaided: bool, solver: str | None, tau_star: bool
) -> dict[str, Any]:
    """Raises `NotProved` where there is nothing to report."""
    gain, period = gain_matrix(controller.gain, plant), controller.period
    witnesses = list(linearisations(plant, gain, asked))
    refutation = next(filter(None, (failure.propose_refutation(each, period, unaided) for each in witnesses)), None)
    tried: list[Prover] = []
    own = None
    try:
        for prover in provers_to_try(plant, gain, asked, unaided, solver):
            tried.append(prover)
            if refutation or (own := prover.at_period(period)):
                break
        chosen, longest = _with_longest(tried[-1:] if own else tried, tau_star)
        if longest and not own and not refutation and period <= chosen.gap_of(longest):
            own = chosen.at_period(longest.get("horizon", period))
    except NotProved:
        if not refutation:
            raise
        longest = None
    if not (own or longest):
        if not refutation:
            raise NotProved(_why_none(tried[0], tau_star))
        return {"setting": asked.to_dict(), "unaided": unaided, "refutation": refutation}
    stable = chosen.gap_of(longest) if longest else math.inf
    limits = [failure.propose_limit(each, stable) for each in witnesses] if stable < math.inf else []
    return {
        "setting": chosen.loop.setting.to_dict(),
        "unaided": unaided,
        "refutation": refutation,
        "period": own,
        "longest": longest,
        "limit": min(filter(None, limits), key=lambda limit: limit["period"], default=None),
    }


def _with_longest(provers: Sequence[Prover], wanted: bool) -> tuple[Prover, dict[str, Any] | None]:
    for prover in provers if wanted else ():
        if longest := prover.longest():
            return prover, longest
    return provers[0], None


def _why_none(prover: Prover, searched: bool) -> str:
    if (rate := prover.method.best_rate()) <= 0:
        bounds = " and within its bounds" if prover.loop.saturates else ""
        return (
            f"Even applied continuously{bounds}, the feedback leaves a growth rate of {-rate + 0.0:.4g} in the worst "
            "case that the proof must cover. Raise the gain, or narrow region=."
        )
    return (
        f"No Lyapunov function was found that passes the check, for {'any' if searched else 'this'} period. "
        "Raise the gain against the noise, narrow region=, or try another solver=."
    )


def supported(controller: SampledFeedback, plant: Plant, evidence: Mapping[str, Any]) -> Certificate:
    """The certificate that the evidence proves. Raises `NotProved` if a part of it fails."""
    gain, period = gain_matrix(controller.gain, plant), controller.period
    setting, unaided = Setting.from_dict(plant, evidence["setting"]), bool(evidence["unaided"])
    common: dict[str, Any] = {"plant": plant, "controller": controller, "evidence": evidence}
    own, longest, limit, refutation = (evidence.get(key) for key in ("period", "longest", "limit", "refutation"))
    values: dict[str, float] = {}
    assumptions = common_assumptions(setting)
    if own or longest:
        prover = prover_for(plant, gain, setting, unaided)
        assumptions = prover.loop.assumptions("Each gap between samples is fixed by the time that it begins.")
        if longest:
            values["tau_star"] = max(prover.check_longest(longest), period if own else 0)
        if limit:
            values["tau_fail"] = failure.check_limit(Linearised(plant, gain, setting, limit["witness"]), limit)
    if own:
        values |= prover.check(own, period)
        gaps = f"for every sequence of gaps up to {number(period)}"
        claim = f"{mean_square.claim(prover.loop, values)} {gaps}{prover.addition}."
        return Certificate(
            status="certified", claim=claim, scope=setting.scope, assumptions=assumptions, values=values, **common
        )
    advice = f"Periods up to tau_star = {number(values['tau_star'])} are certified." if longest else ""
    if refutation:
        linearised = Linearised(plant, gain, setting, refutation["witness"])
        claim = failure.check_refutation(linearised, refutation, period, unaided)
        reason = f"The loop linearised at {linearised.place} is unstable. {advice or 'Try a higher gain, or a shorter period.'}"
        return Certificate(
            status="refuted",
            claim=claim,
            scope="local",
            assumptions=assumptions,
            values=values,
            reason=reason,
            **common,
        )
    if not longest:
        raise NotProved("The evidence holds no proof.")
    reason = f"No proof was found for the period {number(period)}. {advice}"
    return Certificate(status="inconclusive", assumptions=assumptions, values=values, reason=reason, **common)
