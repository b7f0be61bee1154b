"""`Prover`: the interface of a search for one theorem's evidence."""

import contextlib
import math
from collections.abc import Iterator
from fractions import Fraction

from msgspec.structs import replace

from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.evidence import DecayProof, Proof, Reach, slack_of
from epictrl.certificates.check.exits import faces, level_risk
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.claims import Claim
from epictrl.exact.obstacles import NotProved
from epictrl.loop.timing import Clock, Timing, Trigger


class Prover:
    """One theorem, for one loop in one setting.

    The constructor raises `NotProved`, with the reason, unless it accepts the loop's form. A prover may be wrong in any
    way without harm, since the checker decides.
    """

    setting: Setting

    def propose(self) -> tuple[Proof, Claim] | None:
        """The best evidence found for the loop itself, and what the checker makes of it."""
        raise NotImplementedError

    def may_cover_start(self) -> bool:
        """False where a quick look shows that `propose` would not cover the plant's own start."""
        return True

    def reach(self) -> Reach | None:
        """Evidence for the longest period, or the loosest threshold, that is found."""
        return None

    def why_none(self, searched_further: bool) -> str:
        """The reason to give if nothing is found: for the loop itself, or with `searched_further` by `reach` either."""
        raise NotImplementedError


class DecayProver(Prover):
    """A prover of a `DecayTheorem`. A subclass writes `best_rate`, `fastest` and `barriers`, and perhaps `furthest`."""

    def __init__(self, enclosure: Enclosure, solver: str | None) -> None:
        self.enclosure, self.setting, self.solver = enclosure, enclosure.domain.setting, solver

    def best_rate(self) -> float:
        """A decay rate that no proof can pass."""
        raise NotImplementedError

    def prompt_rate(self) -> float:
        """`best_rate`, were the law to act at once on what it reads. Unlike that, it rises with the gain."""
        return self.best_rate()

    def fastest(self, timing: Timing) -> DecayProof | None:
        """The evidence with the best decay rate for a law with this timing."""
        raise NotImplementedError

    def reaches(self, rate: float) -> bool:
        """Whether `fastest` would reach this rate."""
        found = self.fastest(self.enclosure.timing)
        return found is not None and found.decay(self.enclosure, self.enclosure.timing).rate >= rate

    def barriers(self, proof: DecayProof) -> Iterator[DecayProof]:
        """Evidence that may keep the own start further from the claim's end than `proof` does, the cheapest first."""
        raise NotImplementedError

    def furthest(self) -> Reach | None:
        """`reach`, for a law whose held values matter."""
        return None

    def propose(self) -> tuple[Proof, Claim] | None:
        if (proof := self.fastest(self.enclosure.timing)) is None:
            return None
        return self.with_barrier(proof)

    def with_barrier(self, proof: DecayProof) -> tuple[Proof, Claim]:
        claim = proof.claim(self.enclosure)
        if not claim.coverage.can_end or self.enclosure.plant.x0 is None:
            return proof, claim
        best, least = proof, self._risk(proof)
        if any(each.why == "unbounded" for each in claim.coverage.omissions) and any(faces(self.enclosure)):
            candidates = self.barriers(proof)
            # Well below the risk that is put up with, a smaller figure is not worth a further search.
            while least > self.setting.risk / 50 and (barrier := next(candidates, None)) is not None:
                if (risk := self._risk(barrier)) < least:
                    best, least = barrier, risk
        proof = replace(proof, barrier=best)
        return proof, proof.claim(self.enclosure)

    def _risk(self, barrier: DecayProof) -> Fraction:
        with contextlib.suppress(NotProved):
            return level_risk(self.enclosure, barrier.decay(self.enclosure, self.enclosure.timing))
        return Fraction(1)

    def reach(self) -> Reach | None:
        if slack_of(self.enclosure.timing) is None:
            return None
        if self.enclosure.holds:
            return self.furthest()
        proof = self.fastest(self.enclosure.timing)
        return None if proof is None else Reach(math.inf, proof)

    def why_none(self, searched_further: bool) -> str:
        enclosure, domain = self.enclosure, self.enclosure.domain
        if (rate := self.best_rate()) <= 0:
            growth = f"a growth rate of {-rate + 0.0:.4g} in the worst case that the proof must cover"
            if not domain.moving_inputs:
                mend = "Raise the least value of an input, or narrow" if enclosure.plant.inputs else "Narrow"
                return f"The loop leaves {growth}. {mend} region=."
            bounds = " and within its bounds" if domain.saturates else ""
            return (
                f"Even applied continuously{bounds}, the feedback leaves {growth}. Raise the gain, or narrow region=."
            )
        gain = "raise the gain against the noise" if enclosure.noisy else "change the gain"
        where, mends = "", [gain, "narrow region="]
        if isinstance(enclosure.timing, Trigger) and enclosure.holds:
            where = f", for {'any' if searched_further else 'this'} threshold"
            mends = ["raise the gain", "shorten the dwell time if there is one", "narrow region="]
        elif enclosure.holds:
            for_any = searched_further and isinstance(enclosure.timing, Clock)
            where = f", for {'any' if for_any else 'this'} period"
            mends = mends if for_any else ["shorten the period", *mends]
        advice = ", ".join(mends).capitalize()
        return f"No Lyapunov function was found that passes the check{where}. {advice}, or try another solver=."
