"""Dates as times: days since the plant's `start_date`."""

import datetime as dt
import numbers
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from epictrl.errors import InputError, shorten
from epictrl.model import checks

_DATE = r"\d{4}-\d\d-\d\d"
_DATE_IN_TEXT = re.compile(rf"""(?<![\w.])(['"]?)({_DATE})\1(?![\w.])""")
_DAY = dt.timedelta(days=1)

Moment = float | str | dt.date
"""A time or a date."""


def is_date(value: object) -> bool:
    if isinstance(value, str):
        return re.match(_DATE, value.strip()) is not None
    return isinstance(value, dt.date | np.datetime64) or hasattr(value, "start_time")


def read_date(value: Any, what: str) -> dt.datetime:
    """From ISO text, or a date of Python, NumPy or pandas. A week or month stands for its first day."""
    moment = getattr(value, "start_time", value)
    if isinstance(moment, np.datetime64):
        moment = moment.astype("datetime64[us]").item()
    if isinstance(moment, str) and is_date(moment):
        try:
            moment = dt.datetime.fromisoformat(moment.strip())
        except ValueError as error:
            raise InputError(
                f"{what} is {shorten(value)}, which is no date: {error}. Write it as 2020-10-05."
            ) from None
    if not isinstance(moment, dt.date) or moment != moment:
        raise InputError(f"{what} must be a date such as '2020-10-05', not {shorten(value)}.")
    clock = moment.time() if isinstance(moment, dt.datetime) else dt.time()
    return dt.datetime.combine(dt.date(moment.year, moment.month, moment.day), clock)


def date_text(moment: dt.datetime) -> str:
    return moment.date().isoformat() if moment.time() == dt.time() else moment.isoformat()


@dataclass(frozen=True)
class Calendar:
    """`start` is t = 0, and the unit of time is a day. Without a `start`, only numbers are times.

    `elapsed` is how much of the plant's own time has passed at t = 0.
    """

    start: dt.datetime | None = None
    elapsed: float = 0.0

    @property
    def own(self) -> "Calendar":
        """That of the plant's own time, in which its text is written."""
        return Calendar(self.moved(-self.elapsed).start) if self.elapsed else self

    @property
    def weekday(self) -> int:
        """Of t = 0, with 0 for Monday. Without a `start`, the plant's own time began on a Monday."""
        return self.start.weekday() if self.start else round(self.elapsed) % 7

    def moved(self, time: float) -> "Calendar":
        """The calendar whose t = 0 is this time."""
        try:
            return Calendar(self.start and self.start + time * _DAY, self.elapsed + time)
        except OverflowError:
            raise InputError(f"{time:g} days from {self.start} is off the calendar. Give a shorter time.") from None

    def time_of(self, value: Any, what: str) -> float:
        """A number as it is, and a date as the days since the start."""
        if isinstance(value, numbers.Real) or not is_date(value):
            return checks.finite(value, what)
        moment = read_date(value, what)
        if self.start is None:
            raise InputError(
                f"{what} is a date, but the plant has no calendar. Say which day is t = 0, as in "
                f"Plant(..., start_date='{moment.date()}')."
            )
        return (moment - self.start) / _DAY

    def named(self, time: float) -> str:
        """The time for a message, with its date if there is one."""
        if (
            self.start is None
            or not (dt.datetime.min - self.start) / _DAY < time < (dt.datetime.max - self.start) / _DAY
        ):
            return f"t = {time:g}"
        return f"t = {time:g} ({(self.start + time * _DAY).date()})"

    def with_times(self, text: Any) -> Any:
        """An expression's text with each date as its time. Without a calendar, 2020-10-05 stays a subtraction."""
        if not isinstance(text, str):
            return text

        def time(found: re.Match[str]) -> str:
            if self.start is None and not found[1]:
                return found[0]
            return f"({self.time_of(found[2], f'The date in {shorten(text)}')!r})"

        return _DATE_IN_TEXT.sub(time, text)
