"""What a trigger guarantees between updates, and the interface of the methods that prove things from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from epictrl.certificates.certificate import NotProved, Scope
from epictrl.certificates.exact import Exact, rational, rationals, round_up, zeros
from epictrl.certificates.intervals import ZERO, Interval
from epictrl.certificates.loop import Loop
from epictrl.certificates.polynomials import monomial, value_range
from epictrl.certificates.search import largest
from epictrl.certificates.setting import Setting
from epictrl.controllers.gains import gain_matrix
from epictrl.controllers.triggers.watched import watched_sums
from epictrl.loop.law import Array
from epictrl.model import Plant, symbol

Proof = dict[str, Any]

WATCHED_ALWAYS = "The trigger is watched continuously. With noise, simulate looks at it once a step."


@dataclass(frozen=True, eq=False)
class Rule:
    """Once the dwell time has passed, |y - y(t_k)| <= threshold |y|^power until the next update."""

    plant: Plant
    gain: float | Array
    power: int
    dwell: float

    @property
    def matrix(self) -> Array:
        return gain_matrix(self.gain, self.plant)

    def factors(self, loop: Loop) -> tuple[Exact, Exact]:
        """C and L, with y = C x and K = L C."""
        sums = watched_sums(self.gain, self.plant)
        command = zeros(len(loop.gain), len(sums))
        for column, names in enumerate(sums):
            command[:, column] = loop.gain[:, loop.block.index(names[0])]
        return rationals([[int(name in names) for name in loop.block] for names in sums]), command

    def reach(self, loop: Loop) -> Fraction:
        """A bound on |y|^(power - 1), which turns the threshold into a relative one."""
        if self.power == 1:
            return Fraction(1)
        sums = watched_sums(self.gain, self.plant)
        sizes = [abs(value_range({monomial(symbol(name)): Fraction(1) for name in names}, loop.box)) for names in sums]
        size: Interval = sizes[0] if len(sizes) == 1 else sum((each**2 for each in sizes), ZERO) ** Fraction(1, 2)
        if not size.is_bounded:
            raise NotProved(
                f"The quadratic trigger is loose where {loop.subject} is large, and the plant does not bound it. "
                "Give region= a range for it."
            )
        return rational(round_up(size.high))


@dataclass(frozen=True)
class Finding:
    claim: str
    scope: Scope
    assumptions: tuple[str, ...]
    values: Mapping[str, float] = field(default_factory=dict)


class Method:
    """A way to prove a claim for a threshold, and with it for every smaller one."""

    name: str
    setting: Setting

    def check(self, proof: Mapping[str, Any], threshold: float) -> Finding:
        """What the proof shows. Raises `NotProved`."""
        raise NotImplementedError

    def guess(self, threshold: float) -> Proof | None:
        """The proof's numbers, not yet checked."""
        return {}

    def propose(self, threshold: float) -> Proof | None:
        if (proof := self.guess(threshold)) is None:
            return None
        try:
            self.check(proof, threshold)
        except NotProved:
            return None
        return proof | {"method": self.name}

    def loosest(self) -> tuple[float, Proof] | None:
        found = largest(self.propose, 0.5, tolerance=1e-6)
        # A limit such as 0.825 may itself be covered.
        if found and (proof := self.propose(neat := round_up(found[0], 5))):
            return neat, proof
        return found
