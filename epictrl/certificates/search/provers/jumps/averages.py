"""The line that bounds the growth of ln I best where the susceptibles are at their mean."""

import math

from epictrl.certificates.check.evidence import Reach, slack_of
from epictrl.certificates.check.theorems.jumps.averages import Averages, LongRun
from epictrl.certificates.check.theorems.jumps.modes import Modes
from epictrl.certificates.claims import Claim
from epictrl.certificates.search.prover import DecayProver
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import value_range
from epictrl.exact.rationals import round_down
from epictrl.model import symbol


class AveragesProver(DecayProver):
    def __init__(self, modes: Modes) -> None:
        super().__init__(modes.all[0].enclosure, None)
        self.modes, self.long_run = modes, LongRun(modes)
        if not (means := self.long_run.means):
            raise NotProved("No state is lower on average than its range.")
        box = modes.all[0].box
        at_mean = box.changed({symbol(name): (0, mean) for name, mean in means.items()})
        noises = [value_range(table[0, 0], at_mean) for table in self.enclosure.tables[1:]]
        if not all(each.is_bounded for each in noises):
            raise NotProved("The noise has no bound.")
        tangent = [round_down(each.high if each.high > -each.low else each.low) for each in noises]
        self.proof = Averages({name: self._chord(name, tangent) for name in means}, tangent)
        self._rate = -float(self.long_run.exponent(self.proof.slopes, tangent))

    def _chord(self, name: str, tangent: list[float]) -> float:
        """How much the worst growth rises with this state, while the others that have a mean are 0."""
        top, others = (
            self.modes.domain.box.enclose(symbol(name)).high,
            dict.fromkeys(map(symbol, self.long_run.means), 0),
        )
        low, high = (
            max(
                value_range(self.long_run.growth(mode, tangent), mode.box.changed(others | {symbol(name): level})).high
                for mode in self.modes.all
            )
            for level in (0, top)
        )
        return round_down((high - low) / top, 12) if low < high < math.inf else 0.0

    def best_rate(self) -> float:
        return self._rate

    def propose(self) -> tuple[Averages, Claim] | None:
        return (self.proof, self.proof.claim(self.long_run)) if self._rate > 0 else None

    def reach(self) -> Reach | None:
        return Reach(math.inf, self.proof) if slack_of(self.modes.timing) and self._rate > 0 else None
