"""`Outcome`: what the paths of an assurance did."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from epictrl.assurance.bounds import Tally
from epictrl.loop.law import Array


@dataclass(frozen=True, eq=False)
class Outcome:
    """The counts from which an `Assurance` follows.

    Attributes:
        random: Whether two paths can differ.
        tallies: At the step and then, if that decided, at half of it.
        draws: The uncertain values of every path in turn, where their source cannot be saved.
    """

    random: bool
    tallies: tuple[Tally, ...]
    warnings: tuple[str, ...] = ()
    draws: Mapping[str, Array] = field(default_factory=dict)
