"""Running totals, which should never fall."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from epictrl.data.tables.names import find_column, names_only_time, words
from epictrl.data.tables.times import show_time
from epictrl.errors import warn

_MOST_NOTES = 12


def report_falls(table: pd.DataFrame, declared: Sequence[object] | None, path: object) -> dict[str, list[str]]:
    """The times at which each running total falls, with a warning. `declared` names them, or else their looks do."""
    counts = table.select_dtypes("number")
    if declared is None:
        names = [name for name in counts if _looks_cumulative(name, counts[name].dropna().to_numpy())]
    else:
        names = [counts.columns[find_column(name, list(counts))] for name in declared]
    falls, notes = {}, []
    for name in names:
        steps = counts[name].dropna().diff()
        if len(drops := steps[steps < 0]):
            falls[name] = [show_time(time) for time in drops.index]
            more = f" (the first of {len(drops)} falls)" if len(drops) > 1 else ""
            notes.append(f"{name!r} falls by {-drops.iloc[0]:.10g} on {falls[name][0]}{more}")
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES} more columns fall"]
    if notes:
        mend = " If these are not running totals, list those that are in cumulative=." if declared is None else ""
        warn(f"{path}: a cumulative count should not fall, but {'; '.join(notes)}. The values are kept.{mend}")
    return falls


def _looks_cumulative(name: str, values: np.ndarray) -> bool:
    found, steps = words(name), np.diff(values)
    if any(word.startswith(("cum", "kum", "acum")) for word in found):
        return True
    if names_only_time(name):
        return False
    if len(steps) < 3 or {"new", "daily", "weekly", "incidence"} & set(found) or values[-1] < 0.9 * values.max():
        return False
    if any(word.startswith("tot") for word in found):
        return bool((steps < 0).sum() <= max(1, len(steps) / 10))
    return len(steps) >= 8 and steps[-1] >= 0 and bool((steps < 0).sum() <= max(1, len(steps) / 50))
