"""What a feedback takes from its plan: the problem, and the course that the plan expects."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import sympy as sp

from epictrl.controllers.optimal.problem import Problem, read_statement
from epictrl.loop.law import Array, Law
from epictrl.model import Plant


class Plan(Protocol):
    """A plan of `PontryaginSweep` or `DirectOptimal`."""

    @property
    def plant(self) -> Plant: ...
    @property
    def statement(self) -> Mapping[str, Any]: ...
    @property
    def settings(self) -> Mapping[str, Any]: ...
    @property
    def time(self) -> Array: ...
    @property
    def states(self) -> Mapping[str, Array]: ...
    @property
    def adjoints(self) -> Mapping[str, Array]: ...
    @property
    def multipliers(self) -> Mapping[str, float]: ...
    @property
    def x0(self) -> dict[str, float]: ...
    @property
    def t_final(self) -> float: ...

    def inputs_at(self, time: float | Array) -> dict[str, Any]: ...
    def law(self, plant: Plant) -> Law: ...


class Course:
    """A plan's curves at any times, with a row for each time."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.problem = Problem(plan.plant, read_statement(**plan.statement), plan.x0, plan.t_final)

    def states(self, times: Array, names: Sequence[str]) -> Array:
        return self._between_nodes(self.plan.states, times, names)

    def adjoints(self, times: Array, names: Sequence[str]) -> Array:
        return self._between_nodes(self.plan.adjoints, times, names)

    def inputs(self, times: Array) -> Array:
        values = self.plan.inputs_at(times)
        return np.column_stack([values[name] for name in self.plan.plant.inputs])

    def nodes(self) -> tuple[Array, Array, Array]:
        """The times, states and inputs of the plan's own grid."""
        time = self.plan.time
        return time, self.states(time, self.plan.plant.states), self.inputs(time)

    def values(self, expressions: Sequence[sp.Expr]) -> Array:
        """At the nodes."""
        return self.problem.along(expressions, *self.nodes())

    def _between_nodes(self, curves: Mapping[str, Array], times: Array, names: Sequence[str]) -> Array:
        columns = [np.interp(times, self.plan.time, curves[name]) for name in names]
        return np.reshape(columns, (len(names), len(times))).T
