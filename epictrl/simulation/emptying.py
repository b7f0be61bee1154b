"""Whether the flow limits shape a run, by holding at zero a state that noise would take below it.

A compartment that its outflows drain is meant to stop at zero, and so is one whose noise fades as it empties. But noise
that goes on at zero is cut off on one side only, which pushes the state up.
"""

from typing import NamedTuple

import numpy as np
import sympy as sp

from epictrl.loop.law import Array
from epictrl.model import NumpyOps
from epictrl.model.evaluation import Evaluator
from epictrl.simulation.engine import Engine
from epictrl.simulation.paths import shared_values
from epictrl.simulation.point import Point

_NOTABLE = 0.1
_MOST_PATHS = 64


class Lift(NamedTuple):
    state: str
    amount: float
    """About how much the limits have raised its mean."""
    share_of_paths: float


def notable_lifts(engine: Engine) -> list[Lift]:
    """The states that the limits raise by more than a tenth of their usual size."""
    setup, lifts = engine.setup, []
    for state, row in setup.loop.withheld.items():
        withheld, size = engine[row], _usual_size(engine, state)
        if not withheld.mean() > _NOTABLE * size > 0:
            continue
        drift, noise = _near(engine, state, 0.0)
        if not np.mean(noise > np.maximum(-drift, 0) * np.sqrt(setup.dt)) >= 0.5:
            continue
        # What the limits add wears off at the rate at which the state returns.
        returning = max(np.mean(drift - _near(engine, state, size)[0]) / size, 0)
        if (amount := withheld.mean() / (1 + returning * setup.t_final)) > _NOTABLE * size:
            lifts.append(Lift(state.name, float(amount), float(np.mean(withheld > 0))))
    return lifts


def _usual_size(engine: Engine, state: sp.Symbol) -> float:
    """Its root mean square, averaged over the records. An infected state is measured against all the infected."""
    setup, recorder = engine.setup, engine.recorder
    if state.name in setup.plant.infected:
        return float(engine[setup.loop.total("burden")].mean() / setup.t_final)
    output = setup.loop.outputs.index(("states", state.name))
    return float(np.sqrt(recorder.mean[output] ** 2 + recorder.var[output]).mean())


def _near(engine: Engine, state: sp.Symbol, value: float) -> tuple[Array, Array]:
    """The state's drift and the intensity of its noise at the end of some paths, were it to hold `value` there."""
    loop, place = engine.setup.loop, engine.setup.loop.dynamic.index(state)

    def stored(name: sp.Symbol) -> Array:
        values = engine[name][:_MOST_PATHS]
        return np.full_like(values, value) if name == state else values

    def net(parts: dict[int, sp.Expr], evaluate: Evaluator) -> Array:
        signs = {k: (loop.flows[k].target == place) - (loop.flows[k].source == place) for k in parts}
        return sum((sign * evaluate(parts[k]) for k, sign in signs.items() if sign), np.zeros(1))

    with np.errstate(all="ignore"):
        point = Point(loop, NumpyOps(), stored, shared_values(engine.setup, engine.setup.t_final))
        drift = net({k: flow.rate for k, flow in enumerate(loop.flows)}, point.plant)
        return drift, np.sqrt(sum(net(parts, point.plant) ** 2 for parts in loop.intensities))
