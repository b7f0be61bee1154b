"""The certificate of a trigger: the search for evidence, and what a given piece of evidence supports.

The evidence holds the "setting", and either a "refutation" or one or both of: a proof for the controller's "own"
threshold, and one for the "loosest" threshold that is found.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from epictrl.certificates.attempts import loops_to_try
from epictrl.certificates.certificate import Certificate, NotProved, searching
from epictrl.certificates.coverage import WHAT_IS_REFUTED, common_assumptions
from epictrl.certificates.invariant import Flows
from epictrl.certificates.linearised import Linearised, resting_inputs
from epictrl.certificates.loop import Loop, block_of, noise_reaches_block
from epictrl.certificates.quadratic import check_size
from epictrl.certificates.setting import Setting, number
from epictrl.controllers.base import Controller
from epictrl.controllers.triggers import refutation
from epictrl.controllers.triggers.general import Logarithmic, Quadratic
from epictrl.controllers.triggers.logistic import Linearisation, Volterra
from epictrl.controllers.triggers.rule import WATCHED_ALWAYS, Method, Rule
from epictrl.controllers.triggers.watched import watched_sums


def _stays_positive(rule: Rule) -> bool:
    """One infected state cannot cross zero: the held input is at most a multiple of it."""
    return len(rule.plant.infected) == 1 and not rule.dwell


def _stays_non_negative(rule: Rule, setting: Setting) -> bool:
    """Several can be kept from it too, where the input is a multiple of one of them and drains no other."""
    if _stays_positive(rule):
        return True
    plant, sums = rule.plant, watched_sums(rule.gain, rule.plant)
    if plant.compartmental or not plant.infected or rule.dwell or [len(names) for names in sums] != [1]:
        return False
    loop = Loop(plant, rule.matrix, Setting(uncertain=setting.uncertain), unaided=True)
    # The inputs vanish with the watched state.
    idle = Flows(plant, loop.flows.box.changed(resting_inputs(plant)))
    return loop.in_orthant and all((idle if (x,) in sums else loop.flows).stays_non_negative(x) for x in loop.block)


def _method(name: str, rule: Rule, setting: Setting) -> Method:
    if name in (Volterra.name, Linearisation.name):
        return (Volterra if name == Volterra.name else Linearisation)(rule, setting)
    loop = Loop(rule.plant, rule.matrix, setting, unaided=_stays_non_negative(rule, setting))
    return {Quadratic.name: Quadratic, Logarithmic.name: Logarithmic}[name](rule, loop)


def families(rule: Rule, asked: Setting, solver: str | None) -> Iterator[list[Method]]:
    """Lists of methods that share a scope: the first has the strongest claim, and the last the loosest threshold.

    Raises `NotProved` at the end if there were none.
    """
    tried, obstacles = False, []
    for paper in (Volterra, Linearisation):
        try:
            method: Method = paper(rule, asked)
        except NotProved:
            break
        tried = True
        yield [method]
    kinds: list[type[Quadratic | Logarithmic]] = [Quadratic]
    if _stays_positive(rule):
        kinds = [Quadratic, Logarithmic] if noise_reaches_block(rule.plant, asked) else [Logarithmic]
    unaided = _stays_non_negative(rule, asked)
    for loop in loops_to_try(rule.plant, rule.matrix, asked, unaided=unaided, sized=rule.power > 1):
        try:
            family: list[Method] = [kind(rule, loop, solver) for kind in kinds]
        except NotProved as obstacle:
            obstacles.append(obstacle)
        else:
            tried = True
            yield family
    if not tried:
        raise obstacles[0]


@searching()
def find_evidence(rule: Rule, threshold: float, asked: Setting, solver: str | None) -> dict[str, Any]:
    """Raises `NotProved` where there is nothing to report."""
    check_size(len(block_of(rule.plant)), len(watched_sums(rule.gain, rule.plant)))
    if witness := refutation.propose(rule, threshold, asked):
        return {"setting": asked.to_dict(), "refutation": witness}
    tried, own = [], None
    for family in families(rule, asked, solver):
        tried.append(family)
        if own := next(filter(None, (method.propose(threshold) for method in family)), None):
            tried = [family]
            break
    for family in tried:
        found = family[-1].loosest()
        if own or found:
            loosest = found and {"threshold": found[0], "proof": found[1]}
            return {"setting": family[0].setting.to_dict(), "own": own, "loosest": loosest}
    raise NotProved(NO_THRESHOLD)


NO_THRESHOLD = (
    "No Lyapunov function was found that passes the check, for any threshold. Raise the gain, shorten the dwell time "
    "if there is one, or narrow region=."
)


def supported(controller: Controller, rule: Rule, threshold: float, evidence: Mapping[str, Any]) -> Certificate:
    """The certificate that the evidence proves. Raises `NotProved` if a part of it fails."""
    setting = Setting.from_dict(rule.plant, evidence["setting"])
    common: dict[str, Any] = {"plant": rule.plant, "controller": controller, "evidence": evidence}
    if witness := evidence.get("refutation"):
        linearised = Linearised(rule.plant, rule.matrix, setting, witness["witness"])
        return Certificate(
            status="refuted",
            claim=refutation.check(rule, threshold, linearised, witness),
            scope="local",
            assumptions=(WHAT_IS_REFUTED, WATCHED_ALWAYS, *common_assumptions(rule.plant, setting)),
            reason="The most that the law can remove is less than the growth of a small outbreak. "
            + linearised.advice("Raise the gain."),
            **common,
        )
    own, loosest = evidence["own"], evidence["loosest"]
    values: dict[str, float] = {}
    if loosest:
        if not loosest["threshold"] > 0:
            raise NotProved("The proof covers no threshold.")
        widest = _method(loosest["proof"]["method"], rule, setting).check(loosest["proof"], loosest["threshold"])
        values["threshold_star"] = max(float(loosest["threshold"]), threshold if own else 0)
    if own:
        finding = _method(own["method"], rule, setting).check(own, threshold)
        assumptions = finding.assumptions
        if loosest and widest.assumptions != assumptions:
            raise NotProved("The two proofs do not cover the same starts.")
        if loosest and loosest["proof"]["method"] != own["method"]:
            assumptions += ("Up to threshold_star the convergence is almost sure, but perhaps not in mean square.",)
        values |= finding.values
        return Certificate(
            status="certified",
            claim=finding.claim,
            scope=finding.scope,
            assumptions=assumptions,
            values=values,
            **common,
        )
    if not loosest:
        raise NotProved("The evidence holds no proof.")
    reason = (
        f"No proof was found for the threshold {number(threshold)}. Thresholds up to threshold_star = "
        f"{number(values['threshold_star'])} are certified, with the scope {widest.scope!r}."
    )
    return Certificate(status="inconclusive", assumptions=widest.assumptions, values=values, reason=reason, **common)


@searching()
def loosest_threshold(rule: Rule, asked: Setting, solver: str | None) -> float:
    """The loosest threshold whose claim is not merely local, and holds through saturation."""
    for family in families(rule, asked, solver):
        method = family[-1]
        if not (isinstance(method, Linearisation) or method.setting.unsaturated) and (found := method.loosest()):
            method.check(found[1], found[0])
            return found[0]
    raise NotProved(NO_THRESHOLD)
