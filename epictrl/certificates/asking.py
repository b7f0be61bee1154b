"""What a user asks of a proof, read and checked."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from epictrl.certificates.check.setting import Setting
from epictrl.certificates.claims import USUAL_RISK
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model import Plant, checks, symbol
from epictrl.model.functions import is_condition
from epictrl.simulation.outset import Outset
from epictrl.simulation.randomness import OutsetDraws

_LARGEST = 1e308


def asked_setting(
    plant: Plant, region: Any = None, uncertain: Any = None, risk: float | None = None, t_final: float | None = None
) -> Setting:
    """From the arguments of `certify`. A `Fit` stands for its intervals."""
    states = _read_ranges(region, "region", [*plant.stages, *plant.states], "state", "{'S': (0, 5)}")
    for name in [name for name in states if name in plant.stages]:
        # A region is a box, so that for a total is the least box that holds it.
        states = dict.fromkeys(plant.stages[name], (0.0, states.pop(name)[1])) | states
    if isinstance(uncertain, Outset | OutsetDraws):
        raise InputError(
            "No proof covers the draws of a nowcast, or the past that they bring; assure does. For a proof from their "
            "mean alone, give today.plant_from_today as the plant, and ranges as uncertain."
        )
    uncertain = getattr(uncertain, "box", uncertain)
    known = list(dict.fromkeys([*plant.params, "fraction"]))
    params = _read_ranges(uncertain, "uncertain", known, "parameter", "{'beta': (0.25, 0.3)}")
    for name, (low, high) in params.items():
        if max(-low, high) > _LARGEST:
            raise InputError(f"The range of {name} in uncertain is open. Give two finite ends.")
    fractions = None if "fraction" in plant.params else params.pop("fraction", None)
    if fractions is not None and fractions[0] < 0:
        raise InputError(f"The reported fraction cannot be negative, so its range cannot begin at {fractions[0]:g}.")
    for name, (_, high) in states.items():
        if plant.compartmental and high < 0:
            raise InputError(f"The region holds no state: {name} is a compartment, so it is never negative.")
    return Setting(
        {name: (_end(low), _end(high)) for name, (low, high) in states.items()},
        params,
        risk=USUAL_RISK if risk is None else checks.chance(risk, "risk"),
        t_final=None if t_final is None else checks.positive(plant.calendar.time_of(t_final, "t_final"), "t_final"),
        fractions=fractions,
    )


def asked_limits(plant: Plant, capacity: object, asked: Setting) -> dict[str, float]:
    """The limit of each quantity in `capacity`, or nothing if none is asked for."""
    if capacity is None:
        return {}
    if asked.region:
        raise InputError("A capacity is proved from the plant's own start, so it takes no region. Remove region=.")
    if not isinstance(capacity, Mapping):
        if not plant.infected:
            raise InputError("capacity is a limit on the total infected. Give the plant its infected states.")
        total = " + ".join(plant.infected)
        name = "infected" if plant.parse("infected") == plant.parse(total) else total
        return {name: checks.positive(capacity, "capacity")}
    if not capacity or not all(isinstance(text, str) for text in capacity):
        raise InputError("capacity must name what it limits. Give a number, or a limit such as {'H': 200}.")
    for text in capacity:
        if not plant.parse(text, "capacity").has(*map(symbol, plant.states)):
            raise InputError(f"capacity limits states or their sums, and {shorten(text)} holds no state.")
        if is_condition(plant.parse(text)):
            raise InputError(f"{shorten(text)} is a condition. In capacity, join states by +, or limit each by itself.")
    return {text: checks.positive(limit, f"The capacity of {text}") for text, limit in capacity.items()}


def _end(value: float) -> float | None:
    return None if math.isinf(value) else value


def _read_ranges(
    given: Any, what: str, known: Sequence[str], kind: str, example: str
) -> dict[str, tuple[float, float]]:
    ranges: Mapping[str, Any] = checks.mapping(given, what, example)
    for name in ranges:
        if name not in known:
            raise unknown_name(name, known, kind, what)
    return {name: checks.interval(ranges[name], f"the range of {name} in {what}") for name in known if name in ranges}
