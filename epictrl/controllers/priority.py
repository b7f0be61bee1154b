"""A supply handed out in a fixed order, such as doses to the oldest first."""

import functools
import math
import re
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import TypeGuard

import sympy as sp

from epictrl.controllers.base import Controller
from epictrl.controllers.supply import LEAST_DIVISOR, Supply, exactly, read_supplies, share_served
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Law, law_symbol
from epictrl.model import Plant, checks, symbol
from epictrl.model.calculus import gradient
from epictrl.model.evaluation import symbols_in
from epictrl.model.functions import Maximum, Minimum
from epictrl.model.names import check_name

Member = str | int
"""An input's name, or a group's position or label."""

_ORDERS = ("ascending", "descending", "together")
_POSITION = re.compile(r"\[(\d+)\]$")
_EXAMPLE = "Write it like 'sum(v*S) <= 5000'."


@dataclass(frozen=True, eq=False, repr=False)
class Priority(Controller):
    """At every time, each group in turn takes all that it can of a supply, and passes the rest on to the next.

        Priority("sum(v*S) <= 300000", order="descending")

    Args:
        supply: An inequality that is linear in the inputs which share it. It may depend on the states and on time.
        order: The groups to serve, by position or label, or the inputs by name. Those in an inner list are served
            together, each with the same share of what it can take. Those left out stay at their lower bounds.
            "ascending" and "descending" are all the inputs in the plant's order and in reverse, which with age groups
            from young to old is oldest first; "together" serves all alike.
        most: The most that a group's input may be, beside its upper bound, in the group's own names: "S/7". By default
            doses, as in "S -> V: u", and rates with no bound move at most their source in one unit of time.
        params: Values of the rule's own parameters.
    """

    supply: str
    order: str | Sequence[Member | Sequence[Member]]
    most: str | None = None
    params: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.supply, str):
            raise InputError(f"The supply must be an inequality, not {shorten(self.supply)}. {_EXAMPLE}")
        numbers = checks.mapping(self.params, "params", "{'doses': 5000}")
        params = {check_name(k, "parameter"): checks.finite(v, f"The parameter {k}") for k, v in numbers.items()}
        most = self.most if isinstance(self.most, str | None) else repr(checks.non_negative(self.most, "most"))
        self._set(order=_read_order(self.order), most=most, params=params or None)

    def law(self, plant: Plant) -> Law:
        numbers = self.params or {}
        if clash := numbers.keys() & {*plant.readable, *plant.stages, *plant.inputs}:
            raise InputError(f"The rule's parameter {min(clash)!r} is also a state or input of the plant. Rename it.")
        own = {name: law_symbol(f"param:{name}") for name in numbers}
        supply, *others = read_supplies(plant, [self.supply], own, _EXAMPLE)
        if others:
            raise InputError(f"A priority rule hands out one supply, but {shorten(self.supply)} states more.")
        least = _lower_bounds(plant, supply)
        demands = self._demands(plant, supply, least, own)

        output = {each.name: low for each, low in least.items()}
        left = law_symbol("left:0")
        definitions = {left: supply.room(least)}
        for turn, tier in enumerate(self._tiers(plant, supply), 1):
            asked = {each: demands[each] for each in tier}
            served = share_served(left, supply.use(asked))
            output |= {each.name: least[each] + served * amount for each, amount in asked.items()}
            left, before = law_symbol(f"left:{turn}"), left
            definitions[left] = before - supply.use(asked)
        return Law(output=output, definitions=definitions, params={own[name]: k for name, k in numbers.items()})

    def _tiers(self, plant: Plant, supply: Supply) -> list[list[sp.Symbol]]:
        sharing = list(supply.weights)
        if isinstance(self.order, str):
            singly = [[each] for each in sharing]
            return {"ascending": singly, "descending": singly[::-1], "together": [sharing]}[self.order]
        tiers = [[entry] if isinstance(entry, str | int) else entry for entry in self.order]
        found = [[each for member in tier for each in _inputs_of(member, plant, sharing)] for tier in tiers]
        served = [each for tier in found for each in tier]
        if twice := [each for each in served if served.count(each) > 1]:
            raise InputError(f"The order names {twice[0]} twice. Give each group one place.")
        return found

    def _demands(
        self, plant: Plant, supply: Supply, least: Mapping[sp.Symbol, sp.Expr], names: Mapping[str, sp.Expr]
    ) -> dict[sp.Symbol, sp.Expr]:
        """How far above its lower bound each input would go, if it had the supply to itself."""
        demands = {}
        for each, weight in supply.weights.items():
            high = plant.bounds[each.name][1]
            tops = [exactly(high)] if math.isfinite(high) else []
            tops += [_in_group_of(each, self.most, plant, names)] if self.most else _emptying(each, plant)
            if tops:
                demands[each] = Maximum(functools.reduce(Minimum, tops) - least[each], 0)
            else:
                demands[each] = Maximum(supply.room(least), 0) / Maximum(weight, LEAST_DIVISOR)
        return demands


def _read_order(order: object) -> str | list[Member | list[Member]]:
    if isinstance(order, str):
        if order not in _ORDERS:
            raise InputError(
                f"order must be a list of groups, or one of {', '.join(map(repr, _ORDERS))}; not {shorten(order)}. "
                "With age groups from young to old, oldest first is 'descending'."
            )
        return order

    def is_list(entry: object) -> TypeGuard[Iterable[object]]:
        return isinstance(entry, Iterable) and not isinstance(entry, str | Mapping)

    def member(entry: object) -> Member:
        return str(entry) if isinstance(entry, str) else checks.whole(entry, "A group's position in order", low=0)

    if not is_list(order) or isinstance(order, Set) or not (entries := list(order)):
        raise InputError(f"order must list the groups to serve, such as ['old', 'young'], not {shorten(order)}.")
    return [list(map(member, entry)) if is_list(entry) else member(entry) for entry in entries]


def _inputs_of(member: Member, plant: Plant, sharing: Sequence[sp.Symbol]) -> list[sp.Symbol]:
    """The input of this name, or those of this group."""
    known: dict[Member, list[sp.Symbol]] = {}
    for each in sharing:
        if position := _POSITION.search(each.name):
            known.setdefault(int(position[1]), []).append(each)
    if isinstance(member, int):
        if member not in known:
            raise InputError(f"The order names group {member}, but no input of that group shares the supply.")
        return known[member]
    labels = {each: plant.labels.get(each.name, "") for each in sharing}
    found = [each for each in sharing if each.name == member]
    found = found or [each for each, label in labels.items() if label == member or label.endswith(f", {member}")]
    if not found:
        offered = [*(label.rpartition(", ")[2] for label in labels.values() if label), *map(str, sharing)]
        raise unknown_name(member, offered, "group or input of the supply", "order")
    return found


def _lower_bounds(plant: Plant, supply: Supply) -> dict[sp.Symbol, sp.Expr]:
    """An input with no lower bound starts from 0."""
    lows = {each: plant.bounds[each.name][0] for each in supply.weights}
    for each, weight in supply.weights.items():
        if weight.could_extract_minus_sign() and not weight.is_Add:
            raise InputError(f"More of {each} eases {shorten(supply.text)}, so that is no supply. {_EXAMPLE}")
    return {each: exactly(low if math.isfinite(low) else 0) for each, low in lows.items()}


def _in_group_of(each: sp.Symbol, text: str, plant: Plant, names: Mapping[str, sp.Expr]) -> sp.Expr:
    """The text, where a name without an index is that of this input's group."""
    if set(map(symbol, plant.inputs)).intersection(symbols_in([plant.parse(f"sum({text})", "most", names=names)])):
        raise InputError(f"most cannot use an input, as {shorten(text)} does. Write it in the states.")
    weighted = plant.parse(f"sum({_POSITION.sub('', each.name)}*({text}))", "most", names=names)
    return gradient(weighted, [each])[0]


def _emptying(each: sp.Symbol, plant: Plant) -> list[sp.Expr]:
    """The values at which the input would move a whole compartment in one unit of time. A bounded rate has none."""
    inputs, is_bounded, values = set(map(symbol, plant.inputs)), math.isfinite(plant.bounds[each.name][1]), []
    for flow in plant.flows:
        if not flow.source or each not in symbols_in([flow.rate]):
            continue
        source, [moved] = symbol(flow.source), gradient(flow.rate, [each])
        drives = not moved.could_extract_minus_sign() and inputs.isdisjoint(symbols_in([moved]))
        if drives and not (is_bounded and moved.xreplace({source: sp.S.Zero}) == 0):
            values.append(source / moved)
    return values
