"""A problem's expressions. They do not depend on any number, so problems that differ only in numbers share them.

An input in the size of an event counts as it does in `effort`. The terms of the cost and of the budgets that hold it
are charged at each firing, on the state before it, and the limits that hold it apply there. A *pulse* is an input that
stands in events alone: its terms are not integrated over time, and its limits apply nowhere else.
"""

import functools
import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from epictrl.controllers.supply import Limit as Limit
from epictrl.controllers.supply import Supply, read_supplies
from epictrl.controllers.supply import limits_of as limits_of
from epictrl.errors import InputError, shorten
from epictrl.loop.law import Array, law_symbol
from epictrl.model import Plant, symbol
from epictrl.model.calculus import degree, gradient
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.events import Event, Move
from epictrl.model.tabulated import Tabulated
from epictrl.simulation.switches import TimeDependence

CASES = law_symbol("cases")
"""In a charge, the new infections that its event makes."""
_INCIDENCE = law_symbol("incidence")
NO_SUPPLY = "The sweep takes no other constraint. Use DirectOptimal, which does."


@dataclass(frozen=True)
class Texts:
    """All that the expressions depend on. `structure` is what they take from the plant."""

    plant: Plant = field(compare=False)
    structure: tuple[Any, ...]
    cost: str
    terminal_cost: str
    peak: str | None
    budgets: tuple[str, ...]
    constraints: tuple[str, ...]
    terminal_constraints: tuple[str, ...]
    params: tuple[str, ...]
    as_supplies: bool = False
    """Whether the constraints are supplies, which stand in the Hamiltonian."""


def structure_of(plant: Plant) -> tuple[Any, ...]:
    names = (plant.states, plant.inputs, plant.infected, tuple(plant.params), tuple(plant.definitions.items()))
    features = (plant.events, tuple(plant.stages), tuple(plant.series.values()), plant.calendar)
    return (plant.drift, tuple(flow.new_infection for flow in plant.flows), *names, *features)


class Expressions:
    """f, L, phi, g, p, c and e in SymPy.

    Attributes:
        params: The plant's, then the problem's own.
        event_inputs: For each event, the inputs in its size.
        pulses: The inputs that stand in no rate, but in an event.
        charges: For each event, what a firing adds to the cost and to each budget.
        watched: What is bounded along the path: each constraint's excess, then the quantity whose peak counts.
        supplies: The constraints, if they are to be read so, and `prices` their multipliers.
        emptied: The compartments that a supply's inputs can empty, and that nothing refills. Such a one is never
            negative if no more leaves it than it starts with, so each is a further budget, after the user's.
    """

    def __init__(self, texts: Texts) -> None:
        plant = texts.plant
        taken = {*plant.states, *plant.inputs, *plant.params, *plant.definitions, *plant.stages, *plant.series}
        if clash := taken.intersection(texts.params):
            raise InputError(
                f"params names {min(clash)!r}, which the plant has already. Rename it, or use with_params."
            )
        self.states, self.inputs = [symbol(name) for name in plant.states], [symbol(name) for name in plant.inputs]
        self.params = [symbol(name) for name in (*plant.params, *texts.params)]
        self.adjoints = [law_symbol(f"adjoint:{name}") for name in plant.states]
        self.drift: list[sp.Expr] = list(plant.drift)
        self.events = plant.events
        self.event_inputs = [self.inputs_in(event.sizes) for event in self.events]
        self.pulses: set[sp.Symbol] = set().union(*self.event_inputs)
        if self.pulses:
            self.pulses -= self.inputs_in([part for flow in plant.flows for part in (flow.rate, *flow.noise.values())])

        own = {name: symbol(name) for name in texts.params}
        parse = functools.partial(plant.parse, names=own)
        summed = [(texts.cost, "the cost"), *((text, "a budget") for text in texts.budgets)]
        integrands = [parse(*each) for each in summed]
        self.cost, *self.budgets = map(self._over_time, integrands)
        self.charges: list[list[sp.Expr]] = []
        if self.events:
            # `incidence` stays whole, or an input within its rate would have that charged at a firing.
            whole = own if "incidence" in {*taken, *own} else own | {"incidence": _INCIDENCE}
            marked = [plant.parse(*each, names=whole) for each in summed]
            rate = sp.Add(*(flow.rate for flow in plant.flows if flow.new_infection))
            for event in self.events:
                self.charges.append([self._at_firing(each, event).xreplace({_INCIDENCE: rate}) for each in marked])

        self.terminal_cost = parse(texts.terminal_cost, "the terminal cost")
        self.peak = None if texts.peak is None else parse(texts.peak, "the peak")
        self.constraints, self.terminal_constraints = (
            [limit for text in group for limit in limits_of(text, parse(text, "a constraint"))]
            for group in (texts.constraints, texts.terminal_constraints)
        )
        self.watched = [limit.excess for limit in self.constraints] + ([] if self.peak is None else [self.peak])
        at_end = symbols_in([self.terminal_cost, *(limit.excess for limit in self.terminal_constraints)])
        if used := [each for each in self.inputs if each in at_end]:
            raise InputError(f"A terminal cost or constraint cannot use the input {used[0]}. Write it in the states.")
        if self.pulses:
            self._check_pulses([*self.watched, *(term for each in integrands for term in _terms(each, self.pulses))])

        self.supplies = read_supplies(plant, texts.constraints, own, NO_SUPPLY) if texts.as_supplies else []
        self._check_supplies()
        self.prices = [law_symbol(f"price:{k}") for k in range(len(self.supplies))]
        self.emptied = self._emptied(plant) if self.supplies and not self.events else []
        self.budgets += [-self.drift[plant.states.index(name)] for name in self.emptied]
        self.multipliers = [law_symbol(f"multiplier:{k}") for k in range(len(self.budgets))]

    def _check_supplies(self) -> None:
        owners: dict[sp.Symbol, Supply] = {}
        for supply in self.supplies:
            for each in supply.weights:
                if each in self.pulses:
                    raise InputError(f"{shorten(supply.text)} limits {each}, the size of an event. Use DirectOptimal.")
                if each in owners:
                    raise InputError(
                        f"{each} is limited both by {shorten(owners[each].text)} and by {shorten(supply.text)}, but in "
                        "the sweep an input has one supply, and its bounds. Use DirectOptimal."
                    )
                owners[each] = supply

    def _emptied(self, plant: Plant) -> list[str]:
        supplied = {each for supply in self.supplies for each in supply.weights}
        when_empty = [(f.source, f.rate.xreplace({symbol(f.source): sp.S.Zero})) for f in plant.flows if f.source]
        drawn_on = {source for source, rate in when_empty if supplied.intersection(symbols_in([rate]))}
        refilled = {flow.target for flow in plant.flows}
        return [name for name in plant.states if name in drawn_on - refilled]

    def inputs_in(self, expressions: Sequence[sp.Expr]) -> set[sp.Symbol]:
        return set(self.inputs).intersection(symbols_in(expressions))

    def applies_throughout(self, expression: sp.Expr) -> bool:
        return not self.pulses or self.pulses.isdisjoint(symbols_in([expression]))

    def applies_at(self, expression: sp.Expr, event: Event) -> bool:
        used, sizing = self.inputs_in([expression]), self.inputs_in(event.sizes)
        return not used.isdisjoint(sizing) and used & self.pulses <= sizing

    def _over_time(self, integrand: sp.Expr) -> sp.Expr:
        if self.applies_throughout(integrand):
            return integrand
        return sp.Add(*filter(self.applies_throughout, _terms(integrand, self.pulses)))

    def _at_firing(self, integrand: sp.Expr, event: Event) -> sp.Expr:
        """The terms that hold the event's size; and as in the metric `cases`, the people whom it infects."""
        terms = _terms(integrand, set().union(*self.event_inputs))
        charge = sp.Add(*(term for term in terms if self.applies_at(term, event)))
        if not _infects(event):
            return charge
        [weight] = gradient(integrand, [_INCIDENCE])
        if weight.has(_INCIDENCE) or self.inputs_in([weight]):
            raise InputError(
                f"As {event.name} infects people at once, a cost or a budget can only add up incidence, with a weight "
                "that holds no input. For the rate of the flows alone, write that rate out."
            )
        return charge + weight * CASES

    def _check_pulses(self, expressions: list[sp.Expr]) -> None:
        """A pulse has a value only when its event fires, and then no other input has one that matters."""
        for expression in expressions:
            used = self.inputs_in([expression])
            if used & self.pulses and not any(used <= sizing for sizing in self.event_inputs):
                raise InputError(
                    f"{shorten(str(expression))} joins {' and '.join(sorted(map(str, used)))}, which never act at the "
                    "same event. Give each its own term, or its own limit."
                )

    @property
    def rates(self) -> list[sp.Expr]:
        """All that is integrated: f, then L, then each g."""
        return [*self.drift, self.cost, *self.budgets]

    @functools.cached_property
    def is_pulse(self) -> np.ndarray:
        return np.array([each in self.pulses for each in self.inputs])

    @functools.cached_property
    def degrees(self) -> Array:
        """The degree of the Hamiltonian in each input. A pulse is one number, and so can neither switch nor chatter."""
        charged = [each for charges in self.charges for each in charges]
        return np.array(
            [max(degree(charged, u), 2) if u in self.pulses else degree(self.rates, u) for u in self.inputs]
        )

    @functools.cached_property
    def curved_by_cost_alone(self) -> list[bool]:
        """For each input, whether the drift and the budgets are linear in it, and the cost at most quadratic."""
        others = [*self.drift, *self.budgets]
        return [most <= 2 and degree(others, each) <= 1 for each, most in zip(self.inputs, self.degrees, strict=True)]

    @functools.cached_property
    def time_dependence(self) -> TimeDependence:
        return TimeDependence([*self.rates, *self.watched], set(self.params))

    @functools.cached_property
    def series(self) -> list[Tabulated]:
        """Each series that the problem reads."""
        at_end = [self.terminal_cost, *(limit.excess for limit in self.terminal_constraints)]
        at_events = [each for event, own in zip(self.events, self.charges, strict=True) for each in event.sizes + own]
        nodes = subexpressions([*self.rates, *self.watched, *at_end, *at_events])
        return [node for node in nodes if isinstance(node, Tabulated)]


read_expressions = functools.lru_cache(maxsize=32)(Expressions)


def _infects(event: Event) -> bool:
    return any(isinstance(action, Move) and action.new_infection for action in event.actions)


def _terms(expression: sp.Expr, inputs: Collection[sp.Symbol]) -> list[sp.Expr]:
    """The terms of a sum, with the brackets that hold these inputs multiplied out."""
    if not (expression.is_Add or expression.is_Mul) or not any(each in inputs for each in symbols_in([expression])):
        return [expression]
    parts = [_terms(arg, inputs) for arg in expression.args]
    if expression.is_Add:
        return list(itertools.chain(*parts))
    return [sp.Mul(*factors) for factors in itertools.product(*parts)]
