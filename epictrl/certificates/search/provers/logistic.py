"""The two theorems for the logistic plant. They need no evidence, so only the loosest threshold is searched for."""

import contextlib

from epictrl.certificates.check.evidence import Proof, Reach
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorems.logistic import LocalExponent, LogisticLoop, Volterra
from epictrl.certificates.claims import Claim
from epictrl.certificates.search.bisection import loosest
from epictrl.certificates.search.prover import Prover
from epictrl.exact.obstacles import NotProved
from epictrl.loop.closed import ClosedLoop


class LogisticProver(Prover):
    def __init__(self, loop: ClosedLoop, asked: Setting, theorem: Volterra | LocalExponent) -> None:
        logistic = LogisticLoop(loop, asked)
        self.loop, self.setting, self.theorem, self.triggered = loop, logistic.setting, theorem, logistic.triggered

    def propose(self, loop: ClosedLoop | None = None) -> tuple[Proof, Claim] | None:
        with contextlib.suppress(NotProved):
            return self.theorem, self.theorem.check(loop or self.loop, self.setting)
        return None

    def reach(self) -> Reach | None:
        found = loosest(lambda threshold: self.propose(self.loop.loosened(threshold))) if self.triggered else None
        return None if found is None else Reach(found[0], self.theorem)

    def why_none(self, searched_further: bool) -> str:
        return "The least that the law removes is less than the growth of a small outbreak. Raise the gain."
