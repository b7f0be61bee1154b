"""Compiled expressions on many points at once, with their derivatives in reverse."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from epictrl.loop.law import Array, law_symbol
from epictrl.model.calculus import gradient
from epictrl.native import NativeFunction, compile_expressions, run_driver

DRIVERS = f"{__package__}.drivers"


class _Job(NamedTuple):
    address: int
    rows: int
    points: Array
    width: int
    params: Array
    results: Array
    outputs: int


class RowFunction:
    """A function of rows. A row holds the `variables`, by which derivatives are taken, and then the `others`."""

    def __init__(
        self,
        outputs: Sequence[sp.Expr],
        variables: Sequence[sp.Symbol],
        others: Sequence[sp.Symbol],
        params: Mapping[sp.Symbol, float],
    ) -> None:
        self._outputs, self._variables, self._row = outputs, variables, [*variables, *others]
        self._names = [name for name in params if name not in self._row]
        self.params = np.array([params[name] for name in self._names], float)
        self.forward = compile_expressions(outputs, self._row, self._names)

    def __call__(self, rows: Array) -> Array:
        return self._on_rows(self.forward, rows)

    def pull_back(self, rows: Array, weights: Array) -> Array:
        """For each row, the slope of its weighted sum of outputs by each variable. An undefined slope counts as 0."""
        slopes = self._on_rows(self.reverse, np.concatenate([rows, weights], axis=1))
        return slopes if np.isfinite(slopes.sum()) else np.nan_to_num(slopes, posinf=0, neginf=0)

    @functools.cached_property
    def reverse(self) -> NativeFunction:
        """From a row and then the weights, to the slopes."""
        weights = [law_symbol(f"weight:{k}") for k in range(len(self._outputs))]
        total = sp.Add(*(weight * output for weight, output in zip(weights, self._outputs, strict=True)))
        return compile_expressions(gradient(total, self._variables), [*self._row, *weights], self._names)

    def _on_rows(self, function: NativeFunction, rows: Array) -> Array:
        width, _, outputs = function.sizes
        if rows.shape[1] != width:
            raise ValueError(f"expected rows of {width} numbers")
        results = np.empty((len(rows), outputs))
        job = _Job(function.address, len(rows), np.ascontiguousarray(rows), width, self.params, results, outputs)
        run_driver(DRIVERS, "each_row", job)
        return results
