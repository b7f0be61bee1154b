"""Where a sweep and another option would set one value, neither may silently undo the other."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from epictrl.errors import InputError, shorten
from epictrl.model import Plant, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.simulation.randomness import uncertain_names
from epictrl.studies.spec.design import Design, Strategy
from epictrl.studies.spec.scenario import Scenario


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


def swept_but_drawn(scenario: Scenario, sweep: Mapping[str, Sequence[Any]]) -> list[str]:
    """Warn of swept values that `uncertain` replaces on every path; refuse them if no controller reads them either."""
    notes = []
    for key, values in sweep.items():
        point = scenario.at({key: values[0]})
        drawn = uncertain_names(point.simulation.get("uncertain"), point.plant)
        swept = scenario.names_set(key, values[0])
        if not (both := [name for name in swept if name in drawn]):
            continue
        if len(both) < len(swept) and point.plant.states == swept:
            continue  # a whole start must name the drawn states too
        names = ", ".join(both)
        cause = f"[sweep] {shorten(key)}: uncertain draws {names} for each path in place of the swept value"
        mend = f"To sweep the plant's own {names}, take it out of uncertain."
        readers = [each for each in point.strategies.values() if _reads_nominal(each, point.plant, both)]
        if both == list(swept) and not readers:
            raise InputError(f"{cause}, so every point would give the same result. {mend}")
        notes.append(f"{cause}, which is only what designs and controllers take it to be. {mend}")
    return notes


def _reads_nominal(strategy: Strategy, plant: Plant, names: Collection[str]) -> bool:
    if strategy is None or isinstance(strategy, Design):
        return strategy is not None
    law = strategy.law(plant)
    parameters = {symbol(name) for name in names if name in plant.params}
    if law.callback is not None:
        return bool(parameters)
    parts = [*law.output.values(), *law.definitions.values(), *law.held.values(), *law.update.values(), law.guard]
    parts += [part for pair in law.integrators.values() for part in pair]
    return not parameters.isdisjoint(symbols_in(part for part in parts if hasattr(part, "args")))
