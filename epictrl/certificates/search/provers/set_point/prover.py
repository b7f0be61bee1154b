"""The search for a proof about a set point: how much saturation to allow for, each state's bound, and the barriers."""

import contextlib
import math
from collections.abc import Iterator
from fractions import Fraction

from msgspec.structs import replace

from epictrl.certificates.check.domain import block_of
from epictrl.certificates.check.evidence import Evidence
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorems.set_point.ends import Ends
from epictrl.certificates.check.theorems.set_point.polytope import polytope_of
from epictrl.certificates.check.theorems.set_point.regulation import regulation_of, sliding_mode_of
from epictrl.certificates.check.theorems.set_point.theorem import SetPointBound
from epictrl.certificates.claims import Claim
from epictrl.certificates.search.prover import Prover
from epictrl.certificates.search.provers.set_point.barriers import BarrierSearch
from epictrl.certificates.search.provers.set_point.centre import affine_centre, sliding_centre
from epictrl.certificates.search.provers.set_point.moments import frozen_moments
from epictrl.certificates.search.provers.set_point.scaling import Scaled
from epictrl.certificates.search.provers.set_point.spreads import least_bound
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import CONSTANT, expand, monomial
from epictrl.exact.rationals import rational, round_down
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.commands import Commands
from epictrl.loop.sliding.law import SlidingLaw
from epictrl.model import Feature, symbol

_SHARES_OF_RATE = {True: (0.5, 0.2, 0.05, 0.01), False: (0.95, 0.75, 0.5, 0.2, 0.05, 0.01)}
"""Of the slowest vertex's rate, by whether the loop is driven: a faster rate would then cost a larger bound."""
_COMMAND_DEVIATIONS = 3
_WORTH_STATING = 0.8
_FURTHER_SHARES = (0.5, 0.15)
"""Of the usual share of a command that passes, to try while the command's range keeps the start from being covered."""


class SetPointProver(Prover):
    """Accepts a sliding-mode law, or a continuous affine one, on a plant that has a sector model in the region."""

    def __init__(self, loop: ClosedLoop, asked: Setting, solver: str | None) -> None:
        self.loop, self.setting, self.solver = loop, asked, solver
        mode = sliding_mode_of(loop, asked)
        self.centre = sliding_centre(loop.plant, asked, mode) if mode else affine_centre(loop, asked)
        self.regulation = regulation_of(loop, asked, mode.states if mode else self.centre, self.centre)
        unsaturated = polytope_of(self.regulation, [Fraction(1)] * len(loop.plant.inputs))
        self.driven, self.moments = unsaturated.has_constant, frozen_moments(self.regulation, unsaturated)
        self.usual_shares = list(self._usual_shares())

    def evidence(self) -> Evidence:
        """Raises `NotProved`, with the reason, if none is found."""
        if (found := self.propose()) is None:
            raise NotProved(self.why_none(searched_further=False))
        return Evidence(self.setting, found[0])

    def propose(self) -> tuple[SetPointBound, Claim] | None:
        if (usual := self._bounds(self.usual_shares)) is None:
            return None
        claim = usual.check(self.loop, self.setting)
        if not any(each.why == "risk" for each in claim.coverage.omissions):
            return usual, claim
        risk, barriers = self._barriers(self.usual_shares).best(below=_WORTH_STATING)
        if risk > self.setting.risk and claim.coverage.commands and (wider := self._allowing_more_saturation()):
            return wider
        usual = replace(usual, barriers=barriers)
        return usual, usual.check(self.loop, self.setting)

    def why_none(self, searched_further: bool) -> str:
        if min(self.usual_shares) < 1:
            return (
                "The input's bounds will often cut the command, and no Lyapunov function was found that allows for it. "
                "Choose a set point whose steady input lies further inside the bounds, widen them, or narrow the "
                "region."
            )
        ranges = " or the uncertain ranges" if self.setting.uncertain else ""
        if not self.regulation.mode:
            return f"No Lyapunov function passed the exact check. Narrow the region{ranges}, or change the gains."
        return (
            "No common Lyapunov function for the state and the sliding variable passed the exact check. Narrow the "
            f"region{ranges}, or design with a decay_rate or larger gains."
        )

    def _allowing_more_saturation(self) -> tuple[SetPointBound, Claim] | None:
        """A proof whose commands may go further past their bounds, if one covers the start. Its spreads are wider."""
        for factor in _FURTHER_SHARES:
            shares = [
                round_down(factor * share, 2) if bounds.low != -math.inf or bounds.high != math.inf else share
                for share, bounds in zip(self.usual_shares, self.regulation.bounds.values(), strict=True)
            ]
            risk, barriers = self._barriers(shares).best(below=self.setting.risk or _WORTH_STATING)
            if risk <= self.setting.risk and (proof := self._bounds(shares)):
                proof = replace(proof, barriers=barriers)
                with contextlib.suppress(NotProved):
                    return proof, proof.check(self.loop, self.setting)
        return None

    def _bounds(self, shares: list[float]) -> SetPointBound | None:
        """Each state's bound, at the fastest of some rates for which all have one."""
        polytope = polytope_of(self.regulation, list(map(rational, shares)))
        scaled = Scaled(self.regulation, polytope, self.moments, self.moments.sizes)
        for rate in self._rates():
            proofs = {}
            for j, name in enumerate(self.regulation.states):
                if (proof := least_bound(scaled, j, rate, self.moments.memories[j], self.solver)) is None:
                    break
                proofs[name] = proof
            else:
                centre = {name: str(value) for name, value in self.centre.items()}
                return SetPointBound(centre, shares, rate, proofs, barriers=[])
        return None

    def _barriers(self, shares: list[float]) -> BarrierSearch:
        passed = list(map(rational, shares))
        return BarrierSearch(Ends(self.regulation, passed), passed, self.moments, self.solver, driven=self.driven)

    def _rates(self) -> list[float]:
        slowest, law = self.moments.slowest, self.loop.law
        rates = {round_down(share * slowest, 3) for share in _SHARES_OF_RATE[self.driven]}
        if isinstance(law, SlidingLaw) and 0 < law.decay_rate < slowest:
            rates.add(law.decay_rate)
        return sorted(rates, reverse=True)

    def _usual_shares(self) -> Iterator[float]:
        """The least share of its command that each input's bounds pass, over the commands that the loop will give.

        A proof that stopped at a bound which paths meet all the time would be true, and of no use.
        """
        for (name, bounds), size in zip(self.regulation.bounds.items(), self.moments.commands, strict=True):
            steady = self.regulation.centre[name]
            room, reach = float(min(bounds.high - steady, steady - bounds.low)), _COMMAND_DEVIATIONS * float(size)
            yield 1.0 if room > reach else round_down(room / reach, 2) if room else 0.0


def in_place_of_convergence(loop: ClosedLoop, asked: Setting, solver: str | None, obstacle: NotProved) -> Evidence:
    """Evidence about a set point, for a law that seems to aim at one. `obstacle` kept convergence from being proved."""
    if loop.plant.features - {Feature.STAGES} or not _aims_elsewhere(loop):
        raise obstacle
    try:
        return SetPointProver(loop, asked, solver).evidence()
    except NotProved as other:
        raise NotProved(f"{obstacle} Nor is the law proved to hold a set point. {other}") from None


def _aims_elsewhere(loop: ClosedLoop) -> bool:
    """Whether the commands are affine in states that they do read, and do not all vanish with the infection."""
    commands = Commands(loop)
    terms = {term for each in commands.by_input.values() for term in expand(each.value, commands.numbers)}
    states, block = ({monomial(symbol(name)) for name in names} for names in (loop.plant.states, block_of(loop.plant)))
    return terms <= {CONSTANT, *states} and bool(terms & states) and not terms <= block
