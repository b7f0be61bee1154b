"""A plant's arguments, checked but not parsed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from epictrl.errors import InputError
from epictrl.model import checks
from epictrl.model.calendar import Calendar, date_text
from epictrl.model.event_text import EventText
from epictrl.model.regimes import Regimes
from epictrl.model.series import series_to_dict
from epictrl.model.tabulated import Series

MAX_FLOWS = 10_000
MAX_TEXT = 1_000_000

Pairs = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Source:
    """What the user typed, less the parameters' values, the bounds and the start. It is hashable, so plants that differ
    only in those share their work."""

    flows: tuple[str, ...]
    equations: Pairs
    definitions: Pairs
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    params: tuple[str, ...]
    infected: tuple[str, ...]
    new_infections: tuple[str, ...] | None
    incidence: Pairs | None
    demographic_noise: bool
    events: tuple[EventText, ...] = ()
    regimes: Regimes | None = None
    stages: tuple[tuple[str, int], ...] = ()
    series: tuple[Series, ...] = ()
    calendar: Calendar = field(default=Calendar())

    def __post_init__(self) -> None:
        texts = [*self.flows, *(text for _, text in self.equations + self.definitions)]
        texts += [text for event in self.events for text in event.do]
        if len(texts) > MAX_FLOWS or sum(map(len, texts)) > MAX_TEXT:
            raise InputError(
                f"The plant is past the limit of {MAX_FLOWS:,} flows and definitions or {MAX_TEXT:,} characters. "
                "Merge some compartments."
            )

    def arguments(self, params: Mapping[str, float], bounds: Any, x0: Any) -> dict[str, Any]:
        """Those of `Plant`, with these numbers."""
        params, regimes = dict(params), {}
        if self.regimes:
            values = {name: [params.pop(each) for each in self.regimes.members(name)] for name in self.regimes.params}
            regimes = {"rates": list(map(list, self.regimes.rates)), "params": values, "start": self.regimes.start}
        arguments = {
            "flows": list(self.flows),
            "equations": dict(self.equations),
            "params": params,
            "inputs": bounds,
            "infected": list(self.infected),
            "states": list(self.states),
            "definitions": dict(self.definitions),
            "x0": x0,
            "demographic_noise": self.demographic_noise,
            "events": [event.to_dict() for event in self.events],
            "regimes": regimes,
            "stages": dict(self.stages),
            "series": {each.name: series_to_dict(each) for each in self.series},
            "start_date": self.calendar.start and date_text(self.calendar.start),
            "elapsed": self.calendar.elapsed,
        }
        arguments = {key: value for key, value in arguments.items() if value}
        if self.new_infections is not None:
            arguments["new_infections"] = list(self.new_infections)
        if self.incidence is not None:
            arguments["new_infections"] = dict(self.incidence)
        return arguments


def pairs(texts: Any, what: str) -> Pairs:
    return tuple(
        (name, text if isinstance(text, str) else repr(checks.finite(text, f"{name} in {what} (if not text)")))
        for name, text in checks.mapping(texts, what, "{'x': 'a*x + u'}").items()
    )
