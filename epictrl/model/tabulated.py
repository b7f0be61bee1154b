"""What is given by its values: a law's `Table` of time and its `Column`s, and a plant's `Series` within expressions."""

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Table:
    """A function of time, given by `values` at non-decreasing `times`, and constant outside them.

    Each value is held until the next time or, with `linear`, joined to the next by a line. A repeated time is a jump.
    """

    times: Sequence[float] | Array
    values: Sequence[float] | Array
    linear: bool = False

    def at(self, times: ArrayLike) -> Array:
        knots, values = np.asarray(self.times, float), np.asarray(self.values, float)
        if self.linear:
            return np.interp(np.asarray(times, float), knots, values)
        return values[np.maximum(np.searchsorted(knots, np.asarray(times, float), side="right") - 1, 0)]


class Column:
    """Numbers that an expression looks up with `Entry` and `Place`. Compiled code reads them where they lie, so
    other numbers, or more of them, need no new kernel."""

    def __init__(self, values: ArrayLike) -> None:
        if not np.size(values):
            raise ValueError("a column needs at least one value")
        self._stored = np.concatenate([[np.size(values)], np.ravel(values)], dtype=float)
        self._stored.flags.writeable = False

    @property
    def values(self) -> Array:
        return self._stored[1:]

    def __float__(self) -> float:
        """What compiled code is given: the address of the count, which the values follow."""
        return float(self._stored.ctypes.data)


class Series(sp.AtomicExpr):
    """A named table with increasing times. It is an atom of SymPy's, equal to any other with the same data."""

    is_commutative = True
    name: str
    table: Table

    def __new__(cls, name: str, table: Table) -> "Series":
        series: Series = super().__new__(cls)
        series.name = name
        series.table = Table(np.array(table.times, float), np.array(table.values, float), table.linear)
        return series

    def __getnewargs__(self) -> tuple[str, Table]:
        return self.name, self.table

    @functools.cached_property
    def _digest(self) -> str:
        data = np.array([self.table.times, self.table.values])
        return hashlib.sha256(data.tobytes() + bytes([self.table.linear])).hexdigest()

    def _hashable_content(self) -> tuple[str, str]:
        return self.name, self._digest

    @property
    def end(self) -> float:
        """How far the data reach. A held value lasts one spacing, as the last of some daily values lasts its day."""
        times = self.table.times
        return float(times[-1] + (0 if self.table.linear else np.diff(times).min()))

    def knots(self) -> Array:
        """The times at which the value jumps or, in a linear series, the slope does."""
        table = self.slopes().table if self.table.linear else self.table
        return np.asarray(table.times)[1:][np.diff(table.values) != 0]

    def slopes(self) -> "Series":
        """The derivative of a linear series."""
        times, values = np.asarray(self.table.times), self.table.values
        slopes = np.concatenate([[0], np.diff(values) / np.diff(times), [0]])
        return Series(f"{self.name}'", Table(np.append(times[0] - 1, times), slopes))

    def _sympystr(self, _: Any) -> str:
        return self.name

    def _sympyrepr(self, _: Any) -> str:
        return f"Series({self.name!r}, {self._digest})"


class Tabulated(sp.Function):
    """`Tabulated(t, series)` is the series' value at t. So whatever looks for a dependence on t finds it."""

    is_real = True

    @classmethod
    def eval(cls, time: sp.Expr, series: Series) -> sp.Expr | None:
        return sp.Rational(repr(float(series.table.at(float(time))))) if time.is_Number else None

    @property
    def series(self) -> Series:
        return self.args[1]  # type: ignore[no-any-return]

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """Away from the knots."""
        return Tabulated(self.args[0], self.series.slopes()) if self.series.table.linear else sp.S.Zero

    def _sympystr(self, _: Any) -> str:
        return self.series.name

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        body = rf"{printer._print(sp.Symbol(self.series.name))}(t)"
        return body if exp is None else f"{body}^{{{exp}}}"
