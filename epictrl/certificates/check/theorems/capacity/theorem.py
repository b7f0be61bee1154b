"""States stay under a capacity, surely or but for a bounded chance: the best of what three arguments show.

Proofs: docs/capacity.md.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Annotated

import msgspec

from epictrl.certificates.check.coverage import fraction_left_out, reported_range
from epictrl.certificates.check.setting import Setting, all_stated
from epictrl.certificates.check.theorem import Positive, Theorem
from epictrl.certificates.check.theorems.capacity.chain import Chain
from epictrl.certificates.check.theorems.capacity.episodes import Cover
from epictrl.certificates.check.theorems.capacity.outbreak import Bound, Outbreak
from epictrl.certificates.check.theorems.capacity.trajectory import Trajectory
from epictrl.certificates.claims import Claim, Coverage, Figures, StaysUnder
from epictrl.exact.intervals import End
from epictrl.exact.rationals import rational, round_up
from epictrl.loop.closed import ClosedLoop

LEAST_RISK = Fraction(1, 10**15)
"""No smaller chance is stated, unless it is 0."""


class Capacity(Theorem, frozen=True, tag="capacity"):
    """Attributes:
    limits: The capacity of each quantity.
    covers: Each gives levels and a risk. One may have the lowest levels, and another the least risk at the limits.
    chain, trajectory: Likewise, from the timing of the own start.
    """

    limits: Annotated[dict[str, Positive], msgspec.Meta(min_length=1)]
    covers: Annotated[list[Cover], msgspec.Meta(max_length=2)]
    chain: Chain | None = None
    trajectory: Trajectory | None = None

    def check(self, loop: ClosedLoop, setting: Setting) -> Claim:
        outbreak = Outbreak(loop, setting)
        anyway = Bound({text: outbreak.ceiling(text) for text in self.limits}, Fraction(0), endless=True)
        arguments: list[Cover | Chain | Trajectory | None] = [*self.covers, self.chain, self.trajectory]
        bounds = [*(each.bound(outbreak, self.limits) for each in arguments if each), anyway]
        allowed = rational(setting.risk)

        least = min((each for each in bounds if each.risk <= allowed), key=self._load)
        safest = min((each for each in bounds if self._load(each) <= 1), key=lambda each: each.risk, default=None)
        risk = Fraction(1) if safest is None else safest.risk
        values: Figures = {"risk": _stated_risk(risk, setting.risk)}
        if levels := _stated_levels(least.levels, self.limits):
            values["least_capacity"] = levels

        omissions = (*setting.parameters_left_out(loop.plant), *fraction_left_out(outbreak.domain))
        endless = least.endless and (safest is None or safest.endless)
        unsampled = outbreak.period is None and outbreak.domain.is_random and loop.law.output
        return Claim(
            status="certified" if risk <= allowed else "inconclusive",
            kind="capacity",
            statement=StaysUnder(self.limits, surely=least.risk == 0, curbed=least.levels != anyway.levels),
            values=values,
            coverage=Coverage(
                parameters=all_stated(setting.parameters(loop.plant) | reported_range(outbreak.domain)),
                risk=setting.risk,
                t_final=None if endless else setting.t_final,
                omissions=omissions,
            ),
            premises=("acts at once", "continuous time") if unsampled else ("continuous time",),
            covers_start=risk <= allowed and not omissions,
        )

    def _load(self, bound: Bound) -> End:
        """The largest share of a capacity that the levels take."""
        levels = bound.levels
        if math.inf in levels.values():
            return math.inf
        return max(levels[text] / rational(limit) for text, limit in self.limits.items())


def _stated_risk(risk: End, allowed: float) -> float:
    """Rounded up, though never past the risk that it was found to meet."""
    rounded = round_up(max(risk, LEAST_RISK), 3) if risk else 0.0
    return min(rounded, allowed) if risk <= rational(allowed) else rounded


def _stated_levels(levels: Mapping[str, End], limits: Mapping[str, float]) -> dict[str, float]:
    """Likewise."""
    return {
        text: min(round_up(level, 5), limits[text]) if level <= rational(limits[text]) else round_up(level, 5)
        for text, level in levels.items()
        if level < 10**308
    }
