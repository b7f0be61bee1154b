"""Set points: a state X* and a steady input u* with f(X*, u*) = 0, and the states that a regulator can move."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from epictrl.analysis import Equilibrium, disease_free_state, equilibria
from epictrl.analysis.dual import differentiate
from epictrl.errors import DesignError, InputError, unknown_name
from epictrl.loop.law import Array
from epictrl.model import TIME, Plant, checks, symbol
from epictrl.model.display import expression_text
from epictrl.model.evaluation import symbols_in
from epictrl.model.plant import Start, check_plant

SetPoint = str | Mapping[str, float] | Equilibrium | None
Values = dict[str, float]

_TYPED_ACCURACY = 1e-3
"""The imbalance, relative to turnover, that a set point typed in full may have from its rounding."""


def decimal(value: float) -> sp.Rational:
    """A float as the decimal that it prints as."""
    return sp.Rational(repr(float(value)))


def find_set_point(plant: Plant, wanted: SetPoint = None, x0: Start | None = None) -> tuple[Values, Values]:
    """(X*, u*) for "endemic" (the default), "disease_free", an `Equilibrium`, or values of some states and inputs.

    What is not given is solved for, and `x0` fixes the conserved totals.
    """
    check_plant(plant)
    if not plant.inputs:
        raise InputError("The plant has no input to control. Add one with inputs= and use it in a rate.")
    for name, rate in zip(plant.states, plant.drift, strict=True):
        for term in sp.Add.make_args(rate):
            if term.has(TIME):
                raise InputError(
                    f"The term {expression_text(term, plant.states)} in the rate of {name} depends on t, so the plant "
                    "has no set point. Design on a plant without it, and simulate on this one."
                )
    if isinstance(wanted, str) and wanted not in ("endemic", "disease_free"):
        raise unknown_name(wanted, ("endemic", "disease_free"), "set point")
    given = wanted.state if isinstance(wanted, Equilibrium) else None if isinstance(wanted, str) else wanted
    given = checks.mapping(given, "set_point", "{'I': 0.1}")
    live = live_states(plant)
    for name, value in given.items():
        if name not in (*plant.states, *plant.inputs):
            raise unknown_name(name, (*plant.states, *plant.inputs), "state or input", "set_point")
        check = checks.non_negative if plant.compartmental and name in plant.states else checks.finite
        given[name] = 0.0 if name not in live and value == math.inf else check(value, f"{name} in set_point")

    inputs = {name: given.get(name, min(max(0.0, low), high)) for name, (low, high) in plant.bounds.items()}
    if given.keys() & set(live):
        state, inputs = _solve(plant, given, inputs, x0)
    elif wanted == "disease_free":
        state = disease_free_state(plant, x0)
    else:
        state = _endemic(plant, inputs, x0)
    for name, (low, high) in plant.bounds.items():
        if not low <= inputs[name] <= high:
            raise DesignError(
                f"Holding this set point takes {name} = {inputs[name]:.6g}, outside its bounds ({low:g}, {high:g}). "
                "Move the set point, or widen the bounds."
            )
    return {name: value if math.isfinite(value) else 0.0 for name, value in state.items()}, inputs


def _endemic(plant: Plant, inputs: Values, x0: Start | None) -> Values:
    found = [each for each in equilibria(plant, x0, inputs=inputs) if not each.disease_free]
    if not found:
        raise DesignError(
            "The plant has no endemic equilibrium to hold. Give set_point='disease_free', or a level such as "
            "set_point={'I': 0.01}."
        )
    return next((each for each in found if each.stable and plant.infected), found[0]).state


def _solve(plant: Plant, given: Values, inputs: Values, x0: Start | None) -> tuple[Values, Values]:
    """Gauss-Newton on the rates and the totals, in all that is not given."""
    live = live_states(plant)
    names = [*live, *plant.inputs]
    free = np.array([name not in given for name in names])
    rows = [plant.drift[plant.states.index(name)] for name in live]
    start = None if x0 is None and plant.x0 is None else dict(zip(plant.states, plant.start(x0), strict=True))
    if not given.keys() >= set(live):
        for total in exact_totals(plant):
            if start is None:
                raise InputError("The plant conserves a total, which the set point does not fix. Give x0 as well.")
            rows.append(sp.Add(*(weight * (symbol(name) - start[name]) for name, weight in total.items())))
    guesses = [each.state for each in reversed(equilibria(plant, x0))] if free[: len(live)].any() else []
    guesses += [start or dict.fromkeys(live, max(map(abs, given.values())) or 1.0)]
    for guess in guesses:
        point = np.array([{**guess, **inputs, **given}[name] for name in names], dtype=float)
        misfit = _newton(plant, rows, names, point, free)
        feasible = not plant.compartmental or (point[: len(live)] >= 0).all()
        if feasible and misfit <= (1e-10 if free[: len(live)].any() else _TYPED_ACCURACY):
            solved = dict(zip(names, (point + 0.0).tolist(), strict=True))
            state = {name: solved.get(name, given.get(name, 0.0)) for name in plant.states}
            return state, {name: solved[name] for name in plant.inputs}
    shown = ", ".join(f"{name} = {value:g}" for name, value in given.items())
    raise DesignError(
        f"No steady input holds the plant at {shown}. Give fewer values in set_point (one for each input), or others."
    )


def _newton(plant: Plant, rows: list[sp.Expr], names: list[str], point: Array, free: Any) -> float:
    """Move the `free` entries of `point` to a root. Return the largest imbalance, relative to turnover."""
    symbols = [symbol(name) for name in names]
    for remaining in range(50, -1, -1):
        values, slopes = differentiate(rows, plant.param_values, symbols, point)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            return math.inf
        turnover = np.abs(slopes) @ np.abs(point) + np.abs(values)
        turnover[turnover == 0] = 1.0
        misfit = float(np.abs(values / turnover).max())
        if misfit < 1e-15 or not remaining or not free.any():
            break
        matrix = slopes[:, free] / turnover[:, None]
        columns = np.where(matrix.any(axis=0), np.abs(matrix).max(axis=0), 1.0)
        step = np.linalg.lstsq(matrix / columns, values / turnover)[0] / columns
        moved = point[free] - step
        point[free] = np.where(np.abs(moved) < 1e-12 * np.abs(step), 0.0, moved)
    return misfit


def live_states(plant: Plant) -> list[str]:
    """All but the tallies of an epidemic model: states such as deaths so far, on which no rate depends."""
    read = {each.name for each in symbols_in([*plant.drift, *plant.diffusion])}.union(plant.infected)
    return [name for name in plant.states if name in read or not plant.infected]


def exact_params(plant: Plant, varied: Collection[str] = ()) -> dict[sp.Symbol, sp.Expr]:
    return {symbol(name): decimal(value) for name, value in plant.params.items() if name not in varied}


def exact_totals(plant: Plant, varied: Collection[str] = ()) -> list[dict[str, sp.Expr]]:
    """Weighted sums of live states that no input, noise or value of the `varied` parameters changes."""
    live, params = live_states(plant), exact_params(plant, varied)
    terms: dict[tuple[int, sp.Expr], list[sp.Expr]] = {}
    for i, name in enumerate(live):
        row = plant.states.index(name)
        for k, rate in enumerate([plant.drift[row], *plant.diffusion[row, :]]):
            for term, weight in sp.expand_mul(rate.xreplace(params)).as_coefficients_dict().items():
                terms.setdefault((k, term), [sp.S.Zero] * len(live))[i] = weight
    basis = sp.Matrix(list(terms.values())).nullspace()
    return [{name: weight for name, weight in zip(live, vector, strict=True) if weight} for vector in basis]


def eliminate(
    totals: Sequence[Mapping[str, sp.Expr]], point: Mapping[str, float], candidates: Iterable[str]
) -> dict[str, sp.Expr]:
    """Formulas for as many of the `candidates` as the totals fix, earlier ones first, at the totals of `point`."""
    first = list(candidates)
    order = first + [name for name in point if name not in first]
    if not totals:
        return {}
    rows, pivots = sp.Matrix([[total.get(name, 0) for name in order] for total in totals]).rref()
    formulas = {}
    for row, pivot in zip(rows.tolist(), pivots, strict=True):
        if pivot < len(first):
            level = sum(float(weight) * point[name] for weight, name in zip(row, order, strict=True))
            rest = sp.Add(*(weight * symbol(name) for weight, name in zip(row, order, strict=True)))
            # Rounding recovers a round total from a set point that was solved in floats.
            formulas[order[pivot]] = sp.Rational(f"{level:.12g}") - rest + symbol(order[pivot])
    return formulas


def movable_states(plant: Plant, point: Mapping[str, float], keep: Collection[str] = ()) -> list[str]:
    """The live states, less one for each conserved total. Those to `keep`, then the infected, are the last to go."""
    live = live_states(plant)
    order = sorted(live, key=lambda name: (name in keep, name in plant.infected, -live.index(name)))
    gone = eliminate(exact_totals(plant), point, order)
    return [name for name in live if name not in gone]


def chosen_states(plant: Plant, states: Any, set_point: SetPoint) -> list[str] | None:
    """The states to regulate, where the user names them. To end a disease is to regulate the infected."""
    names = checks.texts(states, "states") or (plant.infected if set_point == "disease_free" else ())
    for name in names:
        if name not in plant.states:
            raise unknown_name(name, plant.states, "state", "states")
    return list(dict.fromkeys(names)) or None
