"""A sliding-mode or affine law keeps the regulated states near a set point, in mean square.

With x their distance from it and τ the claim's end, each has E[x_j(t)²; t < τ] <= spread_j² + M_j |x(0)|² exp(-2 a t).
From the plant's own start the chance of τ, up to `t_final` where noise persists, is at most `exit_risk`.

Proof: docs/sliding-mode.md, "Proof" and "Proof of the chance of an end".
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Annotated

import msgspec
from msgspec.structs import replace

from epictrl.certificates.check.setting import Ratio, Setting, all_stated, stated
from epictrl.certificates.check.theorem import Positive, Theorem
from epictrl.certificates.check.theorems.set_point.barriers import CERTAIN, Barrier, exit_risk
from epictrl.certificates.check.theorems.set_point.ends import Ends
from epictrl.certificates.check.theorems.set_point.polytope import Polytope, polytope_of
from epictrl.certificates.check.theorems.set_point.regulation import Regulation, regulation_of
from epictrl.certificates.check.theorems.set_point.spreads import StateBound
from epictrl.certificates.claims import Claim, Coverage, Figures, Omission, Premise, Range, Stays
from epictrl.exact.intervals import Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational, rationals, round_down, round_up
from epictrl.loop.closed import ClosedLoop
from epictrl.model import symbol
from epictrl.model.display import expression_text

Share = Annotated[float, msgspec.Meta(ge=0, le=1)]
_LEAST_RISK = Fraction(1, 10**15)


class SetPointBound(Theorem, frozen=True, tag="set point"):
    """Attributes:
    centre: The exact set point. A sliding-mode law's own floats stand for what is left out.
    passed: For each input, the least share of its command that the bounds pass before τ.
    rate: a.
    states: The proof for each regulated state.
    barriers: The proof of `exit_risk`. With None that is not claimed.
    """

    centre: dict[str, Ratio]
    passed: list[Share]
    rate: Positive
    states: dict[str, StateBound]
    barriers: Annotated[list[Barrier], msgspec.Meta(max_length=200)] | None = None

    def check(self, loop: ClosedLoop, setting: Setting) -> Claim:
        centre = {name: rational(value) for name, value in self.centre.items()}
        regulation, plant = regulation_of(loop, setting, self.states, centre), loop.plant
        passed = list(rationals(self.passed, (len(plant.inputs),)))
        polytope, ends = polytope_of(regulation, passed), Ends(regulation, passed)
        names = sorted(regulation.states, key=lambda name: name not in plant.infected)
        spread, whole = self._figures(regulation, polytope, names)

        coverage = Coverage(
            region=all_stated(regulation.region),
            commands=all_stated(ends.commands),
            emptied=ends.emptied,
            totals=tuple(_totals(regulation)),
            non_negative=plant.compartmental,
            parameters=all_stated(setting.parameters(plant)),
        )
        chance: Figures = {}
        if ends.start and coverage.can_end:
            chance, coverage = self._from_own_start(ends, passed, coverage)
        omissions = (*coverage.omissions, *setting.parameters_left_out(plant))
        at_risk = any(each.why == "risk" for each in omissions)
        return Claim(
            status="certified",
            kind="set point",
            statement=Stays(
                set_point={name: round_down(regulation.centre[name], 15) for name in names},
                noisy=polytope.is_noisy,
                needs_horizon=at_risk and polytope.noise_persists and setting.t_final is None,
                endemic=any(regulation.centre.get(name, 0) > 0 for name in plant.infected),
            ),
            scope="region" if coverage.can_end else "global",
            values={"spread": spread, **chance, **whole},
            coverage=replace(coverage, omissions=omissions),
            premises=tuple(_premises(regulation, ends)),
            covers_start=not omissions and bool(ends.start or not (coverage.can_end or coverage.totals)),
        )

    def _figures(
        self, regulation: Regulation, polytope: Polytope, names: list[str]
    ) -> tuple[dict[str, float], Figures]:
        """Each state's spread, and the figures of the whole."""
        rate = rational(self.rate)
        proved = {name: self.states[name].proved(polytope, regulation.states.index(name), rate) for name in names}
        spread = {name: round_up(Interval.of(square).sqrt().high) for name, (square, _) in proved.items()}
        _require_informative(regulation, spread)
        return spread, {
            "bound": round_up(sum(square for square, _ in proved.values())),
            "decay_rate": round_down(rate),
            "overshoot": round_up(sum(factor for _, factor in proved.values())),
        }

    def _from_own_start(self, ends: Ends, passed: Sequence[Fraction], coverage: Coverage) -> tuple[Figures, Coverage]:
        regulation, setting, start = ends.regulation, ends.regulation.setting, ends.start
        omission = None
        if any(start[name] not in allowed for name, allowed in regulation.region.items()):
            omission = Omission("outside")
        elif any(start[name] == 0 for name in ends.emptied):
            omission = Omission("ended")
        if self.barriers is None:
            return {}, replace(coverage, omissions=(omission or Omission("unbounded"),))

        risk, only_up_to_then = CERTAIN, False
        if omission is None:
            risk, only_up_to_then = exit_risk(ends, polytope_of(regulation, passed, off_centre=True), self.barriers)
            omission = Omission("risk") if risk > rational(setting.risk) else None
        return {"exit_risk": round_up(max(risk, _LEAST_RISK), 3) if risk else 0.0}, replace(
            coverage,
            risk=setting.risk,
            t_final=setting.t_final if only_up_to_then else None,
            omissions=(omission,) if omission else (),
        )


def _totals(regulation: Regulation) -> Iterator[Range]:
    for name, formula in regulation.eliminated.items():
        level, others = formula.as_coeff_Add()
        yield stated(expression_text(symbol(name) - others, regulation.plant.states), Interval.of(rational(level)))


def _premises(regulation: Regulation, ends: Ends) -> Iterator[Premise]:
    if ends.stays_empty:
        yield "stays empty"
    if mode := regulation.mode:
        stored = {**mode.set_point, **mode.steady_input}
        if any(value != rational(stored[name]) for name, value in regulation.centre.items()):
            yield "rounded set point"
        if mode.rho and not mode.smoothing:
            yield "any sign"
    yield "continuous time"


def _require_informative(regulation: Regulation, spread: Mapping[str, float]) -> None:
    """Paths count as 0 outside the region, so a bound as wide as the region is true even of a loop that diverges."""
    for name, ends in regulation.region.items():
        if not spread.get(name) or not ends.is_bounded:
            continue
        level = regulation.centre[name]
        if spread[name] == math.inf or rational(spread[name]) >= max(ends.high - level, level - ends.low):
            gains = f"a design with spread=[{name!r}]" if regulation.mode else "other gains"
            totals = "; and check that the plant's x0 has the set point's total" if regulation.eliminated else ""
            raise NotProved(
                f"The best bound found on the spread of {name}, {spread[name]:.4g}, reaches past its range "
                f"({float(ends.low):g}, {float(ends.high):g}), so it would hold even if every path left the region. "
                f"Try a wider region, less noise or {gains}{totals}."
            )
