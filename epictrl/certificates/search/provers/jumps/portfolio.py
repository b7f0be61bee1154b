"""Which provers to try on a loop with regimes, events, whole people or a removal that stages share, and where."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from fractions import Fraction

from msgspec.structs import replace

from epictrl.certificates.check.domain import Domain
from epictrl.certificates.check.evidence import Evidence, Reach
from epictrl.certificates.check.features import JUMPS
from epictrl.certificates.check.setting import Setting, TotalRange, start_total
from epictrl.certificates.check.theorems.jumps.generator import UnboundedRate, shares_out_removal
from epictrl.certificates.check.theorems.jumps.modes import Modes, between_jumps, mean_field
from epictrl.certificates.search.lmi import searching
from epictrl.certificates.search.prover import DecayProver
from epictrl.certificates.search.provers.jumps.averages import AveragesProver
from epictrl.certificates.search.provers.jumps.coupled import CoupledProver
from epictrl.certificates.search.provers.jumps.moments import MomentsProver
from epictrl.certificates.search.settings import Settings
from epictrl.exact.box import Total
from epictrl.exact.intervals import Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational
from epictrl.loop.closed import ClosedLoop
from epictrl.model import Plant
from epictrl.model.events import Move

# The growth of this moment, over its order, is all but the almost-sure exponent.
_SMALL_POWER = 1e-4


def has_jumps(plant: Plant) -> bool:
    """Whether the plant is one for the theorems of docs/jumps.md."""
    return plant.demographic_noise or shares_out_removal(plant) or not plant.features.isdisjoint(JUMPS)


class JumpPortfolio:
    """The provers for one loop."""

    def __init__(self, loop: ClosedLoop, asked: Setting, solver: str | None, unaided: bool | None = None) -> None:
        self.loop, self.asked, self.solver, self.unaided = loop, asked, solver, unaided
        self.bare = between_jumps(mean_field(loop), replace(asked, region={}))
        self._of_sets: list[NotProved] = []
        self._of_provers: list[NotProved] = []

    @functools.cached_property
    def settings(self) -> list[Modes]:
        """The loop on each invariant set, the widest first."""
        usual = Settings(self.bare).invariant(("population", "not immune", "own"))
        candidates = [*(each.domain.setting.totals for each in usual), self._populations(), ()]
        found = []
        for totals in dict.fromkeys(candidates):
            try:
                found.append(Modes(self.loop, replace(self.bare.setting, totals=totals), on_time=True))
            except NotProved as obstacle:
                self._of_sets.append(obstacle)
        if not found:
            raise self._of_sets[-1]
        return found

    def _populations(self) -> tuple[TotalRange, ...]:
        """Each set of states that flows or events connect, at its own size. With no start, a region gives that."""
        bare, totals = self.bare, []
        for states in _connected(bare) if bare.in_orthant else ():
            balance, start = bare.flows.balance(states), start_total(bare.plant, states)
            asked = [rational(high) for name, (_, high) in self.asked.region.items() if name in states and high]
            high = max(balance.level, max(asked, default=Fraction(0)) if start is None else start)
            low = min(balance.floor, high if start is None else start)
            if isinstance(high, Fraction) and high:
                totals.append(TotalRange.of(Total(states, Interval(Fraction(0) if asked else low, high))))
        return tuple(totals)

    def strongest(self) -> Iterator[DecayProver]:
        """For decay that is sure, or in mean square, or for whole people in the mean."""
        for modes in self.settings:
            power = 2 if modes.is_random and not modes.whole_people else 1
            by_moments = functools.partial(MomentsProver, modes, power, self.unaided)
            by_forms = functools.partial(self._by_forms, modes)
            # A quadratic function does not show that a held removal leaves some cases.
            must_not_empty = self.unaided and modes.holds and not modes.is_random
            if modes.whole_people or must_not_empty or (len(modes.block) == 1 and not modes.holds):
                yield from self._accepting(by_moments)
            else:
                yield from self._accepting(*((by_forms, by_moments) if modes.holds else (by_moments, by_forms)))

    def _by_forms(self, modes: Modes) -> CoupledProver:
        return CoupledProver(Modes(self.loop, modes.setting, on_time=False) if modes.in_step else modes, self.solver)

    def weaker(self) -> Iterator[DecayProver]:
        """For decay in the mean; and first, for one infected state, almost surely at the far higher rate of that."""
        for modes in self.settings:
            if modes.is_random and not modes.whole_people:
                powers = (_SMALL_POWER, 1) if len(modes.block) == 1 else (1,)
                yield from self._accepting(*(functools.partial(MomentsProver, modes, p, self.unaided) for p in powers))
            with contextlib.suppress(NotProved):
                yield AveragesProver(modes)

    def _accepting(self, *makers: Callable[[], DecayProver]) -> Iterator[DecayProver]:
        for make in makers:
            try:
                prover = make()
            except NotProved as obstacle:
                self._of_provers.append(obstacle)
            else:
                yield prover

    def for_design(self) -> list[DecayProver]:
        if not (provers := list(self.strongest())):
            raise self._obstacle()
        return provers

    @searching()
    def evidence(self, *, reach: bool) -> Evidence:
        """Raises `NotProved`, with the reason, where there is nothing to report."""
        tried: list[DecayProver] = []
        failed: list[NotProved] = []
        for provers in (self.strongest(), self.weaker()):
            for prover in provers:
                tried.append(prover)
                try:
                    found = prover.propose()
                except NotProved as obstacle:
                    failed.append(obstacle)
                    continue
                if found:
                    return Evidence(prover.setting, found[0], self._reach(prover) if reach else None)
        for prover in tried if reach else ():
            if prover.prompt_rate() > 0 and (furthest := self._reach(prover)):
                return Evidence(prover.setting, None, furthest)
        raise failed[0] if failed else NotProved(self._why_none(tried)) if tried else self._obstacle()

    def _reach(self, prover: DecayProver) -> Reach | None:
        with contextlib.suppress(NotProved):
            if (found := prover.reach()) is not None:
                found.proof.check(self.loop.loosened(found.up_to), prover.setting)
                return found
        return None

    def _obstacle(self) -> NotProved:
        """Why no prover took the loop. A rate that has no bound may only lack a set that was turned down."""
        of_form = list(dict.fromkeys(str(each) for each in self._of_provers if not isinstance(each, UnboundedRate)))
        return NotProved(" ".join(of_form[:2])) if of_form else [*self._of_sets, *self._of_provers][0]

    def _why_none(self, tried: list[DecayProver]) -> str:
        rate = max(each.prompt_rate() for each in tried)
        if rate > 0:
            mend = "Shorten the period, or raise the gain" if self.bare.moving_inputs else "Act harder"
            return f"No Lyapunov function was found that passes the check. {mend}."
        modes = self.settings[0]
        if modes.holds and len(modes.block) > 1 and not any(isinstance(each, CoupledProver) for each in tried):
            return (
                "With stages or pulses on the cases, a sampled removal counts only by its least gain over the infected "
                f"states, and that leaves a growth rate of {-rate + 0.0:.4g}. Give a higher gain on their total."
            )
        mends = ["raise the gain"] * bool(self.bare.direct)
        mends += ["raise the least value of an input"] * (len(self.bare.direct) < len(self.loop.plant.inputs))
        mends += ["make the pulses larger or more frequent"] * any(each.is_timed for each in self.loop.plant.events)
        advice = f" {', or '.join(mends).capitalize()}." if mends else ""
        bounds = " and within its bounds" if modes.domain.saturates else ""
        acting = f"Even applied continuously{bounds}, the feedback" if self.bare.moving_inputs else "The loop"
        plant = self.loop.plant
        averaged = any(isinstance(each, AveragesProver) for each in tried)
        if plant.events and plant.diffuses_unless(self.asked.uncertain) and not averaged:
            advice += " Events are not counted here as lowering a state that noise moves, such as the susceptibles."
        if modes.whole_people:
            advice += " With whole people, vaccination does not count: by chance all may be susceptible."
        if self.asked.region:
            advice += " With regimes, events or whole people, region= does not narrow that case."
        return (
            f"{acting} leaves a growth rate of {-rate + 0.0:.4g} in the worst case that the proof must cover.{advice} "
            "No refutation is sought for such a plant; assure gives a statistical answer."
        )


def _connected(domain: Domain) -> list[tuple[str, ...]]:
    sets = [set(each) for each in domain.flows.populations()]
    for action in (action for event in domain.plant.events for action in event.actions):
        ends = {action.source, action.target} if isinstance(action, Move) else set()
        sets = [each for each in sets if not each & ends] + [set().union(*(each for each in sets if each & ends))]
    return [tuple(name for name in domain.plant.states if name in each) for each in sets if each]
