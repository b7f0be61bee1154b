"""`Stream`: one series of reports, as surveillance publishes it."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model import TIME, Plant, checks
from epictrl.model.algebra import modulo
from epictrl.model.calendar import Calendar
from epictrl.model.counting import Count, read_count
from epictrl.model.functions import Floor, IsZero

_ERRORS = ("dispersion", "noise", "error", "samples")


@dataclass(frozen=True)
class Stream:
    """A report that is published at t = 0, `period`, 2 `period`, ..., and stands until the next.

    It describes the plant as it was `delay` earlier. Before t = 0 the plant was at its start, and nothing flowed,
    unless the run starts from a nowcast. The report is exact, unless one of `dispersion`, `noise`, `error` and
    `samples` is given.

    Args:
        counts: A prevalence such as "I + H"; an incidence over one period, such as "new(E -> I)"; or a running total,
            such as "cumulative(H -> D)".
        period: The time between reports.
        delay: How old a report is when it is published.
        fraction: The share that is reported: a number, a range (low, high) from which each path draws one, or an
            expression such as a parameter's name.
        dispersion: Reports are negative-binomial counts, of variance mean + mean²/dispersion. With inf, Poisson.
        noise: The relative standard deviation of a log-normal error with mean 1.
        error: The standard deviation of a normal error that is added, for a signal that may be negative.
        samples: `counts` is a chance, such as "I/N", and the report is how many of so many samples are positive.
        weekdays: For daily reports, seven factors by the day of publication, Monday first. They are scaled to a mean
            of 1. In a plant without a `start_date`, t = 0 is a Monday.
    """

    counts: str
    period: float = 1.0
    delay: float = 0.0
    fraction: float | str | Sequence[float] = 1.0
    dispersion: float | None = None
    noise: float | None = None
    error: float | None = None
    samples: int | None = None
    weekdays: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.counts, str) or not self.counts.strip():
            raise InputError(f"Say what a stream counts, as in 'I' or 'new(E -> I)', not {shorten(self.counts)}.")
        checked = {
            "period": checks.positive(self.period, "A stream's period"),
            "delay": checks.non_negative(self.delay, "A stream's delay"),
            "fraction": _read_fraction(self.fraction),
            "dispersion": None if self.dispersion is None else _read_dispersion(self.dispersion),
            "noise": None if self.noise is None else checks.non_negative(self.noise, "A stream's noise") or None,
            "error": None if self.error is None else checks.non_negative(self.error, "A stream's error") or None,
            "samples": None if self.samples is None else checks.whole(self.samples, "A stream's samples", 1, 10**12),
            "weekdays": None if self.weekdays is None else _read_weekdays(self.weekdays),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if len(given := [name for name in _ERRORS if checked[name] is not None]) > 1:
            raise InputError(f"A stream has one kind of error, but this one has {' and '.join(given)}. Keep one.")
        if self.noise and self.noise > 100:
            raise InputError(f"A stream's noise is relative, so {self.noise:g} is far too large. 10% is 0.1.")
        if self.weekdays and self.period != 1:
            raise InputError(f"weekdays are for daily reports, but the period is {self.period:g}. Remove one of them.")

    @property
    def is_random(self) -> bool:
        return isinstance(self.fraction, tuple) or any(getattr(self, name) is not None for name in _ERRORS)

    @property
    def usual_fraction(self) -> float:
        """The middle of a range. An expression is part of `count`, and so is 1 here."""
        if isinstance(self.fraction, str):
            return 1.0
        return float(np.mean(self.fraction))

    def count(self, name: str, plant: Plant) -> Count:
        """What the stream of this name counts in this plant."""
        count = read_count(plant, self.counts, f"the stream {name}", f"tally:{name}:")
        if not isinstance(self.fraction, str):
            return count
        share = plant.parse(self.fraction, f"the fraction of the stream {name}")
        return dataclasses.replace(count, expression=share * count.expression)

    def weekday_factor(self, calendar: Calendar) -> sp.Expr:
        """As a function of the time of publication."""
        if not self.weekdays:
            return sp.S.One
        day, mean = modulo(Floor(TIME + sp.S.Half) + calendar.weekday, sp.Integer(7)), sum(self.weekdays) / 7
        return sp.Add(*(sp.Rational(factor / mean) * IsZero(day - k) for k, factor in enumerate(self.weekdays)))

    def to_dict(self) -> dict[str, Any]:
        """The arguments, in types that JSON holds."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        given |= {name: list(value) for name, value in given.items() if isinstance(value, tuple)}
        return given | ({"dispersion": "inf"} if self.dispersion == math.inf else {})


def read_stream(name: str, given: Any) -> Stream:
    """From a `Stream`, a mapping of its arguments, or just what it counts."""
    if isinstance(given, Stream | str):
        return Stream(given) if isinstance(given, str) else given
    if not isinstance(given, Mapping) or "counts" not in given:
        raise InputError(
            f"The stream {name} must be a Stream('new(E -> I)', period=7) or, in a file, "
            f'{{counts = "new(E -> I)", period = 7}}; not {shorten(given)}.'
        )
    known = [each.name for each in dataclasses.fields(Stream)]
    for key in given:
        if key not in known:
            raise unknown_name(key, known, "key", f"the stream {name}")
    return Stream(**given)


def _read_fraction(given: Any) -> float | str | tuple[float, float]:
    if isinstance(given, str):
        return given
    if hasattr(given, "ppf"):
        raise InputError("To draw a stream's fraction from a distribution, name a parameter, and make that uncertain.")
    ranged = isinstance(given, Sequence)
    ends = (
        checks.interval(given, "A stream's fraction") if ranged else (checks.finite(given, "A stream's fraction"),) * 2
    )
    if not 0 < ends[0] <= ends[1] <= 1:
        raise InputError(f"A stream's fraction must lie in (0, 1], not {shorten(given)}. 40% is 0.4.")
    return (ends[0], ends[1]) if ranged else ends[0]


def _read_dispersion(given: Any) -> float:
    if (value := checks.real(math.inf if given == "inf" else given, "A stream's dispersion")) <= 0:
        raise InputError(f"A stream's dispersion must be positive, not {value:g}. For Poisson counts give inf.")
    return value


def _read_weekdays(given: Any) -> tuple[float, ...]:
    if isinstance(given, str | Mapping) or not hasattr(given, "__len__") or len(given) != 7:
        raise InputError(f"weekdays must be seven factors, Monday first, not {shorten(given)}.")
    factors = tuple(checks.non_negative(each, "A weekday's factor") for each in given)
    if not any(factors):
        raise InputError("All weekdays' factors are 0. Give some day a positive one.")
    return factors
