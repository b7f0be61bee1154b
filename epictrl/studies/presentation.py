"""`Presentation`: what a report shows. Its fields are the keys of [report]."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from epictrl.errors import InputError, shorten
from epictrl.model import checks
from epictrl.studies.arguments import check_keys
from epictrl.studies.scenario import Scenario


@dataclass(frozen=True)
class Presentation:
    objective: str | None = None
    metrics: Sequence[str] = ()
    states: Sequence[str] = ()
    log: bool = False

    def checked(self, scenario: Scenario) -> "Presentation":
        """The same options in plain types. Metrics depend on the controllers, so they are checked against the table."""
        if not isinstance(self.log, bool):
            raise InputError(f"log must be true or false, not {shorten(self.log)}.")
        if not isinstance(self.objective, str | None):
            raise InputError(f'objective must name a metric, as "peak" does, not {shorten(self.objective)}.')
        states = checks.texts(self.states, "states")
        check_keys(states, scenario.plant.states, "state")
        return dataclasses.replace(self, metrics=checks.texts(self.metrics, "metrics"), states=states)
