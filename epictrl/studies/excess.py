"""How much more each strategy costs than the best feedback, where a study holds one.

Every strategy is charged the policy's own cost, path by path and on the same noise. The excess can be negative: by
chance, or because the strategy may do something that the policy may not. The row's note then says what.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import sympy as sp

from epictrl.controllers.base import Controller
from epictrl.errors import InputError
from epictrl.loop.law import Law
from epictrl.model import TIME, Plant, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.studies import statistics
from epictrl.studies.spec.dates import end_of
from epictrl.studies.spec.design import is_policy
from epictrl.studies.spec.scenario import law_in
from epictrl.studies.statistics import EXCESS_NOTE, EXCESS_OVER, POLICY_COST, Metrics

if TYPE_CHECKING:
    from epictrl.controllers.optimal.policy.controller import OptimalFeedback

_BEYOND = "policy:beyond"
"""The integral of how far the inputs are from any that the policy may use."""

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Yardstick:
    """The policy that the others are measured against, and its name in the study."""

    name: str
    policy: "OptimalFeedback"

    @classmethod
    def among(
        cls, controllers: Mapping[str, Controller | None], plant: Plant, settings: Mapping[str, Any]
    ) -> "Yardstick | None":
        """The first policy sets the cost. Of those that share it, the best is the cheapest that was designed for this
        study's problem: one with a shorter horizon or a milder start is cheaper only on paper."""
        found = [cls(name, cast("OptimalFeedback", x)) for name, x in controllers.items() if is_policy(x)]
        found = [each for each in found if each._is_measurable_on(plant)]
        alike = [each for each in found if each.policy.objective == found[0].policy.objective]
        return min(alike, key=lambda each: (len(each._other_problem(plant, settings)), each.policy.cost), default=None)

    def _is_measurable_on(self, plant: Plant) -> bool:
        try:
            for text in self.integrals().values():
                plant.parse(text)
            self.policy.objective.terminal(plant)
        except InputError:  # its cost names something that this plant lacks
            return False
        return True

    def integrals(self) -> dict[str, str]:
        """What every strategy's simulation must add up."""
        distances = []
        for name, (low, high) in self.policy.statement.get("bounds", {}).items():
            distances += [f"max({low!r} - {name}, 0)"] * (low is not None)
            distances += [f"max({name} - ({high!r}), 0)"] * (high is not None)
        for name, levels in self.policy.statement.get("levels", {}).items():
            gaps = [f"abs({name} - ({level!r}))" for level in levels]
            distances.append(f"min({', '.join(gaps)})" if len(gaps) > 1 else gaps[0])
        return self.policy.objective.integrals() | ({_BEYOND: " + ".join(distances)} if distances else {})

    def charged(self, plant: Plant, settings: Mapping[str, Any], metrics: Metrics, draws: Metrics) -> Metrics:
        """A run's metrics, with each path's cost."""
        return {**metrics, POLICY_COST: self.policy.objective.costs(plant, metrics, _end(settings, plant), draws)}

    def for_the_table(self, metrics: Metrics) -> Metrics:
        """Without the integrals that were added."""
        added = self.integrals()
        return {name: values for name, values in metrics.items() if name not in added}

    def notes(
        self,
        plant: Plant,
        controller: Controller | None,
        settings: Mapping[str, Any],
        metrics: Metrics,
        confidence: float,
    ) -> dict[str, str]:
        """The columns that say what a row is measured against, and what makes that uneven."""
        if controller == self.policy:
            notes = [*self._doubts(metrics), *self._other_problem(plant, settings)]
        else:
            law = Law() if controller is None else law_in(plant, controller, settings)
            notes = [self._timing(plant, law), self._inputs(metrics), self._breaches(metrics, confidence)]
        return {EXCESS_OVER: self.name, EXCESS_NOTE: "; ".join(filter(None, notes))}

    def _timing(self, plant: Plant, law: Law) -> str:
        """Whether the law can act between the policy's decisions."""
        if (period := self.policy.period) is None:
            return ""
        varying = {TIME, *map(symbol, plant.readable), *law.integrators, *law.definitions}
        varying |= {name for name, table in law.tables.items() if table.linear}
        if law.triggered or not varying.isdisjoint(symbols_in(map(sp.S, law.output.values()))):
            return f"it can act at any time, and the best only every {period:g}"
        times = [law.period or 0.0, *(law.ticks or ())]
        if not law.clocked:
            times += [time for table in law.tables.values() for time in table.times]
        counts = np.array(times) / period
        if np.allclose(counts, counts.round(), rtol=1e-6):
            return ""
        return f"it acts {f'every {law.period:g}' if law.period else 'at other times'}, and the best every {period:g}"

    def _inputs(self, metrics: Metrics) -> str:
        if _BEYOND not in metrics or metrics[_BEYOND].mean() <= _ROUNDING * metrics["effort"].mean():
            return ""
        limits = " or ".join(name for name in ("levels", "bounds") if name in self.policy.statement)
        return f"its inputs are not held to the {limits} of the best"

    def _breaches(self, metrics: Metrics, confidence: float) -> str:
        objective = self.policy.objective
        breaches = objective.breaches(metrics)
        share, low, _ = statistics.share_interval(breaches, confidence)
        if not objective.capacity or not (breaches.all() or low > objective.risk):
            return ""
        if breaches.all():
            return "it passes the capacity that the best must keep"
        return f"it passes the capacity on {share:.1%} of the paths, and the best may on {100 * objective.risk:g}%"

    def _doubts(self, metrics: Metrics) -> list[str]:
        share = self.policy.share_off_grid(metrics)
        reasons = {"it has not converged": self.policy.doubts, f"it leaves its grid on {share:.0%} of the paths": share}
        return [reason for reason, holds in reasons.items() if holds]

    def _other_problem(self, plant: Plant, settings: Mapping[str, Any]) -> list[str]:
        """How the study differs from the problem that the policy solved."""
        policy, seen, t_final = self.policy, settings.get("observation"), _end(settings, plant)
        designed, run = (
            {key: x for key, x in each.to_dict().items() if key != "labels"} for each in (policy.plant, plant)
        )
        same_start = designed.pop("x0", None) == run.pop("x0", None)
        is_endless = math.isinf(policy.t_final) and policy.objective.discount * t_final >= math.log(100)
        reasons = {
            "it was designed for another plant": designed != run,
            "it was designed for another start": not same_start,
            "it was designed for another horizon": not (is_endless or math.isclose(policy.t_final, t_final)),
            "it was designed for the true state, and is given reports": seen is not None and not seen.is_exact,
            "it was designed for known parameters and a known start": bool(settings.get("uncertain")),
        }
        return [reason for reason, holds in reasons.items() if holds]


def _end(settings: Mapping[str, Any], plant: Plant) -> float:
    return end_of(settings, plant) or 0.0
