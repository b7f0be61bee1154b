"""`Trace`: the little of a run that its figures need, small enough to store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

BAND = 0.9
_MOST_TIMES, _RASTER_PATHS, _RASTER_COLUMNS = 2001, 6, 2000


@dataclass(frozen=True, eq=False)
class Trace:
    """Each series is three rows: the mean of all paths, then the ends of the middle 90% of the kept ones.

    `totals` holds the total infected, where the plant has any. `updates` has the update times of the first paths.
    """

    time: Array
    totals: Mapping[str, Array]
    states: Mapping[str, Array]
    inputs: Mapping[str, Array]
    signals: Mapping[str, Array]
    updates: list[Array]
    kept: int

    def to_dict(self) -> dict[str, Any]:
        groups = {name: {key: rows.tolist() for key, rows in getattr(self, name).items()} for name in _GROUPS}
        return {"time": self.time.tolist(), **groups, "updates": [t.tolist() for t in self.updates], "kept": self.kept}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Trace":
        groups = {name: {key: np.array(rows) for key, rows in data[name].items()} for name in _GROUPS}
        return cls(np.array(data["time"]), **groups, updates=list(map(np.array, data["updates"])), kept=data["kept"])


_GROUPS = ("totals", "states", "inputs", "signals")


def shown_times(count: int) -> NDArray[np.int_]:
    """The places of the times that a trace keeps, of so many."""
    return np.unique(np.linspace(0, count - 1, _MOST_TIMES).round().astype(int))


def banded(mean: Array, paths: Array) -> Array:
    """A series of a trace, at its `shown_times`."""
    shown = shown_times(len(mean))
    ends = np.quantile(paths[:, shown], [0.5 - BAND / 2, 0.5 + BAND / 2], axis=0) if len(paths) > 1 else None
    return np.vstack([mean[shown], *([mean[shown]] * 2 if ends is None else ends)])


def raster(update_times: Sequence[Array], end: float) -> list[Array]:
    """The update times of the first paths, or of one if they all share them."""
    rows = [_thinned(np.asarray(times), end) for times in update_times[:_RASTER_PATHS]]
    if all(np.array_equal(times, rows[0]) for times in rows):
        rows = rows[:1]
    return [times for times in rows if len(times)]


def _thinned(times: Array, end: float) -> Array:
    """No figure can tell apart updates that fall in one column of pixels."""
    return times[np.unique(np.floor(times * (_RASTER_COLUMNS / (end or 1.0))), return_index=True)[1]]
