"""An MPC meets its run: the nominal start, what is uncertain, and the margin that its risk needs there."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from epictrl.controllers.optimal.expressions import limits_of
from epictrl.controllers.optimal.mpc.calibration import Calibration, Pilots, calibrate
from epictrl.controllers.optimal.mpc.choices import Choices
from epictrl.controllers.optimal.mpc.planning import Planner
from epictrl.controllers.optimal.mpc.replanning import Replanner
from epictrl.controllers.optimal.mpc.scenarios import Scenarios, pool_of
from epictrl.controllers.optimal.problem import Problem
from epictrl.errors import InputError
from epictrl.loop.law import Array, Callback
from epictrl.model import TIME
from epictrl.model.functions import Above
from epictrl.simulation.setup import Setup, default_threads

_MOST_REMEMBERED = 64
_calibrations: dict[Hashable, Calibration] = {}


@dataclass(frozen=True, eq=False)
class Preparation:
    """An MPC's `Law.callback`. Nothing is compiled or simulated until a run begins."""

    controller: Hashable
    problem: Problem
    period: float
    end: float
    choices: Choices
    risk: float | None
    margin: float | None
    tracked: Sequence[str] | None
    """None unless a filter gives the state."""
    setup: Setup | None = None

    def for_run(self, setup: Setup) -> "Preparation":
        return replace(self, setup=setup)

    def __call__(self) -> Callback:
        margin, notes = self._calibration
        return Replanner(self._planner, self._threads, margin, self.risk, notes)

    @property
    def _threads(self) -> int:
        return self.setup.threads if self.setup else default_threads()

    @functools.cached_property
    def _start(self) -> Array:
        """A filter's model has a start of its own."""
        plant = self.problem.plant
        if self.setup and self.tracked is None:
            return self.setup.start
        return self.problem.x0 if plant.x0 is None else plant.start()

    @functools.cached_property
    def _pool(self) -> dict[str, Array] | None:
        if self.risk is None and self.margin is None:
            return None
        return pool_of(self.setup) if self.setup else {}

    @functools.cached_property
    def _planner(self) -> Planner:
        exact = self.setup is None or self.setup.observation.is_exact
        scenarios = Scenarios(self.problem, self.tracked, self._pool, exact=exact)
        return Planner(self.problem, self.period, self.end, self.choices, scenarios, self._start)

    @functools.cached_property
    def _calibration(self) -> Calibration:
        setup, risk = self.setup, self.risk
        if risk is None or not (self._planner.scenarios.is_random and self.problem.expressions.constraints):
            return Calibration(self.margin or 0.0)
        if setup is None:
            raise InputError(
                "An MPC with a risk measures its margin on a run. Give it to simulate, or give it a margin."
            )
        if (found := _calibrations.get(key := self._loop_key(setup))) is None:
            pilots = Pilots(setup, self._excesses(setup), lambda z: Replanner(self._planner, self._threads, z, risk))
            if len(_calibrations) >= _MOST_REMEMBERED:
                _calibrations.clear()
            found = _calibrations[key] = calibrate(pilots.broken, risk)
        return found

    def _loop_key(self, setup: Setup) -> Hashable:
        """All that the pilots depend on. The law holds the filter, if there is one."""
        law = tuple(setup.law.expressions()), tuple(setup.law.params.items())
        draws = tuple((name, values.tobytes()) for name, values in (self._pool or {}).items())
        run = setup.plant, setup.observation, setup.start.tobytes(), setup.t_final, setup.method
        return self.controller, self.problem.plant, law, draws, run

    def _excesses(self, setup: Setup) -> list[tuple[sp.Expr, float]]:
        """Each constraint on the true plant's state, and its size. They hold up to the MPC's own end."""
        problem, model = self.problem, self.problem.expressions
        numbers = {name: sp.Float(value) for name, value in problem.statement.get("params", {}).items()}
        limits = [limit for limit in model.constraints if model.applies_throughout(limit.excess)]
        half = problem.part_way(0.5)[None]
        sizes = problem.term_sizes([limit.excess for limit in limits], np.zeros(1), self._start[None], half)
        found = []
        for text, size in dict(zip((limit.text for limit in limits), sizes.tolist(), strict=True)).items():
            try:
                condition = setup.plant.parse(text, "a constraint", names=numbers)
            except InputError as error:
                raise InputError(f"A risk is measured on the true plant. {error} Or give MPC a margin.") from None
            found += [(limit.excess, size) for limit in limits_of(text, condition)]
        if self.end < setup.t_final:
            return [(excess * Above(self.end - TIME), size) for excess, size in found]
        return found
