"""`Naming`: what figures and tables call a plant's quantities and its times."""

import contextlib
import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from epictrl.model.calendar import read_date
from epictrl.model.rewriting import rename

_VALUES_OF_A_PLANT = ("plant.params.", "plant.definitions.", "plant.")


@dataclass(frozen=True)
class Naming:
    """The plant's `labels`, and the date of t = 0. No number depends on them, so no stored figure holds them."""

    labels: Mapping[str, str] = field(default_factory=dict)
    start: dt.datetime | None = None

    @classmethod
    def of(cls, plant: Mapping[str, Any]) -> "Naming":
        """From a plant's arguments, as `Plant.to_dict` and a study's record have them."""
        labels, infected, start = dict(plant.get("labels", {})), plant.get("infected", ()), plant.get("start_date")
        if len(infected) == 1 and infected[0] in labels:
            labels.setdefault("infected", labels[infected[0]])
        return cls(labels, None if start is None else read_date(start, "start_date"))

    def name(self, name: str) -> str:
        return self.labels.get(name, name)

    def expression(self, text: str) -> str:
        return rename(text, self.name)

    def column(self, name: str) -> str:
        """A column of a study's table: a metric, or a swept key."""
        if name.startswith("final_"):
            state, paired = name.removeprefix("final_"), ""
            if state not in self.labels and state.endswith("_diff"):
                state, paired = state.removesuffix("_diff"), ", difference"
            return f"{self.labels[state]} at the end{paired}" if state in self.labels else name
        if name.startswith("simulation.x0.") and (state := name.removeprefix("simulation.x0.")) in self.labels:
            return f"{self.labels[state]} at the start"
        values = (name.removeprefix(owner) for owner in _VALUES_OF_A_PLANT if name.startswith(owner))
        return next((self.labels[each] for each in values if each in self.labels), name)

    def date(self, time: float) -> dt.datetime | None:
        """None without a calendar, and for a time beyond it."""
        with contextlib.suppress(OverflowError, ValueError):
            return None if self.start is None else self.start + dt.timedelta(days=time)
        return None
