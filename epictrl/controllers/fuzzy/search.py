"""The search for a sliding-mode certificate. Nothing here is trusted: `proof.check` decides."""

from collections.abc import Iterator
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from epictrl.controllers.fuzzy.estimate import Estimate, estimate_loop
from epictrl.controllers.fuzzy.loop import closed_loop
from epictrl.controllers.fuzzy.proof import Subject, read_subject
from epictrl.controllers.fuzzy.rest import exact_rest
from epictrl.controllers.fuzzy.witnesses import ScaledLoop
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational, round_down
from epictrl.model import Plant

if TYPE_CHECKING:
    from epictrl.controllers.fuzzy.controller import FuzzySlidingMode

_SHARES_OF_RATE = {True: (0.5, 0.2, 0.05, 0.01), False: (0.95, 0.75, 0.5, 0.2, 0.05, 0.01)}
"""Of the slowest vertex's rate, by whether the loop is forced: a faster rate would then cost a larger bound."""
_COMMAND_DEVIATIONS = 3


def find_evidence(
    controller: "FuzzySlidingMode", plant: Plant, region: Any, uncertain: Any, solver: str | None
) -> dict[str, Any]:
    model = controller.model
    evidence = {"region": region, "uncertain": uncertain, "centre": {} if uncertain else exact_rest(model, plant)}
    subject = read_subject(controller, plant, evidence)
    loop = closed_loop(controller, subject.form, [Fraction(1)] * len(model.inputs), subject.signs)
    estimate = estimate_loop(controller, loop)
    passed = _passed_shares(plant, subject, estimate)
    if min(passed) < 1:
        loop = closed_loop(controller, subject.form, list(map(rational, passed)), subject.signs)
    scaled = ScaledLoop(controller, loop, estimate)
    for rate in _rates(estimate.slowest, controller.decay_rate, loop.is_forced):
        proofs = {}
        for j, name in enumerate(model.states):
            if (proof := scaled.prove(j, rate, solver)) is None:
                break
            proofs[name] = proof
        else:
            return evidence | {"passed": passed, "decay_rate": rate, "states": proofs}
    if min(passed) < 1:
        raise NotProved(
            "The input's bounds will often cut the command, and no Lyapunov function was found that allows for it. "
            "Choose a set point whose steady input lies further inside the bounds, widen them, or narrow the region."
        )
    raise NotProved(
        "No common Lyapunov function for the state and the sliding variable passed the exact check. Narrow the region"
        f"{' or the uncertain ranges' if uncertain else ''}, or design with a decay_rate or larger gains."
    )


def _rates(slowest: float, wanted: float, forced: bool) -> Iterator[float]:
    rates = {round_down(share * slowest, 3) for share in _SHARES_OF_RATE[forced]}
    yield from sorted(rates | ({wanted} if 0 < wanted < slowest else set()), reverse=True)


def _passed_shares(plant: Plant, subject: Subject, estimate: Estimate) -> list[float]:
    """The least share of its command that each input's bounds pass, over the commands that the loop will give.

    A proof that stopped at a bound which paths meet all the time would be true, and of no use.
    """
    shares = []
    for name, size in zip(plant.inputs, estimate.commands, strict=True):
        room = min(abs(end - float(subject.centre[name])) for end in plant.bounds[name])
        reach = _COMMAND_DEVIATIONS * size
        shares.append(1.0 if room > reach else round_down(room / reach, 2) if room else 0.0)
    return shares
