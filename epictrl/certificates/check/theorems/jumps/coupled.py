"""Decay in mean square with regimes and jumps at random times, by a quadratic Lyapunov function for each mode.

A jump x -> x + D x at the rate λ adds to the drift of x'P x just what the drift λ D x and the noise sqrt(λ) D x would.
So each mode is a loop of the theorem in `quadratic`, and the chain adds Σ_j q_ij P_j to its inequalities.

Proof: docs/jumps.md, "A quadratic function for each regime".
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar

import msgspec
import numpy as np

from epictrl.certificates.check import lyapunov
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.features import JUMPS
from epictrl.certificates.check.lyapunov import Conditions, Form, Number
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorem import Matrix, NonNegative, Positive, Theorem
from epictrl.certificates.check.theorems.jumps.generator import stage_portions
from epictrl.certificates.check.theorems.jumps.modes import Mode, Modes
from epictrl.certificates.check.theorems.quadratic import Coefficients, HeldSystem, Pieces
from epictrl.certificates.claims import Claim, Sense
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import Polynomial, combine, expand, factor_out, value_range
from epictrl.exact.rationals import Exact, identity, rational, rationals, round_up
from epictrl.exact.tables import Table, constant_table, table_of, table_product, table_sum
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.timing import Clock
from epictrl.model import Feature


@dataclass(frozen=True)
class CoupledSystem:
    """Attributes:
    systems, regimes: Each mode's loop, and its regime.
    fresh: Whether the mode is one that a sample can leave behind.
    switching: The generator of the chain of modes.
    """

    systems: list[HeldSystem]
    regimes: list[int]
    fresh: list[bool]
    switching: Form

    @classmethod
    def of(cls, modes: Modes, enclosures: Sequence[Enclosure]) -> "CoupledSystem":
        holding = needs_clock(modes)
        systems = [HeldSystem.of(each, holding=holding) for each in enclosures]
        for i, j in np.argwhere(modes.switching):
            if not np.array_equal(systems[i].update, systems[j].update):
                raise NotProved("The input removes cases in only some regimes, which this proof does not cover.")
        fresh = [modes.after_sample(mode) == i for i, mode in enumerate(modes.all)]
        return cls(systems, [mode.regime for mode in modes.all], fresh, modes.switching)

    def _switched(self, i: int, forms: Sequence[Form]) -> Form:
        """What the chain adds to the drift of V in mode i, where each mode has one of these forms."""
        return sum((rate * form for rate, form in zip(self.switching[i], forms, strict=True) if rate), 0 * forms[i])

    def unheld(self, p: Sequence[Form], rate: Number) -> Conditions:
        """For a loop in which nothing is held."""
        result = Conditions(list(p), [])
        for i, system in enumerate(self.systems):
            falling = [each - self._switched(i, p) for each in system.motion.falling(p[i], rate, 1)]
            result += Conditions(falling, system.motion.against_walls(p[i]))
        return result

    def clock(
        self, p: Sequence[Form], unknowns: Sequence[Sequence[Form]], pieces: int, horizon: Number, rate: Number
    ) -> Conditions:
        """For every gap up to `horizon`. `p` has a form for each regime, and `unknowns` a list for each mode."""
        modes = zip(self.systems, self.regimes, unknowns, strict=True)
        forms = [system.clock_forms(p[regime], own) for system, regime, own in modes]
        result = Conditions([], [])
        for i, system in enumerate(self.systems):
            added = [self._switched(i, at_one_time) for at_one_time in zip(*forms, strict=True)]
            result += system.motion.stretch(forms[i], pieces, horizon, rate, 1, added)
            if self.fresh[i]:
                result += Conditions(
                    [p[self.regimes[i]] - system.update.T @ x @ system.update for x in forms[i][1:]], []
                )
        return result


def needs_clock(modes: Modes) -> bool:
    if modes.holds:
        modes.require_clock()
    return modes.holds or modes.resets


def with_jumps_as_noise(modes: Modes) -> list[Enclosure]:
    """For each mode, an enclosure in which quadratic forms have at least the drift that they have with the jumps."""
    if modes.whole_people:
        raise NotProved("Demographic noise has no bound in proportion to the cases, so the mean square is not covered.")
    return list(map(_with_jumps_as_noise, modes.all))


def _with_jumps_as_noise(mode: Mode) -> Enclosure:
    enclosure = copy.copy(mode.enclosure)
    drift, noises, n = _by_stage(enclosure), enclosure.tables[1:], enclosure.size
    for effect in [each for each in mode.effects if each.moves_cases]:
        if effect.event.is_timed:
            raise NotProved(f"{effect.name} moves cases at given times, so no quadratic function is tried.")
        change, rate = effect.linear(exactly=True), expand(effect.rate, effect.box)
        if not (most := value_range(rate, effect.box)).is_bounded:
            raise NotProved(f"The rate of {effect.event.name} has no bound that follows from the plant.")
        if enclosure.outer_limits and value_range(change[0, 0], effect.box).low < -1:
            raise NotProved(f"{effect.name} may ask for more cases than there are.")
        onto_x = constant_table(identity(drift.shape[1])[:n])
        drift = table_sum(drift, table_product(table_product(_diagonal(rate, n), change), onto_x))
        root = rational(round_up(abs(most).sqrt().high, 12))
        noises.append(table_product(change, constant_table(root * identity(drift.shape[1])[:n])))
    if enclosure.outer_limits and n > 1:
        name = enclosure.outer_limits[0]
        raise NotProved(f"A noisy flow into the infected can draw on {name} when that is empty, which is not covered.")
    vars(enclosure).pop("vertices", None)
    enclosure.tables, enclosure.box = [drift, *noises], mode.box
    return enclosure


def _by_stage(enclosure: Enclosure) -> Table:
    """The drift, with each stage's portion of a multiple of its chain's total written as that multiple of the stage."""
    drift, block = enclosure.tables[0].copy(), enclosure.block
    for name, (portion, chain) in stage_portions(enclosure.plant).items():
        row, places = drift[block.index(name)], list(map(block.index, chain))
        parts = [factor_out(entry, [portion]) for entry in row]
        multiples = [coefficients.get(portion, {}) for coefficients, _ in parts]
        if any(multiples[enclosure.size :]):
            raise NotProved(
                "A sampled removal from stages is covered only where no noise or event raises the cases. Let the input "
                "set a rate, as in 'I -> R: (gamma + u)*I', or apply it continuously."
            )
        if all(multiples[b] == multiples[places[0]] for b in places):
            for b in places:
                row[b] = combine([(1, parts[b][1]), (int(block[b] == name), multiples[b])])
    return drift


def _diagonal(entry: Polynomial, size: int) -> Table:
    return table_of([[entry if i == j else {} for j in range(size)] for i in range(size)], size)


class Coupled(Theorem, frozen=True, tag="coupled"):
    """Attributes:
    P: The form at a sample, for each regime.
    floor, overshoot: Numbers with floor I <= P <= floor overshoot² I in every regime.
    horizon, pieces, clocks: For a sampled law, P(c) in each mode, as `HeldSystem.clock_forms` takes it.
    """

    P: list[Matrix]
    rate: NonNegative
    floor: Positive
    overshoot: Positive
    horizon: NonNegative = 0.0
    pieces: Pieces = 1
    clocks: Annotated[list[Coefficients], msgspec.Meta(max_length=64)] = msgspec.field(default_factory=list)

    handles: ClassVar = (*JUMPS, Feature.SERIES)

    def check(self, loop: ClosedLoop, setting: Setting) -> Claim:
        modes = Modes(loop, setting, on_time=False)
        return self.claim(modes, CoupledSystem.of(modes, with_jumps_as_noise(modes)))

    def claim(self, modes: Modes, system: CoupledSystem) -> Claim:
        n = len(modes.block)
        p = list(rationals(self.P, (max(system.regimes) + 1, n, n)))
        if needs_clock(modes) and isinstance(modes.timing, Clock):
            if modes.timing.period > self.horizon:
                raise NotProved("The proof is for a shorter time between updates.")
            system.clock(p, self._unknowns(system), self.pieces, rational(self.horizon), rational(self.rate)).require()
        else:
            system.unheld(p, rational(self.rate)).require()
        for each in p:
            lyapunov.require_overshoot(each, [each], rational(self.floor), rational(self.overshoot))
        sense: Sense = "in mean square" if modes.is_random else "surely"
        return modes.claim(sense, self.rate, self.overshoot, any_gaps=True)

    def _unknowns(self, coupled: CoupledSystem) -> list[list[Exact]]:
        if len(self.clocks) != len(coupled.systems) or len(set(map(len, self.clocks))) > 1:
            raise NotProved("The evidence must give the same number of coefficients for each mode.")
        return [
            [rationals(first, (len(system.error),) * 2), *(rationals(x, (len(system.update),) * 2) for x in later)]
            for system, (first, *later) in zip(coupled.systems, self.clocks, strict=True)
        ]
