"""An open-loop plan of held values."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from epictrl.controllers.base import Controller, plain
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Law, Table, law_symbol
from epictrl.model import Plant, checks
from epictrl.model.calendar import date_text, is_date, read_date


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Controller):
    """Inputs that are held from each given time on. An input is 0 before its first time.

    Args:
        inputs: For each input, its (time, value) pairs in order of time, also as a dict or a pandas Series; or one
            value for the whole run. On a plant with a `start_date`, a time can be a date.
    """

    inputs: Mapping[str, Any]

    def __post_init__(self) -> None:
        given = checks.mapping(self.inputs, "A schedule", "{'u': [(0, 0), (14, 0.5)]}")
        if not given:
            raise InputError("The schedule is empty. Give an input's switches, as in {'u': [(0, 0), (14, 0.5)]}.")
        self._set(inputs={name: _read_switches(name, switches) for name, switches in given.items()})

    def law(self, plant: Plant) -> Law:
        tables, output = {}, {}
        for name, switches in self.inputs.items():
            if name not in plant.inputs:
                raise unknown_name(name, plant.inputs, "input", "the schedule")
            timed = [(plant.calendar.time_of(time, f"A time in the schedule of {name}"), u) for time, u in switches]
            _check_order(name, timed)
            times, values = zip(*([(0.0, 0.0)] * (timed[0][0] > 0) + timed), strict=True)
            output[name] = law_symbol(name)
            tables[output[name]] = Table(times, values)
        ticks = sorted({time for table in tables.values() for time in table.times})
        return Law(output=output, tables=tables, ticks=ticks)


def _read_switches(name: str, switches: Any) -> list[tuple[float | str, float]]:
    given = switches.items() if hasattr(switches, "items") else plain(switches)
    pairs = (
        [pair if isinstance(pair, tuple) else plain(pair) for pair in given]
        if isinstance(given, Iterable)
        else [(0, given)]
    )
    if not pairs or not all(isinstance(pair, Sequence) and len(pair) == 2 for pair in pairs):
        raise InputError(f"The schedule of {name} must be a list of (time, value) pairs, not {shorten(switches)}.")
    what = f"in the schedule of {name}"

    def read_time(time: Any) -> float | str:
        if is_date(time):
            return date_text(read_date(time, f"A time {what}"))
        return checks.non_negative(time, f"A time {what}")

    result = [(read_time(time), checks.finite(u, f"A value {what}")) for time, u in pairs]
    if len({type(time) for time, _ in result}) == 1:
        _check_order(name, result)
    return result


def _check_order(name: str, switches: Sequence[tuple[Any, float]]) -> None:
    """Dates are ISO texts, which sort as they should."""
    for (earlier, _), (later, _) in itertools.pairwise(switches):
        if later <= earlier:
            first, second = (time if isinstance(time, str) else f"{time:g}" for time in (earlier, later))
            raise InputError(
                f"The times in the schedule of {name} must increase, but {second} follows {first}. Put them in order."
            )
