"""The candidates of `tune`: from a point of the unit cube to a controller, its figures and its merit."""

import functools
import itertools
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
from epictrl.studies.spec.arguments import located
from epictrl.studies.spec.design import Design
from epictrl.studies.spec.presentation import metric_names
from epictrl.studies.spec.scenario import Scenario
from epictrl.studies.spec.scoring import Scoring
from epictrl.studies.tuning.constraints import Constraint, as_values, sides

CERTIFIED = "certified"
_NAME = "tuned"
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
    unproved: bool = False
    warnings: Sequence[str] = ()
    design_warnings: Sequence[str] = ()
    certificate: Certificate | None = None
    error: str = ""

    @property
    def feasible(self) -> bool:
        return not self.broken and not self.unproved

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
        self._scenario = Scenario.checked(plant, {_NAME: controller}, settings)
        self._scoring = scoring.checked(self._scenario)
        self._ranges = _read_ranges(over)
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

    def _check(self) -> None:
        """Refuse a wrong range, argument or name before anything is designed or run."""
        check_simulation(self._scenario.plant, None, **self._scenario.simulation)
        with located("over"):
            places = {name: self._scenario.place(f"{_NAME}.{name}") for name in self._ranges}
            for one, other in itertools.permutations(places, 2):
                if places[one][: len(places[other])] == places[other]:
                    raise InputError(f"{one!r} and {other!r} set the same value. Keep one of the two.")
        for point in map(self._at, self._corners()):
            if isinstance(strategy := point.strategies[_NAME], Design):
                strategy.check(point.plant, point.simulation)
        if not isinstance(self._scenario.strategies[_NAME], Design):  # which may bring metrics of its own
            metrics = [name for name in metric_names(self._scenario, self._scoring) if not name.endswith("_diff")]
            self._parsed(
                [*self._ranges, *metrics, "dt", *(name + end for name in metrics for end in ("_low", "_high"))]
            )

    def _parsed(self, names: Iterable[str]) -> tuple[sp.Expr, list[Constraint]]:
        symbols, calendar = {name: symbol(name) for name in names}, self._scenario.plant.calendar
        objective = parse(calendar.with_times(self._objective), symbols, "the objective")
        return objective, [Constraint.read(text, symbols, calendar) for text in self._inequalities]

    def merit(self, point: np.ndarray) -> float:
        """What the optimiser minimises."""
        values = self._values(point)
        key = tuple(values.values())
        if key not in self.tried:
            with heeding_interrupts():
                self.tried[key] = self._try(values)
        candidate = self.tried[key]
        if candidate.error or not math.isfinite(candidate.objective + candidate.violation):
            return _FAILED
        return math.asinh(candidate.objective) if candidate.feasible else _INFEASIBLE + math.asinh(candidate.violation)

    def score(self, values: dict[str, float], controller: Controller, seed: int, margin: float = 0.0) -> Candidate:
        """The candidate's figures. It breaks each constraint that does not hold by `margin` standard errors."""
        settings = {**self._scoring.measuring(self._scenario.simulation), "dt": self._dt, "seed": seed}
        case = tasks.Case("", self._scenario.plant, controller, settings)
        outcome = tasks.score_case(case, None, self._scoring, random=self._scenario.is_random)
        candidate = Candidate(values, controller, outcome["columns"], warnings=outcome["warnings"])
        figures = candidate.figures
        objective, constraints = self._formulas = self._formulas or self._parsed(figures)
        candidate.objective = float(evaluate([objective], as_values(figures))[0])
        for constraint in constraints:
            room = margin and margin * constraint.standard_error(figures, self._scoring.confidence)
            if (violation := constraint.violation(figures, room)) is not None:
                candidate.broken.append(constraint)
                candidate.violation += violation
        return candidate

    def why_none(self) -> str:
        scored = [each for each in self.tried.values() if not each.feasible]
        if not scored:
            cause = next((each.error for each in self.tried.values() if each.error), "The objective is undefined.")
            return f"None of {len(self.tried)} candidates could be scored. {cause}"
        nearest = min(scored, key=lambda each: np.nan_to_num(each.violation, nan=math.inf))
        values = ", ".join(f"{name} = {value:.4g}" for name, value in nearest.values.items())
        room = f" with a margin of {self.margin:g} standard errors" if self.margin else ""
        opening = f"None of {len(self.tried)} candidates meets the constraints{room}. The nearest, {values}, breaks"
        mend = "Widen the ranges or loosen the constraints."
        if nearest.certificate:
            reason = nearest.certificate.reason or "Its certificate is not one of stability from this start."
            return f"{opening} {CERTIFIED!r}. {reason} {mend}"
        if all(each.holds_in_the_mean(nearest.figures) for each in nearest.broken):
            mend = f"Only sampling error stands in the way, so use more paths than {nearest.columns['paths']:,}."
        return f"{opening} {nearest.breaches()}. {mend}"

    def _try(self, values: dict[str, float]) -> Candidate:
        try:
            with listening() as of_design:
                controller = self._controller(values)
            candidate = self.score(values, controller, self.seed, self.margin)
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

    def _values(self, point: Sequence[float] | np.ndarray) -> dict[str, float]:
        values = {}
        for (name, (low, high)), share in zip(self._ranges.items(), point, strict=True):
            value = low * (high / low) ** share if 0 < 10 * low <= high else low + (high - low) * share
            values[name] = float(min(max(value, low), high))
        return values

    def _corners(self) -> list[dict[str, float]]:
        """The centre of the box and its corners; of very many, two."""
        size = len(self._ranges)
        corners = itertools.product((0, 1), repeat=size) if size <= 4 else [[0] * size, [1] * size]
        return [self._values(point) for point in ([0.5] * size, *corners)]

    def _at(self, values: Mapping[str, float]) -> Scenario:
        with located("over"):
            return self._scenario.at({f"{_NAME}.{name}": value for name, value in values.items()})

    def _controller(self, values: Mapping[str, float]) -> Any:
        point = self._at(values)
        strategy = point.strategies[_NAME]
        return strategy.build(point.plant, point.simulation) if isinstance(strategy, Design) else strategy

    @functools.cached_property
    def _dt(self) -> float | None:
        """The least step that a corner or the centre of the box needs."""
        steps, scenario = [], self._scenario
        if not scenario.has_noise or "dt" in scenario.simulation:
            return scenario.simulation.get("dt")
        for values in self._corners():
            try:
                controller = self._controller(values)
            except DesignError:
                continue
            steps.append(tasks.choose_step(scenario.plant, controller, scenario.simulation))
        return tasks.common_step(steps, periods_vary=len({each["period"] for each in steps}) > 1) if steps else None


def _read_ranges(over: object) -> dict[str, tuple[float, float]]:
    given = checks.mapping(over, "over", '{"gain": (1, 4)}')
    if not given:
        raise InputError('over is empty. Name an argument to tune and its range, as in {"gain": (1, 4)}.')
    ranges = {name: checks.interval(ends, f"the range of {name}") for name, ends in given.items()}
    for name, (low, high) in ranges.items():
        checks.positive(high - low, f"The width of the range of {name}")
    return ranges
