"""The closed loop as the kernel holds it: where each value is stored, and the expressions of all else."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import sympy as sp

from epictrl.model import TIME, symbol
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.events import sizes_of
from epictrl.model.functions import Absolute, Floor, IsZero, NonSmooth, Where, clip
from epictrl.simulation import layout
from epictrl.simulation.blueprint import Blueprint, Named, substituted, total_row
from epictrl.simulation.events import EventForm
from epictrl.simulation.switches import JUMPS, TimeDependence
from epictrl.simulation.symbols import CONSTANTS, EVENT_ROWS, FRACTION, family
from epictrl.simulation.ties import with_exact_ties


class Loop:
    """Use `loop_of`, which builds one for each blueprint."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint = form = blueprint
        of_plant = [part for flow in form.flows for part in (flow.rate, *dict(flow.noise).values())]
        of_plant += [value for _, value in form.noted]
        of_plant += [event.trigger for event in form.events if event.kind == "conditional"]
        steering = set(symbols_in(of_plant)) if form.events else set(form.inputs)
        of_plant += [size for event in form.events for size in sizes_of(event.actions)]
        named = form.integrals + form.definitions + form.update + form.integrators + form.signals + form.averages
        everything = [*of_plant, *form.output, *(part for _, part in named), form.guard or 0]
        numbers = {*form.plant_params, *form.law_params}
        self.time = TimeDependence(map(sp.S, everything), numbers - set(form.drawn))
        self.drawn_time = TimeDependence(of_plant, numbers) if form.drawn else self.time

        self.flows = [
            flow._replace(rate=self._ready(flow.rate), noise=tuple(self._each_ready(flow.noise).items()))
            for flow in form.flows
        ]
        self.equations = range(form.counted, len(form.flows) - len(form.clocks))
        """Under the exact method, the flows that are stepped."""
        self.events = list(map(self._ready_event, form.events))
        self.noted = self._each_ready(form.noted)
        self.compartments = {form.states[k]: k for k in form.compartments}
        self.intensities: list[dict[int, sp.Expr]] = [{} for _ in range(form.white_noises)]
        for k, flow in enumerate(self.flows):
            for noise, part in flow.noise:
                self.intensities[noise][k] = part
        self.lows, self.highs = family("low", form.inputs), family("high", form.inputs)
        self.applied = {
            name: clip(self._ready(command), low, high)
            for name, command, low, high in zip(form.inputs, form.output, self.lows, self.highs, strict=True)
        }
        self.definitions = self._each_ready(form.definitions)
        self.update = {name: self._at_update(value) for name, value in form.update}
        self.integrators, self.signals = self._each_ready(form.integrators), self._each_ready(form.signals)
        self.averages = self._each_ready(form.averages)
        self.guard = None if form.guard is None else self._at_update(form.guard)
        self.triggered = form.guard is not None and not form.clocked
        # An input that only sets the size of events counts at each firing, and not over time.
        sizing = [set(symbols_in(sizes_of(event.actions))) for event in form.events]
        self.inputs_spent = [[name for name in form.inputs if name in used] for used in sizing]
        lasting = [name for name in form.inputs if name in steering or not any(name in used for used in sizing)]
        self.infected = sp.Add(*(form.states[k] for k in form.infected))
        self.integrals = {
            "effort": sp.Add(*map(Absolute, lasting)),
            "energy": sp.Add(*(each**2 for each in lasting)),
            "burden": self.infected,
            **self._each_ready(form.integrals),
        }

        # Inputs that change only at updates are stored then, and their effort is added a gap at a time.
        jumping = {name for _, changes in form.jumps for name, _ in changes}
        steady = set(symbols_in(self.applied.values())) <= {*form.held, *numbers, *self.lows, *self.highs} - jumping
        steady = steady and bool(self.update) and form.method not in ("adaptive", "exact") and not form.called_back
        self.held_inputs = dict(zip(form.inputs, family("applied", form.inputs), strict=True)) if steady else {}
        self.by_gaps = ("effort", "energy") if steady else ()

        self.tallies = dict(form.tallies)
        self.integrated = [*self.integrals, *self.averages]
        self.totals = [*self.tallies, *self.integrated]
        self.measured = [name for name in self.totals if not name.startswith("tally:")]
        """The totals that are metrics, and not only a stream's."""
        self.dynamic = [*form.states, *self.integrators]
        self.variables = [*self.dynamic, *map(total_row, self.totals)]
        self.errors = family("error", form.erring)
        self.empty = family("empty", form.states) if form.method == "adaptive" and form.compartments else []
        stored = [*self.variables, *form.held, *form.drawn, *self.errors, *self.empty, *self.held_inputs.values()]
        shaken = self.ends_of(k for parts in self.intensities for k in parts)
        shaken = [state for state in shaken if state in self.compartments]
        self.withheld = dict(zip(shaken, family("withheld", shaken), strict=True))
        """For each compartment with noise, the row that adds up how far below zero the limits kept it from going."""
        stored += self.withheld.values()
        racing = range(form.counted if form.method == "exact" else 0)
        self.flow_clocks, self.flow_counts = family("clock", racing), family("count", racing)
        if form.events or form.method == "exact":
            stored += [*EVENT_ROWS, *self.flow_clocks, *self.flow_counts, *(event.firings for event in form.events)]
            stored += [event.memory for event in form.events if event.kind == "conditional"]
        self.jumps_made = family("jumps", range(len(form.jumps)))
        stored += [*self.jumps_made, *(stream.row for stream in form.streams)]
        stored += [*self.noted, *(row for line in form.lines for point in line.seen for row in point)]
        self.rows = {name: layout.FIRST_ROW + k for k, name in enumerate(stored)}
        self.ring_row = layout.FIRST_ROW + len(stored)
        self.constants = [*form.plant_params, *form.law_params, *self.lows, *self.highs]
        self.constants += [*CONSTANTS, *(line.width for line in form.lines)]
        self.constant_places = {name: k for k, name in enumerate(self.constants)}
        self.first_table = layout.FIRST_LINE + layout.LINE_COLUMNS * len(form.lines)
        self.columns = self.first_table + 2 * len(form.tables)
        self.observed = {state: self._observed(k) for k, state in enumerate(form.states)}
        self.observed |= {symbol(stream.name): stream.row for stream in form.streams}

        self.running = [name for name in ("cases", *dict(form.integrals)) if name in self.measured]
        self.errors_of_estimates = {name: (value, true) for name, value, true in form.estimates if true is not None}
        taken = {*(state.name for state in form.states), *dict(form.stage_totals)}
        reports = {each.name + "_reported" * (each.name in taken): symbol(each.name) for each in form.streams}
        self.signals = reports | {f"{name}_estimate": value for name, value, _ in form.estimates} | self.signals
        self.outputs = [
            *(("states", each.name) for each in form.states[: form.shown]),
            *(("states", name) for name, _ in form.stage_totals),
            *(("inputs", each.name) for each in form.inputs),
            *(("signals", name) for name in self.signals),
            *(("signals", f"{name}_error") for name in self.errors_of_estimates),
            *(("integrals", name) for name in self.running),
            ("infected", ""),
            *(
                ("inner", each)
                for each in (*form.clocks, *self.integrators, *form.held, *(x.row for x in form.streams))
            ),
        ]

    def _ready(self, expression: sp.Expr) -> sp.Expr:
        return sp.S(expression).xreplace(self.time.at_middle) if self.time.at_middle else sp.S(expression)

    def _at_update(self, expression: sp.Expr) -> sp.Expr:
        """A clock's update is at an instant, so it decides a tie in t exactly. An event looks just ahead, so that
        `t > 5` fires at 5; but `t == 5` holds only at the instant."""
        if self.blueprint.clocked:
            return sp.S(expression).xreplace(with_exact_ties(self.time.at_middle))
        return self._just_ahead(expression)

    def _just_ahead(self, expression: sp.Expr) -> sp.Expr:
        ahead = {node: later for node, later in self.time.at_middle.items() if not isinstance(node, IsZero)}
        return sp.S(expression).xreplace(ahead)

    def _ready_event(self, event: EventForm) -> EventForm:
        """A timed event decides a tie in t exactly, as a clock's update does."""
        if event.kind == "timed":
            return event._replace(actions=substituted(event.actions, with_exact_ties(self.time.at_middle)))
        ready = self._just_ahead if event.kind == "conditional" else self._ready
        return event._replace(trigger=ready(event.trigger), actions=substituted(event.actions, self.time.at_middle))

    def _each_ready(self, named: Named) -> dict[Any, sp.Expr]:
        return {name: self._ready(expression) for name, expression in named}

    def _observed(self, k: int) -> sp.Expr:
        form = self.blueprint
        value = form.lines[0].past(form.states[k]) if k in form.delayed else form.states[k]
        if k in form.erring:
            value *= self.errors[form.erring.index(k)]
        return value * FRACTION if k in form.scaled else value

    def total(self, name: str) -> sp.Symbol:
        return total_row(name)

    def ends_of(self, flows: Iterable[int]) -> list[sp.Symbol]:
        """The states that these flows move."""
        ends = [end for k in flows for end in (self.flows[k].source, self.flows[k].target)]
        return [self.dynamic[end] for end in dict.fromkeys(ends) if end is not None]

    @functools.cached_property
    def noises_affected(self) -> list[list[int]]:
        """For each white noise, those whose intensity can depend on a state that it moves."""
        reads = [set(symbols_in(parts.values())) for parts in self.intensities]
        moves = [{*self.applied, *self.ends_of(parts)} for parts in self.intensities]
        return [[j for j, read in enumerate(reads) if not read.isdisjoint(moved)] for moved in moves]

    @functools.cached_property
    def levels(self) -> tuple[list[sp.Expr], list[sp.Expr]]:
        """Functions of which one changes sign wherever a rate jumps or the guard changes: the law's and the plant's."""
        of_law = self._levels_in([self.guard] if self.triggered else [], NonSmooth)
        of_law += self._levels_in([*self.applied.values(), *self.integrators.values()], JUMPS)
        of_plant = self._levels_in([flow.rate for flow in self.flows], JUMPS)
        of_plant += self._levels_in([each.trigger for each in self.events if each.kind == "conditional"], NonSmooth)
        of_plant += [*self.blueprint.clocks, *(each.trigger - each.firings for each in self._at_drawn_times)]
        return list(dict.fromkeys(of_law)), of_plant

    @functools.cached_property
    def _at_drawn_times(self) -> list[EventForm]:
        timed = [event for event in self.events if event.kind == "timed"]
        return [event for event in timed if not set(self.blueprint.drawn).isdisjoint(symbols_in([event.trigger]))]

    @property
    def has_unforeseen_events(self) -> bool:
        """Whether some event's times differ from path to path, so that no fixed step can end on them."""
        return bool(self._at_drawn_times) or any(event.kind != "timed" for event in self.events)

    @functools.cached_property
    def is_pure_jump(self) -> bool:
        """Whether the exact method has nothing to step, and nothing to look at between jumps."""
        form = self.blueprint
        if form.method != "exact" or self.equations or self.integrators or self._at_drawn_times:
            return False
        watched = [event.trigger for event in self.events if event.kind == "conditional"]
        watched += self._with_definitions([self.guard]) if self.triggered else []
        return all(line.points < 2 for line in form.lines) and {TIME, *form.series}.isdisjoint(symbols_in(watched))

    @functools.cached_property
    def reads_time(self) -> bool:
        """Whether a rate moves with t between the switches."""
        parts = [*(flow.rate for flow in self.flows), *self.applied.values(), *self.integrals.values()]
        return TIME in symbols_in(self._with_definitions(parts))

    def _with_definitions(self, parts: list[sp.Expr]) -> list[sp.Expr]:
        for name, definition in reversed(self.definitions.items()):
            parts = parts + [definition] * (name in symbols_in(parts))
        return parts

    def _levels_in(self, parts: list[sp.Expr], kinds: Any) -> list[sp.Expr]:
        switches = [node for node in subexpressions(self._with_definitions(parts)) if isinstance(node, kinds)]
        levels = dict.fromkeys(node.level for node in switches if not isinstance(node, Floor | Where))
        moving = {TIME, *self.dynamic, *self.applied, *self.definitions, *self.blueprint.series}
        return [level for level in levels if moving.intersection(symbols_in([level]))]


loop_of: Callable[[Blueprint], Loop] = functools.lru_cache(maxsize=256)(Loop)
