"""A claim in sentences. They are written anew whenever a certificate is made or read, so they are free to improve."""

import math
from collections.abc import Iterable, Iterator
from decimal import ROUND_CEILING, Context

from epictrl.certificates import capacity_wording
from epictrl.certificates.claims import (
    FRACTION,
    USUAL_RISK,
    Claim,
    Coverage,
    Decays,
    Grows,
    MeetsConditions,
    Omission,
    Premise,
    Range,
    Rest,
    Settles,
    Stays,
    StaysUnder,
    Unsettled,
    Unstable,
)
from epictrl.certificates.jump_wording import JUMP_PREMISES, in_the_mean
from epictrl.certificates.set_point_wording import SET_POINT_PREMISES, stays_near
from epictrl.loop.observation import Observation
from epictrl.model import Plant

_WORTH_A_WARNING = 10_000
"""An overshoot by which even a small outbreak may first reach everyone."""

PREMISES: dict[Premise, str] = {
    "continuous time": (
        "The loop is the one in continuous time, input bounds and limited flows included, that simulate approximates. "
        "It is taken to have a solution for all time."
    ),
    "fixed gaps": "Each gap between samples is fixed by the time that it begins.",
    "watched always": "The trigger is watched continuously. With noise, simulate looks at it once a step.",
    "acts at once": "The rule acts at once. With noise, simulate looks once a step, so a long dt overshoots.",
    "constant parameters": "The parameters are constant in time.",
    "almost sure beyond": "Up to threshold_star the convergence is almost sure, but perhaps not in mean square.",
    "uniform rate": (
        "A uniform rate means one bound M exp(-r t) |x(0)| for all small starts. An outbreak may still end in another "
        "way."
    ),
    "not sufficient": (
        "The conditions are necessary, not sufficient: another plan may cost less. Nothing is claimed of stability."
    ),
    "floating point": (
        "The residuals are computed in floating point, by integrating again at a third of the plan's steps."
    ),
    "no narrow pulse": "No smooth pulse in time is so narrow that it vanishes at each of 20,001 even times.",
    "timed events": "At the plant's timed events the state jumps, and the adjoint with it.",
    "stationary pulses": (
        "The terms that hold the size of an event are charged at each firing, and are not integrated. Each such size "
        "is stationary within its bounds: a large change of it may still pay."
    ),
    "inputs in turn": "The Hamiltonian is minimised over each input in turn, with the others held.",
    "scanned minimum": "The Hamiltonian is not quadratic in the inputs, so its minimum is the least that a scan finds.",
    "priced supply": (
        "The Hamiltonian holds each supply's excess at the plan's price, which is never negative. The supply residual "
        "is the share of a supply by which the inputs overdraw it between nodes, where the controller cuts them back."
    ),
    **SET_POINT_PREMISES,
    **JUMP_PREMISES,
}


def headline(claim: Claim) -> str:
    """The first line. "certified" alone reads as a proof that the user's own outbreak ends, so it says where that is
    not what was proved."""
    verdict = claim.status + (f" ({claim.scope})" if claim.scope else "")
    if claim.kind == "necessary conditions":
        verdict = "necessary conditions only (no proof of stability or optimality)"
    if claim.empties:
        return "refuted only as to emptying a compartment" if claim.scope else "inconclusive: may empty a compartment"
    if claim.endemic:
        verdict += " to hold an endemic set point"
    if claim.status == "certified" and "rare paths" in claim.premises:
        verdict += ", in the almost-sure sense only"
    if isinstance(claim.statement, Decays) and claim.statement.sense == "in the mean":
        verdict += ", in the mean"
    if claim.status == "certified" and claim.coverage.part_of:
        verdict += ", in only PART of the region that was asked for"
    if claim.omits:
        return f"{verdict}, but NOT for the plant's own {claim.omits}"
    if claim.limited:
        verdict += ", letting a removal empty a compartment"
    if entry := claim.figure("entry_time"):
        return f"{verdict}, but only from t = {number(entry)} on"
    if _may_first_grow(claim):
        verdict += ", though cases may first grow"
    if claim.kind == "convergence" and (overshoot := claim.figure("overshoot") or 0) > _WORTH_A_WARNING:
        verdict += f", with an overshoot of up to {float(Context(2, ROUND_CEILING).create_decimal(str(overshoot))):.2g}"
    if (risk := claim.figure("exit_risk") or claim.figure("risk") or 0) > USUAL_RISK and claim.covers_start:
        verdict += f", with a risk of {number(risk)}"
    return verdict + (f", up to t = {number(claim.coverage.t_final)}" if claim.coverage.t_final else "")


def _may_first_grow(claim: Claim) -> bool:
    """Several states have some overshoot just from cases that pass between them, so for those the bar is higher."""
    decays = claim.statement
    if not (isinstance(decays, Decays) and decays.infected):
        return False
    slight = min(2 * len(decays.states), 10)
    return decays.waits or decays.sense == "almost surely" or (claim.figure("overshoot") or 1) > slight


def statement(claim: Claim) -> str:
    """What is claimed, in a way that is true when it is read alone. Empty for an inconclusive claim."""
    match claim.statement:
        case _ if claim.status == "inconclusive":
            return ""
        case Decays() as decays:
            return _qualified(claim, _decays(claim, decays))
        case Settles() as settles:
            return _settles(claim, settles)
        case Stays() as stays:
            return stays_near(claim, stays, _events(claim.coverage))
        case Grows() as grows:
            return _grows(grows)
        case Unstable() as unstable:
            return _unstable(unstable)
        case MeetsConditions() as plan:
            return _meets_conditions(claim, plan)
        case StaysUnder() as stays:
            return capacity_wording.statement(claim, stays)
    return ""


def reason(claim: Claim) -> str:
    """Why the status is not "certified", and what to change."""
    match claim.statement:
        case StaysUnder() as stays:
            return capacity_wording.reason(claim, stays)
        case Unsettled(figure="tau_star", own=period):
            return f"No proof was found for the period {number(period)}. {_periods_certified(claim)}"
        case Unsettled(figure="delay_star", own=delay):
            proved = number(claim.figure("delay_star"))
            return f"No proof was found for the delay {number(delay)}. The delay delay_star = {proved} is certified."
        case Unsettled(own=threshold, scope=scope):
            return (
                f"No proof was found for the threshold {number(threshold)}. Thresholds up to threshold_star = "
                f"{number(claim.figure('threshold_star'))} are certified, with the scope {scope!r}."
            )
        case Unstable(rest=rest, emptying=True):
            return (
                f"Near {_place(rest)}, the linearised loop is unstable at this period. So small outbreaks grow, or the "
                "held input empties a compartment, which can end the outbreak: all that is refuted is that it dies out "
                f"without emptying one. {_periods_certified(claim) or 'Try a shorter period.'} With unaided=False, a "
                "proof may allow the emptying."
            )
        case Grows(seasonal=True, rest=rest):
            mend = _ADVICE["none"] if rest.lever == "none" else "Act harder, or for more of the cycle."
            return f"Over a whole cycle, a small outbreak gains more than it loses. {mend}"
        case Grows(rest=rest, factor=None) if rest.lever == "gain":
            return "The most that the law can remove is less than the growth of a small outbreak. Raise the gain."
        case Grows(rest=rest) | Unstable(rest=rest):
            return (
                f"The loop linearised at {_place(rest)} is unstable. {_periods_certified(claim) or _ADVICE[rest.lever]}"
            )
    return ""


_ADVICE = {
    "gain": "Try a higher gain, or a shorter period if the law has one.",
    "offset": (
        "No gain changes that: an input that only multiplies the cases acts on a small outbreak through its value at "
        "no cases. Give the law an offset, or the input a floor."
    ),
    "none": "The plant has no input to change that.",
}


def assumptions(claim: Claim, observation: Observation | None, plant: Plant) -> tuple[str, ...]:
    """What the claim rests on, beginning with the starts that it admits."""
    coverage, plan = claim.coverage, claim.statement
    lines: list[str] = []
    if isinstance(plan, MeetsConditions):
        lines += _problem(plan)
    elif isinstance(plan, StaysUnder):
        lines += capacity_wording.assumptions(claim, plan)
    elif claim.status == "certified" or claim.values:
        lines += _starts(claim)
        lines += _ends(claim)
    lines += [_omission(claim, each) for each in coverage.omissions if each.why != "parameter"]
    if coverage.parameters:
        lines.append(f"The parameters take any values with {_listed(coverage.parameters)}.")
    lines += [_omission(claim, each) for each in coverage.omissions if each.why == "parameter"]
    first = [PREMISES[each] for each in claim.premises if each in ("uniform rate", "not sufficient")]
    last = [PREMISES[each] for each in claim.premises if PREMISES[each] not in first]
    reports = [] if isinstance(plan, MeetsConditions) else [_reports(coverage, observation or Observation(), plant)]
    return (*first, *lines, *reports, *last)


def _decays(claim: Claim, decays: Decays) -> str:
    subject = _subject(decays.states, decays.infected)
    x = subject if len(decays.states) == 1 else "x"
    named = f"x = {subject}" if 1 < len(decays.states) <= 6 else subject
    # A claim that can end says how the state moves until then, and not that it gets anywhere.
    verb = "falls" if claim.coverage.can_end else "dies out" if decays.infected else "tends to 0"
    rate, overshoot = claim.figure("decay_rate"), claim.figure("overshoot")
    envelope = f"{'' if overshoot == 1 else f'{number(overshoot)} '}exp(-{number(rate)} t) |{x}(0)|"
    if rate is None:
        text = f"{named} {verb} exponentially, at some rate"
    elif decays.sense == "almost surely":
        size = f"{x}(t)" if claim.coverage.non_negative else f"|{x}(t)|"
        text = f"{named} {verb} exponentially, almost surely: limsup ln {size} / t <= -{number(rate)}"
    elif decays.sense == "in the mean":
        text = f"{subject} {verb} exponentially, {in_the_mean(claim, decays, number(overshoot), number(rate))}"
    elif decays.sense == "in mean square":
        text = f"{named} {verb} exponentially, in mean square and almost surely: sqrt(E|{x}(t)|^2) <= {envelope}"
    else:
        text = f"{named} {verb} exponentially: |{x}(t)| <= {envelope}"
    if decays.gaps is not None:
        text += f" for every sequence of gaps up to {number(decays.gaps)}"
    if decays.period is not None:
        text += f" at the period {number(decays.period)}"
    if decays.limited:
        text += ", though a held removal may empty a compartment, and is limited there"
    return text + (", and cases stay non-negative with no flow out of them limited" if decays.unaided else "")


def _qualified(claim: Claim, text: str) -> str:
    """The text with its limits before it, and after it what they mean for the plant's own start."""
    coverage, limits = claim.coverage, []
    if any(each.why == "later" for each in coverage.omissions):
        limits.append(f"with t = 0 at the first update where {_listed(coverage.totals)}")
    if coverage.can_end:
        limits.append(f"until {_events(coverage)}")
    lead = " and ".join(limits)
    sentence = f"{lead[0].upper()}{lead[1:]}, {text}." if lead else f"{text}."
    if entry := claim.figure("entry_time"):
        return f"{sentence} Before t = {number(entry)} the plant's own outbreak may be as large as its population."
    if "start" in claim.omits:
        return f"{sentence} This does not show that the plant's own outbreak ends."
    if (risk := claim.figure("exit_risk")) is not None:
        by_then = f" by t = {number(coverage.t_final)}" if coverage.t_final else ""
        # The envelope holds for shorter gaps too, but with those an outbreak may last longer, and leave the region.
        any_gaps = isinstance(claim.statement, Decays) and claim.statement.gaps is not None
        own = "From the plant's own start" + (", at the law's own period," if any_gaps else "")
        if risk == 0:
            never = f"does not end{by_then}" if by_then else "never ends"
            return f"{sentence} {own} the claim {never}."
        return f"{sentence} {own} the chance that the claim ends{by_then} is at most {number(risk)}."
    return sentence


def _settles(claim: Claim, settles: Settles) -> str:
    level = "" if settles.level is None else f" ({settles.level:.7g}, 0)"
    text = f"({settles.susceptible}, {settles.infected}) tends to the disease-free state{level}"
    rate = claim.figure("decay_rate")
    exponent = "" if rate is None else f", and limsup ln {settles.infected}(t) / t <= -{number(rate)}"
    if claim.scope == "local":
        return f"With a probability that tends to 1 as the start nears it, {text}{exponent}."
    return f"{text} almost surely{exponent}."


def _grows(grows: Grows) -> str:
    subject = _subject(grows.rest.states, infected=True)
    if grows.factor is not None:
        sense, mean = (" in mean square", "the mean of ") if grows.noisy else ("", "")
        how = f"{mean}a small outbreak grows by a factor of at least {number(grows.factor)} each time t grows by "
        how += number(grows.period)
    elif grows.logarithm:
        sense, how = "", f"ln {subject} has a drift of more than {number(grows.rate)}"
    else:
        sense = " in the mean" if grows.noisy else ""
        how = f"a weighted sum of the cases grows at a rate of more than {number(grows.rate)}"
    return f"{subject} does not die out at a uniform exponential rate{sense}: near {_place(grows.rest)}, {how}."


def _unstable(unstable: Unstable) -> str:
    subject, near = _subject(unstable.rest.states, infected=False), f"near {_place(unstable.rest)}"
    if unstable.emptying:
        return (
            f"{subject} does not die out at a uniform exponential rate with cases non-negative unaided: {near}, small "
            "outbreaks grow or the held input empties a compartment."
        )
    sense = " in mean square" if unstable.mean_square else ""
    return f"{subject} does not tend to 0 at a uniform exponential rate{sense}: {near}, the loop is unstable{sense}."


def _meets_conditions(claim: Claim, plan: MeetsConditions) -> str:
    aims = [f"the integral of {plan.cost}"] if plan.cost else []
    aims += [f"the final {plan.terminal_cost}"] if plan.terminal_cost else []
    return (
        f"The plan meets Pontryagin's necessary conditions for minimising {' plus '.join(aims)} over "
        f"[0, {plan.t_final:g}], to a relative residual of at most {number(claim.figure('residual'))}."
    )


def _problem(plan: MeetsConditions) -> Iterator[str]:
    start = ", ".join(f"{name} = {value:g}" for name, value in plan.start.items())
    yield f"The plant follows its drift, without noise, from {start}."
    yield f"The problem has {'; '.join(map(_range, plan.limits))}."
    if plan.supplies:
        yield f"At every time the inputs must keep {'; '.join(plan.supplies)}."
    yield f"The cost, minimum and slackness residuals are relative to the size of the cost, at most {plan.scale:g}."


def _starts(claim: Claim) -> Iterator[str]:
    coverage = claim.coverage
    sign, limits = "non-negative " if coverage.non_negative else "", _listed([*coverage.region, *coverage.totals])
    if claim.scope == "local" and claim.status == "certified":
        yield "The start is non-negative and near the disease-free state. How near is not computed."
    elif coverage.region:
        yield f"The start is {sign or 'any state '}in the region {limits}."
    elif limits:
        later = " Every other non-negative start enters it in finite time, and is covered from the next update on."
        yield f"The start is non-negative with {limits}. The loop never leaves this set.{later * coverage.attracting}"
    else:
        positive = "".join(f" with {name} > 0" for name in coverage.positive)
        yield f"Every {sign}start{positive} is {'admissible' if coverage.can_end else 'covered'}."
    if coverage.part_of:
        yield f"That is only part of the region {_listed(coverage.part_of)}, and nothing is claimed of the rest."


def _ends(claim: Claim) -> Iterator[str]:
    if claim.coverage.can_end:
        in_the_mean = isinstance(claim.statement, Decays) and claim.statement.sense == "in mean square"
        stopped = " A mean counts such a path as 0 from then on." if in_the_mean else ""
        yield f"The claim holds only until {_events(claim.coverage)}.{stopped}"
        if claim.figure("tau_star") and claim.covers_start:
            yield "tau_star has the same limit. At another period the claim may end even from the plant's own start."


def _events(coverage: Coverage) -> str:
    events = ["the state leaves the region"] if coverage.region else []
    events += [f"the command for {each.quantity} leaves {_span(each)}" for each in coverage.commands[:3]]
    events += ["another command leaves its range"] if len(coverage.commands) > 3 else []
    return " or ".join([*events, *(f"{name} is empty" for name in coverage.emptied)])


def _omission(claim: Claim, omission: Omission) -> str:
    risk, allowed = claim.figure("exit_risk"), claim.coverage.risk
    bound = "No bound below 1" if risk in (None, 1) else f"No bound below {number(risk)}"
    return {
        "outside": "The plant's own x0 is not such a start, so the claim says nothing of it.",
        "later": "The plant's own x0 is outside that set, and the claim says nothing of its outbreak until it enters.",
        "near": "The plant's own x0 may not be near enough, so the claim says nothing of it.",
        "ended": "That is already so at the plant's own x0, of which the claim therefore says nothing.",
        "risk": f"{bound} is proved on the chance of that from the plant's own x0, where {number(allowed)} is allowed.",
        "unbounded": "The evidence has no bound on the chance of that from the plant's own x0. Certify it again.",
        "parameter": f"The plant's own {omission.name} = {number(omission.value)} is not among them.",
    }[omission.why]


def _reports(coverage: Coverage, observation: Observation, plant: Plant) -> str:
    ranged = any(each.quantity == FRACTION for each in coverage.parameters)
    if observation.is_exact and not ranged:
        return "The controller sees the true state, with no delay or error."
    if observation.streams:
        return (
            f"The controller sees only {flaws(observation, plant)}, as the observation describes. Every sample falls "
            "on a publication of what it reads: nothing is claimed of gaps that put one between two."
        )
    return f"The controller sees the state with {flaws(observation, plant, ranged=ranged)}."


def flaws(observation: Observation, plant: Plant, *, ranged: bool = False) -> str:
    """With `ranged`, the reported fraction is any in a range that was stated before."""
    if observation.streams:
        return f"the stream{'s' * (len(observation.streams) > 1)} {', '.join(observation.streams)}"
    errors = ["such a reported fraction"] if ranged else []
    errors += [f"a reported fraction of {observation.fraction:g}"] if observation.fraction != 1 and not ranged else []
    errors += [f"noise of {observation.noise:g}"] if observation.noise else []
    reported = observation.reported_states(plant)
    if errors and set(reported) != set(plant.states):
        errors[-1] += f" (on {_subject(reported, infected=False).strip('()') or 'no state'} alone)"
    return ", ".join([f"a delay of {observation.delay:g}"] * bool(observation.delay) + errors)


def _periods_certified(claim: Claim) -> str:
    if (gap := claim.figure("tau_star")) is None:
        return ""
    until = f", until {_events(claim.coverage)}" if claim.coverage.can_end else ""
    return f"Periods up to tau_star = {number(gap)} are certified{until}."


def _subject(states: tuple[str, ...], infected: bool) -> str:
    if len(states) > 6:
        return f"the vector of {len(states)} {'infected ' if infected else ''}states"
    return states[0] if len(states) == 1 else f"({', '.join(states)})"


def _place(rest: Rest) -> str:
    others = ", ".join(f"{name} = {value:.6g}" for name, value in rest.others.items())
    text = "the origin" if not others else "the disease-free state" + (f" ({others})" if len(rest.others) <= 6 else "")
    values = ", ".join(f"{name} = {number(value)}" for name, value in rest.params.items())
    return text + (f", with {values}" if values else "")


def _listed(ranges: Iterable[Range]) -> str:
    return ", ".join(map(_range, ranges))


def _range(limits: Range) -> str:
    if limits.low == limits.high:
        return f"any {limits.quantity}" if limits.low is None else f"{limits.quantity} = {number(limits.low)}"
    low = "" if limits.low is None else f"{number(limits.low)} <= "
    return low + limits.quantity + ("" if limits.high is None else f" <= {number(limits.high)}")


def _span(limits: Range) -> str:
    low, high = -math.inf if limits.low is None else limits.low, math.inf if limits.high is None else limits.high
    return f"[{number(low)}, {number(high)}]"


def number(value: float | None) -> str:
    """Every digit of a float, and no needless one. A figure is missing only in a file that was edited."""
    return "?" if value is None else repr(float(value)).removesuffix(".0")
