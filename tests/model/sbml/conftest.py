"""Small SBML files, written from formulas in libSBML's own notation."""

import itertools
import re

import libsbml
import pytest


class Model:
    """Collects the parts of a file. Each method returns the model, so that calls can be chained."""

    ORDER = (
        *("FunctionDefinitions", "Compartments", "Species", "Parameters", "InitialAssignments"),
        *("Rules", "Constraints", "Reactions", "Events"),
    )

    def __init__(self, path, level=3, version=1, size=1):
        self.path, self.level, self.version = path, level, version
        self.lists = {name: [] for name in self.ORDER}
        self.compartment("cell", size)

    @staticmethod
    def math(formula):
        if str(formula).startswith("<"):
            return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'
        tree = libsbml.parseL3Formula(str(formula))
        assert tree is not None, libsbml.getLastParseL3Error()
        return libsbml.writeMathMLToString(tree).partition("?>")[2]

    def add(self, kind, tag, body="", **attributes):
        self.lists[kind].append(element(tag, body, **attributes))
        return self

    def compartment(self, id, size, constant=True):
        return self.add("Compartments", "compartment", id=id, size=size, constant=constant)

    def species(self, id, amount=None, **attributes):
        usual = {"compartment": "cell", "hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
        return self.add("Species", "species", id=id, initialAmount=amount, **usual | attributes)

    def parameters(self, **values):
        for id, value in values.items():
            self.add("Parameters", "parameter", id=id, value=value, constant=False)
        return self

    def function(self, id, formula):
        return self.add("FunctionDefinitions", "functionDefinition", self.math(formula), id=id)

    def initial(self, symbol, formula):
        return self.add("InitialAssignments", "initialAssignment", self.math(formula), symbol=symbol)

    def rule(self, variable, formula, kind="assignment"):
        return self.add("Rules", f"{kind}Rule", self.math(formula), variable=variable)

    def reaction(self, scheme, rate, local=None, fast=False):
        """The scheme is as in "S + I -> 2 I". A count that is a name is the id of the reference, or in Level 2 math."""
        body = ""
        for side, text in zip(("Reactants", "Products"), scheme.split("->"), strict=True):
            references = "".join(self._reference(*each) for each in re.findall(r"(?:([\w.]+) )?([A-Za-z]\w*)", text))
            body += element(f"listOf{side}", references)
        tag = "localParameter" if self.level == 3 else "parameter"
        values = "".join(element(tag, id=id, value=value) for id, value in (local or {}).items())
        if rate is not None:
            body += element("kineticLaw", self.math(rate) + element(f"listOf{tag[0].upper()}{tag[1:]}s", values))
        fast = None if (self.level, self.version) == (3, 2) else fast
        return self.add(
            "Reactions", "reaction", body, id=f"r{len(self.lists['Reactions']) + 1}", reversible=False, fast=fast
        )

    def _reference(self, count, species):
        constant = True if self.level == 3 else None
        if not count[:1].isalpha():
            return element("speciesReference", species=species, stoichiometry=count or 1, constant=constant)
        if self.level == 3:
            return element("speciesReference", species=species, id=count, stoichiometry=1, constant=False)
        return element("speciesReference", element("stoichiometryMath", self.math(count)), species=species)

    def event(self, trigger, sets, delay=None, priority=None, at_trigger=True, initial=True, persistent=True):
        flags = {"initialValue": initial, "persistent": persistent} if self.level == 3 else {}
        body = element("trigger", self.math(trigger), **flags)
        for tag, formula in (("delay", delay), ("priority", priority)):
            body += "" if formula is None else element(tag, self.math(formula))
        settings = "".join(element("eventAssignment", self.math(value), variable=id) for id, value in sets.items())
        body += element("listOfEventAssignments", settings)
        return self.add(
            "Events", "event", body, id=f"e{len(self.lists['Events']) + 1}", useValuesFromTriggerTime=at_trigger
        )

    def text(self):
        space = f"http://www.sbml.org/sbml/level{self.level}/version{self.version}" + "/core" * (self.level == 3)
        lists = "\n".join(element(f"listOf{name}", "\n".join(items)) for name, items in self.lists.items() if items)
        root = element("sbml", element("model", lists), xmlns=space, level=self.level, version=self.version)
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{root}\n'

    def __fspath__(self):
        self.path.write_text(self.text(), encoding="utf-8")
        return str(self.path)

    def __str__(self):
        return str(self.path)


def element(tag, body="", **attributes):
    values = {key: str(value).lower() if isinstance(value, bool) else value for key, value in attributes.items()}
    written = "".join(f' {key}="{value}"' for key, value in values.items() if value is not None)
    return f"<{tag}{written}>{body}</{tag}>" if body or attributes else ""


@pytest.fixture
def model(tmp_path):
    """Makes an empty `Model`, which can stand wherever a path does."""
    numbers = itertools.count()
    return lambda **options: Model(tmp_path / f"model{next(numbers)}.xml", **options)


@pytest.fixture
def decay(model):
    """Makes the model A' = -k A, with A(0) = 10 and k = 0.5."""
    return lambda **options: model(**options).species("A", 10).parameters(k=0.5).reaction("A ->", "k*A")


@pytest.fixture
def sir(model):
    def make(**options):
        people = (
            model(**options).species("S", 990, name="Susceptible").species("I", 10, name="Infectées").species("R", 0)
        )
        people.parameters(beta=0.5, gamma=0.25, u=0, N=None).initial("N", "S + I + R")
        return people.reaction("S + I -> 2 I", "(1 - u)*beta*S*I/N").reaction("I -> R", "gamma*I")

    return make
