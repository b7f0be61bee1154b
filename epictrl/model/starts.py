"""Read a start, given by name or in order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model import checks
from epictrl.model.structure import Structure

Start = Mapping[str, float] | Sequence[float] | NDArray[np.float64]


def read_start(structure: Structure, x0: Start) -> NDArray[np.float64]:
    """Checked, and in the order of the states."""
    if not hasattr(x0, "items"):
        x0 = x0.tolist() if isinstance(x0, np.ndarray) else x0
        names = (
            structure.states
            if isinstance(x0, Sequence) and len(x0) == len(structure.states)
            else structure.typed_states
        )
        if not isinstance(x0, Sequence) or len(x0) != len(names):
            raise InputError(f"x0 must give a value for each of {', '.join(names)}, not {shorten(x0)}.")
        x0 = dict(zip(names, x0, strict=True))
    given = in_stages(structure, checks.mapping(x0, "x0", "{'S': 0.99, 'I': 0.01}"))
    for name in given:
        if name not in structure.states:
            raise unknown_name(name, structure.states, "state", "x0")
    if missing := [name for name in structure.states if name not in given]:
        raise InputError(f"x0 is missing the start of {', '.join(missing)}. Give every state a value, if only 0.")
    check = dict.fromkeys(structure.states, checks.finite) | dict.fromkeys(structure.compartments, checks.non_negative)
    return np.array([check[name](given[name], f"The start of {name} in x0") + 0.0 for name in structure.states])


def in_stages(structure: Structure, starts: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(starts)
    for name, (first, *later) in structure.stages.items():
        if name in result:
            if not result.keys().isdisjoint([first, *later]):
                raise InputError(f"x0 gives both {name} and some of its stages. Give the total or each stage.")
            result |= {first: result.pop(name), **dict.fromkeys(later, 0.0)}
    return result
