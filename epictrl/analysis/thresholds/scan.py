"""A threshold over a range of one or two parameters."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from epictrl.analysis.dual import Array
from epictrl.analysis.thresholds.growth import growth_rates, moment_rate
from epictrl.analysis.thresholds.noise_corrected import stochastic_r0
from epictrl.analysis.thresholds.reproduction import r0
from epictrl.errors import InputError, shorten, unknown_name, warn
from epictrl.model import Plant, checks
from epictrl.model.plant import Start, check_plant

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_POINTS = 40_000
_SECANT_STEPS = 4


def _almost_sure(plant: Plant, x0: Start | None, **options: Any) -> float:
    rates = growth_rates(plant, x0, **options)
    if math.isnan(rates.almost_sure):
        raise InputError(rates.notes[-1])
    return rates.almost_sure


# Each quantity's function of (plant, x0, **options), and the level at which the disease's fate changes.
_GENERAL: dict[str, tuple[Callable[..., float], float]] = {
    "R0": (r0, 1.0),
    "R_S": (stochastic_r0, 1.0),
    "mean": (functools.partial(moment_rate, 1), 0.0),
    "mean_square": (functools.partial(moment_rate, 2), 0.0),
    "almost_sure": (_almost_sure, 0.0),
}


@dataclass(frozen=True, eq=False)
class ThresholdScan:
    """`values` has an axis for each parameter of `grid`, and is NaN where the quantity does not exist."""

    quantity: str
    grid: dict[str, Array]
    values: Array
    level: float | None
    refined: Array | None = field(default=None, repr=False)

    @property
    def crossings(self) -> Array:
        """Along one parameter: where the quantity passes its `level`, by linear interpolation unless `refined`."""
        if len(self.grid) != 1 or self.level is None:
            raise InputError("Crossings need a scan over one parameter, and a level.")
        (axis,) = self.grid.values()
        return _crossings(axis, self.values - self.level) if self.refined is None else self.refined

    def plot(self, ax: Axes | None = None, *, label: str | None = None) -> Axes:
        """A curve, or for two parameters a map, with the level marked."""
        from epictrl.plotting.analysis_plots import plot_scan

        crossings = self.crossings if len(self.grid) == 1 and self.level is not None else None
        return plot_scan(self.grid, self.values, self.quantity, self.level, crossings, ax, label=label)


def scan_threshold(
    plant: Plant,
    over: Mapping[str, ArrayLike],
    quantity: str | Callable[[Plant], float] = "R0",
    x0: Start | None = None,
    *,
    level: float | None = None,
    **options: Any,
) -> ThresholdScan:
    """Evaluate a quantity over the values of one or two parameters or constant inputs.

    The quantity is "R0", "R_S", a growth rate ("mean", "mean_square", "almost_sure"), or a function of a plant such
    as `lambda each: each.thresholds()["R0_s"]`. The `options` go to `r0`, `stochastic_r0` or `growth_rates`.
    """
    grid = {name: _axis(values, name) for name, values in checks.mapping(over, "over", "{'beta': [0.1, 0.2]}").items()}
    known = [*check_plant(plant).params, *(() if callable(quantity) else plant.inputs)]
    for name in grid:
        if name not in known:
            raise unknown_name(name, known, "parameter")
    fixed_inputs = checks.mapping(options.pop("inputs", None), "inputs", "{'u': 0.3}")
    shape = tuple(map(len, grid.values()))
    if len(shape) not in (1, 2) or math.prod(shape) > MAX_POINTS:
        raise InputError(f"Scan one or two parameters, over at most {MAX_POINTS:,} points in all.")
    level = None if level is None else checks.finite(level, "level")
    if not callable(quantity):
        if not isinstance(quantity, str) or quantity not in _GENERAL:
            raise unknown_name(quantity, _GENERAL, "quantity")
        level = _GENERAL[quantity][1] if level is None else level

    failures = []

    def value_at(*point: float) -> float:
        here = dict(zip(grid, point, strict=True))
        options["inputs"] = fixed_inputs | {name: here.pop(name) for name in plant.inputs if name in grid}
        try:
            varied = plant.with_params(here)
            return quantity(varied) if callable(quantity) else _GENERAL[quantity][0](varied, x0, **options)
        except InputError as error:
            failures.append(error)
            return math.nan

    values = list(itertools.starmap(value_at, itertools.product(*grid.values())))
    if len(failures) == len(values):
        raise failures[0]
    if failures:
        warn(f"The quantity is undefined at {len(failures)} of {len(values)} points. At the first: {failures[0]}")
    name = quantity if isinstance(quantity, str) else getattr(quantity, "__name__", "").replace("<lambda>", "")
    scan = ThresholdScan(name or "value", grid, np.array(values, dtype=float).reshape(shape), level)
    # With events or regimes each point is dear, so the grid may be too coarse to interpolate on.
    if (plant.events or plant.regimes) and len(grid) == 1 and level is not None:
        (axis,) = grid.values()
        return replace(scan, refined=_crossings(axis, scan.values - level, lambda point: value_at(point) - level))
    return scan


def _crossings(axis: Array, excess: Array, excess_at: Callable[[float], float] | None = None) -> Array:
    """The zeros of `excess`, by linear interpolation, and then by a few secant steps if it can be evaluated."""
    zeros = list(axis[excess == 0])
    for k in np.flatnonzero(excess[:-1] * excess[1:] < 0):
        (a, b), (at_a, at_b) = axis[k : k + 2], excess[k : k + 2]
        zero = a + (b - a) * at_a / (at_a - at_b)
        for _ in range(_SECANT_STEPS):
            if excess_at is None or (at_zero := excess_at(zero)) == at_b:
                break
            a, at_a, b, at_b = b, at_b, zero, at_zero
            better = a + (b - a) * at_a / (at_a - at_b)
            if not axis[k] < better < axis[k + 1]:
                break
            zero = better
        zeros.append(zero)
    return np.sort(zeros)


def _axis(values: Any, name: str) -> Array:
    if np.ndim(values) != 1 or not 2 <= len(values) <= MAX_POINTS:
        raise InputError(f"Give {name} a list of 2 to {MAX_POINTS:,} values, not {shorten(values)}.")
    return np.sort([checks.finite(each, f"A value of {name}") for each in values])
