"""A plant's text as the pattern for each of its groups: which names get an index, and what stays one for all."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import sympy as sp

from epictrl.errors import InputError, unknown_name
from epictrl.model.evaluation import symbols_in
from epictrl.model.event_text import EventText, Term, read_events
from epictrl.model.flows import Flow, split_flow, split_noise
from epictrl.model.incidence import mark_flows
from epictrl.model.names import TIME, is_noise, symbol
from epictrl.model.parser import parse
from epictrl.model.plant import Plant
from epictrl.model.regimes import REGIME
from epictrl.model.rewriting import as_text, names_used, rename
from epictrl.model.structure import resolve_definitions

_SUM = re.compile(r"\bsum\s*\(")


class Pattern:
    """The plant as it was typed: stages are not written out, and series and the regimes' parameters are plain names.

    Each sum(x) is replaced by a new name, `total`, which is one for all groups. It adds up a new definition, `summed`,
    which is x in each group.

    Attributes:
        rates: The text of each flow's rate.
        flows: The same flows, parsed.
        own: The names that each group has for itself, and that so get its index.
    """

    def __init__(
        self, plant: Plant, count: int, varied: Collection[str], shared: Sequence[str], mixing: Sequence[str]
    ) -> None:
        self.plant, self.count, self.shared = plant, count, shared
        typed = plant.to_dict()
        switching = [REGIME, *plant.regimes.params] if plant.regimes else []
        self._plain = {*plant.states, *plant.typed_states, *plant.inputs, *plant.params, *plant.series, *switching}
        self._taken = self._plain | set(plant.definitions)
        self._sums: dict[str, str] = {}

        arrows = [split_flow(text) for text in typed["flows"]]
        self.rates = [self._without_sums(rate) for _, _, rate in arrows]
        self.equations = {name: self._without_sums(text) for name, text in typed.get("equations", {}).items()}
        self.definitions = {name: self._without_sums(text) for name, text in plant.definitions.items()}
        self._events = [self._event_without_sums(each) for each in read_events(typed.get("events"), plant.calendar.own)]
        self.mixing = [self._without_sums(text) for text in mixing]

        self.names = {name: symbol(name) for name in (*self._plain, *self._sums.values())} | {"t": TIME}
        dated = {name: plant.calendar.own.with_times(text) for name, text in self.definitions.items()}
        self.names |= resolve_definitions(dated, self.names, noises=True)
        flows = [
            Flow(source, target, *split_noise(self.parse(rate), "a flow"))
            for (source, target, _), rate in zip(arrows, self.rates, strict=True)
        ]
        self.flows = mark_flows(flows, typed["infected"], typed.get("new_infections"))

        noises = list(filter(is_noise, plant.noises))
        self._check_shared(noises)
        self.own = {*plant.states, *plant.typed_states, *plant.inputs, *varied, *noises, *self.definitions}
        self.own -= {*shared, *self._noises_of_shared_states()}
        self.common_definitions = {total: self._summed(term) for term, total in self._sums.items()}

    def parse(self, text: str) -> sp.Expr:
        return parse(self.plant.calendar.own.with_times(text), self.names, noises=True, delays=True)

    def define(self, name: str, text: str) -> str:
        """Add a definition to each group, under a name like this one."""
        name = self.fresh(name)
        self.definitions[name] = text
        return name

    def fresh(self, name: str) -> str:
        """A new name that each group has for itself."""
        name = fresh_name(name, self._taken)
        self._taken.add(name)
        self.own.add(name)
        return name

    def in_group(self, text: str, group: int) -> str:
        return rename(text, lambda name: f"{name}[{group}]" if name in self.own else name)

    def each_group(self, texts: Iterable[str]) -> dict[str, str]:
        """Each copy of the names or arrows, with its original."""
        return {self.in_group(text, group): text for text in texts for group in range(self.count)}

    def _without_sums(self, text: str) -> str:
        while opening := _SUM.search(text):
            end = _closing(text, opening.end())
            term = self._without_sums(text[opening.end() : end].strip())
            if term not in self._sums:
                self._sums[term] = fresh_name("total", _stems(self._taken))
                self._taken.add(self._sums[term])
            text = text[: opening.start()] + self._sums[term] + text[end + 1 :]
        return text

    def _event_without_sums(self, event: EventText) -> EventText:
        if event.trigger in ("rate", "when") and isinstance(event.terms[0], str):
            event = event._replace(terms=(self._without_sums(event.terms[0]),))
        return event._replace(do=tuple(map(self._without_sums, event.do)))

    def _summed(self, term: str) -> str:
        if not all(name in self.names or f"{name}[0]" not in self.names for name in names_used(term)):
            term = as_text(self.parse(f"sum({term})"))  # the plant has groups already, and these count too
        return f"sum({self.define(fresh_name('summed', _stems(self._taken)), term)})"

    def _check_shared(self, noises: Sequence[str]) -> None:
        random = [f"event {number}" for number, event in enumerate(self._events, 1) if event.trigger == "rate"]
        shareable = [*self.plant.inputs, *noises, *self.equations, *random]
        for name in self.shared:
            if name not in shareable:
                kind = (
                    "input, noise, state with an equation or random event" if self.plant.features else "input or noise"
                )
                raise unknown_name(name, shareable, kind, "shared")

    def _noises_of_shared_states(self) -> set[str]:
        """A noise that drives nothing but shared states is shared with them."""
        in_shared = [self.parse(text) for name, text in self.equations.items() if name in self.shared]
        in_others = [self.parse(text) for name, text in self.equations.items() if name not in self.shared]
        noises = {each.name for each in {*symbols_in(in_shared)} - {*symbols_in(in_others)} if is_noise(each.name)}
        return noises.difference(*(flow.noise for flow in self.flows))

    def _varies_by(self, text: Term | None) -> str | None:
        """A name by which the text differs between groups, if there is one."""
        names = names_used(text) if isinstance(text, str) else []
        read = symbols_in(self.names.get(name, symbol(name)) for name in names)
        return next((each.name for each in read if each.name in self.own), None)

    def for_all(self, text: str, what: str) -> str:
        """The text of something that is one for all groups. A definition in it is the same in each, so any will do."""
        if name := self._varies_by(text):
            mend = "Add it to shared" if is_noise(name) else f"Write sum({name}) for the total"
            raise InputError(f"{what} is one for all groups, but uses {name}, of which each group has its own. {mend}.")
        return self.in_group(text, 0)

    def events(self) -> list[dict[str, Any]]:
        copies = [
            copy for number, event in enumerate(self._events, 1) for copy in self._copies(event, f"event {number}")
        ]
        return [copy.to_dict() for copy in copies]

    def _copies(self, event: EventText, name: str) -> list[EventText]:
        """One event that acts on all groups, if its trigger is the same for them; else one for each group."""
        on_shared = [action for action in event.do if self.own.isdisjoint(_changed_by(action))]
        if event.trigger == "rate":
            is_one = name in self.shared or len(on_shared) == len(event.do)
            if is_one:
                self.for_all(str(event.terms[0]), f"The rate of {name}")
        else:
            is_one = not any(map(self._varies_by, (*event.terms, event.start, event.until)))
        if not is_one:
            if on_shared:
                mend = f"Add '{name}' to shared" if event.trigger == "rate" else "Write its trigger with sum()"
                raise InputError(
                    f"{name.capitalize()} fires in each group by itself, but changes {_changed_by(on_shared[0])[0]}, "
                    f"which is one for all. {mend}, so that it is one event."
                )
            return [self._event_in(event, group) for group in range(self.count)]
        actions = []
        for action in event.do:
            if action in on_shared:
                actions.append(self.for_all(action, f"What {name} does to {_changed_by(action)[0]}"))
            else:
                actions += self.each_group([action])
        return [self._event_in(event, 0)._replace(do=tuple(actions))]

    def _event_in(self, event: EventText, group: int) -> EventText:
        def copied(term: Any) -> Any:
            return self.in_group(term, group) if isinstance(term, str) else term

        terms, actions = tuple(map(copied, event.terms)), tuple(map(copied, event.do))
        return event._replace(terms=terms, do=actions, start=copied(event.start), until=copied(event.until))


def fresh_name(name: str, taken: Collection[str]) -> str:
    numbered = (f"{name}{number}" for number in range(2, len(taken) + 3))
    return next(each for each in (name, *numbered) if each not in taken)


def _stems(names: Iterable[str]) -> set[str]:
    return {name.partition("[")[0] for name in names}


def _closing(text: str, start: int) -> int:
    """The position of the bracket that closes the one before `start`."""
    depth = 1
    for position in range(start, len(text)):
        depth += (text[position] == "(") - (text[position] == ")")
        if depth == 0:
            return position
    raise InputError(f"A sum( is not closed in {text!r}. Add the bracket.")


def _changed_by(action: str) -> list[str]:
    """The ends of a move, or the state of an assignment."""
    return names_used(re.split("[:=]", action)[0])
