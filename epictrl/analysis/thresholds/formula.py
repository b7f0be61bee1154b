"""R0 as a formula in the parameters."""

from __future__ import annotations

import math

import numpy as np
import sympy as sp

from epictrl.analysis.budget import within_budget
from epictrl.analysis.system import Inputs, reachable
from epictrl.analysis.thresholds.invasion import Invasion, NewInfections, invade
from epictrl.analysis.thresholds.reproduction import split
from epictrl.errors import warn
from epictrl.model import Plant, evaluate, symbol
from epictrl.model.functions import Maximum
from epictrl.model.plant import Start

_MOST_INFECTED = 16


def r0_formula(
    plant: Plant,
    x0: Start | None = None,
    *,
    new_infections: NewInfections | None = None,
    inputs: Inputs | None = None,
    time: float | None = None,
) -> sp.Expr:
    """R0 as a SymPy expression in the parameters, checked against the number.

    Conserved totals enter as numbers. A state that is left in the formula stands for its disease-free value, which
    has no closed form. Where R0 itself has none, or finding it takes too long, the number is returned with a warning.
    The arguments are those of `r0`.
    """
    invasion = invade(plant, x0, inputs=inputs, time=time, new_infections=new_infections)
    formula = formula_of(invasion)
    if formula is None:
        warn("No closed form of R0 was found for this plant, so its value is given in place of a formula.")
        return sp.Float(split(invasion).r0)
    return formula


def formula_of(invasion: Invasion) -> sp.Expr | None:
    value, system = split(invasion).r0, invasion.system
    if len(invasion.names) > _MOST_INFECTED:
        return None
    constants = {name: _exact(number) for name, number in system.fixed.items() if name.name not in system.plant.params}
    constants |= dict.fromkeys(invasion.rows(system.symbols), sp.S.Zero)
    state = within_budget(lambda: _disease_free(invasion, constants)) or {}
    formula = within_budget(lambda: _spectral_radius(*_matrices(invasion, constants, state)))
    if formula is None or not math.isclose(_value(invasion, formula), value, rel_tol=1e-7, abs_tol=1e-12):
        return None
    return formula


def _disease_free(invasion: Invasion, constants: dict[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr] | None:
    """The branch of solutions that passes through the numerical disease-free state."""
    system, x = invasion.system, invasion.x
    chosen = np.flatnonzero(system.live & ~invasion.carriers)
    unknowns = [system.symbols[k] for k in chosen]
    if not unknowns:
        return {}
    equations = [system.drift[k].xreplace(constants) for k in chosen]
    # What the disease-free dynamics conserve, at these parameter values, is fixed by the start.
    slopes = (
        sp.Matrix(equations)
        .jacobian(unknowns)
        .xreplace({symbol(name): _exact(number) for name, number in system.plant.params.items()})
    )
    point = sp.Matrix([_exact(x[k]) for k in chosen])
    weights = slopes.xreplace(dict(zip(unknowns, point, strict=True))).T.nullspace()
    if weights:
        totals, traded = sp.Matrix.hstack(*weights).T.rref()
        for row, k in enumerate(traded):
            equations[k] = totals[row, :].dot(unknowns) - _exact(float(totals[row, :].dot(point)))
    try:
        branches = sp.solve(equations, unknowns, dict=True, check=False, simplify=False)
    except (NotImplementedError, sp.PolynomialError):
        return None
    for branch in branches:
        if set(branch) == set(unknowns):
            found = [_value(invasion, branch[name]) for name in unknowns]
            if np.allclose(found, x[chosen], rtol=1e-7, atol=1e-10 * np.abs(x).max()):
                return {name: _tidy(each) for name, each in branch.items()}
    return None


def _matrices(
    invasion: Invasion, constants: dict[sp.Symbol, sp.Expr], state: dict[sp.Symbol, sp.Expr]
) -> tuple[sp.Matrix, sp.Matrix]:
    infected = invasion.rows(invasion.system.symbols)
    transfers = [new - whole for new, whole in zip(invasion.incidence, invasion.drift, strict=True)]
    new, other = (
        sp.Matrix(rates).jacobian(infected).xreplace(constants).xreplace(state)
        for rates in (invasion.incidence, transfers)
    )
    return new, other.applyfunc(_tidy)


def _spectral_radius(new: sp.Matrix, transfers: sp.Matrix) -> sp.Expr | None:
    """ρ(F V⁻¹), from the blocks of the states in which infections begin: each must have rank 1 or size 2."""
    entries = [k for k in range(new.rows) if any(new[k, :])]
    if not entries:
        return sp.S.Zero
    # V is an M-matrix, so elimination needs no pivoting, and no test for zero that could be slow.
    lifetimes = transfers.LUsolve(sp.eye(new.rows)[:, entries], iszerofunc=lambda entry: entry == 0)
    matrix = (new[entries, :] * lifetimes).applyfunc(_tidy)
    linked = reachable(np.array([[entry != 0 for entry in row] for row in matrix.tolist()]))
    radii = []
    for members in np.unique(linked & linked.T, axis=0)[::-1]:
        block = matrix.extract(*[np.flatnonzero(members).tolist()] * 2)
        if _has_rank_one(block):
            radii.append(_tidy(block.trace()))
        elif block.rows == 2:
            spread = _tidy(((block[0, 0] - block[1, 1]) / 2) ** 2 + block[0, 1] * block[1, 0])
            radii.append(_tidy(block.trace() / 2) + sp.Pow(spread, sp.S.Half, evaluate=False))
        elif all(sum(entry != 0 for entry in row) == 1 for row in block.tolist()):  # one cycle of hosts
            cycle = _tidy(sp.Mul(*(entry for entry in block if entry != 0)))
            radii.append(sp.Pow(cycle, sp.Rational(1, block.rows), evaluate=False))
        else:
            return None
    radius, *others = dict.fromkeys(each for each in radii if each != 0) or [sp.S.Zero]
    for other in others:
        radius = Maximum(radius, other)
    return radius


def _has_rank_one(block: sp.Matrix) -> bool:
    """Judged at a point in general position, which is far cheaper than cancelling the minors."""
    random = np.random.default_rng(0)
    point = {name: random.uniform(0.2, 0.4) for name in sorted(block.free_symbols, key=str)}
    values = np.array(evaluate(block, point), dtype=float).reshape(block.shape)
    return bool(
        np.allclose(values * values[0, 0], np.outer(values[:, 0], values[0]), rtol=1e-11, atol=0) and values[0, 0]
    )


def _tidy(expression: sp.Expr) -> sp.Expr:
    """The shortest of a few equal forms. A large expression is left as it is, since factoring it is slow."""
    if sp.count_ops(expression) > 80:
        return expression
    forms = [expression, sp.factor_terms(expression), sp.factor_terms(sp.together(expression))]
    if len(expression.free_symbols) <= 12:
        forms.append(sp.factor(expression))
    return min(reversed(forms), key=sp.count_ops)


def _exact(number: float) -> sp.Expr:
    return sp.Rational(f"{number:.12g}")


def _value(invasion: Invasion, expression: sp.Expr) -> float:
    try:
        return float(invasion.system.values(invasion.x, [expression])[0])
    except (KeyError, TypeError):  # SymPy's answer holds a function that the language lacks
        return math.nan
