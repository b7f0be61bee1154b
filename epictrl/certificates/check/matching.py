"""Recognise a paper's plant in one that was typed in, whatever its names and however its terms are grouped."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import sympy as sp

from epictrl.certificates.check.setting import Setting
from epictrl.exact.box import Box
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import CONSTANT, Polynomial, combine, expand, value_range
from epictrl.model import TIME, Plant, symbol
from epictrl.model.evaluation import symbols_in

Powers = tuple[int, int, int]
"""The powers of S, I and u in a term."""
Terms = dict[Powers, Polynomial]


@dataclass(frozen=True)
class Match:
    """A plant with a paper's equations for S and I. `params` has the paper's names; they hold uncertain symbols."""

    susceptible: str
    infected: str
    params: Mapping[str, Polynomial]
    box: Box

    def floats(self) -> dict[str, float]:
        return {name: float(value_range(value, self.box).low) for name, value in self.params.items()}


def _terms(expression: sp.Expr, variables: list[sp.Symbol], plant: Plant, box: Box) -> Terms:
    """The coefficient of each product of powers of S, I and u."""
    changing = {TIME, *map(symbol, plant.states)}.union(variables)
    result: dict[Any, Polynomial] = {}
    for term, value in expand(expression, box).items():
        coefficient = frozenset((base, power) for base, power in term if base not in variables)
        if changing.intersection(symbols_in(base for base, _ in coefficient)):
            raise NotProved("The equations for S and I hold another state, the time or a function.")
        powers = tuple(dict(term).get(variable, Fraction(0)) for variable in variables)
        result.setdefault(powers, {})[coefficient] = value
    return result


def _match(plant: Plant, asked: Setting, own: set[Powers], crowding: bool) -> tuple[Match, Terms, Terms] | None:
    """Match dS = (own terms - beta S I) dt - noise S I dW and dI = (beta S I - a I [- b I^2] - u) dt + noise S I dW."""
    if len(plant.infected) != 1 or len(plant.inputs) != 1 or len(plant.noises) > 1 or len(plant.states) > 6:
        return None
    box = asked.parameter_box(plant)
    i = plant.states.index(plant.infected[0])
    for s, name in enumerate(plant.states):
        variables = [symbol(each) for each in (name, plant.infected[0], plant.inputs[0])]
        noise = [plant.diffusion[row, 0] if plant.noises else sp.S.Zero for row in (s, i)]
        try:
            ds, di, gs, gi = (_terms(e, variables, plant, box) for e in (plant.drift[s], plant.drift[i], *noise))
        except NotProved:
            continue
        contact = (1, 1, 0)
        shapes = set(ds) == own | {contact} and {*gs, *gi} <= {contact}
        shapes &= set(di) <= {contact, (0, 1, 0), (0, 0, 1), *[(0, 2, 0)] * crowding}
        conserved = not any(combine((1, each.get(contact, {})) for each in pair) for pair in ((ds, di), (gs, gi)))
        if s != i and shapes and conserved and di.get((0, 0, 1)) == {CONSTANT: Fraction(-1)}:
            return Match(name, plant.infected[0], {"beta": di[contact], "noise": gi.get(contact, {})}, box), ds, di
    return None


def _minus(terms: Terms, powers: Powers) -> Polynomial:
    return combine([(-1, terms.get(powers, {}))])


def logistic_si(plant: Plant, asked: Setting) -> Match | None:
    """Equation (3.28) of Cai, Wang, Wang, Tang and Zhou (2023)."""
    if (found := _match(plant, asked, {(1, 0, 0), (2, 0, 0)}, crowding=True)) is None:
        return None
    match, ds, di = found
    params = {"alpha1": ds[1, 0, 0], "delta1": _minus(ds, (2, 0, 0)), "beta": match.params["beta"]}
    params |= {"alpha2": _minus(di, (0, 1, 0)), "delta2": _minus(di, (0, 2, 0)), "rho": match.params["noise"]}
    return Match(match.susceptible, match.infected, params, match.box)


def isolation_sir(plant: Plant) -> Match | None:
    """Equation (3.1) of Zhu, Liu, Dong and Wu (2025)."""
    if (found := _match(plant, Setting(), {(0, 0, 0), (1, 0, 0)}, crowding=False)) is None:
        return None
    match, ds, di = found
    params = {"Lambda": ds[0, 0, 0], "gamma": _minus(ds, (1, 0, 0)), "beta": match.params["beta"]}
    params |= {"mu": combine([(1, ds[1, 0, 0]), (1, _minus(di, (0, 1, 0)))]), "sigma": match.params["noise"]}
    return Match(match.susceptible, match.infected, params, match.box)
