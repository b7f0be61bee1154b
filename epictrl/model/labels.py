"""The labels of groups, and matching a table's labels with them. Labels that are there are never passed over."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

from epictrl.errors import InputError, shorten, unknown_name

_NUMBERED = re.compile(r"(?:[vx]|\[,?|column ?)?(\d{1,3})(?:,?\])?", re.IGNORECASE)  # 1, and R's V1, X1 and [,1]
_AGE_BANDS: list[tuple[str, Callable[..., tuple[int, int | None]]]] = [
    (r"\[(\d+), ?(\d+)\)", lambda low, end: (low, end - 1)),
    (r"\[?(\d+) ?(?:-|to|_|,) ?(\d+)\]?", lambda low, high: (low, high)),
    (r"(?:< ?|under )(\d+)", lambda end: (0, end - 1)),
    (r"(?:>= ?|≥ ?)(\d+)|(\d+) ?(?:\+|plus|(?:and|or) (?:over|older|above))|\[(\d+), ?inf\)", lambda low: (low, None)),
]


@dataclass
class Groups:
    """The groups' labels. Groups that were only counted take their `names` from the first labelled table."""

    labels: list[str]
    names: list[str] | None

    def __len__(self) -> int:
        return len(self.labels)

    def order(self, found: Sequence[str], what: str) -> list[int]:
        """The position in `found` of each group's label, or an error that names the label which fits no group."""
        for label in found:
            if found.count(label) > 1:
                raise InputError(f"The label {shorten(label)} stands twice in {what}. Give each group its own.")
        if positions := match(found, self.names or self.labels) or match(found, self.labels):
            return positions
        if are_positions(found) and len(found) == len(self):
            return list(range(len(self)))
        if self.names is None and len(found) == len(self):
            self.names = list(found)
            return list(range(len(self)))

        names = self.names or self.labels
        strangers = [label for label in found if not any(match([label], [name]) for name in names)]
        if strangers:
            error = unknown_name(strangers[0], names, "group", what)
            raise InputError(f"{error} Use the same labels in both places.")
        raise InputError(f"The labels {shorten(list(found))} in {what} are not one for each of {shorten(names)}.")


def match(found: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """The position in `found` of each name, under the strictest spelling that pairs them all. None if none does."""
    spellings: list[tuple[Callable[[str], Hashable], Callable[[str], Hashable]]] = [
        (str, str),
        (_meaning, _meaning),
        (str.casefold, _as_r_names_it),
        (_meaning, _lowest_age),
    ]
    for of_found, of_name in spellings:
        keys, wanted = [of_found(label) for label in found], [of_name(name) for name in names]
        if len(set(wanted)) == len(wanted) == len(keys) and set(keys) == set(wanted):
            return [keys.index(key) for key in wanted]
    return None


def are_positions(labels: Sequence[str]) -> bool:
    """Whether the labels only count the rows or columns, from 0 or from 1."""
    numbers = [int(found[1]) for label in labels if (found := _NUMBERED.fullmatch(label))]
    return any(numbers == list(range(first, first + len(labels))) for first in (0, 1))


def _tidy(label: str) -> str:
    text = unicodedata.normalize("NFKC", label).casefold().strip().lstrip("'")
    return re.sub("[‐‑‒–—―−]", "-", text)


def _meaning(label: str) -> Hashable:
    """The same for "Young adults" and "young_adults", and for "0–4", "00-04 years" and "[0,5)"."""
    text = _tidy(label)
    ages = re.sub(r"^age[ds]?[ _]?| ?(years?( old)?|yrs?|y)\b", "", text)
    for pattern, band in _AGE_BANDS:
        if len(ages) < 40 and (found := re.fullmatch(pattern, ages)):
            return band(*(int(age) for age in found.groups() if age is not None))
    return " ".join(re.split(r"[\s_-]+", text))


def _as_r_names_it(label: str) -> str:
    """R turns the column 0-4 into X0.4, and 18+ into X18."""
    return ("" if label[:1].isalpha() else "x") + re.sub(r"[^\w.]", ".", label).casefold()


def _lowest_age(label: str) -> Hashable:
    band = _meaning(label)
    return str(band[0]) if isinstance(band, tuple) else band
