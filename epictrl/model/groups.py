"""`stratify`: one copy of a plant for each age group or region, joined by a contact matrix.

Each flow of new infections, own * carried, becomes in group i

    own[i] * sum over j of C[i,j] * carried[j]

so that beta*S*I/N is beta * S[i] * sum_j C[i,j] * I[j]/N[j]. Every other flow stays inside its group.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epictrl.errors import InputError, shorten, warn
from epictrl.model import checks
from epictrl.model.arguments import MAX_LABEL
from epictrl.model.contacts import check_reciprocity, contact_matrix
from epictrl.model.features import Feature
from epictrl.model.group_text import Pattern, fresh_name
from epictrl.model.group_values import ByGroup, read_params, read_start
from epictrl.model.labels import Groups
from epictrl.model.mixing import Mixer, is_share
from epictrl.model.plant import Plant, check_plant
from epictrl.model.rewriting import as_text
from epictrl.model.structure import MAX_STATES

MAX_GROUPS = 100

_CARRIED_OVER = (
    Feature.SIGNED_STATES,
    Feature.TIMED_EVENTS,
    Feature.CONDITIONAL_EVENTS,
    Feature.RANDOM_EVENTS,
    Feature.REGIMES,
    Feature.STAGES,
    Feature.DELAYS,
    Feature.SERIES,
)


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
        plant: One well-mixed population, given as flows, with `infected` set. In it, sum(I) is the total over all
            groups.
        groups: Their number, or their labels. A value by group is a list, or a mapping or Series with these labels.
        contacts: A square matrix, or the path of a CSV file or a workbook that holds one. Its labels, if it has any,
            must be those of the groups, in any order.
        rows: "participants" if row i holds the contacts that one person of group i has; "contacts" if column i does.
        sizes: The groups' populations. They split the plant's start, and show a transposed matrix.
            Default: the totals of `x0`.
        mixing: The factor of the infection rate that belongs to the person met, such as "I/N". Default: the factors
            that hold a state other than the flow's source, and any divisor given by group.
        params: Parameter values. One given by group becomes gamma[0], gamma[1], ...; the others are common to all.
        shared: What is one for all groups: inputs, noises, states with an equation, and events at random times, as in
            ["u", "dW", "b", "event 2"]. The others become u[0], u[1], ... and dW[0], ...
        x0: Each state's start, by group or as one number for every group.
        read: `separator`, `decimal`, `encoding` or `sheet` of the file.
    """
    check_plant(plant).check_features("stratify", *_CARRIED_OVER)
    labels = _read_labels(groups, plant)
    matrix = contact_matrix(contacts, labels, rows, read)
    common, varied = read_params(plant, params, labels)
    plant = plant.with_params(common)
    pattern = Pattern(plant, len(labels), varied, checks.texts(shared, "shared"), checks.texts(mixing, "mixing"))
    mixer = Mixer(pattern, varied)
    start, populations = read_start(plant, x0, sizes, labels, pattern.shared)

    contact = fresh_name("C", {name.partition("[")[0] for name in plant.params if "[" in name})
    arguments = _copied(pattern, mixer, contact)
    arguments["params"] = (
        {name: value for name, value in arguments.get("params", {}).items() if name not in varied}
        | {f"{name}[{i}]": value for name, values in varied.items() for i, value in enumerate(values)}
        | {f"{contact}[{i},{j}]": value for (i, j), value in np.ndenumerate(matrix)}
    )
    arguments["x0"] = None
    if start is not None:
        arguments["x0"] = {pattern.in_group(plant.states[k], i): value for (k, i), value in np.ndenumerate(start)}
    arguments["labels"] = _labelled(pattern, labels.names)
    result = Plant(**arguments)

    if populations is not None:
        check_reciprocity(matrix, populations, rows)
    totals = populations if start is None else start[np.isin(plant.states, plant.compartments)].sum(axis=0)
    counts = [as_text(each) for each in mixer.carried if not is_share(each)]
    if counts and not pattern.mixing and totals is not None and np.ptp(totals) > 1e-6 * totals.max():
        warn(
            f"A contact carries {counts[0]}, which is not divided by the size of its group, and the sizes differ. "
            f"For contacts per person, divide the rate by N and define N as the sum of the states. "
            f"If the matrix holds rates per pair of people, say so with mixing={counts[0]!r}."
        )
    return result


def _copied(pattern: Pattern, mixer: Mixer, contact: str) -> dict[str, Any]:
    """The plant's arguments with its text copied for each group. Regimes, series and the calendar stay one for all."""
    plant, groups = pattern.plant, range(pattern.count)
    arguments = plant.to_dict()
    definitions = {
        f"{name}[{i}]": pattern.in_group(text, i) for name, text in pattern.definitions.items() for i in groups
    }
    for load, exposure in mixer.carried.values():
        for i in groups:
            definitions[f"{exposure}[{i}]"] = " + ".join(f"{contact}[{i},{j}]*{load}[{j}]" for j in groups)
    equations = {}
    for name, text in pattern.equations.items():
        if name in pattern.shared:
            equations[name] = pattern.for_all(text, f"The equation for {name}")
        else:
            equations |= {f"{name}[{i}]": pattern.in_group(mixer.equations[name], i) for i in groups}
    if "new_infections" in arguments:
        arguments["new_infections"] = list(
            pattern.each_group(flow.arrow for flow in pattern.flows if flow.new_infection)
        )
    flows = [f"{flow.arrow}: {rate}" for flow, rate in zip(pattern.flows, mixer.rates, strict=True)]
    stages = arguments.get("stages", {})
    return arguments | {
        "flows": [pattern.in_group(flow, i) for flow in flows for i in groups],
        "equations": equations,
        "definitions": definitions | pattern.common_definitions,
        "events": pattern.events(),
        "inputs": {name: plant.bounds[original] for name, original in pattern.each_group(plant.inputs).items()},
        "infected": list(pattern.each_group(arguments["infected"])),
        "states": list(pattern.each_group(plant.typed_states)),
        "stages": {name: stages[original] for name, original in pattern.each_group(stages).items()},
    }


def _labelled(pattern: Pattern, groups: Sequence[str] | None) -> dict[str, str]:
    """Labels such as "I, children". Groups without names show only in the labels that the plant has already."""
    plant = pattern.plant
    shown = [*plant.typed_states, *plant.states, *plant.inputs] if groups else []
    labels = {name: label for name, label in plant.labels.items() if name not in pattern.own}
    for name, label in ({name: name for name in shown} | plant.labels).items():
        for i in range(pattern.count) if name in pattern.own else ():
            ending = f", {groups[i][: MAX_LABEL // 2]}" if groups else f", group {i}"
            labels[f"{name}[{i}]"] = label[: MAX_LABEL - len(ending)] + ending
    return labels


def _read_labels(groups: Any, plant: Plant) -> Groups:
    if not isinstance(plant, Plant) or not plant.compartments or not any(flow.new_infection for flow in plant.flows):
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
