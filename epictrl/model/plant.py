"""`Plant`: the Itô system dx = f(t, x, u) dt + G(t, x, u) dW that a user types in."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model import checks
from epictrl.model.evaluation import symbols_in
from epictrl.model.flows import Flow
from epictrl.model.names import is_noise, symbol
from epictrl.model.parser import Calls, parse
from epictrl.model.structure import Pairs, Source, Structure, read_structure

Start = Mapping[str, float] | Sequence[float] | NDArray[np.float64]
Bounds = Mapping[str, Sequence[float | None] | None]


class _Statement(NamedTuple):
    """A value that the user set on an existing plant. `turn` tells it from an earlier statement of the same value."""

    turn: int
    value: float


class Plant:
    """A model, from `flows` between compartments or from `equations`. It is an immutable value.

    Args:
        flows: Texts such as "S -> I: (beta + sigma*dW)*S*I". A missing end is the outside world. No compartment of
            such a plant goes negative: a flow is limited to what its source holds.
        equations: Each state's rate of change, in place of `flows`. These states may be negative.
        params: Each parameter's value.
        inputs: Each input's bounds (low, high), with None for an open side; or a list of unbounded inputs.
        infected: The states that count as infected.
        states: The order of the states. By default, that of first appearance.
        definitions: Names for subexpressions, such as {"N": "S + I + R"}.
        x0: The default start.
        demographic_noise: Make each flow a random count of individuals, for states in head counts.
        new_infections: Where the default is not yours: arrows such as ["S -> E"] or, with `equations`, the term of
            each infected state, such as {"I": "beta*S*I"}.
    """

    _structure: Structure

    def __init__(
        self,
        flows: Sequence[str] | None = None,
        *,
        equations: Mapping[str, str | float] | None = None,
        params: Mapping[str, float] | None = None,
        inputs: Bounds | Sequence[str] | None = None,
        infected: Sequence[str] | None = None,
        states: Sequence[str] | None = None,
        definitions: Mapping[str, str | float] | None = None,
        x0: Start | None = None,
        demographic_noise: bool = False,
        new_infections: Sequence[str] | Mapping[str, str] | None = None,
    ) -> None:
        if isinstance(flows, str):
            flows = [line.strip() for line in flows.splitlines() if line.strip()]
        if bool(flows) == bool(equations):
            raise InputError("Give a plant either flows=['S -> I: beta*S*I', ...] or equations={'x': '-x', ...}.")
        if isinstance(flows, Mapping):
            raise InputError("flows must be a list such as ['S -> I: beta*S*I']. For a mapping, use equations=.")
        if not isinstance(demographic_noise, bool | np.bool_):
            raise InputError(f"demographic_noise must be true or false, not {shorten(demographic_noise)}.")
        if demographic_noise and equations:
            raise InputError("demographic_noise needs the separate flows. Write the plant with flows=.")
        self._params = _read_params(checks.mapping(params, "params", "{'beta': 0.3}"))
        self._bounds = _read_bounds(inputs)
        self._statements: dict[str, _Statement] = {}  # a fit's draws give way to these
        chosen = new_infections is not None
        source = Source(
            flows=checks.texts(flows, "flows"),
            equations=_pairs(equations, "equations"),
            definitions=_pairs(definitions, "definitions"),
            states=checks.texts(states, "states"),
            inputs=tuple(self._bounds),
            params=tuple(self._params),
            infected=tuple(dict.fromkeys(checks.texts(infected, "infected"))),
            new_infections=checks.texts(new_infections, "new_infections") if chosen and flows else None,
            incidence=_pairs(new_infections, "new_infections") if chosen and equations else None,
            demographic_noise=bool(demographic_noise),
        )
        self._structure = read_structure(source)
        self._x0 = None if x0 is None else dict(zip(self.states, self.start(x0).tolist(), strict=True))

    @property
    def states(self) -> tuple[str, ...]:
        return self._structure.states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._structure.source.inputs

    @property
    def infected(self) -> tuple[str, ...]:
        return self._structure.source.infected

    @property
    def params(self) -> dict[str, float]:
        return dict(self._params)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Each input's (low, high); an open side is infinite."""
        return dict(self._bounds)

    @property
    def x0(self) -> dict[str, float] | None:
        return None if self._x0 is None else dict(self._x0)

    @property
    def definitions(self) -> dict[str, str]:
        return dict(self._structure.source.definitions)

    @property
    def flows(self) -> tuple[Flow, ...]:
        """The parsed flows. An equation is held as flows from outside into its state."""
        return self._structure.flows

    @property
    def compartmental(self) -> bool:
        """Whether the plant was given as flows, so that they are limited and no state goes negative."""
        return bool(self._structure.source.flows)

    @property
    def demographic_noise(self) -> bool:
        return self._structure.source.demographic_noise

    @property
    def noises(self) -> tuple[str, ...]:
        """The typed noises, then with demographic noise one for each flow ("dB:0", "dB:1", ...)."""
        return self._structure.white_noises + self._structure.demographic_noises

    @property
    def drift(self) -> sp.ImmutableMatrix:
        """f, a column with a row for each state."""
        return self._structure.drift

    @property
    def diffusion(self) -> sp.ImmutableMatrix:
        """G, states by noises."""
        return self._structure.diffusion

    @property
    def incidence(self) -> dict[str, sp.Expr]:
        """The rate of new infections into each infected state."""
        new = [flow for flow in self.flows if flow.new_infection]
        return {name: sp.Add(*(flow.rate for flow in new if flow.target == name)) for name in self.infected}

    @property
    def is_noisy(self) -> bool:
        """Whether any noise is left at these parameter values."""
        return self.is_noisy_unless(())

    def is_noisy_unless(self, varied: Iterable[str]) -> bool:
        """As `is_noisy`, but with the `varied` parameters not taken to be zero."""
        zeros = {symbol(name): sp.S.Zero for name in self._params.keys() - set(varied) if self._params[name] == 0}
        return any(part.xreplace(zeros) != 0 for flow in self.flows for part in flow.noise.values())

    @property
    def param_values(self) -> dict[sp.Symbol, float]:
        """The parameters by symbol, as `evaluate` takes them."""
        return {symbol(name): value for name, value in self._params.items()}

    def parse(
        self,
        text: str | float,
        where: str = "the expression",
        *,
        names: Mapping[str, sp.Expr] | None = None,
        calls: Calls | None = None,
    ) -> sp.Expr:
        """Parse noise-free text in the plant's states, inputs, parameters, definitions and `t`, and in `names`.

        `infected` is the total infected and `incidence` the rate of new infections, unless those names are taken.
        """
        known = {**self._structure.totals, **self._structure.names, **(names or {})}
        expression = parse(text, known, where, calls=calls)
        if any(is_noise(each.name) for each in symbols_in([expression])):
            raise InputError(f"A definition used in {where} holds a noise. Write that part without it.")
        return expression

    def start(self, x0: Start | None = None) -> NDArray[np.float64]:
        """`x0`, or the default start, checked and in the order of `states`."""
        if x0 is None:
            if self._x0 is None:
                raise InputError(f"The start is missing. Give x0 a value for each of {', '.join(self.states)}.")
            x0 = self._x0
        if not hasattr(x0, "items"):
            x0 = x0.tolist() if isinstance(x0, np.ndarray) else x0
            if not isinstance(x0, Sequence) or len(x0) != len(self.states):
                raise InputError(f"x0 must give a value for each of {', '.join(self.states)}, not {shorten(x0)}.")
            x0 = dict(zip(self.states, x0, strict=True))
        given = checks.mapping(x0, "x0", "{'S': 0.99, 'I': 0.01}")
        for name in given:
            if name not in self.states:
                raise unknown_name(name, self.states, "state", "x0")
        if missing := [name for name in self.states if name not in given]:
            raise InputError(f"x0 is missing the start of {', '.join(missing)}. Give every state a value, if only 0.")
        check = checks.non_negative if self.compartmental else checks.finite
        return np.array([check(given[name], f"The start of {name} in x0") + 0.0 for name in self.states])

    def with_params(self, values: Mapping[str, float] | None = None, /, **changes: float) -> Self:
        """The same plant with other parameter values. The mapping is for names such as "lambda" or "beta[0]"."""
        changes = {**checks.mapping(values, "The parameters", "{'beta': 0.3}"), **changes}
        for name in changes:
            if name not in self._params:
                raise unknown_name(name, self._params, "parameter")
        other = copy.copy(self)
        other._params = self._params | _read_params(changes)
        other._statements = self._stating(_read_params(changes))
        return other

    def with_bounds(self, values: Bounds | None = None, /, **changes: Sequence[float | None]) -> Self:
        """The same plant with other bounds on its inputs."""
        bounds = _read_bounds({**checks.mapping(values, "The bounds", "{'u': (0, 1)}"), **changes})
        for name in bounds:
            if name not in self._bounds:
                raise unknown_name(name, self._bounds, "input")
        other = copy.copy(self)
        other._bounds = self._bounds | bounds
        return other

    def with_start(self, x0: Start | None = None, **changes: float) -> Self:
        """The same plant with another default start: a whole `x0`, or `changes` to some states, as in I=10."""
        given = x0
        if changes:
            given = dict(zip(self.states, self.start(x0).tolist(), strict=True)) | changes
        other = copy.copy(self)
        other._x0 = dict(zip(self.states, self.start(given).tolist(), strict=True))
        other._statements = self._stating(other._x0)
        return other

    def with_estimates(self, params: Mapping[str, float], x0: Start) -> Self:
        """The same plant with values that a fit has found, which do not count as `stated`."""
        other = self.with_params(params).with_start(x0)
        other._statements = self._statements
        return other

    def stated(self, since: "Plant | None" = None) -> dict[str, float]:
        """The parameters and starts that `with_params` and `with_start` have set, less those inherited from `since`."""
        values = self._params | (self._x0 or {})
        inherited = {} if since is None else since._statements
        return {
            name: statement.value
            for name, statement in self._statements.items()
            if statement.value == values[name] and statement != inherited.get(name)
        }

    def _stating(self, values: Mapping[str, float]) -> dict[str, _Statement]:
        turn = 1 + max((each.turn for each in self._statements.values()), default=0)
        return self._statements | {name: _Statement(turn, value) for name, value in values.items()}

    def to_dict(self) -> dict[str, Any]:
        """The arguments that rebuild the plant as `Plant(**arguments)`, in types that JSON holds."""
        source = self._structure.source
        arguments = {
            "flows": list(source.flows),
            "equations": dict(source.equations),
            "params": self.params,
            "inputs": {name: [None if math.isinf(end) else end for end in ends] for name, ends in self._bounds.items()},
            "infected": list(source.infected),
            "states": list(source.states),
            "definitions": self.definitions,
            "x0": self.x0,
            "demographic_noise": source.demographic_noise,
        }
        arguments = {key: value for key, value in arguments.items() if value}
        if source.new_infections is not None:
            arguments["new_infections"] = list(source.new_infections)
        if source.incidence is not None:
            arguments["new_infections"] = dict(source.incidence)
        return arguments

    def to_control(self) -> Any:
        """The drift as python-control's `NonlinearIOSystem`, with names and exact Jacobians."""
        from epictrl.model.python_control import drift_to_control

        return drift_to_control(self.drift, self.states, self.inputs, self.params)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and name in self.__dict__.get("_params", ()):
            raise AttributeError(f"A plant is immutable. Make a changed copy with plant.with_params({name}=...).")
        super().__setattr__(name, value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plant) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((frozenset(self.states), frozenset(self._params.items())))

    def __getstate__(self) -> dict[str, Any]:
        # The text is far smaller than its trees, and the receiver has often parsed it already.
        return {**self.__dict__, "_structure": self._structure.source}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_statements": {}} | state, _structure=read_structure(state["_structure"]))

    def __repr__(self) -> str:
        return f"Plant({', '.join(f'{key}={value!r}' for key, value in self.to_dict().items())})"

    def __str__(self) -> str:
        from epictrl.model.display import plant_text

        return plant_text(self)

    def _repr_latex_(self) -> str:
        from epictrl.model.display import plant_latex

        return f"$${plant_latex(self)}$$"


def check_plant(plant: Any) -> Plant:
    if not isinstance(plant, Plant):
        raise InputError(f"Expected a Plant, not {shorten(plant)}. Make one, as in plants.IsolationSIR().")
    return plant


def _read_params(params: Mapping[str, float]) -> dict[str, float]:
    return {name: checks.finite(value, f"The parameter {name}") for name, value in params.items()}


def _read_bounds(inputs: Bounds | Sequence[str] | None) -> dict[str, tuple[float, float]]:
    given = inputs if isinstance(inputs, Mapping) else dict.fromkeys(checks.texts(inputs, "inputs"))
    return {
        name: checks.interval((None, None) if ends is None else ends, f"the bounds of input {name}")
        for name, ends in checks.mapping(given, "inputs", "{'u': (0, 1)}").items()
    }


def _pairs(texts: Any, what: str) -> Pairs:
    return tuple(
        (name, text if isinstance(text, str) else repr(checks.finite(text, f"{name} in {what} (if not text)")))
        for name, text in checks.mapping(texts, what, "{'x': 'a*x + u'}").items()
    )
