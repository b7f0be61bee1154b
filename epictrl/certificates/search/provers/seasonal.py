"""Cuts and weights for the theorems on periodic loops, from the map over one cycle."""

import contextlib
import functools
import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from msgspec.structs import replace

from epictrl.certificates.check.evidence import DecayProof, Reach
from epictrl.certificates.check.theorems.comparison import Bounds
from epictrl.certificates.check.theorems.seasonal.phases import Cuts, Phases, Season, timed_expressions
from epictrl.certificates.check.theorems.seasonal.theorem import Seasonal, SeasonalGrowth
from epictrl.certificates.check.witness import Linearised
from epictrl.certificates.search.cutting import Estimate, sharpest
from epictrl.certificates.search.prover import DecayProver, Prover
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import round_down
from epictrl.loop.timing import Timing, Trigger

# A proof for the worst day has the smaller overshoot and covers other periods, so it gives way only to a clear gain.
_CLEARLY_BETTER = 1.5
# The two are compared by the time within which they promise a fall by this factor.
_FALL = 100
_SHARES_OF_BEST_RATE = (1 - 1e-6, 0.999, 0.99, 0.9)
_BARRIER_POWERS = (8.0, 32.0, 4.0, 1.0, 0.5)


def with_seasons(family: list[Prover]) -> list[Prover]:
    """The family, led by a proof over the cycle if the loop depends on time."""
    first = family[0]
    if isinstance(first, DecayProver) and first.enclosure.plant.infected and timed_expressions(first.enclosure.domain):
        return [SeasonalProver(first), *family]
    return family


class SeasonalProver(DecayProver):
    """It stands before `usual`, which prices the loop at its worst day, and adds to that one's reason."""

    def __init__(self, usual: DecayProver) -> None:
        super().__init__(usual.enclosure, usual.solver)
        self.usual, self.finding = usual, ""

    def fastest(self, timing: Timing) -> Seasonal | None:
        try:
            return self._fastest(Season(self.enclosure)) if self.enclosure.domain.non_negative else None
        except NotProved as obstacle:
            self.finding = f"That prices the loop at its worst time, as no proof over a cycle applies. {obstacle}"
            return None

    def _fastest(self, season: Season) -> Seasonal | None:
        for power in (2, 0) if self.enclosure.noisy else (2,):
            found = sharpest(season, functools.partial(Phases.above, power=Fraction(power)), sign=-1)
            if found.exponent < 0:
                to_beat = _CLEARLY_BETTER * self._worst_day_rate(season, found, power)
                if -found.exponent <= to_beat:
                    return None
                proof = _weighted(found, power)
                overshoot = proof.decay(self.enclosure, self.enclosure.timing).overshoot or 1
                return proof if proof.rate / math.log(_FALL * overshoot) > to_beat / math.log(_FALL) else None
            self.finding = (
                f"Over a whole cycle of {found.period:.6g}, the best bound found on the growth rate is still "
                f"{found.exponent:.4g}."
            )
        return None

    def _worst_day_rate(self, season: Season, found: Estimate, power: int) -> float:
        if isinstance(season.bounds, Bounds):
            worst = season.bounds.a_high + season.bounds.f_high
        else:
            worst = Phases(season, Cuts(found.cuts.times[-1:], found.cuts.in_pi)).above(Fraction(power))[0].own
        return -float(np.linalg.eigvals(worst.astype(float)).real.max())

    def barriers(self, proof: DecayProof) -> Iterator[Seasonal]:
        assert isinstance(proof, Seasonal)
        yield replace(proof, rate=0.0)
        for power in _BARRIER_POWERS if self.enclosure.noisy else ():
            yield replace(proof, rate=0.0, power=power)

    def reach(self) -> Reach | None:
        return None

    def why_none(self, searched_further: bool) -> str:
        return f"{self.usual.why_none(searched_further)} {self.finding}".strip()


def _weighted(found: Estimate, power: int) -> Seasonal:
    """Where the slowest mode leaves a compartment empty, the last digits of the rate cost a huge overshoot."""
    options, size = [], len(found.map)
    for share in _SHARES_OF_BEST_RATE:
        rate = round_down(-found.exponent * share, 7)
        slack = math.exp(min((-found.exponent - rate) * found.period, 500))
        with contextlib.suppress(np.linalg.LinAlgError):
            weights = np.linalg.solve(slack * np.eye(size) - found.map, np.ones(size))
            if weights.min() > 0:
                options.append(Seasonal(found.cuts, (weights / weights.max()).tolist(), rate, float(power)))
    if not options:
        raise NotProved("No weights were found that decay over a cycle.")
    most_even = max(min(each.weights) for each in options)
    return next(each for each in options if 10 * min(each.weights) >= most_even)


def seasonal_growth(linearised: Linearised) -> SeasonalGrowth:
    """The fastest-growing mode of the map over one cycle, at the lower bounds."""
    if isinstance(linearised.frozen.timing, Trigger):
        raise NotProved("A trigger is not refuted over a cycle.")
    found = sharpest(Season(linearised.frozen), Phases.below, sign=1)
    values, vectors = np.linalg.eig(found.map)
    mode = np.abs(vectors[:, values.real.argmax()])
    return SeasonalGrowth(linearised.witness, found.cuts, np.where(mode > 1e-12, mode, 0).tolist())
