"""`Scoring`: how strategies are judged. Its fields are the options of `compare` and the keys of [compare]."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from epictrl.assurance.requirements import read_requirement, usual_metrics
from epictrl.errors import InputError, shorten
from epictrl.model import checks
from epictrl.studies.spec.arguments import check_keys
from epictrl.studies.spec.scenario import Scenario
from epictrl.studies.statistics import OVERFLOW, UNMET, Capacity


@dataclass(frozen=True)
class Scoring:
    baseline: str | None = None
    capacity: Capacity | None = None
    confidence: float = 0.95
    check_step: bool = False
    certify: bool = True
    region: Mapping[str, tuple[float, float]] | None = None
    risk: float = 0.05
    require: Sequence[str] | str = ()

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
        if self.baseline is not None:
            check_keys([self.baseline], list(strategies), "baseline")
        region = checks.mapping(self.region, "region", "{S = [0, 5]}")
        check_keys(region, [*plant.states, *plant.stages], "state of the region")
        uncontrolled = [name for name, strategy in strategies.items() if strategy is None]
        return dataclasses.replace(
            self,
            baseline=self.baseline or next(iter([*uncontrolled, *strategies]), None),
            capacity=None if self.capacity is None else _read_capacity(self.capacity, scenario),
            confidence=confidence,
            risk=checks.chance(self.risk, "risk"),
            require=_read_requirements(self.require, scenario),
            region={name: checks.interval(ends, f"the region of {name}") for name, ends in region.items()} or None,
        )

    def measuring(self, simulation: Mapping[str, Any]) -> dict[str, Any]:
        """The settings, with the integral of the excess where the capacity is not that of the total infected."""
        if not isinstance(self.capacity, Mapping):
            return dict(simulation)
        excess = " + ".join(f"max(({text}) - {limit!r}, 0)" for text, limit in self.capacity.items())
        return {**simulation, "integrals": {**simulation.get("integrals", {}), OVERFLOW: excess}}


def _read_requirements(require: object, scenario: Scenario) -> tuple[str, ...]:
    """They must make sense under every strategy, so a law's own metrics cannot stand in them."""
    texts, integrals = checks.texts(require, "require"), scenario.simulation.get("integrals", ())
    if texts and UNMET in integrals:
        raise InputError(f"With require the table has a column {UNMET!r} of its own. Rename that integral.")
    for text in texts:
        read_requirement(text, scenario.plant, [*usual_metrics(scenario.plant), *integrals])
    return texts


def _read_capacity(capacity: object, scenario: Scenario) -> Capacity:
    if not isinstance(capacity, Mapping):
        if not scenario.plant.infected:
            raise InputError("capacity is a limit on the total infected. Give the plant its infected states.")
        return checks.positive(capacity, "capacity")
    limits = checks.mapping(capacity, "capacity", "{H = 200}")
    if not limits:
        raise InputError("capacity is empty. Give a number, or a limit such as {H = 200}.")
    if OVERFLOW in scenario.simulation.get("integrals", ()):
        raise InputError(f"With this capacity the table has a column {OVERFLOW!r} of its own. Rename that integral.")
    for text in limits:
        scenario.plant.parse(text, "capacity")
    return {text: checks.positive(limit, f"The capacity of {text}") for text, limit in limits.items()}
