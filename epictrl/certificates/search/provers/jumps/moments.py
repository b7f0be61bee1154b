"""Weights for the moments of the cases, by linear algebra alone."""

import contextlib
import functools
import math
from fractions import Fraction

import numpy as np
import scipy.linalg

from epictrl.certificates.check.evidence import Reach, slack_of
from epictrl.certificates.check.theorems.jumps.generator import Generator
from epictrl.certificates.check.theorems.jumps.modes import Modes
from epictrl.certificates.check.theorems.jumps.moments import MOST_WORK, Moments
from epictrl.certificates.check.theorems.jumps.timeline import Timeline
from epictrl.certificates.claims import Claim
from epictrl.certificates.search.bisection import largest
from epictrl.certificates.search.lmi import Matrix
from epictrl.certificates.search.prover import DecayProver
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational, round_down, round_up

# How near the ceilings are to their limits when the first cycle begins, and the phases of a cycle.
_ROUGH, _USUAL, _FINE = (3e-2, 16), (3e-3, 128), (2e-4, 512)
# Where the slowest mode leaves some compartments empty, the last digits of the rate cost a huge overshoot.
_SHARES_OF_BEST_RATE = (0.9999, 0.99, 0.9, 0.5, 0.1)
_MOST_CYCLES_WAITED, _MOST_BEFORE_CYCLES = 400, 128


class _Cycle:
    """The map of the weights over one cycle, or with no cycle their generator, in floating point."""

    def __init__(self, generator: Generator, timeline: Timeline, effort: tuple[float, int]) -> None:
        nearness, phases = effort
        phases = max(min(phases, MOST_WORK // (2 * generator.size**3)), 1)
        self.power, self.period = float(generator.power), float(timeline.period)
        self.wait, self.phases = _wait(timeline, nearness), (min(phases, _MOST_BEFORE_CYCLES), phases)
        levels = timeline.lead_in(rational(self.wait), 1)[1]
        if not self.period:
            self.matrix = generator.at(timeline.named(levels)).astype(float)
            self.rate = -float(np.linalg.eigvals(self.matrix).real.max()) / self.power
            return
        self.matrix = np.eye(generator.size)
        flow = functools.cache(lambda x, length: scipy.linalg.expm(generator.at(x).astype(float) * float(length)))
        for stretch in timeline.cycle(rational(self.wait), levels, phases):
            maps = [flow(each, stretch.length) for each in stretch.phases]
            for each in (*maps, *(generator.pulses[pulse].astype(float) for pulse in stretch.pulses)):
                self.matrix = self.matrix @ each
        radius = max(float(np.abs(np.linalg.eigvals(self.matrix)).max()), 1e-200)
        self.rate = -math.log(radius) / (self.power * self.period)

    def weights(self, rate: float) -> Matrix:
        """Those that fall by 1 each, beyond what the rate asks."""
        unit, pace = np.eye(len(self.matrix)), self.power * rate
        falling = unit - math.exp(pace * self.period) * self.matrix if self.period else -self.matrix - pace * unit
        weights = np.linalg.solve(falling, np.ones(len(unit)))
        return weights / np.abs(weights).max()


def _wait(timeline: Timeline, nearness: float) -> float:
    slopes = [float(timeline.cycle_map(each, timeline.last).slope) for each in timeline.ceilings]
    cycles = [math.log(nearness) / math.log(max(slope, 1e-9)) for slope in slopes if slope < 1]
    if not timeline.period:
        return round_up(min(max(cycles, default=0.0), 1e9), 2)
    return round_up(min(math.ceil(max(cycles, default=0)), _MOST_CYCLES_WAITED) * timeline.period, 12)


class MomentsProver(DecayProver):
    """Unless `unaided` is False, a held removal may empty a compartment only if no period is shown to avoid that."""

    def __init__(self, modes: Modes, power: float, unaided: bool | None = None) -> None:
        super().__init__(modes.all[0].enclosure, None)
        self.modes, self.power, self.unaided = modes, power, unaided
        self.generator, self.timeline = Generator(modes, rational(power)), Timeline(modes)
        self._cycle = self._sharp_enough()

    def _sharp_enough(self) -> _Cycle:
        rough = _Cycle(self.generator, self.timeline, _ROUGH)
        if not self.timeline.ceilings:
            return rough
        usual = _Cycle(self.generator, self.timeline, _USUAL)
        still_to_gain = (usual.rate - rough.rate) / 7
        near_the_edge = -2 * still_to_gain < usual.rate < 2 * still_to_gain
        return _Cycle(self.generator, self.timeline, _FINE) if near_the_edge else usual

    def best_rate(self) -> float:
        return self._cycle.rate

    def prompt_rate(self) -> float:
        if self.generator.lag == 1:
            return self.best_rate()
        prompt = Generator(self.modes, self.generator.power)
        prompt.lag = Fraction(1)
        return _Cycle(prompt, self.timeline, _USUAL).rate

    @property
    def _empties_unasked(self) -> bool:
        if self.unaided is False or not self.generator.may_empty:
            return False
        return bool(self.unaided) or 0 < self.generator.longest_gap < self.modes.require_clock().period

    def reaches(self, rate: float) -> bool:
        return not self._empties_unasked and self.best_rate() * _SHARES_OF_BEST_RATE[0] > rate * (1 + 1e-8)

    def propose(self) -> tuple[Moments, Claim] | None:
        cycle, candidates = self._cycle, []
        if cycle.rate > 0 and self._empties_unasked:
            raise NotProved(
                "The held removal may empty a compartment before the next sample. Pass unaided=False for a proof that "
                "lets its flow be limited there."
            )
        for share in _SHARES_OF_BEST_RATE if 0 < cycle.rate < math.inf else ():
            weights = cycle.weights(rate := round_down(cycle.rate * share, 9))
            if (weights > 0).all():
                proof = Moments(weights.tolist(), rate, self.power, cycle.wait, cycle.phases)
                candidates.append((weights.min() ** (-1 / max(self.power, 1)), proof))
        obstacle = None
        for spread, proof in candidates:
            if spread <= 10 * min(each for each, _ in candidates):
                try:
                    return proof, proof.claim(self.generator, self.timeline)
                except NotProved as error:
                    obstacle = error
        if obstacle:
            raise obstacle
        return None

    def reach(self) -> Reach | None:
        modes = self.modes
        if (slack := slack_of(modes.timing)) is None or modes.resets or modes.in_step:
            return None

        def proof_at(value: float) -> Moments | None:
            with contextlib.suppress(NotProved):
                looser = Modes(modes.loop.loosened(value), self.setting, on_time=False)
                found = MomentsProver(looser, self.power, self.unaided or None).propose()
                return None if found is None else found[0]
            return None

        if (proof := proof_at(math.inf)) is not None:
            return Reach(math.inf, proof)
        found = largest(proof_at, slack[1], tolerance=0.01) if modes.holds and self.prompt_rate() > 0 else None
        return None if found is None else Reach(*found)
