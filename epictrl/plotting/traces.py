"""`Trace`: the little of a run that its figures need, small enough to store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epictrl.plotting.naming import Naming

Array = NDArray[np.float64]

BAND = 0.9
_MOST_TIMES, _RASTER_PATHS, _RASTER_COLUMNS = 2001, 6, 2000


@dataclass(frozen=True, eq=False)
class Trace:
    """Each series is three rows: the mean of all paths, then the ends of the middle 90% of the kept ones.

    Attributes:
        totals: The total infected, where the plant has any.
        updates: The update times of the first paths.
        regimes: A row for each regime, with the share of the paths that are in it. Empty without regimes.
        whole: The series that count whole people.
        pulses: The inputs that only size events, and so are no rates. Where all paths share the events' times, each
            has four rows: those times, and its three rows there.
    """

    time: Array
    totals: Mapping[str, Array]
    states: Mapping[str, Array]
    inputs: Mapping[str, Array]
    signals: Mapping[str, Array]
    updates: list[Array]
    kept: int
    regimes: Sequence[Array] = ()
    whole: Sequence[str] = ()
    pulses: Mapping[str, Array | None] = field(default_factory=dict)
    naming: Naming = field(default_factory=Naming)

    def to_dict(self) -> dict[str, Any]:
        groups = {name: {key: rows.tolist() for key, rows in getattr(self, name).items()} for name in _GROUPS}
        lists = {name: [row.tolist() for row in getattr(self, name)] for name in _LISTS}
        pulses = {name: None if rows is None else rows.tolist() for name, rows in self.pulses.items()}
        rest = {"kept": self.kept, "whole": list(self.whole), "pulses": pulses}
        return {"time": self.time.tolist(), **groups, **lists, **rest}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], naming: Naming | None = None) -> "Trace":
        """A stored trace may lack the fields that have defaults."""
        groups = {name: {key: np.array(rows) for key, rows in data[name].items()} for name in _GROUPS}
        return cls(
            np.array(data["time"]),
            **groups,
            updates=list(map(np.array, data["updates"])),
            kept=data["kept"],
            regimes=list(map(np.array, data.get("regimes", ()))),
            whole=data.get("whole", ()),
            pulses={name: None if rows is None else np.array(rows) for name, rows in data.get("pulses", {}).items()},
            naming=naming or Naming(),
        )


_GROUPS = ("totals", "states", "inputs", "signals")
_LISTS = ("updates", "regimes")


def shown_times(count: int) -> NDArray[np.int_]:
    """The places of the times that a trace keeps, of so many."""
    return np.unique(np.linspace(0, count - 1, _MOST_TIMES).round().astype(int))


def banded(mean: Array, paths: Array, *, whole: bool = False) -> Array:
    """A series of a trace, at its `shown_times`. The band of `whole` people ends on whole numbers."""
    shown, shares = shown_times(len(mean)), [0.5 - BAND / 2, 0.5 + BAND / 2]
    ends = (
        np.quantile(paths[:, shown], shares, axis=0, method="nearest" if whole else "linear")
        if len(paths) > 1
        else None
    )
    return np.vstack([mean[shown], *([mean[shown]] * 2 if ends is None else ends)])


def regime_shares(mean: Array, paths: Array, count: int) -> list[Array]:
    """Of two regimes, the mean of all paths gives the shares. Of more, the kept paths do."""
    shown = shown_times(len(mean))
    if count == 2 or not len(paths):
        return [1 - mean[shown], mean[shown]] if count == 2 else []
    return [(paths[:, shown] == regime).mean(axis=0) for regime in range(count)]


def raster(update_times: Sequence[Array], end: float) -> list[Array]:
    """The update times of the first paths, or of one if they all share them."""
    rows = [_thinned(np.asarray(times), end) for times in update_times[:_RASTER_PATHS]]
    if all(np.array_equal(times, rows[0]) for times in rows):
        rows = rows[:1]
    return [times for times in rows if len(times)]


def _thinned(times: Array, end: float) -> Array:
    """No figure can tell apart updates that fall in one column of pixels."""
    return times[np.unique(np.floor(times * (_RASTER_COLUMNS / (end or 1.0))), return_index=True)[1]]
