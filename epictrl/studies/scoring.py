"""`Scoring`: how strategies are judged. Its fields are the options of `compare` and the keys of [compare]."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from epictrl.errors import InputError, shorten
from epictrl.model import checks
from epictrl.studies.arguments import check_keys
from epictrl.studies.scenario import Scenario


@dataclass(frozen=True)
class Scoring:
    baseline: str | None = None
    capacity: float | None = None
    confidence: float = 0.95
    check_step: bool = False
    certify: bool = True
    region: Mapping[str, tuple[float, float]] | None = None

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "Scoring":
        """Remove from `options` those that are about scoring, and hold them."""
        return cls(**{each.name: options.pop(each.name) for each in dataclasses.fields(cls) if each.name in options})

    def checked(self, scenario: Scenario) -> "Scoring":
        """The same options in plain types, with the baseline named: no control if it is there, or else the first."""
        plant, strategies = scenario.plant, scenario.strategies
        for name in ("check_step", "certify"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {shorten(getattr(self, name))}.")
        confidence = checks.finite(self.confidence, "confidence")
        if not 0 < confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, as 0.95 does, not at {confidence:g}.")
        if self.capacity is not None and not plant.infected:
            raise InputError("capacity is a limit on the total infected. Give the plant its infected states.")
        if self.baseline is not None:
            check_keys([self.baseline], list(strategies), "baseline")
        region = checks.mapping(self.region, "region", "{S = [0, 5]}")
        check_keys(region, plant.states, "state of the region")
        uncontrolled = [name for name, strategy in strategies.items() if strategy is None]
        return dataclasses.replace(
            self,
            baseline=self.baseline or next(iter([*uncontrolled, *strategies]), None),
            capacity=None if self.capacity is None else checks.positive(self.capacity, "capacity"),
            confidence=confidence,
            region={name: checks.interval(ends, f"the region of {name}") for name, ends in region.items()} or None,
        )
