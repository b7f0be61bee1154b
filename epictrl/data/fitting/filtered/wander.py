"""Parameters that wander, as states of the plant."""

import itertools
import math
from collections.abc import Mapping

from epictrl.data.fitting.series import suffixed
from epictrl.errors import InputError, unknown_name
from epictrl.model import Plant
from epictrl.model.rewriting import rebuilt

FIRST_GUESS = 0.05
"""Of a relative standard deviation per root of time."""


def size_of(name: str) -> str:
    """The parameter that says how fast this one wanders."""
    return suffixed(name, "_wander")


def with_wandering(plant: Plant, starts: Mapping[str, float], bounds: Mapping[str, tuple[float, float]]) -> Plant:
    """Each name becomes a state x, which starts at its value and stays within its bounds (a, b).

    It is y = log((x - a)/(b - x)), or log(x - a), that makes a random walk: dy = s dW. With g = dx/dy, Itô's formula
    gives dx = s g dW + s² g g'/2 dt.
    """
    arguments = plant.to_dict()
    params, equations = arguments.get("params", {}), arguments.get("equations", {})
    noises = (name for k in itertools.count(1) if (name := f"dW{k}") not in plant.noises)
    for (name, start), noise in zip(starts.items(), noises, strict=False):
        (low, high), size = bounds[name], size_of(name)
        if name in plant.states or name in plant.stages or name in plant.params.keys() - params.keys():
            raise unknown_name(name, params, "parameter that can wander", "wander")
        if size in plant.params or size in plant.states:
            raise InputError(f"The plant has a {size} already, but wander needs that name. Rename it.")
        if not -math.inf < low < start < high:
            raise InputError(
                f"{name} wanders in proportion to its size, so it must be positive and strictly within its bounds, "
                f"not {start:g}. For a value of either sign, write an equation such as {{'b': 'sigma*dW'}}."
            )
        slope, bend = f"({name} - {low!r})", "1"
        if high < math.inf:
            slope, bend = (
                f"{slope}*({high!r} - {name})/({high!r} - {low!r})",
                f"({low!r} + {high!r} - 2*{name})/({high!r} - {low!r})",
            )
        params.pop(name, None)
        params[size], equations[name] = FIRST_GUESS, f"{size}*{slope}*({noise} + {size}*{bend}/2)"
    x0 = plant.x0 and {**plant.x0, **starts}
    return rebuilt(plant, params=params, equations=equations, states=[*plant.typed_states, *starts], x0=x0)
