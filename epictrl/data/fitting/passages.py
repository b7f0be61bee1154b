"""What `new(...)` and `cumulative(...)` add up: the rates of some flows, and what events move the same way."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import sympy as sp

from epictrl.errors import InputError, unknown_name
from epictrl.model import Plant
from epictrl.model.effects import effect_of
from epictrl.model.events import Move
from epictrl.model.flows import Flow, split_arrow, split_flow
from epictrl.model.rewriting import as_text

Way = Flow | Move


class Passage(NamedTuple):
    rate: str
    amounts: Mapping[int, str]
    """By the index of each event that adds to it, what one firing adds."""


def read_passage(what: str, plant: Plant) -> Passage:
    """Of new infections, of an arrow, of all that enters a compartment, or of a rate as it is typed."""
    if what and "->" not in what and "→" not in what and what not in (*plant.states, *plant.stages):
        plant.parse(what, "a rate in observe")
        return Passage(what, {})
    counts = _chooser(what, plant)
    rates = [f"({text})" for flow, text in zip(plant.flows, _rate_texts(plant), strict=True) if counts(flow)]
    amounts = {}
    for index, event in enumerate(plant.events):
        if moved := [move.amount for move in effect_of(event, plant.compartments).moves if counts(move)]:
            amounts[index] = as_text(sp.Add(*moved))
    if not rates and not amounts:
        if not what:
            raise InputError("new() counts new infections, but the plant has none. Set infected=, or name a flow.")
        raise unknown_name(what if "->" in what else f"-> {what}", _arrows(plant), "flow", "observe")
    return Passage(" + ".join(rates) or "0", amounts)


def _chooser(what: str, plant: Plant) -> Callable[[Way], bool]:
    if not what:
        return lambda way: way.new_infection
    stages, is_state = plant.stages, what in (*plant.states, *plant.stages)
    source, target = (None, what) if is_state else split_arrow(what)
    if not plant.compartments or (source is None and target in set(plant.states) - set(plant.compartments)):
        subject = f"{target} has an equation, and so has" if plant.compartments else "A plant of equations has"
        raise InputError(f"{subject} no flow {what!r} to count. Give the rate, as in new(beta*S*I).")
    sources, targets = (stages.get(end or "", (end,)) for end in (source, target))
    # Passing from one stage to the next is no way into the chain.
    return lambda way: way.target in targets and (way.source not in targets if is_state else way.source in sources)


def _rate_texts(plant: Plant) -> list[str]:
    """Each flow's rate. Where the flow is as it was typed, so is the text, which its definitions keep short."""
    typed = [] if plant.stages else [split_flow(text)[2] for text in plant.to_dict().get("flows", ())]
    return typed + [as_text(flow.rate) for flow in plant.flows[len(typed) :]]


def _arrows(plant: Plant) -> list[str]:
    totals = {stage: name for name, stages in plant.stages.items() for stage in stages}
    ways: list[Way] = [*plant.flows, *(a for event in plant.events for a in event.actions if isinstance(a, Move))]
    ends = [[totals.get(end or "", end or "") for end in (way.source, way.target)] for way in ways]
    return list(dict.fromkeys(f"{source} -> {target}".strip() for source, target in ends if source != target))


def with_counters(plant: Plant, passages: Mapping[str, Passage]) -> Plant:
    """The plant with a further state for each of these names, which adds up what the events move."""
    if not passages:
        return plant
    arguments = plant.to_dict()
    for name, passage in passages.items():
        for index, amount in passage.amounts.items():
            event = arguments["events"][index]
            actions = [event["do"]] if isinstance(event["do"], str) else event["do"]
            event["do"] = [*actions, f"{name} = {name} + {amount}"]
    if not plant.flows:  # beside equations, only a flow shows that there are compartments
        arguments["flows"] = [f"{plant.states[0]} ->: 0"]
    arguments["equations"] = arguments.get("equations", {}) | dict.fromkeys(passages, 0)
    arguments |= {"states": [*plant.typed_states, *passages], "x0": None}
    return Plant(**arguments)
