"""The argument `levels`: the only values that inputs may take."""

from collections.abc import Iterable, Mapping, Sequence

from epictrl.errors import InputError, shorten
from epictrl.model import checks

Levels = Sequence[float] | Mapping[str, Sequence[float]]
"""One list for every input, or a list for some by name."""


def read_levels(levels: object, fewest: int, most: int) -> Levels | None:
    """In the form that was given, with each list sorted and of `fewest` to `most` different values."""
    if isinstance(levels, Mapping):
        named = checks.mapping(levels, "levels", "{'u': [0, 0.5]}")
        return {name: _sorted(each, f"The levels of {name}", fewest, most) for name, each in named.items()} or None
    return None if levels is None else _sorted(levels, "levels", fewest, most)


def _sorted(levels: object, what: str, fewest: int, most: int) -> list[float]:
    if isinstance(levels, str | Mapping) or not isinstance(levels, Iterable) or getattr(levels, "ndim", 1) != 1:
        raise InputError(f"{what} must be a list of numbers, such as [0, 0.2, 0.55], not {shorten(levels)}.")
    values = sorted({checks.finite(each, "A level") for each in levels})
    if not fewest <= len(values) <= most:
        raise InputError(f"{what} must hold from {fewest} to {most} different values, not {len(values)}.")
    return values


def check_within(name: str, levels: Sequence[float], low: float, high: float) -> None:
    """Refuse an input's sorted levels if they leave its bounds."""
    if levels[0] < low or levels[-1] > high:
        raise InputError(
            f"The levels {shorten(list(levels))} leave the bounds ({low:g}, {high:g}) of {name}. Change the one or the "
            "other; or name the inputs that take levels, as in levels={'u': [0, 0.5]}."
        )
