"""A paper's own conditions, for a loop that has the paper's form under whatever names. No claim rests on them."""

import contextlib
from typing import Any

from epictrl.certificates.check.matching import isolation_sir, logistic_si
from epictrl.certificates.check.setting import Setting
from epictrl.errors import InputError
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import expand, monomial
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.commands import Commands
from epictrl.loop.sliding.law import SlidingLaw
from epictrl.loop.timing import Clock, Trigger, timing_of
from epictrl.model import symbol
from epictrl.plants import isolation, logistic

_PAPERS_EPSILON = 0.8


def published_conditions(loop: ClosedLoop, epsilon: float | None = None) -> dict[str, Any]:
    plant = loop.plant
    if plant.features:
        return {}
    if isinstance(loop.law, SlidingLaw):
        return dict(loop.law.published)
    if len(plant.infected) != 1 or len(plant.inputs) != 1 or loop.law.continuous or loop.law.integrators:
        return {}
    # These arise for signs or sizes for which a paper's formulas mean nothing.
    with contextlib.suppress(NotProved, InputError, ArithmeticError):
        commands = Commands(loop)
        terms, timing = expand(commands.by_input[plant.inputs[0]].value, commands.numbers), timing_of(commands)
        gain = float(terms.pop(monomial(symbol(plant.infected[0])), 0))
        if not terms and gain and isinstance(timing, Clock) and (match := isolation_sir(plant)):
            return _sampling_bounds(match.floats(), gain, _PAPERS_EPSILON if epsilon is None else epsilon)
        if not terms and isinstance(timing, Trigger) and (match := logistic_si(plant, Setting())):
            return _trigger_theorem(match.floats(), gain, timing)
    return {}


def _sampling_bounds(params: dict[str, float], gain: float, epsilon: float) -> dict[str, Any]:
    """The bounds (2.9) and (3.6) of Zhu, Liu, Dong and Wu (2025)."""
    result: dict[str, Any] = {"source": "Zhu, Liu, Dong and Wu (2025)", "epsilon": epsilon}
    for suffix, corrected in (("", False), ("_corrected", True)):
        for best, value in (("", epsilon), ("_best_epsilon", None)):
            quiet = isolation.deterministic_sampling_bound(params, gain, value, corrected=corrected)
            noisy = isolation.stochastic_sampling_bound(params, gain, value, corrected=corrected)
            result[f"tau_star{suffix}{best}"] = quiet.tau
            result[f"log10_tau_star_noisy{suffix}{best}"] = noisy.log10_tau
    note = "tau_star is the root of (2.9), which is for no noise; log10_tau_star_noisy is that of (3.6) at p = 1."
    return result | {"note": note}


def _trigger_theorem(params: dict[str, float], gain: float, trigger: Trigger) -> dict[str, Any]:
    theorem, number = (logistic.theorem5, 5) if trigger.power == 1 else (logistic.theorem4, 4)
    note = {"note": "The theorem is for no dwell time, so it does not cover this loop."} if trigger.dwell else {}
    source = f"Cai, Wang, Wang, Tang and Zhou (2023), Theorem {number}"
    return {"source": source, **theorem(params, gain, trigger.threshold), **note}
