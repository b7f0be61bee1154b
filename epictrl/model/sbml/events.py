"""SBML's events as a plant's events or, where they set a parameter at fixed times, as a step function of t."""

import itertools
from collections.abc import Collection, Sequence
from typing import Any

import sympy as sp

from epictrl.errors import warn
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.events import When
from epictrl.model.functions import IsZero
from epictrl.model.names import TIME, symbol
from epictrl.model.plant import Plant
from epictrl.model.rewriting import as_text
from epictrl.model.sbml.contents import FileEvent
from epictrl.model.sbml.document import cannot_hold
from epictrl.model.sbml.formulas import compared, enclosed, is_number, names, substituted
from epictrl.model.sbml.naming import Names
from epictrl.model.sbml.quantities import Quantities
from epictrl.model.sbml.triggers import Timing, all_of, find_timing

MAX_STEPS = 30
MAX_MOVABLE_STEPS = 10
"""Steps whose times are parameters can change places, so each is compared with all the others."""


class Events:
    def __init__(self, events: Sequence[FileEvent], quantities: Quantities) -> None:
        self._quantities = quantities
        self._timed: list[tuple[FileEvent, Timing]] = []
        self._conditional: list[FileEvent] = []
        self._reads = {event: quantities.read_by(event.assignments.values()) for event in events}
        for event in events:
            self._add(event, find_timing(event, quantities))
        self._check_priorities()

    def _add(self, event: FileEvent, timing: Timing | None) -> None:
        if timing is None:
            if not self._quantities.is_fixed(event.delay):
                raise cannot_hold(f"Event {event.id} has a delay that varies", "Give it a constant one.")
            if self._quantities.value(event.delay) != 0:
                raise cannot_hold(
                    f"Event {event.id} has a delay after a condition", "Remove the delay, or trigger it by time."
                )
            if names(event.delay):
                warn(f"The delay of event {event.id} is 0, and stays 0 if {names(event.delay)[0]} is changed.")
            self._conditional.append(event)
        elif self._quantities.value(event.delay) < 0:
            raise cannot_hold(f"Event {event.id} has a negative delay", "Give it one of 0 or more.")
        elif timing.guard == "0":
            warn(f"By SBML's rules event {event.id} never fires, with the trigger {event.trigger}. It is left out.")
        else:
            self._timed.append((event, timing))

    def _check_priorities(self) -> None:
        times = {event: self._quantities.value(timing.time) for event, timing in self._timed}
        ranked = [event for event in (*self._conditional, *(each for each, _ in self._timed)) if event.has_priority]
        touched = {
            event: {*self._reads[event], *self._quantities.read_by([event.trigger]), *event.assignments}
            for event in ranked
        }
        for one, other in itertools.permutations(ranked, 2):
            apart = one in times and other in times and times[one] != times[other]
            if not apart and (shared := touched[other].intersection(one.assignments)):
                raise cannot_hold(
                    f"Events {one.id} and {other.id} may fire together and both use {min(shared)}, so they need "
                    "their priority",
                    "Join them into one event, or remove the priorities to have them fire in the file's order.",
                )

    def _steps(self, name: str) -> list[tuple[Timing, str]]:
        """When timed events set the variable, and to what, earliest first."""
        steps = [(timing, _value(event, timing, name)) for event, timing in self._timed if name in event.assignments]
        return sorted(steps, key=lambda step: self._quantities.value(step[0].time))

    def is_step_function(self, name: str) -> bool:
        """Whether the variable is only set at fixed times, to constants or to a formula of its own last value."""
        steps = self._steps(name)
        times = [timing.time for timing, _ in steps]
        movable = not all(map(is_number, times))
        if len(steps) > (MAX_MOVABLE_STEPS if movable else MAX_STEPS):
            return False
        if any(name in event.assignments or name in self._reads[event] for event in self._conditional):
            return False
        in_order = len(steps) == 1 or (not movable and len(set(times)) == len(times))
        for timing, value in steps:
            knows_last_value = in_order and timing.time == timing.triggered
            if not self._quantities.is_steady(value, but=[name] if knows_last_value else []):
                return False
        # At its own instant a step function has the new value, but an event that reads it then needs the old one.
        for event, timing in self._timed:
            others = [value for target, value in event.assignments.items() if target != name]
            if name in self._reads[event] and name in self._quantities.read_by(others):
                moments = {timing.triggered, timing.time}
                if movable or not all(map(is_number, moments)) or not moments.isdisjoint(times):
                    return False
        return True

    def step_function(self, name: str, start: str) -> str:
        formula = last = start
        steps = self._steps(name)
        for place, (timing, value) in enumerate(steps):
            value = substituted(value, {name: last})
            # Changed parameters may move a step that now comes earlier to after this one.
            overtaking = [
                all_of(compared(">", earlier.time, timing.time), _has_fired(earlier))
                for earlier, _ in steps[:place]
                if not (is_number(earlier.time) and is_number(timing.time))
            ]
            in_force = all_of(_has_fired(timing), *(f"not {enclosed(each)}" for each in overtaking))
            formula, last = f"if({in_force}, {value}, {formula})", _guarded(timing, value, last)
        return formula

    def written(self, stepped: Collection[str], naming: Names) -> tuple[list[dict[str, Any]], list[str]]:
        """The plant's events, and the new states in which they keep a value from a trigger until it is assigned."""
        keeping, acting, memories = [], [], []
        for event, timing in self._timed:
            kept, actions = [], []
            for name in (name for name in event.assignments if name not in stepped):
                value = _value(event, timing, name)
                if self._must_keep(event, timing) and not self._quantities.is_steady(value):
                    memories.append(naming.fresh(f"{name}_next"))
                    kept.append(f"{memories[-1]} = {value}")
                    value = memories[-1]
                actions.append(f"{name} = {_guarded(timing, value, name)}")
            keeping.append({"at": [_term(timing.triggered)], "do": kept})
            acting.append({"at": [_term(timing.time)], "do": actions})
        return [each for each in (*keeping, *acting, *self._on_conditions()) if each["do"]], memories

    def _must_keep(self, event: FileEvent, timing: Timing) -> bool:
        """Whether what the event reads may change between its trigger and its turn."""
        if not event.uses_values_at_trigger:
            return False
        earlier = itertools.takewhile(lambda pair: pair[0] is not event, self._timed)
        return timing.time != timing.triggered or any(
            self._quantities.value(each.time) == self._quantities.value(timing.time)
            for other, each in earlier
            if not self._reads[event].isdisjoint(other.assignments)
        )

    def _on_conditions(self) -> list[dict[str, Any]]:
        """Events with one trigger that take their values from before any of them acts are one event of the plant."""
        together: dict[tuple[str, bool, FileEvent | None], list[str]] = {}
        for event in sorted(self._conditional, key=lambda event: not event.uses_values_at_trigger):
            key = (event.trigger, event.may_fire_at_start, None if event.uses_values_at_trigger else event)
            together.setdefault(key, []).extend(f"{name} = {value}" for name, value in event.assignments.items())
        return [{"when": trigger, "at_start": at_start, "do": do} for (trigger, at_start, _), do in together.items()]


def check_conditions(plant: Plant) -> None:
    """Refuse a trigger such as I == 100. It holds for one instant, which no step of a simulation would hit."""
    conditions = [event.trigger.condition for event in plant.events if isinstance(event.trigger, When)]
    for node in subexpressions(conditions):
        if isinstance(node, IsZero):
            moving = {TIME, *(symbol(name) for name, rate in zip(plant.states, plant.drift, strict=True) if rate != 0)}
            if any(sp.diff(node.level, each) != 0 for each in moving.intersection(symbols_in([node]))):
                raise cannot_hold(
                    f"A trigger tests the equality {as_text(node)} of a moving quantity", "Write it with >= or <=."
                )


def _value(event: FileEvent, timing: Timing, name: str) -> str:
    return substituted(
        event.assignments[name], {"t": timing.triggered if event.uses_values_at_trigger else timing.time}
    )


def _has_fired(timing: Timing) -> str:
    return all_of(compared(">=", "t", timing.time), timing.guard)


def _guarded(timing: Timing, value: str, otherwise: str) -> str:
    return value if timing.guard == "1" else f"if({timing.guard}, {value}, {otherwise})"


def _term(formula: str) -> float | str:
    return float(formula) if is_number(formula) else formula
