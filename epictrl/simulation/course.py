"""`Course`: any expression along an outset's draws, at any time up to today."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from epictrl.loop.law import Array
from epictrl.model import TIME, Plant, evaluate
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.functions import Past
from epictrl.simulation.outset import Outset

_ROUNDING = 1e-10


class Course:
    """Expressions and times are those of `plant`: the outset's own, or one that begins later and may have more.

    Between the outset's times, states are joined by lines, and inputs and the regime are held. Before them all stands
    still. So does what only `plant` has: a state at its start, and an input as near 0 as it may be.

    Attributes:
        times: The outset's, in the time of `plant`.
    """

    def __init__(self, outset: Outset, plant: Plant, lag: float | None = None) -> None:
        """Today is at `lag` in the time of `plant`; by default where it is in the outset's."""
        self.outset, self.plant, self.size = outset, plant, outset.size
        self.times = outset.times if lag is None else outset.times - outset.time + lag
        idle = {name: float(np.clip(0, *bounds)) for name, bounds in plant.bounds.items()}
        regime = dict.fromkeys(plant.readable[len(plant.states) :], plant.regimes.start if plant.regimes else 0)
        self._constants = {**idle, **regime, **(plant.x0 or {}), **plant.params, **outset.plant.params}
        self._constants |= {name: values[:, None] for name, values in outset.params.items()}  # type: ignore[misc]

    def at(
        self, expressions: Sequence[sp.Expr], times: Array, given: Mapping[sp.Symbol, Array | float] | None = None
    ) -> list[Array]:
        """Each expression's values by draw and time. `given` are further symbols' values, or other ones."""
        times = np.clip(times, self.times[0], self.times[-1])
        values: dict[sp.Expr, Array | float] = {TIME: times, **(given or {})}
        values |= {each: self._named(each.name, times) for each in symbols_in(expressions) if each not in values}
        for node in subexpressions(expressions):
            if isinstance(node, Past):
                (delay,) = evaluate([node.delay], self.plant.param_values)
                (values[node],) = self.at([node.args[0]], times - delay)
        return [np.broadcast_to(each, (self.size, len(times))) for each in evaluate(expressions, values)]

    def integral(self, rate: sp.Expr) -> Array:
        """Up to each of `times`, for each draw."""
        (values,) = self.at([rate], gauss_points(self.times).ravel())
        amounts = values.reshape(self.size, len(self.times) - 1, 2).mean(axis=2) * np.diff(self.times)
        return np.cumsum(np.column_stack([np.zeros(self.size), amounts]), axis=1)

    def joined(self, values: Array, times: Array) -> Array:
        """Values by draw and by the outset's times, interpolated at these."""
        before, share = self._places(times)
        after = np.minimum(before + 1, len(self.times) - 1)
        return values[:, before] + share * (values[:, after] - values[:, before])

    def _named(self, name: str, times: Array) -> Array | float:
        if name not in self.outset.paths:
            return self._constants[name]
        values = self.outset.paths[name]
        return self.joined(values, times) if name in self.plant.states else values[:, self._places(times)[0]]

    def _places(self, times: Array) -> tuple[np.ndarray, Array]:
        """The last of the outset's times that each has reached, and its share of the way to the next."""
        places = np.interp(times, self.times, np.arange(len(self.times)))
        before = np.floor(places + _ROUNDING).astype(int)
        return before, np.where(places - before > _ROUNDING, places - before, 0)


def gauss_points(times: Array) -> Array:
    """Two in each gap. The mean of a cubic there is its mean over the gap."""
    return times[:-1, None] + np.diff(times)[:, None] * (0.5 + np.array([-1, 1]) / np.sqrt(12))
