"""`Study`: check an outline, and run it. Everything is checked before anything runs."""

import dataclasses
import os
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, cast

from epictrl import simulation as simulator
from epictrl.certificates.certificate import Certificate
from epictrl.controllers.base import Controller
from epictrl.errors import InputError, shorten
from epictrl.interrupts import heeding_interrupts
from epictrl.studies.execution.proofs import conditions, prove
from epictrl.studies.execution.runner import Progress, Runner
from epictrl.studies.execution.store import Store
from epictrl.studies.listening import listening
from epictrl.studies.results import RESERVED_COLUMNS, Results, gather
from epictrl.studies.spec.arguments import check_keys, located
from epictrl.studies.spec.conflicts import check_not_swept
from epictrl.studies.spec.design import Design
from epictrl.studies.spec.grid import probes
from epictrl.studies.spec.outline import Outline
from epictrl.studies.spec.presentation import holds_a_policy, metric_names
from epictrl.studies.spec.scenario import section
from epictrl.studies.statistics import EXCESS_COST, POLICY_COST


class Study(Outline):
    """What `load_study` reads from a file. `Outline` describes its attributes."""

    def controller(self, name: str) -> Controller | None:
        """The controller as written, designed if need be. None is no control."""
        with located(self._file):
            check_keys([name], self.names, "controller")
            strategy = self.scenario.strategies[name]
            if not isinstance(strategy, Design):
                return strategy
            with located(section(name)):
                return strategy.build(self.plant, self.scenario.simulation)

    def certify(self, name: str) -> Certificate | None:
        """The controller's certificate under the study's uncertainty and observation. None for no control."""
        controller = self.controller(name)
        if controller is None:
            return None
        with located(self._file), located(section(name)):
            return prove(self.plant, controller, **conditions(self.scenario, self.scoring))

    def with_simulation(self, **changes: Any) -> "Study":
        """The same study with other settings of the simulation, such as fewer `paths`."""
        check_not_swept(changes, self.sweep)
        return dataclasses.replace(self, scenario=self.scenario.with_simulation(changes))

    def run(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> Results:
        """Run every point.

        Args:
            out: A folder for the store, results.csv, the report, the figures and the certificates. What it holds of
                this study already is not computed again.
            executor: Where to run, such as a `ProcessPoolExecutor` or `dask_executor(...)`. The numbers are the same.
            progress: Called with the share that is done and a few words on what is being done.
        """
        return run_study(self, out, executor, progress)

    def check(self) -> None:
        """Raise `InputError` for anything that keeps the study from being run."""
        with located(self._file):
            if not self.names:
                raise InputError('There is no controller to run. Add one, if only [controllers.none] type = "none".')
            with located("[simulation]"):
                figures = metric_names(self.scenario, self.scoring)
                derived = {name + end for name in figures for end in ("_low", "_high", "_diff")}
                derived |= {POLICY_COST, EXCESS_COST} if holds_a_policy(self.scenario) else set()
                for name in self.scenario.simulation.get("integrals", ()):
                    if name in RESERVED_COLUMNS or name in derived:
                        raise InputError(f"The table has a column {name!r} of its own. Rename that integral.")
                if "t_final" not in self.scenario.simulation and "simulation.t_final" not in self.sweep:
                    raise InputError("t_final is missing. Give the time at which the simulation ends.")
            point = self.scenario.at(self.point(self.featured))
            with located("[simulation]"):
                simulator.check_simulation(point.plant, None, **point.simulation)
            for name, strategy in point.strategies.items():
                if isinstance(strategy, Controller):
                    with located(section(name)):
                        simulator.check_simulation(point.plant, strategy, **point.simulation)
            sound = [name for name in self.names if self._check_design(name)]
            for key in (key for key in self.sweep if not key.startswith("plant.")):
                owner = self.scenario.owner(key)
                with located(f"[sweep] {shorten(key)}"):
                    for other in (point.at({key: value}) for value in probes(self.sweep[key])):
                        touched = [other.strategies[owner]] if owner else [None, *other.strategies.values()]
                        for each in (each for each in touched if not isinstance(each, Design)):
                            simulator.check_simulation(other.plant, each, **other.simulation)
                        if owner in sound and isinstance(design := touched[0], Design):
                            design.check(other.plant, other.simulation)

    def _check_design(self, name: str) -> bool:
        """Whether its arguments suit the featured point. One that suits only other points costs only its own rows."""
        if not isinstance(self.scenario.strategies[name], Design):
            return True
        mistakes = []
        for index in dict.fromkeys([self.featured, *probes(range(self.size))]):
            try:
                point = self.scenario.at(self.point(index))
                cast(Design, point.strategies[name]).check(point.plant, point.simulation)
            except InputError as mistake:
                mistakes.append(mistake)
            else:
                return not mistakes
        raise InputError(f"{section(name)}: {mistakes[0]}")

    @property
    def _file(self) -> str:
        return str(self.path or "")

    def __repr__(self) -> str:
        return f"<Study {self.title!r}: {len(self.names)} controllers at {self.size} points>"


def run_study(
    study: Study,
    out: str | os.PathLike[str] | None,
    executor: Executor | None,
    progress: Progress | None,
    keep_runs: bool = False,
) -> Results:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures executor, not {shorten(executor)}.")
    # What the checks warn of, the tasks warn of again, and there it is kept with its row.
    with listening(), heeding_interrupts():
        study.check()
        runner = Runner(study, Store(None if out is None else Path(out)), executor, progress, keep_runs)
        if out is not None:
            from epictrl.studies.report.publish import run_and_publish

            return run_and_publish(runner, Path(out))
        with located(study._file):
            runner.design()
        runner.evaluate()
        return gather(runner, {})
