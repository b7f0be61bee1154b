"""Decide what each variable of a model becomes, and write the arguments of its `Plant`."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

from epictrl.errors import InputError, warn
from epictrl.model import checks
from epictrl.model.sbml.contents import Contents, Variable
from epictrl.model.sbml.document import cannot_hold
from epictrl.model.sbml.events import Events
from epictrl.model.sbml.formulas import is_number, names, number, product, total
from epictrl.model.sbml.quantities import Quantities
from epictrl.model.sbml.reactions import transfers


class Translation:
    """The user's choices are made first, and then `arguments` is called once."""

    def __init__(self, contents: Contents) -> None:
        self._names, self._variables = contents.names, dict(contents.variables)
        self._reactions, self._events = contents.reactions, contents.events
        self._inputs: list[str] = []
        reacting = {change.species for reaction in self._reactions for change in reaction.changes}
        set_by_events = dict.fromkeys(name for event in self._events for name in event.assignments)
        for name, variable in self._variables.items():
            if (variable.rule or variable.rate) and name in reacting:
                raise InputError(f"Both a rule and a reaction change {name}. Set its boundaryCondition to true.")
            if variable.rule and name in set_by_events:
                raise InputError(f"Both an assignment rule and an event set {name}. Remove one of the two.")
        self._first_values = {name: self._names.fresh(f"{name}_0") for name in set_by_events}
        self._names.aliases |= {first: name for name, first in self._first_values.items()}
        used = self._used()
        for reaction in self._reactions:  # a formula may read a reaction's rate by its id
            if (name := self._names.of[reaction.id]) in used:
                self._variables[name] = Variable(rule=reaction.rate)

    def _formulas(self) -> list[str]:
        formulas = [text for each in self._variables.values() for text in (each.rule or each.start, each.rate) if text]
        for reaction in self._reactions:
            formulas += [reaction.rate, *(change.factor for change in reaction.changes)]
        for event in self._events:
            formulas += [event.trigger, event.delay, *event.assignments.values()]
        return formulas

    def _used(self) -> set[str]:
        return {name for formula in self._formulas() for name in names(formula)}

    def _parameter(self, given: str, where: str) -> str:
        among = [name for name, variable in self._variables.items() if not variable.reacts]
        return self._names.find(given, among, "parameter", where)

    def set_parameter(self, given: str, value: float) -> None:
        name = self._parameter(given, "params")
        if self._variables[name].rule:
            warn(f"{name} is given in params, so the file's rule for it no longer holds.")
        start = number(checks.finite(value, f"The parameter {given}"))
        self._variables[name] = dataclasses.replace(self._variables[name], start=start, rule=None)

    def set_start(self, given: str, value: float) -> None:
        among = [name for name, each in self._variables.items() if self._may_be_state(name, each)]
        name = self._names.find(given, among, "state", "x0")
        start = number(checks.finite(value, f"The start of {given} in x0"))
        self._variables[name] = dataclasses.replace(self._variables[name], start=start)

    def _may_be_state(self, name: str, variable: Variable) -> bool:
        changed = variable.reacts or variable.rate is not None or name in self._first_values
        return changed and not variable.rule and name not in self._inputs

    def make_input(self, given: str) -> str:
        name = self._parameter(given, "inputs")
        variable = self._variables[name]
        if variable.rule or variable.rate or name in self._first_values:
            warn(f"{name} is an input now, so the file's rules and events no longer set it.")
        self._variables[name] = Variable(variable.rule or variable.start or "0")
        for event in self._events:
            event.assignments.pop(name, None)
        self._inputs.append(name)
        return name

    def arguments(self, infected: Sequence[str], demographic_noise: bool) -> dict[str, Any]:
        changing = [name for name, each in self._variables.items() if self._may_be_state(name, each)]
        variables = self._with_values(changing)
        quantities = Quantities(variables, changing, self._inputs)
        events = Events([event for event in self._events if event.assignments], quantities)
        infected = [self._names.find(each, changing, "state", "infected") for each in infected]
        only_set = [name for name in changing if not (variables[name].reacts or variables[name].rate)]
        stepped = [name for name in only_set if name not in infected and events.is_step_function(name)]
        states = [name for name in changing if name not in stepped]
        if not states:
            raise InputError("Nothing in the model changes by a reaction or a rate rule, so it has no state.")

        definitions = {name: each.rule for name, each in variables.items() if each.rule}
        placed = {*changing, *definitions, *self._inputs}
        constants = [name for name in variables if name not in placed]
        first_values = {name: self._first_values[name] for name in stepped}
        params = {}
        for name, start in quantities.start_formulas(dict.fromkeys([*constants, *stepped]), first_values).items():
            if is_number(start):
                holder = first_values.get(name, name)
                params[holder], start = float(start), holder
            if start != name:
                definitions[name] = events.step_function(name, start) if name in first_values else start
        written, memories = events.written(stepped, self._names)
        flows, equations = self._dynamics(states, quantities, infected, demographic_noise)
        return {
            "flows": flows,
            "equations": equations | dict.fromkeys(memories, "0"),
            "params": params,
            "infected": infected,
            "states": [*states, *memories],
            "definitions": definitions,
            "x0": {name: quantities.start(name) for name in states} | dict.fromkeys(memories, 0.0),
            "events": written,
        }

    def _with_values(self, changing: Collection[str]) -> dict[str, Variable]:
        """The variables, less those that have no value and need none."""
        used = self._used()
        for name, variable in self._variables.items():
            if not (variable.start or variable.rule) and (name in used or name in changing):
                where = "x0" if name in changing else "params"
                raise InputError(f"The file gives {name} no finite value. Give it one in {where}.")
        return {name: variable for name, variable in self._variables.items() if variable.start or variable.rule}

    def _dynamics(
        self, states: Sequence[str], quantities: Quantities, infected: Collection[str], counted: bool
    ) -> tuple[list[str], dict[str, str]]:
        """Flows and equations. A species that starts below zero can be no compartment, so it gets an equation."""
        variables = self._variables
        species = {name for name in states if variables[name].reacts and not variables[name].rate}
        compartments = {name for name in species if quantities.start(name) >= 0}
        terms = {name: [variables[name].rate or "0"] for name in states if name not in compartments}
        flows, joined = [], set()
        for reaction in self._reactions:
            for change in reaction.changes:
                if not quantities.is_steady(change.factor):
                    what = f"Reaction {reaction.id} has a variable stoichiometry for {change.species}"
                    raise cannot_hold(what, "Give that species a reaction of its own, with the factor in its rate.")
            moves = transfers(reaction, infected)
            if counted and (len(moves) > 1 or any(move.amount != "1" for move in moves)):
                raise InputError(
                    f"demographic_noise moves one individual at a time, but reaction {reaction.id} changes several. "
                    "Read the model without it."
                )
            for move in moves:
                rate = product(move.amount, reaction.rate)
                for end, sign in ((move.source, "-1"), (move.target, "1")):
                    if end in terms:
                        terms[end].append(product(sign, rate))
                source, target = (end if end in compartments else "" for end in (move.source, move.target))
                if source or target:
                    flows.append(f"{source} -> {target}".strip() + f": {rate}")
                    joined |= {source, target}
        idle = [name for name in states if name in compartments and name not in joined]
        equations = {name: total(parts) for name, parts in terms.items()}
        if flows:
            return flows + [f"{name} ->: 0" for name in idle], equations
        return [], equations | dict.fromkeys(idle, "0")
