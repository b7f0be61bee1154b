"""A table is judged by simulating it, never by the value that the recursion predicts."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epictrl.assurance.draws import own_seed
from epictrl.controllers.optimal.judging import standard_error
from epictrl.controllers.optimal.policy.objective import RUNNING
from epictrl.controllers.optimal.policy.question import Question
from epictrl.controllers.optimal.policy.table import OFF_GRID, PolicyTable
from epictrl.errors import DesignError
from epictrl.loop.law import Array
from epictrl.model import TIME, evaluate, symbol
from epictrl.simulation.engine import Engine
from epictrl.simulation.pulses import find_pulses
from epictrl.simulation.results import build_run
from epictrl.simulation.run import Run
from epictrl.simulation.setup import Setup, read_setup
from epictrl.simulation.step_size import choose_step

MANY_PATHS = 0.01
"""More than this share of the paths is many, to leave the grid or to reach the end of an input's range."""

KEPT_PATHS = 256
_TIMES_OF_ONE_PATH = 2001
_LITTLE_LEFT, _MOST_PATHS = 0.01, 1_000_000


@dataclass(frozen=True, eq=False)
class Trial:
    """Attributes:
    costs, breaches: Of each path.
    peak_loads: Of each kept path, the highest share of a capacity that it reaches.
    """

    run: Run
    costs: Array
    breaches: NDArray[np.bool_]
    peak_loads: Array

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    @property
    def error(self) -> float:
        return standard_error(self.costs)

    @property
    def scale(self) -> float:
        """What changes of the cost are measured against."""
        return float(np.abs(self.costs).mean())

    @property
    def risk(self) -> float:
        return float(self.breaches.mean())

    @property
    def off_grid(self) -> float:
        """The share of the paths that ever leave the grid."""
        return float((self.run.metrics[OFF_GRID] > 0).mean())


class Trials:
    """Runs with one purpose share their noise, and share it with no other run."""

    def __init__(self, question: Question, seed: int) -> None:
        self._question, self._seed = question, seed

    def default_step(self, table: PolicyTable) -> float:
        return choose_step(self._setup(table, self._question.t_final))

    def method(self, table: PolicyTable) -> str:
        return self._setup(table, self._question.t_final).method

    def simulate(self, table: PolicyTable, purpose: str, paths: int, dt: float, t_final: float) -> Run:
        """As `simulate` would, but it warns of nothing: most tables are only drafts."""
        is_random = self._question.plant.is_noisy
        setup = dataclasses.replace(
            self._setup(table, t_final),
            paths=paths if is_random else 1,
            keep=min(paths, KEPT_PATHS) if is_random else 1,
            seed=own_seed("best feedback", purpose, self._seed),
            asked_times=None if is_random else np.linspace(0, t_final, _TIMES_OF_ONE_PATH),
            dt=dt,
        )
        setup.check_size()
        engine = Engine(setup, None, find_pulses(setup))
        engine.run()
        return build_run(engine, None, [])

    def judge(self, table: PolicyTable, purpose: str, paths: int, dt: float) -> Trial:
        plant, objective, t_final = self._question.plant, self._question.objective, self._question.t_final
        run = self.simulate(table, purpose, paths, dt, t_final)
        metrics: Mapping[str, Array] = {str(name): column.to_numpy(float) for name, column in run.metrics.items()}
        costs = objective.costs(plant, metrics, t_final)
        if not np.isfinite(costs).all():
            raise DesignError("The cost is NaN or infinite on some paths. Check where it is defined.")
        along = {symbol(name): values for name, values in (run.states | run.inputs).items()}
        loads = evaluate(objective.loads(plant), {**plant.param_values, **along, TIME: run.time})
        highest = functools.reduce(np.maximum, loads, np.zeros_like(run.integrals[RUNNING]))
        return Trial(run, costs, objective.breaches(metrics), highest.max(axis=1))

    def sharpened(self, table: PolicyTable, purpose: str, trial: Trial, error: float) -> tuple[float, float]:
        """A trial's cost and its standard error. Where that is above `error` and nearly all the cost comes early, as
        under a discount, the early part is measured on more paths, for about twice the trial's work."""
        run, paths = trial.run, len(trial.costs)
        left = np.abs(trial.costs[:KEPT_PATHS, None] - run.integrals[RUNNING]).mean(axis=0)
        late = np.flatnonzero(left > _LITTLE_LEFT * trial.scale).max(initial=0) + 1
        if trial.error <= error or late > len(run.time) / 2:
            return trial.cost, trial.error
        more = round(paths * min(2 * run.time[-1] / run.time[late], (trial.error / error) ** 2, _MOST_PATHS / paths))
        early = self.simulate(table, purpose, max(more, paths), run.dt, run.time[late]).metrics[RUNNING].to_numpy()
        # The first of these paths are the trial's own.
        rest = trial.costs - early[:paths]
        shared = 2 * np.cov(early[:paths], rest)[0, 1] / len(early)
        variance = standard_error(early) ** 2 + standard_error(rest) ** 2 + shared
        return float(early.mean() + rest.mean()), math.sqrt(max(variance, 0))

    def _setup(self, table: PolicyTable, t_final: float) -> Setup:
        plant = self._question.plant
        law, integrals = table.law(plant), self._question.objective.integrals()
        setup = read_setup(plant, law, None, t_final, integrals=integrals)
        if setup.adaptive and plant.is_noisy:
            # Regimes and random events need many paths, for which fixed steps are far quicker.
            return read_setup(plant, law, None, t_final, integrals=integrals, method="heun")
        return setup
