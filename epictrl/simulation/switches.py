"""Jumps and kinks that depend on time alone, such as a pulse `50 <= t < 51`.

Their times are found before the run and become ends of steps, so none is stepped over. Inside a step they are
evaluated at its middle, so every stage of the step sees the same side of the switch.
"""

from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np
import sympy as sp

from epictrl.errors import InputError
from epictrl.loop.law import Array
from epictrl.model import TIME, evaluate, symbol
from epictrl.model.evaluation import subexpressions
from epictrl.model.functions import Above, AtLeast, Floor, IsZero, NonSmooth, Sign, Where
from epictrl.model.tabulated import Tabulated

MIDDLE_OF_STEP = symbol("clock:middle")
MAX_SWITCHES = 1_000_000
JUMPS = (Above, AtLeast, IsZero, Sign, Floor)
_SCAN_POINTS, _MOST_SCAN_POINTS = 20_001, 4_000_000
_BISECTIONS = 60


class TimeDependence:
    """The parts of some expressions that depend on time and on `fixed` numbers only."""

    def __init__(self, expressions: Iterable[sp.Expr], fixed: Collection[sp.Symbol]) -> None:
        timed: dict[sp.Expr, bool] = {}
        self._expressions = list(expressions)
        for node in subexpressions(self._expressions):
            if node.is_Symbol:
                if node == TIME or node in fixed:
                    timed[node] = node == TIME
            elif all(arg in timed for arg in node.args):
                timed[node] = any(timed[arg] for arg in node.args)
        nodes = [node for node, varies in timed.items() if varies]
        self._switches = [node for node in nodes if isinstance(node, NonSmooth) and not isinstance(node, Where)]
        self._series = [node.series for node in nodes if isinstance(node, Tabulated)]
        smooth = [node for node in nodes if not isinstance(node, NonSmooth | Tabulated)]
        self._curves = [node for node in smooth if node.is_Function or node.is_Pow]
        jumps = [node for node in self._switches if isinstance(node, JUMPS)]
        self.at_middle = {node: node.xreplace({TIME: MIDDLE_OF_STEP}) for node in jumps}

    @property
    def only_interpolates(self) -> bool:
        """Whether the only switches are the knots of linear series."""
        return not self._switches and all(series.table.linear for series in self._series)

    def _grid(self, values: Mapping[sp.Symbol, float], t_final: float) -> Array:
        """Even times, enough of them for every sine and cosine."""
        grid = np.linspace(0, t_final, _SCAN_POINTS)
        phases = [node.args[0].diff(TIME) for node in self._curves if isinstance(node, sp.sin | sp.cos | sp.tan)]
        speeds = [np.nan_to_num(np.abs(each), posinf=0).max() for each in evaluate(phases, {**values, TIME: grid})]
        wanted = min(2 * max(speeds, default=0) * t_final, _MOST_SCAN_POINTS)
        return np.linspace(0, t_final, int(wanted)) if wanted > _SCAN_POINTS else grid

    def switch_times(self, values: Mapping[sp.Symbol, float], t_final: float) -> Array:
        """Inner switches come first, and the scan for an outer one looks on both sides of them."""
        found = np.empty(0)
        for series in self._series:
            found = np.union1d(found, [knot for knot in series.knots() if 0 < knot <= t_final])
        for node in self._switches:
            sides = np.add.outer(found, [-1e-12 * t_final, 1e-12 * t_final]).ravel()
            grid = np.union1d(self._grid(values, t_final), np.clip(sides, 0, t_final))
            found = np.union1d(found, _switches_of(node, values, grid))
        return found

    def fastest_rate(self, values: Mapping[sp.Symbol, float], t_final: float) -> float:
        """How fast the functions of time vary between their switches: for sin(w t), w."""
        return self._steepest(self._curves, values, t_final)

    def fastest_forcing(self, values: Mapping[sp.Symbol, float], t_final: float) -> float:
        """The same, without the functions that only decide when a jump comes. Those need no short steps."""
        if not self._curves:
            return 0.0
        felt = set(self._expressions)
        for node in reversed(list(subexpressions(self._expressions))):
            if node in felt and node not in self.at_middle:
                felt.update(node.args)
        return self._steepest([curve for curve in self._curves if curve in felt], values, t_final)

    def _steepest(self, curves: list[sp.Expr], values: Mapping[sp.Symbol, float], t_final: float) -> float:
        if not curves:
            return 0.0
        grid = self._grid(values, t_final)
        smooth = np.diff(np.searchsorted(self.switch_times(values, t_final), grid + 1e-12 * t_final)) == 0
        steepness = 0.0
        for curve in evaluate(curves, {**values, TIME: grid}):
            finite = np.isfinite(curve)
            if finite.any() and (size := np.ptp(curve[finite])):
                steps = np.abs(np.diff(np.nan_to_num(curve)))[smooth & finite[1:] & finite[:-1]]
                steepness = max(steepness, steps.max(initial=0) / size)
        return float(2 * steepness / grid[1])


def _switches_of(node: NonSmooth, values: Mapping[sp.Symbol, float], grid: Array) -> Array:
    def on(expression: sp.Expr, side: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda times: np.nan_to_num(side(evaluate([expression], {**values, TIME: times})[0] + 0 * times))

    # A level can pass zero and come back between two points of the grid, but only around a turning point.
    grid = np.union1d(grid, _changes(on(node.level.diff(TIME), np.sign), grid, counted=False))
    counted = isinstance(node, Floor)
    return _changes(on(node.level, np.floor if counted else np.sign), grid, counted=counted)


def _changes(side_at: Callable[[Array], Array], grid: Array, *, counted: bool) -> Array:
    """Where a step function changes, by bisection of each cell of the grid whose ends differ."""
    sides = side_at(grid)
    if counted and np.abs(np.diff(sides)).sum() > MAX_SWITCHES:
        raise InputError(f"A function of time switches more than the limit of {MAX_SWITCHES:,} times. Shorten the run.")
    low, high = grid[:-1], grid[1:]
    for _ in range(_BISECTIONS):
        differ = side_at(low) != side_at(high)
        low, high = low[differ], high[differ]
        middle = (low + high) / 2
        if np.all((middle == low) | (middle == high)) or len(low) > MAX_SWITCHES:
            break
        low, high = np.append(low, middle), np.append(middle, high)
    return high[side_at(low) != side_at(high)]
