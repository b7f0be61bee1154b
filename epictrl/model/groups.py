"""`stratify`: one copy of a plant for each age group or region, joined by a contact matrix.

Each flow of new infections, own * carried, becomes in group i

    own[i] * sum over j of C[i,j] * carried[j]

so that beta*S*I/N is beta * S[i] * sum_j C[i,j] * I[j]/N[j]. Every other flow stays inside its group.
"""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from epictrl.errors import InputError, shorten, unknown_name, warn
from epictrl.model import checks
from epictrl.model.contacts import check_reciprocity, contact_matrix
from epictrl.model.flows import split_flow
from epictrl.model.labels import Groups, match
from epictrl.model.mixing import is_share, split_rate
from epictrl.model.names import is_noise, symbol
from epictrl.model.plant import Plant, check_plant
from epictrl.model.rewriting import as_text, rename
from epictrl.model.structure import MAX_STATES

MAX_GROUPS = 100

ByGroup = float | Sequence[float] | Mapping[str, float] | NDArray[np.float64]


def stratify(
    plant: Plant,
    groups: int | Sequence[str],
    contacts: ArrayLike | str | os.PathLike[str],
    *,
    rows: str,
    sizes: ByGroup | None = None,
    mixing: str | Sequence[str] | None = None,
    params: Mapping[str, ByGroup] | None = None,
    shared: Sequence[str] = (),
    x0: Mapping[str, ByGroup] | None = None,
    read: Mapping[str, str | int] | None = None,
) -> Plant:
    """An ordinary `Plant` with the states S[0], S[1], ..., and the contact rates as parameters C[0,0], C[0,1], ...

    Args:
        plant: One well-mixed population, given as flows, with `infected` set.
        groups: Their number, or their labels. A value by group is a list, or a mapping or Series with these labels.
        contacts: A square matrix, or the path of a CSV file or a workbook that holds one. Its labels, if it has any,
            must be those of the groups, in any order.
        rows: "participants" if row i holds the contacts that one person of group i has; "contacts" if column i does.
        sizes: The groups' populations. They split the plant's start, and show a transposed matrix.
            Default: the totals of `x0`.
        mixing: The factor of the infection rate that belongs to the person met, such as "I/N". Default: the factors
            that hold a state other than the flow's source, and any divisor given by group.
        params: Parameter values. One given by group becomes gamma[0], gamma[1], ...; the others are common to all.
        shared: Inputs and noises that are one for all groups. The others become u[0], u[1], ... and dW[0], ...
        x0: Each state's start, by group or as one number for every group.
        read: `separator`, `decimal`, `encoding` or `sheet` of the file.
    """
    check_plant(plant).check_features("stratify")
    labels = _read_labels(groups, plant)
    count = len(labels)
    matrix = contact_matrix(contacts, labels, rows, read)
    common, varied = _read_params(plant, params, labels)
    shared = checks.texts(shared, "shared")
    shareable = [*plant.inputs, *filter(is_noise, plant.noises)]
    for name in shared:
        if name not in shareable:
            raise unknown_name(name, shareable, "input or noise", "shared")
    named = [plant.parse(text, "mixing") for text in checks.texts(mixing, "mixing")]

    rates, carried = _mixed_rates(plant, varied, named)
    definitions = plant.definitions | {load: as_text(expression) for expression, (load, _) in carried.items()}
    local = {*plant.states, *varied, *definitions, *(name for _, name in carried.values()), *shareable} - set(shared)

    def in_group(text: str, group: int) -> str:
        return rename(text, lambda name: f"{name}[{group}]" if name in local else name)

    def each_group(names: Collection[str]) -> dict[str, str]:
        return {in_group(name, i): name for name in names for i in range(count)}

    contact = _fresh("C", {name.partition("[")[0] for name in common | varied if "[" in name})
    expanded = {f"{name}[{i}]": in_group(text, i) for name, text in definitions.items() for i in range(count)}
    for load, exposure in carried.values():
        for i in range(count):
            expanded[f"{exposure}[{i}]"] = " + ".join(f"{contact}[{i},{j}]*{load}[{j}]" for j in range(count))
    start, populations = _read_start(plant, x0, sizes, labels)
    infections = [flow.arrow for flow in plant.flows if flow.new_infection]
    result = Plant(
        [
            f"{in_group(flow.arrow, i)}: {in_group(rate, i)}"
            for flow, rate in zip(plant.flows, rates, strict=True)
            for i in range(count)
        ],
        params=common
        | {f"{name}[{i}]": value for name, values in varied.items() for i, value in enumerate(values)}
        | {f"{contact}[{i},{j}]": value for (i, j), value in np.ndenumerate(matrix)},
        inputs={name: plant.bounds[original] for name, original in each_group(plant.inputs).items()},
        infected=list(each_group(plant.infected)),
        states=list(each_group(plant.states)),
        definitions=expanded,
        x0=None if start is None else start.ravel(),
        demographic_noise=plant.demographic_noise,
        new_infections=list(each_group(infections)) if "new_infections" in plant.to_dict() else None,
    )

    if populations is not None:
        check_reciprocity(matrix, populations, rows)
    totals = populations if start is None else start.sum(axis=0)
    counts = [as_text(each) for each in carried if not is_share(each)]
    if counts and not named and totals is not None and np.ptp(totals) > 1e-6 * totals.max():
        warn(
            f"A contact carries {counts[0]}, which is not divided by the size of its group, and the sizes differ. "
            f"For contacts per person, divide the rate by N and define N as the sum of the states. "
            f"If the matrix holds rates per pair of people, say so with mixing={counts[0]!r}."
        )
    return result


def _read_labels(groups: Any, plant: Plant) -> Groups:
    if not isinstance(plant, Plant) or not plant.compartmental or not any(flow.new_infection for flow in plant.flows):
        raise InputError("stratify needs a Plant given as flows=, with infected= set and a flow of new infections.")
    counted = isinstance(groups, str) or not hasattr(groups, "__len__")
    if counted:
        groups = range(checks.whole(groups, "The number of groups", 1, MAX_GROUPS))
    if checks.whole(len(groups), "The number of groups", 1, MAX_GROUPS) * len(plant.states) > MAX_STATES:
        raise InputError(f"{len(groups)} groups would make more than the limit of {MAX_STATES:,} states. Merge some.")
    labels = [str(label) for label in groups]
    if len(set(labels)) < len(labels):
        raise InputError(f"Two groups have the same label in {shorten(labels)}. Give each its own.")
    return Groups(labels, None if counted else labels)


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


def _read_params(plant: Plant, params: Any, labels: Groups) -> tuple[dict[str, float], dict[str, list[float]]]:
    """The parameters that all groups have in common, and those that differ."""
    given = checks.mapping(params, "params", "{'gamma': [0.2, 0.1]}")
    varied = {name: _by_group(value, labels, name) for name, value in given.items() if _is_by_group(value)}
    values = plant.with_params(given | dict.fromkeys(varied, 0.0)).params
    return {name: value for name, value in values.items() if name not in varied}, varied


def _read_start(plant: Plant, x0: Any, sizes: Any, labels: Groups) -> tuple[Any, Any]:
    """The start, states by groups, and the groups' sizes; None for either that is not known."""
    populations = None
    if sizes is not None:
        populations = np.array([checks.positive(size, "A group's size") for size in _by_group(sizes, labels, "sizes")])
    if x0 is not None:
        given = checks.mapping(x0, "x0", "{'S': [899, 100], 'I': [1, 0], 'R': 0}")
        plant.start(dict.fromkeys(given, 0))
        start = np.array([_by_group(given[name], labels, f"{name} in x0") for name in plant.states])
        if populations is not None:
            _check_sizes(start.sum(axis=0), populations, labels)
        return start, start.sum(axis=0) if populations is None else populations
    if plant.x0 is None or populations is None or not plant.start().any():
        return None, populations
    return np.outer(plant.start() / plant.start().sum(), populations), populations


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


def _mixed_rates(
    plant: Plant, by_group: Collection[str], mixing: list[sp.Expr]
) -> tuple[list[str], dict[sp.Expr, tuple[str, str]]]:
    """Each flow's rate as text, and for each thing that a contact carries, its name and that of the exposure to it."""
    taken = {*plant.states, *plant.inputs, *plant.params, *plant.definitions}
    carried: dict[sp.Expr, tuple[str, str]] = {}
    rates = []
    for flow, text in zip(plant.flows, plant.to_dict()["flows"], strict=True):
        if not flow.new_infection:
            rates.append(split_flow(text)[2])
            continue
        parts = {sp.S.One: flow.rate} | {symbol(name): part for name, part in flow.noise.items() if is_noise(name)}
        terms = []
        for noise, part in parts.items():
            for own, load in split_rate(part, flow, plant, by_group, mixing):
                if load != 1 and load not in carried:
                    carried[load] = (_fresh("carried", taken), _fresh("exposure", taken))
                    taken.update(carried[load])
                terms.append(own * noise * (1 if load == 1 else symbol(carried[load][1])))
        rates.append(as_text(sp.Add(*terms)))
    if not carried:
        raise InputError(
            "No rate of new infections holds an infected state, so there is nothing for groups to mix. "
            "List every state that holds infection in infected=, the latent ones too."
        )
    return rates, carried


def _fresh(name: str, taken: Collection[str]) -> str:
    numbered = (f"{name}{number}" for number in range(2, len(taken) + 3))
    return next(each for each in (name, *numbered) if each not in taken)
