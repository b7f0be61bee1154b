"""Past values: those that a late report shows, and those that the plant itself reads with `past`.

Time is cut into windows, of which a whole number make up the delay. In each window a few `points` are stored in a ring.
One delay later they are loaded, and the past is the polynomial through them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from epictrl.loop.law import Array
from epictrl.model import TIME, symbol
from epictrl.simulation.layout import Integers
from epictrl.simulation.symbols import family

_JUST_BEFORE = 1e-6
_ADAPTIVE_WINDOWS = 4000
_REPORTED_WINDOWS = 256
"""A report's delay needs no more windows than this, unless they would be over eight steps long."""


class Line(NamedTuple):
    """The rows whose values are remembered for one delay. `delay` is None for the observation's.

    With `keeps_constants`, a value that stands still comes back to the last bit, as `past(b, 5) == 1` needs. Sources
    that are `numbered`, as the regime is, have no values in between, and are held through each window.
    """

    name: str
    sources: tuple[sp.Symbol, ...]
    points: int
    delay: sp.Expr | None = None
    keeps_constants: bool = True
    numbered: tuple[sp.Symbol, ...] = ()

    @property
    def width(self) -> sp.Symbol:
        return symbol(f"width:{self.name}")

    @property
    def origin(self) -> sp.Symbol:
        """Where the present window begins."""
        return symbol(f"origin:{self.name}")

    @property
    def seen(self) -> list[list[sp.Symbol]]:
        """The rows of the loaded values, by point and source."""
        return [family(f"seen:{self.name}:{point}", self.sources) for point in range(self.points)]

    def past(self, source: sp.Symbol) -> sp.Expr:
        """Lagrange's polynomial through the source's equally spaced past values."""
        values = [rows[self.sources.index(source)] for rows in self.seen]
        if source in self.numbered:
            return values[0]
        place, nodes = (TIME - self.origin) / self.width * (self.points - 1), range(self.points)
        weights = [sp.Mul(*((place - j) / (i - j) for j in nodes if j != i)) for i in nodes]
        base = values[0] if self.keeps_constants else 0
        return sp.Add(base, *(weight * (value - base) for weight, value in zip(weights, values, strict=True)))


def window_width(line: Line, delay: float, dt: float, t_final: float) -> float:
    if line.points > 2:
        return delay / math.ceil(delay / min(dt, t_final / _ADAPTIVE_WINDOWS))
    steps = math.ceil(delay / dt * (1 - 1e-12))
    return delay / (min(steps, max(_REPORTED_WINDOWS, steps // 8)) if line.delay is None else steps)


@dataclass(frozen=True)
class History:
    """A line in one run.

    The observation's windows share their ends. The plant's do not, since an input or a state may jump there: a window
    is opened after the updates and events at its start, and closed before those at its end.
    """

    line: Line
    delay: float
    width: float
    t_final: float

    @property
    def of_plant(self) -> bool:
        return self.line.delay is not None

    @property
    def spacing(self) -> float:
        """The time between two stored points."""
        return self.width / max(self.line.points - 1, 1)

    @property
    def _slots_per_window(self) -> int:
        return self.line.points if self.of_plant else max(self.line.points - 1, 1)

    @property
    def slots(self) -> int:
        return (math.ceil(min(self.delay, self.t_final) / self.width) + 2) * self._slots_per_window + 1

    @property
    def ring_rows(self) -> int:
        return self.slots * len(self.line.sources)

    def before_start(self) -> tuple[Array, Integers]:
        """The times up to 0 that will be loaded, beginning with the first window's, and their slots."""
        points, windows = self.line.points, round(self.delay / self.width)
        if points == 1:
            numbers = np.arange(math.floor(self.delay / self.width) + 1)
            return numbers * self.width - self.delay, numbers % self.slots
        numbers = np.arange(-windows * self._slots_per_window, int(not self.of_plant))
        window, place = np.divmod(numbers, self._slots_per_window)
        closing = _JUST_BEFORE * (place == points - 1)
        return (window + place / (points - 1) - closing) * self.width, numbers % self.slots

    def store_slots(self, points: Integers) -> Integers:
        """For the numbers of stored points. Here and below, -1 is none."""
        window, place = np.divmod(points, max(self.line.points - 1, 1))
        return np.where(points < 0, -1, (window * self._slots_per_window + place) % self.slots)

    def close_slots(self, windows: Integers) -> Integers:
        """For the numbers of the windows that are about to begin."""
        return np.where((windows < 0) | (not self.of_plant), -1, (windows * self.line.points - 1) % self.slots)

    def load_slots(self, windows: Integers) -> Integers:
        """Slots for times before 0 have not been written to, so they still hold the start, or what came before it."""
        first = windows if self.line.points < 2 else (windows - round(self.delay / self.width)) * self._slots_per_window
        return np.where((windows < 0) | (self.delay >= self.t_final), -1, first % self.slots)
