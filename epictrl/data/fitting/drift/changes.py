"""Unknowns that say when something happens, as tc does in `if(t < tc, b1, b2)` or `tanh((t - tc)/w)`, or as
the time of an event does.

The likelihood of such a value has a local maximum between many pairs of counts, and is flat outside the counts, so it
must be scanned.
"""

import numpy as np
import sympy as sp

from epictrl.data.fitting.drift.prediction import Predictor
from epictrl.loop.law import Array
from epictrl.model import TIME, evaluate, symbol
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.events import Every
from epictrl.model.functions import NonSmooth, Where


class Changes:
    """Finds each unknown p in the argument g(t, p) of a function, where g is linear in p and free of the states."""

    def __init__(self, predictor: Predictor) -> None:
        self._unknowns = unknowns = predictor.unknowns
        self._times = np.unique(np.concatenate([[0.0], *(series.ends for series in predictor.series)]))
        estimated = {symbol(name): k for k, name in enumerate(unknowns.names) if name not in predictor.plant.states}
        known = {TIME, *estimated, *predictor.plant.param_values}
        expressions = [*predictor.plant.drift, *(series.quantity.count.expression for series in predictor.series)]
        levels = []
        for event in predictor.plant.events:
            expressions += event.sizes + event.timing
            if event.is_timed:
                times = [event.trigger.first, event.trigger.last] if isinstance(event.trigger, Every) else event.timing
                levels += [TIME - time for time in times if time is not None]
        self._levels: dict[int, list[tuple[sp.Expr, sp.Expr]]] = {}
        for level in dict.fromkeys([*filter(None, map(_argument, subexpressions(expressions))), *levels]):
            used = set(symbols_in([level]))
            if TIME not in used or not used <= known or level.has(NonSmooth):
                continue
            for unknown in (each for each in estimated if each in used):
                if not (slope := level.diff(unknown)).has(unknown):
                    self._levels.setdefault(estimated[unknown], []).append((level, slope))

    def scans(self, point: Array) -> dict[int, Array]:
        """For each such unknown, the coordinates that put its change on and midway between the times of the counts."""
        unknowns = self._unknowns
        times = np.union1d(self._times, (self._times[1:] + self._times[:-1]) / 2)
        values = unknowns.values(point)
        known = {**unknowns.fixed, **dict(zip(map(symbol, unknowns.names), values, strict=True)), TIME: times}
        scans: dict[int, Array] = {}
        for k, levels in self._levels.items():
            for level, slope in levels:
                [shifts] = evaluate([level / slope], known)
                roots = values[k] - np.broadcast_to(shifts, times.shape)
                roots = roots[(roots > unknowns.low[k]) & (roots < unknowns.high[k])]
                # The steepness k in k*(t - tc) has the same root at all times.
                if len(roots) > max(len(scans.get(k, ())), 1) and np.ptp(roots) > 1e-9 * abs(values[k]):
                    scans[k] = np.unique(unknowns.coordinates(roots[:, None])[:, k])
        return scans


def _argument(node: sp.Expr) -> sp.Expr | None:
    if isinstance(node, NonSmooth):
        return None if isinstance(node, Where) else node.level
    return node.args[0] if node.is_Function or node.is_Pow else None
