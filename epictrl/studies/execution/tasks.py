"""The kinds of work in a study: a design, a step, a row of the table, and a certificate. Each can go to a worker."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from epictrl import simulation as simulator
from epictrl.assurance.requirements import read_requirement
from epictrl.controllers.base import Controller
from epictrl.errors import EpictrlError
from epictrl.model import Plant
from epictrl.simulation.run import trace_of
from epictrl.studies import statistics
from epictrl.studies.excess import Yardstick
from epictrl.studies.execution.proofs import columns_of, prove
from epictrl.studies.listening import listening
from epictrl.studies.spec.design import Design
from epictrl.studies.spec.scenario import law_in
from epictrl.studies.spec.scoring import Scoring


@dataclass(frozen=True)
class Case:
    """One call of `simulate`, and its key."""

    key: str
    plant: Plant
    controller: Controller | None
    settings: Mapping[str, Any]
    yardstick: Yardstick | None = None

    def simulate(self, **changes: Any) -> "simulator.Run":
        return simulator.simulate(self.plant, self.controller, **{**self.settings, **changes})

    def metrics(self, **changes: Any) -> statistics.Metrics:
        """The figures of a run made only for comparison. The case's own row has its warnings."""
        with listening():
            return self.metrics_of(self.simulate(keep=0, **changes))

    def metrics_of(self, run: "simulator.Run") -> statistics.Metrics:
        metrics = dict(zip(map(str, run.metrics.columns), run.metrics.to_numpy(float).T.copy(), strict=True))
        return self.yardstick.charged(self.plant, self.settings, metrics, run.draws) if self.yardstick else metrics


def design_controller(plant: Plant, design: Design) -> dict[str, Any]:
    with listening() as warnings:
        controller = design.build(plant)
    return {"controller": controller, "warnings": warnings}


def choose_step(plant: Plant, controller: Controller | None, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The simulator's own step, which fits the controller's clock, the round one that it came from, and the period."""
    with listening():  # the run itself warns of the same things
        step = simulator.default_step(plant, controller, **settings)
    power = math.floor(math.log10(step))
    rounded = min(value for digit in (1, 2, 5, 10) if (value := float(f"{digit}e{power}")) >= step * (1 - 1e-9))
    period = None if controller is None else law_in(plant, controller, settings).period
    return {"own": step, "round": rounded, "period": period}


def common_step(steps: Collection[Mapping[str, Any]], periods_vary: bool) -> float:
    """One step for several controllers, from their `choose_step`.

    A round step stays the same when a period changes, and so does the noise. But a clock that is faster than the step
    would cut every one, at twice the cost; so unless periods are being compared, the step is a multiple of it.
    """
    step = min(each["round"] for each in steps)
    period = min((each["period"] for each in steps if each["period"]), default=math.inf)
    if periods_vary or period >= step:
        return step
    fitted = period * math.floor(step / period + 1e-9)
    return step if math.isclose(fitted, step) else fitted


def certify_controller(plant: Plant, controller: Controller, **conditions: Any) -> Any:
    with listening() as warnings:
        certificate = prove(plant, controller, **conditions)
    return {"columns": columns_of(certificate), "text": certificate.to_json(), "warnings": warnings}


def score_case(
    case: Case,
    baseline: Case | None,
    scoring: Scoring,
    *,
    random: bool,
    best: Case | None = None,
    traced: bool = False,
    keep_run: bool = False,
    progress: Callable[[float], None] | None = None,
) -> dict[str, Any]:
    """The row's figures, with the run's `trace` and the `run` itself if they are asked for.

    It is paired with the `baseline`, and with the `best` feedback if the study has one.
    """
    with listening() as heard:
        run = case.simulate(progress=progress, **({} if traced or keep_run else {"keep": 0}))
    measured, warnings = case.metrics_of(run), list(dict.fromkeys([*heard, *run.warnings]))
    if case.key in (each.key for each in (baseline, best) if each):
        _BASELINES.remember(case.key, measured)
    metrics = case.yardstick.for_the_table(measured) if case.yardstick else measured
    require = [read_requirement(text, case.plant, metrics) for text in scoring.require]
    columns: dict[str, Any] = statistics.summarise(
        metrics,
        None if baseline is None else _BASELINES.metrics(baseline),
        capacity=scoring.capacity,
        confidence=scoring.confidence,
        random=random,
        require=require,
    )
    if case.yardstick and best and (least := _BASELINES.metrics(best)):
        columns |= statistics.excess(measured, least, confidence=scoring.confidence, random=random)
        columns |= case.yardstick.notes(case.plant, case.controller, case.settings, measured, scoring.confidence)
    if scoring.check_step:
        try:
            halved = case.metrics(dt=run.dt / 2)
        except EpictrlError as error:
            warnings.append(f"The check at half the step could not be made. {error}")
        else:
            moved = statistics.step_dependent(metrics, halved, scoring.capacity, require)
            columns["step_dependent"] = ", ".join(moved)
            if moved:
                warnings.append(f"Halving the step changes {', '.join(moved)}. Try a smaller dt before quoting them.")
    columns |= {"continuous": run.continuous and case.controller is not None}
    columns |= {"paths": run.paths, "seed": run.seed, "dt": run.dt, "method": run.method}
    extras = {"trace": trace_of(run).to_dict() if traced else None, "run": run if keep_run else None}
    return {"columns": columns, "warnings": warnings, **extras}


class _Baselines:
    """The last few baselines' paths, since many rows are paired with each. One that was dropped is run again."""

    _MOST, _MOST_BYTES = 16, 128 * 2**20

    def __init__(self) -> None:
        self._kept: OrderedDict[str, statistics.Metrics] = OrderedDict()
        self._lock = threading.Lock()

    def metrics(self, case: Case) -> statistics.Metrics | None:
        """None if the baseline cannot be run; its own row says why."""
        metrics = self._kept.get(case.key)
        if metrics is None:
            try:
                metrics = case.metrics()
            except EpictrlError:
                metrics = {}
        self.remember(case.key, metrics)
        return metrics or None

    def remember(self, key: str, metrics: statistics.Metrics) -> None:
        size = sum(values.nbytes for values in metrics.values())
        with self._lock:
            self._kept[key] = metrics
            self._kept.move_to_end(key)
            while len(self._kept) > max(1, min(self._MOST, self._MOST_BYTES // (size + 1))):
                self._kept.popitem(last=False)

    def forget(self) -> None:
        with self._lock:
            self._kept.clear()


_BASELINES = _Baselines()


def forget_baselines() -> None:
    _BASELINES.forget()
