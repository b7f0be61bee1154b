"""The states that matter: those that the cost depends on, however indirectly, less those that conserved totals fix."""

import functools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from epictrl.controllers.optimal.policy.question import Question
from epictrl.errors import InputError
from epictrl.loop.law import Array
from epictrl.model import TIME, Flow, Plant, evaluate, symbol
from epictrl.model.calculus import gradient
from epictrl.model.evaluation import symbols_in
from epictrl.model.events import Action, Event, Move, Poisson
from epictrl.model.regimes import REGIME
from epictrl.model.totals import Total, decimal, eliminate, exact_totals

MOST_STATES = 4
_MOST_BEFORE_TOTALS = 12
"""Past this many, nobody should wait for the search for conserved totals."""

Values = Mapping[sp.Symbol, Any]


def too_large(reason: str) -> InputError:
    return InputError(
        f"The plant is too large for OptimalFeedback: {reason}. Make a plan with PontryaginSweep.design or "
        "DirectOptimal.design, and let it correct itself with plan.with_feedback()."
    )


class Reduced:
    """The problem in as few states as it needs.

    Attributes:
        states: Those that matter.
        coordinates: Those of them that are the axes of the grid.
        fixed: The formula of each of the others, from a conserved total.
        flows, events: Those that change a state that matters.
        noises: For each noise that moves such a state, its intensity in each.
        running, terminal: The costs, before any discount.
        loads: Each limited quantity, as a share of its capacity.
    """

    def __init__(self, question: Question) -> None:
        self.plant = plant = question.plant
        objective = question.objective
        self.start = dict(zip(plant.states, plant.start().tolist(), strict=True))
        self.loads = objective.loads(plant)
        self.running, self.terminal = objective.running(plant), objective.terminal(plant)
        self._choose_coordinates()
        if self.terminal != 0 and not objective.discount:
            self._fold_tallies_if_that_helps()
        if len(self.coordinates) > MOST_STATES:
            raise too_large(f"{len(self.coordinates)} of its states matter, and a grid can hold {MOST_STATES}")

        self.flows = [flow for flow in plant.flows if {flow.source, flow.target} & {*self.states}]
        self.events = [event for event in plant.events if _changed(event.actions) & {*self.states}]
        rows = [plant.states.index(name) for name in self.states]
        columns = {name: [plant.diffusion[row, k] for row in rows] for k, name in enumerate(plant.noises)}
        self.noises = {name: column for name, column in columns.items() if not plant.vanish(column, ())}
        self.drift = [plant.drift[row] for row in rows]
        if question.is_endless and self.changes_with_time:
            raise InputError("An endless horizon needs a plant and a cost that do not change with time. Give t_final.")

    def _choose_coordinates(self) -> None:
        plant = self.plant
        self.states = _causes(plant, [self.running, self.terminal, *self.loads]) or [*plant.infected, *plant.states][:1]
        self.states = _causes(plant, map(symbol, self.states))
        self.fixed: dict[str, sp.Expr] = {}
        if len(self.states) <= _MOST_BEFORE_TOTALS:
            # The infected can be tiny, so they are never left to a difference of large numbers.
            spare = sorted(self.states, key=lambda name: name not in plant.infected)[:0:-1]
            start = {name: self.start[name] for name in self.states}
            self.fixed = eliminate(_totals_among(plant, self.states), start, spare, digits=None)
        self.coordinates = [name for name in self.states if name not in self.fixed]

    def _fold_tallies_if_that_helps(self) -> None:
        """A price on a tally at the end, such as on deaths, is the same as that price on its rate all along."""
        plant, before = self.plant, dict(vars(self))
        tallies = [symbol(name) for name in _tallies(plant) if symbol(name) not in symbols_in([self.running])]
        for tally, price in zip(tallies, gradient(self.terminal, tallies), strict=True):
            is_linear = self.terminal.xreplace({tally: tally + 1}).expand() == (self.terminal + price).expand()
            if set(symbols_in([price])) <= set(plant.param_values) and is_linear:
                self.running += price * plant.drift[plant.states.index(tally.name)]
                self.terminal = self.terminal.xreplace({tally: decimal(self.start[tally.name])})
        self._choose_coordinates()
        if len(self.coordinates) >= len(before["coordinates"]):
            vars(self).update(before)

    @functools.cached_property
    def expressions(self) -> list[sp.Expr]:
        """All that acts over time."""
        noises = [part for column in self.noises.values() for part in column]
        random = [part for event in self.random_events for part in (*event.timing, *event.sizes)]
        return [*(flow.rate for flow in self.flows), *noises, *random, self.running, *self.loads]

    @property
    def reads_time(self) -> bool:
        return TIME in symbols_in(self.expressions)

    @property
    def changes_with_time(self) -> bool:
        return self.reads_time or any(event.is_timed for event in self.events)

    @property
    def random_events(self) -> list[Event]:
        return [event for event in self.events if isinstance(event.trigger, Poisson)]

    @property
    def regimes(self) -> int:
        return len(self.plant.regimes) if self.plant.regimes else 1

    @functools.cached_property
    def switching(self) -> Array:
        """The generator of the regimes."""
        rates = np.array(self.plant.regimes.rates if self.plant.regimes else [[0.0]])
        return rates - np.diag(rates.sum(axis=1))

    @functools.cached_property
    def population(self) -> float | None:
        """The people in all compartments that can ever reach one that matters, if nobody is added to them."""
        plant, people = self.plant, [name for name in self.states if name in self.plant.compartments]
        arriving = [flow.rate for flow in self.flows if flow.source is None and flow.target in people]
        actions = [action for event in self.events for action in event.actions]
        if any(_changed([each]) & {*people} and getattr(each, "source", None) not in people for each in actions):
            return None
        balanced = arriving and sp.expand(sp.Add(*(plant.drift[plant.states.index(name)] for name in people))) == 0
        if arriving and (not balanced or plant.demographic_noise):
            return None
        return sum(self.start[name] for name in people)

    def at_nodes(self, coordinates: Iterable[Array]) -> dict[sp.Symbol, Array]:
        """All the states that matter, from the coordinates. Where the totals leave a compartment less than nobody,
        it is taken to be empty: such nodes are never reached, but they are corners of cells that are."""
        values = dict(zip(map(symbol, self.coordinates), coordinates, strict=True))
        zeros = np.zeros_like(next(iter(values.values())))
        for name, value in zip(self.fixed, evaluate(self.fixed.values(), values), strict=True):
            values[symbol(name)] = np.maximum(value, zeros) if name in self.plant.compartments else value + zeros
        return values

    def with_setting(self, states: Values, inputs: Array, time: float) -> dict[sp.Symbol, Any]:
        """What expressions are evaluated with, by regime, row of `inputs` and node."""
        held = {symbol(name): inputs[:, k, None] for k, name in enumerate(self.plant.inputs)}
        regime = np.arange(self.regimes, dtype=float)[:, None, None]
        return {**self.plant.param_values, **states, **held, symbol(REGIME): regime, TIME: time}

    def after(self, actions: Collection[Action], before: Values) -> list[Array]:
        """The coordinates just after an event."""
        actions = [action for action in actions if _changed([action]) & {*self.states}]
        sizes = evaluate([action.amount if isinstance(action, Move) else action.value for action in actions], before)
        new = {name: before[symbol(name)] for name in self.states}
        people = {*self.plant.compartments} & {*self.states}
        for action, size in zip(actions, sizes, strict=True):
            if not isinstance(action, Move):
                new[action.state] = np.maximum(size, 0) if action.state in people else size
                continue
            most, least = (new[str(end)] if end in people else np.inf for end in (action.source, action.target))
            moved = np.clip(size, -least, most)
            for end, sign in ((action.source, -1), (action.target, 1)):
                if end in new:
                    new[end] = new[end] + sign * moved
        return [new[name] for name in self.coordinates]


def _changed(actions: Iterable[Action]) -> set[str | None]:
    """The states that the actions change."""
    return {end for each in actions for end in ((each.source, each.target) if isinstance(each, Move) else each[:1])}


def _causes(plant: Plant, expressions: Iterable[sp.Expr]) -> list[str]:
    """The states in the expressions, and all that act on those. A source acts on its target, as it can run empty."""
    found = {each.name for each in symbols_in(expressions)} & {*plant.states}
    while True:
        flows = [flow for flow in plant.flows if {flow.source, flow.target} & found]
        parts = [part for flow in flows for part in (flow.rate, *flow.noise.values())]
        sources = {flow.source for flow in flows}
        for event in plant.events:
            if actions := [action for action in event.actions if _changed([action]) & found]:
                parts += [*event.timing, *(each.amount if isinstance(each, Move) else each.value for each in actions)]
                sources |= {each.source for each in actions if isinstance(each, Move)}
        more = ({each.name for each in symbols_in(parts)} | sources) & {*plant.states}
        if more <= found:
            return [name for name in plant.states if name in found]
        found |= more


def _tallies(plant: Plant) -> list[str]:
    """The states that act on nothing, and gain just what the drift says: no event or limit of a flow touches them."""
    parts = [part for flow in plant.flows for part in (flow.rate, *flow.noise.values())]
    parts += [part for event in plant.events for part in (*event.timing, *event.sizes)]
    excluded = {each.name for each in symbols_in(parts)} | {flow.source for flow in plant.flows}
    excluded |= {flow.target for flow in plant.flows if _can_be_limited(flow)}
    excluded |= _changed(action for event in plant.events for action in event.actions)
    return [name for name in plant.states if name not in excluded]


def _can_be_limited(flow: Flow) -> bool:
    return flow.source is not None and flow.rate.xreplace({symbol(flow.source): sp.S.Zero}) != 0


def _totals_among(plant: Plant, names: list[str]) -> list[Total]:
    """A basis of the weighted sums of these states that no flow or event changes."""
    # With none marked as infected, tallies count towards the totals too.
    unmarked: dict[str, Any] = plant.to_dict() | {"infected": None, "new_infections": None}
    totals = exact_totals(Plant(**unmarked))
    if not totals:
        return []
    untouched = [{name: 1} for name in plant.states if name not in names]
    for action in (action for event in plant.events for action in event.actions):
        untouched.append({action.source: -1, action.target: 1} if isinstance(action, Move) else {action.state: 1})  # type: ignore[dict-item]
    changes = [
        [sum(total.get(name, 0) * step for name, step in each.items()) for total in totals] for each in untouched
    ]
    mixes = sp.Matrix([[0] * len(totals), *changes]).nullspace()
    return [
        {name: sum(w * total.get(name, 0) for w, total in zip(mix, totals, strict=True)) for name in names}
        for mix in mixes
    ]
