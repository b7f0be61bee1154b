"""`KnownPast`: what is known at t = 0 of a plant that has been running for some time."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import sympy as sp

from epictrl.loop.law import Array
from epictrl.loop.streams import Stream


@runtime_checkable
class KnownPast(Protocol):
    """Equally likely draws. Each array has a row for each."""

    @property
    def drawn(self) -> Mapping[str, Array]:
        """The states at t = 0, their totals over stages, and the uncertain parameters."""

    def early_reports(self, name: str, stream: Stream) -> Array:
        """What the stream's first reports count: a column for each that describes a time before 0."""

    def carried(self, name: str, stream: Stream) -> Mapping[sp.Symbol, Array]:
        """What the stream's tallies hold at t = 0."""
