"""From an event as the user typed it to an `Event`."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model import checks
from epictrl.model.calendar import Calendar, date_text, is_date, read_date
from epictrl.model.evaluation import symbols_in
from epictrl.model.events import Action, Assignment, At, Event, Every, Move, Poisson, Trigger, When
from epictrl.model.flows import split_flow
from epictrl.model.functions import truth
from epictrl.model.names import NAME

MAX_EVENTS = 200
MAX_TIMES = 1000

_TRIGGERS = ("at", "every", "rate", "when")
_OPTIONS = {"start": "every", "until": "every", "at_start": "when"}
"""Each further key, and the trigger that it goes with."""
_EXAMPLE = "{'every': 30, 'do': 'S -> V: 0.5*S'}"
_ASSIGNMENT = re.compile(rf"\s*({NAME})\s*=(?!=)(.*)", re.DOTALL)

Term = float | str
Parse = Callable[[Term, str], sp.Expr]


class EventText(NamedTuple):
    """An event's keys, checked but not parsed. `terms` are the times of "at", or the one value of another trigger."""

    trigger: str
    terms: tuple[Term, ...]
    do: tuple[str, ...]
    start: Term | None = None
    until: Term | None = None
    at_start: bool = True

    def to_dict(self) -> dict[str, Any]:
        options = {key: getattr(self, key) for key in _OPTIONS if getattr(self, key) != self._field_defaults[key]}
        terms = list(self.terms) if self.trigger == "at" else self.terms[0]
        return {self.trigger: terms, **options, "do": self.do[0] if len(self.do) == 1 else list(self.do)}

    @property
    def ends(self) -> list[str]:
        """The states that its moves take from or add to."""
        moves = [split_flow(text) for text in self.do if not _ASSIGNMENT.match(text)]
        return [end for move in moves for end in move[:2] if end]


def read_events(given: Any, calendar: Calendar) -> tuple[EventText, ...]:
    if given is None:
        return ()
    items = [given] if isinstance(given, Mapping) else given
    if not isinstance(items, list | tuple):
        raise InputError(f"events must be a list such as [{_EXAMPLE}], not {shorten(given)}.")
    checks.whole(len(items), "The number of events", 0, MAX_EVENTS)
    return tuple(_read_event(item, f"event {number}", calendar) for number, item in enumerate(items, 1))


def _read_event(given: Any, name: str, calendar: Calendar) -> EventText:
    keys = checks.mapping(given, name.capitalize(), _EXAMPLE)
    for key in keys:
        if key not in (known := [*_TRIGGERS, "do", *_OPTIONS]):
            raise unknown_name(key, known, "key", name)
    triggers = [key for key in _TRIGGERS if key in keys]
    if len(triggers) != 1:
        raise InputError(f"Give {name} exactly one of at, every, rate and when, as in {_EXAMPLE}.")
    (trigger,) = triggers
    for key, owner in _OPTIONS.items():
        if key in keys and trigger != owner:
            raise InputError(f"In {name}, {key} goes only with {owner}. Remove it, or use a condition on t.")
    actions = [part.strip() for text in checks.texts(keys.get("do"), f"do in {name}") for part in text.split(";")]
    if not any(actions):
        raise InputError(f"Say what {name} does, as in 'do': 'S -> V: 0.5*S' or 'do': 'b = 0'.")
    if not isinstance(at_start := keys.get("at_start", True), bool):
        raise InputError(f"at_start in {name} must be true or false, not {shorten(at_start)}.")

    def term(value: Any, key: str) -> Term:
        what = f"{key} in {name}"
        if key in ("at", "start", "until") and is_date(value):
            calendar.time_of(value, what)
            return date_text(read_date(value, what))
        return value if isinstance(value, str) else checks.finite(value, what)

    values = _listed(keys["at"], name) if trigger == "at" else [keys[trigger]]
    start, until = (term(keys[key], key) if keys.get(key) is not None else None for key in ("start", "until"))
    terms = tuple(term(value, trigger) for value in values)
    return EventText(trigger, terms, tuple(filter(None, actions)), start, until, at_start)


def _listed(times: Any, name: str) -> list[Any]:
    times = times.tolist() if isinstance(times, np.ndarray) and times.ndim == 0 else times
    if isinstance(times, str) or not isinstance(times, Iterable):
        return [times]
    if not isinstance(times, Collection) or not 0 < len(times) <= MAX_TIMES:
        raise InputError(f"at in {name} must list from 1 to {MAX_TIMES:,} times. For more, use every.")
    return list(times)


def parse_event(
    text: EventText, name: str, parse: Parse, calendar: Calendar, states: Collection[str], params: Collection[str]
) -> Event:
    def time(term: Term, key: str) -> sp.Expr:
        where = f"{key} in {name}"
        expression = parse(calendar.time_of(term, where) if is_date(term) else term, where)
        if varying := [each.name for each in symbols_in([expression]) if each.name not in params]:
            raise InputError(f"{where} uses {varying[0]}, but may use only parameters. For a condition, use when.")
        return expression

    def action(part: str) -> Action:
        where = f"what {name} does"
        if not (assignment := _ASSIGNMENT.match(part)):
            source, target, amount = split_flow(part)
            return Move(source, target, parse(amount, where))
        state, value = assignment.groups()
        if state in params:
            raise InputError(
                f"{name.capitalize()} sets {state}, which is a parameter. Make it a state that nothing else changes: "
                f"equations={{'{state}': 0}}, with its value in x0."
            )
        if state not in states:
            raise unknown_name(state, states, "state", name)
        return Assignment(state, parse(value, where))

    first = text.terms[0]
    trigger: Trigger
    if text.trigger == "at":
        trigger = At(tuple(time(each, "at") for each in text.terms))
    elif text.trigger == "every":
        start = time(first if text.start is None else text.start, "start")
        trigger = Every(time(first, "every"), start, None if text.until is None else time(text.until, "until"))
    elif text.trigger == "rate":
        trigger = Poisson(parse(first, f"the rate of {name}"))
    else:
        trigger = When(truth(parse(first, f"the condition of {name}")), text.at_start)
    return Event(trigger, tuple(map(action, text.do)), name)
