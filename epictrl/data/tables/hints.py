"""What the user has said about the times in a table."""

from dataclasses import dataclass

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model import checks

_CHOICES = {"period": ("day", "week", "month"), "weeks": ("iso", "us")}


@dataclass(frozen=True)
class Hints:
    """The arguments of `read_cases` that bear on time. None leaves the matter to the file."""

    dayfirst: bool | None = None
    date_format: str | None = None
    period: str | None = None
    weeks: str | None = None
    year: int | None = None
    dates: bool = True

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise unknown_name(getattr(self, name), choices, "choice", name)
        for name in ("dayfirst", "dates"):
            if getattr(self, name) not in (None, True, False):
                raise InputError(f"{name} must be True or False, not {shorten(getattr(self, name))}.")
        if not isinstance(self.date_format, str | None):
            raise InputError(f"date_format must be text such as '%d.%m.%Y', not {shorten(self.date_format)}.")
        if self.year is not None:
            object.__setattr__(self, "year", checks.whole(self.year, "year", 1500, 9000))
        if self.weeks and self.period not in (None, "week"):
            raise InputError(f"weeks= is for a table of weeks, but period is {self.period!r}. Leave one out.")
        given = [name for name, value in vars(self).items() if value is not None and name != "dates"]
        if given and not self.dates:
            raise InputError(f"dates=False reads plain numbers, and {given[0]}= is for dates. Leave one out.")

    @property
    def unit(self) -> str | None:
        """What a row is. To name a calendar of weeks is to say that the rows are weeks."""
        return "week" if self.weeks else self.period
