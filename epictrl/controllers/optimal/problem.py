"""An optimal control problem, read and checked once for every solver.

    minimise    J = integral over [0, T] of L(t, x, u) + phi(T, x(T))  [+ the peak of p(t, x, u)]
    subject to  x' = f(t, x, u), x(0) = x0, lower <= u <= upper,
                integral of g_k(t, x, u) <= cap_k                      (budgets)
                c(t, x, u) <= 0 throughout, e(T, x(T)) <= 0            (constraints)

f is the plant's drift. At each timed event the state jumps, and the integrals may be charged (see `expressions`).
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from epictrl.controllers.optimal.expressions import Texts, read_expressions, structure_of
from epictrl.controllers.optimal.jumps import Firing, Firings, Jumps
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Array
from epictrl.model import Feature, Plant, checks
from epictrl.model.calendar import Moment
from epictrl.model.evaluation import evaluate
from epictrl.model.names import TIME, check_name
from epictrl.model.plant import Start, check_plant

SLIVER = 1e-10
"""Half the width of the cell that holds a jump, as a share of the horizon."""
_HANDLED = (Feature.SIGNED_STATES, Feature.STAGES, Feature.SERIES, Feature.TIMED_EVENTS)


def read_statement(
    *,
    cost: object = None,
    terminal_cost: object = None,
    peak: object = None,
    bounds: object = None,
    budgets: object = None,
    constraints: object = None,
    terminal_constraints: object = None,
    params: object = None,
) -> dict[str, Any]:
    """The arguments that say what is wanted, checked as far as possible without a plant, in types that JSON holds."""
    if cost is None and terminal_cost is None and peak is None:
        raise InputError("There is nothing to minimise. Give a cost, such as cost='I + u^2/2'.")
    ranges = checks.mapping(bounds, "bounds", "{'u': (0, 0.9)}")
    caps = checks.mapping(budgets, "budgets", "{'u': 10}")
    numbers = checks.mapping(params, "params", "{'c': 0.5}")
    statement = {
        "cost": _text(cost, "cost"),
        "terminal_cost": _text(terminal_cost, "terminal_cost"),
        "peak": _text(peak, "peak"),
        "bounds": {
            name: [None if math.isinf(end) else end for end in checks.interval(ends, f"the bounds of {name}")]
            for name, ends in ranges.items()
        },
        "budgets": {text: checks.finite(cap, f"The budget on {shorten(text)}") for text, cap in caps.items()},
        "constraints": checks.texts(constraints, "constraints"),
        "terminal_constraints": checks.texts(terminal_constraints, "terminal_constraints"),
        "params": {check_name(k, "parameter"): checks.finite(v, f"The parameter {k}") for k, v in numbers.items()},
    }
    return {key: value for key, value in statement.items() if value}


def _text(value: object, what: str) -> str | None:
    if value is None or (isinstance(value, str) and value.strip()):
        return value
    return repr(checks.finite(value, f"{what}, unless it is an expression such as 'I + u^2',"))


class Problem:
    """A statement (see `read_statement`) on a plant, from a start, over a horizon.

    Only a `rolling` horizon may outlast a series, which then keeps its last value. With `as_supplies`, each constraint
    must be a supply that inputs share.
    """

    def __init__(
        self,
        plant: Plant,
        statement: Mapping[str, Any],
        x0: Start | None,
        t_final: Moment | None,
        *,
        rolling: bool = False,
        as_supplies: bool = False,
    ) -> None:
        check_plant(plant).check_features("Optimal control", *_HANDLED)
        if not plant.inputs:
            raise InputError("The plant has no input to choose. Add one, as in inputs={'u': (0, 1)}.")
        if t_final is None:
            raise InputError("The horizon is missing. Give t_final, the time over which the cost is counted.")
        self.plant, self.statement = plant, statement
        self.x0, self.t_final = plant.start(x0), read_end(plant, t_final)
        if not rolling:
            plant.check_horizon(self.t_final)
        budgets, params = statement.get("budgets", {}), statement.get("params", {})
        self.expressions = read_expressions(
            Texts(
                plant,
                structure_of(plant),
                statement.get("cost", "0"),
                statement.get("terminal_cost", "0"),
                statement.get("peak"),
                tuple(budgets),
                tuple(statement.get("constraints", ())),
                tuple(statement.get("terminal_constraints", ())),
                tuple(params),
                as_supplies and "constraints" in statement,
            )
        )
        held = {f"what leaves {name}": self.x0[plant.states.index(name)] for name in self.expressions.emptied}
        self.budgets: tuple[str, ...] = (*budgets, *held)
        self.caps = np.array([*budgets.values(), *held.values()], dtype=float)
        self.params = np.array([*plant.params.values(), *params.values()], dtype=float)
        self.lower, self.upper = _read_bounds(plant, statement.get("bounds", {}))

    @property
    def param_values(self) -> dict[sp.Symbol, float]:
        return dict(zip(self.expressions.params, self.params.tolist(), strict=True))

    @functools.cached_property
    def is_compartment(self) -> np.ndarray:
        compartments = set(self.plant.compartments)
        return np.array([name in compartments for name in self.plant.states])

    @functools.cached_property
    def jumps(self) -> Jumps:
        return Jumps(self.plant, self.expressions, self.param_values, self.lower, self.upper)

    @functools.cached_property
    def firings(self) -> list[Firing]:
        """Those from 0 to T, both included."""
        return self.jumps.between(0.0, self.t_final, 16 * SLIVER * self.t_final) if self.plant.events else []

    def firings_on(self, time: Array) -> Firings:
        """By the cell of this grid that starts at each, or a sliver before it."""
        early = 6 * SLIVER * self.t_final
        return {int(np.searchsorted(time, firing.time - early)): firing for firing in self.firings}

    def check_one_role(self, tool: str) -> None:
        """A solver whose inputs may change at any time would make two inputs of one that has two roles."""
        model = self.expressions
        if both := set().union(*model.event_inputs) - model.pulses:
            raise InputError(
                f"{tool} cannot choose {min(map(str, both))}, which stands both in a rate and in the size of an event: "
                "it would take another value for that one instant. Give the event an input of its own, or use "
                "DirectOptimal with a period, or MPC."
            )

    def series_at(self, times: Array | float) -> Array:
        """The value of each series, with a column for each time."""
        values = [node.series.table.at(times) for node in self.expressions.series]
        return np.reshape(values, (len(values), np.size(times)))

    def along(self, expressions: Sequence[sp.Expr], time: Array, states: Array, inputs: Array) -> Array:
        """The expressions' values on a trajectory: a row for each time, and a column for each expression."""
        model = self.expressions
        values = dict(zip([TIME, *model.states, *model.inputs], [time, *states.T, *inputs.T], strict=True))
        result = np.empty((len(time), len(expressions)))
        for column, value in enumerate(evaluate(expressions, values | self.param_values)):
            result[:, column] = value
        return result

    def watched_along(self, time: Array, states: Array, inputs: Array, firings: Firings) -> Array:
        """As `along`, for what is bounded along the path. It is -inf where it does not apply."""
        model = self.expressions
        values = self.along(model.watched, time, states, inputs)
        if not model.events:
            return values
        # At an event's own instant only the state counts, and at t = 0 only that after it.
        instants = np.isin(time, [firing.time for firing in firings.values()])
        for column, each in enumerate(model.watched):
            if model.inputs_in([each]):
                values[instants | (not model.applies_throughout(each)), column] = -math.inf
        values[0] = -math.inf if 0 in firings else values[0]
        for node, (moment, jump) in firings.items():
            for column, each in enumerate(jump.watched):
                if each is not None:
                    values[node, column] = self.along([each], np.array([moment]), states[[node]], inputs[[node]]).item()
        return values

    def term_sizes(self, expressions: Sequence[sp.Expr], time: Array, states: Array, inputs: Array) -> Array:
        """What each expression is measured in: the largest of its terms on this trajectory, or 1."""
        terms = (self.along(sp.Add.make_args(each), time, states, inputs) for each in expressions)
        return np.array([np.nan_to_num(np.abs(each)).max() or 1.0 for each in terms])

    @property
    def is_boxed(self) -> bool:
        """Whether every input has both bounds."""
        return all(map(math.isfinite, (self.upper - self.lower).tolist()))

    @functools.cached_property
    def rest(self) -> Array:
        """The admissible inputs nearest to doing nothing."""
        return np.minimum(np.maximum(self.lower, 0.0), self.upper)

    def starts(self, guess: Array | None) -> list[Array]:
        """The constant inputs to start from: the user's, or no, half and full control, which find most local optima."""
        guesses = [self.part_way(share) for share in (0.0, 0.5, 1.0)] if guess is None else [guess]
        return list({each.tobytes(): each for each in guesses}.values())

    def part_way(self, share: float) -> Array:
        """Inputs this far from `rest` towards the farther bound. An input whose farther side is open stays at rest."""
        inputs = []
        for low, rest, high in zip(self.lower.tolist(), self.rest.tolist(), self.upper.tolist(), strict=True):
            far = high if high - rest >= rest - low else low
            inputs.append(rest + share * (far - rest) if math.isfinite(far) else rest)
        return np.array(inputs)


def read_end(plant: Plant, t_final: Moment) -> float:
    return checks.positive(plant.calendar.time_of(t_final, "t_final"), "t_final")


def _read_bounds(plant: Plant, bounds: Mapping[str, Sequence[float | None]]) -> tuple[Array, Array]:
    ranges = plant.bounds
    for name, (low, high) in bounds.items():
        if name not in ranges:
            raise unknown_name(name, ranges, "input", "bounds")
        least, most = ranges[name]
        low, high = least if low is None else low, most if high is None else high
        if not least <= low <= high <= most:
            raise InputError(
                f"The bounds ({low:g}, {high:g}) of {name} reach outside the plant's own, ({least:g}, {most:g}), which "
                "the simulator enforces. Narrow them, or widen the plant's with plant.with_bounds(...)."
            )
        ranges[name] = (low, high)
    lower, upper = np.array(list(ranges.values()), dtype=float).T.copy()
    return lower, upper
