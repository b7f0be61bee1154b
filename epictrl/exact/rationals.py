"""Rational numbers and matrices: the arithmetic that decides every certificate.

A float stands for the decimal that it prints as, so 0.3 is 3/10 and a proof is about the numbers that were typed.
Matrices are NumPy arrays of `Fraction`, on which `@`, `+` and `.T` are exact.
"""

import functools
import math
import numbers
import re
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat
from numpy.typing import NDArray

from epictrl.exact.obstacles import NotProved

Exact = NDArray[Any]

DIGITS = 7
_RATIO = re.compile(r"-?\d{1,2000}(/\d{1,2000})?")


@functools.lru_cache(maxsize=4096)
def _decimal(value: float) -> Fraction:
    return Fraction(repr(value))


def rational(value: Any) -> Fraction:
    """A finite number, or a text such as "5/3", as a fraction."""
    if isinstance(value, Fraction):
        return value
    if isinstance(value, str) and _RATIO.fullmatch(value):
        return Fraction(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{str(value)[:40]!r} is not a number")
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    return _decimal(float(value))


def rationals(values: Any, shape: tuple[int, ...] | None = None) -> Exact:
    """An array of fractions. Give `shape` for data from a file, which NumPy might otherwise broadcast."""
    array = np.array(values, dtype=object)
    if shape is not None and array.shape != shape:
        raise NotProved(f"An array of the evidence has the shape {array.shape}, where this loop needs {shape}.")
    if any(isinstance(entry, list | tuple) for entry in array.flat):
        raise NotProved("The rows of an array of the evidence differ in length.")
    return np.array([rational(entry) for entry in array.flat], dtype=object).reshape(array.shape)


def identity(size: int) -> Exact:
    return rationals(np.eye(size, dtype=int))


def zeros(*shape: int) -> Exact:
    return np.full(shape, Fraction(0), dtype=object)


def inverse(matrix: Exact) -> Exact:
    """Raises `ZeroDivisionError` if the matrix has none."""
    entries = [fmpq(each.numerator, each.denominator) for each in matrix.flat]
    result = fmpq_mat(*matrix.shape, entries).inv().entries()
    return np.array([Fraction(int(each.p), int(each.q)) for each in result], dtype=object).reshape(matrix.shape)


def round_down(value: Fraction | float, digits: int = DIGITS) -> float:
    """The largest decimal of so many significant digits (at most 15) that does not exceed `value`."""
    return _rounded(value, digits, ROUND_FLOOR)


def round_up(value: Fraction | float, digits: int = DIGITS) -> float:
    """The smallest decimal of so many significant digits (at most 15) that is not below `value`."""
    return _rounded(value, digits, ROUND_CEILING)


def _rounded(value: Fraction | float, digits: int, direction: str) -> float:
    if isinstance(value, float) and math.isinf(value):
        return value
    exact = rational(value)
    return float(Context(prec=digits, rounding=direction).divide(exact.numerator, exact.denominator))
