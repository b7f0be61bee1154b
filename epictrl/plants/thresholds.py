"""The closed-form quantities and conditions of a paper, each with its source."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from epictrl.errors import unknown_name


@dataclass(frozen=True)
class Threshold:
    """One quantity or condition of a paper.

    `value` is a number, a truth value, a state (a dict), or None where the quantity does not exist
    at these parameters. `note` is set where the print is wrong or claims more than is true.
    """

    name: str
    value: float | bool | dict[str, float] | None
    source: str
    meaning: str
    note: str = ""

    @property
    def text(self) -> str:
        """The value as it is shown in a table."""
        if self.value is None:
            return "none"
        if isinstance(self.value, bool):
            return "holds" if self.value else "fails"
        if isinstance(self.value, dict):
            return ", ".join(f"{name} = {value:.7g}" for name, value in self.value.items())
        return f"{self.value:.7g}"


class Thresholds(Mapping[str, Any]):
    """A mapping from name to value; `rows` and `row(name)` add the source, meaning and note."""

    def __init__(self, paper: str, rows: Iterable[Threshold]) -> None:
        self.paper = paper
        self.rows = tuple(rows)
        self._by_name = {row.name: row for row in self.rows}

    def row(self, name: str) -> Threshold:
        """The whole entry called `name`."""
        if name not in self._by_name:
            raise unknown_name(name, self._by_name, "threshold")
        return self._by_name[name]

    def __getitem__(self, name: str) -> Any:
        return self._by_name[name].value

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def __repr__(self) -> str:
        width = max(len(name) for name in self)
        indent = " " * (width + 4)
        lines = [self.paper]
        for row in self.rows:
            lines.append(f"  {row.name:<{width}}  {row.text}")
            about = f"{row.source}: {row.meaning}." + (f" Note: {row.note}" if row.note else "")
            lines += textwrap.wrap(about, 110, initial_indent=indent, subsequent_indent=indent)
        return "\n".join(lines)
