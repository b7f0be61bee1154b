"""`OptimalFeedback`: the best feedback under the plant's noise."""

import functools
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from epictrl.controllers.base import Controller, controller_from_dict, plain
from epictrl.controllers.optimal.judging import why_out_of_step
from epictrl.controllers.optimal.levels import Levels
from epictrl.controllers.optimal.policy.objective import Objective
from epictrl.controllers.optimal.policy.question import Question, read_question
from epictrl.controllers.optimal.policy.reduction import Reduced
from epictrl.controllers.optimal.policy.table import OFF_GRID, PolicyTable
from epictrl.controllers.optimal.policy.trials import MANY_PATHS
from epictrl.controllers.steps import in_two_steps
from epictrl.errors import InputError, shorten, unknown_name, warn
from epictrl.files import read_text
from epictrl.loop.law import Array, Law
from epictrl.model import Plant, checks, evaluate, symbol
from epictrl.model.calendar import Moment
from epictrl.model.plant import Start
from epictrl.model.regimes import REGIME
from epictrl.writing import write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMAT, _VERSION = "epictrl policy", 1
_TOLERANCE, _MAX_WORK = 0.003, 4e9
_OTHER_TOTAL = 0.01


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OptimalFeedback(Controller):
    """The feedback of least mean cost, as a table of what to do in each state at each time. Make one with `design`.

    Attributes:
        plant: The plant that it was designed for, with the start.
        statement: The cost, horizon, period, levels and capacity, as `design` was given them.
        settings: The solver's arguments, such as `tolerance`.
        table: The inputs on the grid.
        cost: The mean cost from the start, on `paths` fresh paths. If the solution is `exact`, its own value.
        cost_error: The standard error of that mean.
        exact: Whether the plant's own Markov decision problem was solved, with no grid.
        risk: With a capacity, the share of the fresh paths that pass it.
        doubts: Why it may not be the best. The design warns of each, and so does every simulation.
        history: Columns with a row for each grid: its "nodes", "steps" and "inputs", the "predicted" and the simulated
            "cost", and the relative "change" of that from the grid before.
    """

    plant: Plant
    statement: Mapping[str, Any]
    settings: Mapping[str, Any] = field(default_factory=dict)
    table: PolicyTable
    cost: float
    cost_error: float
    exact: bool = False
    paths: int
    risk: float | None = None
    doubts: Sequence[str] = ()
    history: Mapping[str, Sequence[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        plant = self.plant if isinstance(self.plant, Plant) else Plant(**checks.mapping(self.plant, "plant", "{...}"))
        stated = checks.mapping(plain(self.statement), "statement", "{'cost': 'I + u^2'}")
        question = read_question(plant, **stated)
        table = self.table if isinstance(self.table, PolicyTable) else PolicyTable.from_dict(self.table)
        _check_belongs(table, question)
        columns = checks.mapping(self.history, "history", "{'cost': [3.1]}")
        self._set(
            plant=question.plant,
            statement=question.statement,
            settings=checks.mapping(self.settings, "settings", "{'tolerance': 0.01}"),
            table=table,
            cost=checks.finite(self.cost, "cost"),
            cost_error=checks.non_negative(self.cost_error, "cost_error"),
            paths=checks.whole(self.paths, "paths"),
            doubts=checks.texts(self.doubts, "doubts"),
            risk=None if self.risk is None else checks.non_negative(self.risk, "risk"),
            history={name: _read_column(column, name) for name, column in columns.items()},
        )

    @classmethod
    @in_two_steps
    def design(
        cls,
        plant: Plant,
        cost: str | None = None,
        x0: Start | None = None,
        t_final: Moment | None = None,
        period: float | None = None,
        levels: Levels | None = None,
        terminal_cost: str | None = None,
        *,
        bounds: Mapping[str, Sequence[float | None]] | None = None,
        params: Mapping[str, float] | None = None,
        discount: float | None = None,
        capacity: Mapping[str, float] | float | None = None,
        risk: float = 0.05,
        tolerance: float = _TOLERANCE,
        max_work: float = _MAX_WORK,
        paths: int | None = None,
        seed: int = 0,
    ) -> Callable[[], "OptimalFeedback"]:
        """The feedback that minimises the mean cost under the plant's noise, by dynamic programming.

        Args:
            plant: One in which at most four states matter, once tallies and conserved totals are set aside.
            cost: The running cost, in the states, inputs, parameters and `t`.
            x0: The start from which the cost is counted, and for which the grid is refined. By default the plant's.
            t_final: The horizon. With a `discount` it may be left out, or infinite, for a policy that never changes.
            period: The time between decisions. By default the policy is continuous.
            levels: The only values that the inputs may take, or such a list for some inputs by name.
            terminal_cost: A cost on the final state.
            bounds: Each input's (low, high), within the plant's own.
            params: The costs' own parameters.
            discount: A rate r. Costs at time t count exp(-r t) times.
            capacity: Limits, as in {"I": 0.1}. A plain number limits the total infected.
            risk: The chance that is allowed of passing one by `t_final`.
            tolerance: The grid is refined until the cost changes by less than this share.
            max_work: The most look-ups of a value, over all grids.
            paths: How many fresh paths give the cost. By default, enough for an error of a third of the tolerance.
            seed: Fixes all of the design's simulations.

        Returns:
            The policy. One that has not converged comes with a warning, and `converged` is False.

        Raises:
            InputError: The plant is too large, or has delays, events on a condition or an input that sizes an event.
            DesignError: No policy keeps the capacity.
        """
        from epictrl.controllers.optimal.policy.design import Designer

        wanted = {"cost": cost, "terminal_cost": terminal_cost, "bounds": bounds, "params": params}
        question = read_question(plant, x0, t_final, period, levels, discount, capacity, risk, **wanted)
        settings: dict[str, Any] = {
            "tolerance": checks.chance(checks.positive(tolerance, "tolerance"), "tolerance"),
            "max_work": checks.positive(max_work, "max_work"),
            "paths": None if paths is None else checks.whole(paths, "paths", 2, 10**7),
            "seed": checks.whole(seed, "seed", 0, 2**64 - 1),
        }
        designer = Designer(question, **settings)

        def work() -> "OptimalFeedback":
            policy = cls(plant=question.plant, statement=question.statement, settings=settings, **designer.design())
            for doubt in policy.doubts:
                warn(doubt)
            return policy

        return work

    @property
    def converged(self) -> bool:
        """Whether nothing is in doubt."""
        return not self.doubts

    @property
    def t_final(self) -> float:
        return float(self.statement.get("t_final", math.inf))

    @property
    def period(self) -> float | None:
        return self.table.period

    @property
    def axes(self) -> dict[str, Array]:
        """The states that the policy reads, each with the nodes of the grid."""
        return {name: nodes.copy() for name, nodes in self.table.axes.items()}

    @property
    def objective(self) -> Objective:
        return Objective.of(self.statement)

    @functools.cached_property
    def _model(self) -> Reduced:
        return Reduced(Question(self.plant, self.statement))

    def law(self, plant: Plant) -> Law:
        return replace(self.table.law(plant), review=functools.partial(self._review, plant))

    def _review(self, plant: Plant, t_final: float, paths: Mapping[str, Array]) -> list[str]:
        """What a simulation must warn of."""
        found = list(self.doubts)
        if share := self.share_off_grid(paths):
            found.append(
                f"The policy leaves its grid ({self._ranges}) on {share:.0%} of the paths, and there acts as at the "
                "edge. Design it for this plant and this start."
            )
        if t_final > self.t_final * (1 + 1e-9):
            found.append(
                f"The run goes on past the policy's horizon of {self.t_final:g}, where it repeats its last decision "
                "rule, which looks no further ahead. Design it with this t_final, or with a discount and none."
            )
        if self._model.changes_with_time:
            found += why_out_of_step("the policy", self.plant, plant)
        return found + self._other_totals(paths)

    @staticmethod
    def share_off_grid(metrics: Mapping[str, Array]) -> float:
        """From a run's metrics, the share of its paths that leave the grid; or 0 if they are too few to matter."""
        share = float(np.mean(metrics[OFF_GRID] > 0))
        return share if share > MANY_PATHS else 0.0

    @property
    def _ranges(self) -> str:
        return ", ".join(f"{x} from {nodes[0]:.3g} to {nodes[-1]:.3g}" for x, nodes in self.table.axes.items())

    def _other_totals(self, finals: Mapping[str, Array]) -> list[str]:
        """The policy reads only some states, and takes the others to follow from the totals of its own start."""
        model = self._model
        if not finals.keys() >= set(model.states):
            return []
        size = sum(abs(model.start[name]) for name in model.states)
        taken = evaluate(model.fixed.values(), {symbol(name): finals[name] for name in model.states})
        return [
            f"The policy takes {name} to be {formula.evalf(6)}, which does not hold in this run. Design it for this "
            "plant and this start."
            for (name, formula), value in zip(model.fixed.items(), taken, strict=True)
            if np.mean(np.abs(finals[name] - value) > _OTHER_TOTAL * size) > MANY_PATHS
        ]

    def inputs_at(self, state: Mapping[str, ArrayLike], time: ArrayLike = 0.0) -> dict[str, Array]:
        """What the policy does in a state at a time.

        Args:
            state: A value, or an array of them, for each of the `axes`; and "regime" if the plant has regimes.
            time: When. A sampled policy answers as at its last decision.

        Returns:
            Each input's value, in the shape of the arrays. Beyond the grid or the horizon it is that at the edge, and
            comes with a warning.
        """
        given = checks.mapping(state, "state", "{'S': 0.9, 'I': 0.05}")
        for name in given.keys() - {*self.plant.readable}:
            raise unknown_name(name, self.plant.readable, "state")
        needed = [*self.table.axes, *self.plant.readable[len(self.plant.states) :]]
        if missing := [name for name in needed if name not in given]:
            raise InputError(f"The policy reads {', '.join(needed)}. Give a value of {missing[0]} too.")
        try:
            *values, times = np.broadcast_arrays(*(np.asarray(x, float) for x in (*map(given.get, needed), time)))
        except (TypeError, ValueError):
            raise InputError(
                f"The state and the time must be numbers, or arrays of one shape: {shorten(state)}."
            ) from None
        if np.isnan([*values, times]).any():
            raise InputError("The state or the time is NaN. Give numbers.")
        asked = dict(zip(needed, values, strict=True))
        if (times < 0).any():
            raise InputError(f"The policy begins at t = 0, so time cannot be {times.min():g}.")
        if not np.isin(asked.get(REGIME, 0), range(regimes := self.table.shape[1])).all():
            raise InputError(f"The regime must be a whole number from 0 to {regimes - 1}.")
        if self.table.is_off_grid(asked).any():
            warn(f"A state lies outside the policy's grid ({self._ranges}), so its inputs are those at the edge.")
        if (times > self.t_final * (1 + 1e-9)).any():
            warn(f"A time lies past the policy's horizon of {self.t_final:g}, so its inputs are those at the end.")
        return self.table.at(asked, times)

    def plot(
        self,
        ax: "Axes | Sequence[Axes] | None" = None,
        *,
        times: Sequence[Moment] | None = None,
        states: Sequence[str] | None = None,
        at: Mapping[str, float] | None = None,
    ) -> "list[Axes]":
        """Maps of what to do in which state: a row for each input and regime, and a column for each time.

        Dots show where simulated paths are at that time. With one state, the map is of that state against time.

        Args:
            ax: The axes to draw in.
            times: By default, three at which the policy is at work.
            states: The two of the `axes` to show. By default the first and the last.
            at: The values of the other axes. By default, each one's median over the paths at that time.

        Returns:
            The axes.
        """
        from epictrl.controllers.optimal.policy.maps import maps_of
        from epictrl.plotting.naming import Naming
        from epictrl.plotting.policy_plots import plot_maps

        maps = maps_of(Question(self.plant, self.statement), self._model, self.table, times, states, at)
        title = f"{'' if self.converged else 'NOT CONVERGED. '}The best feedback, of cost {self._cost_text()}"
        return plot_maps(maps, ax, title=title, naming=Naming.of(self.plant.to_dict()))

    def _cost_text(self) -> str:
        return f"{self.cost:.5g}" + (f" ± {self.cost_error:.2g}" if self.cost_error else "")

    def summary(self) -> str:
        """The cost and the evidence for it, as text."""
        verdict = "exact" if self.exact and self.converged else "converged" if self.converged else "NOT CONVERGED"
        grid = " × ".join(f"{len(nodes)} nodes of {name}" for name, nodes in self.table.axes.items())
        source = f" (one standard error, on {self.paths:,} fresh paths)" if self.cost_error else ""
        lines = [f"OptimalFeedback: {verdict}, on {grid}", f"cost {self._cost_text()}{source}"]
        if self.risk is not None and self.paths > 1:
            lines.append(f"passes the capacity on {self.risk:.2%} of the paths; {self.objective.risk:.2%} are allowed")
        if len(changes := self.history.get("change", ())) > 1:
            lines.append(f"the last of {len(changes) - 1} refinements changed the cost by {changes[-1]:+.2%}")
        return "\n  ".join([*lines, *self.doubts])

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "table": self.table.to_dict()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy, with its plant and its figures, as one JSON file that `OptimalFeedback.load` reads."""
        write_atomically(path, json.dumps({"format": _FORMAT, "version": _VERSION, "policy": self.to_dict()}))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "OptimalFeedback":
        """The policy in a file that `save` wrote. Reading it designs and simulates nothing."""
        text = read_text(path)
        try:
            saved = json.loads(text)
        except (ValueError, RecursionError):
            saved = None
        if not isinstance(saved, dict) or saved.get("format") != _FORMAT or not isinstance(saved.get("policy"), dict):
            raise InputError(f"{path} is no saved policy, or is damaged. Give a file that OptimalFeedback.save wrote.")
        if saved.get("version") != _VERSION:
            raise InputError(f"{path} is of version {shorten(saved.get('version'))} of the format. Update epictrl.")
        try:
            policy = controller_from_dict({**saved["policy"], "type": "OptimalFeedback"})
        except (InputError, TypeError) as error:
            raise InputError(f"{path}: {error}") from None
        assert isinstance(policy, cls)
        return policy

    def __repr__(self) -> str:
        usual = {"tolerance": _TOLERANCE, "max_work": _MAX_WORK, "paths": None, "seed": 0}
        settings = {name: value for name, value in self.settings.items() if usual.get(name) != value}
        listed = ", ".join(f"{name}={value!r}" for name, value in (plain(self.statement) | settings).items())
        return f"OptimalFeedback.design({self.plant!r}, {listed})"


def _check_belongs(table: PolicyTable, question: Question) -> None:
    """A table from a file may be that of another plant or problem."""
    plant, bounds = question.plant, question.bounds
    is_sound = (
        table.codes.keys() == {*plant.inputs}
        and table.axes.keys() <= {*plant.states}
        and table.shape[1] == (len(plant.regimes) if plant.regimes else 1)
        and question.period in (None, table.period)
        and {*table.stepped} == question.levels.keys()
        and all(bounds[name][0] <= each[0] and each[-1] <= bounds[name][1] for name, each in table.choices.items())
        and all(np.array_equal(table.choices[name], levels) for name, levels in question.levels.items())
    )
    if not is_sound:
        raise InputError(
            "The policy's table does not fit its plant, bounds, levels or period. For other ones, make it anew with "
            "OptimalFeedback.design."
        )


def _read_column(column: object, name: str) -> list[float]:
    if not isinstance(column, list | tuple):
        raise InputError(f"The history's {shorten(name)} must be a list of numbers, not {shorten(column)}.")
    return [each if isinstance(each, int) else checks.finite(each, f"The history's {shorten(name)}") for each in column]
