"""From the metrics of single paths to a row of the table.

For n independent paths, a mean m has the interval m ± t s/√n, with Student's t and the sample deviation s. Strategies
that share their noise are compared path by path, so the noise common to both leaves the difference. A share has
Wilson's interval, which stays sound at 0 and 1. A ratio r = mean(a)/mean(b) has the deviation of (a - r b)/mean(b), by
the delta method. Intervals cover the sampling error alone: `step_dependent` looks for that of the time step.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from epictrl.assurance.requirements import unmet
from epictrl.errors import InputError

Array = NDArray[np.float64]
Metrics = Mapping[str, Array]
Estimate = tuple[float, float, float]
Capacity = float | Mapping[str, float]

OVERFLOW, UNMET = "overflow", "unmet"
POLICY_COST, EXCESS_COST, EXCESS_OVER, EXCESS_NOTE = "policy_cost", "excess_cost", "excess_over", "excess_note"
UNDEFINED: Estimate = (math.nan, math.nan, math.nan)
# These are averaged over the paths that have them, so they are not paired. Any other gap leaves the mean undefined.
_PARTIAL = ("extinction_time", "min_gap")
_FALSE_ALARMS, _NEGLIGIBLE = 0.01, 0.01


@functools.lru_cache(maxsize=256)
def _student(count: int, confidence: float) -> float:
    return float(stdtrit(count - 1, (1 + confidence) / 2))


def _moments(values: Array) -> tuple[int, float, float]:
    """The count, the mean and the standard error."""
    count = len(values)
    if not count or not math.isfinite(values.sum()):
        return count, math.nan, math.nan
    if count == 1:
        return count, float(values[0]), math.nan
    # Measured from the first value, equal values give exactly that value and no spread.
    shifted = values - values[0]
    offset = shifted.sum() / count
    return count, float(values[0] + offset), math.sqrt(np.square(shifted - offset).sum() / (count * (count - 1)))


def mean_interval(values: Array, confidence: float) -> Estimate:
    count, mean, error = _moments(values)
    half_width = _student(count, confidence) * error
    return mean, mean - half_width, mean + half_width


def share_interval(events: NDArray[np.bool_], confidence: float) -> Estimate:
    count, z = len(events), float(ndtri((1 + confidence) / 2))
    share = int(events.sum()) / count
    centre = (share + z**2 / (2 * count)) / (1 + z**2 / count)
    half_width = z * math.sqrt(share * (1 - share) / count + z**2 / (4 * count**2)) / (1 + z**2 / count)
    return share, centre - half_width if share > 0 else 0.0, centre + half_width if share < 1 else 1.0


def ratio_interval(above: Array, below: Array, confidence: float) -> Estimate:
    """Undefined where the denominator cannot be told from zero."""
    denominator, low, high = mean_interval(below, confidence)
    if denominator == 0 or low <= 0 <= high:
        return UNDEFINED
    ratio = float(above.mean()) / denominator
    centre, low, high = mean_interval((above - ratio * below) / denominator, confidence)
    return ratio, ratio + low - centre, ratio + high - centre


def summarise(
    metrics: Metrics,
    baseline: Metrics | None,
    *,
    capacity: Capacity | None,
    confidence: float,
    random: bool,
    require: Sequence[sp.Expr] = (),
) -> dict[str, float]:
    """Each figure with its `_low` and `_high`. Without randomness there is no sampling error, and the three agree."""
    figures = [(name, mean_interval(_defined(metrics, name), confidence)) for name in metrics]
    random = random or any(low < high for _, (_, low, high) in figures)  # a user's function may draw its own
    shares = _events(metrics, capacity, require)
    figures += [(name, share_interval(events, confidence)) for name, events in shares.items()]
    if baseline is not None:
        averted, extra = baseline["cases"] - metrics["cases"], metrics["effort"] - baseline["effort"]
        figures.append(("averted_per_effort", ratio_interval(averted, extra, confidence)))
        paired = [name for name in metrics if name in baseline and name not in _PARTIAL]
        figures += [(f"{name}_diff", mean_interval(metrics[name] - baseline[name], confidence)) for name in paired]
    row: dict[str, float] = {}
    for name, estimate in figures:
        for column, value in zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True):
            if column in row:
                raise InputError(f"Two columns of the table would be named {column!r}. Rename that integral or state.")
            row[column] = value if random else estimate[0]
    return row


def excess(metrics: Metrics, best: Metrics, *, confidence: float, random: bool) -> dict[str, float]:
    """How much more than the best feedback a strategy costs, path by path."""
    mean, low, high = mean_interval(metrics[POLICY_COST] - best[POLICY_COST], confidence)
    low, high = (low, high) if random or low < high else (mean, mean)
    return {EXCESS_COST: mean, f"{EXCESS_COST}_low": low, f"{EXCESS_COST}_high": high}


def step_dependent(
    metrics: Metrics, halved: Metrics, capacity: Capacity | None, require: Sequence[sp.Expr] = ()
) -> list[str]:
    """The metrics whose means move, when the step is halved, by over 1% and by more than chance explains.

    The two runs draw different noise, so their errors add. Chance is allowed one false alarm in a hundred checks,
    shared among the metrics.
    """
    first, second = ({**each, **_events(each, capacity, require)} for each in (metrics, halved))
    moved = []
    for name in first:
        (count, mean, error), (other_count, other, other_error) = (
            _moments(1.0 * _defined(each, name)) for each in (first, second)
        )
        if len(first[name]) == 1:
            chance = 0.0
        else:  # NaN, and so no alarm, where too few paths have the metric to show its spread
            chance = _student(min(count, other_count), 1 - _FALSE_ALARMS / len(first)) * math.hypot(error, other_error)
        if (change := abs(mean - other)) > chance and change > _NEGLIGIBLE * max(abs(mean), abs(other)):
            moved.append(name)
    return moved


def _defined(metrics: Mapping[str, NDArray[Any]], name: str) -> Array:
    return metrics[name][np.isfinite(metrics[name])] if name in _PARTIAL else metrics[name]


def _events(metrics: Metrics, capacity: Capacity | None, require: Sequence[sp.Expr]) -> dict[str, NDArray[np.bool_]]:
    has_infected = math.isfinite(metrics["peak"][0])
    events = {"extinct": np.isfinite(metrics["extinction_time"])} if has_infected else {}
    if isinstance(capacity, Mapping):
        events["exceedance"] = metrics[OVERFLOW] > 0
    elif capacity is not None:
        events["exceedance"] = metrics["peak"] > capacity
    if require:
        events[UNMET] = unmet(require, metrics)
    return events
