"""The exact equilibrium that a set point in floats stands for.

A set point that is off by a rounding error leaves a constant drift, and so a bound near 1e-25 where the true one is 0.
Most epidemic equilibria are rational in the parameters. Newton's method in fractions finds enough digits to name them.
"""

from fractions import Fraction

import numpy as np
import sympy as sp

from epictrl.certificates.exact import rational
from epictrl.controllers.fuzzy.model import TakagiSugeno
from epictrl.controllers.fuzzy.proof import ROUNDING, totals_from
from epictrl.controllers.set_point import eliminate, exact_params, exact_totals
from epictrl.model import Plant, symbol

_STEPS = 8
_LARGEST_DENOMINATOR = 10**40


def exact_rest(model: TakagiSugeno, plant: Plant) -> dict[str, str]:
    """Fractions for the states and inputs at which the drift is exactly 0; or nothing, if none are found or needed."""
    point = totals_from(model, plant)
    others = sorted((name for name in plant.states[::-1] if name not in model.states), key=model.sector.__contains__)
    known = exact_params(plant) | {symbol(n): each for n, each in eliminate(exact_totals(plant), point, others).items()}
    stored = {name: model.set_point[name] for name in model.states} | dict(model.steady_input)
    rates = sp.Matrix([plant.drift[plant.states.index(name)] for name in model.states]).xreplace(known)
    variables = [symbol(name) for name in stored]
    # A number of few digits was typed, or is exact already.
    solved = [name for name, value in stored.items() if float(f"{value:.10g}") != value]
    rational_rates = all(each.is_rational_function(*variables) for each in rates)
    if model.d.any() or not solved or not rational_rates or not rates.free_symbols <= set(variables):
        return {}

    def at(matrix: sp.Matrix, values: dict[str, Fraction]) -> sp.Matrix:
        return matrix.xreplace({symbol(name): sp.Rational(*value.as_integer_ratio()) for name, value in values.items()})

    values = {name: rational(value) for name, value in stored.items()}
    slopes = at(rates.jacobian([symbol(name) for name in solved]), values)
    if not all(each.is_Rational for each in [*slopes, *at(rates, values)]):
        return {}
    inverse = np.linalg.pinv(np.array(slopes, dtype=float))
    for _ in range(_STEPS):
        steps = inverse @ np.array(at(rates, values), dtype=float).ravel()
        values |= {name: values[name] - Fraction(step) for name, step in zip(solved, steps, strict=True)}
        if any(abs(values[name] - rational(stored[name])) > ROUNDING * abs(values[name]) for name in solved):
            return {}
    values |= {name: values[name].limit_denominator(_LARGEST_DENOMINATOR) for name in solved}
    return {name: str(values[name]) for name in solved} if at(rates, values).is_zero_matrix else {}
