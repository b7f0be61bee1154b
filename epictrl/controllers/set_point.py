"""Set points: a state X* and a steady input u* with f(X*, u*) = 0, and the states that a regulator can move."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from epictrl.analysis import Equilibrium, disease_free_state, equilibria
from epictrl.analysis.equilibria.newton import SteadyProblem
from epictrl.analysis.system import System
from epictrl.errors import DesignError, InputError, unknown_name
from epictrl.loop.law import Array
from epictrl.model import TIME, Plant, checks, symbol
from epictrl.model.display import expression_text
from epictrl.model.features import Feature
from epictrl.model.plant import Start, check_plant
from epictrl.model.totals import eliminate, exact_totals, live_states

SetPoint = str | Mapping[str, float] | Equilibrium | None
Values = dict[str, float]

_SOLVED_ACCURACY = 1e-10
_TYPED_ACCURACY = 1e-3
"""The imbalance, relative to turnover, that a set point typed in full may have from its rounding."""


def find_set_point(plant: Plant, wanted: SetPoint = None, x0: Start | None = None) -> tuple[Values, Values]:
    """(X*, u*) for "endemic" (the default), "disease_free", an `Equilibrium`, or values of some states and inputs.

    What is not given is solved for, and `x0` fixes the conserved totals.
    """
    check_plant(plant).check_features("A design about a set point", Feature.SIGNED_STATES, Feature.STAGES)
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
    live = [*live_states(plant), *plant.stages]
    for name, value in given.items():
        if name not in (known := (*plant.stages, *plant.states, *plant.inputs)):
            raise unknown_name(name, known, "state or input", "set_point")
        check = checks.non_negative if name in (*plant.compartments, *plant.stages) else checks.finite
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


class _FreeInputs(System):
    """The plant with its inputs as further states, of rate 0, so that Newton's method can move them too."""

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self.names = (*plant.states, *plant.inputs)
        self.symbols = [symbol(name) for name in self.names]
        self.fixed = plant.param_values
        self.drift = [*plant.drift, *(sp.S.Zero for _ in plant.inputs)]
        self.infected = np.isin(self.names, plant.infected)
        self.live = np.isin(self.names, [*live_states(plant), *plant.inputs])
        self.non_negative = np.zeros(len(self.names), dtype=bool)  # a step may have to fill an empty compartment


def _solve(plant: Plant, given: Values, inputs: Values, x0: Start | None) -> tuple[Values, Values]:
    """Solve for the states and inputs that are not given."""
    system, live = _FreeInputs(plant), live_states(plant)
    typed_in_full = set(in_stages(plant, given)) >= set(live)
    shares = {
        stage: given[name] / len(stages) for name, stages in plant.stages.items() if name in given for stage in stages
    }
    start = None if x0 is None and plant.x0 is None else dict(zip(plant.states, plant.start(x0), strict=True))

    def vector(values: Mapping[str, float]) -> Array:
        """In the order of the system's names, with the tallies at 0."""
        return np.where(system.live, [float(values.get(name, 0.0)) for name in system.names], 0.0)

    conserved = [] if typed_in_full else exact_totals(plant)
    if conserved and start is None:
        raise InputError("The plant conserves a total, which the set point does not fix. Give x0 as well.")
    totals = np.reshape([vector(total) for total in conserved], (-1, len(system.names)))
    levels = totals @ vector(start or {})
    # The level of a compartment with stages is one more total.
    for name in plant.stages.keys() & given.keys():
        totals, levels = np.vstack([totals, np.isin(system.names, plant.stages[name])]), np.append(levels, given[name])
    problem = SteadyProblem(system, totals, levels, held=np.isin(system.names, list(given)))

    guesses = [] if typed_in_full else [each.state for each in reversed(equilibria(plant, x0))]
    guesses.append(start or dict.fromkeys(live, max(map(abs, given.values())) or 1.0))
    for point in problem.iterate(np.array([vector(guess | inputs | shares | given) for guess in guesses])):
        feasible = (point[np.isin(system.names, plant.compartments)] >= 0).all()
        if feasible and problem.misfit(point) <= (_TYPED_ACCURACY if typed_in_full else _SOLVED_ACCURACY):
            solved = system.state(point) | given
            return {name: solved[name] for name in plant.states}, {name: solved[name] for name in plant.inputs}
    shown = ", ".join(f"{name} = {value:g}" for name, value in given.items())
    raise DesignError(
        f"No steady input holds the plant at {shown}. Give fewer values in set_point (one for each input), or others."
    )


def movable_states(plant: Plant, point: Mapping[str, float], keep: Collection[str] = ()) -> list[str]:
    """The live states, less one for each conserved total. Those to `keep`, then the infected, are the last to go."""
    live = live_states(plant)
    order = sorted(live, key=lambda name: (name in keep, name in plant.infected, -live.index(name)))
    gone = eliminate(exact_totals(plant), point, order)
    return [name for name in live if name not in gone]


def in_stages(plant: Plant, names: Iterable[str]) -> list[str]:
    """The names, with each compartment that has stages replaced by them."""
    return [stage for name in names for stage in plant.stages.get(name, [name])]


def chosen_states(plant: Plant, states: Any, set_point: SetPoint) -> list[str] | None:
    """The states to regulate, where the user names them. To end a disease is to regulate the infected."""
    names = in_stages(plant, checks.texts(states, "states")) or (plant.infected if set_point == "disease_free" else ())
    for name in names:
        if name not in plant.states:
            raise unknown_name(name, plant.states, "state", "states")
    return list(dict.fromkeys(names)) or None
