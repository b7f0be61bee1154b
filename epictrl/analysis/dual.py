"""Exact derivatives by dual numbers: f(x + v ε) = f(x) + f'(x) v ε, with ε² = 0.

Nothing is differentiated symbolically, so the cost follows the size of the expressions, however they nest. A slope
may hold many directions at once, and duals of duals give higher derivatives. At a kink the derivative is one-sided,
in the direction asked for.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.model import NumpyOps
from epictrl.model.long_sums import LeanEvaluator

Array = NDArray[np.float64]

# Stands for the infinite slope of a root at 0, so that the slope of x * sqrt(x) there is 0 and not NaN.
_STEEP = 1e120
INFINITE_SLOPE = 1e60


class Dual:
    __slots__ = ("slope", "value")
    __array_ufunc__ = None  # makes NumPy's operators defer to ours

    def __init__(self, value: Any, slope: Any) -> None:
        self.value, self.slope = value, slope

    def __add__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.slope + other.slope)
        return Dual(self.value + other, self.slope)

    def __mul__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value * other.value, self.slope * other.value + self.value * other.slope)
        return Dual(self.value * other, self.slope * other)

    __radd__, __rmul__ = __add__, __mul__


def value_of(x: Any) -> Any:
    return x.value if isinstance(x, Dual) else x


def slope_of(x: Any) -> Any:
    return x.slope if isinstance(x, Dual) else 0.0


def _plain(x: Any) -> Any:
    return _plain(x.value) if isinstance(x, Dual) else x


def _smooth(function: Callable[[Any], Any], derivative: Callable[[Any, Any, Any], Any]) -> Any:
    """The chain rule for y = function(x), given dy/dx from x and y."""

    def apply(ops: DualOps, x: Any) -> Any:
        if not isinstance(x, Dual):
            return function(x)
        y = apply(ops, x.value)
        return Dual(y, derivative(ops, x.value, y) * x.slope)

    return apply


def _stepwise(function: Callable[[Any], Any]) -> Any:
    return lambda _, x: 1.0 * function(_plain(x))


class DualOps(NumpyOps):
    exp = _smooth(np.exp, lambda ops, x, y: y)
    log = _smooth(np.log, lambda ops, x, y: ops.reciprocal(x))
    sqrt = _smooth(np.sqrt, lambda ops, x, y: 0.5 * ops.reciprocal(y + 1 / _STEEP))
    sin = _smooth(np.sin, lambda ops, x, y: ops.cos(x))
    cos = _smooth(np.cos, lambda ops, x, y: -1 * ops.sin(x))
    tan = _smooth(np.tan, lambda ops, x, y: 1 + y * y)
    atan = _smooth(np.arctan, lambda ops, x, y: ops.reciprocal(1 + x * x))
    sinh = _smooth(np.sinh, lambda ops, x, y: ops.cosh(x))
    cosh = _smooth(np.cosh, lambda ops, x, y: ops.sinh(x))
    tanh = _smooth(np.tanh, lambda ops, x, y: 1 + -1 * y * y)
    reciprocal = _smooth(lambda x: np.divide(1.0, x), lambda ops, x, y: -1 * y * y)
    sign, floor = _stepwise(np.sign), _stepwise(np.floor)
    above, at_least, is_zero = _stepwise(lambda x: x > 0), _stepwise(lambda x: x >= 0), _stepwise(lambda x: x == 0)

    def power(self, base: Any, exponent: Any) -> Any:
        if not isinstance(base, Dual) and not isinstance(exponent, Dual):
            result = np.power(base, exponent)
            return np.where((base == 0) & np.isinf(result), _STEEP, result)
        x, p = value_of(base), value_of(exponent)
        y = self.power(x, p)
        slope = p * self.power(x, p + -1) * base.slope if isinstance(base, Dual) else 0.0
        if isinstance(exponent, Dual):
            slope = slope + y * self.log(x + self.is_zero(x)) * exponent.slope
        return Dual(y, slope)

    def where(self, condition: Any, then: Any, otherwise: Any) -> Any:
        if not isinstance(then, Dual) and not isinstance(otherwise, Dual):
            return np.where(_plain(condition) != 0, then, otherwise)
        return Dual(*(self.where(condition, part(then), part(otherwise)) for part in (value_of, slope_of)))

    def maximum(self, a: Any, b: Any) -> Any:
        if not isinstance(a, Dual) and not isinstance(b, Dual):
            return np.maximum(a, b)
        gap = _plain(a) - _plain(b)
        leads = (gap > 0) | ((gap == 0) & (_plain(slope_of(a)) >= _plain(slope_of(b))))
        return Dual(self.maximum(value_of(a), value_of(b)), self.where(leads, slope_of(a), slope_of(b)))

    def minimum(self, a: Any, b: Any) -> Any:
        return -1 * self.maximum(-1 * a, -1 * b)

    def absolute(self, x: Any) -> Any:
        return self.maximum(x, -1 * x)


def _evaluate(expressions: Sequence[sp.Expr], values: Mapping[sp.Symbol, Any]) -> list[Any]:
    with np.errstate(all="ignore"):
        return list(map(LeanEvaluator(values, DualOps()), expressions))


def differentiate(
    expressions: Sequence[sp.Expr], fixed: Mapping[sp.Symbol, Any], variables: Sequence[sp.Symbol], points: Array
) -> tuple[Array, Array]:
    """Values (..., rows) and Jacobians (..., rows, variables) at `points` (..., variables)."""
    batch, size = points.shape[:-1], len(variables)
    directions = np.eye(size).reshape(size, size, *(1,) * len(batch))
    duals = {name: Dual(points[..., k], directions[k]) for k, name in enumerate(variables)}
    values, slopes = np.empty((len(expressions), *batch)), np.empty((len(expressions), size, *batch))
    for row, result in enumerate(_evaluate(expressions, {**fixed, **duals})):
        values[row], slopes[row] = value_of(result), slope_of(result)
    return np.moveaxis(values, 0, -1), np.moveaxis(slopes, (0, 1), (-2, -1))


def multilinear(
    expressions: Sequence[sp.Expr],
    fixed: Mapping[sp.Symbol, Any],
    variables: Sequence[sp.Symbol],
    point: Array,
    *directions: NDArray[Any],
) -> NDArray[Any]:
    """The k-th derivative at `point`, applied to k `directions`, which may be complex.

    A direction of shape (variables, m) gives the m results as columns.
    """
    duals: list[Any] = list(point)
    for direction in directions:
        duals = [Dual(each, direction[k]) for k, each in enumerate(duals)]
    results = _evaluate(expressions, {**fixed, **dict(zip(variables, duals, strict=True))})
    for _ in directions:
        results = [slope_of(each) for each in results]
    shape = np.broadcast_shapes(*(direction.shape[1:] for direction in directions))
    return np.array([np.broadcast_to(each, shape) for each in results])
