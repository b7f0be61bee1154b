"""What the theorems of exponential decay share: the form of their result, and the way from it to a claim."""

from typing import ClassVar

from epictrl.certificates.check.coverage import convergence_claim
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.exits import Decay
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorem import Theorem
from epictrl.certificates.claims import Claim
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.timing import Timing
from epictrl.model import Feature


class DecayTheorem(Theorem, frozen=True):
    """A theorem about the loop's `Enclosure`.

    A subclass has a field `barrier`: more evidence of its own kind, or None. That need show no rate. It is chosen to
    keep the plant's own start far from where the claim ends, and without it no chance of such an end is proved.
    """

    handles: ClassVar = (Feature.SERIES,)

    unaided: ClassVar[bool] = False
    """Whether the theorem itself shows that cases stay non-negative."""

    def decay(self, enclosure: Enclosure, timing: Timing) -> Decay:
        """What the evidence proves of the enclosure, were its law to have this timing. Raises `NotProved`."""
        raise NotImplementedError

    def check(self, loop: ClosedLoop, setting: Setting) -> Claim:
        return self.claim(Enclosure.of(loop, setting, unaided=self.unaided))

    def claim(self, enclosure: Enclosure) -> Claim:
        barrier: DecayTheorem | None = self.barrier  # type: ignore[attr-defined]
        level = None if barrier is None else barrier.decay(enclosure, enclosure.timing)
        return convergence_claim(enclosure, self.decay(enclosure, enclosure.timing), level)
