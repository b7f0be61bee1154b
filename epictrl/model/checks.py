"""Checks of the numbers and containers that users pass in."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from epictrl.errors import InputError, shorten


def real(value: object, what: str) -> float:
    """`value` as a float, which may be infinite but not NaN."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{what} must be a number, not {shorten(value)}.")
    try:
        number = float(value)
    except OverflowError:
        raise InputError(f"{what} is too large for a floating-point number. Use larger units.") from None
    if math.isnan(number):
        raise InputError(f"{what} is NaN. Give a finite number.")
    return number


def finite(value: object, what: str) -> float:
    number = real(value, what)
    if math.isinf(number):
        raise InputError(f"{what} must be finite, not {number}.")
    return number


def positive(value: object, what: str) -> float:
    number = finite(value, what)
    if number <= 0:
        raise InputError(f"{what} must be positive, not {number:g}.")
    return number


def non_negative(value: object, what: str) -> float:
    number = finite(value, what)
    if number < 0:
        raise InputError(f"{what} must not be negative, but is {number:g}. Give 0 or more.")
    return number


def chance(value: object, what: str) -> float:
    number = non_negative(value, what)
    if number >= 1:
        raise InputError(f"{what} is a chance, and must be below 1, not {number:g}. 5% is 0.05.")
    return number


def whole(value: object, what: str, low: int = 1, high: int | None = None) -> int:
    """`value` as an int within [low, high]. A float such as 1e4 is taken."""
    number = int(value) if isinstance(value, numbers.Integral) and not isinstance(value, bool) else finite(value, what)
    if number != int(number) or number < low:
        raise InputError(f"{what} must be a whole number of at least {low}, not {shorten(value)}.")
    if high is not None and number > high:
        raise InputError(f"{what} is {shorten(value)}, past the limit of {high:,}. Ask for less.")
    return int(number)


def interval(value: Any, what: str) -> tuple[float, float]:
    """A pair (low, high), where None or an infinity leaves that side open."""
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable) or len(pair := list(value)) != 2:
        raise InputError(f"{what} must be a pair (low, high), not {shorten(value)}. Use None or inf for an open side.")
    low = -math.inf if pair[0] is None else real(pair[0], f"The lower end of {what}")
    high = math.inf if pair[1] is None else real(pair[1], f"The upper end of {what}")
    if low > high or low == math.inf or high == -math.inf:
        raise InputError(f"{what} is the empty range ({low:g}, {high:g}). Put the lower end first.")
    return low, high


def mapping(value: Any, what: str, example: str) -> dict[str, Any]:
    """`value` as a dict with text keys; None is empty."""
    if value is None:
        return {}
    if not hasattr(value, "items") or not all(isinstance(key, str) for key, _ in value.items()):
        raise InputError(f"{what} must map names to values, as in {example}, not {shorten(value)}.")
    return dict(value.items())


def texts(value: Any, what: str) -> tuple[str, ...]:
    """`value` as a tuple of strings; one string is a list of one, and None is empty."""
    if value is None:
        return ()
    items = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(item, str) for item in items):
        raise InputError(f"{what} must be a list of strings, not {shorten(value)}.")
    return tuple(map(str, items))
