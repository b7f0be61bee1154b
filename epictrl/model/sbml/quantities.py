"""What each of a model's variables depends on, and its value at the start."""

import graphlib
import math
from collections.abc import Collection, Iterable, Mapping

from epictrl.errors import InputError
from epictrl.model.evaluation import evaluate, symbols_in
from epictrl.model.functions import Past
from epictrl.model.sbml.contents import Variable
from epictrl.model.sbml.formulas import expression, is_number, names, number, substituted


class Quantities:
    """`changing` are the variables that reactions, rate rules or events change.

    The `inputs` were parameters, so a constant that the file computes from one follows it. Starts use their `start`.
    """

    def __init__(self, variables: Mapping[str, Variable], changing: Collection[str], inputs: Collection[str]) -> None:
        self._first = {name: each.rule or each.start or "0" for name, each in variables.items()}
        self._uses = {name: names(formula) for name, formula in self._first.items()}
        self._ruled = {name for name, each in variables.items() if each.rule}
        try:
            self._order = [name for name in graphlib.TopologicalSorter(self._uses).static_order() if name != "t"]
        except graphlib.CycleError as error:
            circle = " <- ".join(error.args[1][:10])
            raise InputError(f"The rules and initial assignments are circular: {circle}. Write one out.") from None
        self._varying, self._steered, self._starts = {"t", *changing}, set(inputs), {"t": 0.0}
        for name in self._order:
            if name in self._ruled and not self._varying.isdisjoint(self._uses[name]):
                self._varying.add(name)
            if not self._steered.isdisjoint(self._uses[name]):
                self._steered.add(name)
            self._starts[name] = self.value(self._first[name], f"the value of {name}")

    def is_steady(self, formula: str, but: Collection[str] = ()) -> bool:
        """Whether the file keeps its value constant in time, were it not for the names in `but`."""
        return all(name in but or name not in self._varying for name in names(formula))

    def is_fixed(self, formula: str, but: Collection[str] = ()) -> bool:
        """Whether it is steady and reads no input."""
        return self.is_steady(formula, but) and self._steered.isdisjoint(names(formula))

    def read_by(self, formulas: Iterable[str]) -> set[str]:
        """The names in the formulas, and those that they read through rules."""
        return self._reached(formulas, through=self._ruled)

    def _reached(self, formulas: Iterable[str], through: Collection[str]) -> set[str]:
        found = {name for formula in formulas for name in names(formula)}
        waiting = list(found)
        while waiting:
            if (name := waiting.pop()) in through:
                waiting += set(self._uses[name]) - found
                found.update(self._uses[name])
        return found

    def value(self, formula: str, where: str = "a formula") -> float:
        """At t = 0."""
        if is_number(formula):
            return float(formula)
        parsed = expression(formula, where)
        if "past(" in formula:
            parsed = parsed.replace(Past, lambda value, _: value)
        return float(evaluate([parsed], {each: self._starts[each.name] for each in symbols_in([parsed])})[0])

    def start(self, name: str) -> float:
        if not math.isfinite(value := self._starts[name]):
            raise InputError(f"At the start {name} is {value}. Check its formula, or give it a value.")
        return value

    def start_formulas(self, wanted: Collection[str], held_in: Mapping[str, str]) -> dict[str, str]:
        """The start of each wanted variable, as a number or in constants, so that it follows when they are changed.

        `held_in` names the parameter that holds a varying variable's start, if that is a plain number.
        """
        needed = self._reached((self._first[name] for name in wanted), self._varying - {"t"}) & self._varying
        formulas, meanings = {}, {"t": "0"}
        for name in (name for name in self._order if name in needed or name in wanted):
            formula = substituted(self._first[name], meanings)
            formulas[name] = formula if names(formula) else number(self.start(name))
            if name in self._varying:
                meanings[name] = formula if names(formula) else held_in.get(name, formulas[name])
        return {name: formulas[name] for name in wanted}
