"""What a report counts.

    "I + H"                 prevalence: the expression at one time
    "rho*new(E -> I)"       incidence: what has passed since the last report
    "cumulative(I -> D)"    a running total

Inside new() and cumulative() stands an arrow, a compartment (all that enters it), a rate, or nothing (new infections).
"""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model.events import Move
from epictrl.model.flows import Flow, split_arrow
from epictrl.model.names import symbol
from epictrl.model.parser import names_in
from epictrl.model.plant import Plant

_CALL = re.compile(r"\b(new|cumulative)\s*\(")


class Tally(NamedTuple):
    """Adds up what some flows and moves carry, or else a `rate`. It was typed as `text`.

    A move is (its event's place, its own).
    """

    flows: tuple[int, ...] = ()
    moves: tuple[tuple[int, int], ...] = ()
    rate: sp.Expr | None = None
    text: str = ""

    def in_plant(self, plant: Plant) -> "Tally | None":
        """The tally of the same text in another plant; None if that has no such flow."""
        try:
            return _read_tally(plant, self.text, "a count")
        except InputError:
            return None


@dataclass(frozen=True)
class Count:
    """An expression in which each symbol of `tallies` stands for that tally.

    `kind` is "prevalence", "new" or "cumulative".
    """

    kind: str
    expression: sp.Expr
    tallies: Mapping[sp.Symbol, Tally]


def read_count(plant: Plant, text: str, where: str, prefix: str, names: Mapping[str, sp.Expr] | None = None) -> Count:
    """The tallies' symbols begin with `prefix`. `names` are known besides the plant's."""
    typed, kinds, stand_ins = text, set(), {}
    tallies: dict[sp.Symbol, Tally] = {}
    # Arrows are no expressions, so each call is replaced by a name before the parser sees it.
    while call := _CALL.search(text):
        depths = list(itertools.accumulate((mark == "(") - (mark == ")") for mark in text[call.end() :]))
        if -1 not in depths:
            raise InputError(f"In {where}, {shorten(typed)} lacks a closing bracket.")
        close, word = call.end() + depths.index(-1), f"_tally_{len(tallies)}"
        stand_ins[word] = symbol(f"{prefix}{len(tallies)}")
        tallies[stand_ins[word]] = _read_tally(plant, text[call.end() : close].strip(), where)
        kinds.add(call[1])
        text = f"{text[: call.start()]}{word}{text[close + 1 :]}"
    if len(kinds) > 1:
        raise InputError(f"{shorten(typed)} mixes new() with cumulative(), but a count is one or the other.")
    taken = {*plant.states, *plant.params, *plant.definitions, *plant.series, *(names or ())}
    if "incidence" in set(names_in(text)) - taken:
        raise InputError("incidence is a rate at one instant. For the new infections of each report, write 'new()'.")
    expression = plant.parse(text, where, names={**(names or {}), **stand_ins})
    return Count(kinds.pop() if kinds else "prevalence", expression, tallies)


def _read_tally(plant: Plant, what: str, where: str) -> Tally:
    is_arrow = "->" in what or "→" in what
    if what and not is_arrow and what not in (*plant.states, *plant.stages):
        return Tally(rate=plant.parse(what, f"a rate in {where}"), text=what)
    source, target = split_arrow(what) if is_arrow else (None, what)
    if what and (not plant.compartments or (source is None and target in {*plant.states} - {*plant.compartments})):
        subject = f"{target} has an equation, and so has" if plant.compartments else "A plant of equations has"
        raise InputError(f"{subject} no flow {what!r} to count. Give the rate, as in new(beta*S*I).")
    sources, targets = (plant.stages.get(end or "", (end,)) for end in (source, target))

    def is_counted(way: Flow | Move) -> bool:
        if not what:
            return way.new_infection
        # Passing from one stage to the next is no way into the chain.
        return way.target in targets and (way.source in sources if is_arrow else way.source not in targets)

    flows = tuple(k for k, flow in enumerate(plant.flows) if is_counted(flow))
    moves = tuple(
        (number, place)
        for number, event in enumerate(plant.events)
        for place, action in enumerate(event.actions)
        if isinstance(action, Move) and is_counted(action)
    )
    spent = [action for event in plant.spent_events for action in event.actions if isinstance(action, Move)]
    if flows or moves or any(map(is_counted, spent)):
        return Tally(flows, moves, text=what)
    if not what:
        raise InputError("new() counts new infections, but the plant has none. Set infected=, or name a flow.")
    raise unknown_name(what if is_arrow else f"-> {what}", _arrows(plant), "flow", where)


def _arrows(plant: Plant) -> list[str]:
    totals = {stage: name for name, stages in plant.stages.items() for stage in stages}
    ways: list[Flow | Move] = [
        *plant.flows,
        *(a for event in plant.events for a in event.actions if isinstance(a, Move)),
    ]
    ends = [[totals.get(end or "", end or "") for end in (way.source, way.target)] for way in ways]
    return list(dict.fromkeys(f"{source} -> {target}".strip() for source, target in ends if source != target))


def new_infections(plant: Plant) -> Tally:
    """The tally of `cases`, which is empty in a plant that has none."""
    try:
        return _read_tally(plant, "", "cases")
    except InputError:
        return Tally()
