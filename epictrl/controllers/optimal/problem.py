"""An optimal control problem, read and checked once for every solver.

    minimise    J = integral over [0, T] of L(t, x, u) + phi(T, x(T))  [+ the peak of p(t, x, u)]
    subject to  x' = f(t, x, u), x(0) = x0, lower <= u <= upper,
                integral of g_k(t, x, u) <= cap_k                      (budgets)
                c(t, x, u) <= 0 throughout, e(T, x(T)) <= 0            (constraints)

f is the plant's drift. The expressions do not depend on any number, so problems that differ only in numbers share them.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Array, law_symbol
from epictrl.model import Plant, checks, symbol
from epictrl.model.calculus import degree
from epictrl.model.evaluation import evaluate, symbols_in
from epictrl.model.functions import Above, AtLeast, Minimum
from epictrl.model.names import TIME, check_name
from epictrl.model.plant import Start, check_plant
from epictrl.simulation.switches import TimeDependence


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


class Limit(NamedTuple):
    """`excess <= 0`, with the text that asked for it."""

    text: str
    excess: sp.Expr


@dataclass(frozen=True)
class _Texts:
    """All that the expressions depend on."""

    plant: Plant = field(compare=False)
    structure: tuple[Any, ...]
    cost: str
    terminal_cost: str
    peak: str | None
    budgets: tuple[str, ...]
    constraints: tuple[str, ...]
    terminal_constraints: tuple[str, ...]
    params: tuple[str, ...]


class Expressions:
    """f, L, phi, g, p, c and e in SymPy. `params` are the plant's, then the problem's own."""

    def __init__(self, texts: _Texts) -> None:
        plant = texts.plant
        taken = {*plant.states, *plant.inputs, *plant.params, *plant.definitions}
        if clash := taken.intersection(texts.params):
            raise InputError(
                f"params names {min(clash)!r}, which the plant has already. Rename it, or use with_params."
            )
        self.states, self.inputs = [symbol(name) for name in plant.states], [symbol(name) for name in plant.inputs]
        self.params = [symbol(name) for name in (*plant.params, *texts.params)]
        self.adjoints = [law_symbol(f"adjoint:{name}") for name in plant.states]
        self.multipliers = [law_symbol(f"multiplier:{k}") for k in range(len(texts.budgets))]

        parse = functools.partial(plant.parse, names={name: symbol(name) for name in texts.params})
        self.drift: list[sp.Expr] = list(plant.drift)
        self.cost = parse(texts.cost, "the cost")
        self.terminal_cost = parse(texts.terminal_cost, "the terminal cost")
        self.peak = None if texts.peak is None else parse(texts.peak, "the peak")
        self.budgets = [parse(text, "a budget") for text in texts.budgets]
        self.constraints, self.terminal_constraints = (
            [limit for text in group for limit in _limits(text, parse(text, "a constraint"))]
            for group in (texts.constraints, texts.terminal_constraints)
        )
        at_end = symbols_in([self.terminal_cost, *(limit.excess for limit in self.terminal_constraints)])
        if used := [each for each in self.inputs if each in at_end]:
            raise InputError(f"A terminal cost or constraint cannot use the input {used[0]}. Write it in the states.")

    @property
    def rates(self) -> list[sp.Expr]:
        """All that is integrated: f, then L, then each g."""
        return [*self.drift, self.cost, *self.budgets]

    @functools.cached_property
    def degrees(self) -> Array:
        """The degree of the Hamiltonian in each input."""
        return np.array([degree(self.rates, each) for each in self.inputs])

    @functools.cached_property
    def curved_by_cost_alone(self) -> list[bool]:
        """For each input, whether the drift and the budgets are linear in it, and the cost at most quadratic."""
        others = [*self.drift, *self.budgets]
        return [most <= 2 and degree(others, each) <= 1 for each, most in zip(self.inputs, self.degrees, strict=True)]

    @functools.cached_property
    def time_dependence(self) -> TimeDependence:
        watched = [limit.excess for limit in self.constraints] + ([] if self.peak is None else [self.peak])
        return TimeDependence([*self.rates, *watched], set(self.params))


_expressions = functools.lru_cache(maxsize=32)(Expressions)


def _limits(text: str, condition: sp.Expr) -> list[Limit]:
    if isinstance(condition, Minimum):
        return [limit for part in condition.args for limit in _limits(text, part)]
    if not isinstance(condition, Above | AtLeast):
        raise InputError(f"The constraint {shorten(text)} must be an inequality in the states, such as 'I <= 0.1'.")
    return [Limit(text, -condition.level)]


class Problem:
    """A statement (see `read_statement`) on a plant, from a start, over a horizon."""

    def __init__(self, plant: Plant, statement: Mapping[str, Any], x0: Start | None, t_final: float | None) -> None:
        check_plant(plant).check_features("Optimal control")
        if not plant.inputs:
            raise InputError("The plant has no input to choose. Add one, as in inputs={'u': (0, 1)}.")
        if t_final is None:
            raise InputError("The horizon is missing. Give t_final, the time over which the cost is counted.")
        self.plant, self.statement = plant, statement
        self.x0, self.t_final = plant.start(x0), checks.positive(t_final, "t_final")
        budgets, params = statement.get("budgets", {}), statement.get("params", {})
        names = (plant.states, plant.inputs, plant.infected, tuple(plant.params), tuple(plant.definitions.items()))
        self.expressions = _expressions(
            _Texts(
                plant,
                (plant.drift, tuple(flow.new_infection for flow in plant.flows), *names),
                statement.get("cost", "0"),
                statement.get("terminal_cost", "0"),
                statement.get("peak"),
                tuple(budgets),
                tuple(statement.get("constraints", ())),
                tuple(statement.get("terminal_constraints", ())),
                tuple(params),
            )
        )
        self.budgets: tuple[str, ...] = tuple(budgets)
        self.caps = np.array(list(budgets.values()), dtype=float)
        self.params = np.array([*plant.params.values(), *params.values()], dtype=float)
        self.lower, self.upper = _read_bounds(plant, statement.get("bounds", {}))

    @property
    def param_values(self) -> dict[sp.Symbol, float]:
        return dict(zip(self.expressions.params, self.params.tolist(), strict=True))

    def along(self, expressions: Sequence[sp.Expr], time: Array, states: Array, inputs: Array) -> Array:
        """The expressions' values on a trajectory: a row for each time, and a column for each expression."""
        model = self.expressions
        values = dict(zip([TIME, *model.states, *model.inputs], [time, *states.T, *inputs.T], strict=True))
        result = np.empty((len(time), len(expressions)))
        for column, value in enumerate(evaluate(expressions, values | self.param_values)):
            result[:, column] = value
        return result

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
