"""`Theorem`: the interface between a proof and its evidence."""

from typing import Annotated, ClassVar

import msgspec

from epictrl.certificates.check.setting import Finite, Setting
from epictrl.certificates.claims import Claim, Record
from epictrl.loop.closed import ClosedLoop
from epictrl.model import Feature

Positive = Annotated[float, msgspec.Meta(gt=0, le=1e308)]
NonNegative = Annotated[float, msgspec.Meta(ge=0, le=1e308)]
Numbers = list[Finite]
Matrix = list[list[Finite]]


class Theorem(Record, frozen=True, tag_field="theorem"):
    """A subclass is one theorem. Its fields are the evidence that it needs, and its `tag` is its name in files."""

    handles: ClassVar[tuple[Feature, ...]] = ()
    """The features of a plant that it takes into account."""

    def check(self, loop: ClosedLoop, setting: Setting) -> Claim:
        """What this evidence proves of the loop, where the setting says.

        Raises `NotProved` if the loop has another form than the theorem's, or if a condition fails. The evidence has
        its declared types, and is otherwise anyone's: no choice of it may give a false claim.
        """
        raise NotImplementedError
