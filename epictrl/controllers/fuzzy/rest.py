"""The exact equilibrium that a set point in floats stands for.

A set point that is off by a rounding error leaves a constant drift, and so a bound near 1e-25 where the true one is 0.
"""

from epictrl.analysis.equilibria.exact import exact_equilibrium
from epictrl.controllers.fuzzy.model import TakagiSugeno
from epictrl.controllers.fuzzy.proof import ROUNDING, totals_from
from epictrl.exact.rationals import rational
from epictrl.model import Plant, symbol
from epictrl.model.totals import eliminate, exact_totals


def exact_rest(model: TakagiSugeno, plant: Plant) -> dict[str, str]:
    """Fractions for the states and inputs at which the drift is exactly 0; or nothing, if none are found or needed."""
    stored = {name: model.set_point[name] for name in model.states} | dict(model.steady_input)
    # A number of few digits was typed, or is exact already.
    typed = {name: value for name, value in stored.items() if float(f"{value:.10g}") == value}
    solved = {name: value for name, value in stored.items() if name not in typed}
    if model.d.any() or not solved:
        return {}
    others = sorted((name for name in plant.states[::-1] if name not in model.states), key=model.sector.__contains__)
    formulas = eliminate(exact_totals(plant), totals_from(model, plant), others)
    eliminated = {symbol(name): formula for name, formula in formulas.items()}
    rates = [plant.drift[plant.states.index(name)].xreplace(eliminated) for name in model.states]
    exact = exact_equilibrium(plant, solved, typed, rates=rates) or {}
    if any(abs(value - rational(stored[name])) > ROUNDING * abs(value) for name, value in exact.items()):
        return {}
    return {name: str(value) for name, value in exact.items()}
