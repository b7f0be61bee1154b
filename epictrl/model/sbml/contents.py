"""libSBML's model as plain data, in the plant's names and language. Here a species always stands for its amount."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from epictrl.errors import InputError, shorten, warn
from epictrl.model import checks
from epictrl.model.event_text import MAX_EVENTS
from epictrl.model.sbml.document import Element, cannot_hold
from epictrl.model.sbml.formulas import number, product, quotient, total
from epictrl.model.sbml.mathml import MathReader
from epictrl.model.sbml.naming import Names, checked_id
from epictrl.model.source import MAX_FLOWS


@dataclass
class Variable:
    """A species, compartment or parameter. A `rule` gives its value at all times, and a `rate` its rate of change."""

    start: str | None = None
    rule: str | None = None
    rate: str | None = None
    reacts: bool = False
    """Whether it is a species that reactions may change."""


@dataclass(frozen=True)
class Change:
    """A reaction adds `count` times `factor` of a species. The count is negative for a reactant."""

    species: str
    count: float
    factor: str


@dataclass(frozen=True)
class Reaction:
    id: str
    rate: str
    changes: list[Change]


@dataclass(frozen=True, eq=False)
class FileEvent:
    id: str
    trigger: str
    assignments: dict[str, str]
    delay: str
    may_fire_at_start: bool
    is_persistent: bool
    uses_values_at_trigger: bool
    has_priority: bool


class Contents:
    """A compartment that always has size 1 is left out of every formula, unless it is `mentioned` by the user."""

    def __init__(self, model: Element, mentioned: Collection[str]) -> None:
        self._model = model
        _check_constructs(model)
        references = [each for reaction in model.getListOfReactions() for each in _references(reaction)]
        coefficients = [each for each in references if each.isSetId() and model.getLevel() > 2]
        self._species = {each.getId(): each for each in model.getListOfSpecies()}
        compartments, parameters = list(model.getListOfCompartments()), list(model.getListOfParameters())
        declared = [*model.getListOfSpecies(), *parameters, *compartments, *coefficients, *model.getListOfReactions()]
        checks.whole(len(declared), "The number of species, parameters and reactions", 0, MAX_FLOWS)
        self.names = Names(each.getId() for each in declared)
        self.names.titles |= {self.names.of[each.getId()]: each.getName() or each.getId() for each in declared}

        self._changed = {rule.getVariable() for rule in model.getListOfRules()} | _set_by_events(model)
        assigned = self._changed | {each.getSymbol() for each in model.getListOfInitialAssignments()}
        values = {each.getId(): _size(each) for each in compartments}
        values |= {each.getId(): each.getStoichiometry() for each in coefficients}
        named = {each.getId() for each in compartments if each.getId() in mentioned or each.getName() in mentioned}
        ones = {key for key, value in values.items() if value == 1} - assigned - named
        values |= {each.getId(): each.getValue() if each.isSetValue() else math.nan for each in parameters}
        self._meanings = self.names.of | dict.fromkeys(ones, "1")
        self._scales = {key: self._scale(each) for key, each in self._species.items()}
        self._meanings |= {key: quotient(self.names.of[key], scale) for key, scale in self._scales.items()}
        functions = {each.getId(): each.getMath() for each in model.getListOfFunctionDefinitions()}
        self._math = MathReader(self._meanings, functions, self._rate_of)
        self._rates: dict[str, str] = {}  # the name for the rate of each variable that rateOf reads

        self.variables = {self.names.of[key]: self._read_species(each) for key, each in self._species.items()}
        self.variables |= {self.names.of[key]: Variable(_finite(values[key])) for key in values if key not in ones}
        self._read_assignments()
        self._read_rules()
        laws = [each.getKineticLaw() for each in model.getListOfReactions()]
        self._local_ids = Counter(each.getId() for law in laws for each in _local_parameters(law))
        self.reactions = [self._read_reaction(each) for each in model.getListOfReactions()]
        self.events = [self._read_event(each, place) for place, each in enumerate(model.getListOfEvents(), 1)]
        self.variables |= {rate: Variable(rule=self._net_rate(name)) for name, rate in self._rates.items()}
        if self._math.incomplete:
            warn(f"{self._math.incomplete[0]} has a piecewise without otherwise. Where no piece applies, it gives 0.")

    def _compartment(self, species: Element) -> Element:
        if (compartment := self._model.getCompartment(species.getCompartment())) is None:
            raise InputError(f"The compartment of {species.getId()} is not declared. Declare it.")
        return compartment

    def _scale(self, species: Element) -> str:
        """The species' amount over what its id means in a formula: 1, or its compartment's size."""
        compartment = self._compartment(species)
        is_amount = species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
        return "1" if is_amount else self._meanings[compartment.getId()]

    def _read_species(self, species: Element) -> Variable:
        start = _finite(species.getInitialAmount()) if species.isSetInitialAmount() else None
        if species.isSetInitialConcentration() and (concentration := _finite(species.getInitialConcentration())):
            start = product(concentration, self._meanings[species.getCompartment()])
        return Variable(start, reacts=not (species.getBoundaryCondition() or species.getConstant()))

    def _setting(self, target: str, element: Element, where: str) -> tuple[str, str]:
        """The name that an element sets, and its formula; for a species, as an amount."""
        if self.names.of.get(target) not in self.variables:
            raise InputError(f"{where} sets {shorten(target)}, which the file does not declare. Declare it.")
        return self.names.of[target], product(self._scales.get(target, "1"), self._math.read(element.getMath(), where))

    def _read_assignments(self) -> None:
        for each in self._model.getListOfInitialAssignments():
            name, formula = self._setting(each.getSymbol(), each, f"The initial assignment to {each.getSymbol()}")
            self.variables[name].start = formula

    def _read_rules(self) -> None:
        for rule in self._model.getListOfRules():
            name, formula = self._setting(rule.getVariable(), rule, f"The rule for {rule.getVariable()}")
            variable = self.variables[name]
            if variable.rule or variable.rate:
                raise InputError(f"{rule.getVariable()} has two rules. Remove one.")
            if rule.isRate():
                variable.rate = total([formula, self._dilution(rule.getVariable())])
            else:
                variable.rule = formula

    def _dilution(self, target: str) -> str:
        """An amount is c V, so its rate is V dc/dt + c dV/dt. This is the second term."""
        if self._scales.get(target, "1") == "1":
            return "0"
        compartment = self._species[target].getCompartment()
        if compartment not in self._changed:
            return "0"
        rule = self._model.getRule(compartment)
        if compartment in _set_by_events(self._model) or not rule.isRate():
            raise cannot_hold(
                f"{target} has a rate rule for its concentration while an assignment resizes {compartment}",
                "Write the rule for its amount, with hasOnlySubstanceUnits.",
            )
        return product(self._meanings[target], self._math.read(rule.getMath(), f"The rule for {compartment}"))

    def _rate_of(self, meaning: str) -> str:
        key = next((key for key, each in self._meanings.items() if each == meaning), "")
        scale = self._scales.get(key, "1")
        diluted = scale != "1" and self._species[key].getCompartment() in self._changed
        rule = self._model.getRule(key)
        if self.names.of.get(key) not in self.variables or diluted or (rule and not rule.isRate()):
            raise cannot_hold(f"A formula takes rateOf({meaning}), the rate of another formula", "Write that rate out.")
        if (name := self.names.of[key]) not in self._rates:
            self._rates[name] = self.names.fresh(f"{name}_rate")
        return quotient(self._rates[name], scale)

    def _net_rate(self, name: str) -> str:
        changes = [(each, change) for each in self.reactions for change in each.changes if change.species == name]
        terms = [product(number(change.count), change.factor, reaction.rate) for reaction, change in changes]
        return self.variables[name].rate or total(terms)

    def _read_reaction(self, reaction: Element) -> Reaction:
        key, law = reaction.getId(), reaction.getKineticLaw()
        local = {}
        for each in _local_parameters(law):
            own = checked_id(each.getId())
            choices = [own] if self._local_ids[own] == 1 else []
            local[own] = name = self.names.fresh(*choices, f"{own}_{key}")
            self.variables[name] = Variable(_finite(each.getValue()) if each.isSetValue() else None)
            if each.getName() not in ("", own):
                self.names.titles[name] = each.getName()
        rate = self._math.read(law.getMath(), f"The rate of reaction {key}", local)
        signs = [-1] * reaction.getNumReactants() + [1] * reaction.getNumProducts()
        changes = [self._change(each, sign, key) for each, sign in zip(_references(reaction), signs, strict=True)]
        return Reaction(key, rate, [each for each in changes if self.variables[each.species].reacts])

    def _change(self, reference: Element, sign: int, reaction: str) -> Change:
        if (species := self._species.get(reference.getSpecies())) is None:
            raise InputError(f"Reaction {reaction} uses the undeclared species {shorten(reference.getSpecies())}.")
        where = f"The stoichiometry of {species.getId()} in reaction {reaction}"
        count, factor = reference.getStoichiometry() / reference.getDenominator(), "1"
        if reference.isSetStoichiometryMath():
            count, factor = 1, self._math.read(reference.getStoichiometryMath().getMath(), where)
        elif reference.isSetId() and self._model.getLevel() > 2:
            count, factor = 1, self._meanings[reference.getId()]
        if conversion := species.getConversionFactor() or self._model.getConversionFactor():
            if conversion not in self._meanings:
                raise InputError(f"The conversion factor {shorten(conversion)} is not declared. Declare it.")
            factor = product(factor, self._meanings[conversion])
        return Change(self.names.of[species.getId()], sign * checks.finite(count, where), factor)

    def _read_event(self, event: Element, place: int) -> FileEvent:
        key, trigger = event.getId() or f"number {place}", event.getTrigger()
        condition = self._math.read(trigger and trigger.getMath(), f"The trigger of event {key}")
        delay = self._math.read(event.getDelay().getMath(), f"The delay of event {key}") if event.isSetDelay() else "0"
        settings = {each.getVariable(): each for each in event.getListOfEventAssignments()}
        for target in settings:
            compartment = self._species[target].getCompartment() if self._scales.get(target, "1") != "1" else None
            if compartment in settings or (compartment in self._changed and delay != "0"):
                raise cannot_hold(
                    f"Event {key} sets the concentration of {target} while the size of {compartment} changes",
                    "Set its amount, with hasOnlySubstanceUnits.",
                )
        return FileEvent(
            id=key,
            trigger=condition,
            assignments=dict(self._setting(target, each, f"Event {key}") for target, each in settings.items()),
            delay=delay,
            may_fire_at_start=self._model.getLevel() > 2 and not trigger.getInitialValue(),
            is_persistent=self._model.getLevel() == 2 or trigger.getPersistent(),
            uses_values_at_trigger=event.getUseValuesFromTriggerTime(),
            has_priority=event.isSetPriority(),
        )


def _check_constructs(model: Element) -> None:
    checks.whole(model.getNumEvents(), "The number of events", 0, MAX_EVENTS)
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise cannot_hold(
                f"Line {rule.getLine()} has an algebraic rule", "Solve it for one variable, as an assignment rule."
            )
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise cannot_hold(f"{reaction.getId()} is a fast reaction", "Give it a large rate, and set fast to false.")
        if not reaction.isSetKineticLaw():
            raise InputError(f"Reaction {reaction.getId()} has no kinetic law, so its rate is unknown. Give it one.")
    if count := model.getNumConstraints():
        warn(f"The file's {count} constraint(s) do not change the dynamics, and are not checked. Use a capacity.")


def _references(reaction: Element) -> list[Element]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


def _local_parameters(law: Element) -> list[Element]:
    return list(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())


def _set_by_events(model: Element) -> set[str]:
    return {each.getVariable() for event in model.getListOfEvents() for each in event.getListOfEventAssignments()}


def _size(compartment: Element) -> float:
    return float(compartment.getSize()) if compartment.isSetSize() else 1.0


def _finite(value: float) -> str | None:
    return number(value) if math.isfinite(value) else None
