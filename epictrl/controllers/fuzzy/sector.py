"""The Takagi-Sugeno model of a plant: its slopes about a set point, at each corner of the premises' box."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from epictrl.analysis import linearize
from epictrl.certificates.check.theorems.set_point.deviations import (
    Deviations,
    acts_unevenly,
    deviations,
    fixed_by_totals,
)
from epictrl.certificates.check.theorems.set_point.regulation import MAX_STATES
from epictrl.controllers.fuzzy.model import MAX_RULES, TakagiSugeno, read_sector
from epictrl.controllers.set_point import SetPoint, chosen_states, find_set_point, movable_states
from epictrl.errors import InputError
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import round_down, round_up
from epictrl.exact.vertices import Embedding, embed
from epictrl.model import Plant, checks, parse, symbol
from epictrl.model.display import expression_text
from epictrl.model.plant import Start
from epictrl.model.totals import decimal, exact_params

Ranges = Mapping[str, tuple[float, float]]
Sector = Mapping[str, float | Sequence[float]]

_ROUNDING = 1e-12


def takagi_sugeno(
    plant: Plant,
    sector: Sector | None = None,
    *,
    set_point: SetPoint = None,
    states: Sequence[str] | None = None,
    vertices: ArrayLike | None = None,
    memberships: Sequence[str] | None = None,
    x0: Start | None = None,
) -> TakagiSugeno:
    """The Takagi-Sugeno model of a plant, exact while the premise variables stay in the sector.

    Args:
        plant: A plant whose inputs enter its drift through a constant matrix.
        sector: For each premise variable, a half-width about the set point or a range (low, high).
        set_point: "endemic" (the default), "disease_free", or values such as {"I": 0.1}; the rest is solved for.
        states: The states to regulate. By default all but tallies and one for each conserved total, or the infected
            for "disease_free".
        vertices: The matrices A_i, in place of derived ones. B and the noise then come from the linearisation.
        memberships: With `vertices`, each rule's membership, as an expression in the plant's states and parameters.
        x0: A start, which fixes conserved totals.
    """
    point, steady = find_set_point(plant, set_point, x0)
    ranges = read_sector(sector, point)
    point |= {name: _within(name, point[name], *ends) for name, ends in ranges.items()}
    names = chosen_states(plant, states, set_point) or movable_states(plant, point, ranges)
    if len(names) > MAX_STATES:
        raise InputError(f"A model of {len(names)} states is past the limit of {MAX_STATES}. Choose some with states=.")
    if (vertices is None) != (memberships is None):
        raise InputError("Give vertices and memberships together, or neither.")
    if memberships is None:
        parts = _derived(_deviations(plant, names, point, steady, ranges), ranges, names)
    else:
        parts = _given(plant, names, point, steady, checks.texts(memberships, "memberships")) | {"A": vertices}
    return TakagiSugeno(states=names, inputs=plant.inputs, set_point=point, steady_input=steady, sector=ranges, **parts)


def _within(name: str, level: float, low: float, high: float) -> float:
    """A level that was solved in floats may miss the sector's edge by a rounding error. It is then put on it."""
    nearest = min(max(level, low), high)
    if abs(nearest - level) > _ROUNDING * max(abs(low), abs(high)):
        raise InputError(f"The sector ({low:g}, {high:g}) of {name} must hold its set point, {level:.15g}.")
    return nearest


def _deviations(
    plant: Plant, states: Sequence[str], point: Mapping[str, float], steady: Mapping[str, float], sector: Ranges
) -> Deviations:
    centre = {name: decimal(value) for name, value in {**point, **steady}.items()}
    eliminated = fixed_by_totals(plant, states, point, sector, rounded=True)
    try:
        return deviations(plant, states, eliminated, centre, sector, {}, "sector=")
    except NotProved as obstacle:
        raise InputError(f"{obstacle} Or use LQR or MPC, which need no sector model.") from None


def _derived(form: Deviations, sector: Ranges, states: Sequence[str]) -> dict[str, Any]:
    for name, offset in zip(states, form.matrices[2], strict=True):
        if moving := sorted(each.name for each in sp.expand_mul(offset).free_symbols):
            raise InputError(f"At the set point the rate of {name} varies with {moving[0]}. Add {moving[0]} to states.")
    try:
        embedding = embed(form.matrices, form.box)
    except NotProved as error:
        raise InputError(_why_unbounded(form, str(error))) from None
    premises, corners = _rules(form, embedding, sector)
    if len(corners) > MAX_RULES:
        raise InputError(
            f"The premises {', '.join(text for text, _, _ in premises)} make {len(corners)} rules, past the limit of "
            f"{MAX_RULES}. Name fewer variables in sector, or regulate fewer states."
        )
    A, B, _, noise = (np.array(part, dtype=float) for part in zip(*corners, strict=True))
    n = len(states)
    noise = noise.reshape(len(corners), noise.shape[1] // n, n, n + 1)
    return {"A": A, "B": B[0], "C": noise[..., :n], "d": noise[..., n].mean(axis=0), "premises": premises}


def _rules(form: Deviations, embedding: Embedding, sector: Ranges) -> tuple[list[Any], list[Any]]:
    """The premises in the order of the sector, and the matrices at each corner, high ends first."""
    found = []
    for k, (premise, ends) in enumerate(zip(embedding.premises, embedding.bounds, strict=True)):
        formula = form.formula(premise)
        used = {each.name for each in formula.free_symbols}
        if formula.is_Symbol:
            found.append((used, 2**k, (formula.name, *sector[formula.name])))
        elif used:  # an irrational constant has a range too, but a negligible one
            text = _text(formula, list(sector))
            found.append((used, 2**k, (text, round_down(ends.low, 15), round_up(ends.high, 15))))
    # A variable that the user names schedules the gains, even if no vertex depends on it.
    found += [({name}, 0, (name, *ends)) for name, ends in sector.items() if not any(name in each[0] for each in found)]
    found.sort(key=lambda each: min(map(list(sector).index, each[0])))
    strides = [bit and len(embedding.vertices) // (2 * bit) for _, bit, _ in found]
    corners = itertools.product(*((stride, 0) for stride in strides))
    return [premise for _, _, premise in found], [embedding.vertices[sum(corner)] for corner in corners]


def _why_unbounded(form: Deviations, reason: str) -> str:
    for matrix in form.matrices:
        for term in (term for entry in matrix for term in sp.Add.make_args(entry)):
            if not form.box.enclose(term).is_bounded:
                shown = term.xreplace({name: secant.derivative for name, secant in form.secants.items()})
                factor = expression_text(shown.as_independent(*shown.free_symbols, as_Add=False)[1])
                return f"The factor {factor} of a rate's slope is unbounded in the sector. Narrow the sector."
    return f"The plant has no sector model of workable size. {reason}"


def _given(
    plant: Plant, states: Sequence[str], point: Mapping[str, float], steady: Any, memberships: Sequence[str]
) -> dict[str, Any]:
    rows = [plant.states.index(name) for name in states]
    for name, i in zip(states, rows, strict=True):
        for term in sp.Add.make_args(plant.drift[i]):
            inputs = [symbol(each) for each in plant.inputs]
            if acts_unevenly(term, [term.diff(u) for u in inputs], inputs, {*map(symbol, plant.states)}):
                raise InputError(
                    f"In the term {expression_text(term, plant.states)} of the rate of {name}, the input does not "
                    "enter through a constant matrix. Make the flow itself the input, as in 'I -> R: u'."
                )
    linear = linearize(plant, point, steady)
    formulas = [plant.parse(text, "a membership").xreplace(exact_params(plant)) for text in memberships]
    return {
        "B": linear.B[rows],
        "C": [linear.noise_A[:, rows][:, :, rows]] * len(formulas),
        "d": linear.noise[rows].T,
        "memberships": [_text(formula, plant.states) for formula in formulas],
    }


def _text(formula: sp.Expr, states: Sequence[str]) -> str:
    """The formula as users would type it or, if that would round it, in fractions."""
    text = expression_text(formula, states)
    if parse(text, {each.name: each for each in formula.free_symbols}) == formula:
        return text
    return str(formula.xreplace({sp.E: sp.exp(1, evaluate=False)}))
