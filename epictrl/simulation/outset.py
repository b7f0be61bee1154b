"""`Outset`: a start in the middle of an outbreak, with the past that led to it."""

import functools
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epictrl.errors import InputError, warn
from epictrl.loop.law import Array
from epictrl.model import Plant
from epictrl.model.calendar import date_text, is_date, read_date
from epictrl.model.regimes import REGIME

_ROUNDING = 1e-9
_OWN_PLANT = "Use the plant of the nowcast, or a changed copy of it."


@dataclass(frozen=True, eq=False, repr=False)
class Outset:
    """Equally likely draws of a plant's parameters, and of its course up to today.

    Attributes:
        plant: The plant whose course it is. Its t = 0 is the first of `times`.
        times: Increasing, and ending with today.
        paths: For each state and input, and the regime if there is one, its values by draw and time.
        params: For each uncertain parameter of the plant, its value in each draw.
        date: Today, as a date if the table had dates, and else as the table's number.
    """

    plant: Plant
    times: Array
    paths: Mapping[str, Array]
    params: Mapping[str, Array]
    date: Any

    @property
    def time(self) -> float:
        """Today, in the plant's time."""
        return float(self.times[-1])

    @property
    def size(self) -> int:
        """The number of draws."""
        return len(self.paths[self.plant.states[0]])

    @property
    def counts_days(self) -> bool:
        """Whether today is a date, and the plant's unit of time a day."""
        return is_date(self.date)

    @property
    def date_as_data(self) -> str | float:
        return date_text(read_date(self.date, "Today")) if is_date(self.date) else float(self.date)

    @functools.cached_property
    def present(self) -> dict[str, Array]:
        """Each draw's parameters, and its states and regime today."""
        return {**self.params, **{name: self.paths[name][:, -1] for name in self.plant.readable}}

    @functools.cached_property
    def plant_from_today(self) -> Plant:
        """The plant with today as its t = 0, and the means of the draws as its start and its parameters."""
        return self.nominal(self.plant)

    @functools.cached_property
    def has_whole_people(self) -> bool:
        people = (self.present[name] for name in self.plant.compartments)
        return self.plant.demographic_noise and all((each == np.round(each)).all() for each in people)

    @functools.cached_property
    def _means(self) -> dict[str, float]:
        return {name: float(np.mean(values)) for name, values in self.present.items()}

    def stated_on(self, plant: Plant) -> list[str]:
        """The parameters and starts that were set on `plant` to values other than this outset's own."""
        first_start = (self.plant.x0 or {}) if self.lag_of(plant) else {}
        usual = [self.plant.params | first_start, self._means]
        stated = plant.stated(since=self.plant).items()
        return [name for name, value in stated if all(value != each.get(name) for each in usual)]

    def nominal(self, plant: Plant) -> Plant:
        """`plant` from today on, at the means of the draws. What has been stated on it stays."""
        self.check_matches(plant)
        stated, lag = self.stated_on(plant), self.lag_of(plant)
        start = plant.x0 or {}
        if set(stated).isdisjoint(self.plant.states):
            start = {name: self._means.get(name, start.get(name, 0.0)) for name in plant.states}
        if lag:
            for note in self._doubts_about_start(plant, stated):
                warn(note)
        params = {name: self._means[name] for name in self.params if name not in stated}
        regime = int(np.bincount(self.present[REGIME].astype(int)).argmax()) if self.plant.regimes else None
        today = plant.later(lag, start_date=self.date if self.counts_days else None, regime=regime)
        return today.with_estimates(params, start)

    def lag_of(self, plant: Plant) -> float:
        """How long before today the plant's t = 0 is: by its date or, failing that, by its own time."""
        if self.counts_days and plant.start_date is not None:
            lag = plant.calendar.time_of(self.date, "Today")
        else:
            lag = self.plant.calendar.elapsed + self.time - plant.calendar.elapsed
        if abs(lag) <= _ROUNDING * (1 + self.time):
            return 0.0
        if lag < 0:
            raise InputError(f"The plant begins {-lag:g} after today, so it cannot start from there. {_OWN_PLANT}")
        return lag

    def check_matches(self, plant: Plant) -> None:
        """A plant may have further inputs, flows, parameters and uninfected states."""
        for name in self.present:
            if name not in (plant.params if name in self.params else plant.readable):
                kind = "parameter" if name in self.params else "regimes" if name == REGIME else "state"
                which = kind if name == REGIME else f"{kind} {name}"
                raise InputError(f"The plant has no {which}, which the nowcast draws. {_OWN_PLANT}")
        if unknown := [name for name in plant.infected if name not in self.present]:
            raise InputError(f"The nowcast does not say how many are in {unknown[0]} today. {_OWN_PLANT}")
        if self.plant.regimes and len(plant.regimes or ()) != len(self.plant.regimes):
            raise InputError(f"The nowcast draws one of {len(self.plant.regimes)} regimes. {_OWN_PLANT}")

    def _doubts_about_start(self, plant: Plant, stated: list[str]) -> list[str]:
        """A start that was given for the plant's t = 0 may not be meant for today."""
        if not set(stated).isdisjoint(self.plant.states):
            return [
                "The plant's start was set with with_start, and is taken for today's in place of the nowcast. To "
                "change today's mean, use today.plant_from_today.with_start(...)."
            ]
        start = plant.x0 or {}
        return [
            f"The nowcast has no {name}, so its start of {start[name]:g} is taken for today's."
            for name in plant.compartments
            if name not in self.present and start.get(name)
        ]

    def since(self, time: float) -> "Outset":
        """The same draws, without what they say of earlier times. The result is a plain `Outset`."""
        first = max(int(np.searchsorted(self.times, time, side="right")) - 1, 0)
        names = [name for name in (*self.plant.readable, *self.plant.inputs) if name in self.paths]
        paths = {name: np.ascontiguousarray(self.paths[name][:, first:], float) for name in names}
        date = self.date_as_data if self.counts_days or not is_date(self.date) else self.time
        return Outset(self.plant, np.asarray(self.times[first:], float), paths, dict(self.params), date)

    @functools.cached_property
    def digest(self) -> str:
        """Changes with anything that a run from here depends on."""
        described = self.plant.to_dict() | {"labels": None}, str(self.date)
        found = hashlib.sha256(repr((described, [*self.paths, *self.params])).encode())
        for values in (self.times, *self.paths.values(), *self.params.values()):
            found.update(np.ascontiguousarray(values, float).data)
        return found.hexdigest()[:32]
