"""A threshold over a range of one or two parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from epictrl.analysis.dual import Array
from epictrl.analysis.thresholds.growth import growth_rates, mean_rate, mean_square_rate
from epictrl.analysis.thresholds.invasion import invade
from epictrl.analysis.thresholds.reproduction import r0, stochastic_r0, with_noise
from epictrl.errors import InputError, shorten, unknown_name, warn
from epictrl.model import Plant, checks
from epictrl.model.plant import Start, check_plant

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_POINTS = 40_000

# Each quantity's function of (plant, x0, **options), and the level at which the disease's fate changes.
_GENERAL: dict[str, tuple[Callable[..., float], float]] = {
    "R0": (r0, 1.0),
    "R_S": (stochastic_r0, 1.0),
    "mean": (lambda *args, **options: mean_rate(invade(*args, **options)), 0.0),
    "mean_square": (lambda *args, **options: mean_square_rate(invade(*args, fingerprint=with_noise, **options)), 0.0),
    "almost_sure": (lambda *args, **options: growth_rates(*args, **options).almost_sure, 0.0),
}


@dataclass(frozen=True, eq=False)
class ThresholdScan:
    """`values` has an axis for each parameter of `grid`, and is NaN where the quantity does not exist."""

    quantity: str
    grid: dict[str, Array]
    values: Array
    level: float | None

    @property
    def crossings(self) -> Array:
        """Along one parameter: where the quantity passes its `level`, by linear interpolation."""
        if len(self.grid) != 1 or self.level is None:
            raise InputError("Crossings need a scan over one parameter, and a level.")
        (axis,), excess = self.grid.values(), self.values - self.level
        k = np.flatnonzero(excess[:-1] * excess[1:] < 0)
        between = axis[k] + (axis[k + 1] - axis[k]) * excess[k] / (excess[k] - excess[k + 1])
        return np.sort(np.concatenate([between, axis[excess == 0]]))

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

    values, failures = [], []
    for point in itertools.product(*grid.values()):
        here = dict(zip(grid, point, strict=True))
        options["inputs"] = fixed_inputs | {name: here.pop(name) for name in plant.inputs if name in grid}
        varied = plant.with_params(here)
        try:
            values.append(quantity(varied) if callable(quantity) else _GENERAL[quantity][0](varied, x0, **options))
        except InputError as error:
            values.append(math.nan)
            failures.append(error)
    if len(failures) == len(values):
        raise failures[0]
    if failures:
        warn(f"The quantity is undefined at {len(failures)} of {len(values)} points. At the first: {failures[0]}")
    name = quantity if isinstance(quantity, str) else getattr(quantity, "__name__", "").replace("<lambda>", "")
    return ThresholdScan(name or "value", grid, np.array(values, dtype=float).reshape(shape), level)


def _axis(values: Any, name: str) -> Array:
    if np.ndim(values) != 1 or not 2 <= len(values) <= MAX_POINTS:
        raise InputError(f"Give {name} a list of 2 to {MAX_POINTS:,} values, not {shorten(values)}.")
    return np.sort([checks.finite(each, f"A value of {name}") for each in values])
