"""`Plant`: the Itô system dx = f(t, x, u) dt + G(t, x, u) dW that a user types in, with its events and regimes."""

import copy
import dataclasses
import datetime
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model import checks
from epictrl.model.arguments import Bounds, read_bounds, read_labels, read_params, read_stages
from epictrl.model.calendar import Calendar, Moment, read_date
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.event_text import read_events
from epictrl.model.events import Event, Poisson
from epictrl.model.features import Feature, UnhandledFeatureError, unhandled
from epictrl.model.flows import Flow
from epictrl.model.functions import Past
from epictrl.model.names import is_noise, symbol
from epictrl.model.parser import Calls, parse
from epictrl.model.regimes import REGIME, Regimes, read_regimes
from epictrl.model.series import read_series
from epictrl.model.source import Source, pairs
from epictrl.model.starts import Start as Start
from epictrl.model.starts import in_stages, read_start
from epictrl.model.structure import Structure, read_structure
from epictrl.model.tabulated import Series
from epictrl.model.timings import check_timings


class _Statement(NamedTuple):
    """A value that the user set on an existing plant. `turn` tells it from an earlier statement of the same value."""

    turn: int
    value: float


class Plant:
    """A model, from `flows` between compartments, from `equations`, or from both. It is an immutable value.

    Args:
        flows: Texts such as "S -> I: (beta + sigma*dW)*S*I". A missing end is the outside world. No compartment
            goes negative: a flow is limited to what its source holds.
        equations: The rate of change of each state that is no compartment. These states may be negative.
        params: Each parameter's value.
        inputs: Each input's bounds (low, high), with None for an open side; or a list of unbounded inputs.
        infected: The states that count as infected.
        states: The order of the states. By default, that of first appearance.
        definitions: Names for subexpressions, such as {"N": "S + I + R"}.
        x0: The default start.
        demographic_noise: Make each flow a random count of individuals, for states in head counts.
        new_infections: Where the default is not yours: arrows such as ["S -> E"] or, with `equations`, the term of
            each infected state, such as {"I": "beta*S*I"}.
        events: What happens at once. Each has one of `at` (times), `every` (a period, perhaps with `start` and
            `until`), `rate` (of a Poisson process) or `when` (a condition); and under `do`, moves such as
            "S -> V: 0.6*S" or assignments such as "b = 0".
        regimes: A Markov chain that switches parameters: its `rates` (from i to j), the values of its `params` in each
            regime, and its `start`. Expressions can read its number as `regime`.
        stages: For some compartments, the number of stages of an Erlang stay with the same mean. With {"I": 3} the
            states are I_1, I_2 and I_3, and I names their total.
        series: Rates from data, such as {"m": table["mobility"]}. Each value is held until the next; to interpolate,
            give {"values": table["mobility"], "linear": True}.
        start_date: The date of t = 0. Time is then in days, and dates work wherever times do.
        labels: What tables and figures call each name, such as {"I": "infectious people"}.
        elapsed: How much of the plant's own time has passed at t = 0, as `later` sets it. The times in its flows,
            equations, definitions, events and series count from that much earlier.
    """

    _structure: Structure
    _reports: tuple[str, ...] = ()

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
        events: Sequence[Mapping[str, Any]] | None = None,
        regimes: Mapping[str, Any] | None = None,
        stages: Mapping[str, int] | None = None,
        series: Mapping[str, Any] | None = None,
        start_date: str | datetime.date | None = None,
        labels: Mapping[str, str] | None = None,
        elapsed: float = 0.0,
    ) -> None:
        if isinstance(flows, str):
            flows = [line.strip() for line in flows.splitlines() if line.strip()]
        if not (flows or equations or events):
            raise InputError("Give a plant flows=['S -> I: beta*S*I', ...] or equations={'x': '-x', ...}, or both.")
        if isinstance(flows, Mapping):
            raise InputError("flows must be a list such as ['S -> I: beta*S*I']. For a mapping, use equations=.")
        if not isinstance(demographic_noise, bool | np.bool_):
            raise InputError(f"demographic_noise must be true or false, not {shorten(demographic_noise)}.")
        if demographic_noise and equations and not flows:
            raise InputError("demographic_noise needs the separate flows. Write the plant with flows=.")
        chain, switching = read_regimes(regimes)
        fixed = checks.mapping(params, "params", "{'beta': 0.3}")
        fixed = {name: value for name, value in fixed.items() if not chain or name not in chain.params}
        self._params = read_params(fixed | switching)
        first_day = None if start_date is None else read_date(start_date, "start_date")
        calendar = Calendar(first_day, checks.non_negative(elapsed, "elapsed"))
        columns = checks.mapping(series, "series", "{'m': table['mobility']}")
        self._bounds = read_bounds(inputs)
        self._statements: dict[str, _Statement] = {}  # a fit's draws give way to these
        chosen = new_infections is not None
        source = Source(
            flows=checks.texts(flows, "flows"),
            equations=pairs(equations, "equations"),
            definitions=pairs(definitions, "definitions"),
            states=checks.texts(states, "states"),
            inputs=tuple(self._bounds),
            params=tuple(self._params),
            infected=tuple(dict.fromkeys(checks.texts(infected, "infected"))),
            new_infections=checks.texts(new_infections, "new_infections") if chosen and flows else None,
            incidence=pairs(new_infections, "new_infections") if chosen and not flows else None,
            demographic_noise=bool(demographic_noise),
            events=read_events(events, calendar.own),
            regimes=chain,
            stages=read_stages(stages),
            series=tuple(read_series(name, column, calendar.own) for name, column in columns.items()),
            calendar=calendar,
        )
        self._structure = read_structure(source)
        self._labels = read_labels(labels, self._structure.names)
        self._x0 = None if x0 is None else dict(zip(self.states, self.start(x0).tolist(), strict=True))
        check_timings(self._structure, self.param_values)

    @property
    def states(self) -> tuple[str, ...]:
        return self._structure.states

    @property
    def typed_states(self) -> tuple[str, ...]:
        """The states as they were typed: each chain of stages by the name of its total."""
        return self._structure.typed_states

    @property
    def readable(self) -> tuple[str, ...]:
        """What a law can read: the states and, if there are regimes, the present one. Or else the reports."""
        if self._reports:
            return self._reports
        return (*self.states, REGIME) if self.regimes else self.states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._structure.source.inputs

    @property
    def infected(self) -> tuple[str, ...]:
        return self._structure.infected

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
    def compartments(self) -> tuple[str, ...]:
        """The states that flows join. What leaves them is limited, so they never go negative."""
        return self._structure.compartments

    @property
    def compartmental(self) -> bool:
        """Whether all states are compartments."""
        return len(self.compartments) == len(self.states)

    @property
    def events(self) -> tuple[Event, ...]:
        return self._structure.events

    @property
    def spent_events(self) -> tuple[Event, ...]:
        """The timed events that were over by t = 0, and so are not among `events`."""
        return self._structure.spent_events

    @property
    def regimes(self) -> Regimes | None:
        return self._structure.source.regimes

    @property
    def stages(self) -> dict[str, tuple[str, ...]]:
        """For each compartment that has stages, their names."""
        return dict(self._structure.stages)

    @property
    def series(self) -> dict[str, Series]:
        return {each.name: each for each in self._structure.series}

    @property
    def delays(self) -> tuple[Past, ...]:
        return self._structure.delays

    @property
    def calendar(self) -> Calendar:
        return self._structure.source.calendar

    @property
    def start_date(self) -> datetime.datetime | None:
        return self.calendar.start

    @property
    def labels(self) -> dict[str, str]:
        return dict(self._labels)

    @property
    def features(self) -> frozenset[Feature]:
        """What the plant holds besides `drift` and `diffusion`, or within them that needs a tool's care."""
        return self._structure.features

    def check_features(self, tool: str, *handled: Feature) -> None:
        """Refuse the plant if it has a feature that this tool would ignore."""
        if found := unhandled(self.features, handled):
            raise UnhandledFeatureError(
                f"{tool} cannot handle a plant with {found}. Give it a plant without them; simulate, compare and "
                "assure take the plant as it is."
            )

    def check_horizon(self, t_final: float) -> None:
        """Refuse a run or a plan that would outlast the plant's data."""
        for name, each in self.series.items():
            if each.end < t_final * (1 - 1e-12):
                raise InputError(
                    f"The series {name} ends at {self.calendar.named(each.end)}, before the run does at "
                    f"{self.calendar.named(t_final)}. Add the values to assume after that, or end the run sooner."
                )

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
        """Whether anything is left to chance at these parameter values: noise, regimes or events at random times."""
        return self.is_noisy_unless(())

    def is_noisy_unless(self, varied: Collection[str]) -> bool:
        """As `is_noisy`, but with the `varied` parameters not taken to be zero."""
        rates = [event.trigger.rate for event in self.events if isinstance(event.trigger, Poisson)]
        return bool(self.regimes or not self.vanish(rates, varied) or self.diffuses_unless(varied))

    def diffuses_unless(self, varied: Iterable[str]) -> bool:
        """Whether any of `noises` is left."""
        return not self.vanish((part for flow in self.flows for part in flow.noise.values()), varied)

    def vanish(self, expressions: Iterable[sp.Expr], varied: Iterable[str]) -> bool:
        """Whether all the expressions are 0 because some parameters are, other than the `varied` ones."""
        zeros = {symbol(name): sp.S.Zero for name in self._params.keys() - set(varied) if self._params[name] == 0}
        return all(part.xreplace(zeros) == 0 for part in expressions)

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
        reports = {name: symbol(name) for name in self._reports}
        known = {**self._structure.totals, **self._structure.names, **reports, **(names or {})}
        expression = parse(self.calendar.with_times(text), known, where, delays=bool(self.delays), calls=calls)
        for node in subexpressions([expression]) if self.delays else ():
            if isinstance(node, Past) and node not in self.delays:
                raise InputError(
                    f"The plant keeps no {node} for {where}. Add it to the plant's definitions; or, for late "
                    "reports, use Observation(delay=...)."
                )
        if any(is_noise(each.name) for each in symbols_in([expression])):
            raise InputError(f"A definition used in {where} holds a noise. Write that part without it.")
        return expression

    def start(self, x0: Start | None = None) -> NDArray[np.float64]:
        """`x0`, or the default start, checked and in the order of `states`. A total begins in its first stage."""
        if x0 is None:
            if self._x0 is None:
                raise InputError(f"The start is missing. Give x0 a value for each of {', '.join(self.states)}.")
            x0 = self._x0
        return read_start(self._structure, x0)

    def in_stages(self, starts: Mapping[str, Any]) -> dict[str, Any]:
        """Starts by state, where the total of a chain of stages goes to the first."""
        return in_stages(self._structure, starts)

    def with_params(self, values: Mapping[str, float] | None = None, /, **changes: float) -> Self:
        """The same plant with other parameter values. The mapping is for names such as "lambda" or "beta[0]"."""
        changes = {**checks.mapping(values, "The parameters", "{'beta': 0.3}"), **changes}
        for name in changes:
            if name not in self._params:
                raise unknown_name(name, self._params, "parameter")
        other = copy.copy(self)
        other._params = self._params | read_params(changes)
        other._statements = self._stating(read_params(changes))
        if self.features:
            check_timings(self._structure, other.param_values)
        return other

    def with_bounds(self, values: Bounds | None = None, /, **changes: Sequence[float | None]) -> Self:
        """The same plant with other bounds on its inputs."""
        bounds = read_bounds({**checks.mapping(values, "The bounds", "{'u': (0, 1)}"), **changes})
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
            given = dict(zip(self.states, self.start(x0).tolist(), strict=True)) | self.in_stages(changes)
        other = copy.copy(self)
        other._x0 = dict(zip(self.states, self.start(given).tolist(), strict=True))
        other._statements = self._stating(other._x0)
        return other

    def later(self, time: Moment, *, start_date: Moment | None = None, regime: int | None = None) -> Self:
        """The same plant with t = 0 at this time or date. Its seasons, switches, series, events and calendar go on.

        Timed events up to and including that time have fired. The start stays as it is: set it with `with_start`.

        Args:
            start_date: The date of the new t = 0, for a plant that has no calendar.
            regime: The regime then, if it is not the one in which the plant started.
        """
        source = self._structure.source
        calendar = self.calendar.moved(checks.non_negative(self.calendar.time_of(time, "time"), "The later time"))
        if calendar.start is None and start_date is not None:
            calendar = Calendar(read_date(start_date, "start_date"), calendar.elapsed)
        regimes = source.regimes
        if regimes and regime is not None:
            regimes = dataclasses.replace(regimes, start=checks.whole(regime, "regime", 0, len(regimes) - 1))
        other = copy.copy(self)
        other._structure = read_structure(dataclasses.replace(source, calendar=calendar, regimes=regimes))
        return other

    def seen_through(self, reports: Iterable[str]) -> Self:
        """The plant for a controller that sees only these reports: they are what it can read, and parse."""
        other = copy.copy(self)
        other._reports = tuple(reports)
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
        bounds = {name: [None if math.isinf(end) else end for end in ends] for name, ends in self._bounds.items()}
        arguments = self._structure.source.arguments(self._params, bounds, self.x0)
        return arguments | ({"labels": self.labels} if self._labels else {})

    def to_control(self) -> Any:
        """The drift as python-control's `NonlinearIOSystem`, with names and exact Jacobians."""
        from epictrl.model.python_control import drift_to_control

        self.check_features("python-control", Feature.SIGNED_STATES, Feature.STAGES, Feature.SERIES)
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
        self.__dict__.update({"_statements": {}, "_labels": {}} | state, _structure=read_structure(state["_structure"]))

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
