"""The candidates of `tune`: from a point of the unit cube to a controller, its figures and its merit."""

import functools
import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from epictrl.certificates.certificate import Certificate
from epictrl.controllers.base import Controller, Ranges
from epictrl.errors import DesignError, InputError, SimulationError, shorten
from epictrl.interrupts import heeding_interrupts
from epictrl.model import Plant, checks, evaluate, parse, symbol
from epictrl.simulation import check_simulation
from epictrl.studies.execution import tasks
from epictrl.studies.execution.proofs import conditions, prove, proves_stability
from epictrl.studies.spec.arguments import located
from epictrl.studies.spec.design import Design
from epictrl.studies.spec.presentation import metric_names
from epictrl.studies.spec.scenario import Scenario
from epictrl.studies.spec.scoring import Scoring
from epictrl.studies.statistics import Capacity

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
    broken: list[str] = field(default_factory=list)
    warnings: Sequence[str] = ()
    certificate: Certificate | None = None
    error: str = ""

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
        capacity: Capacity | None,
        confidence: float,
        region: Ranges | None,
    ) -> None:
        self._scenario = Scenario.checked(plant, {_NAME: controller}, settings)
        self._scoring = Scoring(capacity=capacity, confidence=confidence, region=region).checked(self._scenario)
        self._ranges = _read_ranges(over)
        wanted = checks.texts(constraints, "constraints")
        self._objective, self._needs_proof = objective, CERTIFIED in wanted
        self._constraints = {text: _sides(text) for text in wanted if text != CERTIFIED}
        if capacity is None and "exceedance" in f"{objective}{wanted}":
            raise InputError("exceedance needs capacity. Give a limit on the total infected, or one such as {H = 200}.")
        self._formulas: list[sp.Expr] = []
        self.seed = checks.whole(self._scenario.simulation.get("seed", 0), "seed", 0)
        self.tried: dict[tuple[float, ...], Candidate] = {}
        self.best: Candidate | None = None
        self._check()

    def _check(self) -> None:
        """Refuse a wrong range, argument or name before anything is designed or run."""
        check_simulation(self._scenario.plant, None, **self._scenario.simulation)
        for point in map(self._at, self._corners()):
            if isinstance(strategy := point.strategies[_NAME], Design):
                strategy.check(point.plant, point.simulation)
        if not isinstance(self._scenario.strategies[_NAME], Design):  # which may bring metrics of its own
            metrics = [name for name in metric_names(self._scenario, self._scoring) if not name.endswith("_diff")]
            self._parsed(
                [*self._ranges, *metrics, "dt", *(name + end for name in metrics for end in ("_low", "_high"))]
            )

    def _parsed(self, names: Iterable[str]) -> list[sp.Expr]:
        """The objective, and then the two sides of each constraint."""
        symbols = {name: symbol(name) for name in names}
        sides = [side for pair in self._constraints.values() for side in pair]
        return [parse(self._objective, symbols, "the objective"), *(parse(x, symbols, "a constraint") for x in sides)]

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
        return _INFEASIBLE + math.asinh(candidate.violation) if candidate.broken else math.asinh(candidate.objective)

    def score(self, values: dict[str, float], controller: Controller, seed: int) -> Candidate:
        settings = {**self._scoring.measuring(self._scenario.simulation), "dt": self._dt, "seed": seed}
        case = tasks.Case("", self._scenario.plant, controller, settings)
        outcome = tasks.score_case(case, None, self._scoring, random=self._scenario.is_random)
        known = {name: value for name, value in {**outcome["columns"], **values}.items() if isinstance(value, float)}
        self._formulas = self._formulas or self._parsed(known)
        objective, *sides = map(float, evaluate(self._formulas, {symbol(k): np.float64(v) for k, v in known.items()}))
        candidate = Candidate(values, controller, outcome["columns"], objective, warnings=outcome["warnings"])
        for text, less, more in zip(self._constraints, sides[::2], sides[1::2], strict=True):
            if not (less <= more if "=" in text else less < more):
                candidate.broken.append(text)
                candidate.violation += (less - more) / (min(abs(less), abs(more)) or 1.0)
        return candidate

    def why_none(self) -> str:
        scored = [each for each in self.tried.values() if each.broken]
        if not scored:
            cause = next((each.error for each in self.tried.values() if each.error), "The objective is undefined.")
            return f"None of {len(self.tried)} candidates could be scored. {cause}"
        nearest = min(scored, key=lambda each: np.nan_to_num(each.violation, nan=math.inf))
        values = ", ".join(f"{name} = {value:.4g}" for name, value in nearest.values.items())
        reason = (
            f" {nearest.certificate.reason or 'Its certificate is not one of stability from this start.'}"
            if nearest.certificate
            else ""
        )
        return (
            f"None of {len(self.tried)} candidates meets the constraints. The nearest, {values}, breaks "
            f"{' and '.join(map(repr, nearest.broken))}.{reason} Widen the ranges or loosen the constraints."
        )

    def _try(self, values: dict[str, float]) -> Candidate:
        try:
            controller = self._controller(values)
            candidate = self.score(values, controller, self.seed)
        except (SimulationError, DesignError) as error:
            return Candidate(values, error=str(error))
        if candidate.broken or not candidate.objective < (self.best.objective if self.best else math.inf):
            return candidate
        # A proof costs far more than a run, so only a candidate that would take the lead is put to one.
        if self._needs_proof:
            plant, region = self._scenario.plant, self._scoring.region
            candidate.certificate = prove(plant, controller, region, **conditions(self._scenario))
            if not proves_stability(candidate.certificate):
                candidate.broken, candidate.violation = [CERTIFIED], 1.0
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


def _sides(constraint: str) -> tuple[str, str]:
    """The side that must be the lesser, and the other."""
    parts = re.split(r"(<=|>=|<|>)", constraint)
    if len(parts) != 3:
        raise InputError(
            f'A constraint is one inequality, as "peak <= 0.1" is, or "certified"; not {shorten(constraint)}.'
        )
    return (parts[0], parts[2]) if "<" in parts[1] else (parts[2], parts[0])
