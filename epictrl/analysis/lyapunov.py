"""The generator of the diffusion, applied to a user's Lyapunov function."""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp

from epictrl.analysis.budget import within_budget
from epictrl.analysis.system import Inputs, read_inputs
from epictrl.errors import InputError
from epictrl.model import TIME, Plant, checks, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.names import check_name

_DERIVING_STEPS = 40_000_000
_TIDYING_STEPS = 3_000_000


def generator(
    plant: Plant,
    V: str,
    *,
    definitions: Mapping[str, str | float] | None = None,
    inputs: Inputs | None = None,
    numeric: bool = False,
) -> sp.Expr:
    """LV = ∂V/∂t + ∇V·f + tr(Gᵀ ∇²V G)/2, as a SymPy expression.

    Args:
        V: A twice differentiable function of the states, the parameters and t.
        definitions: Further names for use in V, such as {"S0": "Lambda/gamma"}.
        inputs: Constants or laws for the inputs; a law is taken to stay within its bounds. An input that is
            not named stays a symbol.
        numeric: Put in the parameters' values.
    """
    names: dict[str, sp.Expr] = {}
    for name, text in checks.mapping(definitions, "definitions", "{'S0': 'Lambda/gamma'}").items():
        if check_name(name, "definition") in (*plant.states, *plant.inputs, *plant.params):
            raise InputError(f"The definition {name!r} has the name of one of the plant's own symbols. Rename it.")
        names[name] = plant.parse(text, f"the definition of {name}", names=names)
    function = plant.parse(V, "V", names=names)
    if any(each.name in plant.inputs for each in symbols_in([function])):
        raise InputError("V uses an input. Write it in the states, the parameters and t.")
    constants, laws = read_inputs(plant, inputs, clipped=False)
    known = laws | {name: sp.Rational(repr(value)) for name, value in constants.items() if name.name in (inputs or ())}
    numbers = {name: sp.Rational(repr(value)) for name, value in plant.param_values.items()} if numeric else {}

    result = within_budget(lambda: _apply(plant, function).xreplace(known).xreplace(numbers), _DERIVING_STEPS)
    if result is None:
        raise InputError("LV is too large to derive symbolically. Use a simpler V, or a plant with fewer states.")
    # Multiplying out shows the cancellations that a Lyapunov function is built for.
    shorter = within_budget(lambda: min(sp.expand(result, log=False), result, key=sp.count_ops), _TIDYING_STEPS)
    return result if shorter is None else shorter


def _apply(plant: Plant, function: sp.Expr) -> sp.Expr:
    states = [symbol(name) for name in plant.states]
    gradient = [function.diff(state) for state in states]
    terms = [function.diff(TIME), *(slope * rate for slope, rate in zip(gradient, plant.drift, strict=True))]
    for column in plant.diffusion.T.tolist():
        shaken = [k for k, entry in enumerate(column) if entry != 0]
        terms += [gradient[i].diff(states[j]) * column[i] * column[j] / 2 for i in shaken for j in shaken]
    return sp.Add(*terms)
