"""Read a plant's text into symbols and flows. Nothing here depends on the parameters' values."""

import dataclasses
import functools
import graphlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from epictrl.errors import InputError, unknown_name
from epictrl.model import incidence
from epictrl.model.flows import Flow, split_flow, split_noise
from epictrl.model.functions import Absolute
from epictrl.model.names import TIME, check_name, symbol
from epictrl.model.parser import names_in, parse

MAX_STATES = 1000
MAX_FLOWS = 10_000
MAX_TEXT = 1_000_000

Pairs = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Source:
    """What the user typed, less the numbers. It is hashable, so plants that differ in numbers share their work."""

    flows: tuple[str, ...]
    equations: Pairs
    definitions: Pairs
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    params: tuple[str, ...]
    infected: tuple[str, ...]
    new_infections: tuple[str, ...] | None
    incidence: Pairs | None
    demographic_noise: bool


class Structure:
    def __init__(self, source: Source) -> None:
        _check_size(source)
        self.source = source
        parts = [split_flow(text) for text in source.flows]
        parts += [(None, check_name(state, "state"), rate) for state, rate in source.equations]
        self.states = _order_states([end for part in parts for end in part[:2] if end], source.states)
        self.names = _name_table(source, self.states)
        for name in source.infected:
            if name not in self.states:
                raise unknown_name(name, self.states, "state", "infected")

        flows = [self._flow(*part) for part in parts]
        if source.flows:
            flows = incidence.mark_flows(flows, source.infected, source.new_infections)
        else:
            flows = incidence.split_equations(flows, source.infected, self._given_incidence())
        self.white_noises = tuple(sorted({name for flow in flows for name in flow.noise}, key=lambda w: (len(w), w)))
        self.demographic_noises = tuple(f"dB:{k}" for k in range(len(flows))) if source.demographic_noise else ()
        for k, name in enumerate(self.demographic_noises):
            flows[k] = dataclasses.replace(flows[k], noise={**flows[k].noise, name: sp.sqrt(Absolute(flows[k].rate))})
        self.flows = tuple(flows)

    def _flow(self, source: str | None, target: str | None, rate: str) -> Flow:
        arrow = f"{source or ''} -> {target or ''}".strip()
        where = f"the flow {arrow}" if self.source.flows else f"the equation for {target}"
        return Flow(source, target, *split_noise(parse(rate, self.names, where, noises=True), where))

    def _given_incidence(self) -> dict[str, Flow] | None:
        if self.source.incidence is None:
            return None
        for state, _ in self.source.incidence:
            if state not in self.source.infected:
                raise unknown_name(state, self.source.infected, "infected state", "new_infections")
        return {state: self._flow(None, state, rate) for state, rate in self.source.incidence}

    def _net(self, amounts: Sequence[sp.Expr]) -> list[sp.Expr]:
        """What each state gains when each flow moves its amount."""
        terms: dict[str | None, list[sp.Expr]] = {name: [] for name in (*self.states, None)}
        for flow, amount in zip(self.flows, amounts, strict=True):
            terms[flow.target].append(amount)
            terms[flow.source].append(-amount)
        return [sp.Add(*terms[state]) for state in self.states]

    @functools.cached_property
    def totals(self) -> dict[str, sp.Expr]:
        """The sums that rules, costs and integrals can use by name."""
        sums = {
            "infected": sp.Add(*map(symbol, self.source.infected)),
            "incidence": sp.Add(*(flow.rate for flow in self.flows if flow.new_infection)),
        }
        return {name: total for name, total in sums.items() if total != 0}

    @functools.cached_property
    def drift(self) -> sp.ImmutableMatrix:
        return sp.ImmutableMatrix(self._net([flow.rate for flow in self.flows]))

    @functools.cached_property
    def diffusion(self) -> sp.ImmutableMatrix:
        noises = self.white_noises + self.demographic_noises
        columns = [self._net([flow.noise.get(name, sp.S.Zero) for flow in self.flows]) for name in noises]
        return sp.ImmutableMatrix(len(self.states), len(noises), lambda i, j: columns[j][i])


read_structure = functools.lru_cache(maxsize=128)(Structure)


def _check_size(source: Source) -> None:
    texts = [*source.flows, *(text for _, text in source.equations + source.definitions)]
    if len(texts) > MAX_FLOWS or sum(map(len, texts)) > MAX_TEXT:
        raise InputError(
            f"The plant is past the limit of {MAX_FLOWS:,} flows and definitions or {MAX_TEXT:,} characters. "
            "Merge some compartments."
        )


def _order_states(mentioned: Sequence[str], wanted: Sequence[str]) -> tuple[str, ...]:
    found = tuple(dict.fromkeys(mentioned))
    if len(found) > MAX_STATES:
        raise InputError(f"The plant has {len(found):,} states, past the limit of {MAX_STATES:,}. Merge some.")
    if not wanted:
        return found
    for name in found:
        if name not in wanted:
            raise unknown_name(name, wanted, "state", "the flows or equations (states= must list it)")
    for name in wanted:
        if name not in found:
            raise unknown_name(name, found, "state", "states= (no flow or equation changes it)")
    return tuple(wanted)


def _name_table(source: Source, states: Sequence[str]) -> dict[str, sp.Expr]:
    """Each name's expression: its symbol, or for a definition what it stands for."""
    kinds: dict[str, str] = {}
    declared = {
        "state": states,
        "input": source.inputs,
        "parameter": source.params,
        "definition": [name for name, _ in source.definitions],
    }
    for kind, group in declared.items():
        for name in group:
            if check_name(name, kind) in kinds:
                raise InputError(f"{name!r} is declared twice, as {kinds[name]} and as {kind}. Rename one of them.")
            kinds[name] = kind
    names = {name: symbol(name) for name in kinds} | {"t": TIME}
    names.update(resolve_definitions(dict(source.definitions), names, noises=True))
    return names


def resolve_definitions(texts: Mapping[str, str], names: Mapping[str, sp.Expr], *, noises: bool) -> dict[str, sp.Expr]:
    """Parse definitions, which may use one another in any order."""
    known = dict(names)
    uses = {name: [word for word in names_in(text) if word in texts] for name, text in texts.items()}
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"The definitions are circular: {' <- '.join(error.args[1])}. Write one of them out."
        ) from None
    for name in order:
        known[name] = parse(texts[name], known, f"the definition of {name}", noises=noises)
    return {name: known[name] for name in texts}
