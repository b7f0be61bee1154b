"""Decay in mean square: the search for a quadratic Lyapunov function, and its exact check.

One proof is a dict. "P" is the form in x at an update; "clock" covers gaps up to "horizon"; "multipliers" cover a
relative trigger up to "threshold". A trigger with a dwell time has both. "rate" is the decay rate that it shows.
"""

import functools
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from epictrl.certificates import lmi
from epictrl.certificates.certificate import NotProved
from epictrl.certificates.exact import (
    Exact,
    identity,
    is_positive_semidefinite,
    rational,
    rationals,
    round_down,
)
from epictrl.certificates.intervals import Interval
from epictrl.certificates.lmi import Conditions, Matrix
from epictrl.certificates.loop import Loop
from epictrl.certificates.quadratic import HeldSystem, require
from epictrl.certificates.scaling import Scaled, overshoot_of
from epictrl.certificates.search import largest

Proof = dict[str, Any]

_MOST_COEFFICIENTS = 65


class MeanSquare:
    """Proofs for one loop, whose gain is `command @ measure`."""

    def __init__(self, loop: Loop, measure: Exact, command: Exact, solver: str | None = None) -> None:
        self.system, self.solver = HeldSystem.of(loop, measure, command), solver

    @functools.cached_property
    def scaled(self) -> Scaled:
        return Scaled(self.system)

    def best_rate(self) -> float:
        """A decay rate that no proof can reach."""
        return self.scaled.fastest_decay

    def well_posed(self, horizon: float) -> float:
        """A proof covers all shorter gaps too, and the inequalities for a tiny one are ill conditioned."""
        return horizon and max(horizon, round_down(1e-3 / self.scaled.speed, 2))

    def propose(self, horizon: float | None, threshold: float | None, rate: float = 0.0) -> Proof | None:
        """What the solver offers, not yet checked exactly."""
        scaled, system = self.scaled, self.scaled.system
        count = 0 if threshold is None else len(system.vertices)
        sizes = [len(system.state), *[1] * count, *(system.clock_sizes() if horizon else [])]
        pieces = system.grid[0]  # also refuses a problem that is too large
        if rate >= scaled.fastest_decay:
            return None

        def conditions(unknowns: list[Matrix]) -> Conditions:
            p, multipliers, clock = unknowns[0], unknowns[1 : 1 + count], unknowns[1 + count :]
            wanted = Conditions([], [])
            if threshold is not None:
                wanted += system.trigger(p, multipliers, threshold, rate / scaled.speed)
            if horizon:
                wanted += system.clock(p, clock, pieces, horizon * scaled.speed, rate / scaled.speed)
            return wanted

        if (found := lmi.find(conditions, sizes, self.solver)) is None:
            return None
        # The margin that is left pays for a little more decay.
        spare = (
            0.4 * lmi.least_eigenvalue(conditions(found).definite) / -lmi.least_eigenvalue([-each for each in found])
        )
        p = scaled.state_form(found[0])
        proof = {"method": "mean square", "rate": round_down(rate + spare * scaled.speed / 2, 4), "P": p.tolist()}
        if threshold is not None:
            proof |= {"threshold": threshold, "multipliers": scaled.multipliers(found[1 : 1 + count])}
        if horizon:
            proof |= {"horizon": horizon, "pieces": pieces, "clock": scaled.clock_forms(found[1 + count :])}
        return proof | overshoot_of(p)

    def fastest(self, horizon: float | None, threshold: float | None) -> Proof | None:
        """The proposal with the best decay rate, to about 0.5%."""
        slow = self.propose(horizon, threshold)
        if slow is None:
            return None
        ceiling = self.scaled.fastest_decay
        attempt = functools.partial(self.propose, horizon, threshold)
        best = largest(
            lambda rate: slow if rate <= slow["rate"] else attempt(rate), ceiling / 2, ceiling=ceiling, tolerance=0.005
        )
        return slow if best is None else best[1]

    def check(self, proof: Mapping[str, Any], horizon: float | None, threshold: Any) -> dict[str, float]:
        """The decay rate and overshoot that `proof` shows for gaps up to `horizon` and triggers up to `threshold`."""
        system, n = self.system, len(self.system.state)
        p, rate = rationals(proof["P"], (n, n)), rational(proof["rate"])
        if rate <= 0 or (not horizon and threshold is None):
            raise NotProved("The proof shows no decay.")
        if threshold is not None:
            if not 0 <= rational(threshold) <= rational(proof["threshold"]):
                raise NotProved("The proof is for a smaller threshold.")
            multipliers = list(rationals(proof["multipliers"], (len(system.vertices),)).reshape(-1, 1, 1))
            require(system.trigger(p, multipliers, rational(proof["threshold"]), rate))
        if horizon:
            if rational(horizon) > rational(proof["horizon"]):
                raise NotProved("The proof is for a shorter time between updates.")
            first, *later = proof["clock"]
            if (pieces := rational(proof["pieces"])).denominator > 1 or len(later) > _MOST_COEFFICIENTS:
                raise ValueError(f"a clock has whole pieces, and at most {_MOST_COEFFICIENTS} coefficients")
            forms = [rationals(first, (len(system.error),) * 2)]
            forms += [rationals(each, (len(system.update),) * 2) for each in later]
            require(system.clock(p, forms, int(pieces), rational(proof["horizon"]), rate))
        floor, overshoot = rational(proof["floor"]), rational(proof["overshoot"])
        between = (p - floor * identity(n), floor * overshoot**2 * identity(n) - p)
        if floor <= 0 or overshoot < 1 or not all(map(is_positive_semidefinite, between)):
            raise NotProved("The overshoot does not follow from the Lyapunov function.")
        return {"decay_rate": round_down(rate), "overshoot": float(overshoot)}


def safe_radius(loop: Loop, overshoot: float) -> dict[str, float]:
    """Without noise, the size of x(0) up to which the envelope keeps every command within its bounds."""
    if loop.noisy or not loop.setting.unsaturated:
        return {}
    radii = []
    for row, ends in zip(loop.gain, loop.plant.bounds.values(), strict=True):
        room = min((abs(rational(end)) for end in ends if 0 < abs(end) < math.inf), default=None)
        if room and row.any():
            radii.append(room / (Interval.of(row @ row) ** Fraction(1, 2)).high / rational(overshoot))
    return {"safe_radius": round_down(min(radii))} if radii else {}


def claim(loop: Loop, values: Mapping[str, float]) -> str:
    """The words for the envelope that `values` describe."""
    x = loop.subject if len(loop.block) == 1 else "x"
    factor = "" if values["overshoot"] == 1 else f"{values['overshoot']!r} "
    envelope = f"{factor}exp(-{values['decay_rate']!r} t) |{x}(0)|"
    subject = loop.subject if len(loop.block) == 1 or len(loop.block) > 6 else f"x = {loop.subject}"
    verb = "dies out" if loop.plant.infected else "tends to 0"
    if loop.noisy:
        return f"{subject} {verb} exponentially, in mean square and almost surely: sqrt(E|{x}(t)|^2) <= {envelope}"
    return f"{subject} {verb} exponentially: |{x}(t)| <= {envelope}"
