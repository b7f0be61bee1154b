"""An open-loop plan that a solver found, with the evidence for it."""

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from epictrl.controllers.base import Controller, FrozenDict, Ranges, frozen, plain
from epictrl.controllers.optimal.feedback.controller import PlanFeedback
from epictrl.controllers.optimal.grid import first_cells, grid_through, switch_times, with_slivers
from epictrl.controllers.optimal.problem import Problem, read_statement
from epictrl.controllers.optimal.system import System, Trajectory
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Array, Law, Table, law_symbol
from epictrl.model import Plant, checks, symbol

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LOOSEST_TOLERANCE, TIGHTEST_TOLERANCE = 1e-2, 1e-10
_MOST_LISTED = 6


def read_tolerance(value: object) -> float:
    tolerance = checks.positive(value, "tolerance")
    if not TIGHTEST_TOLERANCE <= tolerance <= LOOSEST_TOLERANCE:
        raise InputError(f"tolerance must lie between {TIGHTEST_TOLERANCE:g} and {LOOSEST_TOLERANCE:g}, not {value}.")
    return tolerance


def read_guess(problem: Problem, guess: object) -> Array | None:
    """A constant first guess of each input. Those left out start at rest."""
    if guess is None:
        return None
    values = dict(zip(problem.plant.inputs, problem.rest, strict=True))
    for name, value in checks.mapping(guess, "guess", "{'u': 0.5}").items():
        if name not in values:
            raise unknown_name(name, values, "input", "guess")
        values[name] = checks.finite(value, f"The guess of {name}")
    return np.array(list(values.values())).clip(problem.lower, problem.upper)


def columns(names: Sequence[str], values: Array) -> dict[str, Array]:
    return dict(zip(names, values.T, strict=True))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Plan(Controller):
    """Inputs as functions of time. Past the horizon the plan is over, and commands 0.

    Attributes:
        plant: The plant that it was designed for.
        statement: The cost, bounds, budgets and constraints, as `design` was given them.
        settings: The solver's arguments, such as `tolerance`.
        time: The nodes of the grid, which is uneven.
        inputs: Each input at those times.
        interpolation: Between nodes the inputs are "linear", or "constant" at their last value.
        states: Each state at those times, without noise, and each total of stages. An event has a node on each side.
        adjoints: Each state's adjoint: what one more unit of it would add to the remaining cost. A total's is that of
            its first stage, where newcomers enter.
        cost: The cost of the plan.
        used: The integral of each budget's expression.
        multipliers: What one more unit of each budget would save.
        converged: Whether every residual is within the tolerance.
        residuals: How far the plan is from each condition, relative to its scale.
        history: Columns "cost", "residual" and "nodes", with a row for each iteration of the solver.
    """

    plant: Plant
    statement: Mapping[str, Any]
    settings: Mapping[str, Any]
    time: Array
    inputs: Mapping[str, Array]
    interpolation: str = "linear"
    states: Mapping[str, Array]
    adjoints: Mapping[str, Array]
    cost: float
    used: Mapping[str, float] = field(default_factory=dict)
    multipliers: Mapping[str, float] = field(default_factory=dict)
    converged: bool
    residuals: Mapping[str, float]
    history: Mapping[str, Array]

    def __post_init__(self) -> None:
        time = _numbers(self.time, "time")
        if len(time) < 2 or time[0] != 0 or not (time[1:] > time[:-1]).all():
            raise InputError("A plan's time must start at 0 and increase. Make plans with design(plant, cost=...).")
        if self.interpolation not in ("linear", "constant"):
            raise unknown_name(self.interpolation, ("linear", "constant"), "interpolation")
        for what in ("inputs", "states", "adjoints", "history"):
            given = checks.mapping(getattr(self, what), what, "{'name': [...]}")
            object.__setattr__(self, what, _curves(given, what, None if what == "history" else len(time)))
        plant = self.plant if isinstance(self.plant, Plant) else Plant(**self.plant)
        if plant.stages:
            self._add_totals(plant)
        self._set(
            plant=plant,
            time=time,
            cost=checks.finite(self.cost, "cost"),
            **{name: getattr(self, name) for name in ("statement", "settings", "used", "multipliers", "residuals")},
        )

    def _add_totals(self, plant: Plant) -> None:
        for curves in (self.states, self.adjoints):
            if missing := set(plant.states) - curves.keys():
                raise InputError(f"The plan has no values for {min(missing)}. Make plans with design(plant, cost=...).")
        entering = {name: self.adjoints[stages[0]] for name, stages in plant.stages.items()}
        self._set(states=_with_totals(plant, self.states), adjoints={**self.adjoints, **entering})

    def _stagewise(self, curves: Mapping[str, Array]) -> dict[str, Array]:
        """The curves of the plant's own states, without the totals."""
        totals = self.plant.stages
        return {name: values for name, values in curves.items() if name not in totals}

    @property
    def t_final(self) -> float:
        return float(self.time[-1])

    @property
    def x0(self) -> dict[str, float]:
        return {name: float(values[0]) for name, values in self._stagewise(self.states).items()}

    @property
    def pulses(self) -> dict[str, dict[float, float]]:
        """For each input that sets the size of an event, its value at the time of each firing."""
        problem = self._problem(self.plant)
        sizing, firings = set().union(*problem.expressions.event_inputs), problem.firings_on(self.time)
        return {
            u.name: {t: float(self.inputs[u.name][node]) for node, (t, jump) in firings.items() if u in jump.inputs}
            for u in problem.expressions.inputs
            if u in sizing
        }

    @property
    def iterations(self) -> int:
        return len(self.history["cost"])

    @functools.cached_property
    def cost_without_control(self) -> float:
        """The cost with no controller. It is infinite if the plant then blows up."""
        problem, idle = self._unconstrained, self._uncontrolled()
        if idle is None:
            return math.inf
        if problem.expressions.peak is None:
            return float(idle.totals[0])
        heights = problem.watched_along(idle.time, idle.states, idle.inputs, idle.firings)[:, -1]
        return float(idle.totals[0] + heights.max())

    @property
    def _unconstrained(self) -> Problem:
        """A constraint may stand in for the limit of an event's move, but only a plan keeps it."""
        dropped = {"constraints": None} if self.plant.events else {}
        return Problem(self.plant, read_statement(**{**self.statement, **dropped}), self.x0, self.t_final)

    def _uncontrolled(self) -> Trajectory | None:
        """The trajectory with each input at 0, within the plant's own bounds."""
        problem = self._unconstrained
        jumps = switch_times(problem)
        time = with_slivers(grid_through(jumps, self.t_final, first_cells(problem, 500)), jumps)
        with np.errstate(all="ignore"):
            return System(problem).follow(time, np.clip(0.0, *np.transpose([*self.plant.bounds.values()])), 1e-8)

    def inputs_at(self, time: float | Array) -> dict[str, Any]:
        """Each input at any time, or array of times, within the horizon."""
        if self.interpolation == "linear":
            return {name: np.interp(time, self.time, values) for name, values in self.inputs.items()}
        cell = (np.searchsorted(self.time, time, side="right") - 1).clip(0)
        return {name: values[cell] for name, values in self.inputs.items()}

    def law(self, plant: Plant) -> Law:
        # The last value still holds at the horizon itself.
        end = self.t_final * (1 + 1e-9)
        tables, linear = {}, self.interpolation == "linear"
        for name, values in self.inputs.items():
            if name not in plant.inputs:
                raise unknown_name(name, plant.inputs, "input", "the plan")
            # Nodes inside a flat stretch would only shorten the simulator's steps.
            changed = np.append(True, values[1:] != values[:-1])
            kept = changed | np.append(changed[1:], True) if linear else changed
            times, levels = np.append(self.time[kept], [end, end]), np.append(values[kept], [values[-1], 0.0])
            tables[law_symbol(name)] = Table(times, levels, linear)
        return Law(
            output={name: law_symbol(name) for name in self.inputs},
            tables=tables,
            period=self.settings.get("period"),
        )

    def with_feedback(
        self,
        period: float | None = None,
        *,
        risk: float = 0.05,
        uncertain: Ranges | None = None,
        paths: int | None = None,
        seed: int = 0,
    ) -> PlanFeedback:
        """This plan, corrected from the state each `period`: by default its own, or 1. See `PlanFeedback.design`."""
        period = self.settings.get("period", 1.0) if period is None else period
        return PlanFeedback.design(
            self.plant, plan=self, period=period, risk=risk, uncertain=uncertain, paths=paths, seed=seed
        )

    def plot(self, ax: "Sequence[Axes] | None" = None, *, states: Sequence[str] | None = None) -> "list[Axes]":
        """Three panels: the states (dotted with no control), the inputs and the adjoints.

        With supplies, two more show what each input takes of them, and their prices.
        """
        from epictrl.plotting.naming import Naming
        from epictrl.plotting.optimal_plots import MOST_LABELS, plot_plan

        plant, stages = self.plant, self.plant.stages
        infected = [name for name in plant.typed_states if stages.get(name, [name])[0] in plant.infected]
        crowded = len(plant.typed_states) > MOST_LABELS and infected
        names = checks.texts(states, "states") or (infected if crowded else plant.typed_states)
        for name in names:
            if name not in self.states:
                raise unknown_name(name, self.states, "state", "states")
        idle, alone = self._uncontrolled(), self._problem(plant).expressions.pulses
        return plot_plan(
            self.time,
            {name: self.states[name] for name in names},
            self.inputs,
            {name: self.adjoints[name] for name in names},
            ax,
            title=self._title(),
            stepped=self.interpolation == "constant",
            naming=Naming.of(plant.to_dict()),
            baseline=None if idle is None else (idle.time, _with_totals(plant, columns(plant.states, idle.states))),
            pulses={name: sizes for name, sizes in self.pulses.items() if symbol(name) in alone},
            sharing=self._sharing(),
        )

    def _sharing(self) -> tuple[Mapping[str, Array], Mapping[str, Array]] | None:
        """What each input takes of its supply, and each supply's price."""
        return None

    def _title(self) -> str:
        # With no control the constraints are usually broken, and the cost is then no fair measure.
        constrained = self.statement.get("constraints") or self.statement.get("terminal_constraints")
        idle = "" if constrained else f", against {self.cost_without_control:.6g} with no control"
        return f"{'' if self.converged else 'NOT CONVERGED. '}Cost {self.cost:.6g}{idle}"

    def plot_history(self, ax: "Sequence[Axes] | None" = None) -> "list[Axes]":
        """Two panels: the cost and the residual at each iteration."""
        from epictrl.plotting.optimal_plots import plot_history

        return plot_history(self.history, ax)

    def _problem(self, plant: Plant) -> Problem:
        return Problem(plant, read_statement(**self.statement), self.x0, self.t_final)

    def __repr__(self) -> str:
        arguments = {**plain(self.statement), "x0": self.x0, "t_final": self.t_final, **plain(self.settings)}
        listed = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
        return f"{type(self).__name__}.design({self.plant!r}, {listed})"

    def summary(self) -> str:
        """The cost and the evidence for it, as text."""
        verdict = "converged" if self.converged else "NOT CONVERGED"
        lines = [
            f"{type(self).__name__}: {verdict} after {self.iterations} iterations, on {len(self.time)} nodes",
            f"  cost {self.cost:.7g}; with no control {self.cost_without_control:.7g}",
        ]
        pulses = self.pulses
        added_up = "total" if pulses else "integral"
        for name, sizes in pulses.items():
            listed = [f"{size:.4g} at t = {time:g}" for time, size in sizes.items()] or ["no firing"]
            more = f", and {len(listed) - _MOST_LISTED} more" if len(listed) > _MOST_LISTED else ""
            lines.append(f"  pulses of {name}: {', '.join(listed[:_MOST_LISTED])}{more}")
        problem = self._problem(self.plant)
        for text, cap in zip(problem.budgets, problem.caps, strict=True):
            used, price = self.used[text], self.multipliers[text]
            lines.append(f"  {added_up} of {text}: {used:.6g} of {cap:g}; one more unit would save {price:.4g}")
        residuals = ", ".join(f"{name} {value:.1e}" for name, value in self.residuals.items())
        return "\n".join(
            [*lines, *self._more_lines(), f"  residuals (tolerance {self.settings['tolerance']:g}): {residuals}"]
        )

    def _more_lines(self) -> list[str]:
        return []


def _with_totals(plant: Plant, states: Mapping[str, Array]) -> dict[str, Array]:
    totals = {name: np.sum([states[each] for each in stages], axis=0) for name, stages in plant.stages.items()}
    return {**states, **totals}


def _curves(given: Mapping[str, Any], what: str, length: int | None) -> dict[str, Array]:
    """Frozen copies. They are checked as one table, and one by one only to name a fault."""
    with contextlib.suppress(TypeError, ValueError):
        table = np.array(list(given.values()), dtype=float)
        if table.ndim == 2 and length in (None, table.shape[1]) and np.isfinite(table).all():
            table.flags.writeable = False
            return FrozenDict(zip(given, table, strict=True))
    return frozen({name: _numbers(values, f"{what}[{name!r}]", length) for name, values in given.items()})


def _numbers(values: Any, what: str, length: int | None = None) -> Array:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim != 1 or length not in (None, len(array)) or not np.isfinite(array).all():
        count = "" if length is None else f"{length} "
        raise InputError(f"A plan's {what} must be a list of {count}finite numbers, not {shorten(values)}.")
    return array
