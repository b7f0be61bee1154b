"""`Presentation`: what a report shows. Its fields are the keys of [report]."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from epictrl.controllers.base import Controller
from epictrl.errors import InputError, shorten
from epictrl.model import checks
from epictrl.simulation.setup import METRICS
from epictrl.studies.arguments import check_keys
from epictrl.studies.design import Design
from epictrl.studies.scenario import Scenario


@dataclass(frozen=True)
class Presentation:
    objective: str | None = None
    metrics: Sequence[str] = ()
    states: Sequence[str] = ()
    log: bool = False

    def checked(self, scenario: Scenario) -> "Presentation":
        """The same options in plain types."""
        if not isinstance(self.log, bool):
            raise InputError(f"log must be true or false, not {shorten(self.log)}.")
        if not isinstance(self.objective, str | None):
            raise InputError(f'objective must name a metric, as "peak" does, not {shorten(self.objective)}.')
        states, metrics = checks.texts(self.states, "states"), checks.texts(self.metrics, "metrics")
        check_keys(states, scenario.plant.states, "state")
        # A design may bring metrics of its own, so with one the names can be held only against the finished table.
        if not any(isinstance(each, Design) for each in scenario.strategies.values()):
            check_keys([*metrics, *filter(None, [self.objective])], _metric_names(scenario), "metric")
        return dataclasses.replace(self, metrics=metrics, states=states)


def _metric_names(scenario: Scenario) -> list[str]:
    laws = [each.law(scenario.plant) for each in scenario.strategies.values() if isinstance(each, Controller)]
    names = [*METRICS, *checks.mapping(scenario.simulation.get("integrals"), "integrals", '{cost = "I^2"}')]
    names += [*(name for law in laws for name in law.averages), *(f"final_{name}" for name in scenario.plant.states)]
    return ["extinct", "exceedance", "averted_per_effort", *names, *(f"{name}_diff" for name in names)]
