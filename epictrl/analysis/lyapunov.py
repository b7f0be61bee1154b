"""The generator of the plant, applied to a user's Lyapunov function."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import sympy as sp

from epictrl.analysis.jumps import outcome
from epictrl.analysis.symbolic.size import TooLargeError, expanded_terms, within, written_size
from epictrl.analysis.system import IN_THE_RATES, Inputs, read_inputs
from epictrl.errors import InputError
from epictrl.model import TIME, Plant, checks, symbol
from epictrl.model.calculus import gradient
from epictrl.model.evaluation import symbols_in
from epictrl.model.features import Feature
from epictrl.model.names import check_name

# Written sizes, in nodes.
_LARGEST_RESULT = 1_000_000
_LARGEST_TO_EXPAND = 5000
_MOST_EXPANDED_TERMS = 500


def generator(
    plant: Plant,
    V: str,
    *,
    definitions: Mapping[str, str | float] | None = None,
    inputs: Inputs | None = None,
    numeric: bool = False,
) -> sp.Expr:
    """LV = ∂V/∂t + ∇V·f + tr(Gᵀ ∇²V G)/2, as a SymPy expression.

    Each event at random times, and each switch of the regime, adds its rate times the change that it makes in V.

    Args:
        V: A twice differentiable function of the states, the parameters, t and the regime.
        definitions: Further names for use in V, such as {"S0": "Lambda/gamma"}.
        inputs: Constants or laws for the inputs; a law is taken to stay within its bounds. An input that is
            not named stays a symbol.
        numeric: Put in the parameters' values.
    """
    plant.check_features("generator", *IN_THE_RATES, Feature.RANDOM_EVENTS, Feature.REGIMES)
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

    try:
        result = within(_LARGEST_RESULT, _apply(plant, function).xreplace(known)).xreplace(numbers)
    except TooLargeError:
        raise InputError(
            "LV is too large to derive symbolically. Use a simpler V, or a plant with fewer states."
        ) from None
    if written_size([result]) > _LARGEST_TO_EXPAND or expanded_terms(result) > _MOST_EXPANDED_TERMS:
        return result
    # Multiplying out shows the cancellations that a Lyapunov function is built for.
    return min(sp.expand(result, log=False), result, key=sp.count_ops)


def _apply(plant: Plant, function: sp.Expr) -> sp.Expr:
    terms, size = [], 0
    for term in _terms(plant, within(_LARGEST_RESULT, function)):
        terms.append(term)
        size += written_size([term])
        if size > _LARGEST_RESULT:
            raise TooLargeError
    return sp.Add(*terms)


def _terms(plant: Plant, function: sp.Expr) -> Iterator[sp.Expr]:
    """The summands of LV, each derived only when it is asked for."""
    states = [symbol(name) for name in plant.states]
    by_time, *slopes = gradient(function, [TIME, *states])
    yield by_time
    yield from (slope * rate for slope, rate in zip(slopes, plant.drift, strict=True))
    for column in plant.diffusion.T.tolist():
        shaken = [k for k, entry in enumerate(column) if entry != 0]
        for i in shaken:
            curvatures = gradient(slopes[i], [states[j] for j in shaken])
            yield from (each * column[i] * column[j] / 2 for j, each in zip(shaken, curvatures, strict=True))
    for event in (*plant.events, *(plant.regimes.switches() if plant.regimes else ())):
        after = {symbol(name): value for name, value in outcome(plant, event.actions, plant.param_values).items()}
        yield event.timing[0] * (function.xreplace(after) - function)
