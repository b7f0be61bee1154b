"""`compare` and `sweep`: strategies side by side, on the same noise."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from epictrl.controllers.base import Ranges
from epictrl.errors import warn
from epictrl.model import Plant
from epictrl.model.calendar import Moment
from epictrl.model.plant import Start
from epictrl.studies.execution.runner import Progress
from epictrl.studies.results import Results
from epictrl.studies.spec.design import Strategy
from epictrl.studies.spec.grid import read_axes
from epictrl.studies.spec.scenario import Scenario
from epictrl.studies.spec.scoring import Scoring
from epictrl.studies.statistics import Capacity
from epictrl.studies.study import Study, run_study
from epictrl.studies.summary.finding import Finding


def compare(
    plant: Plant,
    controllers: Mapping[str, Strategy],
    x0: Start | None = None,
    t_final: Moment | None = None,
    *,
    baseline: str | None = None,
    capacity: Capacity | None = None,
    require: Sequence[str] | str = (),
    confidence: float = 0.95,
    check_step: bool = False,
    certify: bool = True,
    region: Ranges | None = None,
    risk: float = 0.05,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **simulation: Any,
) -> Results:
    """Run each strategy on the same random numbers, and tabulate what it achieves, what it costs and what is proved.

    All take one step, the least that any of them needs, so path i meets the same noise under every strategy. A
    strategy that fails gives a warning and a row with its `error`; the others are kept.

    Args:
        controllers: By name, a controller, a `Design`, or None for no control.
        baseline: The strategy that the others are paired with. By default no control, or else the first.
        capacity: A limit on the total infected, or limits by expression, such as {"H": 200}. `exceedance` is the
            share of paths that ever pass one.
        require: Conditions on a path's metrics, such as "cases <= 12". `unmet` is the share of paths that miss one.
        confidence: The level of the intervals.
        check_step: Run again at half the step, and name the figures that move in `step_dependent`.
        certify, region: Whether to seek certificates and guarantees, and over which box of states to certify.
        risk: The chance that is allowed of passing the capacity or missing a requirement, and of a certified claim
            coming to an end.
        out: A folder for results.csv, the report, the figures and the certificates.
        progress: Called with the share that is done and a few words on what is being done.
        simulation: Further arguments of `simulate`, such as `paths`, `seed`, `uncertain` and `observation`.
    """
    scenario = Scenario.checked(plant, controllers, {"x0": x0, "t_final": t_final, **simulation})
    scoring = Scoring(baseline, capacity, confidence, check_step, certify, region, risk, require).checked(scenario)
    return _announced(run_study(Study(scenario, scoring), out, None, progress, keep_runs=True))


def sweep(
    plant: Plant,
    controllers: Mapping[str, Strategy],
    over: Mapping[str, Any],
    x0: Start | None = None,
    t_final: Moment | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Results:
    """`compare` at every point of a grid, as one table with a column for each swept key.

    Args:
        over: Each key's values: a list, an array, or a range {"start", "stop", "count" or "step", "log"}. Keys look
            like "daily.period", "plant.sigma", "simulation.x0.I" and "simulation.observation.delay".
        out: A folder for the store and the report. What it holds of this sweep already is not computed again.
        executor: Where to run, such as a `ProcessPoolExecutor` or `dask_executor(...)`. The numbers are the same.
        options: Further arguments of `compare` and of `simulate`.
    """
    scoring = Scoring.taken_from(options)
    scenario = Scenario.checked(plant, controllers, {"x0": x0, "t_final": t_final, **options})
    study = Study(scenario, scoring.checked(scenario), read_axes(over))
    return _announced(study.run(out, executor=executor, progress=progress))


def _announced(results: Results) -> Results:
    finding = Finding(results)
    for message in (*finding.errors(), *results.warnings, *finding.warnings()):
        warn(message)
    return results
