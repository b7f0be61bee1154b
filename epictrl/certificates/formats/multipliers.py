"""A trigger's proof in format 1 has a multiplier for each vertex. Today's vertices can be others, inside their hull."""

import contextlib

import numpy as np
from msgspec.structs import replace

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorems.quadratic import HeldSystem, Quadratic
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational, rationals
from epictrl.loop.closed import ClosedLoop

_STEPS = 200


def refitted(proof: Quadratic, loop: ClosedLoop, setting: Setting) -> Quadratic:
    """The proof with, for each vertex, the best multiplier in the range of those that it has."""
    if proof.trigger is None or not proof.trigger.multipliers:
        return proof
    enclosure = Enclosure.of(loop, setting)
    system, n = HeldSystem.of(enclosure, holding=True), enclosure.size
    p, threshold, rate = rationals(proof.P, (n, n)), rational(proof.trigger.threshold), rational(proof.rate)
    count = len(system.motion.vertices)
    with contextlib.suppress(NotProved):
        own = list(rationals(proof.trigger.multipliers, (count,)).reshape(-1, 1, 1))
        system.trigger(p, own, threshold, rate, 1).require()
        return proof
    try:
        at_zero, at_one = (
            np.array(system.trigger(p, [rationals([[value]])] * count, threshold, rate, 1).definite[1:], dtype=float)
            for value in (0, 1)
        )
    except OverflowError:
        return proof
    # The least eigenvalue is concave in the multiplier, so a third of the range can go at each step.
    low, high = (np.full((count, 1, 1), end(proof.trigger.multipliers)) for end in (min, max))
    for _ in range(_STEPS):
        with np.errstate(all="ignore"):
            left, right = low + (high - low) / 3, high - (high - low) / 3
            forms = [np.nan_to_num(at_zero + each * (at_one - at_zero)) for each in (left, right)]
        margins = [np.linalg.eigvalsh(each)[:, :1, None] for each in forms]
        low, high = np.where(margins[0] < margins[1], left, low), np.where(margins[0] < margins[1], high, right)
    return replace(proof, trigger=replace(proof.trigger, multipliers=low.ravel().tolist()))
