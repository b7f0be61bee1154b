"""The order and the step with which a loop without noise can be followed from its own start."""

import contextlib
import math
from collections.abc import Mapping

import numpy as np
import sympy as sp

from epictrl.certificates.check.theorems.capacity.outbreak import Outbreak
from epictrl.certificates.check.theorems.capacity.trajectory import Trajectory
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import round_up
from epictrl.exact.taylor import MAX_ORDER
from epictrl.model import TIME, symbol
from epictrl.model.evaluation import evaluate

_POINT_TRIALS = ((1.35, 1e-9, 36_000), (1.35, 1e-22, 20_000))
"""The longest step, in units of the plant's fastest time; the error that is aimed at; and the most work, as steps times
flows times evaluations in a step, of which 10,000 take about a second. A proportional rule needs the second trial: the
bounds take its feedback on their own error for a positive one."""

_RANGE_TRIALS = ((0.25, 1e-5, 36_000),)
_LEAST_RATE = 50  # times 1/t_final, so that a slow start does not hide a faster course
_TIGHT = 0.03


def follow(outbreak: Outbreak, limits: Mapping[str, float], load: float) -> tuple[Trajectory | None, float]:
    """A trajectory that takes less than `load` of the capacity, if one is found, and what it takes."""
    best = None
    if outbreak.t_final is None or outbreak.errors or outbreak.has_noise:
        return None, load
    rate = max(_fastest_rate(outbreak), _LEAST_RATE / float(outbreak.t_final))
    for trial in _RANGE_TRIALS if outbreak.domain.setting.uncertain else _POINT_TRIALS:
        if (trajectory := _affordable(outbreak, rate, *trial)) is None:
            break
        with contextlib.suppress(NotProved):
            reached, tight = _load(trajectory, outbreak, limits, load)
            if reached < load:
                best, load = trajectory, reached
            if tight:
                break
    return best, load


def _affordable(outbreak: Outbreak, rate: float, step: float, error: float, most_work: float) -> Trajectory | None:
    """The first within the budget of work, as the steps grow longer and the error larger."""
    plant, t_final = outbreak.plant, float(outbreak.t_final or 0)
    period = min(float(outbreak.period or t_final), t_final)
    stretches = [length for length in (outbreak.delay % period, period - outbreak.delay % period) if length > 0]
    for longer, looser in ((1, 1), (1.4, 100), (2.1, 100)):
        longest = round_up(longer * step / rate, 2)
        counts = [math.ceil(length / longest) for length in stretches]
        taken = rate * max(length / count for length, count in zip(stretches, counts, strict=True))
        order = next((n for n in range(3, MAX_ORDER) if taken ** (n + 1) / math.factorial(n + 1) < looser * error), 0)
        work = sum(counts) * t_final / period * len(plant.flows) * (order + len(plant.states) + 6)
        if order and work <= most_work:
            return Trajectory(order, longest)
    return None


def _load(trajectory: Trajectory, outbreak: Outbreak, limits: Mapping[str, float], enough: float) -> tuple[float, bool]:
    """The largest share of a capacity, or the first past `enough`; and whether the bounds were narrow at that time."""
    load, tight = 0.0, True
    for arc, levels in trajectory.rising(outbreak, limits):
        if (reached := max(float(levels[text]) / limit for text, limit in limits.items())) > load:
            sizes = [abs(float(x)) for x in arc.end.centre]
            tight = all(float(w) <= _TIGHT * x + 1e-9 * max(sizes) for w, x in zip(arc.width, sizes, strict=True))
            load = reached
        if load >= enough:
            break
    return load, tight


def _fastest_rate(outbreak: Outbreak) -> float:
    """That of the plant linearised at its start, with the inputs and parameters at either end of their ranges."""
    plant, fastest = outbreak.plant, 0.0
    start = np.array([float(outbreak.start[name]) for name in plant.states])
    nudge = 1e-6 * (start.max() or 1.0)
    states = start[:, None] + nudge * np.eye(len(start), len(start) + 1)
    effects = np.array([[flow.effect(name) for flow in plant.flows] for name in plant.states])
    for end in ("low", "high"):
        values: dict[sp.Symbol, object] = {x: float(getattr(each, end)) for x, each in outbreak.box.ranges.items()}
        values |= dict(zip(map(symbol, plant.states), states, strict=True)) | {TIME: 0.0}
        flows = [each + 0 * states[0] for each in evaluate([flow.rate for flow in plant.flows], values)]
        rates = effects @ np.array(flows)
        slopes = np.nan_to_num((rates[:, :-1] - rates[:, -1:]) / nudge, posinf=0, neginf=0)
        # Between compartments, which share a unit, every entry is a rate.
        entries = slopes if plant.compartmental else slopes.diagonal()
        fastest = max(fastest, np.abs(entries).max(), np.abs(np.linalg.eigvals(slopes)).max())
    return float(fastest)
