"""`Trace`: the little of a run that its figures need, small enough to store."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from epictrl.simulation import Run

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

    @classmethod
    def of(cls, run: "Run") -> "Trace":
        shown = np.unique(np.linspace(0, len(run.time) - 1, _MOST_TIMES).round().astype(int))

        def banded(mean: Array, paths: Array) -> Array:
            ends = np.quantile(paths[:, shown], [0.5 - BAND / 2, 0.5 + BAND / 2], axis=0) if len(paths) > 1 else None
            return np.vstack([mean[shown], *([mean[shown]] * 2 if ends is None else ends)])

        def series(paths: Mapping[str, Array]) -> dict[str, Array]:
            return {name: banded(run.mean[name], values) for name, values in paths.items()}

        infected = [run.states[name] for name in run.plant.infected]
        totals = {"infected": banded(run.mean_infected, np.sum(infected, axis=0))} if infected else {}
        updates = [_thinned(np.asarray(times), run.time[-1]) for times in run.trigger_times[:_RASTER_PATHS]]
        if all(np.array_equal(times, updates[0]) for times in updates):
            updates = updates[:1]
        kept = len(run.states[run.plant.states[0]])
        parts = series(run.states), series(run.inputs), series(run.signals)
        return cls(run.time[shown], totals, *parts, [times for times in updates if len(times)], kept)

    def to_dict(self) -> dict[str, Any]:
        groups = {name: {key: rows.tolist() for key, rows in getattr(self, name).items()} for name in _GROUPS}
        return {"time": self.time.tolist(), **groups, "updates": [t.tolist() for t in self.updates], "kept": self.kept}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Trace":
        groups = {name: {key: np.array(rows) for key, rows in data[name].items()} for name in _GROUPS}
        return cls(np.array(data["time"]), **groups, updates=list(map(np.array, data["updates"])), kept=data["kept"])


_GROUPS = ("totals", "states", "inputs", "signals")


def _thinned(times: Array, end: float) -> Array:
    """No figure can tell apart updates that fall in one column of pixels."""
    return times[np.unique(np.floor(times * (_RASTER_COLUMNS / (end or 1.0))), return_index=True)[1]]
