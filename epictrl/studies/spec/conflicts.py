"""Where a sweep and another option would set one value, neither may silently undo the other."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from epictrl.errors import InputError, shorten
from epictrl.simulation.randomness import FitRanges
from epictrl.studies.spec.scenario import Scenario

_UNCERTAIN = ("simulation", "uncertain")


def check_swept_once(scenario: Scenario, keys: Collection[str]) -> None:
    """Refuse a key that overwrites an earlier one, as "plant.params.beta" does "plant.beta"."""
    for earlier, later in itertools.combinations(keys, 2):
        part, whole = scenario.place(earlier), scenario.place(later)
        if part[: len(whole)] == whole:
            mend = "Keep one of the two." if part == whole else "Put it first, or keep one of the two."
            raise InputError(f"[sweep] {shorten(later)}: It would undo the sweep of {shorten(earlier)}. {mend}")


def check_not_swept(settings: Collection[str], keys: Collection[str]) -> None:
    """Refuse settings of the simulation that the sweep would replace."""
    for name in settings:
        if f"simulation.{name}" in keys:
            raise InputError(f'{name} cannot be set, as "simulation.{name}" is swept. Change the sweep instead.')


def swept_and_uncertain(scenario: Scenario, sweep: Mapping[str, Sequence[Any]]) -> list[str]:
    """Warnings of swept values that have a distribution too. A fit, which does not name them, simply gives way."""
    uncertain = scenario.simulation.get("uncertain")
    named = set(uncertain) if isinstance(uncertain, Mapping) and not isinstance(uncertain, FitRanges) else set()
    named.update(place[2] for place in map(scenario.place, sweep) if place[:2] == _UNCERTAIN and place[2:])
    notes = []
    for key, values in sweep.items():
        if both := ", ".join(name for name in scenario.names_set(key, values[0]) if name in named):
            notes.append(
                f"[sweep] {shorten(key)}: It sets {both} on every path, so what uncertain says of {both} is not used. "
                "Remove one of the two."
            )
    return notes
