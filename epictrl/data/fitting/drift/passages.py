"""What `new(...)` and `cumulative(...)` add up: the rates of some flows, and what events move the same way."""

from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from epictrl.errors import InputError
from epictrl.model import Plant
from epictrl.model.counting import Tally
from epictrl.model.effects import effect_of
from epictrl.model.events import Move
from epictrl.model.flows import split_flow
from epictrl.model.rewriting import as_text


class Passage(NamedTuple):
    rate: str
    amounts: Mapping[int, str]
    """By the index of each event that adds to it, what one firing adds."""


def passage_of(tally: Tally, plant: Plant) -> Passage:
    if tally.rate is not None:
        return Passage(tally.text, {})
    texts, amounts = _rate_texts(plant), {}
    for number, event in enumerate(plant.events):
        places = [place for place, action in enumerate(event.actions) if isinstance(action, Move)]
        moves = zip(places, effect_of(event, plant.compartments).moves, strict=True)
        if moved := [move.amount for place, move in moves if (number, place) in tally.moves]:
            amounts[number] = as_text(sp.Add(*moved))
    return Passage(" + ".join(f"({texts[k]})" for k in tally.flows) or "0", amounts)


def _rate_texts(plant: Plant) -> list[str]:
    """Each flow's rate. Where the flow is as it was typed, so is the text, which its definitions keep short."""
    typed = (
        []
        if plant.stages or plant.calendar.elapsed
        else [split_flow(text)[2] for text in plant.to_dict().get("flows", ())]
    )
    return typed + [as_text(flow.rate) for flow in plant.flows[len(typed) :]]


def with_counters(plant: Plant, passages: Mapping[str, Passage]) -> Plant:
    """The plant with a further state for each of these names, which adds up what the events move."""
    if not passages:
        return plant
    if plant.calendar.elapsed:
        raise InputError("fit cannot count what events move in a plant with elapsed time. Fit it from its beginning.")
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
