"""The numbers that `stratify` is given by group: parameters, sizes and starts."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epictrl.errors import InputError, warn
from epictrl.model import checks
from epictrl.model.labels import Groups, match
from epictrl.model.plant import Plant

ByGroup = float | Sequence[float] | Mapping[str, float] | NDArray[np.float64]


def _by_group(value: Any, labels: Groups, what: str) -> list[float]:
    if isinstance(value, Mapping) or _is_labelled_series(value, labels):
        found, entries = [str(label) for label, _ in value.items()], [entry for _, entry in value.items()]
        value = [entries[position] for position in labels.order(found, what)]
    elif not _is_by_group(value):
        value = [value] * len(labels)
    if len(value) != len(labels):
        raise InputError(f"{what} has {len(value)} values, but there are {len(labels)} groups. Give one for each.")
    return [checks.finite(entry, f"A value of {what}") for entry in value]


def _is_labelled_series(value: Any, labels: Groups) -> bool:
    """An index of whole numbers holds the row numbers of some table, unless they are the groups' labels."""
    if not hasattr(value, "iloc") or np.ndim(value) != 1 or type(value.index).__name__ == "RangeIndex":
        return False
    return value.index.dtype.kind not in "iu" or match([str(each) for each in value.index], labels.labels) is not None


def _is_by_group(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple) or np.ndim(value) > 0


def read_params(plant: Plant, params: Any, labels: Groups) -> tuple[dict[str, float], dict[str, list[float]]]:
    """The parameters that all groups have in common, and those that differ."""
    given = checks.mapping(params, "params", "{'gamma': [0.2, 0.1]}")
    for name, value in given.items():
        _check_can_be_set(plant, name, _is_by_group(value))
    varied = {name: _by_group(value, labels, name) for name, value in given.items() if _is_by_group(value)}
    values = plant.with_params(given | {name: each[0] for name, each in varied.items()}).params
    return {name: value for name, value in values.items() if name not in varied}, varied


def _check_can_be_set(plant: Plant, name: str, by_group: bool) -> None:
    switching = plant.regimes.params if plant.regimes else ()
    if name in plant.series:
        what = "is a series"
    elif name in switching or (by_group and name.rpartition("[")[0] in switching):
        what = "switches with the regime"
    else:
        return
    raise InputError(
        f"{name} {what}, and is one for all groups. Multiply it by a parameter in the plant, and give that by group."
    )


def read_start(plant: Plant, x0: Any, sizes: Any, labels: Groups, shared: Collection[str]) -> tuple[Any, Any]:
    """The start, states by groups, and the groups' sizes; None for either that is not known."""
    populations = None
    if sizes is not None:
        populations = np.array([checks.positive(size, "A group's size") for size in _by_group(sizes, labels, "sizes")])
    people = np.isin(plant.states, plant.compartments)
    if x0 is not None:
        start = _given_start(plant, x0, labels, shared)
        totals = start[people].sum(axis=0)
        if populations is not None:
            _check_sizes(totals, populations, labels)
        return start, totals if populations is None else populations
    if plant.x0 is None or populations is None or not plant.start()[people].any():
        return None, populations
    own = plant.start()
    return np.where(people[:, None], np.outer(own / own[people].sum(), populations), own[:, None]), populations


def _given_start(plant: Plant, x0: Any, labels: Groups, shared: Collection[str]) -> NDArray[np.float64]:
    given = checks.mapping(x0, "x0", "{'S': [899, 100], 'I': [1, 0], 'R': 0}")
    plant.start(dict.fromkeys(given, 0))
    for name, value in given.items():
        if name in shared and _is_by_group(value):
            raise InputError(f"{name} is shared, so it has one start for all groups. Give it one number in x0.")
    starts = plant.in_stages({name: _by_group(value, labels, f"{name} in x0") for name, value in given.items()})
    return np.array([np.broadcast_to(starts[name], len(labels)) for name in plant.states])


def _check_sizes(totals: Any, sizes: Any, labels: Groups) -> None:
    """A start may be in people, in shares of the whole, or in shares of each group. Any other contradicts `sizes`."""
    if any(np.allclose(totals, each * totals.sum() / each.sum(), rtol=0.01) for each in (sizes, np.ones(len(sizes)))):
        return
    held, stated = totals / totals.sum(), sizes / sizes.sum()
    worst = np.abs(held - stated).argmax()
    warn(
        f"x0 and sizes disagree: group {labels.labels[worst]} holds {held[worst]:.1%} of the start, but "
        f"{stated[worst]:.1%} of the sizes. The plant follows x0. Check the order of both, or leave one out."
    )
