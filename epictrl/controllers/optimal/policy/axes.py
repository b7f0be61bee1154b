"""Where the nodes of the grid go: along each state, they crowd where the paths go and the value bends.

A state is measured as y = asinh(x / unit), which is its logarithm down to about `unit` and linear below. So a tiny
prevalence, an empty compartment and a change of sign all have their place, and units do not matter.
"""

from dataclasses import dataclass, replace

import numpy as np

from epictrl.loop.law import Array

KNOTS_IN_A_CELL = 8
"""A cell is divided this finely to find a state's place, which is then a smooth function of the state."""

_BINS = 8192
_GROWTH = 0.4
"""A cell is at most this much wider than its neighbour."""

_ROOM = 6
"""A signed state's span reaches this many times as far as its paths."""

_EVERYWHERE = 0.3
"""The share of the nodes that goes where no path has been."""


@dataclass(frozen=True)
class Span:
    """The range of an axis. `start` is the plant's own, and an end is `closed` if no path can pass it."""

    low: float
    high: float
    unit: float
    start: float
    closed: tuple[bool, bool]

    def measure(self, x: Array | float) -> Array:
        return np.arcsinh(np.asarray(x) / self.unit)

    @property
    def bins(self) -> Array:
        """Even values of y, on which densities of nodes are given."""
        return np.linspace(self.measure(self.low), self.measure(self.high), _BINS)

    def holding(self, visited: Array) -> "Span":
        """A span for these paths: wider where they have come near an open end. That of a signed state is also
        narrowed to them, as an unstable plant's value is vast where no input was tried that could bring it back."""
        least, most, low, high, unit = float(visited.min()), float(visited.max()), self.low, self.high, self.unit
        if low < 0 and (size := max(-least, most)):
            low, high, unit = max(low, -_ROOM * size), min(high, _ROOM * size), min(unit, size / 2)
        if not self.closed[0] and least < (low + self.start) / 2 * (low < 0):
            low = min(low, self.start - 3 * (self.start - least))
        if not self.closed[1] and most > (high + self.start) / 2:
            high = max(high, self.start + 3 * (most - self.start))
        return replace(self, low=low, high=high, unit=unit)

    def is_far_too_wide_for(self, visited: Array) -> bool:
        suited = self.holding(visited)
        return self.high - self.low > _ROOM * (suited.high - suited.low)


@dataclass(frozen=True, eq=False)
class Axis:
    span: Span
    knots: Array
    knots_in_a_cell: int = KNOTS_IN_A_CELL

    @classmethod
    def of_whole_numbers(cls, span: Span) -> "Axis":
        return cls(span, np.arange(0.0, np.ceil(span.high) + 1), 1)

    @classmethod
    def placed(cls, span: Span, count: int, need: Array | None = None) -> "Axis":
        """With `count` nodes, most of them in proportion to the `need` in each of the span's bins."""
        y = span.bins
        everywhere = 1 / (3 + np.abs(y - span.measure(span.start)))
        density = _EVERYWHERE * everywhere / everywhere.sum()
        if need is not None and need.sum() > 0:
            density += (1 - _EVERYWHERE) * need / need.sum()

        # The widths of the cells go as 1 / density, by the factor that makes their number right.
        low, high = 0.0, _BINS * float(y[-1] - y[0])
        for _ in range(40):
            factor = (low + high) / 2
            cells = _cells_up_to(y, _gradual(y, factor / (density * _BINS)))
            low, high = (factor, high) if cells[-1] > count - 1 else (low, factor)
        places = np.linspace(0, cells[-1], (count - 1) * KNOTS_IN_A_CELL + 1)
        knots = span.unit * np.sinh(np.interp(places, cells, y))
        knots[[0, -1]] = span.low, span.high
        return cls(span, knots)

    @property
    def nodes(self) -> Array:
        return self.knots[:: self.knots_in_a_cell]

    def place(self, x: Array) -> Array:
        """The number of the node at x, with a fraction between nodes."""
        return np.interp(x, self.knots, np.arange(len(self.knots)) / self.knots_in_a_cell)

    def bends(self, values: Array, along: int) -> Array:
        """The size of the second derivative by y, at each node of a table of values."""
        y = self.span.measure(self.nodes)
        slopes = np.diff(np.moveaxis(values, along, -1)) / np.diff(y)
        inner = np.abs(2 * np.diff(slopes) / (y[2:] - y[:-2]))
        return np.moveaxis(np.concatenate([inner[..., :1], inner, inner[..., -1:]], axis=-1), -1, along)

    def need(self, span: Span, visited: Array, bends: Array) -> Array:
        """The density of nodes, in the bins of `span`, for paths that visit these values and meet these bends there.

        Cells of width w lose about visits × bend × w² in all. For a given number of cells, that is least if their
        density is the cube root of visits × bend; where the value has a kink, the square root. This lies between.
        """
        y = span.measure(self.nodes)
        loss = np.histogram(span.measure(visited), y, weights=bends)[0] / np.diff(y)
        return np.interp(span.bins, (y[1:] + y[:-1]) / 2, loss**0.4)


def _gradual(y: Array, widths: Array) -> Array:
    """The largest widths, up to these, that change no faster than `_GROWTH`."""
    rise = _GROWTH * (y - y[0])
    from_left = np.minimum.accumulate(widths - rise) + rise
    from_right = np.minimum.accumulate((widths + rise)[::-1])[::-1] - rise
    return np.minimum(from_left, from_right)


def _cells_up_to(y: Array, widths: Array) -> Array:
    return np.append(0, np.cumsum(2 * np.diff(y) / (widths[1:] + widths[:-1])))
