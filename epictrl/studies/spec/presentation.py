"""`Presentation`: what a report shows. Its fields are the keys of [report]."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from epictrl.assurance.requirements import usual_metrics
from epictrl.controllers.base import Controller
from epictrl.errors import InputError, shorten
from epictrl.model import checks
from epictrl.studies.spec.arguments import check_keys
from epictrl.studies.spec.design import Design, is_policy
from epictrl.studies.spec.scenario import Scenario, law_in
from epictrl.studies.spec.scoring import Scoring
from epictrl.studies.statistics import EXCESS_COST, POLICY_COST, UNMET

_MORE_IS_BETTER = {"extinct": "burden", "averted_per_effort": "cases"}


@dataclass(frozen=True)
class Presentation:
    objective: str | None = None
    metrics: Sequence[str] = ()
    states: Sequence[str] = ()
    log: bool = False

    def checked(self, scenario: Scenario, scoring: Scoring) -> "Presentation":
        """The same options in plain types."""
        if not isinstance(self.log, bool):
            raise InputError(f"log must be true or false, not {shorten(self.log)}.")
        if not isinstance(self.objective, str | None):
            raise InputError(f'objective must name a metric, as "peak" does, not {shorten(self.objective)}.')
        states, metrics = checks.texts(self.states, "states"), checks.texts(self.metrics, "metrics")
        check_keys(states, scenario.plant.typed_states, "state")
        if self.objective in _MORE_IS_BETTER:
            raise InputError(
                f"The objective ranks strategies by the least, but more {self.objective} is better. "
                f'Write objective = "{_MORE_IS_BETTER[self.objective]}".'
            )
        names = [*metrics, *filter(None, [self.objective])]
        if "exceedance" in names and scoring.capacity is None:
            raise InputError("exceedance needs a capacity. Give one under [compare].")
        if UNMET in names and not scoring.require and UNMET not in path_metrics(scenario, scoring):
            raise InputError(f"{UNMET} needs a requirement. Give require under [compare].")
        # A design may bring metrics of its own, so with one the names are checked again once it is designed.
        if not any(isinstance(each, Design) for each in scenario.strategies.values()):
            check_keys(names, metric_names(scenario, scoring), "metric")
        return dataclasses.replace(self, metrics=metrics, states=states)


def path_metrics(scenario: Scenario, scoring: Scoring) -> list[str]:
    """The metrics that a single path has, under some strategy."""
    laws = [
        law_in(scenario.plant, each, scenario.simulation)
        for each in scenario.strategies.values()
        if isinstance(each, Controller)
    ]
    integrals = scoring.measuring(scenario.simulation).get("integrals", ())
    own = [name for law in laws for name in law.averages] + [POLICY_COST] * holds_a_policy(scenario)
    return [*usual_metrics(scenario.plant), *integrals, *own]


def holds_a_policy(scenario: Scenario) -> bool:
    """Whether the best feedback is among the strategies."""
    return any(map(is_policy, scenario.strategies.values()))


def metric_names(scenario: Scenario, scoring: Scoring) -> list[str]:
    names = path_metrics(scenario, scoring)
    shares = ["extinct", "exceedance", *[UNMET] * bool(scoring.require)]
    paired = ["averted_per_effort", *[EXCESS_COST] * holds_a_policy(scenario)]
    return [*shares, *paired, *names, *(f"{name}_diff" for name in names)]
