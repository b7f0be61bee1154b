"""An open-loop plan of held values."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from epictrl.controllers.base import Controller, plain
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Law, Table, law_symbol
from epictrl.model import Plant, checks


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Controller):
    """Inputs that are held from each given time on. An input is 0 before its first time.

    Args:
        inputs: For each input, its (time, value) pairs in order of time, also as a dict or a pandas Series; or one
            value for the whole run.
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
            times, values = zip(*([(0.0, 0.0)] * (switches[0][0] > 0) + list(switches)), strict=True)
            output[name] = law_symbol(name)
            tables[output[name]] = Table(times, values)
        ticks = sorted({time for table in tables.values() for time in table.times})
        return Law(output=output, tables=tables, ticks=ticks)


def _read_switches(name: str, switches: Any) -> list[tuple[float, float]]:
    given = switches.items() if hasattr(switches, "items") else plain(switches)
    pairs = [plain(pair) for pair in given] if isinstance(given, Iterable) else [(0, given)]
    if not pairs or not all(isinstance(pair, Sequence) and len(pair) == 2 for pair in pairs):
        raise InputError(f"The schedule of {name} must be a list of (time, value) pairs, not {shorten(switches)}.")
    what = f"in the schedule of {name}"
    result = [(checks.non_negative(t, f"A time {what}"), checks.finite(u, f"A value {what}")) for t, u in pairs]
    for (earlier, _), (later, _) in itertools.pairwise(result):
        if later <= earlier:
            raise InputError(f"The times {what} must increase, but {later:g} follows {earlier:g}. Put them in order.")
    return result
