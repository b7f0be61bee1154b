"""`Outset`: a start in the middle of an outbreak, with the past that led to it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from epictrl.loop.law import Array
from epictrl.model import Plant


@dataclass(frozen=True, eq=False, repr=False)
class Outset:
    """Equally likely draws of a plant's parameters, and of its course up to today.

    Attributes:
        plant: The plant whose course it is. Its t = 0 is the first of `times`.
        times: Increasing, and ending with today.
        paths: For each state and input, and the regime if there is one, its values by draw and time.
        params: For each uncertain parameter of the plant, its value in each draw.
        date: Today, as a date if the table had dates, and else as the table's number.
    """

    plant: Plant
    times: Array
    paths: Mapping[str, Array]
    params: Mapping[str, Array]
    date: Any

    @property
    def time(self) -> float:
        """Today, in the plant's time."""
        return float(self.times[-1])
