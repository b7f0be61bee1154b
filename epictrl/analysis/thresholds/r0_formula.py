"""R0 as a formula in the parameters."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np
import sympy as sp

from epictrl.analysis.equilibria.totals import totals_of
from epictrl.analysis.invasion import Invasion, NewInfections
from epictrl.analysis.jumps import has_recurring
from epictrl.analysis.symbolic.factoring import factored
from epictrl.analysis.symbolic.size import TooLargeError, within, written_size
from epictrl.analysis.symbolic.solving import closed_forms
from epictrl.analysis.system import Inputs, reachable
from epictrl.analysis.thresholds.reproduction import invade_at_rest, r0, split
from epictrl.errors import warn
from epictrl.model import Plant, evaluate
from epictrl.model.calculus import gradient
from epictrl.model.functions import Maximum
from epictrl.model.plant import Start, check_plant

_MOST_INFECTED = 16
_MOST_UNINFECTED = 48
# Written sizes, in nodes.
_LARGEST_FORMULA = 10_000
_LARGEST_TO_TIDY = 400


def r0_formula(
    plant: Plant,
    x0: Start | None = None,
    *,
    new_infections: NewInfections | None = None,
    inputs: Inputs | None = None,
    time: float | None = None,
) -> sp.Expr:
    """R0 as a SymPy expression in the parameters, checked against the number.

    Conserved totals enter as numbers, as the start and any events at given times leave them. A state that is left in
    the formula stands for its disease-free value, which has no closed form. Where R0 itself has none, or it is too
    long to read, the number is returned with a warning. The arguments are those of `r0`.
    """
    if has_recurring(check_plant(plant)):
        number = r0(plant, x0, new_infections=new_infections, inputs=inputs, time=time)
        warn("No closed form of R0 is sought under regimes, jumps or pulses, so its value is given in place of one.")
        return sp.Float(number)
    invasion = invade_at_rest(plant, x0, inputs=inputs, time=time, new_infections=new_infections)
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
    try:
        state = _disease_free(invasion, constants)
    except (TooLargeError, ZeroDivisionError):
        state = {}
    try:
        formula = _spectral_radius(*_matrices(invasion, constants, state))
    except TooLargeError:
        return None
    if formula is None or not math.isclose(_value(invasion, formula), value, rel_tol=1e-7, abs_tol=1e-12):
        return None
    return formula


def _disease_free(invasion: Invasion, constants: dict[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """The branch of solutions that passes through the numerical disease-free state; empty if it has no closed form."""
    system, x = invasion.system, invasion.x
    chosen = system.live & ~invasion.carriers
    if not 0 < chosen.sum() <= _MOST_UNINFECTED:
        return {}
    equations = {k: within(_LARGEST_FORMULA, system.drift[k]).xreplace(constants) for k in np.flatnonzero(chosen)}
    # What the disease-free dynamics conserve, at these parameter values, is fixed by the start.
    for weights in totals_of(system, chosen, empty=invasion.carriers):
        members = np.flatnonzero(weights)
        equations[members[0]] = sp.Add(*(_exact(weights[k]) * system.symbols[k] for k in members)) - _exact(weights @ x)
    unknowns = [system.symbols[k] for k in equations]
    solution = closed_forms(list(equations.values()), unknowns, functools.partial(_value, invasion))
    return {name: _tidy(formula) for name, formula in (solution or {}).items()}


def _matrices(
    invasion: Invasion, constants: dict[sp.Symbol, sp.Expr], state: dict[sp.Symbol, sp.Expr]
) -> tuple[sp.Matrix, sp.Matrix]:
    """F and V."""
    infected = invasion.rows(invasion.system.symbols)

    def at_rest(slope: sp.Expr) -> sp.Expr:
        return within(_LARGEST_FORMULA, within(_LARGEST_FORMULA, slope).xreplace(constants).xreplace(state))

    def jacobian(rates: Iterable[sp.Expr]) -> sp.Matrix:
        return sp.Matrix([[at_rest(slope) for slope in gradient(rate, infected)] for rate in rates])

    transfers = [new - whole for new, whole in zip(invasion.incidence, invasion.drift, strict=True)]
    return jacobian(invasion.incidence), jacobian(transfers).applyfunc(_tidy)


def _lifetimes(transfers: sp.Matrix, entries: list[int]) -> sp.Matrix:
    """The columns `entries` of V⁻¹, by Gaussian elimination. V is an M-matrix, so that needs no pivoting."""
    size = transfers.rows
    rows = transfers.row_join(sp.eye(size)[:, entries]).tolist()
    for k, i in itertools.combinations(range(size), 2):
        if rows[i][k] != 0:
            ratio = rows[i][k] / rows[k][k]
            rows[i] = [within(_LARGEST_FORMULA, a - ratio * b) for a, b in zip(rows[i], rows[k], strict=True)]
    times = sp.zeros(size, len(entries))
    for k, column in itertools.product(reversed(range(size)), range(len(entries))):
        later = sp.Add(*(rows[k][j] * times[j, column] for j in range(k + 1, size)))
        times[k, column] = within(_LARGEST_FORMULA, (rows[k][size + column] - later) / rows[k][k])
    return times


def _spectral_radius(new: sp.Matrix, transfers: sp.Matrix) -> sp.Expr | None:
    """ρ(F V⁻¹), from the blocks of the states in which infections begin: each must have rank 1 or size 2."""
    entries = [k for k in range(new.rows) if any(new[k, :])]
    if not entries:
        return sp.S.Zero
    matrix = (new[entries, :] * _lifetimes(transfers, entries)).applyfunc(_tidy)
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
    """The shortest of a few equal forms. A long expression is left as it is, and one too long to read is refused."""
    if written_size([within(_LARGEST_FORMULA, expression)]) > _LARGEST_TO_TIDY:
        return expression
    forms = [expression, sp.factor_terms(expression), sp.factor_terms(sp.together(expression))]
    with contextlib.suppress(TooLargeError, ZeroDivisionError):
        forms.append(factored(expression))
    return min(reversed(forms), key=sp.count_ops)


def _exact(number: float) -> sp.Expr:
    return sp.Rational(f"{number:.12g}")


def _value(invasion: Invasion, expression: sp.Expr) -> float:
    try:
        return float(invasion.system.values(invasion.x, [expression])[0])
    except (KeyError, TypeError):  # SymPy's answer holds a function that the language lacks
        return math.nan
