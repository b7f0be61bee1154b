"""Turn a study into tasks, skip those that the store has, and gather the rest.

Designs come first and steps second, since a point's common step depends on all of its controllers. Guarantees come
last, since a row's figures and certificate say which is worth seeking. A task's key is made of its inputs alone, so
equal work is done once however many points need it, and an edit repeats only the work that it touches.
"""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

from epictrl.controllers.base import Controller, controller_from_dict
from epictrl.errors import InputError
from epictrl.studies.excess import Yardstick
from epictrl.studies.execution import tasks
from epictrl.studies.execution.dispatch import Failure, Task, execute
from epictrl.studies.execution.guarantees import guarantee, may_be_guaranteed, request_for
from epictrl.studies.execution.proofs import conditions
from epictrl.studies.execution.store import Store
from epictrl.studies.spec.arguments import located
from epictrl.studies.spec.design import Design
from epictrl.studies.spec.fingerprints import Fingerprints, with_labels
from epictrl.studies.spec.outline import Outline
from epictrl.studies.spec.scenario import Scenario, section

Progress = Callable[[float, str], None]
DESIGN, STEP, ROW, TRACE, PROOF = "designs", "steps", "rows", "traces", "certificates"
GUARANTEE = "guarantees"


@dataclass(slots=True)
class Entry:
    """Where the parts of one row of the table are: the keys of its tasks."""

    design: str | None = None
    step: str | None = None
    row: str | None = None
    proof: str | None = None
    guarantee: str | None = None
    failure: Failure | None = None


@dataclass
class Runner:
    study: Outline
    store: Store
    executor: Executor | None = None
    progress: Progress | None = None
    keep_runs: bool = False
    outcomes: dict[str, Any] = field(default_factory=dict)
    entries: dict[int, dict[str, Entry]] = field(default_factory=dict)
    featured_controllers: dict[str, Controller | None] = field(default_factory=dict)
    computed: int = 0
    reused: int = 0

    def __post_init__(self) -> None:
        self._key = Fingerprints()
        self._done = 0
        strategies = self.study.scenario.strategies.values()
        designs = sum(isinstance(each, Design) for each in strategies)
        proofs = sum(each is not None for each in strategies) * self.study.scoring.certify
        self._chooses_steps = "dt" not in self.study.scenario.simulation and "simulation.dt" not in self.study.sweep
        self._periods_vary = any("period" in key for key in self.study.sweep)
        self._one_clock = sum(each is not None for each in strategies) == 1 and not self._periods_vary
        # A sweep may give some points reports or draws that the written study lacks.
        varied = any(key.startswith(("simulation.observation", "simulation.uncertain")) for key in self.study.sweep)
        self.seeks_guarantees = self.study.scoring.certify and (
            varied or may_be_guaranteed(self.study.scenario, self.study.scoring)
        )
        for_each_row = 1 + self._chooses_steps + self.seeks_guarantees
        self._total = self.study.size * (len(strategies) * for_each_row + designs + proofs)

    def design(self) -> None:
        """Design what is to be designed. An argument that is wrong at every point is a mistake in the study."""
        names = [name for name, each in self.study.scenario.strategies.items() if isinstance(each, Design)]
        if not names:
            return
        # The featured point goes first, so that a mistake is not kept waiting for a whole sweep of sound designs.
        featured, *others = self.study.order()
        execute(self._design_batches(names, [featured]), self.executor, self._start, self._finish)
        suspects = [name for name in names if self._mistake(featured, name)]
        execute(self._design_batches(suspects, others), self.executor, self._start, self._finish)
        for name in suspects:
            if all(self._mistake(index, name) for index in others):
                raise InputError(f"{section(name)}: {self._mistake(featured, name)}")
        for _, scenario, entries in self._points(names, [featured]):
            designed = self._controllers(scenario, entries)
            with located("[report]"):
                self.study.presentation.checked(
                    replace(scenario, strategies={**scenario.strategies, **designed}), self.study.scoring
                )
        sound = [name for name in names if name not in suspects]
        execute(self._design_batches(sound, others), self.executor, self._start, self._finish)

    def _mistake(self, index: int, name: str) -> str:
        """What is wrong with a design's arguments at a point; empty if nothing is."""
        entry = self.entries[index][name]
        outcome = entry.failure or self.outcomes[str(entry.design)]
        return outcome.cause if isinstance(outcome, Failure) and outcome.mistake else ""

    def evaluate(self) -> None:
        """Simulate, certify and guarantee every point."""
        try:
            if self._chooses_steps:
                execute(self._step_batches(), self.executor, self._start, self._finish)
            execute(self._point_batches(), self.executor, self._start, self._finish)
            if self.seeks_guarantees:
                execute(self._guarantee_batches(), self.executor, self._start, self._finish)
        finally:
            tasks.forget_baselines()

    def _points(
        self, names: list[str], indices: list[int] | None = None
    ) -> Iterator[tuple[int, Scenario, dict[str, Entry]]]:
        for index in self.study.order() if indices is None else indices:
            entries = self.entries.setdefault(index, {name: Entry() for name in self.study.names})
            try:
                scenario = self.study.scenario.at(self.study.point(index))
            except InputError as error:
                for name in names:
                    entries[name].failure = Failure.of(error)
            else:
                yield index, scenario, entries

    def _design_batches(self, names: list[str], indices: list[int]) -> Iterator[list[Task]]:
        for _, scenario, entries in self._points(names, indices if names else []):
            for name in names:
                design = scenario.strategies[name].completed(scenario.simulation)  # type: ignore[union-attr]
                entries[name].design = key = self._key(DESIGN, scenario.plant, design)
                call = functools.partial(tasks.design_controller, scenario.plant, design)
                yield self._unless_known(Task(DESIGN, key, f"designing {name}", call))

    def _step_batches(self) -> Iterator[list[Task]]:
        """Choosing a step takes a pilot run, so it is worth a worker and a place in the store."""
        for _, scenario, entries in self._points(list(self.study.names)):
            if not scenario.has_noise:
                self._done += len(entries)
                continue
            batch = []
            for name, controller in self._controllers(scenario, entries).items():
                entries[name].step = key = self._key(
                    STEP, scenario.plant, controller, _affecting_numbers(scenario.simulation)
                )
                call = functools.partial(tasks.choose_step, scenario.plant, controller, scenario.simulation)
                batch += self._unless_known(Task(STEP, key, f"choosing the step of {name}", call))
            yield batch

    def _point_batches(self) -> Iterator[list[Task]]:
        for index, scenario, entries in self._points(list(self.study.names)):
            featured = index == self.study.featured
            controllers = self._controllers(scenario, entries)
            if featured:
                self.featured_controllers = controllers
            batch = [
                *self._rows(scenario, controllers, entries, featured),
                *self._proofs(scenario, controllers, entries),
            ]
            # A point's rows share their baseline, so they go to one worker, unless there is no other point.
            yield from [batch] if self.study.size > 1 else ([task] for task in batch)

    def _guarantee_batches(self) -> Iterator[list[Task]]:
        scoring = self.study.scoring
        for _, scenario, entries in self._points(list(self.study.names)):
            wanted = may_be_guaranteed(scenario, scoring)
            for name, controller in self._controllers(scenario, entries).items():
                row, proof = (self.columns(key) for key in (entries[name].row, entries[name].proof))
                request = request_for(scenario, scoring, controller, row | proof) if wanted and row else None
                if request is None:
                    self._done += 1
                    continue
                entries[name].guarantee = key = self._key(GUARANTEE, scenario.plant, controller, request)
                threads = scenario.simulation.get("threads")
                call = functools.partial(guarantee, scenario.plant, controller, request, threads)
                yield self._unless_known(Task(GUARANTEE, key, f"seeking a guarantee for {name}", call))

    def columns(self, key: str | None) -> dict[str, Any]:
        """What a task adds to the table; nothing if it failed."""
        outcome = self.outcomes.get(str(key))
        return outcome["columns"] if isinstance(outcome, dict) else {}

    def _controllers(self, scenario: Scenario, entries: Mapping[str, Entry]) -> dict[str, Controller | None]:
        controllers = {}
        for name, strategy in scenario.strategies.items():
            if not isinstance(strategy, Design):
                controllers[name] = strategy
            elif not isinstance(outcome := self.outcomes[str(entries[name].design)], Failure):
                controllers[name] = outcome["controller"]
        return controllers

    def _rows(
        self, scenario: Scenario, controllers: Mapping[str, Any], entries: Mapping[str, Entry], featured: bool
    ) -> Iterator[Task]:
        steps = {name: self.outcomes.get(str(entries[name].step), {}) for name in controllers}
        steps = {name: step for name, step in steps.items() if not isinstance(step, Failure)}
        dt = scenario.simulation.get("dt")
        if chosen := list(filter(None, steps.values())):
            own = min(each["own"] for each in chosen)
            dt = own if self._one_clock else tasks.common_step(chosen, self._periods_vary)
        settings = {**self.study.scoring.measuring(scenario.simulation), "dt": dt}
        yardstick = Yardstick.among({name: controllers[name] for name in steps}, scenario.plant, settings)
        if yardstick:
            settings["integrals"] = {**settings.get("integrals", {}), **yardstick.integrals()}
        shared = self._key(scenario.plant, _affecting_numbers(settings), yardstick)
        cases = {
            name: tasks.Case(self._key(shared, each), scenario.plant, each, settings, yardstick)
            for name, each in controllers.items()
            if name in steps
        }
        scoring = self.study.scoring
        baseline, best = cases.get(str(scoring.baseline)), cases[yardstick.name] if yardstick else None
        for name in sorted(cases, key=lambda name: (name != scoring.baseline, cases[name] is not best)):
            options = (scoring.capacity, scoring.require, scoring.confidence, scoring.check_step)
            entries[name].row = key = self._key(ROW, cases[name].key, baseline and baseline.key, options)
            label = f"simulating {name}"
            call = functools.partial(
                tasks.score_case,
                cases[name],
                baseline,
                scoring,
                random=scenario.is_random,
                best=best,
                traced=featured,
                keep_run=self.keep_runs,
                progress=functools.partial(self._report, label) if self.progress and not self.executor else None,
            )
            wanting = self.keep_runs or (featured and self.store.get(TRACE, key) is None)
            yield from self._unless_known(Task(ROW, key, label, call), trust_store=not wanting)

    def _proofs(
        self, scenario: Scenario, controllers: Mapping[str, Any], entries: Mapping[str, Entry]
    ) -> Iterator[Task]:
        if not self.study.scoring.certify:
            return
        stated = conditions(scenario, self.study.scoring)
        for name, controller in controllers.items():
            if controller is not None:
                entries[name].proof = key = self._key(PROOF, scenario.plant, controller, stated)
                call = functools.partial(tasks.certify_controller, scenario.plant, controller, **stated)
                yield from self._unless_known(Task(PROOF, key, f"certifying {name}", call))

    def _unless_known(self, task: Task, trust_store: bool = True) -> list[Task]:
        """The task, or nothing if this run or an earlier one has taken it on."""
        if task.key not in self.outcomes:
            stored = self.store.get(task.kind, task.key) if trust_store else None
            if stored is None:
                self.outcomes[task.key] = Failure("It was never finished.")
                return [task]
            if task.kind == DESIGN:
                described = with_labels(stored["controller"], self.study.plant.labels)
                stored = {**stored, "controller": controller_from_dict(described)}
            self._remember(task, stored)
            self.reused += 1
        self._done += 1
        return []

    def _start(self, task: Task) -> None:
        self._report(task.label)

    def _finish(self, task: Task, outcome: Any) -> None:
        if isinstance(outcome, Failure):
            self.outcomes[task.key] = outcome
        else:
            self._save(task, outcome)
            self._remember(task, outcome)
            self.computed += 1
        self._done += 1
        self._report(task.label)

    def _save(self, task: Task, outcome: dict[str, Any]) -> None:
        if task.kind == DESIGN:
            with contextlib.suppress(TypeError):  # a design that holds code is made anew in each run
                described = json.loads(json.dumps(outcome["controller"].to_dict()))
                self.store.put(DESIGN, task.key, {**outcome, "controller": described})
        elif task.kind == ROW:
            if (trace := outcome.pop("trace")) is not None:
                self.store.put(TRACE, task.key, trace)
            self.store.put(ROW, task.key, {"columns": outcome["columns"], "warnings": outcome["warnings"]})
        else:
            self.store.put(task.kind, task.key, outcome)

    def _remember(self, task: Task, outcome: dict[str, Any]) -> None:
        """A certificate's evidence is large, and stays in the store until it is wanted."""
        self.outcomes[task.key] = {name: value for name, value in outcome.items() if name != "text"}

    def _report(self, label: str, fraction: float = 0.0) -> None:
        if self.progress is not None:
            self.progress(min(1.0, (self._done + fraction) / self._total), label)


def _affecting_numbers(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key != "threads"}
