"""Conditions whose time averages a run reports: in the band, outside the sector, adding cases, at a bound."""

import functools
import math
from collections.abc import Mapping

import numpy as np
import sympy as sp

from epictrl.controllers.fuzzy.model import TakagiSugeno
from epictrl.controllers.fuzzy.units import Units
from epictrl.loop.sliding.worksheet import Vector, Worksheet
from epictrl.model import Plant, symbol
from epictrl.model.functions import Above, AtLeast, Maximum

_NEGLIGIBLE = 1e-7
"""Of a quantity's typical size. A loop that comes to rest on a threshold would else flicker with its rounding."""


def shares_of_time(
    sheet: Worksheet, model: TakagiSugeno, plant: Plant, smoothing: float, s: Vector, commands: Mapping[str, sp.Expr]
) -> dict[str, sp.Expr]:
    def outside(ranges: list[tuple[sp.Expr, tuple[float, float], float]]) -> sp.Expr:
        gaps = [
            side * (value - sheet.number(end + side * _NEGLIGIBLE * size))
            for value, ends, size in ranges
            for side, end in zip((-1, 1), ends, strict=True)
            if math.isfinite(end)
        ]
        return Above(functools.reduce(Maximum, gaps)) if gaps else sp.S.Zero

    units = Units.of(model)
    least_flow = _NEGLIGIBLE * float((np.abs(model.B) @ units.inputs).max())
    slope, floor = map(sheet.number, band(model, max(smoothing, least_flow / units.rate)))
    size = sp.Add(*(symbol(name) ** 2 for name in model.states))
    growth = sp.Add(*(plant.drift[plant.states.index(name)] for name in plant.infected))
    added = sp.Add(*(growth.diff(u) * u for u in map(symbol, model.inputs)))
    shares = {
        "in_band": AtLeast(slope * size + floor - sp.Add(*(each**2 for each in s))),
        "outside_sector": outside([(symbol(name), ends, ends[1] - ends[0]) for name, ends in model.sector.items()]),
        "adds_cases": Above(added - sheet.number(least_flow)),
    }
    saturated = outside([(commands[u], plant.bounds[u], unit) for u, unit in zip(commands, units.inputs, strict=True)])
    return shares | ({"saturated": saturated} if saturated != 0 else {})


def band(model: TakagiSugeno, layer: float) -> tuple[float, float]:
    """(λ_m, b) of the band |s|² <= λ_m |X|² + b, outside which Theorem 5.5 has |s| falling on average.

    The paper's noise is C X, and its b is 0. Noise that does not vanish with X adds b. With no noise in s, the band is
    the `layer` in which the sign is smoothed.
    """
    slopes = (model.G @ model.C).reshape(model.rules, -1, len(model.states))
    at_set_point = (model.d @ model.G.T).ravel()
    slope = max(np.linalg.norm(each, 2) ** 2 / 2 for each in slopes) if slopes.size else 0.0
    floor = float(np.sum((at_set_point - slopes @ model.centre) ** 2, axis=1).max()) / 2
    if floor <= 1e-20 * float(at_set_point @ at_set_point):
        return (float(slope), 0.0) if slope else (0.0, layer**2)
    return (2 * float(slope), 2 * floor) if slope else (0.0, floor)
