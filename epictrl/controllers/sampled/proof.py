"""The certificate of sampled feedback: the search for evidence, and what a given piece of evidence supports.

The evidence holds the "setting", and either a "refutation" or some of: a proof for the controller's own "period", one
for the "longest" gap that is found, and the "limit" at which the linearised loop is unstable.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from epictrl.certificates import mean_square
from epictrl.certificates.certificate import Certificate, NotProved, TooLarge, searching
from epictrl.certificates.coverage import WHAT_IS_REFUTED, common_assumptions, loop_assumptions, qualified
from epictrl.certificates.linearised import Linearised, linearisations
from epictrl.certificates.mean_square import Proof
from epictrl.certificates.setting import Setting, number
from epictrl.controllers.gains import gain_matrix
from epictrl.controllers.sampled import failure
from epictrl.controllers.sampled.provers import Comparison, Prover, crossed_drain, prover_for, provers_to_try
from epictrl.model import Plant

if TYPE_CHECKING:
    from epictrl.controllers.sampled.controller import SampledFeedback


@searching()
def find_evidence(
    controller: SampledFeedback, plant: Plant, asked: Setting, unaided: bool | None, solver: str | None, tau_star: bool
) -> dict[str, Any]:
    """Raises `NotProved` where there is nothing to report."""
    attempt = functools.partial(_evidence, controller, plant, asked, solver=solver, tau_star=tau_star)
    if unaided is not None:
        return attempt(bool(unaided))
    strict, refusal = None, None
    try:
        if (strict := attempt(True)).get("period"):
            return strict
    except NotProved as obstacle:
        refusal = obstacle
    if drain := crossed_drain(plant, gain_matrix(controller.gain, plant), asked):
        # Such a gain leans on the flow's limit by design, so that is no fault of the period.
        try:
            return attempt(False)
        except NotProved as obstacle:
            if not (strict and (strict.get("longest") or isinstance(obstacle, TooLarge))):
                raise NotProved(
                    f"The gain drains {drain}, so the proof must let that flow be limited. {obstacle} Or give a matrix "
                    "gain whose rows read only what their inputs remove."
                ) from None
    if strict is None:
        raise NotProved(str(refusal))
    return strict


def _evidence(
    controller: SampledFeedback, plant: Plant, asked: Setting, unaided: bool, *, solver: str | None, tau_star: bool
) -> dict[str, Any]:
    gain, period = gain_matrix(controller.gain, plant), controller.period
    witnesses = functools.cache(lambda: list(linearisations(plant, gain, asked)))
    evidence: dict[str, Any] = {"setting": asked.to_dict(), "unaided": unaided}
    obstacle = None
    try:
        prover, own, longest = _search(provers_to_try(plant, gain, asked, unaided, solver), period, tau_star)
    except TooLarge:
        raise
    except NotProved as error:
        obstacle = error
    else:
        evidence |= {"setting": prover.loop.setting.to_dict(), "period": own, "longest": longest}
        if longest and (stable := prover.gap_of(longest)) < math.inf and failure.has_limit(prover.loop):
            limits = filter(None, (failure.propose_limit(each, stable) for each in witnesses()))
            evidence["limit"] = min(limits, key=lambda limit: limit["period"], default=None)
    if not evidence.get("period"):
        refutations = (failure.propose_refutation(each, period, unaided) for each in witnesses())
        evidence["refutation"] = next(filter(None, refutations), None)
        if obstacle and not evidence["refutation"]:
            raise obstacle
    return evidence


def _search(provers: Iterable[Prover], period: float, tau_star: bool) -> tuple[Prover, Proof | None, Proof | None]:
    """The first prover with a proof for the period or, failing that, for any; and its proofs of the two."""
    tried = []
    for prover in provers:
        tried.append(prover)
        if own := prover.at_period(period):
            return prover, own, prover.longest() if tau_star else None
    for prover in tried if tau_star else ():
        if longest := prover.longest():
            # The solver may miss a period and yet find a longer one, which covers it.
            gap = prover.gap_of(longest)
            return prover, prover.at_period(gap) if period <= gap < math.inf else None, longest
    raise NotProved(_why_none(tried[0], period, tau_star))


def _why_none(prover: Prover, period: float, searched: bool) -> str:
    if (rate := prover.method.best_rate()) <= 0:
        bounds = " and within its bounds" if prover.loop.saturates else ""
        return (
            f"Even applied continuously{bounds}, the feedback leaves a growth rate of {-rate + 0.0:.4g} in the worst "
            "case that the proof must cover. Raise the gain, or narrow region=."
        )
    if isinstance(prover, Comparison) and period > (gap := prover.gap_of({})):
        return (
            f"Cases are shown to stay non-negative unaided only for periods up to {gap:.6g}. Shorten the period, lower "
            "the gain, or pass unaided=False for a proof that lets the flow be limited."
        )
    mends = ["shorten the period"] * (not searched)
    mends += ["raise the gain against the noise" if prover.loop.noisy else "change the gain", "narrow region="]
    return (
        f"No Lyapunov function was found that passes the check, for {'any' if searched else 'this'} period. "
        f"{', '.join(mends).capitalize()}, or try another solver=."
    )


def supported(controller: SampledFeedback, plant: Plant, evidence: Mapping[str, Any]) -> Certificate:
    """The certificate that the evidence proves. Raises `NotProved` if a part of it fails."""
    gain, period = gain_matrix(controller.gain, plant), controller.period
    setting, unaided = Setting.from_dict(plant, evidence["setting"]), bool(evidence["unaided"])
    common: dict[str, Any] = {"plant": plant, "controller": controller, "evidence": evidence}
    own, longest, limit, refutation = (evidence.get(key) for key in ("period", "longest", "limit", "refutation"))
    values: dict[str, float] = {}
    assumptions = common_assumptions(plant, setting)
    if own or longest:
        prover = prover_for(plant, gain, setting, unaided)
        assumptions = loop_assumptions(prover.loop, "Each gap between samples is fixed by the time that it begins.")
        if longest:
            values["tau_star"] = max(prover.check_longest(longest), period if own else 0)
        if limit:
            values["tau_fail"] = failure.check_limit(Linearised(plant, gain, setting, limit["witness"]), limit)
    if own:
        values |= prover.check(own, period)
        values |= mean_square.safe_radius(prover.loop, values["overshoot"])
        gaps = f"for every sequence of gaps up to {number(period)}"
        claim = qualified(prover.loop, f"{mean_square.claim(prover.loop, values)} {gaps}{prover.addition}")
        return Certificate(
            status="certified", claim=claim, scope=prover.loop.scope, assumptions=assumptions, values=values, **common
        )
    advice = ""
    if longest:
        until = f", until {' or '.join(prover.loop.exits)}" if prover.loop.exits else ""
        advice = f"Periods up to tau_star = {number(values['tau_star'])} are certified{until}."
    if refutation:
        linearised = Linearised(plant, gain, setting, refutation["witness"])
        claim = failure.check_refutation(linearised, refutation, period, unaided)
        advice = advice or linearised.advice("Try a higher gain, or a shorter period.")
        reason = f"The loop linearised at {linearised.place} is unstable. {advice}"
        return Certificate(
            status="refuted",
            claim=claim,
            scope="local",
            assumptions=(WHAT_IS_REFUTED, *assumptions),
            values=values,
            reason=reason,
            **common,
        )
    if not longest:
        raise NotProved("The evidence holds no proof.")
    reason = f"No proof was found for the period {number(period)}. {advice}"
    return Certificate(status="inconclusive", assumptions=assumptions, values=values, reason=reason, **common)
