"""The candidates of `tune`: from a point of the unit cube to a controller, its figures and its merit."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from epictrl.certificates.certificate import Certificate
from epictrl.controllers.base import Controller, Ranges
from epictrl.errors import DesignError, InputError, SimulationError
from epictrl.interrupts import heeding_interrupts
from epictrl.model import Plant, checks, evaluate, parse, symbol
from epictrl.simulation import check_simulation
from epictrl.studies.execution import tasks
from epictrl.studies.execution.proofs import conditions, prove, proves_stability
from epictrl.studies.listening import listening
from epictrl.studies.spec.design import Design
from epictrl.studies.spec.presentation import metric_names
from epictrl.studies.spec.scenario import Scenario
from epictrl.studies.spec.scoring import Scoring
from epictrl.studies.statistics import Metrics
from epictrl.studies.tuning.box import NAME, Box
from epictrl.studies.tuning.chances import SHARES, Chance
from epictrl.studies.tuning.constraints import Constraint, Figures, as_values, sides

CERTIFIED = "certified"
# Merits in ascending bands: feasible points (the objective, squashed below 750), infeasible ones, and failures.
_INFEASIBLE, _FAILED = 1e3, 1e4


@dataclass
class Candidate:
    values: dict[str, float]
    controller: Controller | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    objective: float = math.nan
    violation: float = 0.0
    broken: list[Constraint] = field(default_factory=list)
    excesses: list[float] = field(default_factory=list)
    """For each inequality, a measure that is negative where it holds, and varies smoothly."""
    unproved: bool = False
    warnings: Sequence[str] = ()
    design_warnings: Sequence[str] = ()
    certificate: Certificate | None = None
    error: str = ""

    @property
    def feasible(self) -> bool:
        return not self.broken and not self.unproved

    @property
    def is_scored(self) -> bool:
        return not self.error and math.isfinite(self.objective + self.violation)

    def merit(self) -> float:
        """A feasible candidate beats any other, and among the rest the lesser violation wins."""
        if not self.is_scored:
            return _FAILED
        return math.asinh(self.objective) if self.feasible else _INFEASIBLE + math.asinh(self.violation)

    @property
    def figures(self) -> dict[str, float]:
        """The numbers that the objective and the constraints may use."""
        return {name: value for name, value in (self.columns | self.values).items() if isinstance(value, float)}

    def breaches(self) -> str:
        return " and ".join(constraint.described(self.figures) for constraint in self.broken)

    def to_row(self) -> dict[str, Any]:
        verdict = {"objective": self.objective, "violation": self.violation, "error": self.error}
        return {**self.values, **verdict, "certificate": getattr(self.certificate, "status", ""), **self.columns}


class Search:
    """Scores candidates, and keeps the best feasible one."""

    def __init__(
        self,
        plant: Plant,
        controller: Controller | Design,
        over: Ranges,
        objective: str,
        constraints: Sequence[str],
        settings: Mapping[str, Any],
        scoring: Scoring,
        margin: float,
    ) -> None:
        self._scenario = Scenario.checked(plant, {NAME: controller}, settings)
        self._scoring = scoring.checked(self._scenario)
        self.box = Box(self._scenario, over)
        wanted = checks.texts(constraints, "constraints")
        self._objective, self._needs_proof = objective, CERTIFIED in wanted
        self._inequalities = [text for text in dict.fromkeys(wanted) if text != CERTIFIED]
        for text in self._inequalities:
            sides(text)
        self.margin = checks.non_negative(margin, "margin")
        if scoring.capacity is None and "exceedance" in f"{objective}{wanted}":
            raise InputError("exceedance needs capacity. Give a limit on the total infected, or one such as {H = 200}.")
        self._formulas: tuple[sp.Expr, list[Constraint]] | None = None
        self.seed = checks.whole(self._scenario.simulation.get("seed", 0), "seed", 0)
        self.tried: dict[tuple[float, ...], Candidate] = {}
        self.best: Candidate | None = None
        self._check()
        self.chances = list(filter(None, map(self._as_chance, self._inequalities)))
        self.paths = checks.whole(self._scenario.simulation.get("paths", 1), "paths")
        self._margins = dict.fromkeys(self._inequalities, self.margin)
        self._allowed: dict[str, int] = {}

    @property
    def has_fresh_paths(self) -> bool:
        """Whether any number of paths can be drawn: something is random, and no values were given path by path."""
        try:
            check_simulation(self._scenario.plant, None, **{**self._scenario.simulation, "paths": self.paths + 1})
        except InputError:
            return False
        return self.is_random

    @property
    def is_random(self) -> bool:
        return self._scenario.is_random

    def restart(self, paths: int, margin: float) -> None:
        """Forget the candidates. The next ones have this many paths, and at least this margin on each chance."""
        self.paths, self.tried, self.best, self._allowed = paths, {}, None, {}
        self._margins |= {chance.constraint.text: max(margin, self.margin) for chance in self.chances}

    def _as_chance(self, text: str) -> Chance | None:
        names = {name + end: symbol(name + end) for name in SHARES for end in ("", "_low", "_high")}
        try:
            return Chance.of(Constraint.read(text, names, self._scenario.plant.calendar))
        except InputError:  # it speaks of other figures
            return None

    def _check(self) -> None:
        """Refuse a wrong range, argument or name before anything is designed or run."""
        check_simulation(self._scenario.plant, None, **self._scenario.simulation)
        for point in map(self.box.at, self.box.corners()):
            if isinstance(strategy := point.strategies[NAME], Design):
                strategy.check(point.plant, point.simulation)
        if not isinstance(self._scenario.strategies[NAME], Design):  # which may bring metrics of its own
            metrics = [name for name in metric_names(self._scenario, self._scoring) if not name.endswith("_diff")]
            self._parsed(
                [*self.box.ranges, *metrics, "dt", *(name + end for name in metrics for end in ("_low", "_high"))]
            )

    def _parsed(self, names: Iterable[str]) -> tuple[sp.Expr, list[Constraint]]:
        symbols, calendar = {name: symbol(name) for name in names}, self._scenario.plant.calendar
        objective = parse(calendar.with_times(self._objective), symbols, "the objective")
        return objective, [Constraint.read(text, symbols, calendar) for text in self._inequalities]

    def candidate(self, point: np.ndarray) -> Candidate:
        values = self.box.values(point)
        key = tuple(values.values())
        if key not in self.tried:
            with heeding_interrupts():
                self.tried[key] = self._try(values)
        return self.tried[key]

    def run(self, controller: Controller, seed: int, paths: int) -> dict[str, Any]:
        """What `tasks.score_case` gives."""
        settings = self._scoring.measuring(self._scenario.simulation)
        case = tasks.Case(
            "", self._scenario.plant, controller, settings | {"dt": self._dt, "seed": seed, "paths": paths, "keep": 0}
        )
        return tasks.score_case(case, None, self._scoring, random=self.is_random, keep_run=True)

    def score(self, values: dict[str, float], controller: Controller, *, fresh: bool = False) -> Candidate:
        """The candidate's figures. In the search, it breaks each constraint that does not hold by its margin."""
        outcome = self.run(controller, self.seed + fresh, self.paths)
        candidate = Candidate(values, controller, outcome["columns"], warnings=outcome["warnings"])
        figures = candidate.figures
        objective, constraints = self._formulas = self._formulas or self._parsed(figures)
        candidate.objective = float(evaluate([objective], as_values(figures))[0])
        for constraint in constraints:
            margin = 0.0 if fresh else self._margins[constraint.text]
            room = margin and margin * constraint.standard_error(figures, self._scoring.confidence)
            if (violation := constraint.violation(figures, room)) is not None:
                candidate.broken.append(constraint)
                candidate.violation += violation
            candidate.excesses.append(self._excess(constraint, figures, room, outcome["run"].metrics))
        return candidate

    def _excess(self, constraint: Constraint, figures: Figures, room: float, metrics: Metrics) -> float:
        text = constraint.text
        chance = next((each for each in self.chances if each.constraint.text == text), None)
        if chance is None:
            return constraint.excess(figures, room)
        if text not in self._allowed:
            self._allowed[text] = chance.most_broken(self.paths, self._margins[text], self._scoring.confidence)
        return chance.excess(figures, metrics, self._scoring.capacity, self._allowed[text])

    @property
    def needs_more_paths(self) -> bool:
        """Whether only sampling error keeps the nearest candidate from being feasible."""
        nearest = self._nearest()
        return bool(
            nearest and nearest.broken and all(each.holds_in_the_mean(nearest.figures) for each in nearest.broken)
        )

    def _nearest(self) -> Candidate | None:
        scored = [each for each in self.tried.values() if not each.feasible]
        return min(scored, key=lambda each: np.nan_to_num(each.violation, nan=math.inf), default=None)

    def why_none(self) -> str:
        if (nearest := self._nearest()) is None:
            cause = next((each.error for each in self.tried.values() if each.error), "The objective is undefined.")
            return f"None of {len(self.tried)} candidates could be scored. {cause}"
        values = ", ".join(f"{name} = {value:.4g}" for name, value in nearest.values.items())
        margin = max(self._margins.values(), default=self.margin)
        room = f" with a margin of {margin:g} standard errors" if margin else ""
        opening = f"None of {len(self.tried)} candidates meets the constraints{room}. The nearest, {values}, breaks"
        mend = "Widen the ranges or loosen the constraints."
        if nearest.certificate:
            reason = nearest.certificate.reason or "Its certificate is not one of stability from this start."
            return f"{opening} {CERTIFIED!r}. {reason} {mend}"
        if self.needs_more_paths:
            mend = f"Only sampling error stands in the way, so use more paths than {nearest.columns['paths']:,}."
        return f"{opening} {nearest.breaches()}. {mend}"

    def _try(self, values: dict[str, float]) -> Candidate:
        try:
            with listening() as of_design:
                controller = self._controller(values)
            candidate = self.score(values, controller)
        except (SimulationError, DesignError) as error:
            return Candidate(values, error=str(error))
        candidate.design_warnings = of_design
        if candidate.broken or not candidate.objective < (self.best.objective if self.best else math.inf):
            return candidate
        # A proof costs far more than a run, so only a candidate that would take the lead is put to one.
        if self._needs_proof:
            stated = conditions(self._scenario, self._scoring)
            with listening() as of_proof:
                candidate.certificate = prove(self._scenario.plant, controller, **stated)
            candidate.design_warnings = [*of_design, *of_proof]
            # With one infected state, any period ends the outbreak by emptying it, which is nothing to tune for.
            facts = candidate.certificate.facts
            if not proves_stability(candidate.certificate) or (facts and facts.limited):
                candidate.unproved, candidate.violation = True, 1.0
                return candidate
        self.best = candidate
        return candidate

    def _controller(self, values: Mapping[str, float]) -> Any:
        point = self.box.at(values)
        strategy = point.strategies[NAME]
        return strategy.build(point.plant, point.simulation) if isinstance(strategy, Design) else strategy

    @functools.cached_property
    def _dt(self) -> float | None:
        """The least step that a corner or the centre of the box needs."""
        steps, scenario = [], self._scenario
        if not scenario.has_noise or "dt" in scenario.simulation:
            return scenario.simulation.get("dt")
        for values in self.box.corners():
            try:
                controller = self._controller(values)
            except DesignError:
                continue
            steps.append(tasks.choose_step(scenario.plant, controller, scenario.simulation))
        return tasks.common_step(steps, periods_vary=len({each["period"] for each in steps}) > 1) if steps else None
